"""The sampler of a `VaryingPrecision` given its centres, which is one exact draw."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.varying import Scatters, draw_wisharts
from pymc_graphs.kernels.numerics.linalg import pack_stack, unpack_stack
from pymc_graphs.steps.samplers.base import Sampler
from pymc_graphs.terms.conjugate.term import Statistics
from pymc_graphs.terms.matrix import MatrixVariable


@dataclass
class MemberState:
    """All of these have the members along one axis."""

    matrices: Array
    centres: Array
    nu: Array
    evidence: Scatters


class MemberSampler(Sampler[MemberState]):
    """The centre's move sets the state's ``centres`` and ``nu``."""

    def __init__(self, variable: MatrixVariable) -> None:
        self.variables, self._variable = [variable], variable

    def refresh(self) -> None:
        pass

    def check_scale(
        self, v: int, i: int, values: Point, n: float, covariance: Array, hidden: bool
    ) -> bool:
        return False

    def _flat(self, matrices: Array) -> Array:
        return np.ascontiguousarray(matrices.reshape(-1, self._variable.p, self._variable.p))

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[MemberState, bool]:
        matrices = self._flat(self.read(point, 0))
        evidence = Scatters(np.ravel(starts[0][0]), self._flat(starts[0][1]))
        return MemberState(matrices, matrices, np.full(len(matrices), np.nan), evidence), False

    def read(self, point: Point, v: int) -> Array:
        return unpack_stack(point[self._variable.key], self._variable.p)

    def begin(self, state: MemberState, point: Point) -> bool:
        state.matrices = self._flat(self.read(point, 0))
        return False

    def observe(self, state: MemberState, v: int, statistics: Statistics) -> None:
        state.evidence = Scatters(np.ravel(statistics[0]), self._flat(statistics[1]))

    def sweep(self, rng: np.random.Generator, state: MemberState) -> None:
        state.matrices = self._draw(rng, state, *state.evidence)

    def _draw(
        self, rng: np.random.Generator, state: MemberState, n: Array | float, scatter: Array | float
    ) -> Array:
        rates = state.nu[:, None, None] * np.linalg.inv(state.centres) + scatter
        return draw_wisharts(rng, state.nu + n, np.ascontiguousarray(rates))

    def matrix(self, state: MemberState, v: int) -> Array:
        return state.matrices.reshape(self._variable.rv.type.shape)

    def unobserved_precision(self, rng: np.random.Generator, state: MemberState, v: int) -> Array:
        """A Wishart's regression of some nodes on others is independent of those others' law."""
        return self._draw(rng, state, 0.0, 0.0).reshape(self._variable.rv.type.shape)

    def store(self, state: MemberState, point: Point) -> None:
        point[self._variable.key] = pack_stack(self.matrix(state, 0))

    def proposers(self, rng: np.random.Generator, state: MemberState, stack: Array) -> NoReturn:
        raise NotImplementedError("Members that have a rest are sampled by NUTS.")

    def load(self, rng: np.random.Generator, state: MemberState, stack: Array) -> None:
        state.matrices = stack
