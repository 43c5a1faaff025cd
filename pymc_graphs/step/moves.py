"""What a move is, and the chain that it works on.

A move takes a `Chain` and returns the next one. It keeps no reference to the chain or to another
move. Only the matrices change in place, since copying their sampler's state would cost a sweep.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np
import pymc as pm

from pymc_graphs.analysis.plan import Component, GraphPlan, MatrixPlan, Statistics, Term
from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.step.base import Stats, Totals
from pymc_graphs.step.sampler import Sampler, SamplerState
from pymc_graphs.step.tempering import Ladder


@dataclass(frozen=True)
class ConjugateLikelihood:
    """The sum of a matrix's conjugate terms. A move supplies the statistics of each latent one."""

    terms: list[Term]
    shape: tuple[int, ...]
    # The statistics of each latent term, and under None those of all others.
    parts: dict[Term | None, Statistics]

    @classmethod
    def of(cls, plan: MatrixPlan) -> "ConjugateLikelihood":
        """Read the data again, and return a likelihood that has no statistics yet."""
        for term in plan.terms:
            term.refresh()
        return cls(plan.terms, (*plan.variable.batch, plan.variable.p, plan.variable.p), {})

    def at(self, point: Point) -> "ConjugateLikelihood":
        """Take in the other variables' values."""
        plain = [term for term in self.terms if not term.is_latent]
        if None in self.parts and not any(term.inputs.random for term in plain):
            return self
        return self.given(None, self._add(term.statistics(term.condensed(point)) for term in plain))

    def given(self, term: Term | None, statistics: Statistics) -> "ConjugateLikelihood":
        return ConjugateLikelihood(self.terms, self.shape, self.parts | {term: statistics})

    @cached_property
    def current(self) -> Statistics:
        """The sum ``(n, S)``."""
        return self._add(self.parts.values())

    def without(self, term: Term) -> Statistics:
        return self._add(part for other, part in self.parts.items() if other is not term)

    def data_statistics(self, point: Point, for_rank: bool = False) -> tuple[Statistics, bool]:
        """Return ``(n, S)`` as far as the data alone fix it, and whether no term was left out."""
        parts = [term.data_statistics(term.inputs(point), for_rank) for term in self.terms]
        known = [part for part in parts if part is not None]
        return self._add(known), len(known) == len(parts)

    def _add(self, parts: Iterable[Statistics]) -> Statistics:
        n, scatter = np.zeros(self.shape[:-2]), np.zeros(self.shape)
        for count, products in parts:
            n += count
            scatter += products
        return n, scatter


class Chain(NamedTuple):
    """Where the chain of one graph stands. ``v`` counts the variables of its matrices."""

    plan: GraphPlan
    sampler: Sampler[SamplerState]
    ladder: Ladder
    likelihoods: tuple[ConjugateLikelihood, ...]
    point: Point
    # The sampler's state, which holds the matrices; and the likelihoods that it has seen.
    state: SamplerState
    seen: dict[int, ConjugateLikelihood]
    # By component: latent values that several moves work on before they reach the point.
    latents: dict[Component, Any]
    # Those of the present draw. Moves add to the totals, and never read them.
    stats: Stats
    tune: bool = True
    totals: Totals | None = None

    @classmethod
    def new(cls, plan: GraphPlan, sampler: Sampler[Any], levels: int, point: Point) -> "Chain":
        """Read ``pm.Data`` again, and return a chain that has no matrices yet."""
        sampler.refresh()
        likelihoods = tuple(map(ConjugateLikelihood.of, plan.matrices))
        return cls(plan, sampler, Ladder(levels), likelihoods, point, None, {}, {}, {})

    def entering(self, point: Point, tune: bool, totals: Totals | None) -> "Chain":
        """Return the chain within a draw, with a view of this point that cannot be written to."""
        view = cast(Point, MappingProxyType(point))
        return self._replace(point=view, stats={}, tune=tune, totals=totals)

    def with_values(self, values: Mapping[str, np.ndarray]) -> "Chain":
        """Replace some entries of the point."""
        return self._replace(point=cast(Point, MappingProxyType({**self.point, **values})))

    def with_statistics(self, v: int, term: Term, statistics: Statistics) -> "Chain":
        """Give the matrices what a latent term now says of them."""
        likelihoods = list(self.likelihoods)
        likelihoods[v] = likelihoods[v].given(term, statistics)
        return self._replace(likelihoods=tuple(likelihoods))

    def with_latents(self, component: Component, values: Any) -> "Chain":
        return self._replace(latents=self.latents | {component: values})

    def with_stats(self, stats: Stats) -> "Chain":
        """Report sampler statistics. Those of a cycle are averaged over the draw."""
        return self._replace(stats=self.stats | stats)

    def with_state(self, state: SamplerState) -> "Chain":
        return self._replace(state=state, seen={})

    def started(self, rng: np.random.Generator) -> tuple["Chain", bool]:
        """Start the matrices near the likelihoods as they stand. Tell whether any is random."""
        starts = [likelihood.current for likelihood in self.likelihoods]
        state, is_random = self.sampler.init(rng, self.point, starts)
        return self.with_state(state), is_random

    def begun(self) -> "Chain":
        """Have the matrices and the likelihoods take in the point."""
        if self.state is not None and self.sampler.begin(self.state, self.point):
            self.seen.clear()
        return self._replace(likelihoods=tuple(part.at(self.point) for part in self.likelihoods))

    def stored(self) -> "Chain":
        """Put the matrices in the point."""
        self.sampler.store(self.state, point := dict(self.point))
        return self.with_values(point)

    def informed(self) -> SamplerState:
        """Return the sampler's state, once it has seen the likelihoods as they now are."""
        for v, likelihood in enumerate(self.likelihoods):
            if self.seen.get(v) is not likelihood:
                self.seen[v] = likelihood
                self.sampler.observe(self.state, v, likelihood.current)
        return self.state

    def precision(self, v: int) -> Array:
        return self.sampler.precision(self.state, v)

    def climb(self, rng: np.random.Generator, sweep: Callable[[], object]) -> None:
        """Climb the ladder of tempering and come down again, with a ``sweep`` at each level."""
        self.ladder.climb(rng, self.sampler, self.state, self.tune, sweep)


