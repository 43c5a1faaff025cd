"""The parts that each design adds to the rows' mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.study.priors import SPIKE, declare_matrix, slab_variance
from pymc_graphs.study.study import NODES, Sizes, Study

# A design matrix, and the coefficients that it multiplies.
Regression = tuple[np.ndarray, Any]


def _normal(name: str, sd: np.ndarray, dims: tuple[str, ...]) -> Any:
    """Declare coefficients with a normal prior, in the form that gets a conjugate step."""
    return SpikeSlabCoefficients(name, sd / 100, sd, 1.0, dims=dims)


@dataclass
class Mean:
    regressions: list[Regression]
    # The subjects' means, and the subject of each row.
    subjects: tuple[Any, np.ndarray] | None = None

    def of_subjects(self, rows: Any) -> Any:
        return None if self.subjects is None else self.subjects[0][self.subjects[1][rows]]

    def of(self, rows: Any) -> Any:
        """Return the mean of these rows, without lags; None if it has no part."""
        total = self.of_subjects(rows)
        for design, own in self.regressions:
            if design.any():
                part = own if own.ndim == 1 else pt.dot(design[rows], own)
                total = part if total is None else total + part
        return total


def declare_mean(study: Study, sizes: Sizes) -> Mean:
    regressions = [] if study.likelihood == "copula" else [_declare_intercept(study, sizes)]
    if study.covariates is not None:
        regressions.append(_declare_slopes(study, sizes))
    if study.subjects is None:
        return Mean(regressions)
    parts = [(study.split(design), own) for design, own in regressions]
    means = _declare_subjects(study, sizes, Mean([(design, own) for (design, _), own in parts]))
    return Mean([(design, own) for (_, design), own in parts], (means, study.subjects.codes))


def _mean_dims(study: Study) -> tuple[str, ...]:
    return ("node",) if study.groups is None else (study.groups.dim, "node")


def _declare_intercept(study: Study, sizes: Sizes) -> Regression:
    """The observed cells' means would be biased unless cells are missing completely at random."""
    dims, width = _mean_dims(study), 5.0 if study.likelihood == "poisson" else 100.0
    mean = sizes.centre + _normal("offset", width * sizes.spread, dims)
    alone = study.previous is not None and study.subjects is None
    mean = pm.Deterministic("intercept" if alone else "mean", mean, dims=dims)
    if study.has_one_mean:
        pm.Deterministic(f"{study.name}__centre", mean, dims=dims)
    return study.membership, mean


def _declare_slopes(study: Study, sizes: Sizes) -> Regression:
    """A covariate's unit is its range if it has two values, or else two standard deviations."""
    assert study.covariates is not None
    table = study.covariates
    units = np.where(table.nunique() <= 2, table.max() - table.min(), 2 * table.std())
    width = 2.5 if study.likelihood in ("poisson", "copula") else 20.0
    sd = width * sizes.spread / units[:, None]
    return table.to_numpy(), _normal("beta", sd, ("covariate", "node"))


def _declare_subjects(study: Study, sizes: Sizes, mean: Mean) -> Any:
    assert study.subjects is not None and sizes.between is not None
    matrix, expected = declare_matrix(study, sizes.between, None, "_between"), mean.of(...)
    return pm.MvNormal(
        "subject_mean",
        np.zeros(len(study.nodes)) if expected is None else expected,
        pt.linalg.inv(matrix) if study.kind == "precision" else matrix,
        dims=(study.subjects.dim, "node"),
    )


def declare_lags(study: Study, sizes: Sizes, mean: Mean) -> Any:
    """Return what the earlier rows add to the mean of the rows that follow them."""
    assert study.previous is not None and sizes.lagged is not None
    lags, p = len(study.previous), len(study.nodes)
    # A node's pull on itself is usually present, and stronger than its pull on others.
    own, units = np.eye(p, dtype=bool), sizes.lagged.scale
    slab = np.where(own, 0.5, units * np.sqrt(slab_variance(sizes.lagged)))
    pi = pm.Beta("pi_lagged", 1, 1, dims=("lag", "effect"))[:, 1 - own]
    spike = np.where(own, SPIKE, SPIKE * units)
    lagged = SpikeSlabCoefficients("lagged", spike, slab, pi, dims=("lag", *NODES))
    if (base := mean.of_subjects(study.modelled)) is None:
        base = study.membership[study.modelled] @ np.atleast_2d(sizes.centre)
        # The lags are measured from the sample mean, and pass on any shift of the intercept.
        shift = (mean.regressions[0][1] - sizes.centre) @ pt.linalg.inv(np.eye(p) - lagged.sum(0))
        pm.Deterministic("mean", sizes.centre + shift, dims=_mean_dims(study))
    earlier = study.rows[study.previous[:, study.modelled]]
    parts = [pt.dot(earlier[lag] - base, lagged[lag]) for lag in range(lags)]
    return sum(parts[1:], parts[0])
