"""``covariates``: what the means are adjusted for, with slopes by level and by group."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pandas.api import types

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.resources import check_design_memory
from pymc_graphs.components.regression import SpikeSlabCoefficients
from pymc_graphs.distributions.recording import record_varying_coefficients
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import Source, check_complete
from pymc_graphs.study.study import Coords, Design, Effects, Mean, Regression, Sizes, Study
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.reading import read_cells

# The share of a column's norm below which the other columns determine it.
COLLINEAR = 1e-6
# Skipped prompts alone give the subjects' means this share of a trend's variance.
_CHANCE_SHARE = 0.02


def reserved_names(name: str, dim: str) -> tuple[str, ...]:
    """Return the variables and dimensions that some effects can add."""
    levels = ("", "_between")
    variables = (name + level + end for level in levels for end in ("", "_group", "_contrast"))
    return (*variables, *(dim + level + end for level in levels for end in ("", "_contrast")))


def with_effects(study: Study, effects: Effects) -> Study:
    """Centre the columns, in each group if no intercept takes up the groups' differences."""
    by_group = study.likelihood.intercept_width is None
    centres = study.column_means(effects.table.to_numpy(), by_group)
    if centres.ndim == 2:
        centres = study.membership @ centres
    centred = effects._replace(table=effects.table - centres)
    return replace(study, effects=(*study.effects, centred))


def unexplained(columns: Array, design: Array) -> Array:
    """Return what least squares on the design leaves of the columns."""
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    return columns - design @ np.linalg.lstsq(design, columns, rcond=1e-9)[0]


def is_new(column: Array, design: Array) -> bool:
    """Tell whether a column's effect can be told apart from those of the design."""
    return bool(np.linalg.norm(unexplained(column, design)) > COLLINEAR * np.linalg.norm(column))


def split_by_level(study: Study, spare: int) -> Study:
    """Give a column that varies within and between subjects a slope at each level.

    At most ``spare`` columns get one between subjects, those that vary most there first. Any other
    keeps one slope for both levels.
    """
    assert study.subjects is not None
    design, parts = study.shared_regressors, []
    for effects in study.effects:
        table = effects.table
        means = study.subjects.means(table.to_numpy())[study.subjects.codes]
        shares = means.var(axis=0) / table.to_numpy().var(axis=0)
        least = _CHANCE_SHARE if effects.is_trend else COLLINEAR
        is_split = np.zeros(len(shares), bool)
        for k in np.argsort(-shares, kind="stable"):
            if spare > 0 and shares[k] > least and is_new(means[:, k], design):
                design, spare = np.column_stack([design, means[:, k]]), spare - 1
                is_split[k] = True
        parts.append(effects._replace(table=table - means * is_split))
        if is_split.any():
            between = pd.DataFrame(means[:, is_split], columns=table.columns[is_split])
            name, dim = f"{effects.name}_between", f"{effects.dim}_between"
            parts.append(Effects(name, dim, between, effects.widths[is_split], effects.is_trend))
    return replace(study, effects=tuple(parts))


def effect_coords(study: Study) -> Coords:
    coords: Coords = {}
    for effects in study.effects:
        coords[effects.dim] = labels = list(effects.table.columns)
        if count := study.contrasts.shape[1]:
            pairs = [f"{label}:{k + 1}" for k in range(count) for label in labels]
            coords[f"{effects.dim}_contrast"] = pairs
    return coords


def declare_normal(name: str, sd: Array, dims: tuple[str, ...]) -> Tensor:
    """Declare coefficients with a normal prior, in the form that gets a conjugate step."""
    return SpikeSlabCoefficients(name, sd / 100, sd, 1.0, dims=dims)


def declare_effects(study: Study, sizes: Sizes, mean: Mean) -> Mean:
    regressions = list(mean.regressions)
    for effects in study.effects:
        name, dim, table, widths, is_trend = effects
        slopes = declare_normal(name, widths[:, None] * sizes.spread, (dim, "node"))
        regressions.append(Regression(table.to_numpy(), slopes, name, is_trend))
        if study.contrasts.size:
            regressions.append(_declare_contrasts(study, sizes, effects, slopes))
    return replace(mean, regressions=tuple(regressions))


