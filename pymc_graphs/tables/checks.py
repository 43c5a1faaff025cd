"""Checks on numbers, each raising an error that names the argument and the remedy."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from pymc_graphs.backend.aliases import TensorLike
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import cholesky


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number as an integer. One from a table may come as a float."""
    is_whole = isinstance(value, Real) and float(value).is_integer()
    if isinstance(value, bool) or not is_whole or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def check_fraction(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}.")


def check_finite(name: str, values: Array) -> None:
    bad = ~np.isfinite(values)
    if np.any(bad):
        where = f", first at index {np.argwhere(bad)[0].tolist()}" if np.ndim(values) else ""
        raise ValueError(f"{name} holds infinite or NaN values{where}. Make them finite.")


def check_positive(name: str, values: TensorLike) -> None:
    check_finite(name, values)
    if np.any(np.less_equal(values, 0)):
        raise ValueError(f"{name} must be positive; its smallest value is {np.min(values):g}.")


def check_probability(name: str, values: Array) -> None:
    check_finite(name, values)
    if np.any((values < 0) | (values > 1)):
        raise ValueError(
            f"{name} must lie in [0, 1]; its values run from {values.min():g} to {values.max():g}."
        )


def check_square(name: str, matrix: Array, p: int | None = None) -> None:
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or p not in (None, shape[0]):
        wanted = "a square" if p is None else f"a {p} x {p}"
        raise ValueError(f"{name} must be {wanted} matrix; its shape is {shape}.")


def check_symmetric(name: str, matrix: Array, *, relative_to_diagonal: bool = False) -> None:
    """Allow for rounding, relative to each entry or to the diagonal of its row and column."""
    size = np.abs(matrix)
    if relative_to_diagonal:
        root = np.sqrt(size.diagonal())
        size = np.outer(root, root)
    bad = np.abs(matrix - matrix.T) > 1e-7 * size
    if np.any(bad):
        i, j = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} must be symmetric, but entry ({i}, {j}) is {matrix[i, j]:g} and entry "
            f"({j}, {i}) is {matrix[j, i]:g}. Mirror one triangle onto the other."
        )


def check_positive_definite(name: str, matrix: Array, p: int | None = None) -> None:
    check_square(name, matrix, p)
    check_finite(name, matrix)
    check_symmetric(name, matrix, relative_to_diagonal=True)
    try:
        cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} must be positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Enlarge its diagonal."
        ) from None


def semidefinite_rank(name: str, matrix: Array, p: int | None = None) -> int | None:
    """Check that a matrix is symmetric. Return its rank, or None if it is not semidefinite."""
    check_square(name, matrix, p)
    check_finite(name, matrix)
    check_symmetric(name, matrix, relative_to_diagonal=True)
    root = np.sqrt(np.abs(matrix.diagonal()))
    root[root == 0] = 1.0
    spectrum = np.linalg.eigvalsh(matrix / np.outer(root, root))
    if spectrum[0] < -1e-6 * len(matrix):
        return None
    return int(np.sum(spectrum > 1e-12 * len(matrix)))


def check_scatter(name: str, matrix: Array, n: float, p: int | None = None) -> int:
    """Check that a matrix can be ``Y'Y`` for ``n`` rows, and return its rank."""
    rank = semidefinite_rank(name, matrix, p)
    if rank is None or (n == 0 and matrix.any()):
        raise ValueError(
            f"{name} must be positive semidefinite, and zero if n is 0. Pass Y.T @ Y, "
            "not a matrix of pairwise estimates."
        )
    return rank


def check_adjacency(name: str, matrix: np.ndarray, p: int | None = None) -> None:
    """Check a graph's adjacency matrix. Its diagonal is ignored."""
    check_square(name, matrix, p)
    matrix = np.where(np.eye(len(matrix), dtype=bool), 0.0, matrix)
    if not np.isin(matrix, (0, 1)).all():
        raise ValueError(f"{name} must hold only 0 and 1. For weights, pass weights != 0.")
    check_symmetric(name, matrix)


def check_on_graph(name: str, matrix: Array, adjacency: np.ndarray) -> None:
    """Check that a matrix is positive definite, with zeros where the graph has no edge."""
    check_positive_definite(name, matrix, len(adjacency))
    stray = np.argwhere(np.triu((matrix != 0) & (adjacency == 0), 1))
    if len(stray):
        raise ValueError(f"{name} must be 0 at {stray[0].tolist()}, where the graph has no edge.")


def check_degrees_of_freedom(b: float) -> None:
    if not 2 < b < np.inf:
        raise ValueError(f"b must be finite and greater than 2; got {b:g}.")
