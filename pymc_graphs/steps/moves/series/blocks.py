"""Drawing the parameters of a series, given the cross products of each cohort's rows."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.regression import Mixture, draw_coefficients
from pymc_graphs.kernels.latent.series import (
    Laws,
    Ratios,
    Regressions,
    draw_lag_spread,
    sweep_lags,
    trade_spread,
)
from pymc_graphs.kernels.latent.varying import lag_influences
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.steps.base import Totals
from pymc_graphs.steps.coefficients.joined import Joined
from pymc_graphs.terms.series.rows import Cohorts
from pymc_graphs.terms.series.term import Block, LagWidths, lag_classes

# The sandwich inverts, for each subject, a matrix with a row for each lag.
_MOST_SANDWICHED = 1600


@dataclass
class Parameters:
    means: Array
    slopes: Array
    lags: Array
    first: Array


@dataclass(frozen=True)
class Products:
    """Those of `cross_products` for the wide design, and the origins of the rows.

    ``trends`` are the rows of the slopes that belong to trends.
    """

    values: Array
    origins: Array
    trends: Indices

    def error_map(self, laws: Laws, slopes: Array) -> Array:
        """Return the maps that take each cohort's ``[1, design, earlier, row]`` to its error."""
        count, p = laws.means.shape
        constants = (self.origins - laws.means)[:, None] @ loadings(laws)
        passed_on = (slopes[self.trends] @ laws.lags.reshape(count, -1, p, p)).reshape(count, -1, p)
        parts = (
            np.broadcast_to(part, (count, *part.shape[-2:]))
            for part in (-slopes, passed_on, -laws.lags, np.eye(p))
        )
        return np.concatenate([constants, *parts], axis=1)

    def scatters(self, laws: Laws, slopes: Array) -> Array:
        errors = self.error_map(laws, slopes)
        scatters = errors.mT @ self.values @ errors
        return 0.5 * (scatters + scatters.mT)


def sum_by(codes: Indices, count: int, values: Array) -> Array:
    """Return the sum of the values that have each code, from 0 to below ``count``."""
    size = math.prod(values.shape[1:])
    places = (size * codes[:, None] + np.arange(size)).ravel()
    return np.bincount(places, values.ravel(), count * size).reshape(count, *values.shape[1:])


def loadings(laws: Laws) -> Array:
    """Return the matrices by which each cohort's mean enters its rows' expectations."""
    count, p = laws.means.shape
    return np.eye(p) - laws.lags.reshape(count, -1, p, p).sum(axis=1)


class _Route(NamedTuple):
    """One way in which slopes reach an error: directly, or as a trend in an earlier row.

    The error falls by the products' ``columns`` times those rows of the ``slopes``, and then times
    each cohort's ``carriers``, unless there are none.
    """

    columns: slice
    slopes: Indices
    carriers: Array | None

    def carry(self, values: Array) -> Array:
        return values if self.carriers is None else values @ self.carriers.mT


def _routes(laws: Laws, terms: int, trends: Indices) -> list[_Route]:
    count, p = laws.means.shape
    routes = [_Route(slice(1, 1 + terms), np.arange(terms), None)]
    for lags in laws.lags.reshape(count, -1, p, p).swapaxes(0, 1) if len(trends) else ():
        start = routes[-1].columns.stop
        routes.append(_Route(slice(start, start + len(trends)), trends, -lags))
    return routes


def _slopes_given_means(
    routes: list[_Route], sums: Array, pulls: Array, precisions: Array
) -> tuple[Array, Array]:
    """Return the curvature and the gradient of the rows' log density in the slopes."""
    terms, p = len(routes[0].slopes), precisions.shape[-1]
    curvature, gradient = np.zeros((terms, terms, p, p)), np.zeros((terms, p))
    for one in routes:
        gradient[one.slopes] += one.carry(pulls[:, one.columns]).sum(axis=0)
        weighted = one.carry(precisions).mT
        for other in routes:
            curvature[np.ix_(one.slopes, other.slopes)] += np.tensordot(
                sums[:, one.columns, other.columns], other.carry(weighted), (0, 0)
            )
    return curvature.swapaxes(1, 2).reshape(terms * p, terms * p), gradient


