"""The move of a series: its latent cells and weights, its parameters, and its statistics."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_graphs.analysis.plan import Statistics
from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.components.regression.step import CoefficientVector
from pymc_graphs.components.series import Layout, Strata
from pymc_graphs.components.series.term import LagWidths, ParameterGroup, SeriesTerm, lag_classes
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.stepping import guard_value
from pymc_graphs.kernels.arrays import Array, Indices, symmetric
from pymc_graphs.kernels.latent import series
from pymc_graphs.kernels.latent.missing import draw_gaps, find_patterns, spreads_at
from pymc_graphs.kernels.latent.regression import Mixture, draw_coefficients
from pymc_graphs.kernels.latent.scores import (
    Scores,
    central_scores,
    draw_within_bounds,
    score_bounds,
    sweep_linked,
)
from pymc_graphs.kernels.latent.series import (
    Laws,
    Ratios,
    Regressions,
    draw_lag_spread,
    sweep_lags,
    trade_spread,
)
from pymc_graphs.kernels.latent.varying import draw_wisharts, lag_influences
from pymc_graphs.kernels.numerics.linalg import inverse, pack_stack
from pymc_graphs.step.base import Totals
from pymc_graphs.step.moves import Chain, Move, Stage, register_move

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
        """Return the maps that take each stratum's ``[1, design, earlier, row]`` to its error."""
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
        return symmetric(errors.mT @ self.values @ errors)


def sum_by(codes: Indices, count: int, values: Array) -> Array:
    """Return the sum of the values that have each code, from 0 to below ``count``."""
    size = math.prod(values.shape[1:])
    places = (size * codes[:, None] + np.arange(size)).ravel()
    return np.bincount(places, values.ravel(), count * size).reshape(count, *values.shape[1:])


def loadings(laws: Laws) -> Array:
    """Return the matrices by which each stratum's mean enters its rows' expectations."""
    count, p = laws.means.shape
    return np.eye(p) - laws.lags.reshape(count, -1, p, p).sum(axis=1)


