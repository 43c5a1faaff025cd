"""The one loop of every graph prior, over whichever moves its plan calls for."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_graphs.analysis.plan import GraphPlan
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.analysis.variables import Start
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.distributions import trace_format
from pymc_graphs.step.base import GraphStep, Stats, Updater
from pymc_graphs.step.moves import Chain, Move, Stage, find_moves, finish_draw, register_move
from pymc_graphs.step.sampler import Sampler, SamplerState
from pymc_graphs.step.tempering import Ladder, automatic_levels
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
        """``levels`` are those of the tempering that the user asked for; None leaves it to us."""
        self.name, self.variables, self.description = plan.name, plan.variables, str(plan)
        self.levels = automatic_levels(plan) if levels is None else levels
        # The chain between two draws.
        self.chain = Chain.new(plan, sampler, self.levels, point)
        self.moves = find_moves(self.chain, model, compile_kwargs)
        self._cycle = [move for move in self.moves if move.stage < Stage.POINT]
        self._climbs = self.levels > 1 and not any(move.climbs for move in self.moves)
        self.stats = {name: kind for move in self.moves for name, kind in move.stats.items()}

    @property
    def state(self) -> DriverState:
        return DriverState(self.chain.state, self.chain.ladder, [move.state for move in self.moves])

    @state.setter
    def state(self, state: DriverState) -> None:
        self.chain = self.chain.with_state(state.sampler)._replace(ladder=state.ladder)
        for move, saved in zip(self.moves, state.moves, strict=True):
            move.state = saved

    def start_chain(self) -> None:
        self.chain = Chain.new(self.chain.plan, self.chain.sampler, self.levels, {})

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        if is_first := self.chain.state is None:
            point |= typical_latents(rng, self.chain.plan, point)
        chain = self.chain.entering(point, tune, self.totals).begun()
        for move in self.moves:
            chain = move.begin(move.init(rng, chain) if is_first else chain)
        means: Stats = {}
        cycles = sweeps * max(move.cycles(chain) for move in self.moves)
        for _ in range(cycles):
            for move in self._cycle:
                chain = move.step(rng, chain)
            for name, value in chain.stats.items():
                means[name] = means.get(name, 0.0) + value / cycles
            if self._climbs:
                chain = self._climb(rng, chain)
        chain = finish_draw(rng, chain.with_stats(means), self.moves)
        point |= chain.point
        self.chain = chain._replace(point=point)
        return chain.stats

    def _climb(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """What happens above the foot of the ladder enters no total."""
        above = chain._replace(totals=None)

        def step_at_a_level() -> None:
            nonlocal above
            for move in self._cycle:
                if move.is_tempered:
                    above = move.step(rng, above)

        chain.climb(rng, step_at_a_level)
        return above._replace(totals=chain.totals)


# Giving a typical start to the latent variables that other steps move.


# The shares of the way to a draw that are tried, until the model allows one.
_SHARES = 0.5 ** np.arange(8)


@np.errstate(all="ignore")
def typical_latents(rng: np.random.Generator, plan: GraphPlan, point: Point) -> Point:
    point = dict(point)
    for start in plan.starts:
        if start.rv in plan.variables or not start.is_untypical(point):
            continue
        old, step = point[start.key], _way_to_a_draw(rng, start, point)
        for share in _SHARES:
            moved = {start.key: np.asarray(old + share * step, old.dtype)}
            if start.is_possible(point | moved):
                point.update(moved)
                break
    return point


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
    is_tempered = True

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        if not chain.plan.nonconjugate:
            yield cls()

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        return chain.started(rng)[0]

    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        chain = self._sweep(rng, chain)
        if (totals := chain.totals) is not None:
            for v, variable in enumerate(chain.sampler.variables):
                totals.add(variable.name, "mean", chain.sampler.matrix(chain.state, v))
                if not chain.plan.nonconjugate:
                    n, scatter = chain.likelihoods[v].current
                    totals.add(variable.name, trace_format.ROWS, n)
                    totals.add(variable.name, trace_format.SCATTER, scatter)
            if chain.sampler.has_edges:
                totals.add(chain.plan.name, "inclusion", chain.sampler.inclusion(chain.state))
        return chain

    def _sweep(self, rng: np.random.Generator, chain: Chain) -> Chain:
        chain.sampler.sweep(rng, chain.informed())
        return chain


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
        if (self.tempering or 1) > 1 and drivers and all(d.levels == 1 for d in drivers):
            raise ValueError(
                f"tempering changes the odds of edges, and {drivers[0].name!r} has no uncertain "
                "edges. Leave it out."
            )
        return drivers

    @abstractmethod
    def _sampler(self, plan: GraphPlan, point: Point) -> Sampler[SamplerState]: ...
