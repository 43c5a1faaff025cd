"""The one loop of every graph prior, over whichever moves its plan calls for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.steps.base import Stats, Updater
from pymc_graphs.steps.chain import Chain
from pymc_graphs.steps.moves import MOVES, Stage
from pymc_graphs.steps.samplers.base import Sampler, SamplerState
from pymc_graphs.steps.starts import spread_latents
from pymc_graphs.terms.plan import GraphPlan


@dataclass
class DriverState:
    """All that a chain remembers from one draw to the next, beyond the point."""

    sampler: SamplerState
    moves: list[Any]


class Driver(Updater):
    def __init__(
        self,
        model: pm.Model,
        plan: GraphPlan,
        sampler: Sampler[SamplerState],
        point: Point,
        compile_kwargs: CompileOptions,
        levels: int | None,
    ) -> None:
        self.name, self.variables, self.description = plan.name, plan.variables, str(plan)
        self.chain = chain = Chain(plan, sampler, levels)
        chain.refresh()
        chain.point = point
        moves = [move for kind in MOVES for move in kind.find(chain, model, compile_kwargs)]
        self.moves = sorted(moves, key=lambda move: move.stage)
        self.stats = {name: kind for move in self.moves for name, kind in move.stats.items()}

    @property
    def state(self) -> DriverState:
        return DriverState(self.chain.state, [move.state for move in self.moves])

    @state.setter
    def state(self, state: DriverState) -> None:
        self.chain.resume(state.sampler)
        for move, saved in zip(self.moves, state.moves, strict=True):
            move.state = saved

    def start_chain(self) -> None:
        self.chain.refresh()

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        chain, is_first = self.chain, self.chain.state is None
        chain.point, chain.tune, chain.totals = point, tune, self.totals
        if is_first:
            spread_latents(rng, chain.plan, point)
        chain.begin()
        for move in self.moves:
            if is_first:
                move.init(rng)
            move.begin()
        stats: Stats = {}
        cycles = sweeps * max(move.cycles for move in self.moves)
        for move in cycles * [move for move in self.moves if move.stage < Stage.POINT]:
            for name, value in move.step(rng).items():
                stats[name] = stats.get(name, 0.0) + value / cycles
        chain.store()
        for move in self.moves:
            move.store(rng)
            stats |= move.report()
            if move.stage == Stage.POINT:
                stats |= move.step(rng)
        return stats
