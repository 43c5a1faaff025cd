"""The slopes of covariates and trends: within subjects and between them, and in each group."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.distributions.recording import record_varying_coefficients
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.parts import Coords, Effects, Mean, Regression, Sizes
from pymc_graphs.study.study import Study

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
