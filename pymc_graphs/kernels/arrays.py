"""The types of arrays, and small operations on stacks of matrices. They need no compiler."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def outer(vectors: Array) -> Array:
    """Return the outer product of a vector, or of each in a stack, with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def symmetric(matrices: Array) -> Array:
    return 0.5 * (matrices + matrices.mT)


def root_diagonal(matrices: Array) -> Array:
    return np.sqrt(matrices.diagonal(axis1=-2, axis2=-1))


def unit_diagonal(matrices: Array) -> Array:
    """Scale a covariance to its correlations, or a precision to minus its partial correlations."""
    return matrices / outer(root_diagonal(matrices))