class _Coefficients:
    def __init__(
        self, block: Block, cohorts: Cohorts, point: Point, options: CompileOptions
    ) -> None:
        self._block, self._cohorts, plan = block, cohorts, block.coefficients
        self._joined = None if plan is None else Joined(plan, point, options)

    def refresh(self) -> None:
        self._block.prior.refresh()
        if self._joined is not None:
            self._joined.refresh()


class Means(_Coefficients):
    """The slopes, with the subjects' means integrated out, and then those means."""

    def draw(
        self,
        rng: np.random.Generator,
        point: Point,
        now: Parameters,
        laws: Laws,
        products: Products,
    ) -> None:
        (terms, p), width = now.slopes.shape, 1 + self._cohorts.wide_design.shape[1]
        sums = products.values[:, :width, :width]
        pulls = products.values[:, :width] @ products.error_map(laws, now.slopes) @ laws.precisions
        routes = _routes(laws, terms, products.trends)
        curvature, gradient = _slopes_given_means(routes, sums, pulls, laws.precisions)
        if (rv := self._block.rv) is None:
            now.slopes = now.slopes + self._draw_slopes(rng, point, curvature, gradient)
            return
        prior, between = self._block.prior(point), self._cohorts.layout.between
        precision = inverse(prior["dispersion"].reshape(p, p))
        gaps, loading = (now.means - prior["centre"]) @ precision, loadings(laws)
        curvature += np.kron(between.T @ between, precision)
        gradient += between.T @ gaps
        # Each subject's curvature in its mean and across to the slopes, and its gradient.
        pushed = loading @ laws.precisions
        by_subject = partial(sum_by, self._cohorts.subjects, len(gaps))
        own = precision + by_subject(sums[:, :1, :1] * pushed @ loading.mT)
        mixed: Array = np.zeros((len(sums), p, terms, p))
        for route in routes:
            carried = route.carry(pushed)[:, :, None]
            mixed[:, :, route.slopes] += sums[:, 0, None, route.columns, None] * carried
        cross: Array = (by_subject(mixed) - between[:, None, :, None] * precision[:, None]).reshape(
            len(gaps), p, -1
        )
        pull = by_subject(loading @ pulls[:, 0, :, None]) - gaps[..., None]
        roots = np.linalg.inv(np.linalg.cholesky(own))
        cross, pull = (roots @ cross).reshape(gaps.size, terms * p), (roots @ pull).ravel()
        change = self._draw_slopes(
            rng, point, curvature - cross.T @ cross, gradient.ravel() - pull @ cross
        )
        white = pull - cross @ change.ravel() + rng.standard_normal(gaps.size)
        now.slopes = now.slopes + change
        now.means = now.means + (roots.mT @ white.reshape(-1, p, 1))[..., 0]
        point[rv.name] = now.means.astype(point[rv.name].dtype)

    def _draw_slopes(
        self, rng: np.random.Generator, point: Point, curvature: Array, gradient: Array
    ) -> Array:
        """Write new slopes to the point, and return their change."""
        if self._joined is None:
            return np.zeros((0, self._cohorts.p))
        old, arrays = self._joined.read(point), (np.ascontiguousarray(curvature), gradient.ravel())
        new = draw_coefficients(rng, old, *arrays, self._joined.prior(point))
        self._joined.write(point, new)
        return (new - old).reshape(-1, self._cohorts.p)


