"""What the moves ask of a prior's sampler."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from pymc_graphs.analysis.plan import Index, Statistics
from pymc_graphs.analysis.variables import MatrixVariable, flat_stack
from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.arrays import Array, Indices, Mask, outer
from pymc_graphs.kernels.columns.entries import EntryPrior


class SmoothPrior(NamedTuple):
    """The log density ``power log|M| - tr(rate M) / 2``, with centred normal entries besides.

    Their ``precisions`` are 0 on the diagonal, and infinite where an entry must stay 0.
    """

    power: float
    rate: Array
    precisions: Array


class Proposer(ABC):
    """A sampler's reversible kernel for the matrices that move together, in the data's units."""

    # Their places in the stack.
    slots: list[int]

    @abstractmethod
    def propose(
        self,
        rng: np.random.Generator,
        matrices: Array,
        inverses: Array,
        statistics: Statistics,
        columns: Indices,
        cells: Indices,
    ) -> bool:
        """Redraw some cells in place, spoiling ``inverses``. Tell whether anything changed."""

    def undo(self) -> None:  # noqa: B027
        """Take back whatever else the last proposal changed."""

    @abstractmethod
    def log_prior(self, m: int, matrix: Array) -> float:
        """Return the log prior of its matrix ``m``, up to a constant."""

    @abstractmethod
    def smooth_prior(self, rng: np.random.Generator, m: int, matrix: Array) -> SmoothPrior:
        """Return the prior of its matrix ``m``, given the graph or given fresh indicators."""

    def point_mass_prior(self) -> EntryPrior | None:
        """Return the prior of independent entries, if some have a point mass at 0."""
        return None

    @abstractmethod
    def neighbours(self, j: int) -> Mask:
        """Tell which other entries of a column may be nonzero."""


# What the driver asks of a sampler.


State = TypeVar("State")
# That of a sampler of any kind.
SamplerState: TypeAlias = Any


class Sampler(ABC, Generic[State]):
    """Moves the matrices of one graph, given conjugate statistics.

    All that a chain remembers is in its state. Matrices come and go in the data's units, with the
    leading dimensions of their variable, and ``v`` counts the variables.
    """

    has_edges = False
    variables: list[MatrixVariable]

    @abstractmethod
    def refresh(self) -> None:
        """Read ``pm.Data`` again, and check the fixed parameters."""

    @abstractmethod
    def check_scale(
        self, v: int, i: int, values: Point, n: float, covariance: Array, hidden: bool
    ) -> bool:
        """Warn, and return True, if rows of this covariance defeat the prior of matrix ``i``."""

    @abstractmethod
    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[State, bool]:
        """Start from the user's matrices or from random ones, and tell whether any is random."""

    @abstractmethod
    def read(self, point: Point, v: int) -> Array:
        """Return the point's matrices."""

    @abstractmethod
    def begin(self, state: State, point: Point) -> bool:
        """Take in the point. Return True if `observe` must follow, even with the same data."""

    @abstractmethod
    def observe(self, state: State, v: int, statistics: Statistics) -> None:
        """Take in the likelihood."""

    @abstractmethod
    def sweep(self, rng: np.random.Generator, state: State) -> None:
        """Update every matrix, and the graph."""

    @abstractmethod
    def matrix(self, state: State, v: int) -> Array: ...

    def stack(self, state: State) -> Array:
        """Return a copy of all the matrices, along one axis."""
        return flat_stack([self.matrix(state, v) for v in range(len(self.variables))])

    def precision(self, state: State, v: int) -> Array:
        return self.matrix(state, v)

    def unobserved_precision(self, rng: np.random.Generator, state: State, v: int) -> Array:
        """Return matrices that give the law of some nodes, given others that alone have data."""
        return self.precision(state, v)

    def edges(self, state: State) -> Mask:
        raise NotImplementedError

    def inclusion(self, state: State) -> np.ndarray:
        """Return the last sweep's estimate of each edge's probability."""
        return self.edges(state)

    @abstractmethod
    def store(self, state: State, point: Point) -> None:
        """Replace entries of the point, never writing into its arrays."""

    @abstractmethod
    def proposers(self, rng: np.random.Generator, state: State, stack: Array) -> list[Proposer]:
        """Return reversible kernels for a corrected sweep from this stack of all the matrices."""

    @abstractmethod
    def load(self, rng: np.random.Generator, state: State, stack: Array) -> None:
        """Take in the result of a corrected sweep."""

    def rescale(self, rng: np.random.Generator, state: State, v: int, place: Index) -> Array:
        """Redraw from the prior the scale of one matrix, and return each node's factor."""
        raise NotImplementedError

    def has_free_edges(self, state: State) -> bool:
        """Tell whether the prior leaves any edge in doubt."""
        raise NotImplementedError

    def favouring_edges(self, state: State, bonus: float) -> AbstractContextManager[None]:
        """Add a number to the prior log odds of the edges, for as long as the context lasts."""
        raise NotImplementedError


