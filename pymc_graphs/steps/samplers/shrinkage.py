"""The sampler of the continuous priors. It sweeps in the units in which the prior is stated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.distributions.shrinkage import support_correlation
from pymc_graphs.distributions.transforms import PositiveDefinite
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns import reversible
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.columns.shrinkage import Shrinkage
from pymc_graphs.kernels.columns.starts import dispersed_start
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse
from pymc_graphs.kernels.numerics.packing import pack, unpack
from pymc_graphs.steps.correction.walk import Proposer
from pymc_graphs.steps.inputs import check_stays_symmetric
from pymc_graphs.steps.likelihoods.term import Statistics
from pymc_graphs.steps.misfit import HIDDEN, inflated_columns, warn_about_scale
from pymc_graphs.steps.samplers.base import Sampler
from pymc_graphs.steps.variable import MatrixVariable, stacked
from pymc_graphs.tables.checks import check_positive_definite, check_scatter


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
    def __init__(
        self,
        model: Any,
        rv: Tensor,
        method: str,
        point: Point,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self._variable = variable = MatrixVariable(model, rv, point, compile_kwargs)
        self.name, self.variables, self.has_edges = rv.name, [variable], variable.op.has_edges
        self._op, self._method = variable.op, method
        variable.require_transform(PositiveDefinite)
        for index in variable.indices if variable.transform is None else ():
            check_positive_definite(f"The initval of {rv.name!r}", point[variable.key][index])
        for values in variable.values(point):
            self._op.check(values)
        # A small matrix is swept several times a draw, since PyMC's own work then costs as much.
        self._repeats = int(np.clip(100 / (variable.p * len(variable.indices)), 1, 8))
        check_stays_symmetric(rv, variable.parameters, point)

    def refresh(self) -> None:
        self._variable.parameters.refresh()
        for values in self._variable.fixed_values():
            self._op.check(values)

    def _check_point_mass(self) -> None:
        if self._variable.transform is not None:
            raise ValueError(
                f"v0 of {self.name!r} is 0, which it must be from the start, and without a "
                "transform. Declare the prior again with v0=0."
            )
        if self._method == "block":
            raise ValueError(
                f"method='block' can never leave a point mass, and {self.name!r} has v0=0. Leave "
                "out method, or give v0 a small positive value."
            )

    def check_data(self, point: Point) -> None:
        variable = self._variable
        if variable.kind == "covariance":
            (n, scatter), complete = variable.likelihood.data_statistics(point, any_scale=True)
            for i, index in enumerate(variable.indices if complete else ()):
                _check_proper(variable.label(i), float(n[index]), scatter[index])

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
            advice = ("Pass scale=data.std(axis=0), or standardise the data", "data")
            if hidden:
                advice = ("Pass their expected size as scale, which may be random", HIDDEN)
            warn_about_scale(self._variable.label(i), np.flatnonzero(swamped), covariance, *advice)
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
            if law.point_masses.any():
                self._check_point_mass()
            matrix, outer = self._scaled(point[variable.key][index], units), np.outer(units, units)
            if _is_support_point(matrix, law):
                rough, blank = self._in_prior_units(scatter[index], outer), True
                matrix = dispersed_start(
                    rng,
                    self._op.kind,
                    float(n[index]),
                    rough,
                    law.lam,
                    bool(law.point_masses.any()),
                )
            chain = MatrixChain(self._op.kind, _symmetric(matrix), self._method)
            matrices.append(_Matrix(law, np.array(units, float), outer, chain))
        return ShrinkageState(matrices, point[variable.key].copy()), blank

    def begin(self, state: ShrinkageState, point: Point) -> bool:
        variable = self._variable
        value = point[variable.key]
        moved = not np.array_equal(value, state.value)
        if variable.parameters.random:
            for own, values in zip(state.matrices, variable.values(point), strict=True):
                own.law, units = self._op.numeric(**values)
                if not np.array_equal(units, own.units):
                    own.units, own.outer, moved = (
                        np.array(units, float),
                        np.outer(units, units),
                        True,
                    )
        for index, own in zip(variable.indices, state.matrices, strict=True) if moved else ():
            own.chain.load(_symmetric(self._scaled(value[index], own.units)))
        return moved

    def observe(self, state: ShrinkageState, v: int, statistics: Statistics) -> None:
        n, scatter = statistics
        for index, own in zip(self._variable.indices, state.matrices, strict=True):
            own.statistics = float(n[index]), self._in_prior_units(scatter[index], own.outer)

    def sweep(self, rng: np.random.Generator, state: ShrinkageState) -> None:
        for own in state.matrices:
            assert own.statistics is not None
            own.chain.sweep(rng, *own.statistics, own.law, 1 if self.alternates else self._repeats)

    def matrix(self, state: ShrinkageState, v: int) -> Array:
        return stacked(
            [own.chain.matrix / own.outer for own in state.matrices], self._variable.batch
        )

    def precision(self, state: ShrinkageState, v: int) -> Array:
        if self._op.kind == "precision":
            return self.matrix(state, v)
        parts = [own.chain.inverse * own.outer for own in state.matrices]
        return stacked(parts, self._variable.batch)

    def edges(self, state: ShrinkageState) -> Mask:
        return stacked([own.chain.z for own in state.matrices], self._variable.batch)

    def inclusion(self, state: ShrinkageState) -> np.ndarray:
        return stacked([own.chain.inclusion for own in state.matrices], self._variable.batch)

    def store(self, state: ShrinkageState, point: Point) -> None:
        variable = self._variable
        factors = [cholesky(own.chain.matrix) for own in state.matrices]
        if variable.transform is None:
            value = self.matrix(state, 0) + 0.0  # which makes every zero positive
        else:
            parts = [pack(f, own.units) for f, own in zip(factors, state.matrices, strict=True)]
            value = stacked(parts, variable.batch)
        point[variable.key], state.value = value, value.copy()

    def proposers(
        self, rng: np.random.Generator, state: ShrinkageState, stack: Array
    ) -> list[Proposer]:
        return [
            _Proposer(rng, slot, own, stack[slot], self._op.kind)
            for slot, own in enumerate(state.matrices)
        ]

    def load(self, rng: np.random.Generator, state: ShrinkageState, stack: Array) -> None:
        for own, matrix in zip(state.matrices, stack, strict=True):
            (chain := own.chain).load(_symmetric(matrix * own.outer))
            if self.has_edges:
                entries = own.law.draw_latents(rng, chain.matrix)
                chain.z = reversible.indicators(rng, chain.matrix, entries)


class _Proposer(Proposer):
    def __init__(
        self, rng: np.random.Generator, slot: int, own: _Matrix, matrix: Array, kind: str
    ) -> None:
        entries = own.law.draw_latents(rng, matrix * own.outer)
        self._masses = own.law.point_masses
        self._zeros = self._before = self._masses & (matrix == 0)
        self.slots, self._is_covariance = [slot], kind == "covariance"
        squares = own.outer**2
        self._lam = own.law.lam * own.units**2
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
        n, scatter, own = statistics[0][0], statistics[1][0], inverses[0]
        quadratic = own @ scatter @ own if self._is_covariance else own
        arrays, prior = (matrices[0], own, quadratic), (self._lam, self._entries)
        reversible.visit(rng, *arrays, self._is_covariance, n, scatter, *prior, columns, cells)
        self._before, self._zeros = self._zeros, self._masses & (matrices[0] == 0)
        return True

    def undo(self) -> None:
        self._zeros = self._before

    def log_prior(self, m: int, matrix: Array) -> float:
        return reversible.log_prior(matrix, self._lam, self._entries)

    def neighbours(self, j: int) -> Mask:
        return (np.arange(len(self._lam)) != j) & ~self._zeros[j]


def _symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.T)


def _check_proper(name: str, n: float, scatter: Array) -> None:
    """Refuse data under which a covariance's posterior piles up at singular matrices.

    Near a null direction of ``S`` the posterior of the variance ``v`` goes as
    ``v**((rank - n)/2)``, which has a finite integral only for ``n < rank + 2``.
    """
    rank = check_scatter("The scatter matrix", scatter, n)
    if rank < len(scatter) and n >= rank + 2:
        raise ValueError(
            f"The posterior of {name!r} would be improper: {n:g} rows span only {rank} of its "
            f"{len(scatter)} dimensions. Drop the columns that are constant or that other columns "
            "determine, and any repeated rows."
        )


def _is_support_point(matrix: Array, law: Shrinkage) -> bool:
    root, expected = np.sqrt(matrix.diagonal()), support_correlation(len(matrix))
    forbidden = law.point_masses & (getattr(law, "pi", 1.0) == 0) & (expected < 1)
    return np.allclose(matrix / np.outer(root, root), expected * ~forbidden, atol=0)
