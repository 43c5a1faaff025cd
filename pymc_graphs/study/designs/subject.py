"""``subject``: repeated measures, with one network within subjects and one between them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.components.varying import VaryingPrecision
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.study.columns import Source, read_factor
from pymc_graphs.study.designs.covariates import split_by_level
from pymc_graphs.study.sizes import measure_level, regress, require_spread
from pymc_graphs.study.study import (
    FEWEST_ROWS,
    NODES,
    Coords,
    Design,
    Fit,
    Level,
    Mean,
    Network,
    RowSet,
    Sizes,
    Study,
    noted,
)
from pymc_graphs.tables.audit.findings import joined, shown

INDIVIDUALS = "omega_subject"
VARIABLES = (INDIVIDUALS, "omega_new", "edge_spread", "scale_spread", "scale_subject")
# The prior standard deviation of the spread of the subjects' log scales.
_SCALE_SPREAD = 0.5
# A typical nu. However many rows an individual has, they tell about the population no more than
# this.
_TYPICAL_NU = 50.0
# The least spread of a subject's column, beside that of all subjects.
_LEAST_SHARE = 0.05
# From so many rows, an answer that never changes is no accident.
_MANY_ROWS = 10


def declare_wishart_nu(p: int) -> Tensor:
    """Return ``nu``, under a flat prior on how much a weak edge varies between the individuals."""
    return pm.Uniform("edge_spread", 0.0, (p + 1) ** -0.5) ** -2.0


def declare_individuals(
    centre: Tensor, scales: Tensor, nu: TensorLike, dims: tuple[str, ...]
) -> Tensor:
    centres = centre / (scales[..., :, None] * scales[..., None, :])
    return VaryingPrecision(INDIVIDUALS, centres, nu, dims=(*dims, *NODES))


def declare_subjects(study: Study, matrix: Tensor) -> Tensor:
    """Return the precisions of the subjects, in the data's units."""
    units, centre = study.units, study.as_precision(matrix)
    if study.groups is not None:
        centre = centre[units.groups]
        is_seen = np.bincount(units.codes, minlength=units.groups.size).reshape(units.groups.shape)
        owners = np.where(is_seen, units.groups, -1)
        pm.Data(trace_format.entry(INDIVIDUALS, "owner"), owners, dims=units.dims)
    spread = pm.HalfNormal("scale_spread", _SCALE_SPREAD, dims="node")
    scales = pm.LogNormal("scale_subject", 0.0, spread, dims=(*units.dims, "node"))
    return declare_individuals(centre, scales, declare_wishart_nu(len(study.nodes)), units.dims)


def subjects_covariances(study: Study, matrix: Tensor) -> Tensor:
    """Return the covariance of each modelled row."""
    units = study.units
    places = np.unravel_index(units.codes[study.modelled], units.groups.shape)
    return pt.linalg.inv(declare_subjects(study, matrix))[places]


def as_population(level: Level, counts: Indices, matrices: int = 1) -> Level:
    """Return the level of a population whose individuals have so many rows."""
    worth = np.sum(counts * _TYPICAL_NU / (counts + _TYPICAL_NU)) / matrices
    return level._replace(n=max(float(worth), 1.0))


def rounding_squares(study: Study) -> Array:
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
    added_squares = ((least - variances).clip(lower=0.0) * (counts - 1)).fillna(0.0) + rounding
    return added_squares.reindex(range(study.units.groups.size), fill_value=0.0).to_numpy()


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


# ``subject``: repeated measures, with one network within subjects and one between them.


_FEWEST_SUBJECTS = 3


class Subject(Design):
    name = "subject"
    goes_with = (
        "normal",
        "student_t",
        "copula",
        "poisson",
        "exposure",
        "by",
        "covariates",
        "trend",
    )
    variables = ("subject_mean", *VARIABLES)
    expects_empty_rows = True

    def read(self, study: Study, source: Source) -> Study:
        dim = source.columns.dim(source.arguments.subject, "subject")
        if study.groups is not None and study.groups.dim == dim:
            dim += " label"
        return replace(study, subjects=read_factor(self.name, source.filled_part(self.name), dim))

    def settle(self, study: Study) -> Study:
        assert study.subjects is not None
        count = len(study.subjects.labels)
        fitted = _rank(study.subjects.split(study.shared_regressors)[0]) - 1
        if count - fitted < _FEWEST_SUBJECTS:
            taken = f", less {fitted} for by and covariates that describe them" if fitted else ""
            raise ValueError(
                f"subject needs at least {_FEWEST_SUBJECTS} subjects, and there are "
                f"{count}{taken}. Leave out subject, and pass the column as by."
            )
        if len(study.rows) - count < FEWEST_ROWS:
            raise ValueError(
                f"subject needs repeated measures, but its {count} subjects have only "
                f"{len(study.rows)} rows. Leave out subject, and drop its column."
            )
        # Half of the subjects stay for their network.
        study = split_by_level(study, count - fitted - max(_FEWEST_SUBJECTS, count // 2))
        if study.has_individuals and study.is_series and not study.likelihood.uses_ranks:
            return noting_constant_answers(study)
        return study

    def measure(self, study: Study, fit: Fit) -> Fit:
        assert study.subjects is not None
        between, _ = study.subjects.split(study.regressors)
        if 2 * _rank(between) > len(between):
            between, _ = study.subjects.split(study.shared_regressors)
        means, _ = regress(study.subjects.means(fit.values - fit.fitted), between)
        require_spread(
            study,
            means,
            fit.spread,
            "All subjects have the same mean in the {}. Pass the data as they were recorded: the "
            "model estimates the subjects' means, and centring them first biases it.",
        )
        return fit._replace(between=measure_level(study, means))

    def resize(self, study: Study, level: Level, residuals: Array) -> Level:
        if not study.varying:
            return level
        counts = np.bincount(study.units.codes[study.modelled])
        return as_population(level, counts, study.membership.shape[1])

    def coords(self, study: Study) -> Coords:
        assert study.subjects is not None
        return {study.subjects.dim: study.subjects.labels}

    def declare_mean(self, study: Study, sizes: Sizes, mean: Mean) -> Mean:
        """Move what describes whole subjects out of the rows' mean, and into that of theirs."""
        subjects = study.subjects
        assert subjects is not None and sizes.between is not None
        of_subjects, of_rows = [], []
        for regression in mean.regressions:
            between, within = subjects.split(regression.design)
            of_subjects.append(regression._replace(design=between))
            of_rows.append(regression._replace(design=within))
        network = Network(f"{study.name}_between", sizes.between, suffix="_between")
        covariance = study.as_covariance(study.prior.declare(study, network))
        expected = Mean(tuple(of_subjects)).of(...)
        if expected is None:
            expected = np.zeros(len(study.nodes))
        means = pm.MvNormal("subject_mean", expected, covariance, dims=(subjects.dim, "node"))
        between = np.hstack([np.zeros((len(subjects.labels), 0)), *(x for x, *_ in of_subjects)])
        return Mean(tuple(of_rows), (means, subjects.codes), between)

    def declare_block(self, study: Study, sizes: Sizes, block: RowSet) -> RowSet:
        if not study.varying:
            return block
        return block._replace(covariance=subjects_covariances(study, block.matrix))


def _rank(design: Array) -> int:
    """Return the rank of the subjects' design. Its constant columns hold rounding alone."""
    units = np.maximum(np.abs(design).max(axis=0), 1e-300)
    varying = (design / units)[:, np.ptp(design, axis=0) > 0]
    return int(np.linalg.matrix_rank(np.column_stack([np.ones(len(design)), varying])))
