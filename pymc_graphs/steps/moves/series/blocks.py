"""Drawing the parameters of a series, given the cross products of each cohort's rows."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent import lags as lag_kernels
from pymc_graphs.kernels.latent.regression import Mixture, draw_block
from pymc_graphs.kernels.latent.sandwich import lag_variance_ratios
from pymc_graphs.kernels.latent.series import Laws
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
    """Those of `cross_products`, and the origins from which the rows were measured."""

    values: Array
    origins: Array

    def error_map(self, laws: Laws, slopes: Array) -> Array:
        """Return the maps that take each cohort's ``[1, design, earlier, row]`` to its error."""
        count, p = laws.means.shape
        constants = (self.origins - laws.means)[:, None] @ loadings(laws)
        parts = (
            np.broadcast_to(part, (count, *part.shape[-2:]))
            for part in (-slopes, -laws.lags, np.eye(p))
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
        terms, p = now.slopes.shape
        sums = products.values[:, : 1 + terms, : 1 + terms]
        pulls = products.values[:, : 1 + terms] @ products.error_map(laws, now.slopes)
        pulls = pulls @ laws.precisions
        curvature, gradient = _kronecker_sum(sums[:, 1:, 1:], laws.precisions), pulls[:, 1:].sum(0)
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
        cross = by_subject(sums[:, 0, None, 1:, None] * pushed[:, :, None])
        cross = (cross - between[:, None, :, None] * precision[:, None]).reshape(len(gaps), p, -1)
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
        new = draw_block(rng, old, *arrays, self._joined.prior(point))
        self._joined.write(point, new)
        return (new - old).reshape(-1, self._cohorts.p)


def _kronecker_sum(left: Array, right: Array) -> Array:
    size = left.shape[-1] * right.shape[-1]
    return np.tensordot(left, right, (0, 0)).swapaxes(1, 2).reshape(size, size)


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
            ratios = lag_kernels.Ratios(logs, block.widths.log_width)
        lag_kernels.sweep(rng, regressions, population, prior, widths, ratios)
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
        regressions: lag_kernels.Regressions,
        plan: LagWidths,
        logs: Array,
    ) -> None:
        layout, spread, spreads = self._cohorts.layout, plan.spread, []
        for units in lag_classes(layout.lag_units, len(layout.previous)):
            shared = lag_kernels.draw_spread(rng, regressions, units * np.exp(logs), spread.limit)
            shift = lag_kernels.trade_spread(
                rng, logs[units > 0], plan.log_width, shared, spread.limit
            )
            logs[units > 0] -= shift
            spreads.append(np.log(shared) + shift)
        for key, values in ((plan.key, logs), (spread.key, spreads)):
            point[key] = np.reshape(values, point[key].shape).astype(point[key].dtype)

    def _regressions(
        self, now: Parameters, laws: Laws, products: Products
    ) -> lag_kernels.Regressions:
        """The predictors are the earlier rows less the mean, and not less the origins."""
        cohorts, start = self._cohorts, 1 + len(now.slopes)
        chosen, earlier = cohorts.with_lags, slice(start, start + now.lags.shape[1])
        shifts = np.tile(products.origins - laws.means, len(cohorts.layout.previous))[chosen]
        values = products.values[chosen]
        values = values[:, earlier] + shifts[:, :, None] * values[:, :1]
        grams = values[:, :, earlier] + values[:, :, :1] * shifts[:, None]
        scores = values @ products.error_map(laws, now.slopes)[chosen]
        contrasts = cohorts.layout.contrasts[cohorts.lag_owners[chosen]]
        arrays = grams, scores, laws.precisions[chosen], contrasts, np.zeros(scores.shape)
        return lag_kernels.Regressions(*map(np.ascontiguousarray, arrays))

    def add_to(self, totals: Totals, point: Point) -> None:
        assert self._joined is not None
        self._joined.add_to(totals, self._joined.read(point))

    def variance_ratios(self) -> tuple[str, Array] | None:
        """Return the population's name and its `lag_variance_ratios`, as of the last `draw`."""
        (regressions, widths, priors), block = self._last, self._block
        if block.rv is None or block.coefficients is None or widths.size > _MOST_SANDWICHED:
            return None
        population = block.coefficients.priors[0]
        ratios = lag_variance_ratios(regressions, widths, priors)
        return population.name, ratios.reshape(-1, self._cohorts.p, self._cohorts.p)