# The matrix's side of a move that changes the scales of its nodes.


# The share of proposals that tuning aims at.
ACCEPTANCE = 0.4


class Scaling:
    """Rescales all the ``matrices`` of one variable alike, in place."""

    def __init__(self, kind: str, matrices: Array, priors: list[tuple[Proposer, int]]) -> None:
        self.matrices, self._priors = matrices, priors
        self._power = -1.0 if kind == "precision" else 1.0
        # The power of each node's factor in the Jacobian.
        nodes = range(matrices.shape[-1])
        self._free = sum(
            2 + np.array([prior.neighbours(j) for j in nodes]).sum(1) for prior, _ in priors
        )
        self._value = self._log_prior(matrices)

    def _log_prior(self, matrices: Array) -> float:
        return sum(
            prior.log_prior(m, matrix)
            for (prior, m), matrix in zip(self._priors, matrices, strict=True)
        )

    def propose(self, logs: Array) -> float:
        """Stretch each node's spread by ``exp(logs)``. Return the log ratio of prior and volume."""
        self.proposed = self.matrices * outer(np.exp(self._power * logs))
        self._proposed_value = self._log_prior(self.proposed)
        return self._proposed_value - self._value + self._power * float(logs @ self._free)

    def settle(self, rng: np.random.Generator, log_ratio: float) -> bool:
        """Accept or reject the last proposal."""
        if passed := bool(log_ratio > -rng.standard_exponential()):
            self.matrices[:], self._value = self.proposed, self._proposed_value
        return passed


@contextmanager
def lending(
    rng: np.random.Generator, sampler: Sampler[SamplerState], state: SamplerState, v: int
) -> Iterator[tuple[Array, list[tuple[Proposer, int]]]]:
    """Lend out the matrices of a sampler's variable ``v`` with their priors, and take them back."""
    stack = sampler.stack(state)
    start = sum(len(variable.indices) for variable in sampler.variables[:v])
    slots = range(start, start + len(sampler.variables[v].indices))
    proposers = sampler.proposers(rng, state, stack)
    priors = [(p, p.slots.index(slot)) for slot in slots for p in proposers if slot in p.slots]
    yield stack[slots.start : slots.stop], priors
    sampler.load(rng, state, stack)


@contextmanager
def rescaling(
    rng: np.random.Generator, sampler: Sampler[SamplerState], state: SamplerState, v: int
) -> Iterator[Scaling]:
    with lending(rng, sampler, state, v) as (matrices, priors):
        yield Scaling(sampler.variables[v].kind, matrices, priors)


def chance_of(log_ratio: float) -> float:
    """Return the probability that Metropolis accepts this log ratio, which is 0 if it is NaN."""
    return float(np.exp(min(log_ratio, 0.0))) if log_ratio > -np.inf else 0.0
