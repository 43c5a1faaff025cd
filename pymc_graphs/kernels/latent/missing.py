"""Missing cells of centred normal rows, handled a pattern at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.linalg import (
    cholesky,
    dot,
    factor_block,
    inverse,
    list_true,
    solve_lower,
    solve_upper,
)
from pymc_graphs.kernels.numerics.variates import wishart_root


class Patterns(NamedTuple):
    """The rows ``rows[starts[g] : starts[g + 1]]`` all lack the cells ``masks[g]``."""

    masks: Mask
    rows: Indices
    starts: Indices


def find_patterns(missing: Mask) -> Patterns:
    """Group the rows, complete ones included."""
    masks, groups, counts = np.unique(missing, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(groups.ravel(), kind="stable")
    return Patterns(np.ascontiguousarray(masks), order, np.cumsum([0, *counts]))


def each_pattern(patterns: Patterns) -> Iterator[tuple[Mask, Indices]]:
    return zip(patterns.masks, np.split(patterns.rows, patterns.starts[1:-1]), strict=True)


@kernel
def impute(
    rng: np.random.Generator, rows: Array, omega: Array, patterns: Patterns, spread: Array
) -> None:
    """Redraw the missing cells in place. Row ``i`` has the precision ``omega / spread[i]**2``.

    The cells ``m`` have the precision ``omega[m, m]`` and the linear term ``-omega[m, o] @ x[o]``.
    """
    p = len(omega)
    cells, factor, vector = np.empty(p, np.int64), np.empty((p, p)), np.empty(p)
    for g in range(len(patterns.masks)):
        size = list_true(patterns.masks[g], cells)
        if size == 0:
            continue
        factor_block(omega, cells, size, factor)
        for i in patterns.rows[patterns.starts[g] : patterns.starts[g + 1]]:
            for a in range(size):
                rows[i, cells[a]] = 0.0
            for a in range(size):
                vector[a] = -dot(omega[cells[a]], rows[i], p)
            solve_lower(factor, size, vector)
            for a in range(size):
                vector[a] += spread[i] * rng.standard_normal()
            solve_upper(factor, size, vector)
            for a in range(size):
                rows[i, cells[a]] = vector[a]


def distances(rows: Array, omega: Array) -> Array:
    """Return the squared Mahalanobis distance of each centred row."""
    return np.einsum("ij,ij->i", rows @ omega, rows)


def draw_spread(rng: np.random.Generator, rows: Array, omega: Array, nu: Array) -> Array:
    """Draw the factors given which complete Student t rows are normal: see `impute`."""
    return np.sqrt((nu + distances(rows, omega)) / rng.chisquare(nu + len(omega), len(rows)))


def expect(rows: Array, omega: Array, patterns: Patterns) -> tuple[Array, float]:
    """Fill the missing cells with their conditional means, in place.

    Returns the expected scatter matrix, and the log likelihood of the observed cells.
    """
    extra, log_likelihood = np.zeros_like(omega), 0.5 * len(rows) * np.linalg.slogdet(omega)[1]
    for mask, positions in each_pattern(patterns):
        if mask.any():
            covariance = inverse(omega[np.ix_(mask, mask)])
            known = np.where(mask, 0.0, rows[positions])
            rows[positions[:, None], np.flatnonzero(mask)] = -known @ omega[:, mask] @ covariance
            extra[np.ix_(mask, mask)] += len(positions) * covariance
            log_likelihood += 0.5 * len(positions) * np.linalg.slogdet(covariance)[1]
        log_likelihood -= 0.5 * len(positions) * np.sum(~mask) * np.log(2.0 * np.pi)
    scatter = rows.T @ rows
    return scatter + extra, float(log_likelihood - 0.5 * np.vdot(scatter, omega))


def observed_precision(omega: Array, mask: Mask) -> Array:
    """Return the precision of the observed cells, with zeros at the missing ones."""
    if not mask.any():
        return omega
    marginal = omega - omega[:, mask] @ inverse(omega[np.ix_(mask, mask)]) @ omega[mask]
    return marginal * np.outer(~mask, ~mask)


def complete_scatter(rng: np.random.Generator, n: float, scatter: Array, omega: Array) -> Array:
    """Draw the entries of a scatter matrix for the nodes that it lacks, which are NaN.

    Rotated, the rows of the other nodes are a root of their scatter matrix above rows of zeros.
    """
    absent = np.isnan(scatter.diagonal())
    values, vectors = np.linalg.eigh(scatter[np.ix_(~absent, ~absent)])
    kept, size = min(len(values), int(n)), int(absent.sum())
    root = (vectors * np.sqrt(values.clip(0.0))).T[len(values) - kept :]
    covariance = inverse(omega[np.ix_(absent, absent)])
    noise = np.vstack([rng.standard_normal((kept, size)), wishart_root(rng, n - kept, size).T])
    rows = np.zeros((len(noise), len(omega)))
    rows[:kept, ~absent] = root
    expected = -rows @ omega[:, absent] @ covariance
    rows[:, absent] = expected + noise @ cholesky(covariance).T
    return rows.T @ rows
