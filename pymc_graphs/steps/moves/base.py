"""What the driver asks of a move.

Each move leaves the posterior as it is, so those of one stage may run in any order.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, ClassVar, TypeVar

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions
from pymc_graphs.steps.base import Stats
from pymc_graphs.steps.chain import Chain


class Stage(IntEnum):
    """A draw repeats a cycle of the first two stages, writes the point, and runs the third."""

    # Draws a term's latent variables, and supplies its statistics.
    LATENTS = 1
    # Moves the matrices, given the statistics of all terms.
    MATRICES = 2
    # Works on the point, in which all else has been stored.
    POINT = 3


class Move(ABC):
    stage: ClassVar[Stage]
    # What it remembers from one draw to the next, beyond the point.
    state: Any = None

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        # The types of its sampler statistics, by name.
        self.stats: dict[str, type] = {}

    @classmethod
    def find(
        cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions
    ) -> Iterator["Move"]:
        """Yield the moves of this kind that the chain's plan calls for."""
        raise NotImplementedError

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

    def store(self, rng: np.random.Generator) -> None:  # noqa: B027
        """Replace the point's entries for what has moved. The matrices are there already."""

    def report(self) -> Stats:
        """Return any statistics that `store` has gathered."""
        return {}


MOVES: list[type[Move]] = []
_Kind = TypeVar("_Kind", bound=type[Move])


def register(kind: _Kind) -> _Kind:
    MOVES.append(kind)
    return kind
