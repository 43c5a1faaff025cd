"""Recognising a rescaled graph matrix in a PyTensor expression.

The match is structural. A numerical probe would pass ``omega + s**2 * I`` at ``s = 0``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.basic import AllocDiag, Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_graphs._compat import INDEXING_OPS, Cholesky, MatrixInverse
from pymc_graphs._symbolic import Tensor, core_op, scalar_op, unwrap, value_ancestors
from pymc_graphs.kernels.jit import Array


class Unsupported(Exception):
    """A use of the graph matrix that is not conjugate. The message completes "it ..."."""


class Choice(NamedTuple):
    """The rows for which ``picks`` selects this matrix from a stack."""

    picks: Tensor
    position: int
    layers: int


@dataclass(frozen=True)
class Form:
    """The matrix or its inverse, multiplied entry by entry by ``factor**power`` for each pair."""

    inverted: bool = False
    factors: tuple[tuple[Tensor, int], ...] = ()
    choice: Choice | None = None

    def times(self, factors: Sequence[Tensor], power: int = 1) -> "Form":
        return replace(self, factors=(*self.factors, *((factor, power) for factor in factors)))

    def transpose(self) -> "Form":
        return replace(self, factors=tuple((f.mT, power) for f, power in self.factors))

    def inverse(self) -> "Form":
        """Invert, which is right for factors of rank one. `node_scales` insists on those."""
        factors = tuple((factor.mT, -power) for factor, power in self.factors)
        return replace(self, inverted=not self.inverted, factors=factors)


def _transposed(tensor: Tensor) -> Tensor | None:
    op = core_op(tensor)
    if isinstance(op, DimShuffle) and list(op.new_order) == [1, 0] and op.input_ndim == 2:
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
            return [Form()]
        op, inputs = core_op(tensor), tensor.owner.inputs
        involved = [i for i, source in enumerate(inputs) if self.uses(source)]
        if isinstance(op, MatrixInverse):
            if tensor.ndim > 2:
                raise Unsupported(
                    "inverts a stack of matrices, for which PyMC's own logp is wrong (invert each "
                    "one first, as in cov=pt.stack([pt.linalg.inv(a), pt.linalg.inv(b)])[z])"
                )
            return [form.inverse() for form in self.read(inputs[0])]
        if (source := _transposed(tensor)) is not None:
            return [form.transpose() for form in self.read(source)]
        if isinstance(scalar_op(tensor), ps.Mul) and len(involved) == 1:
            others = [source for i, source in enumerate(inputs) if i not in involved]
            return [form.times(others) for form in self.read(inputs[involved[0]])]
        if isinstance(scalar_op(tensor), ps.TrueDiv) and involved == [0]:
            return [form.times(inputs[1:], -1) for form in self.read(inputs[0])]
        if isinstance(op, Dot) and tensor.ndim >= 2:
            return self._read_product(unwrap(inputs[0]), unwrap(inputs[1]))
        if isinstance(op, INDEXING_OPS) and involved == [0]:
            return self._read_choice(tensor)
        raise Unsupported(f"passes it through {scalar_op(tensor) or op}")

    def _read_product(self, left: Tensor, right: Tensor) -> list[Form]:
        op = core_op(left)
        if isinstance(op, Cholesky) and op.lower and _transposed(right) == left:
            return self.read(left.owner.inputs[0])
        if not self.uses(left) and (vector := _diagonal_of(left)) is not None:
            return [form.times([vector[:, None]]) for form in self.read(right)]
        if not self.uses(right) and (vector := _diagonal_of(right)) is not None:
            return [form.times([vector[None, :]]) for form in self.read(left)]
        raise Unsupported("multiplies it by a matrix that is not written as pt.diag(vector)")

    def _read_choice(self, tensor: Tensor) -> list[Form]:
        """Read ``stack([...])[index]``."""
        stack, *indices = tensor.owner.inputs
        stack = unwrap(stack)
        layout = getattr(tensor.owner.op, "idx_list", (0,))
        if len(indices) == 1 and len(layout) == 1 and not isinstance(layout[0], slice):
            index = pt.as_tensor_variable(indices[0])
            if isinstance(core_op(stack), Join) and index.dtype.startswith(("int", "uint")):
                layers = [unwrap(layer) for layer in stack.owner.inputs if layer.ndim == 3]
                stacked = stack.type.shape[0] == len(layers) > 1
                if stacked and all(layer.ndim == 2 for layer in layers):
                    found = [
                        (form, Choice(index, position, len(layers)))
                        for position, layer in enumerate(layers)
                        if self.uses(layer)
                        for form in self.read(layer)
                    ]
                    if all(form.choice is None for form, _ in found):
                        return [replace(form, choice=choice) for form, choice in found]
        raise Unsupported("indexes it")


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
