"""The rows as a `Series`: for lags, for subjects who vary, and for weights on latent cells."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.components.copula import (
    SCORES,
    guard_copula,
    guard_name,
    mark_centred,
    mark_copula,
    observe_ranks,
)
from pymc_graphs.components.series import Layout, Series
from pymc_graphs.components.varying import VaryingPrecision
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.recording import record, record_varying_coefficients
from pymc_graphs.distributions.stepping import Guard
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.designs.covariates import declare_normal
from pymc_graphs.study.designs.subject import declare_subjects, rounding_squares
from pymc_graphs.study.designs.time import declare_lags, declare_long_run_mean
from pymc_graphs.study.study import NODES, Mean, RowSet, Sizes, Study

# The prior standard deviations, in standardised units, of a group's departure from the
# population's lags, and of the spread of the subjects' lags.
_DEPARTURE = _LAG_SPREAD = 0.2
# Some lags vary more between people than others. This is the spread of the logs of those ratios.
_RATIO_WIDTH = 0.5
_ROLES = {
    "means": "subject_mean",
    "lags": "lagged",
    "departures": "lagged_contrast",
    "own lags": "lagged_subject",
    "spread": "lagged_spread",
    "ratios": "lagged_spread_ratio",
    "first": "omega_first",
}


class _DeclaredLags(NamedTuple):
    stack: Tensor
    # For each entry of the stack, its weights on the population's lags and on the contrasts.
    contrasts: Array
    owners: np.ndarray


class SeriesModel:
    """Declares all that the rows depend on. `observe` then declares the rows."""

    def __init__(self, study: Study, sizes: Sizes, matrix: Tensor, mean: Mean) -> None:
        self._study, self._sizes, self._matrix, self._mean = study, sizes, matrix, mean
        n, p = study.rows.shape
        self._groups = np.zeros(n, np.int64) if study.groups is None else study.groups.codes
        if study.has_individuals:
            self._precisions, self._owners = declare_subjects(study, matrix), study.units.codes
        else:
            self._precisions, self._owners = study.as_precision(matrix), self._groups
        self._lags = self._declare_lags()
        self._first = None
        if study.models_first_rows:
            assert sizes.unlagged is not None
            centre = np.diag(sizes.unlagged**-2.0)
            self._first = VaryingPrecision("omega_first", centre, p, dims=NODES)
        self._read_mean()

    def _declare_lags(self) -> _DeclaredLags:
        study, sizes, p = self._study, self._sizes, len(self._study.nodes)
        if study.previous is None or sizes.lagged is None:
            return _DeclaredLags(pt.zeros((1, p, p)), np.ones((1, 1)), 0 * self._groups)
        population = stack = declare_lags(study, sizes)
        dims, units = ("lag", *NODES), sizes.lagged.scale
        contrasts, owners = np.ones((1, 1)), 0 * self._groups
        if study.groups is not None and study.varying:
            # The departures sum to zero, so the population's lags are the mean of the groups'.
            basis, owners = study.contrasts, self._groups
            contrasts = np.column_stack([np.ones(len(basis)), basis])
            departures = declare_normal("lagged_contrast", _DEPARTURE * units, ("contrast", *dims))
            stack = population + pt.tensordot(basis, departures, 1)
            stack = pm.Deterministic("lagged_group", stack, dims=(study.groups.dim, *dims))
            record_varying_coefficients(stack, population)
        if study.subjects is None and not study.likelihood.uses_ranks:
            declare_long_run_mean(study, sizes, self._mean, stack)
        if study.has_individuals:
            spread = pm.HalfNormal("lagged_spread", _LAG_SPREAD, dims=("lag", "effect"))
            ratios = pm.LogNormal("lagged_spread_ratio", 0.0, _RATIO_WIDTH, dims=dims)
            widths = spread[:, 1 - np.eye(p, dtype=int)] * ratios * units
            centres = stack if study.groups is None else stack[study.units.groups]
            stack = pm.Normal("lagged_subject", centres, widths, dims=(*study.units.dims, *dims))
            record_varying_coefficients(stack, population)
            contrasts, owners = contrasts[study.units.groups.ravel()], study.units.codes
        return _DeclaredLags(stack, contrasts, owners)

    def _read_mean(self) -> None:
        """Without subjects, the rows are measured from their group's sample mean."""
        study, mean, p = self._study, self._mean, len(self._study.nodes)
        designs = [np.zeros((len(study.rows), 0)), *(term.design for term in mean.regressions)]
        slopes = [term.coefficients.reshape((-1, p)) for term in mean.regressions]
        self._design = np.hstack(designs)
        self._is_trend = np.array(
            [term.is_trend for term in mean.regressions for _ in term.design.T], bool
        )
        if mean.subjects is not None:
            (self._means, self._subjects), self._between = mean.subjects, mean.between
        else:
            centres = np.atleast_2d(self._sizes.centre)
            if study.likelihood.intercept_width is None:
                centres = np.zeros(centres.shape)
            else:
                slopes[0] -= centres
            self._means, self._subjects = pt.constant(centres), self._groups
            self._between = np.zeros((len(centres), self._design.shape[1]))
            # The intercept is that of rows given their lags, so it does not suit the first rows.
            self._design[np.ix_(~study.modelled, ~self._is_trend)] = 0.0
        self._slopes = pt.concatenate(slopes) if slopes else pt.zeros((1, p))

    def first_block(self) -> RowSet | None:
        """Return the rows without a lag, if they are to be observed apart from the others."""
        if self._first is None or self._study.likelihood.uses_ranks:
            return None
        rows = ~self._study.modelled
        mean = self._means[self._subjects[rows]]
        if self._design[rows].any():
            mean += pt.dot(self._design[rows], self._slopes)
        covariance, dims = pt.linalg.inv(self._first), ("first_row", "node")
        return RowSet("y_first", rows, dims, mean, covariance, self._mean, self._first)

    def observe(self, parameters: dict[str, Tensor]) -> None:
        study, model = self._study, pm.modelcontext(None)
        if study.likelihood.uses_ranks:
            self._observe_ranks()
            return
        held, roles = study.modelled, {}
        # Predictions start from the first rows as they were observed, and not from replicates.
        others = pt.constant(np.nan_to_num(study.rows[~held]))
        if "y_first_unobserved" in model:
            others = others[np.nonzero(np.isnan(study.rows[~held]))].set(
                model["y_first_unobserved"]
            )
        for role, name, rows in (("", "y", held), ("first ", "y_first", ~held)):
            has_gaps = np.isnan(study.rows[rows]).any()
            roles[f"{role}rows"] = f"{name}_observed" if has_gaps else name
            roles[f"{role}gaps"] = f"{name}_unobserved"
        if study.weights is not None and np.isnan(study.rows).any():
            # No other step knows that the missing cells are to be drawn without the weights.
            roles["guard"] = Guard(guard_name("y"), self._matrix).name
        layout = self._layout(study.rows, held, roles)
        tensors = self._parameters(None if held.all() else others) | parameters
        Series("y", layout, tensors, observed=study.rows[held], dims=("row", "node"))

    def _observe_ranks(self) -> None:
        """The scores of all rows are one hidden variable, and each group has its own margins."""
        study = self._study
        names = ["y"] if study.groups is None else [f"y_{g}" for g in np.unique(self._groups)]
        roles = {"rows": f"y{SCORES}", "guard": guard_name(names[0])}
        margins = tuple(np.flatnonzero(rows) for rows in study.membership.T)
        everywhere = np.ones(len(study.rows), bool)
        layout = self._layout(study.rows * np.nan, everywhere, roles, study.rows, margins)
        scores = Series(roles["rows"], layout, self._parameters(None))
        for name, rows in zip(names, margins, strict=True):
            dims = ("row", "node") if study.groups is None else None
            observe_ranks(name, scores[rows], study.rows[rows], dims)
            if study.weights is not None:
                record(trace_format.entry(name, "weights"), study.weights[rows])
        guard_copula(names[0], self._matrix)
        if study.has_one_centre:
            mark_centred(self._matrix)
        for matrix in (self._precisions if study.has_individuals else None, self._first):
            if matrix is not None:
                mark_copula(matrix)

    def _parameters(self, others: Tensor | None) -> dict[str, Tensor]:
        p = len(self._study.nodes)
        return {
            "others": np.zeros((1, p)) if others is None else others,
            "means": self._means,
            "slopes": self._slopes,
            "lags": self._lags.stack,
            "precisions": self._precisions,
            "first": np.eye(p) if self._first is None else self._first,
            "nu": np.array(1.0),
        }

    def _layout(
        self,
        table: Array,
        held: np.ndarray,
        roles: dict[str, str],
        ranked: Array | None = None,
        margins: tuple[np.ndarray, ...] = (),
    ) -> Layout:
        study, lagged, (n, p) = self._study, self._sizes.lagged, table.shape
        added_squares = np.zeros(
            (study.units.groups.size if study.has_individuals else self._groups.max() + 1, p)
        )
        if study.has_individuals and ranked is None:
            added_squares = rounding_squares(study)
        model = pm.modelcontext(None)
        return Layout(
            table=table,
            held=held,
            previous=np.zeros((0, n), np.int64) if study.previous is None else study.previous,
            subjects=self._subjects,
            lag_owners=self._lags.owners,
            owners=self._owners,
            design=self._design,
            is_trend=self._is_trend,
            has_tails=study.likelihood.has_tails,
            added_squares=added_squares,
            roles=roles | {role: name for role, name in _ROLES.items() if name in model},
            coefficients=tuple(term.name for term in self._mean.regressions),
            between=self._between,
            contrasts=self._lags.contrasts,
            lag_units=np.ones((p, p)) if lagged is None else lagged.scale,
            ranked=ranked,
            margins=margins,
            weights=study.weights,
        )
