"""Linear combinations of a few long rows, and a covariance whose changes wait in such rows.

A move needs only a few rows of the covariance, and changes it by a term of low rank. Those terms
wait in a panel and reach the full matrix together, in one BLAS call.
"""

from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.types import Type
from numba.extending import intrinsic

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.numerics.jit import (
    Context,
    Definition,
    Procedure,
    Signature,
    inline,
    inner,
)
from pymc_graphs.kernels.numerics.linalg import add_products
from pymc_graphs.kernels.numerics.triangle import BAND, MATRIX, ROW, add_product, broadcast

# `combine` sums this many columns at once in registers, and any remainder in narrower vectors.
CHUNK = 4 * BAND
_LANES = CHUNK, BAND, 4, 1
# A term is sparse if it changes no more than this share of the rows, in a matrix of this order or
# more. A row does not change if its correlations would move by less than the last number.
_MOST_SPARSE, _LEAST_SPARSE, _NEGLIGIBLE = 0.15, 100, 1e-13


def _combine(
    typing: Context, rows: Type, weights: Type, scale: Type, base: Type, out: Type
) -> Definition:
    """Set ``out``, which may be ``base``, to ``base + scale * weights @ rows[: len(weights)]``."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        rows, weights, base, out = (
            context.make_array(signature.args[i])(context, builder, arguments[i])
            for i in (0, 1, 3, 4)
        )
        width, count = builder.extract_value(rows.shape, 1), weights.nitems
        stride, done = builder.extract_value(weights.strides, 0), width.type(0)

        def address(data: ir.Value, start: ir.Value, vector: ir.VectorType) -> ir.Value:
            return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())

        for lanes in _LANES:
            vector = ir.VectorType(ir.DoubleType(), lanes)
            end = builder.sub(width, builder.urem(width, width.type(lanes)))
            total = cgutils.alloca_once(builder, vector)
            with cgutils.for_range_slice(builder, done, end, width.type(lanes)) as (left, _):
                builder.store(builder.load(address(base.data, left, vector), align=8), total)
                with cgutils.for_range(builder, count) as row:
                    offset = builder.mul(row.index, stride)
                    scalar = builder.load(cgutils.pointer_add(builder, weights.data, offset))
                    weight = broadcast(builder, builder.fmul(arguments[2], scalar), lanes)
                    start = builder.add(builder.mul(row.index, width), left)
                    entries = builder.load(address(rows.data, start, vector), align=8)
                    builder.store(add_product(builder, builder.load(total), weight, entries), total)
                builder.store(builder.load(total), address(out.data, left, vector), align=8)
            done = end
        return context.get_dummy_value()

    return types.void(MATRIX, types.float64[:], types.float64, ROW, ROW), emit


combine: Procedure = intrinsic(_combine)


class Covariance(NamedTuple):
    """The matrix ``sigma + left[:t].T @ right[:t]`` for ``t = waiting[0]``, and its diagonal."""

    sigma: Array
    left: Array
    right: Array
    waiting: Indices
    variance: Array


@inner
def flush(covariance: Covariance) -> None:
    """Add the terms that wait to ``sigma``."""
    sigma, left, right, waiting, _ = covariance
    add_products(sigma, left[: waiting[0]], right[: waiting[0]])
    waiting[0] = 0


@inline
def covariance_row(covariance: Covariance, k: int, out: Array) -> None:
    """Write row ``k`` to ``out``."""
    sigma, left, right, waiting, _ = covariance
    combine(right, left[: waiting[0], k], 1.0, sigma[k], out)


@inline
def add_term(covariance: Covariance, x: Array, weight: float, y: Array) -> None:
    """Add ``weight * outer(x, y)``."""
    _, left, right, waiting, variance = covariance
    if waiting[0] == len(left):
        flush(covariance)
    t = waiting[0]
    for i in range(len(x)):
        left[t, i] = x[i]
    for i in range(len(x)):
        right[t, i] = weight * y[i]
    for i in range(len(x)):
        variance[i] += weight * x[i] * y[i]
    waiting[0] = t + 1


@inline
def add_square(covariance: Covariance, x: Array, weight: float) -> None:
    """Add ``weight * outer(x, x)``. If few rows change, do so at once, and to those alone.

    A column of a precision matrix reaches only its node's connected component. Elsewhere ``x``
    holds nothing but rounding.
    """
    sigma, variance, p, count = covariance.sigma, covariance.variance, len(covariance.sigma), 0
    size = abs(weight) / _NEGLIGIBLE**2
    for i in range(p):  # without a branch, so that it vectorises
        count += size * x[i] * x[i] > variance[i]
    if p < _LEAST_SPARSE or count > _MOST_SPARSE * p:
        add_term(covariance, x, weight, x)
        return
    for i in range(p):
        if size * x[i] * x[i] > variance[i]:
            row, factor = sigma[i], weight * x[i]
            for k in range(p):
                row[k] += factor * x[k]
            variance[i] += factor * x[i]
