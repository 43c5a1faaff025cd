"""Sweeping a matrix with the cells of a mostly missing column integrated out.

Such a column acts as a hidden factor among the others, so the edges get a ladder of tempering.
The column's own edges must be favoured too, since a mode trades some of them for the others'.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart.short_history import Regressors, Unseen, draw_shift
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.coefficients.joined import Joined
from pymc_graphs.steps.moves.base import Move, register
from pymc_graphs.steps.moves.imputation import Imputation, short_columns
from pymc_graphs.steps.tempering import Ladder, count_levels
from pymc_graphs.terms.conjugate.rows import RowsTerm
from pymc_graphs.terms.plan import RegressionPlan
from pymc_graphs.terms.reading import read_plan
from pymc_graphs.terms.regression.design import Design

# About so many columns are redrawn in a draw, in calls of so many sweeps.
_MOST_VISITS, _SWEEPS_AT_A_LEVEL = 660, 6
# The mean climbs in a draw of tuning, which needs no more than to weigh the levels.
_TUNING_CLIMBS = 0.25
# Each sweep factors the cross products of a column's own regressors.
_MOST_REGRESSORS = 30


class _OwnCoefficients:
    """Finds the `SpikeSlabCoefficients` that enter the mean of one column, and nothing else."""

    def __init__(self, plan: RegressionPlan, point: Point, compile_kwargs: CompileOptions) -> None:
        (table,) = plan.tables
        self.joined, self._reader = Joined(plan, point, compile_kwargs), table.design
        self._design: Design | None = None

    def refresh(self) -> None:
        self.joined.refresh()
        self._design = None

    def choose(
        self, rng: np.random.Generator, point: Point, shape: tuple[int, ...], j: int
    ) -> tuple[Indices, Array, Array]:
        """Return their places, their regressors, and prior precisions given fresh indicators."""
        if self._design is None or self._reader.varies:
            self._design = self._reader(point, shape, shape[-1], self._design)
        matrix, predictors, responses = self._design
        prior, x = self.joined.prior(point), self.joined.read(point)
        in_slab = rng.random(len(x)) < self.joined.slab_probabilities(x)
        precisions = np.where(in_slab, prior.slab, prior.spike)
        is_own = (responses[0] == j) & (responses[1:] < 0).all(axis=0) & (precisions < np.inf)
        places = np.flatnonzero(is_own)[:_MOST_REGRESSORS]
        return places, matrix[:, predictors[0, places]], precisions[places]


@register
class ShortHistory(Imputation):
    state: Ladder

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if not short_columns(chain):
            return
        (term,) = (term for term in chain.likelihoods[0].terms if term.is_latent)
        assert isinstance(term, RowsTerm)
        coefficients = None
        for plan in read_plan(model).regressions:
            is_only_use = not plan.rest and [table.cells for table in plan.tables] == [term.cells]
            if is_only_use and term.is_unscaled and "counts" not in plan.tables[0].inputs.fixed:
                coefficients = _OwnCoefficients(plan, chain.point, compile_kwargs)
        yield cls(chain, term, coefficients)

    def __init__(self, chain: Chain, term: RowsTerm, coefficients: _OwnCoefficients | None) -> None:
        super().__init__(chain, 0, term)
        self._columns, self._coefficients = short_columns(chain), coefficients
        # Cells that are integrated out hold nothing back. The climbs are this move's own.
        self._cycles = min(self._cycles, len(self._columns))
        self._calls = min(term.p**2 / 2, _MOST_VISITS / term.p) / self._cycles / _SWEEPS_AT_A_LEVEL

    @property
    def cycles(self) -> int:
        return self._cycles

    def init(self, rng: np.random.Generator) -> None:
        super().init(rng)
        self.state = Ladder(count_levels(self.chain))
        if self._coefficients is not None:
            self._coefficients.refresh()

    def step(self, rng: np.random.Generator) -> Stats:
        """Student t rows are normal given their spreads, which stay until the gaps are filled."""
        chain, j = self.chain, self._columns[rng.integers(len(self._columns))]
        mask, own, spreads = self._values["mask"], self._coefficients, self._draw_spreads(rng)
        rows = self._rows / spreads[:, None]
        statistics = self._term.scatter(rows, [((), slice(None))], self._values.get("counts"))
        chain.likelihoods[0].supply(self._term, statistics)
        lacks = mask.reshape(rows.shape)[:, j]
        if own is None:
            design, values, precisions = np.empty((len(rows), 0)), np.empty(0), np.empty(0)
        else:
            places, design, precisions = own.choose(rng, chain.point, mask.shape, j)
            values = (x := own.joined.read(chain.point))[places]
        seen, early = design[~lacks] / spreads[~lacks, None], rows[lacks]
        regressors = Regressors(seen.T @ seen, rows[~lacks].T @ seen, values, precisions)

        self._sweep(rng, Unseen(j, len(early), early.T @ early, regressors))

        # All that was integrated out must be drawn before anything reads it.
        if own is not None:
            shift = draw_shift(rng, regressors, j, chain.precision(0)[j])
            x[places] += shift
            own.joined.write(chain.point, x)
            self._rows[:, j] -= design @ shift
            self._values = self._term.condensed(chain.point)
        self._impute(rng, spreads)
        return {}

    def _sweep(self, rng: np.random.Generator, unseen: Unseen) -> None:
        chain = self.chain
        sweep = partial(chain.sampler.sweep_unseen, rng, chain.informed(), unseen)
        # Rounding at random makes a draw's mean cost the same for ladders of any length.
        wanted = _TUNING_CLIMBS if chain.tune else self._calls / self.state.length
        climbs = int(wanted + rng.random()) if chain.sampler.has_free_edges(chain.state) else 0
        if climbs == 0:
            sweep(1)
        for _ in range(climbs):
            sweep(_SWEEPS_AT_A_LEVEL)
            self.state.climb(rng, chain, partial(sweep, _SWEEPS_AT_A_LEVEL))
