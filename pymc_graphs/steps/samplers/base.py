"""What the driver asks of a sampler."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.gwishart.short_history import Unseen
from pymc_graphs.steps.correction.walk import Proposer
from pymc_graphs.terms.conjugate.term import Index, Statistics
from pymc_graphs.terms.matrix import MatrixVariable, flat_stack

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
    # Whether it has `sweep_unseen`.
    integrates_unseen = False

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

    def sweep_unseen(
        self, rng: np.random.Generator, state: State, unseen: Unseen, count: int
    ) -> None:
        """Make ``count`` sweeps, with a column's gaps and coefficients integrated out."""
        raise NotImplementedError

    def has_free_edges(self, state: State) -> bool:
        """Tell whether the prior leaves any edge in doubt."""
        raise NotImplementedError

    def favouring_edges(self, state: State, bonus: float) -> AbstractContextManager[None]:
        """Add a number to the prior log odds of the edges, for as long as the context lasts."""
        raise NotImplementedError