class _Route(NamedTuple):
    """One way in which slopes reach an error: directly, or as a trend in an earlier row.

    The error falls by the products' ``columns`` times those rows of the ``slopes``, and then times
    each stratum's ``carriers``, unless there are none.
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
        self, block: ParameterGroup, strata: Strata, point: Point, options: CompileOptions
    ) -> None:
        self._block, self._strata, plan = block, strata, block.coefficients
        self._joined = None if plan is None else CoefficientVector(plan, point, options)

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
        (terms, p), width = now.slopes.shape, 1 + self._strata.wide_design.shape[1]
        sums = products.values[:, :width, :width]
        pulls = products.values[:, :width] @ products.error_map(laws, now.slopes) @ laws.precisions
        routes = _routes(laws, terms, products.trends)
        curvature, gradient = _slopes_given_means(routes, sums, pulls, laws.precisions)
        if (rv := self._block.rv) is None:
            now.slopes = now.slopes + self._draw_slopes(rng, point, curvature, gradient)
            return
        prior, between = self._block.prior(point), self._strata.layout.between
        precision = inverse(prior["dispersion"].reshape(p, p))
        gaps, loading = (now.means - prior["centre"]) @ precision, loadings(laws)
        curvature += np.kron(between.T @ between, precision)
        gradient += between.T @ gaps
        # Each subject's curvature in its mean and across to the slopes, and its gradient.
        pushed = loading @ laws.precisions
        by_subject = partial(sum_by, self._strata.subjects, len(gaps))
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
            return np.zeros((0, self._strata.p))
        old, arrays = self._joined.read(point), (np.ascontiguousarray(curvature), gradient.ravel())
        new = draw_coefficients(rng, old, *arrays, self._joined.prior(point))
        self._joined.write(point, new)
        return (new - old).reshape(-1, self._strata.p)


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
        block, joined, layout = self._block, self._joined, self._strata.layout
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
        layout, spread, spreads = self._strata.layout, plan.spread, []
        for units in lag_classes(layout.lag_units, len(layout.previous)):
            shared = draw_lag_spread(rng, regressions, units * np.exp(logs), spread.limit)
            shift = trade_spread(rng, logs[units > 0], plan.log_width, shared, spread.limit)
            logs[units > 0] -= shift
            spreads.append(np.log(shared) + shift)
        for key, values in ((plan.key, logs), (spread.key, spreads)):
            point[key] = np.reshape(values, point[key].shape).astype(point[key].dtype)

    def _regressions(self, now: Parameters, laws: Laws, products: Products) -> Regressions:
        """The predictors are the earlier rows less mean and trend, and not less the origins."""
        strata, lags = self._strata, len(self._strata.layout.previous)
        start, chosen = 1 + strata.wide_design.shape[1], strata.with_lags
        earlier, values = slice(start, start + now.lags.shape[1]), products.values[chosen]
        # What the constant and the wide design add to the predictors.
        shifts = np.zeros((len(values), start, now.lags.shape[1]))
        shifts[:, 0] = np.tile(products.origins - laws.means, lags)[chosen]
        shifts[:, 1 + len(now.slopes) :] = -np.kron(np.eye(lags), now.slopes[strata.trends])
        values = values[:, earlier] + shifts.mT @ values[:, :start]
        grams = values[:, :, earlier] + values[:, :, :start] @ shifts
        scores = values @ products.error_map(laws, now.slopes)[chosen]
        contrasts = strata.layout.contrasts[strata.lag_owners[chosen]]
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
        population = block.coefficients.variables[0]
        influences, p = lag_influences(regressions, widths, priors), self._strata.p
        return population.name, influences.reshape(len(influences), -1, p, p)


# One pass over a series: its latent cells and weights, its parameters, and its statistics.


# The draws between two measurements of the lags' influences: these, and one for so much work.
_LEAST_PERIOD, _WORK_A_DRAW = 20, 30_000_000


@dataclass
class SeriesState:
    # For a copula, the order of each set of rows that are ranked together.
    margins: list[Scores]
    # The products, if no latent variable changes them.
    products: Products | None = None
    # The draws that have been added to the totals, and the subjects' latest influences on the lags.
    draws: int = 0
    influences: tuple[str, Array] | None = None


def _weighted_bounds(layout: Layout) -> list[tuple[Array, Array]]:
    """A survey's ranks are not the population's, so its weighted quantiles bound the scores."""
    if layout.weights is None or layout.ranked is None:
        return []
    return [
        score_bounds(layout.ranked[rows], layout.ranked[rows], layout.weights[rows])
        for rows in layout.margins
    ]


@register_move
class SeriesRows(Move):
    stage = Stage.LATENTS
    serves = SeriesTerm
    state: SeriesState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        return (cls(v, term, model, chain.point, compile_kwargs) for v, term in cls.served(chain))

    def __init__(
        self, v: int, term: SeriesTerm, model: pm.Model, point: Point, options: CompileOptions
    ) -> None:
        super().__init__(v, term)
        self._term, self._strata, self._layout = term, term.strata, term.layout
        arguments = term.strata, point, options
        self._means = None if term.means is None else Means(term.means, *arguments)
        self._lags = None if term.lags is None else Lags(term.lags, *arguments)
        self._blocks = [block for block in (self._means, self._lags) if block is not None]
        self._first_key = None if term.first is None else model.rvs_to_values[term.first.rv].name
        self._latent = np.any(
            [np.zeros(term.layout.table.shape, bool), *term.cells.values()], axis=0
        )
        self._bounds = _weighted_bounds(term.layout)
        self._patterns = find_patterns(self._latent)
        powers = 1.0 if term.layout.weights is None else term.layout.weights
        self._powers = np.where(self._latent.any(axis=1), 1.0, powers)
        self._is_fixed = not term.layout.has_tails and not np.isnan(term.layout.table).any()

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """Start any scores at their ranks, each subject at its mean, and its gaps there too."""
        layout, point, self.state = self._layout, dict(chain.point), SeriesState([])
        for block in self._blocks:
            block.refresh()
        self.begin(chain)
        known, now = layout.table.copy(), self._now
        for m, rows in enumerate(layout.margins):
            assert layout.ranked is not None
            if self._bounds:
                known[rows] = central_scores(*self._bounds[m])
            else:
                self.state.margins.append(Scores(rng, layout.ranked[rows], anchored=True))
                scores = self.state.margins[-1].values.T
                known[rows] = (scores - scores.mean(axis=0)) / scores.std(axis=0)
        if self._term.means is not None and (rv := self._term.means.rv) is not None:
            sums, counts = now.means.copy(), np.ones(now.means.shape)
            np.add.at(sums, layout.subjects, np.nan_to_num(known))
            np.add.at(counts, layout.subjects, ~np.isnan(known))
            now.means = sums / counts
            point[rv.name] = now.means.astype(point[rv.name].dtype)
        filled = np.where(np.isnan(known), now.means[layout.subjects], known)
        self._table[self._latent] = filled[self._latent]
        chain = chain.with_values(point | self._cells(point))
        laws = self._laws(np.zeros((self._strata.matrices, self._term.p, self._term.p)))
        products = self._products(laws, self._strata.weights)
        return self.supplied(chain, self._statistics(products.scatters(laws, now.slopes)))

    def begin(self, chain: Chain) -> Chain:
        strata, values = self._strata, self._term.inputs(chain.point)
        self._table, self._nu = strata.table(values), values.get("nu")
        parts = values["means"], strata.slopes(values), strata.lags(values), values["first"]
        self._now = Parameters(*parts)
        return chain

    def _laws(self, precision: Array) -> series.Laws:
        return self._strata.laws(self._now.means, self._now.lags, precision, self._now.first)

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        precision, now, point = chain.precision(self.v), self._now, dict(chain.point)
        laws = self._laws(precision)
        products = self.state.products or self._products(laws, self._draw_latents(rng, laws))
        for block in self._blocks:
            block.draw(rng, point, now, laws, products)
            laws = self._laws(precision)
        scatters = products.scatters(laws, now.slopes)
        self._draw_first(rng, point, scatters)
        return self.supplied(chain.with_values(point), self._statistics(scatters))

    def _draw_latents(self, rng: np.random.Generator, laws: series.Laws) -> Array:
        """Draw any Student t weights, and then any latent cells. Return the rows' weights.

        Survey weights say how much a row counts, and not how its cells are spread. So the latent
        variables of a row with latent cells are drawn without them.
        """
        strata, links, table = self._strata, self._strata.links, self._table
        errors, spreads = strata.errors(table, self._now.slopes, laws), np.ones(len(table))
        if self._nu is not None:
            squares = series.find_distances(errors, links.strata, laws.precisions)
            spreads = spreads_at(rng, squares, self._nu, strata.p, self._powers)
        if self._bounds:
            self._draw_bounded_scores(rng, errors, laws)
        elif self._layout.margins:
            for rows, scores in zip(self._layout.margins, self.state.margins, strict=True):
                order = scores.order, scores.ends
                sweep_linked(rng, table, errors, rows, *order, links, laws)
        elif self._term.cells:
            heeded = np.where(strata.counted, spreads, np.inf)
            draw_gaps(rng, table, errors, self._patterns, heeded, links, laws)
        return strata.weights / spreads**2

    def _draw_bounded_scores(
        self, rng: np.random.Generator, errors: Array, laws: series.Laws
    ) -> None:
        """Weighted rows have no lags, and those of one margin are one stratum."""
        for rows, (low, high) in zip(self._layout.margins, self._bounds, strict=True):
            own, precision = errors[rows], laws.precisions[self._strata.links.strata[rows[0]]]
            means = self._table[rows] - own
            draw_within_bounds(rng, own, precision, low - means, high - means)
            self._table[rows] = means + own

    def _products(self, laws: series.Laws, weights: Array) -> Products:
        strata = self._strata
        arrays = self._table, strata.wide_design, weights, strata.links, laws.means
        products = Products(series.cross_products(*arrays), laws.means, strata.trends)
        if self._is_fixed:
            self.state.products = products
        return products

    def _draw_first(self, rng: np.random.Generator, point: Point, scatters: Array) -> None:
        if (block := self._term.first) is None or (key := self._first_key) is None:
            return
        strata = self._strata
        prior, chosen = block.prior(point), strata.owners == strata.matrices
        nu = float(prior["dispersion"])
        rate = nu * inverse(prior["centre"]) + scatters[chosen].sum(axis=0)
        freedom = np.array([nu + strata.sizes[chosen].sum()])
        (self._now.first,) = draw_wisharts(rng, freedom, rate[None].copy())
        point[key] = pack_stack(self._now.first).astype(point[key].dtype)

    def _statistics(self, scatters: Array) -> Statistics:
        strata, term = self._strata, self._term
        totals = sum_by(strata.owners, strata.matrices + 1, scatters)
        totals = totals[:-1] + self._layout.added_squares[:, None] * np.eye(term.p)
        counts = np.bincount(strata.owners, strata.sizes, strata.matrices + 1)[:-1]
        return counts.reshape(term.batch), totals.reshape(*term.batch, term.p, term.p)

    def _cells(self, point: Point) -> Point:
        """Return the latent cells, as entries of this point."""
        return {
            key: self._table[cells].reshape(point[key].shape).astype(point[key].dtype)
            for key, cells in self._term.cells.items()
        }

    def store(self, rng: np.random.Generator, chain: Chain) -> Chain:
        chain = chain.with_values(self._cells(chain.point))
        if self._term.guard is not None:
            key, guarded = self._term.guard
            value = guard_value(guarded(chain.point)["matrix"])
            chain = chain.with_values({key: np.asarray(value)})
        if self._lags is not None and chain.totals is not None:
            self._add_to_totals(self._lags, chain.totals, chain.point)
        return chain

    def _add_to_totals(self, lags: Lags, totals: Totals, point: Point) -> None:
        """The influences cost much and change little, so they are measured only now and then."""
        state, work = self.state, len(self._now.lags) * self._now.lags[0].size ** 3
        lags.add_to(totals, point)
        if state.draws % (_LEAST_PERIOD + work // _WORK_A_DRAW) == 0:
            state.influences = lags.influences()
        state.draws += 1
        if state.influences is not None:
            name, influences = state.influences
            totals.add(name, trace_format.VARIANCE_RATIO, np.sum(influences**2, axis=0))
            totals.add(name, trace_format.INFLUENCE, influences)
