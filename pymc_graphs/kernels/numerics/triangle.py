"""A symmetric matrix of which only the lower triangle is kept current, a band of rows at a time.

A band is ``BAND`` rows, up to and including their whole diagonal block. The scans spend their time
in loops over a band. These are written on vectors of ``BAND`` numbers, which LLVM splits to fit
the processor: rows are short, and compiled loops would spend longer on remainders than on vectors.
Every array that they touch must come from `padded_zeros`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.jit import inner, kernel

BAND = 8
_VECTOR = ir.VectorType(ir.DoubleType(), BAND)
# Rows that share a pass over the vectors. More would not fit in the registers.
_GROUPS = (range(4), range(4, 8))


@kernel
def padded_zeros(rows: int, columns: int) -> Array:
    """Return zeros whose rows are whole vectors, aligned on cache lines."""
    width = -(-columns // BAND) * BAND
    memory = np.zeros(rows * width + BAND)
    start = -(np.int64(memory.ctypes.data) // 8) % BAND
    return memory[start : start + rows * width].reshape(rows, width)


@kernel
def padded_copy(matrix: Array) -> Array:
    """Return a square matrix in padded storage."""
    p = len(matrix)
    # One spare vector keeps the rows of a band from sharing cache sets when p is a power of two.
    copy = padded_zeros(-(-p // BAND) * BAND, p + (BAND if p % 64 == 0 else 0))
    for i in range(p):
        for k in range(p):
            copy[i, k] = matrix[i, k]
    return copy


class _BandCode:
    """Emits code for an intrinsic whose first arguments are a matrix and a band's top row."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.top = builder, arguments[1]
        matrix, *vectors = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
            if isinstance(kind, types.Array)
        )
        self.vectors = [vector.data for vector in vectors]
        self._data, self._width = matrix.data, builder.extract_value(matrix.shape, 1)
        self.rows = [self.row(self._row(r)) for r in range(BAND)]
        self.count = builder.add(builder.udiv(self.top, self.top.type(BAND)), self.top.type(1))

    def row(self, k: Any) -> Any:
        return self.builder.gep(self._data, [self.builder.mul(k, self._width)])

    def _row(self, r: int) -> Any:
        return self.builder.add(self.top, self.top.type(r))

    def entry(self, data: Any, r: int) -> Any:
        """Return the address of the entry that belongs to the band's row ``r``."""
        return self.builder.gep(data, [self._row(r)])

    def _address(self, data: Any, index: Any) -> Any:
        start = self.builder.gep(data, [self.builder.mul(index, index.type(BAND))])
        return self.builder.bitcast(start, _VECTOR.as_pointer())

    def load(self, data: Any, index: Any) -> Any:
        return self.builder.load(self._address(data, index), align=8)

    def store(self, value: Any, data: Any, index: Any) -> None:
        self.builder.store(value, self._address(data, index), align=8)

    def _shuffle(self, vector: Any, lanes: list[int]) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), BAND), lanes)
        return self.builder.shuffle_vector(vector, vector, order)

    def spread(self, data: Any, r: int) -> Any:
        return self.broadcast(self.builder.load(self.entry(data, r)))

    def broadcast(self, scalar: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
        return self._shuffle(first, [0] * BAND)

    def add_product(self, total: Any, x: Any, y: Any) -> Any:
        product = self.builder.fmul(x, y, flags=("contract",))
        return self.builder.fadd(total, product, flags=("contract",))

    def sum(self, vector: Any) -> Any:
        for gap in (4, 2, 1):
            partner = self._shuffle(vector, [lane ^ gap for lane in range(BAND)])
            vector = self.builder.fadd(vector, partner)
        return self.builder.extract_element(vector, ir.IntType(32)(0))


_MATRIX, _ROW = types.float64[:, ::1], types.float64[::1]


def _update_band(
    typing: Any, matrix: Any, top: Any, a: Any, x: Any, b: Any, y: Any, z: Any, out: Any
) -> Any:
    """Add ``a[k] * x + b[k] * y`` to each row ``k``; set ``out[k]`` to its product with ``z``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _BandCode(context, builder, signature, arguments)
        a, x, b, y, z, out = code.vectors
        for group in _GROUPS:
            weights = {r: (code.spread(a, r), code.spread(b, r)) for r in group}
            totals = {r: cgutils.alloca_once_value(builder, _VECTOR(None)) for r in group}
            with cgutils.for_range(builder, code.count) as loop:
                xs, ys, zs = (code.load(data, loop.index) for data in (x, y, z))
                for r in group:
                    row = code.add_product(code.load(code.rows[r], loop.index), weights[r][0], xs)
                    row = code.add_product(row, weights[r][1], ys)
                    code.store(row, code.rows[r], loop.index)
                    builder.store(code.add_product(builder.load(totals[r]), row, zs), totals[r])
            for r in group:
                builder.store(code.sum(builder.load(totals[r])), code.entry(out, r))
        return context.get_dummy_value()

    return types.void(_MATRIX, types.intp, *[_ROW] * 6), emit


def _add_band(typing: Any, matrix: Any, top: Any, a: Any, out: Any) -> Any:
    """Add ``a[k]`` times each row ``k`` to ``out``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _BandCode(context, builder, signature, arguments)
        a, out = code.vectors
        weights = [code.spread(a, r) for r in range(BAND)]
        with cgutils.for_range(builder, code.count) as loop:
            total = code.load(out, loop.index)
            for weight, row in zip(weights, code.rows, strict=True):
                total = code.add_product(total, weight, code.load(row, loop.index))
            code.store(total, out, loop.index)
        return context.get_dummy_value()

    return types.void(_MATRIX, types.intp, _ROW, _ROW), emit


def _subtract_in_block(typing: Any, matrix: Any, top: Any, k: Any, a: Any, out: Any) -> Any:
    """Subtract ``a`` times row ``k`` from ``out``, within the band's diagonal block."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _BandCode(context, builder, signature, arguments)
        (out,), block = code.vectors, builder.sub(code.count, code.count.type(1))
        weight, row = code.broadcast(builder.fneg(arguments[3])), code.row(arguments[2])
        code.store(
            code.add_product(code.load(out, block), weight, code.load(row, block)), out, block
        )
        return context.get_dummy_value()

    return types.void(_MATRIX, types.intp, types.intp, types.float64, _ROW), emit


subtract_in_block: Any = intrinsic(_subtract_in_block)
update_band: Any = intrinsic(_update_band)
add_band: Any = intrinsic(_add_band)


@inner
def add_in_band(top: int, a: float, x: Array, out: Array) -> None:
    """Add ``a * x`` to ``out``, at the band's entries."""
    for r in range(BAND):
        k = np.uint64(top + r)
        out[k] += a * x[k]


@inner
def add_column(matrix: Array, k: int, a: float, out: Array) -> None:
    """Add ``a`` times the whole of column ``k`` to ``out``."""
    row, below, tail = matrix[k], matrix[k:, k], out[k:]
    for i in range(k):
        out[i] += a * row[i]
    for i in range(len(below)):
        tail[i] += a * below[i]


@inner
def write_symmetric(matrix: Array, weight: float, x: Array, out: Array) -> None:
    """Write ``matrix + weight * outer(x, x)`` to both triangles of ``out``."""
    for i in range(len(out)):
        for k in range(i + 1):
            out[i, k] = out[k, i] = matrix[i, k] + weight * x[i] * x[k]