def _declare_contrasts(study: Study, sizes: Sizes, effects: Effects, slopes: Tensor) -> Regression:
    """Each contrast of the groups' slopes is as likely to be absent as not.

    The contrasts sum to zero, so the ``slopes`` are the mean of the groups'.
    """
    assert study.groups is not None
    basis, design, name = study.contrasts, effects.table.to_numpy(), f"{effects.name}_contrast"
    # A standard deviation of the regressor may move a node by about one of its own.
    widths = np.minimum(effects.widths, 1.0 / design.std(axis=0))
    slab = np.tile(widths, basis.shape[1])[:, None] * sizes.spread
    dims = (f"{effects.dim}_contrast", "node")
    contrasts = SpikeSlabCoefficients(name, slab / 100, slab, 0.5, dims=dims)
    departures = pt.tensordot(basis, contrasts.reshape((-1, len(widths), len(study.nodes))), 1)
    by_group = pm.Deterministic(
        f"{effects.name}_group", slopes + departures, dims=(study.groups.dim, effects.dim, "node")
    )
    record_varying_coefficients(by_group, slopes)
    return Regression(study.contrasted(design), contrasts, name, effects.is_trend)


# ``covariates``: what the means are adjusted for.


_FEWER_COLUMNS = "Drop some, or merge categories. A column of ids belongs in subject."


class Covariates(Design):
    name = "covariates"
    goes_with = ("normal", "student_t", "copula", "poisson", "exposure", "by")
    variables = reserved_names("beta", "covariate")

    def read(self, study: Study, source: Source) -> Study | None:
        table = source.filled_part(self.name)
        return replace(study, covariates=_as_numbers(table)) if table.shape[1] else None

    def settle(self, study: Study) -> Study:
        """A covariate's unit is its range if it has two values, or else two standard deviations."""
        table = study.covariates
        assert table is not None
        rows = study.modelled if study.subjects is None else slice(None)
        _check_independent(table[rows], study.membership[rows])
        units = np.where(table.nunique() <= 2, table.max() - table.min(), 2 * table.std())
        widths = study.likelihood.slope_width / units
        return with_effects(study, Effects("beta", "covariate", table, widths))


def _check_room(columns: int, rows: int, intercepts: int = 1) -> None:
    what = f"covariates has {columns} columns, counting dummies, which"
    if columns + intercepts + 2 > rows:
        raise ValueError(f"{what} is too many for {rows} rows. {_FEWER_COLUMNS}")
    check_design_memory(rows, columns, what, _FEWER_COLUMNS)


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return numbers. A column of categories gets a dummy for each but its first."""
    check_complete("covariates", table)
    columns: list[tuple[Hashable, ArrayLike]] = []
    are_categories = [types.infer_dtype(c) in ("string", "categorical") for _, c in table.items()]
    counts = table.loc[:, are_categories].nunique() - 1
    _check_room(int(counts.sum()) + are_categories.count(False), len(table))
    for (name, column), is_category in zip(table.items(), are_categories, strict=True):
        if is_category:
            values = pd.Categorical(column).remove_unused_categories()
            # A single category stays, to be refused as constant.
            levels = values.categories[1:] if len(values.categories) > 1 else values.categories
            columns += [(f"{name}[{level}]", values == level) for level in levels]
        else:
            columns.append((name, column.array))
    numbers = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    cells = read_cells(numbers.set_axis([name for name, _ in columns], axis=1), "covariates")
    return pd.DataFrame(cells.values, columns=cells.columns)


def _check_independent(covariates: pd.DataFrame, membership: Array) -> None:
    """Refuse covariates that the earlier ones and the groups' intercepts determine."""
    _check_room(covariates.shape[1], len(covariates), membership.shape[1])
    values = covariates.to_numpy()
    sizes = np.abs(values).max(axis=0)
    values = values - values.mean(axis=0)
    norms = np.linalg.norm(values, axis=0)
    values = np.where(norms > 1e-12 * sizes, values / np.where(norms > 0, norms, 1.0), 0.0)
    intercepts = membership.shape[1]
    design = np.hstack([membership / np.linalg.norm(membership, axis=0), values])
    root = np.linalg.qr(design, mode="r")
    determined = np.flatnonzero(np.abs(root.diagonal()) < COLLINEAR)
    if not len(determined):
        return
    j = determined[0]
    used = np.abs(np.linalg.solve(root[:j, :j], root[:j, j])) > 1e-4
    causes = []
    if used[intercepts:].any():
        causes.append(named("column", covariates.columns[: j - intercepts][used[intercepts:]]))
    if intercepts > 1 and used[:intercepts].any():
        causes.append("the groups of by")
    fault = f"collinear with {' and '.join(causes)}" if causes else "constant"
    raise ValueError(
        f"In covariates, the {named('column', covariates.columns[[j - intercepts]])} is {fault}, "
        "so its effect cannot be told apart. Drop it."
    )
