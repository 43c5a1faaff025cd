"""``exp`` and ``log`` of whole arrays, in plain arithmetic so that the compiler vectorises them.

Numba calls the C library once for each number, which is several times slower. The relative error
here is below 1e-12, except for the logarithm of a subnormal number. Special cases are
conditional expressions, since a branch would keep the loops from vectorising.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.jit import Context, Definition, Signature, inner

_LOG_TWO, _ROOT_HALF = math.log(2.0), math.sqrt(0.5)
_MANTISSA, _BIAS = 52, 1023
# Beyond this, exp counts as 0 or infinity. That keeps clear of slow subnormal numbers.
_LARGEST_EXPONENT = 700.0
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(11, -1, -1))
_ATANH_SERIES = tuple(2.0 / k for k in range(17, 0, -2))


def _reinterpret(typing: Context, value: types.Number) -> Definition:
    """Read the bits of a float as an integer, or those of an integer as a float."""
    target = types.int64 if value == types.float64 else types.float64

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(value), emit


reinterpret: Callable[[Any], Any] = intrinsic(_reinterpret)


@inner
def exp_in_place(values: Array) -> None:
    """Use ``exp(x) = 2**k exp(r)``, with ``|r| <= log(2) / 2``."""
    for i in range(len(values)):
        x = values[i]
        inside = abs(x) <= _LARGEST_EXPONENT
        k = np.floor((x if inside else 0.0) * (1.0 / _LOG_TWO) + 0.5)
        r, series = x - k * _LOG_TWO, 0.0
        for term in _EXP_SERIES:
            series = series * r + term
        power = reinterpret((np.int32(k) + _BIAS) << _MANTISSA)
        values[i] = series * power if inside else 0.0 if x < 0.0 else x + np.inf


@inner
def log_in_place(values: Array) -> None:
    """Use ``log(x) = k log(2) + 2 atanh((m - 1) / (m + 1))``, with ``m = x / 2**k`` near 1."""
    for i in range(len(values)):
        x = values[i]
        k = (reinterpret(x) - reinterpret(_ROOT_HALF)) >> _MANTISSA
        m = reinterpret(reinterpret(x) - (k << _MANTISSA))
        s, series = (m - 1.0) / (m + 1.0), 0.0
        for term in _ATANH_SERIES:
            series = series * (s * s) + term
        special = -np.inf if x == 0.0 else x if x > 0.0 else np.nan
        values[i] = np.int32(k) * _LOG_TWO + s * series if 0.0 < x < np.inf else special
