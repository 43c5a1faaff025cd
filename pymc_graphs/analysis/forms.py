"""Recognising a rescaled graph matrix in a PyTensor expression.

The match is structural. A numerical probe would pass ``omega + s**2 * I`` at ``s = 0``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.op import Op
from pytensor.tensor.basic import AllocDiag, Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.symbolic import core_op, is_random, scalar_op, unwrap, value_ancestors
from pymc_graphs.backend.versions import INDEXING_OPS, Cholesky, MatrixInverse, indexed_axes
from pymc_graphs.kernels.arrays import Array


@dataclass(frozen=True)
class Form:
    """The matrix or its inverse, multiplied entry by entry by ``factor**power`` for each pair."""

    inverted: bool = False
    factors: tuple[tuple[Tensor, int], ...] = ()
    # For a stack: which of the prior's matrices, counted flat, each layer is; -1 for none of them.
    owner: Tensor | None = None
    # Whether other matrices share the stack.
    stacked: bool = False

    def times(self, factors: Sequence[Tensor], power: int = 1) -> "Form":
        parts = ((part, power) for factor in factors for part in _rank_one_parts(factor))
        return replace(self, factors=(*self.factors, *parts))

    def gather(self, batch: tuple[int, ...], picks: Tensor) -> "Form":
        """Rearrange a stack of shape ``batch``, by the flat positions ``picks``."""

        def follow(factor: Tensor) -> Tensor:
            while factor.ndim > 2 and factor.type.shape[0] == 1:
                factor = factor[0]
            if factor.ndim == 2:
                return factor
            core = factor.shape[-2], factor.shape[-1]
            return pt.broadcast_to(factor, (*batch, *core)).reshape((-1, *core))[picks]

        owners = pt.broadcast_to(pt.constant(0) if self.owner is None else self.owner, batch)
        factors = tuple((follow(factor), power) for factor, power in self.factors)
        return replace(self, factors=factors, owner=owners.ravel()[picks])

    def transpose(self) -> "Form":
        return replace(self, factors=tuple((f.mT, power) for f, power in self.factors))

    def inverse(self) -> "Form":
        """Invert, which is right for factors of rank one. `node_scales` insists on those."""
        factors = tuple((factor.mT, -power) for factor, power in self.factors)
        return replace(self, inverted=not self.inverted, factors=factors)


def _rank_one_parts(factor: Tensor) -> list[Tensor]:
    """Split a random factor into columns and rows, since its numbers prove nothing of its rank."""
    if 1 in factor.type.shape[-2:] or not is_random(factor):
        return [factor]
    factor = unwrap(factor)
    inputs = factor.owner.inputs
    outer = isinstance(core_op(factor), Dot) and inputs[0].type.shape[-1] == 1
    if outer or isinstance(scalar_op(factor), ps.Mul):
        return [part for source in inputs for part in _rank_one_parts(source)]
    raise Unsupported("multiplies it by a random matrix that is not written as an outer product")


def transposed(tensor: Tensor) -> Tensor | None:
    op = core_op(tensor)
    if isinstance(op, DimShuffle) and op.input_ndim >= 2:
        *leading, rows, columns = range(op.input_ndim)
        if list(op.new_order) == [*leading, columns, rows]:
            return unwrap(tensor.owner.inputs[0])
    return None


class FormReader:
    """Finds the forms in which ``target`` enters expressions. Other variables count as given."""

    def __init__(self, target: Tensor, variables: Sequence[Tensor]) -> None:
        self.target, self.variables = target, variables

    def uses(self, *tensors: Tensor) -> bool:
        return self.target in value_ancestors(tensors, stop=self.variables)

    def read(self, tensor: Tensor) -> list[Form]:
        """Return one form, or one for each place that the target takes in a stack."""
        tensor = unwrap(tensor)
        if tensor is self.target:
            batch = tensor.type.shape[:-2]
            return [Form(owner=pt.constant(_counted(batch)) if batch else None)]
        op, inputs = core_op(tensor), tensor.owner.inputs
        involved = [i for i, source in enumerate(inputs) if self.uses(source)]
        if isinstance(op, MatrixInverse):
            return [form.inverse() for form in self.read(inputs[0])]
        if (source := transposed(tensor)) is not None:
            return [form.transpose() for form in self.read(source)]
        if isinstance(scalar_op(tensor), ps.Mul) and len(involved) == 1:
            others = [source for i, source in enumerate(inputs) if i not in involved]
            return [form.times(others) for form in self.read(inputs[involved[0]])]
        if isinstance(scalar_op(tensor), ps.TrueDiv) and involved == [0]:
            return [form.times(inputs[1:], -1) for form in self.read(inputs[0])]
        if isinstance(op, Dot) and tensor.ndim >= 2:
            return self._read_product(unwrap(inputs[0]), unwrap(inputs[1]))
        if isinstance(op, (*INDEXING_OPS, DimShuffle)) and involved == [0]:
            return self._read_rearranged(tensor, op)
        if isinstance(op, Join):
            return self._read_stack(tensor)
        raise Unsupported(f"passes it through {scalar_op(tensor) or op}")

    def _read_product(self, left: Tensor, right: Tensor) -> list[Form]:
        op = core_op(left)
        if isinstance(op, Cholesky) and op.lower and transposed(right) == left:
            return self.read(left.owner.inputs[0])
        if not self.uses(left) and (vector := _diagonal_of(left)) is not None:
            return [form.times([vector[:, None]]) for form in self.read(right)]
        if not self.uses(right) and (vector := _diagonal_of(right)) is not None:
            return [form.times([vector[None, :]]) for form in self.read(left)]
        raise Unsupported("multiplies it by a matrix that is not written as pt.diag(vector)")

    def _read_rearranged(self, tensor: Tensor, op: Op) -> list[Form]:
        """Read an operation that picks from a stack, and leaves each matrix as it is."""
        source, *indices = tensor.owner.inputs
        batch = source.type.shape[:-2]
        if isinstance(op, DimShuffle):
            whole = list(op.new_order[-2:]) == [len(batch), len(batch) + 1]
        else:
            whole = indexed_axes(op, indices) <= len(batch)
        if not whole or not batch or None in batch or tensor.owner.op is not op:
            raise Unsupported("takes a part of it")
        picks = op(pt.constant(_counted(batch)[..., None, None]), *indices)[..., 0, 0]
        return [form.gather(batch, picks) for form in self.read(source)]

    def _read_stack(self, stack: Tensor) -> list[Form]:
        """Read ``pt.stack([...])``."""
        layers = [unwrap(layer) for layer in stack.owner.inputs if layer.ndim == 3]
        if not stack.type.shape[0] == len(layers) > 1 or any(layer.ndim != 2 for layer in layers):
            raise Unsupported("joins it to other arrays")
        forms = []
        for position, layer in enumerate(layers):
            if not self.uses(layer):
                continue
            for form in self.read(layer):
                here = np.arange(len(layers)) == position
                owner = pt.where(here, 0 if form.owner is None else form.owner, -1)
                forms.append(replace(form, owner=owner, stacked=True))
        return forms


def _counted(batch: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(batch)).reshape(batch)


def _diagonal_of(matrix: Tensor) -> Tensor | None:
    """Return the diagonal of a matrix that is diagonal by construction."""
    op = core_op(matrix)
    if isinstance(op, AllocDiag) and matrix.ndim == 2 and op.offset == 0:
        return matrix.owner.inputs[0]
    if isinstance(matrix, pt.TensorConstant) and matrix.ndim == 2:
        diagonal = matrix.data.diagonal()
        if np.array_equal(matrix.data, np.diag(diagonal)):
            return pt.as_tensor_variable(diagonal.copy())
    return None


def node_scales(factors: Sequence[tuple[Array, int]]) -> Array:
    """Return ``d`` such that the factors multiply to ``outer(d, d)``; leading axes are rows."""
    left, right = np.ones(1), np.ones(1)
    with np.errstate(all="ignore"):
        for factor, power in factors:
            factor = np.asarray(factor, dtype=float)
            column, row = factor[..., :, 0], factor[..., 0, :] / factor[..., :1, 0]
            if min(factor.shape[-2:]) > 1 and not _close(
                column[..., None] * row[..., None, :], factor
            ):
                raise Unsupported("multiplies it by a matrix that is not an outer product")
            left, right = left * column**power, right * row**power
        ratio = left / right
        if not (np.all(ratio > 0) and _close(ratio, ratio[..., :1])):
            raise Unsupported("does not scale its rows and columns alike, by finite numbers")
    return left / np.sqrt(ratio)


def _close(a: Array, b: Array) -> bool:
    return bool(np.all(np.abs(a - b) <= 1e-10 * np.abs(b)))
