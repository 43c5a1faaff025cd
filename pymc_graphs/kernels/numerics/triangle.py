"""A symmetric matrix of which only the lower triangle is kept current, a band of rows at a time.

A band is ``BAND`` rows, up to and including their whole diagonal block. The scans spend their time
in loops over a band. These are written on vectors of ``BAND`` numbers, which LLVM splits to fit
the processor: rows are short, and compiled loops would spend longer on remainders than on vectors.
Every array that they touch must come from `padded_zeros`.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.types import Type
from numba.extending import intrinsic

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.jit import (
    Context,
    Definition,
    Procedure,
    Signature,
    allocating,
    inner,
)

BAND = 8
_VECTOR = ir.VectorType(ir.DoubleType(), BAND)
MATRIX, ROW = types.float64[:, ::1], types.float64[::1]
# Rows that share a pass over the vectors. More would not fit in the registers.
_GROUPS = (range(4), range(4, 8))


@allocating
def padded_zeros(rows: int, columns: int) -> Array:
    """Return zeros whose rows are whole vectors, aligned on cache lines."""
    width = -(-columns // BAND) * BAND
    memory = np.zeros(rows * width + BAND)
    start = -(np.int64(memory.ctypes.data) // 8) % BAND
    return memory[start : start + rows * width].reshape(rows, width)


@allocating
def padded_copy(matrix: Array) -> Array:
    """Return a square matrix in padded storage."""
    p = len(matrix)
    # One spare vector keeps the rows of a band from sharing cache sets when p is a power of two.
    copy = padded_zeros(-(-p // BAND) * BAND, p + (BAND if p % 64 == 0 else 0))
    for i in range(p):
        for k in range(p):
            copy[i, k] = matrix[i, k]
    return copy


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, lanes: list[int]) -> ir.Value:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, order)


def broadcast(builder: ir.IRBuilder, scalar: ir.Value, lanes: int = BAND) -> ir.Value:
    first = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * lanes)


def add_product(builder: ir.IRBuilder, total: ir.Value, x: ir.Value, y: ir.Value) -> ir.Value:
    return builder.fadd(total, builder.fmul(x, y, flags=("contract",)), flags=("contract",))


class _BandCode:
    """Emits code for an intrinsic whose first arguments are a matrix and a band's top row."""

    def __init__(
        self,
        context: Context,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: list[ir.Value],
    ) -> None:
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

    def row(self, k: ir.Value) -> ir.Value:
        return self.builder.gep(self._data, [self.builder.mul(k, self._width)])

    def _row(self, r: int) -> ir.Value:
        return self.builder.add(self.top, self.top.type(r))

    def entry(self, data: ir.Value, r: int) -> ir.Value:
        """Return the address of the entry that belongs to the band's row ``r``."""
        return self.builder.gep(data, [self._row(r)])

    def _address(self, data: ir.Value, index: ir.Value) -> ir.Value:
        start = self.builder.gep(data, [self.builder.mul(index, index.type(BAND))])
        return self.builder.bitcast(start, _VECTOR.as_pointer())

    def load(self, data: ir.Value, index: ir.Value) -> ir.Value:
        return self.builder.load(self._address(data, index), align=8)

    def store(self, value: ir.Value, data: ir.Value, index: ir.Value) -> None:
        self.builder.store(value, self._address(data, index), align=8)

    def spread(self, data: ir.Value, r: int) -> ir.Value:
        return broadcast(self.builder, self.builder.load(self.entry(data, r)))

    def sum(self, vector: ir.Value) -> ir.Value:
        for gap in (4, 2, 1):
            swapped = _shuffle(self.builder, vector, [lane ^ gap for lane in range(BAND)])
            vector = self.builder.fadd(vector, swapped)
        return self.builder.extract_element(vector, ir.IntType(32)(0))


def _update_band(
    typing: Context, matrix: Type, top: Type, a: Type, x: Type, b: Type, y: Type, z: Type, out: Type
) -> Definition:
    """Add ``a[k] * x + b[k] * y`` to each row ``k``; set ``out[k]`` to its product with ``z``."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        code = _BandCode(context, builder, signature, arguments)
        a, x, b, y, z, out = code.vectors
        for group in _GROUPS:
            weights = {r: (code.spread(a, r), code.spread(b, r)) for r in group}
            totals = {r: cgutils.alloca_once_value(builder, _VECTOR(None)) for r in group}
            with cgutils.for_range(builder, code.count) as loop:
                xs, ys, zs = (code.load(data, loop.index) for data in (x, y, z))
                for r in group:
                    row = code.load(code.rows[r], loop.index)
                    row = add_product(builder, row, weights[r][0], xs)
                    row = add_product(builder, row, weights[r][1], ys)
                    code.store(row, code.rows[r], loop.index)
                    builder.store(add_product(builder, builder.load(totals[r]), row, zs), totals[r])
            for r in group:
                builder.store(code.sum(builder.load(totals[r])), code.entry(out, r))
        return context.get_dummy_value()

    return types.void(MATRIX, types.intp, *[ROW] * 6), emit


def _add_band(typing: Context, matrix: Type, top: Type, a: Type, out: Type) -> Definition:
    """Add ``a[k]`` times each row ``k`` to ``out``."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        code = _BandCode(context, builder, signature, arguments)
        a, out = code.vectors
        weights = [code.spread(a, r) for r in range(BAND)]
        with cgutils.for_range(builder, code.count) as loop:
            total = code.load(out, loop.index)
            for weight, row in zip(weights, code.rows, strict=True):
                total = add_product(builder, total, weight, code.load(row, loop.index))
            code.store(total, out, loop.index)
        return context.get_dummy_value()

    return types.void(MATRIX, types.intp, ROW, ROW), emit


def _subtract_in_block(
    typing: Context, matrix: Type, top: Type, k: Type, a: Type, out: Type
) -> Definition:
    """Subtract ``a`` times row ``k`` from ``out``, within the band's diagonal block."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        code = _BandCode(context, builder, signature, arguments)
        (out,), block = code.vectors, builder.sub(code.count, code.count.type(1))
        weight, row = broadcast(builder, builder.fneg(arguments[3])), code.row(arguments[2])
        total = add_product(builder, code.load(out, block), weight, code.load(row, block))
        code.store(total, out, block)
        return context.get_dummy_value()

    return types.void(MATRIX, types.intp, types.intp, types.float64, ROW), emit


subtract_in_block: Procedure = intrinsic(_subtract_in_block)
update_band: Procedure = intrinsic(_update_band)
add_band: Procedure = intrinsic(_add_band)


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
