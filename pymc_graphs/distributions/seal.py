"""Refusing step methods that would move a variable wrongly without noticing.

The seal is a scalar that the right step sets from the variable. Its ``logp`` raises an error if the
variable has moved without it.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.parameters import Size
from pymc_graphs.kernels.arrays import Array

_WRONG_STEP = (
    "Only the Gibbs steps of pymc_graphs can move the matrix of a GaussianCopula or of weighted "
    "rows with gaps, or coefficients with v0=0. Leave it out of other step methods, and do not use "
    "ADVI or find_MAP on it."
)


def seal_value(matrix: Array | Tensor) -> Array | Tensor:
    """Return a fingerprint of an array or a tensor."""
    return abs(matrix).sum(axis=(-2, -1))


class SealRV(RandomVariable):
    name = "graphs_seal"
    signature = "(p,q)->()"
    dtype = "float64"
    _print_name = ("Seal", "\\operatorname{Seal}")

    def rng_fn(self, rng: np.random.Generator, matrix: Array, size: Size) -> Array:
        value = seal_value(matrix)
        return np.asarray(value) if size is None else np.full(size, value)


class Seal(Distribution):
    rv_op = SealRV()

    @classmethod
    def dist(cls, matrix: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([matrix], **kwargs)

    def support_point(rv: Tensor, size: Tensor, matrix: Tensor) -> Tensor:
        return seal_value(matrix)

    def logp(value: Tensor, matrix: Tensor) -> Tensor:
        intact = pt.all(pt.abs(value - seal_value(matrix)) <= 1e-9 * value)
        return CheckAndRaise(ValueError, _WRONG_STEP)(0.0 * value, intact)
