"""Least squares and a pilot run, which give the priors their units."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.modes.pilot import run_pilot, run_pilot_on_matrix
from pymc_graphs.study.study import Factor, Level, Sizes, Study
from pymc_graphs.tables.audit.findings import named

# The ridge on standardised lags, and the z score from which one counts as an edge.
_RIDGE, _CLEAR = 10.0, 3.0


def measure(study: Study) -> tuple[Sizes, Array | None]:
    """Return the sizes, and the rows' residuals unless the design is plain."""
    if study.n is not None:
        spread = np.sqrt(study.rows.diagonal())
        level = Level(spread, study.n)
        if _needs_pilot(study):
            scale, edges, squares = run_pilot_on_matrix(study.rows, study.n)
            level = Level(scale, study.n, edges, squares)
        return Sizes(0.0 * spread, spread, level), None
    rows = _tamed(study.rows) if study.likelihood == "student_t" else study.rows
    if study.is_plain:
        centre, spread = np.nanmean(rows, axis=0), np.nanstd(rows, axis=0)
        return Sizes(centre, spread, _level(study, rows, study.likelihood)), None
    return _measure_design(study, _working_values(study, rows))


def _needs_pilot(study: Study) -> bool:
    return study.kind == "precision" and study.prior in ("spike_slab", "gwishart")


def _tamed(rows: Array) -> Array:
    """Keep the centre and the scale from chasing outliers, as the Student t does."""
    tamed = np.clip(rows, *np.nanquantile(rows, [0.025, 0.975], axis=0))
    return np.where(np.nanstd(tamed, axis=0) > 0, tamed, rows)


def _level(study: Study, rows: Array, likelihood: str = "normal") -> Level:
    rows = rows[~np.isnan(rows).all(axis=1)]
    if _needs_pilot(study):
        scale, edges, squares = run_pilot(rows, likelihood)
        return Level(scale, len(rows), edges, squares)
    spread, edges = np.nanstd(rows, axis=0), 0
    if study.groups is not None:
        scores = np.nan_to_num((rows - np.nanmean(rows, axis=0)) / spread)
        edges = np.triu(np.abs(scores.T @ scores) > _CLEAR * np.sqrt(len(rows)), 1).sum()
    return Level(np.ones(len(spread)) if likelihood == "copula" else spread, len(rows), edges)


def _working_values(study: Study, rows: Array) -> Array:
    """Return stand-ins for the normal rows behind the data."""
    if study.exposure is not None:
        # Half a count, in a row of typical exposure, keeps the zeros of a column alike.
        return np.log(rows / study.exposure + 0.5 / np.median(study.exposure, axis=0))
    if study.likelihood == "copula":
        rows = rows.copy()
        for own in study.membership.T > 0:
            ranks = rankdata(rows[own], axis=0, nan_policy="omit")
            scores = ndtri((ranks - 0.5) / np.sum(~np.isnan(ranks), axis=0))
            rows[own] = (scores - np.nanmean(scores, axis=0)) / np.nanstd(scores, axis=0)
    return rows


def _regress(values: Array, design: Array, subjects: Factor | None = None) -> tuple[Array, Array]:
    """Return residuals, enlarged for the degrees of freedom lost, and the fitted values.

    Any ``subjects`` have an intercept each, which the fitted values leave out.
    """
    residuals, fitted = np.empty(values.shape), np.empty(values.shape)
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    patterns, kinds = np.unique(np.isnan(values), axis=1, return_inverse=True)
    for k, seen in enumerate(~patterns.T):
        own = kinds.ravel() == k
        x, y, lost = np.where(seen[:, None], design, np.nan), values[:, own], 0
        if subjects is not None:
            x, y = (part - subjects.means(part)[subjects.codes] for part in (x, y))
            lost = len(np.unique(subjects.codes[seen]))
        slopes, _, rank, _ = np.linalg.lstsq(x[seen], y[seen], rcond=1e-9)
        growth = np.sqrt(seen.sum() / max(seen.sum() - rank - lost, 1))
        residuals[:, own], fitted[:, own] = growth * (y - x @ slopes), design @ slopes
    return residuals, fitted


def _require_spread(study: Study, residuals: Array, spread: Array, fault: str) -> None:
    flat = ~(np.nanstd(residuals, axis=0) > 1e-6 * spread)
    if flat.any():
        raise ValueError(fault.format(named("column", np.array(study.nodes, object)[flat])))


