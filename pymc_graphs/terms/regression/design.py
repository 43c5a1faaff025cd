"""Finding the design matrix of any mean that is linear in some coefficients.

The graph's structure proves that it is linear. The numbers then come from evaluating it.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.math import Dot, Sum

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import (
    core_op,
    moved_inputs,
    scalar_op,
    value_ancestors,
    value_sources,
)
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.refusals import Unsupported


class Design(NamedTuple):
    """The mean is ``matrix @ B``. Each layer puts each coefficient in one cell of B, or in none."""

    matrix: Array
    predictors: Indices
    responses: Indices

    def times(self, coefficients: Array, q: int) -> Array:
        """Return the mean at these joined coefficients, as a table of ``q`` columns."""
        table, placed = np.zeros((self.matrix.shape[1], q)), self.predictors >= 0
        values = np.broadcast_to(coefficients, placed.shape)[placed]
        np.add.at(table, (self.predictors[placed], self.responses[placed]), values)
        return self.matrix @ table


def linear_part(tensor: Tensor, rvs: list[Tensor], uses: Callable[[Tensor], bool]) -> Tensor:
    """Return an affine function of ``rvs`` without its constant, or raise `Unsupported`."""
    if tensor in rvs:
        return tensor
    if not uses(tensor):
        return pt.zeros_like(tensor)
    node, op, scalar = tensor.owner, core_op(tensor), scalar_op(tensor)
    sources = value_sources(tensor)
    involved = [i for i, source in enumerate(node.inputs) if source in sources and uses(source)]
    widens = isinstance(scalar, ps.Cast) and tensor.dtype == "float64"
    if isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity) or isinstance(op, Sum) or widens:
        linear = list(range(len(node.inputs)))
    elif isinstance(scalar, ps.Mul | ps.Second) or isinstance(op, Dot):
        linear = involved[:1]
    else:
        linear = [0] if isinstance(scalar, ps.TrueDiv) else moved_inputs(node)
    if not set(involved) <= set(linear):
        raise Unsupported("is not linear in them")
    inputs = [linear_part(v, rvs, uses) if i in linear else v for i, v in enumerate(node.inputs)]
    return node.op.make_node(*inputs).outputs[tensor.index]


class DesignReader:
    """Evaluates the linear part of a mean at chosen coefficients."""

    def __init__(self, model: pm.Model, linear: Tensor, rvs: list[Tensor]) -> None:
        behind = value_ancestors([linear], model.basic_RVs)
        self.varies = any(rv in behind for rv in model.free_RVs if rv not in rvs)
        self._names = [rv.name for rv in rvs]
        self._present = [rv.name for rv in rvs if rv in behind]
        self._inputs = Inputs(model, {"mean": linear})

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        """A design that does not vary is read once for a chain, and is not worth compiling."""
        fast = copy(self)
        if self.varies:
            fast._inputs = self._inputs.compiled(compile_kwargs)
        return fast

    def __call__(
        self,
        point: Point,
        shape: tuple[int, ...],
        q: int,
        earlier: Design | None = None,
        most_columns: float = np.inf,
    ) -> Design:
        """Return the design for data of this shape, seen as a table of ``q`` columns."""
        if earlier is not None and (design := self._refilled(point, shape, q, earlier)):
            return design
        zeros = {name: np.zeros(point[name].shape) for name in self._names}

        def mean(name: str, values: Array) -> Array:
            linear = self._inputs(point | zeros | {name: values})["mean"]
            return np.broadcast_to(linear, shape).reshape(-1, q)

        columns: list[Array] = []
        cells = []
        starts = np.cumsum([0, *(zero.size for zero in zeros.values())])
        for (name, zero), start in zip(zeros.items(), starts, strict=False):
            if name not in self._present:
                continue
            for owners in _probes(zero.shape, q, partial(mean, name)):
                unit = zero.copy()
                unit.flat[owners] = 1.0
                table = mean(name, unit)
                shared = (table == table[:, :1]).all()
                for j in range(q) if shared else np.flatnonzero(table.any(axis=0)):
                    if j == 0 or not shared:
                        columns.append(table[:, j])
                    cells.append((start + owners[j], len(columns) - 1, int(j)))
                if len(columns) > most_columns:
                    raise Unsupported("has too many regressors")
        rows = int(np.prod(shape)) // q
        return Design(np.array(columns, float).reshape(-1, rows).T, *_layers(cells, starts[-1]))

    def _refilled(
        self, point: Point, shape: tuple[int, ...], q: int, earlier: Design
    ) -> Design | None:
        """Read new numbers into an earlier layout, ``q`` columns at a time, if it still holds."""
        ends = np.cumsum([point[name].size for name in self._names])

        def mean(coefficients: Array) -> Array:
            parts = zip(self._names, np.split(coefficients, ends[:-1]), strict=True)
            values = {name: part.reshape(point[name].shape) for name, part in parts}
            return np.broadcast_to(self._inputs(point | values)["mean"], shape).reshape(-1, q)

        # Column c is seen alone in response c % q, if a coefficient has that cell and no other.
        predictors, responses = earlier.predictors[0], earlier.responses[0]
        is_probe = (earlier.predictors[1:] < 0).all(axis=0) & (responses == predictors % q)
        width = earlier.matrix.shape[1]
        if width == 0 or (np.bincount(predictors[is_probe], minlength=width) != 1).any():
            return None
        tables = [mean(1.0 * (is_probe & (predictors // q == i))) for i in range(-(-width // q))]
        design = earlier._replace(matrix=np.hstack(tables)[:, :width])
        # Random coefficients do not cancel, so they expose any other layout.
        noise = _noise(ends[-1])
        error = np.abs(mean(noise) - design.times(noise, q))
        bound = design._replace(matrix=np.abs(design.matrix)).times(noise, q)
        return design if np.all(error <= 1e-11 * bound.max(axis=0)) else None


@cache
def _noise(size: int) -> Array:
    return np.random.default_rng(0).uniform(1.0, 2.0, size)


def _probes(shape: tuple[int, ...], q: int, mean: Callable[[Array], Array]) -> Iterator[Indices]:
    """Yield sets of coefficients that can be probed at once, as the one behind each column."""
    counted = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    noise = _noise(counted.size).reshape(shape)
    for axis in (axis for axis in reversed(range(len(shape))) if shape[axis] == q):
        column = np.indices(shape)[axis]
        # Random coefficients do not cancel, so an exact zero means that none reaches a column.
        if not any(np.delete(mean(noise * (column == j)), j, axis=1).any() for j in range(q)):
            yield from np.moveaxis(counted, axis, -1).reshape(-1, q)
            return
    yield from np.repeat(counted.reshape(-1, 1), q, axis=1)


def _layers(cells: list[tuple[int, int, int]], count: int) -> tuple[Indices, Indices]:
    owners, predictors, responses = np.array(sorted(cells), np.int64).reshape(-1, 3).T
    depths = np.arange(len(owners)) - np.searchsorted(owners, owners)
    layers = np.full((2, 1 + depths.max(initial=0), count), -1)
    layers[:, depths, owners] = predictors, responses
    return layers[0], layers[1]
