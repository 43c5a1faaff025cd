"""The sweep over the matrices: by their sampler alone, or corrected for a rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.correction.correction import Correction, CorrectionState
from pymc_graphs.steps.moves.base import Move, Stage, register
from pymc_graphs.steps.moves.imputation import short_columns
from pymc_graphs.steps.tempering import Ladder, count_levels
from pymc_graphs.terms.conjugate.term import Statistics
from pymc_graphs.terms.matrix import flat_stack
from pymc_graphs.terms.rest import Rest


@dataclass
class SweepState:
    ladder: Ladder | None = None
    correction: CorrectionState | None = None


@register
class Sweep(Move):
    stage = Stage.MATRICES
    state: SweepState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if chain.plan.rest:
            rvs = [variable.rv for variable in chain.sampler.variables]
            yield CorrectedSweep(chain, Rest(model, rvs, chain.plan.rest).compiled(compile_kwargs))
        else:
            yield cls(chain)

    def init(self, rng: np.random.Generator) -> None:
        self.state, levels = SweepState(), count_levels(self.chain)
        # A short history climbs a ladder of its own.
        if levels > 1 and not short_columns(self.chain):
            self.state.ladder = Ladder(levels)
        self._start(rng)

    def _start(self, rng: np.random.Generator) -> None:
        self.chain.start(rng)

    def step(self, rng: np.random.Generator) -> Stats:
        stats = self._sweep(rng)
        self._add_to_totals()
        if self.state.ladder is not None:
            self.state.ladder.climb(rng, self.chain, partial(self._sweep_a_level, rng))
        return stats

    def _sweep_a_level(self, rng: np.random.Generator) -> None:
        for impute in self.chain.imputations:
            impute(rng)
        self._sweep(rng)

    def _sweep(self, rng: np.random.Generator) -> Stats:
        self.chain.sampler.sweep(rng, self.chain.informed())
        return {}

    def _add_to_totals(self) -> None:
        sampler, state, totals = self.chain.sampler, self.chain.state, self.chain.totals
        if totals is None:
            return
        for v, variable in enumerate(sampler.variables):
            totals.add(variable.name, "mean", sampler.matrix(state, v))
        if sampler.has_edges:
            totals.add(self.chain.plan.name, "inclusion", sampler.inclusion(state))


class CorrectedSweep(Sweep):
    def __init__(self, chain: Chain, rest: Rest) -> None:
        super().__init__(chain)
        first = chain.sampler.variables[0]
        self._correction = Correction(first.name, first.kind, rest)
        self._acceptance = f"{chain.plan.name}_acceptance"
        self.stats = {self._acceptance: np.float64}

    def _known(self) -> Statistics:
        """Return the conjugate statistics of all the matrices, along one axis."""
        counts, scatters = zip(*(part.current for part in self.chain.likelihoods), strict=True)
        return np.concatenate([np.ravel(n) for n in counts]), flat_stack(scatters)

    def _start(self, rng: np.random.Generator) -> None:
        chain, sampler = self.chain, self.chain.sampler
        is_random = chain.start(rng)
        starts = [sampler.stack(chain.state)]
        if is_random:
            # PyMC's default start may be within a hard bound that the random one breaks.
            defaults = [sampler.read(chain.point, v) for v in range(len(sampler.variables))]
            starts.append(flat_stack(defaults))
        proposers = partial(sampler.proposers, rng, chain.state)
        self.state.correction, stack = self._correction.start(
            rng, chain.point, starts, self._known(), proposers
        )
        sampler.load(rng, chain.state, stack)

    def _sweep(self, rng: np.random.Generator) -> Stats:
        chain, sampler, state = self.chain, self.chain.sampler, self.state.correction
        assert state is not None
        proposers, stack = partial(sampler.proposers, rng, chain.state), sampler.stack(chain.state)
        stack, acceptance = self._correction.sweep(
            rng, state, chain.point, stack, self._known(), proposers, chain.tune
        )
        sampler.load(rng, chain.state, stack)
        return {self._acceptance: acceptance}
