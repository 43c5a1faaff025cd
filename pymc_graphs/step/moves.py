"""What a move is, and the chain that it works on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import Any, ClassVar, TypeVar

import numpy as np
import pymc as pm

from pymc_graphs.analysis.plan import Component, GraphPlan, MatrixPlan, Statistics, Term
from pymc_graphs.backend.aliases import CompileOptions, Point
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.step.base import Stats, Totals
from pymc_graphs.step.sampler import Sampler, SamplerState
from pymc_graphs.step.tempering import Ladder, automatic_levels


class ConjugateLikelihood:
    """The sum of a matrix's conjugate terms. A move must `supply` each latent one."""

    def __init__(self, plan: MatrixPlan) -> None:
        self.terms, self.nonconjugate, variable = plan.terms, plan.nonconjugate, plan.variable
        self._shape = (*variable.batch, variable.p, variable.p)
        self._plain = [term for term in self.terms if not term.is_latent]
        self._varies = any(term.inputs.random for term in self._plain)
        self.refresh()

    def refresh(self) -> None:
        """Read the data again."""
        # The plain terms are under None.
        self._parts: dict[Term | None, Statistics] = {}
        self._total: Statistics | None = None
        for term in self.terms:
            term.refresh()

    def begin(self, point: Point) -> None:
        """Take in the other variables' values."""
        if None not in self._parts or self._varies:
            self.supply(
                None, self._add(term.statistics(term.condensed(point)) for term in self._plain)
            )

    def supply(self, term: Term | None, statistics: Statistics) -> None:
        self._parts[term], self._total = statistics, None

    @property
    def current(self) -> Statistics:
        """The sum ``(n, S)``. It is the same object for as long as no term changes."""
        if self._total is None:
            self._total = self._add(self._parts.values())
        return self._total

    def without(self, term: Term) -> Statistics:
        return self._add(part for other, part in self._parts.items() if other is not term)

    def data_statistics(self, point: Point, for_rank: bool = False) -> tuple[Statistics, bool]:
        """Return ``(n, S)`` as far as the data alone fix it, and whether no term was left out."""
        parts = [term.data_statistics(term.inputs(point), for_rank) for term in self.terms]
        known = [part for part in parts if part is not None]
        return self._add(known), len(known) == len(parts) and not self.nonconjugate

    def _add(self, parts: Iterable[Statistics]) -> Statistics:
        n, scatter = np.zeros(self._shape[:-2]), np.zeros(self._shape)
        for count, products in parts:
            n += count
            scatter += products
        return n, scatter


class Chain:
    """What the moves of one graph work on: the point, the matrices, and their likelihoods.

    The matrices are in the state of their prior's sampler, and ``v`` counts their variables.
    """

    # Those of the present draw.
    point: Point
    tune: bool
    totals: Totals | None

    def __init__(self, plan: GraphPlan, sampler: Sampler[SamplerState], levels: int | None) -> None:
        """``levels`` are those of the tempering that the user asked for; None leaves it to us."""
        self.plan, self.sampler = plan, sampler
        self.levels = automatic_levels(plan) if levels is None else levels
        self.likelihoods = [ConjugateLikelihood(matrix) for matrix in plan.matrices]
        self.state: SamplerState = None
        self._observed: dict[int, Statistics] = {}

    def refresh(self) -> None:
        """Forget the matrices, and read ``pm.Data`` again."""
        self.resume(None)
        self.ladder = Ladder(self.levels)
        self.sampler.refresh()
        for likelihood in self.likelihoods:
            likelihood.refresh()

    def resume(self, state: SamplerState) -> None:
        self.state, self._observed = state, {}

    def start(self, rng: np.random.Generator) -> bool:
        """Start the matrices near the likelihoods as they stand. Tell whether any is random."""
        starts = [likelihood.current for likelihood in self.likelihoods]
        self.state, is_random = self.sampler.init(rng, self.point, starts)
        return is_random

    def begin(self) -> None:
        """Take in the point."""
        if self.state is not None and self.sampler.begin(self.state, self.point):
            self._observed = {}
        for likelihood in self.likelihoods:
            likelihood.begin(self.point)

    def informed(self) -> SamplerState:
        """Return the sampler's state, once it has seen the likelihoods as they now are."""
        for v, likelihood in enumerate(self.likelihoods):
            if self._observed.get(v) is not likelihood.current:
                self._observed[v] = likelihood.current
                self.sampler.observe(self.state, v, likelihood.current)
        return self.state

    def precision(self, v: int) -> Array:
        return self.sampler.precision(self.state, v)

    def climb(self, rng: np.random.Generator, sweep: Callable[[], object]) -> None:
        """Climb the ladder of tempering and come down again, with a ``sweep`` at each level."""
        self.ladder.climb(rng, self.sampler, self.state, self.tune, sweep)

    def store(self) -> None:
        self.sampler.store(self.state, self.point)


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
    """One update in a draw. Each leaves the posterior as it is, so their order is free."""

    stage: ClassVar[Stage]
    # The kind of component of which each gets one such move.
    serves: ClassVar[type[Component]]
    # Whether it climbs the ladder of tempering itself, so that the driver need not.
    climbs: ClassVar[bool] = False
    # What it remembers from one draw to the next, beyond the point.
    state: Any = None

    def __init__(self, chain: Chain, v: int = 0, component: Any = None) -> None:
        self.chain, self.v, self.component = chain, v, component
        # The types of its sampler statistics, by name.
        self.stats: dict[str, type] = {}

    @classmethod
    def find(
        cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions
    ) -> Iterator["Move"]:
        """Yield the moves of this kind that the chain's plan calls for."""
        return (cls(chain, v, component) for v, component in cls.served(chain))

    @classmethod
    def served(cls, chain: Chain) -> Iterator[tuple[int, Any]]:
        """Yield each component that it serves, after the number of its matrix."""
        for v, matrix in enumerate(chain.plan.matrices):
            for component in matrix.of_kind(cls.serves):
                yield v, component

    @property
    def precision(self) -> Array:
        """The present precision matrices of its component's variable."""
        return self.chain.precision(self.v)

    def supply(self, statistics: Statistics) -> None:
        """Give the matrices what its component's term now says of them."""
        self.chain.likelihoods[self.v].supply(self.component.conjugate_term(), statistics)

    @property
    def cycles(self) -> int:
        """How many cycles it wants in a draw."""
        return 1

    def init(self, rng: np.random.Generator) -> None:  # noqa: B027
        """Begin a chain. A move of latents supplies rough statistics for the matrices' start."""

    def begin(self) -> None:  # noqa: B027
        """Take in the point, as the other steps have left it."""

    @abstractmethod
    def step(self, rng: np.random.Generator) -> Stats:
        """Move, and return the statistics. Those of a cycle are averaged over the draw."""

    def step_at_a_level(self, rng: np.random.Generator) -> None:  # noqa: B027
        """Do its part, if any, at a level of tempering above the posterior's own."""

    def store(self, rng: np.random.Generator) -> None:  # noqa: B027
        """Replace the point's entries for what has moved. The matrices are there already."""

    def report(self) -> Stats:
        """Return any statistics that `store` has gathered."""
        return {}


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