class Lags(_Coefficients):
    """The population's lags, any departures of groups, and any subjects' own with their spread."""

    def draw(
        self,
        rng: np.random.Generator,
        point: Point,
        now: Parameters,
        laws: Laws,
        products: Products,
    ) -> None:
        block, joined, layout = self._block, self._joined, self._cohorts.layout
        assert joined is not None
        shape = layout.contrasts.shape[1], *now.lags.shape[1:]
        population = joined.read(point).reshape(shape)
        regressions, widths = self._regressions(now, laws, products), np.zeros(shape[1:])
        if block.rv is not None:
            regressions.deviations[:] = now.lags - np.tensordot(layout.contrasts, population, 1)
            widths[:] = block.prior(point)["dispersion"].reshape(-1, *shape[1:])[0]
        prior, ratios = Mixture(*(part.reshape(shape) for part in joined.prior(point))), None
        if block.widths is not None:
            logs = np.array(point[block.widths.key], float).reshape(widths.shape)
            ratios = Ratios(logs, block.widths.log_width)
        sweep_lags(rng, regressions, population, prior, widths, ratios)
        joined.write(point, population.ravel())
        self._last = regressions, widths, prior.slab[0]
        if block.widths is not None:
            self._draw_spreads(rng, point, regressions, block.widths, logs)
        now.lags = np.tensordot(layout.contrasts, population, 1)
        if block.rv is not None:
            now.lags += regressions.deviations
            old = point[block.rv.name]
            point[block.rv.name] = now.lags.reshape(old.shape).astype(old.dtype)

    def _draw_spreads(
        self,
        rng: np.random.Generator,
        point: Point,
        regressions: Regressions,
        plan: LagWidths,
        logs: Array,
    ) -> None:
        layout, spread, spreads = self._cohorts.layout, plan.spread, []
        for units in lag_classes(layout.lag_units, len(layout.previous)):
            shared = draw_lag_spread(rng, regressions, units * np.exp(logs), spread.limit)
            shift = trade_spread(rng, logs[units > 0], plan.log_width, shared, spread.limit)
            logs[units > 0] -= shift
            spreads.append(np.log(shared) + shift)
        for key, values in ((plan.key, logs), (spread.key, spreads)):
            point[key] = np.reshape(values, point[key].shape).astype(point[key].dtype)

    def _regressions(self, now: Parameters, laws: Laws, products: Products) -> Regressions:
        """The predictors are the earlier rows less mean and trend, and not less the origins."""
        cohorts, lags = self._cohorts, len(self._cohorts.layout.previous)
        start, chosen = 1 + cohorts.wide_design.shape[1], cohorts.with_lags
        earlier, values = slice(start, start + now.lags.shape[1]), products.values[chosen]
        # What the constant and the wide design add to the predictors.
        shifts = np.zeros((len(values), start, now.lags.shape[1]))
        shifts[:, 0] = np.tile(products.origins - laws.means, lags)[chosen]
        shifts[:, 1 + len(now.slopes) :] = -np.kron(np.eye(lags), now.slopes[cohorts.trends])
        values = values[:, earlier] + shifts.mT @ values[:, :start]
        grams = values[:, :, earlier] + values[:, :, :start] @ shifts
        scores = values @ products.error_map(laws, now.slopes)[chosen]
        contrasts = cohorts.layout.contrasts[cohorts.lag_owners[chosen]]
        arrays = grams, scores, laws.precisions[chosen], contrasts, np.zeros(scores.shape)
        return Regressions(*map(np.ascontiguousarray, arrays))

    def add_to(self, totals: Totals, point: Point) -> None:
        assert self._joined is not None
        self._joined.add_to(totals, self._joined.read(point))

    def influences(self) -> tuple[str, Array] | None:
        """Return the population's name and its `lag_influences`, as of the last `draw`."""
        (regressions, widths, priors), block = self._last, self._block
        if block.rv is None or block.coefficients is None or widths.size > _MOST_SANDWICHED:
            return None
        population = block.coefficients.priors[0]
        influences, p = lag_influences(regressions, widths, priors), self._cohorts.p
        return population.name, influences.reshape(len(influences), -1, p, p)
