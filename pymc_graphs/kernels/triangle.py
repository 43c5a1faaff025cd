"""A symmetric matrix of which only the lower triangle is kept current, a row at a time.

The scans spend their time in two loops over a row. Rows are short, so the compiler's scalar
remainder loops would cost more than the vector work. Both loops are therefore written on whole
vectors of ``_LANES`` numbers, which LLVM splits to fit the processor. They run to the end of the
vector that holds the diagonal, so every array that they touch must come from `padded_zeros`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_graphs.kernels.jit import Array, kernel

_LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)


@kernel
def padded_zeros(rows: int, columns: int) -> Array:
    """Return zeros whose rows are whole vectors, aligned on cache lines."""
    width = -(-columns // _LANES) * _LANES
    memory = np.zeros(rows * width + _LANES)
    start = -(np.int64(memory.ctypes.data) // 8) % _LANES
    return memory[start : start + rows * width].reshape(rows, width)


@kernel
def padded_copy(matrix: Array) -> Array:
    """Return a square matrix in padded storage."""
    p = len(matrix)
    copy = padded_zeros(p, p)
    for i in range(p):
        for k in range(p):
            copy[i, k] = matrix[i, k]
    return copy


class _RowLoop:
    """Emits vector code over row ``k`` of a triangle: the first two arguments of an intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.values = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        matrix, k = self.values[:2]
        offset = builder.mul(k, builder.extract_value(matrix.shape, 1))
        self.row = builder.gep(matrix.data, [offset])
        self.count = builder.add(builder.udiv(k, k.type(_LANES)), k.type(1))

    def _address(self, data: Any, index: Any) -> Any:
        start = self.builder.gep(data, [self.builder.mul(index, index.type(_LANES))])
        return self.builder.bitcast(start, _VECTOR.as_pointer())

    def load(self, data: Any, index: Any) -> Any:
        return self.builder.load(self._address(data, index), align=8)

    def store(self, value: Any, data: Any, index: Any) -> None:
        self.builder.store(value, self._address(data, index), align=8)

    def _shuffle(self, vector: Any, lanes: list[int]) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), lanes)
        return self.builder.shuffle_vector(vector, vector, order)

    def spread(self, scalar: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
        return self._shuffle(first, [0] * _LANES)

    def add_product(self, total: Any, x: Any, y: Any) -> Any:
        product = self.builder.fmul(x, y, flags=("contract",))
        return self.builder.fadd(total, product, flags=("contract",))

    def sum(self, vector: Any) -> Any:
        for gap in (4, 2, 1):
            partner = self._shuffle(vector, [lane ^ gap for lane in range(_LANES)])
            vector = self.builder.fadd(vector, partner)
        return self.builder.extract_element(vector, ir.IntType(32)(0))


_MATRIX, _ROW = types.float64[:, ::1], types.float64[::1]


def _update_row(typing: Any, matrix: Any, k: Any, a: Any, x: Any, b: Any, y: Any, z: Any) -> Any:
    """Add ``a * x + b * y`` to row ``k``, and return the new row's inner product with ``z``.

    ``z`` must be zero beyond entry ``k``.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _RowLoop(context, builder, signature, arguments)
        a, x, b, y, z = code.values[2:]
        a, b = code.spread(a), code.spread(b)
        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with cgutils.for_range(builder, code.count) as loop:
            i = loop.index
            row = code.add_product(code.load(code.row, i), a, code.load(x.data, i))
            row = code.add_product(row, b, code.load(y.data, i))
            code.store(row, code.row, i)
            builder.store(code.add_product(builder.load(total), row, code.load(z.data, i)), total)
        return code.sum(builder.load(total))

    real = types.float64
    return real(_MATRIX, types.intp, real, _ROW, real, _ROW, _ROW), emit


def _add_row(typing: Any, matrix: Any, k: Any, a: Any, out: Any) -> Any:
    """Add ``a`` times row ``k`` to ``out``. Entries of ``out`` just beyond ``k`` are spoilt."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _RowLoop(context, builder, signature, arguments)
        a, out = code.spread(code.values[2]), code.values[3].data
        with cgutils.for_range(builder, code.count) as loop:
            i = loop.index
            code.store(code.add_product(code.load(out, i), a, code.load(code.row, i)), out, i)
        return context.get_dummy_value()

    return types.void(_MATRIX, types.intp, types.float64, _ROW), emit


update_row: Any = intrinsic(_update_row)
add_row: Any = intrinsic(_add_row)


@kernel
def add_column(matrix: Array, k: int, a: float, out: Array) -> None:
    """Add ``a`` times the whole of column ``k`` to ``out``."""
    for i in range(k):
        out[i] += a * matrix[k, i]
    for i in range(k, len(matrix)):
        out[i] += a * matrix[i, k]
