"""The density of the data under latent rows, and the proof that it is a sum over cells or rows."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_graphs.analysis.inputs import Compilable, Given, flattened, values_at
from pymc_graphs.analysis.logp import gradients
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.interpreter import Function, Interpreter
from pymc_graphs.backend.private import CheckParameterValue
from pymc_graphs.backend.symbolic import (
    core_op,
    evaluate,
    is_constant,
    moved_inputs,
    scalar_op,
    substitute,
    value_ancestors,
    value_inputs,
    value_sources,
)
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.cells import add_by_unit

# Proving which part of an input each entry of a log density depends on.
#
# Labels flow through the graph, and each entry keeps the least and the greatest that reach it. An
# op without a rule mixes all its inputs, so the answer may be too cautious but is never wrong.


Labels = np.ndarray


def _conditions(condition: Tensor) -> list[Tensor]:
    """Take a conjunction apart."""
    kinds = All | MakeVector | ScalarFromTensor | TensorFromScalar
    if isinstance(core_op(condition), kinds) or isinstance(scalar_op(condition), ps.Cast):
        return [part for source in condition.owner.inputs for part in _conditions(source)]
    return [condition]


def addends(logps: Sequence[Tensor]) -> list[Tensor]:
    """Return arrays whose entries sum to the same total, without reductions that hide their parts.

    PyMC's checks of parameters, which fail a whole array at once, become arrays of their own.
    """
    parts = list(logps)
    while True:
        nodes = toposort(parts)
        node = next((n for n in nodes if isinstance(n.op, OpFromGraph | CheckParameterValue)), None)
        if node is None:
            break
        if isinstance(node.op, OpFromGraph):
            outputs = _inlined(node)
        else:
            outputs = node.inputs[:1]
            checks = (part for source in node.inputs[1:] for part in _conditions(source))
            parts += [pt.switch(check, 0.0, -np.inf) for check in checks]
        parts = substitute(parts, dict(zip(node.outputs, outputs, strict=True)))
    return [addend for part in parts for addend in _unsummed(part)]


def _inlined(node: Apply) -> list[Tensor]:
    made = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    for inner in toposort(node.op.inner_outputs):
        outputs = inner.op.make_node(*(made.get(v, v) for v in inner.inputs)).outputs
        made.update(zip(inner.outputs, outputs, strict=True))
    return [made.get(v, v) for v in node.op.inner_outputs]


def _unsummed(part: Tensor) -> list[Tensor]:
    """Undo the sums in a potential such as ``-0.5 * (a.sum() + b.sum())``."""
    op, inputs = scalar_op(part), getattr(part.owner, "inputs", [])
    if isinstance(core_op(part), Sum):
        return _unsummed(inputs[0])
    if part.ndim == 0 and isinstance(op, ps.Add | ps.Sub | ps.Neg):
        last_sign = 1 if isinstance(op, ps.Add) else -1
        firsts = [addend for source in inputs[:-1] for addend in _unsummed(source)]
        return firsts + [last_sign * addend for addend in _unsummed(inputs[-1])]
    if part.ndim == 0 and isinstance(op, ps.Mul) and len(inputs) == 2:
        factor, other = sorted(inputs, key=is_constant, reverse=True)
        if is_constant(factor):
            return [factor * addend for addend in _unsummed(other)]
    return [part]


class Tracer:
    """Follows labels to ``outputs``. ``inputs`` gives a value to each input, for the shapes."""

    def __init__(self, outputs: Sequence[Tensor], inputs: Mapping[Tensor, np.ndarray]) -> None:
        self._outputs, self._inputs = outputs, set(inputs)
        self._nodes = list(toposort(outputs))
        tensors = {v for node in self._nodes for v in (*node.inputs, *node.outputs)} | {*outputs}
        arrays = [v for v in tensors if isinstance(v.type, pt.TensorType)]
        values = Interpreter(inputs, arrays)(*inputs.values())
        self._values = dict(zip(arrays, values, strict=True))

    def units(self, labels: Mapping[Tensor, Labels]) -> list[Labels] | None:
        """Return the label behind each entry of each output, or -1; None if any has several."""
        top = 1 + max(int(np.max(marks)) for marks in labels.values())
        most = self._greatest({tensor: marks + 1 for tensor, marks in labels.items()})
        least = self._greatest({tensor: top - marks for tensor, marks in labels.items()})
        if any(np.any((a > 0) & (a - 1 != top - b)) for a, b in zip(most, least, strict=True)):
            return None
        return [marks.astype(np.int64).ravel() - 1 for marks in most]

    def _shape(self, tensor: Tensor) -> tuple[int, ...]:
        return np.shape(self._values.get(tensor, 0))

    def _greatest(self, labels: Mapping[Tensor, Labels]) -> list[Labels]:
        greatest = {
            v: np.broadcast_to(marks, self._shape(v))
            for v, marks in labels.items()
            if v in self._values
        }
        for output in (output for node in self._nodes for output in node.outputs):
            if reached := {v: greatest[v] for v in value_sources(output) if v in greatest}:
                greatest[output] = np.broadcast_to(
                    self._through(output, reached), self._shape(output)
                )
        return [greatest.get(v, np.zeros(self._shape(v))) for v in self._outputs]

    def _through(self, output: Tensor, reached: dict[Tensor, Labels]) -> Labels:
        op, inputs = output.owner.op, output.owner.inputs
        incoming = [reached.get(v, np.zeros(self._shape(v))) for v in inputs]
        if isinstance(op, Elemwise):
            return reduce(np.maximum, reached.values())
        if isinstance(op, CAReduce):
            return incoming[0].max(axis=op.axis, initial=0)
        if isinstance(op, Softmax | LogSoftmax | CumOp) and op.axis is not None:
            return incoming[0].max(axis=op.axis, initial=0, keepdims=True)
        if isinstance(core_op(output), Dot) and min(v.ndim for v in inputs) >= 2:
            return np.maximum(
                incoming[0].max(-1, keepdims=True), incoming[1].max(-2, keepdims=True)
            )
        if isinstance(op, Blockwise):
            batch = op.batch_ndim(output.owner)
            tops = (part.max(tuple(range(batch, part.ndim)), initial=0) for part in incoming)
            return reduce(np.maximum, tops)[(..., *[None] * (output.ndim - batch))]
        moved = moved_inputs(output.owner)
        others = [v for i, v in enumerate(inputs) if i not in moved]
        if moved and self._inputs.isdisjoint(value_ancestors(others)):
            return self._rearranged(output, {i: incoming[i] for i in moved})
        return np.array(max(np.max(part, initial=0) for part in incoming))

    def _rearranged(self, output: Tensor, labels: dict[int, Labels]) -> Labels:
        """Apply to labels an op that only moves entries."""
        node = output.owner
        if isinstance(node.op, MakeVector):
            return np.array(list(labels.values()))
        inputs = [self._constant(v) for v in node.inputs]
        for i, marks in labels.items():
            shape = node.inputs[i].type.shape
            inputs[i] = pt.TensorConstant(pt.TensorType("float64", shape), marks.astype(float))
        return evaluate(node.op.make_node(*inputs).outputs[output.index])

    def _constant(self, variable: Tensor) -> Tensor:
        if variable in self._values:
            return pt.constant(self._values[variable], dtype=variable.dtype)
        if variable.owner is None:
            return variable
        node = variable.owner
        return node.op.make_node(*map(self._constant, node.inputs)).outputs[variable.index]


# The density of a layer's users and nuisance parameters, and the units that it is a sum over.


class Ownership(NamedTuple):
    """For each part of the density, the unit that each of its entries belongs to."""

    labels: list[Labels]
    shape: tuple[int, ...]


class Density(Compilable):
    """The sum of ``parts``, as a function of the residuals and of what is `given`."""

    def __init__(
        self, model: pm.Model, parts: list[Tensor], residuals: Tensor, nuisances: list[Tensor]
    ) -> None:
        self.shape, self._parts, self._residuals = residuals.type.shape, parts, residuals
        self.nuisances = [model.rvs_to_values[rv] for rv in nuisances]
        self._untransformed = [model.rvs_to_transforms[rv] is None for rv in nuisances]
        others = [value for value in value_inputs(model, parts) if value not in self.nuisances]
        self._inputs = [*self.nuisances, *others]
        self._flat = [part.ravel().astype("float64") for part in parts]
        self._evaluate: Function = self._function(self._flat)
        self._slopes: Function | None = None
        self.has_data = any(isinstance(v, SharedVariable) for v in ancestors(parts))

    def _function(self, outputs: list[Tensor]) -> Interpreter:
        return Interpreter([self._residuals, *self._inputs], outputs)

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
        fast._evaluate = self._function(self._flat).compiled(compile_kwargs)
        total, wanted = pt.sum([part.sum() for part in self._flat]), [self._residuals]
        if self.nuisances and (slopes := gradients(total, wanted + self.nuisances)) is not None:
            fast._slopes = self._function([total, *slopes]).compiled(compile_kwargs)
        return fast

    @property
    def has_gradient(self) -> bool:
        return self._slopes is not None

    def given(self, point: Point) -> Given:
        """Return copies of the other inputs, beginning with the nuisance parameters."""
        return [value.copy() for value in values_at(point, self._inputs)]

    def separate(self, point: Point) -> None:
        """Find the finest units that the density is a sum over. ``pm.Data`` can change them."""
        values = dict(zip(self._inputs, self.given(point), strict=True))
        tracer = Tracer(self._parts, {self._residuals: np.zeros(self.shape)} | values)
        *leading, p = self.shape
        rows, columns = np.arange(np.prod(leading)).reshape(*leading, 1), np.arange(p)
        if (labels := tracer.units({self._residuals: rows * p + columns})) is not None:
            self.cells = Ownership(labels, (rows.size, p))
        elif (labels := tracer.units({self._residuals: rows})) is not None:
            self.cells = Ownership(labels, (rows.size, 1))
        else:
            raise Unsupported("has data that do not treat the latent rows separately")
        # The nuisance parameters that have an entry for each column, on their last axis, and no
        # transform.
        self.by_column = [
            i
            for i, value in enumerate(self.nuisances)
            if point[value.name].shape[-1:] == (p,) and self._untransformed[i]
        ]
        sources = [self._residuals, *(self.nuisances[i] for i in self.by_column)]
        if (labels := tracer.units(dict.fromkeys(sources, columns))) is not None:
            self.columns = Ownership(labels, (p,))
        else:
            self.columns = Ownership([np.zeros_like(part) for part in self.cells.labels], (1,))

    def parts(self, residuals: Array, given: Given) -> list[Array]:
        return self._evaluate(residuals.reshape(self.shape), *given)

    def totals(self, residuals: Array, given: Given, units: Ownership) -> Array:
        """Return the log density of each unit, with minus infinity where there is none."""
        totals = np.zeros(units.shape)
        try:
            parts = self.parts(residuals, given)
        except np.linalg.LinAlgError:
            return totals - np.inf
        for part, labels in zip(parts, units.labels, strict=True):
            add_by_unit(totals.ravel(), part, labels)
        return totals

    def gradient(self, residuals: Array, given: Given) -> tuple[float, Array, Array]:
        """Return the log density, and its gradients in the residuals and the parameters."""
        assert self._slopes is not None
        try:
            value, rows, *others = self._slopes(residuals.reshape(self.shape), *given)
        except np.linalg.LinAlgError:
            return -np.inf, residuals * np.nan, np.array(np.nan)
        return float(value), rows.reshape(residuals.shape), flattened(others)