def _measure_design(study: Study, values: Array) -> tuple[Sizes, Array]:
    design, subjects = study.membership, study.subjects
    spread = np.nanstd(values, axis=0) if study.exposure is None else np.ones(len(study.nodes))
    centre = np.nanmean(values, axis=0) if study.groups is None else study.groups.means(values)
    if study.covariates is not None:
        design = np.hstack([design, study.covariates.to_numpy()])
    between, within = (design, design) if subjects is None else study.split(design)
    if study.exposure is not None and len(study.exposure) > 1:
        # The stand-ins for small counts still depend on the exposure.
        logs = np.log(study.exposure).mean(axis=1)
        logs = (logs - logs.mean()).round(9)
        within = np.column_stack([within, logs, logs**2 - np.mean(logs**2)])
    residuals, fitted = _regress(values, within, subjects)
    _require_spread(
        study,
        residuals,
        spread,
        "covariates, by, subject or exposure determine the {} of data, which leaves nothing to "
        "link. Drop what is named, or give its name to that argument, so that it is no node.",
    )
    found = {}
    if subjects is not None:
        means = _regress(subjects.means(values - fitted), between)[0]
        _require_spread(
            study,
            means,
            spread,
            "All subjects have the same mean in the {}. Pass the data as they were recorded: the "
            "model estimates the subjects' means, and centring them first biases it.",
        )
        found["between"] = _level(study, means)
    unlagged = np.nanstd(residuals, axis=0)
    if study.previous is not None:
        residuals, found["lagged"] = _regress_on_lags(study, residuals, unlagged)
    level = _grouped(study, _level(study, residuals), residuals)
    sizes = Sizes(centre, spread, level, unlagged=unlagged, **found)
    return sizes if study.exposure is None else _for_counts(study, sizes), residuals


def _regress_on_lags(study: Study, values: Array, spread: Array) -> tuple[Array, Level]:
    assert study.previous is not None
    rows, scores = study.modelled, np.nan_to_num(values / spread)
    x, y, p = np.hstack(scores[study.previous[:, rows]]), scores[rows], len(spread)
    gram = x.T @ x
    inverse = np.linalg.inv(gram + _RIDGE * np.eye(len(gram)))
    # Shrink towards each node's own autoregression, which may be near 1.
    own = np.eye(len(gram), p) * np.sum(x[:, :p] * y, axis=0) / (gram.diagonal()[:p] + 1e-9)
    slopes, left = own + inverse @ x.T @ (y - x @ own), max(len(x) - np.vdot(inverse, gram), 1.0)
    residuals = np.full(values.shape, np.nan)
    residuals[rows] = (values[rows] - x @ slopes * spread) * np.sqrt(len(x) / left)
    _require_spread(
        study, residuals[rows], spread, "The rows with lags hardly fill the {}. Drop what is named."
    )
    noise = np.nanstd(residuals, axis=0)
    slopes *= spread / noise
    clear = np.abs(slopes) > _CLEAR * np.sqrt(inverse.diagonal())[:, None]
    clear &= np.tile(~np.eye(p, dtype=bool), (len(study.previous), 1))
    return residuals, Level(
        noise / spread[:, None], len(x), clear.sum(), np.sum(slopes[clear] ** 2)
    )


def _grouped(study: Study, level: Level, residuals: Array) -> Level:
    """Give each group the share of the pooled scale that its own spread suggests."""
    if study.groups is None:
        return level
    ratios = study.groups.means(residuals**2) / np.nanmean(residuals**2, axis=0)
    if study.likelihood in ("copula", "poisson"):
        ratios = np.ones(ratios.shape)
    scale = level.scale * np.sqrt(np.where(ratios > 1e-12, ratios, 1.0))
    return level._replace(scale=scale, n=level.n / len(scale))


def _for_counts(study: Study, sizes: Sizes) -> Sizes:
    """Small counts hardly show their log rates, so lean towards a spread of 1 as they prevail."""
    assert study.exposure is not None
    shown = np.sum(study.rows >= 3, axis=0) / np.sum(~np.isnan(study.rows), axis=0)
    within, between = (
        level and level._replace(scale=level.scale**shown)
        for level in (sizes.within, sizes.between)
    )
    assert within is not None
    within = within._replace(n=within.n * max(shown.mean(), 0.1))
    return replace(sizes, within=within, between=between)
