"""The faults of a matrix that was copied from a paper."""

import numpy as np

from pymc_graphs.kernels.arrays import Array

_MOST_DIGITS, _ROUNDS = 4, 300


def rounding_unit(matrix: Array) -> float | None:
    """Return the place of the last digit, if the entries have no more than a paper prints."""
    for digits in range(1, _MOST_DIGITS + 1):
        if np.allclose(matrix, matrix.round(digits), rtol=0, atol=1e-9):
            return 10.0**-digits
    return None


def reliabilities_note(matrix: Array) -> str | None:
    diagonal = matrix.diagonal()
    is_mostly_below_one = np.mean(diagonal < 0.995) > 0.5  # a computed 1 may be a hair less
    looks_so = np.abs(matrix).max() <= 1 and diagonal.min() >= 0.5 and is_mostly_below_one
    if not looks_so or len(matrix) < 3 or rounding_unit(matrix) is None:
        return None
    return (
        f"The diagonal runs from {diagonal.min():g} to {diagonal.max():g}, like the reliabilities "
        "that papers print there. Read as variances, they inflate every correlation and add false "
        "edges. If the other entries are correlations, set the diagonal to 1."
    )


def unrounded(matrix: Array) -> Array | None:
    """Return a positive definite matrix, near this one, that rounds to it. None if there is none.

    It alternates between raising the small eigenvalues, and going back to within the rounding.
    """
    if (unit := rounding_unit(matrix)) is None:
        return None
    reach = 0.5 * unit * (1.0 - np.eye(len(matrix)))
    # A singular matrix would make some edges perfectly sure, so the eigenvalues keep clear of 0.
    for least in (0.5 * unit, 0.05 * unit):
        near = matrix
        for _ in range(_ROUNDS):
            values, vectors = np.linalg.eigh(near)
            if values[0] > 0.5 * least:
                return near
            near = (vectors * values.clip(least)) @ vectors.T
            near = np.clip(0.5 * (near + near.T), matrix - reach, matrix + reach)
    return None
