"""Least squares and a pilot run, which give the priors their units."""

import numpy as np

from pymc_graphs.kernels.arrays import Array, unit_diagonal
from pymc_graphs.modes.pilot import run_pilot, run_pilot_on_matrix
from pymc_graphs.study.columns import Factor
from pymc_graphs.study.study import Fit, Level, Sizes, Study
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.tails import completed

# The z score from which a correlation or a lag counts as an edge.
CLEAR = 3.0


def least_squares(study: Study) -> Fit:
    """Take out of the working values what the means, the slopes and the lags explain."""
    likelihood = study.likelihood
    values = likelihood.working_values(study)
    spread = np.ones(len(study.nodes)) if likelihood.has_link else study.column_spreads(values)
    if study.is_plain:
        return Fit(values, spread, np.zeros((0, 0)), values)
    regressors = study.regressors
    if study.subjects is not None:
        _, regressors = study.subjects.split(regressors)
    regressors = np.column_stack([regressors, *likelihood.nuisances(study)])
    residuals, fitted = regress(values, regressors, study.subjects, study.weights)
    require_spread(
        study,
        residuals,
        spread,
        "covariates, by, subject, exposure or a trend in time determine the {} of data, which "
        "leaves nothing to link. Drop what is named, or give its name to that argument, so that it "
        "is no node.",
    )
    fit = Fit(values, spread, fitted, residuals, unlagged=np.nanstd(residuals, axis=0))
    for design in study.designs:
        fit = design.measure(study, fit)
    return fit


def measure(study: Study, fit: Fit) -> Sizes:
    """Run the pilot on what `least_squares` has left."""
    centre = study.column_means(fit.values, by_group=True)
    if study.weights is not None:
        level = _measure_weighted(study, fit.residuals)
    else:
        ranks = study.is_plain and study.likelihood.uses_ranks
        level = measure_level(study, fit.residuals, ranks=ranks)
    rows = level.n / study.membership.shape[1]
    for design in study.designs:
        level = design.resize(study, level, fit.residuals)
    # An edge is learned from the rows that show both its ends. The slab must stay clear of that
    # sampling error, and not of the one that whole normal rows would have.
    seen = study.column_means(1.0 * ~np.isnan(study.rows))
    share = float(np.mean(seen * study.likelihood.information(study))) ** 2
    lagged = None if fit.lagged is None else fit.lagged._replace(n=fit.lagged.n * share)
    within = level._replace(n=level.n * share)
    sizes = Sizes(centre, fit.spread, within, fit.between, fit.unlagged, lagged)
    sizes = study.likelihood.resize(study, sizes)
    return sizes._replace(information=sizes.within.n / level.n, row_worth=sizes.within.n / rows)


def measure_level(study: Study, rows: Array, *, ranks: bool = False) -> Level:
    """Measure the network of these rows, or with ``ranks`` that of their normal scores."""
    rows = rows[~np.isnan(rows).all(axis=1)]
    if study.kind in study.prior.piloted_kinds:
        likelihood = "copula" if ranks else "normal"
        pilot = run_pilot(rows, likelihood, study.prior.has_point_mass)
        return Level(pilot.scale, len(rows), *pilot[1:])
    spread, edges = np.nanstd(rows, axis=0), 0
    if study.groups is not None:
        scores = np.nan_to_num((rows - np.nanmean(rows, axis=0)) / spread)
        edges = _clear_edges(scores.T @ scores / len(rows), len(rows))
    return Level(np.ones(len(spread)) if ranks else spread, len(rows), edges)


def measure_covariance(study: Study, covariance: Array, n: float) -> Level:
    """Measure the network of ``n`` rows that have this covariance."""
    if study.kind in study.prior.piloted_kinds:
        pilot = run_pilot_on_matrix(covariance, round(n), study.prior.has_point_mass)
        return Level(pilot.scale, n, *pilot[1:])
    spread = np.sqrt(covariance.diagonal())
    return Level(spread, n, _clear_edges(unit_diagonal(covariance), n))


def _clear_edges(correlations: Array, n: float) -> int:
    return int(np.triu(np.abs(correlations) > CLEAR / np.sqrt(n), 1).sum())


def _measure_weighted(study: Study, residuals: Array) -> Level:
    assert study.weights is not None
    spread, size = study.column_spreads(residuals), study.weights.sum()
    rows = spread * completed(residuals / spread, study.weights)
    return measure_covariance(study, (rows.T * study.weights) @ rows / size, size)


def regress(
    values: Array, design: Array, subjects: Factor | None = None, weights: Array | None = None
) -> tuple[Array, Array]:
    """Return residuals, enlarged for the degrees of freedom lost, and the fitted values.

    Any ``subjects`` have an intercept each, which the fitted values leave out.
    """
    residuals, fitted = np.empty(values.shape), np.empty(values.shape)
    weights = np.ones(len(values)) if weights is None else weights
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    patterns, pattern_of_column = np.unique(np.isnan(values), axis=1, return_inverse=True)
    for k, seen in enumerate(~patterns.T):
        columns = pattern_of_column.ravel() == k
        x, y = np.where(seen[:, None], design, np.nan), values[:, columns]
        intercepts = 0
        if subjects is not None:
            x, y = (part - subjects.means(part)[subjects.codes] for part in (x, y))
            intercepts = len(np.unique(subjects.codes[seen]))
        roots, size = np.sqrt(weights[seen, None]), weights[seen].sum()
        slopes, _, rank, _ = np.linalg.lstsq(roots * x[seen], roots * y[seen], rcond=1e-9)
        growth = np.sqrt(size / max(size - rank - intercepts, 1))
        residuals[:, columns] = growth * (y - x @ slopes)
        fitted[:, columns] = design @ slopes
    return residuals, fitted


def require_spread(study: Study, residuals: Array, spread: Array, fault: str) -> None:
    flat = ~(np.nanstd(residuals, axis=0) > 1e-6 * spread)
    if flat.any():
        raise ValueError(fault.format(named("column", np.array(study.nodes, object)[flat])))
