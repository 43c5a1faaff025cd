"""The sampler of the continuous priors. It sweeps in the units in which the prior is stated."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from pymc_graphs.backend.aliases import Point
from pymc_graphs.distributions.shrinkage import support_correlation
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns import reversible
from pymc_graphs.kernels.columns.chain import CHEAP_TO_COLLAPSE, MatrixChain, dispersed_start
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.columns.priors import Shrinkage, SpikeSlab
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse, pack, unpack
from pymc_graphs.steps.correction.walk import Proposer, SmoothPrior
from pymc_graphs.steps.misfit import inflated_columns, warn_about_scale
from pymc_graphs.steps.samplers.base import Sampler
from pymc_graphs.tables.checks import check_positive_definite
from pymc_graphs.terms.conjugate.term import Statistics
from pymc_graphs.terms.layers.layer import Layer
from pymc_graphs.terms.matrix import stacked
from pymc_graphs.terms.plan import MatrixPlan

# How many neighbours a node expects in the first draw of a large graph whose pi is learned.
_FIRST_DEGREE = 4.0


@dataclass
class _Matrix:
    law: Shrinkage
    # The factors that bring the matrix into the law's units, and their outer product.
    units: Array
    outer: Array
    chain: MatrixChain
    statistics: tuple[float, Array] | None = None


@dataclass
class ShrinkageState:
    matrices: list[_Matrix]
    # What the point held after the last draw.
    value: Array


class ShrinkageSampler(Sampler[ShrinkageState]):
    def __init__(self, plan: MatrixPlan, method: str, point: Point) -> None:
        self._variable = variable = plan.variable
        self.variables, self.has_edges = [variable], variable.op.has_edges
        self._op, self._method = variable.op, method
        if variable.transform is None:
            for index in variable.indices:
                start = point[variable.key][index]
                check_positive_definite(f"The initval of {variable.name!r}", start)
        for values in variable.values(point):
            self._op.check(values)
        # A small matrix is swept several times a draw, since PyMC's own work then costs as much.
        # Under members or a latent layer a draw has many cycles already.
        self._repeats = int(np.clip(100 / (variable.p * len(variable.indices)), 1, 8))
        if plan.members or any(isinstance(layer, Layer) for layer in plan.layers):
            self._repeats = 1

    def refresh(self) -> None:
        self._variable.parameters.refresh()
        for values in self._variable.fixed_values():
            self._op.check(values)

    def _check_point_mass(self) -> None:
        if self._variable.transform is not None:
            raise ValueError(
                f"v0 of {self._variable.name!r} is 0, which it must be from the start, and without "
                "a transform. Declare the prior again with v0=0."
            )
        if self._method == "block":
            raise ValueError(
                f"method='block' can never leave a point mass, and {self._variable.name!r} has "
                "v0=0. Leave out method, or give v0 a small positive value."
            )

    def check_scale(
        self, v: int, i: int, values: Point, n: float, covariance: Array, hidden: bool
    ) -> bool:
        random = self._variable.parameters.random
        if "scale" in random or not covariance.diagonal().all():
            return False
        law, units = self._op.numeric(**values)
        covariance = self._in_prior_units(covariance, np.outer(units, units))
        # The matrix's diagonal lies between these, for weak and for strong dependence.
        least = most = covariance.diagonal()
        if self._op.kind == "precision":
            least, most = 1.0 / least, inverse(covariance + 1e-3 * np.diag(least)).diagonal()
        low, high = (0.0, np.inf) if random - {"pi", "lam", "v1"} else law.resolution()
        swamped = (least > high) | (most < low)
        if "lam" not in random:
            swamped |= least > max(n, 20.0) / law.lam
            if hidden and self._op.kind == "precision":
                swamped |= inflated_columns(n, covariance.diagonal(), law.lam)
        if swamped.any():
            advice = "Pass scale=data.std(axis=0), or standardise the data"
            if hidden:
                advice = "Pass their expected size as scale, which may be random"
            warn_about_scale(
                self._variable.label(i), np.flatnonzero(swamped), covariance, advice, hidden
            )
        return bool(swamped.any())

    def _in_prior_units(self, scatter: Array, outer: Array) -> Array:
        return scatter / outer if self._op.kind == "precision" else scatter * outer

    def _scaled(self, value: Array, units: Array) -> Array:
        if self._variable.transform is None:
            return value * np.outer(units, units)
        return unpack(np.ascontiguousarray(value, float), units)

    def read(self, point: Point, v: int) -> Array:
        variable = self._variable
        parts = [
            self._scaled(point[variable.key][i], np.ones(variable.p)) for i in variable.indices
        ]
        return stacked(parts, variable.batch)

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[ShrinkageState, bool]:
        variable, matrices, blank = self._variable, [], False
        ((n, scatter),) = starts
        for index, values in zip(variable.indices, variable.values(point), strict=True):
            law, units = self._op.numeric(**values)
            if has_point_mass := bool(law.point_masses.any()):
                self._check_point_mass()
            matrix, outer = self._scaled(point[variable.key][index], units), np.outer(units, units)
            if _is_support_point(matrix, law):
                rough = float(n[index]), self._in_prior_units(scatter[index], outer)
                matrix = dispersed_start(rng, self._op.kind, *rough, law.lam, has_point_mass)
                blank = True
                if has_point_mass and "pi" in variable.parameters.random:
                    law = _for_a_sparse_start(law)
            chain = MatrixChain(self._op.kind, _symmetric(matrix), self._method)
            matrices.append(_Matrix(law, np.array(units, float), outer, chain))
        return ShrinkageState(matrices, point[variable.key].copy()), blank

    def begin(self, state: ShrinkageState, point: Point) -> bool:
        variable = self._variable
        value = point[variable.key]
        moved = not np.array_equal(value, state.value)
        if variable.parameters.random:
            for held, values in zip(state.matrices, variable.values(point), strict=True):
                held.law, units = self._op.numeric(**values)
                if not np.array_equal(units, held.units):
                    held.units, held.outer = np.array(units, float), np.outer(units, units)
                    moved = True
        if moved:
            for index, held in zip(variable.indices, state.matrices, strict=True):
                held.chain.load(_symmetric(self._scaled(value[index], held.units)))
        return moved

    def observe(self, state: ShrinkageState, v: int, statistics: Statistics) -> None:
        n, scatter = statistics
        for index, held in zip(self._variable.indices, state.matrices, strict=True):
            held.statistics = float(n[index]), self._in_prior_units(scatter[index], held.outer)

    def sweep(self, rng: np.random.Generator, state: ShrinkageState) -> None:
        for held in state.matrices:
            assert held.statistics is not None
            held.chain.sweep(rng, *held.statistics, held.law, self._repeats)

    def has_free_edges(self, state: ShrinkageState) -> bool:
        laws = (held.law for held in state.matrices)
        return any(isinstance(law, SpikeSlab) and np.isfinite(logit(law.pi)).any() for law in laws)

    @contextmanager
    def favouring_edges(self, state: ShrinkageState, bonus: float) -> Iterator[None]:
        plain = [held.law for held in state.matrices]
        for held in state.matrices:
            assert isinstance(held.law, SpikeSlab)
            held.law = replace(held.law, pi=expit(logit(held.law.pi) + bonus))
        yield
        for held, law in zip(state.matrices, plain, strict=True):
            held.law = law

    def matrix(self, state: ShrinkageState, v: int) -> Array:
        return stacked(
            [held.chain.matrix / held.outer for held in state.matrices], self._variable.batch
        )

    def precision(self, state: ShrinkageState, v: int) -> Array:
        if self._op.kind == "precision":
            return self.matrix(state, v)
        parts = [held.chain.inverse * held.outer for held in state.matrices]
        return stacked(parts, self._variable.batch)

    def edges(self, state: ShrinkageState) -> Mask:
        return stacked([held.chain.z for held in state.matrices], self._variable.batch)

    def inclusion(self, state: ShrinkageState) -> np.ndarray:
        return stacked([held.chain.inclusion for held in state.matrices], self._variable.batch)

    def store(self, state: ShrinkageState, point: Point) -> None:
        variable = self._variable
        factors = [cholesky(held.chain.matrix) for held in state.matrices]
        if variable.transform is None:
            value = self.matrix(state, 0) + 0.0  # which makes every zero positive
        else:
            parts = [pack(f, held.units) for f, held in zip(factors, state.matrices, strict=True)]
            value = stacked(parts, variable.batch)
        point[variable.key], state.value = value, value.copy()

    def proposers(
        self, rng: np.random.Generator, state: ShrinkageState, stack: Array
    ) -> list[Proposer]:
        return [
            _Proposer(rng, slot, held, stack[slot], self._op.kind)
            for slot, held in enumerate(state.matrices)
        ]

    def load(self, rng: np.random.Generator, state: ShrinkageState, stack: Array) -> None:
        for held, matrix in zip(state.matrices, stack, strict=True):
            chain = held.chain
            chain.load(_symmetric(matrix * held.outer))
            if self.has_edges:
                entries = held.law.draw_latents(rng, chain.matrix)
                chain.z = reversible.indicators(rng, chain.matrix, entries)


class _Proposer(Proposer):
    def __init__(
        self, rng: np.random.Generator, slot: int, held: _Matrix, matrix: Array, kind: str
    ) -> None:
        entries = held.law.draw_latents(rng, matrix * held.outer)
        self._masses = held.law.point_masses
        self._zeros = self._before = self._masses & (matrix == 0)
        self.slots, self._is_covariance = [slot], kind == "covariance"
        squares = held.outer**2
        self._lam = held.law.lam * held.units**2
        self._entries = EntryPrior(entries.spike * squares, entries.slab * squares, entries.odds)

    def propose(
        self,
        rng: np.random.Generator,
        matrices: Array,
        inverses: Array,
        statistics: Statistics,
        columns: Indices,
        cells: Indices,
    ) -> bool:
        n, scatter, inverted = statistics[0][0], statistics[1][0], inverses[0]
        quadratic = inverted @ scatter @ inverted if self._is_covariance else inverted
        arrays, prior = (matrices[0], inverted, quadratic), (self._lam, self._entries)
        reversible.visit(rng, *arrays, self._is_covariance, n, scatter, *prior, columns, cells)
        self._before, self._zeros = self._zeros, self._masses & (matrices[0] == 0)
        return True

    def undo(self) -> None:
        self._zeros = self._before

    def log_prior(self, m: int, matrix: Array) -> float:
        return reversible.log_prior(matrix, self._lam, self._entries)

    def smooth_prior(self, rng: np.random.Generator, m: int, matrix: Array) -> SmoothPrior:
        in_slab = reversible.indicators(rng, matrix, self._entries)
        precisions = np.where(in_slab, self._entries.slab, self._entries.spike)
        np.fill_diagonal(precisions, 0.0)
        return SmoothPrior(0.0, np.diag(self._lam), precisions)

    def point_mass_prior(self) -> EntryPrior | None:
        return self._entries if self._masses.any() else None

    def neighbours(self, j: int) -> Mask:
        return (np.arange(len(self._lam)) != j) & ~self._zeros[j]


def _for_a_sparse_start(law: Shrinkage) -> Shrinkage:
    """Return the law for the first draw of a chain whose ``pi`` has yet to see a graph.

    From a ``pi`` of 0.5 a large graph would fill up, and take minutes to empty again.
    """
    if not isinstance(law, SpikeSlab) or law.p <= CHEAP_TO_COLLAPSE:
        return law
    return replace(law, pi=np.where(law.pi < 1, np.minimum(law.pi, _FIRST_DEGREE / law.p), 1.0))


def _symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.T)


def _is_support_point(matrix: Array, law: Shrinkage) -> bool:
    root, expected = np.sqrt(matrix.diagonal()), support_correlation(len(matrix))
    forbidden = law.point_masses & (getattr(law, "pi", 1.0) == 0) & (expected < 1)
    return np.allclose(matrix / np.outer(root, root), expected * ~forbidden, atol=0)
