"""One pass over a series: its latent cells and weights, its parameters, and its statistics."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.seal import seal_value
from pymc_graphs.distributions.series import Layout
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent import series
from pymc_graphs.kernels.latent.scores import (
    Scores,
    central_scores,
    draw_within_bounds,
    score_bounds,
    sweep_linked,
)
from pymc_graphs.kernels.latent.varying import draw_wisharts
from pymc_graphs.kernels.numerics.linalg import inverse, pack_stack
from pymc_graphs.steps.base import Stats, Totals
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.steps.moves.series.blocks import Lags, Means, Parameters, Products, sum_by
from pymc_graphs.terms.series.term import SeriesTerm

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


@register
class SeriesRows(Move):
    stage = Stage.LATENTS
    state: SeriesState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, likelihood in enumerate(chain.likelihoods):
            for term in likelihood.terms:
                if isinstance(term, SeriesTerm):
                    yield cls(chain, v, term, model, compile_kwargs)

    def __init__(
        self, chain: Chain, v: int, term: SeriesTerm, model: pm.Model, options: CompileOptions
    ) -> None:
        super().__init__(chain)
        self._v, self._term, self._cohorts, self._layout = v, term, term.cohorts, term.layout
        arguments = term.cohorts, chain.point, options
        self._means = None if term.means is None else Means(term.means, *arguments)
        self._lags = None if term.lags is None else Lags(term.lags, *arguments)
        self._blocks = [block for block in (self._means, self._lags) if block is not None]
        self._first_key = None if term.first is None else model.rvs_to_values[term.first.rv].name
        self._latent = np.any(
            [np.zeros(term.layout.table.shape, bool), *term.cells.values()], axis=0
        )
        self._bounds = _weighted_bounds(term.layout)
        # A power of a Student t density is a mixture of normal ones too.
        powers = 1.0 if term.layout.weights is None else term.layout.weights
        self._powers = np.where(self._latent.any(axis=1), 1.0, powers)
        self._is_fixed = not term.layout.has_tails and not np.isnan(term.layout.table).any()

    def init(self, rng: np.random.Generator) -> None:
        """Start any scores at their ranks, each subject at its mean, and its gaps there too."""
        layout, point, self.state = self._layout, self.chain.point, SeriesState([])
        for block in self._blocks:
            block.refresh()
        self.begin()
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
        self._write_cells()
        laws = self._laws(np.zeros((self._cohorts.matrices, self._term.p, self._term.p)))
        self._supply(self._products(laws, self._cohorts.weights).scatters(laws, now.slopes))

    def begin(self) -> None:
        cohorts, values = self._cohorts, self._term.inputs(self.chain.point)
        self._table, self._nu = cohorts.table(values), values.get("nu")
        parts = values["means"], cohorts.slopes(values), cohorts.lags(values), values["first"]
        self._now = Parameters(*parts)

    def _laws(self, precision: Array) -> series.Laws:
        return self._cohorts.laws(self._now.means, self._now.lags, precision, self._now.first)

    def step(self, rng: np.random.Generator) -> Stats:
        precision, now = self.chain.precision(self._v), self._now
        laws = self._laws(precision)
        products = self.state.products or self._products(laws, self._draw_latents(rng, laws))
        for block in self._blocks:
            block.draw(rng, self.chain.point, now, laws, products)
            laws = self._laws(precision)
        scatters = products.scatters(laws, now.slopes)
        self._draw_first(rng, scatters)
        self._supply(scatters)
        return {}

    def _draw_latents(self, rng: np.random.Generator, laws: series.Laws) -> Array:
        """Draw any Student t weights, and then any latent cells. Return the rows' weights.

        Survey weights say how much a row counts, and not how its cells are spread. So the latent
        variables of a row with latent cells are drawn without them.
        """
        cohorts, links, table = self._cohorts, self._cohorts.links, self._table
        errors, weights = cohorts.errors(table, self._now.slopes, laws), np.ones(len(table))
        if self._nu is not None:
            squares = series.find_distances(errors, links.cohorts, laws.precisions)
            freedom = self._powers * (self._nu + cohorts.p)
            weights = rng.chisquare(freedom) / self._powers / (self._nu + squares)
        if self._bounds:
            self._draw_bounded_scores(rng, errors, laws)
        elif self._layout.margins:
            for rows, scores in zip(self._layout.margins, self.state.margins, strict=True):
                order = scores.order, scores.ends
                sweep_linked(rng, table, errors, rows, *order, links, laws)
        elif self._term.cells:
            series.impute_linked(
                rng, table, errors, self._latent, weights * cohorts.counted, links, laws
            )
        return weights * cohorts.weights

    def _draw_bounded_scores(
        self, rng: np.random.Generator, errors: Array, laws: series.Laws
    ) -> None:
        """Weighted rows have no lags, and those of one margin are one cohort."""
        for rows, (low, high) in zip(self._layout.margins, self._bounds, strict=True):
            own, precision = errors[rows], laws.precisions[self._cohorts.links.cohorts[rows[0]]]
            means = self._table[rows] - own
            draw_within_bounds(rng, own, precision, low - means, high - means)
            self._table[rows] = means + own

    def _products(self, laws: series.Laws, weights: Array) -> Products:
        cohorts = self._cohorts
        arrays = self._table, cohorts.wide_design, weights, cohorts.links, laws.means
        products = Products(series.cross_products(*arrays), laws.means, cohorts.trends)
        if self._is_fixed:
            self.state.products = products
        return products

    def _draw_first(self, rng: np.random.Generator, scatters: Array) -> None:
        if (block := self._term.first) is None or (key := self._first_key) is None:
            return
        cohorts, point = self._cohorts, self.chain.point
        prior, chosen = block.prior(point), cohorts.owners == cohorts.matrices
        nu = float(prior["dispersion"])
        rate = nu * inverse(prior["centre"]) + scatters[chosen].sum(axis=0)
        freedom = np.array([nu + cohorts.sizes[chosen].sum()])
        (self._now.first,) = draw_wisharts(rng, freedom, rate[None].copy())
        point[key] = pack_stack(self._now.first).astype(point[key].dtype)

    def _supply(self, scatters: Array) -> None:
        cohorts, term = self._cohorts, self._term
        totals = sum_by(cohorts.owners, cohorts.matrices + 1, scatters)
        totals = totals[:-1] + self._layout.floors[:, None] * np.eye(term.p)
        counts = np.bincount(cohorts.owners, cohorts.sizes, cohorts.matrices + 1)[:-1]
        statistics = counts.reshape(term.batch), totals.reshape(*term.batch, term.p, term.p)
        self.chain.likelihoods[self._v].supply(term, statistics)

    def _write_cells(self) -> None:
        point = self.chain.point
        for key, cells in self._term.cells.items():
            point[key] = self._table[cells].reshape(point[key].shape).astype(point[key].dtype)

    def store(self, rng: np.random.Generator) -> None:
        point = self.chain.point
        self._write_cells()
        if self._term.seal is not None:
            key, sealed = self._term.seal
            point[key] = np.asarray(seal_value(sealed(point)["matrix"]))
        if self._lags is not None and self.chain.totals is not None:
            self._add_to_totals(self._lags, self.chain.totals)

    def _add_to_totals(self, lags: Lags, totals: Totals) -> None:
        """The influences cost much and change little, so they are measured only now and then."""
        state, work = self.state, len(self._now.lags) * self._now.lags[0].size ** 3
        lags.add_to(totals, self.chain.point)
        if state.draws % (_LEAST_PERIOD + work // _WORK_A_DRAW) == 0:
            state.influences = lags.influences()
        state.draws += 1
        if state.influences is not None:
            name, influences = state.influences
            totals.add(name, trace_format.VARIANCE_RATIO, np.sum(influences**2, axis=0))
            totals.add(name, trace_format.INFLUENCE, influences)
