"""Least squares and a pilot run, which give the priors their units."""

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.modes.pilot import run_pilot
from pymc_graphs.study.columns import Factor
from pymc_graphs.study.parts import Fit, Level, Sizes
from pymc_graphs.study.study import Study
from pymc_graphs.tables.audit.findings import named

# The z score from which a correlation or a lag counts as an edge.
CLEAR = 3.0


def measure(study: Study) -> tuple[Sizes, Array | None]:
    """Return the sizes, and the rows' residuals unless the design is plain."""
    likelihood = study.likelihood
    values = likelihood.working_values(study)
    centre = np.nanmean(values, axis=0) if study.groups is None else study.groups.means(values)
    spread = np.ones(len(study.nodes)) if likelihood.has_link else np.nanstd(values, axis=0)
    if study.is_plain:
        level = measure_level(study, values, ranks=likelihood.uses_ranks)
        return likelihood.resize(study, Sizes(centre, spread, level)), None

    regressors = study.regressors
    if study.subjects is not None:
        _, regressors = study.subjects.split(regressors)
    regressors = np.column_stack([regressors, *likelihood.nuisances(study)])
    residuals, fitted = regress(values, regressors, study.subjects)
    require_spread(
        study,
        residuals,
        spread,
        "covariates, by, subject or exposure determine the {} of data, which leaves nothing to "
        "link. Drop what is named, or give its name to that argument, so that it is no node.",
    )
    fit = Fit(values, spread, fitted, residuals)
    for design in study.designs:
        fit = design.measure(study, fit)
    level = measure_level(study, fit.residuals)
    for design in study.designs:
        level = design.resize(study, level, fit.residuals)
    sizes = Sizes(centre, spread, level, fit.between, np.nanstd(residuals, axis=0), fit.lagged)
    return likelihood.resize(study, sizes), fit.residuals


def measure_level(study: Study, rows: Array, *, ranks: bool = False) -> Level:
    """Measure the network of these rows, or with ``ranks`` that of their normal scores."""
    rows = rows[~np.isnan(rows).all(axis=1)]
    if study.kind in study.prior.piloted_kinds:
        likelihood = "copula" if ranks else "normal"
        scale, edges, squares = run_pilot(rows, likelihood, study.prior.has_point_mass)
        return Level(scale, len(rows), edges, squares)
    spread, edges = np.nanstd(rows, axis=0), 0
    if study.groups is not None:
        scores = np.nan_to_num((rows - np.nanmean(rows, axis=0)) / spread)
        edges = np.triu(np.abs(scores.T @ scores) > CLEAR * np.sqrt(len(rows)), 1).sum()
    return Level(np.ones(len(spread)) if ranks else spread, len(rows), edges)


def regress(values: Array, design: Array, subjects: Factor | None = None) -> tuple[Array, Array]:
    """Return residuals, enlarged for the degrees of freedom lost, and the fitted values.

    Any ``subjects`` have an intercept each, which the fitted values leave out.
    """
    residuals, fitted = np.empty(values.shape), np.empty(values.shape)
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    patterns, pattern_of_column = np.unique(np.isnan(values), axis=1, return_inverse=True)
    for k, seen in enumerate(~patterns.T):
        columns = pattern_of_column.ravel() == k
        x, y = np.where(seen[:, None], design, np.nan), values[:, columns]
        intercepts = 0
        if subjects is not None:
            x, y = (part - subjects.means(part)[subjects.codes] for part in (x, y))
            intercepts = len(np.unique(subjects.codes[seen]))
        slopes, _, rank, _ = np.linalg.lstsq(x[seen], y[seen], rcond=1e-9)
        growth = np.sqrt(seen.sum() / max(seen.sum() - rank - intercepts, 1))
        residuals[:, columns] = growth * (y - x @ slopes)
        fitted[:, columns] = design @ slopes
    return residuals, fitted


def require_spread(study: Study, residuals: Array, spread: Array, fault: str) -> None:
    flat = ~(np.nanstd(residuals, axis=0) > 1e-6 * spread)
    if flat.any():
        raise ValueError(fault.format(named("column", np.array(study.nodes, object)[flat])))
