"""The one loop of every graph prior, over whichever moves its plan calls for."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.analysis.plan import GraphPlan
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.analysis.variables import Start
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.step.base import GraphStep, Stats, Updater
from pymc_graphs.step.moves import Chain, Move, Stage, find_moves, register_move
from pymc_graphs.step.sampler import Sampler, SamplerState
from pymc_graphs.step.tempering import Ladder
from pymc_graphs.tables.checks import check_count


@dataclass
class DriverState:
    """All that a chain remembers from one draw to the next, beyond the point."""

    sampler: SamplerState
    ladder: Ladder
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
        self.moves = find_moves(chain, model, compile_kwargs)
        self._cycle = [move for move in self.moves if move.stage < Stage.POINT]
        self._climbs = chain.levels > 1 and not any(move.climbs for move in self.moves)
        self.stats = {name: kind for move in self.moves for name, kind in move.stats.items()}

    @property
    def state(self) -> DriverState:
        return DriverState(self.chain.state, self.chain.ladder, [move.state for move in self.moves])

    @state.setter
    def state(self, state: DriverState) -> None:
        self.chain.resume(state.sampler)
        self.chain.ladder = state.ladder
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
        for _ in range(cycles):
            for move in self._cycle:
                for name, value in move.step(rng).items():
                    stats[name] = stats.get(name, 0.0) + value / cycles
            if self._climbs:
                chain.climb(rng, partial(self._step_at_a_level, rng))
        chain.store()
        for move in self.moves:
            move.store(rng)
            stats |= move.report()
            if move.stage >= Stage.POINT:
                stats |= move.step(rng)
        return stats

    def _step_at_a_level(self, rng: np.random.Generator) -> None:
        for move in self._cycle:
            move.step_at_a_level(rng)


# Giving a typical start to the latent variables that other steps move.


# The shares of the way to a draw that are tried, until the model allows one.
_SHARES = 0.5 ** np.arange(8)


@np.errstate(all="ignore")
def spread_latents(rng: np.random.Generator, plan: GraphPlan, point: Point) -> None:
    for start in plan.starts:
        if start.rv in plan.variables or not start.is_untypical(point):
            continue
        old, step = point[start.key], _way_to_a_draw(rng, start, point)
        for share in _SHARES:
            moved = {start.key: np.asarray(old + share * step, old.dtype)}
            if start.is_possible(point | moved):
                point.update(moved)
                break


def _way_to_a_draw(rng: np.random.Generator, start: Start, point: Point) -> np.ndarray:
    """Where a variable's law gives no draw that its transform allows, jitter it as PyMC would."""
    old = point[start.key]
    jitter = rng.uniform(-1.0, 1.0, old.shape)
    try:
        way = start.draw(rng, point).reshape(old.shape) - old
    except (NotImplementedError, ValueError):
        return jitter
    return np.where(np.isfinite(way), way, jitter)


@register_move
class Sweep(Move):
    """The sampler's own sweep over the matrices, where all terms are conjugate."""

    stage = Stage.SWEEP

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if not chain.plan.nonconjugate:
            yield cls(chain)

    def init(self, rng: np.random.Generator) -> None:
        self.chain.start(rng)

    def step(self, rng: np.random.Generator) -> Stats:
        stats = self._sweep(rng)
        self._add_to_totals()
        return stats

    def step_at_a_level(self, rng: np.random.Generator) -> None:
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


class MatrixGibbs(GraphStep):
    """The step of a family of graph priors, which picks a sampler and hands it to the driver."""

    def __init__(
        self, vars: Sequence[Tensor] | None, sweeps: int, tempering: int | None, **kwargs: Any
    ) -> None:
        self.tempering = None if tempering is None else check_count("tempering", tempering)
        super().__init__(vars, sweeps, **kwargs)

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        plan, drivers = read_plan(model), []
        plan.raise_refusals(rvs)
        for graph in plan.graphs:
            if any(rv in graph.priors for rv in rvs):
                graph = graph.restricted(self._offered.__contains__).compiled(compile_kwargs)
                sampler = self._sampler(graph, point)
                levels = self.tempering if sampler.has_edges else 1
                drivers.append(Driver(model, graph, sampler, point, compile_kwargs, levels))
        if (self.tempering or 1) > 1 and drivers and all(d.chain.levels == 1 for d in drivers):
            raise ValueError(
                f"tempering changes the odds of edges, and {drivers[0].name!r} has no uncertain "
                "edges. Leave it out."
            )
        return drivers

    @abstractmethod
    def _sampler(self, plan: GraphPlan, point: Point) -> Sampler[SamplerState]: ...
