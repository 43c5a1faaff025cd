"""Linear combinations of a few long rows, summed in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_graphs.kernels.numerics.triangle import BAND

# Rows are padded with zeros to a multiple of this.
CHUNK = 4 * BAND
_VECTOR = ir.VectorType(ir.DoubleType(), BAND)
_MATRIX, _ROW = types.float64[:, ::1], types.float64[::1]


def _combine(typing: Any, rows: Any, count: Any, weights: Any, base: Any, out: Any) -> Any:
    """Set ``out`` to ``base + weights[:count] @ rows[:count]``. It may be ``base`` itself."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, weights, base, out = (
            context.make_array(signature.args[i])(context, builder, arguments[i])
            for i in (0, 2, 3, 4)
        )
        width = builder.extract_value(rows.shape, 1)
        totals = [cgutils.alloca_once(builder, _VECTOR) for _ in range(CHUNK // BAND)]

        def vectors(data: Any, start: Any) -> list[Any]:
            first = builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())
            return [builder.gep(first, [width.type(i)]) for i in range(len(totals))]

        with cgutils.for_range(builder, builder.udiv(width, width.type(CHUNK))) as chunk:
            left = builder.mul(chunk.index, width.type(CHUNK))
            for total, source in zip(totals, vectors(base.data, left), strict=True):
                builder.store(builder.load(source, align=8), total)
            with cgutils.for_range(builder, arguments[1]) as row:
                scalar = builder.load(builder.gep(weights.data, [row.index]))
                weight = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
                lanes = ir.Constant(ir.VectorType(ir.IntType(32), BAND), [0] * BAND)
                weight = builder.shuffle_vector(weight, weight, lanes)
                start = builder.add(builder.mul(row.index, width), left)
                for total, source in zip(totals, vectors(rows.data, start), strict=True):
                    term = builder.fmul(weight, builder.load(source, align=8), flags=("contract",))
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=("contract",)), total
                    )
            for total, target in zip(totals, vectors(out.data, left), strict=True):
                builder.store(builder.load(total), target, align=8)
        return context.get_dummy_value()

    return types.void(_MATRIX, types.intp, _ROW, _ROW, _ROW), emit


combine: Any = intrinsic(_combine)
