"""A network and scales for each subject or study, about those of the population."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.varying import VaryingPrecision
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.study.parts import NODES, Level
from pymc_graphs.study.study import Study, noted
from pymc_graphs.tables.audit.findings import joined, shown

MEMBERS = "omega_subject"
VARIABLES = (MEMBERS, "omega_new", "edge_spread", "scale_spread", "scale_subject")
# The prior standard deviation of the spread of the subjects' log scales.
_SCALE_SPREAD = 0.5
# A typical nu. However many rows a member has, they tell about the population no more than this.
_TYPICAL_NU = 50.0
# The least spread of a subject's column, beside that of all subjects.
_LEAST_SHARE = 0.05
# From so many rows, an answer that never changes is no accident.
_MANY_ROWS = 10


def declare_likeness(p: int) -> Tensor:
    """Return ``nu``, under a flat prior on how much a weak edge varies between the members."""
    return pm.Uniform("edge_spread", 0.0, (p + 1) ** -0.5) ** -2.0


def declare_members(
    centre: Tensor, scales: Tensor, nu: TensorLike, dims: tuple[str, ...]
) -> Tensor:
    centres = centre / (scales[..., :, None] * scales[..., None, :])
    return VaryingPrecision(MEMBERS, centres, nu, dims=(*dims, *NODES))


def declare_subjects(study: Study, matrix: Tensor) -> Tensor:
    """Return the precisions of the subjects, in the data's units."""
    units, centre = study.units, study.as_precision(matrix)
    if study.groups is not None:
        centre = centre[units.groups]
        is_seen = np.bincount(units.codes, minlength=units.groups.size).reshape(units.groups.shape)
        owners = np.where(is_seen, units.groups, -1)
        pm.Data(trace_format.entry(MEMBERS, "owner"), owners, dims=units.dims)
    spread = pm.HalfNormal("scale_spread", _SCALE_SPREAD, dims="node")
    scales = pm.LogNormal("scale_subject", 0.0, spread, dims=(*units.dims, "node"))
    return declare_members(centre, scales, declare_likeness(len(study.nodes)), units.dims)


def subjects_covariances(study: Study, matrix: Tensor) -> Tensor:
    """Return the covariance of each modelled row."""
    units = study.units
    places = np.unravel_index(units.codes[study.modelled], units.groups.shape)
    return pt.linalg.inv(declare_subjects(study, matrix))[places]


def as_members(level: Level, counts: Indices, matrices: int = 1) -> Level:
    """Return the level of a population whose members have so many rows."""
    worth = np.sum(counts * _TYPICAL_NU / (counts + _TYPICAL_NU)) / matrices
    return level._replace(n=max(float(worth), 1.0))


def find_floors(study: Study) -> Array:
    """Return what to add to each subject's sums of squares, so that no column is fitted exactly.

    A subject who always gives one answer, or the answer before, would have errors of 0 and an
    infinite likelihood. So nearly would one whose rare other answers follow those of another
    column. Answers are known only to within their rounding, so the variance is topped up to that.
    One row's worth of rounding is added in any case, against other exact fits.
    """
    rows, codes = study.rows[study.modelled], study.units.codes[study.modelled]
    steps = [np.diff(np.unique(column[~np.isnan(column)])).min() for column in study.rows.T]
    rounding, variances = np.square(steps) / 12, _variances(study, rows, codes)
    least = np.maximum(rounding, _LEAST_SHARE**2 * variances.mean().fillna(0.0))
    if study.previous is not None:
        earlier = study.rows[study.previous[:, study.modelled]]
        variances *= 1.0 - _most_explained(rows, np.hstack(list(earlier)), codes)
        variances = np.fmin(variances, _variances(study, rows - earlier[0], codes))
    counts = pd.DataFrame(rows).groupby(codes).count()
    floors = ((least - variances).clip(lower=0.0) * (counts - 1)).fillna(0.0) + rounding
    return floors.reindex(range(study.units.groups.size), fill_value=0.0).to_numpy()


def _most_explained(rows: Array, earlier: Array, codes: Indices) -> Array:
    """Return the largest squared correlation of each subject's columns with any earlier one."""
    p, subjects = rows.shape[1], pd.DataFrame(np.hstack([rows, earlier])).groupby(codes)
    shares = np.zeros((subjects.ngroups, p))
    for share, (_, table) in zip(shares, subjects, strict=True):
        if len(table) >= _MANY_ROWS:
            correlations = table.corr(min_periods=_MANY_ROWS).to_numpy()[:p, p:]
            share[:] = np.nan_to_num(correlations**2).max(axis=1)
    return shares.clip(max=1.0)


def _variances(study: Study, values: Array, codes: Indices) -> pd.DataFrame:
    table = pd.DataFrame(values)
    if study.likelihood.has_tails:  # which would take a few other answers for outliers
        low, high = (table.groupby(codes).quantile(q).loc[codes].to_numpy() for q in (0.1, 0.9))
        table = pd.DataFrame(np.clip(values, low, high))
    return table.groupby(codes).var()


def noting_constant_answers(study: Study) -> Study:
    assert study.subjects is not None
    by_subject = pd.DataFrame(study.rows).groupby(study.subjects.codes)
    counts = ((by_subject.nunique() == 1) & (by_subject.count() >= _MANY_ROWS)).sum().to_numpy()
    if not counts.any():
        return study
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    note = (
        f"Some of the {len(study.subjects.labels)} subjects never change their answer in these "
        f"columns: {joined(f'{shown(study.nodes[j])} ({counts[j]})' for j in worst)}. Such an "
        "answer is taken to vary by its rounding alone, which weakens the column's edges. If the "
        'answers rest at the end of their scale, use likelihood="copula".'
    )
    return noted(study, [note], depth=2)
