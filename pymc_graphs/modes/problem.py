"""A user's table and options, checked and in the prior's units; and results in the user's."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs._checks import (
    check_choice,
    check_count,
    check_positive,
    check_probability,
    check_square,
    check_symmetric,
)
from pymc_graphs._tables import node_groups, read_sample
from pymc_graphs.distributions.labels import align
from pymc_graphs.kernels.jit import Array
from pymc_graphs.modes.climb import Climber, Settings
from pymc_graphs.modes.evidence import CopulaEvidence, NormalEvidence
from pymc_graphs.modes.results import Mode


class Problem:
    """Takes the arguments of `ecm`, less ``v0`` and the seed."""

    def __init__(
        self,
        data: Any,
        *,
        v1: float,
        lam: float,
        a: float,
        b: float,
        standardize: bool,
        likelihood: str,
        pi: Any,
        groups: Any,
        a_tau: float,
        b_tau: float,
        tol: float | None,
        max_iter: int,
    ) -> None:
        check_choice("likelihood", likelihood, ("normal", "copula"))
        positive = {"v1": v1, "lam": lam, "b_tau": b_tau, "tol": 1 if tol is None else tol}
        for name, value in positive.items():
            check_positive(name, float(value))
        for name, value in {"a": a, "b": b, "a_tau": a_tau}.items():
            if not 1 <= value < np.inf:
                raise ValueError(f"{name} must be at least 1, or there is no mode; got {value}.")
        self.copula = likelihood == "copula"
        self.table = table = read_sample(data, ordinal=self.copula)
        values, self.centre, self.scale = table.standardised()
        if self.copula or not standardize:
            if not self.copula:
                self._warn_if_off_centre()
            values = table.values
            self.centre, self.scale = np.zeros_like(self.centre), np.ones_like(self.scale)
        self.rows = values[table.filled_rows]
        codes = None
        if (membership := node_groups(groups, list(table.columns))) is not None:
            codes, self._group_names = pd.factorize(membership, sort=True, use_na_sentinel=False)
        pi, max_iter = self._read_pi(pi), check_count("max_iter", max_iter)
        self.settings = Settings(
            float(v1), float(lam), a, b, pi, codes, a_tau, b_tau, tol, max_iter
        )

    def _warn_if_off_centre(self) -> None:
        far = np.abs(self.centre) > self.scale * max(0.5, 5.0 / np.sqrt(len(self.table.index)))
        if far.any():
            warnings.warn(
                "With standardize=False the data are taken to have mean 0, but the columns "
                f"{list(self.table.columns[far][:5])} do not. Subtract their means.",
                stacklevel=4,
            )

    def _read_pi(self, pi: Any) -> Array | None:
        if pi is None:
            return None
        values = np.array(align("pi", pi, list(self.table.columns)), dtype=float)
        if values.ndim:
            check_square("pi", values, len(self.table.columns))
            np.fill_diagonal(values, 0.0)
            check_symmetric("pi", values)
        check_probability("pi", values)
        return values

    def grid(self, v0: Any) -> Array:
        """Return the values of ``v0`` in increasing order."""
        if v0 is None:
            # From a spike well inside the sampling error to one that holds nearly every entry.
            size = 1.0 if self.copula else 1.0 / np.median(np.nanvar(self.rows, axis=0))
            high = min(
                0.5 * size * max(1.0, 10.0 / np.sqrt(len(self.rows))), 0.5 * self.settings.v1
            )
            return np.geomspace(min(0.25 * size / np.sqrt(len(self.rows)), 0.1 * high), high, 12)
        values = np.unique(np.asarray(v0, dtype=float))
        if values.size == 0:
            raise ValueError("The grid v0 is empty. Give at least one value, or leave it out.")
        check_positive("v0", values)
        if values[-1] >= self.settings.v1:
            raise ValueError(
                "v0 must be smaller than v1: they are the spike's and the slab's widths."
            )
        return values

    def climber(self, random_seed: Any, keep: Any = slice(None)) -> Climber:
        rows, rng = self.rows[keep], np.random.default_rng(random_seed)
        return Climber(
            CopulaEvidence(rng, rows) if self.copula else NormalEvidence(rows), self.settings
        )

    def fit(self, climber: Climber, v0: float, rough: float | None = None) -> Mode:
        converged = climber.fit(v0, rough)
        table, evidence = self.table, climber.evidence
        coords = dict.fromkeys(("node", "node_"), table.columns.to_numpy())
        jacobian = np.sum(~np.isnan(self.rows), axis=0) @ np.log(self.scale)
        tau = imputed = None
        if self.settings.groups is not None:
            tau = pd.DataFrame(climber.tau, self._group_names, self._group_names, copy=True)
        if isinstance(evidence, NormalEvidence) and np.isnan(table.values).any():
            filled = np.zeros_like(table.values)
            filled[table.filled_rows] = evidence.rows
            filled = np.where(
                np.isnan(table.values), self.centre + self.scale * filled, table.values
            )
            imputed = pd.DataFrame(filled, table.index, table.columns)
        return Mode(
            v0=float(v0),
            pi=climber.pi.copy() if climber.pi.ndim else float(climber.pi),
            converged=converged,
            log_likelihood=float(evidence.log_likelihood(climber.omega) - jacobian),
            precision=xr.DataArray(
                climber.omega / np.outer(self.scale, self.scale), coords, list(coords), "precision"
            ),
            edge_probabilities=xr.DataArray(
                climber.probability, coords, list(coords), "probability"
            ),
            objective=np.array(climber.objective),
            tau=tau,
            imputed=imputed,
        )


def warn_unless_converged(modes: list[Mode]) -> None:
    if stuck := [f"{mode.v0:.3g}" for mode in modes if not mode.converged]:
        warnings.warn(
            f"ECM did not converge at v0 = {', '.join(stuck)}. Raise max_iter, or loosen tol.",
            stacklevel=3,
        )
