"""The faults of a matrix that was copied from a paper."""

import numpy as np

from pymc_graphs.kernels.arrays import Array

_MOST_DIGITS, _ROUNDS = 4, 300
# Some correlation of a table is this large. Beside such a variance, some covariance is beyond 1.
_TYPICAL, _LARGE_VARIANCE = 0.15, 3.0


def rounding_unit(matrix: Array) -> float | None:
    """Return the place of the last digit, if the entries have no more than a paper prints."""
    for digits in range(1, _MOST_DIGITS + 1):
        if np.allclose(matrix, matrix.round(digits), rtol=0, atol=1e-9):
            return 10.0**-digits
    return None


def diagonal_note(matrix: Array) -> str | None:
    """Note a diagonal that looks like something else than variances, among correlations."""
    diagonal, others = matrix.diagonal(), np.abs(matrix[np.triu_indices(len(matrix), 1)])
    # A computed 1 may be a hair off.
    if len(matrix) < 3 or others.max() > 1 or np.mean(np.abs(diagonal - 1) > 0.005) <= 0.5:
        return None
    is_printed = rounding_unit(others) is not None
    start = f"The diagonal runs from {diagonal.min():g} to {diagonal.max():g}, like the"
    remedy = "If the other entries are correlations, set the diagonal to 1."
    if is_printed and diagonal.min() >= 0.5 and diagonal.max() <= 1:
        return (
            f"{start} reliabilities that papers print there. Read as variances, they inflate every "
            f"correlation and add false edges. {remedy}"
        )
    if others.max() >= _TYPICAL and (is_printed or diagonal.max() > _LARGE_VARIANCE):
        return (
            f"{start} standard deviations that papers print there, and no other entry is beyond 1. "
            f"Read as variances, they distort every correlation. {remedy}"
        )
    return None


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