class Stage(IntEnum):
    """A draw repeats a cycle of the first three stages, writes the point, and runs the others."""

    # Draws a term's latent variables, and supplies its statistics.
    LATENTS = 1
    # Moves the matrices together with latent variables.
    JOINT = 2
    # Moves the matrices, given the statistics of all terms.
    SWEEP = 3
    # Works on the point, in which all else has been stored.
    POINT = 4
    # Only watches.
    REPORT = 5


class Move(ABC):
    """One update in a draw. Each leaves the posterior as it is.

    It needs only `init` and `step`. A draw may have dozens of cycles, so a move that would read or
    write the point in each can do that once, in `begin` and `store`.
    """

    stage: ClassVar[Stage]
    # The kind of component of which each gets one such move.
    serves: ClassVar[type[Component]]
    # Whether it climbs the ladder of tempering itself, so that the driver need not.
    climbs: ClassVar[bool] = False
    # Whether it also steps at the levels of tempering above the posterior's own.
    is_tempered = False
    # What it remembers from one draw to the next, beyond the point.
    state: Any = None

    def __init__(self, v: int = 0, component: Any = None) -> None:
        self.v, self.component = v, component
        # The types of its sampler statistics, by name.
        self.stats: dict[str, type] = {}

    @classmethod
    def find(
        cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions
    ) -> Iterator["Move"]:
        """Yield the moves of this kind that the chain's plan calls for."""
        return (cls(v, component) for v, component in cls.served(chain))

    @classmethod
    def served(cls, chain: Chain) -> Iterator[tuple[int, Any]]:
        """Yield each component that it serves, after the number of its matrix."""
        for v, matrix in enumerate(chain.plan.matrices):
            for component in matrix.of_kind(cls.serves):
                yield v, component

    def supplied(self, chain: Chain, statistics: Statistics) -> Chain:
        """Give the matrices what its component's term now says of them."""
        return chain.with_statistics(self.v, self.component.conjugate_term(), statistics)

    def cycles(self, chain: Chain) -> int:
        """Return how many cycles it wants in a draw."""
        return 1

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """Begin a chain. A move of latents supplies rough statistics for the matrices' start."""
        return chain

    @abstractmethod
    def step(self, rng: np.random.Generator, chain: Chain) -> Chain: ...

    def begin(self, chain: Chain) -> Chain:
        """Take in the point, as the other steps have left it."""
        return chain

    def store(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """Replace the point's entries for what has moved. The matrices are there already."""
        return chain


MOVES: list[type[Move]] = []
_Kind = TypeVar("_Kind", bound=type[Move])


def register_move(kind: _Kind) -> _Kind:
    MOVES.append(kind)
    return kind


def find_moves(chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> list[Move]:
    """Return all moves of a chain, in an order that does not depend on that of the imports."""
    kinds = sorted(MOVES, key=lambda kind: kind.__name__)
    moves = [move for kind in kinds for move in kind.find(chain, model, compile_kwargs)]
    return sorted(moves, key=lambda move: move.stage)


def finish_draw(rng: np.random.Generator, chain: Chain, moves: list[Move]) -> Chain:
    """Write the point after the last cycle, and run the stages that work on it."""
    chain = chain.stored()
    for move in moves:
        chain = move.store(rng, chain)
        if move.stage >= Stage.POINT:
            chain = move.step(rng, chain)
    return chain
