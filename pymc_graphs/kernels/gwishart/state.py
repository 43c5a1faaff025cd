"""The graph and the matrices that the G-Wishart kernels work on.

A move needs only a few rows of the covariance, and changes it by a term of low rank. Those terms
wait in a panel and reach the full matrix together, in one BLAS call.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.numerics.jit import inner, kernel
from pymc_graphs.kernels.numerics.linalg import add_products, add_rows, inverse, inverse_is_accurate


class Graph(NamedTuple):
    """An adjacency matrix, with the neighbours of ``j`` in ``neighbours[j, :degree[j]]``."""

    adjacent: Mask
    neighbours: Indices
    degree: Indices


class Matrices(NamedTuple):
    """G-Wishart matrices on one graph. The first axis of each array counts them."""

    df: Array
    rate: Array
    omega: Array
    # The covariance is sigma + left[:waiting].T @ right[:waiting]; `variance` is its diagonal.
    sigma: Array
    left: Array
    right: Array
    waiting: Indices
    variance: Array
    # The open column: see `column.open_column`.
    whitened: Array
    vectors: Array


@kernel
def _list_neighbours(adjacent: Mask) -> tuple[Indices, Indices]:
    p = len(adjacent)
    neighbours, degree = np.empty((p, p), np.int64), np.zeros(p, np.int64)
    for j in range(p):
        for k in range(p):
            if adjacent[j, k]:
                neighbours[j, degree[j]] = k
                degree[j] += 1
    return neighbours, degree


def make_graph(adjacency: np.ndarray) -> Graph:
    """Return a `Graph` that shares no memory with ``adjacency``."""
    adjacent = np.array(adjacency, dtype=bool, order="C")
    np.fill_diagonal(adjacent, False)
    return Graph(adjacent, *_list_neighbours(adjacent))


def make_matrices(count: int, p: int) -> Matrices:
    """Return room for ``count`` matrices, to be filled by `load`."""
    panel = 16 if p < 300 else 48
    shapes = [(), (p, p), (p, p), (p, p), (panel, p), (panel, p)]
    df, rate, omega, sigma, left, right = (np.zeros((count, *shape)) for shape in shapes)
    variance, whitened, vectors = (np.zeros((count, *shape)) for shape in [(p,), (p, p), (6, p)])
    waiting = np.zeros(count, np.int64)
    return Matrices(df, rate, omega, sigma, left, right, waiting, variance, whitened, vectors)


def load(state: Matrices, m: int, df: float, rate: Array, omega: Array) -> None:
    """Set matrix ``m`` and its law."""
    state.df[m], state.rate[m] = df, rate
    if not np.array_equal(state.omega[m], omega):
        state.omega[m] = omega
        _invert(state, m)


def refresh(state: Matrices, m: int) -> None:
    """Recompute the covariance from the precision if rounding has built up in it."""
    _flush(state.sigma[m], state.left[m], state.right[m], state.waiting, m)
    if not inverse_is_accurate(state.omega[m], state.sigma[m]):
        _invert(state, m)
    state.variance[m] = state.sigma[m].diagonal()


def _invert(state: Matrices, m: int) -> None:
    state.sigma[m] = inverse(state.omega[m])
    state.variance[m], state.waiting[m] = state.sigma[m].diagonal(), 0


@kernel
def _flush(sigma: Array, left: Array, right: Array, waiting: Indices, m: int) -> None:
    add_products(sigma, left[: waiting[m]], right[: waiting[m]])
    waiting[m] = 0


@inner
def toggle(graph: Graph, j: int, k: int) -> None:
    """Add the edge if it is absent, and remove it otherwise."""
    present = graph.adjacent[j, k]
    for a, b in ((j, k), (k, j)):
        graph.adjacent[a, b] = not present
        if present:
            graph.degree[a] -= 1
            for i in range(graph.degree[a]):
                if graph.neighbours[a, i] == b:
                    graph.neighbours[a, i] = graph.neighbours[a, graph.degree[a]]
        else:
            graph.neighbours[a, graph.degree[a]] = b
            graph.degree[a] += 1


@inner
def shuffle_neighbours(rng: np.random.Generator, graph: Graph, j: int, out: Indices) -> None:
    """List the neighbours of ``j`` in random order.

    Their stored order is a trace of earlier states, so a move that heeded it would be biased.
    """
    for a in range(graph.degree[j]):
        b = int(rng.random() * (a + 1))
        out[a] = out[b]
        out[b] = graph.neighbours[j, a]


@inner
def covariance_row(state: Matrices, m: int, k: int, out: Array) -> None:
    """Write row ``k`` of the current covariance to ``out``."""
    row = state.sigma[m, k]
    for i in range(len(out)):
        out[i] = row[i]
    add_rows(out, state.right[m], state.left[m, : state.waiting[m], k], 1.0)


@inner
def add_outer(state: Matrices, m: int, x: Array, weight: float, y: Array) -> None:
    """Add ``weight * outer(x, y)`` to the covariance."""
    left, right, variance = state.left, state.right, state.variance
    if state.waiting[m] == left.shape[1]:
        _flush(state.sigma[m], left[m], right[m], state.waiting, m)
    t = state.waiting[m]
    for i in range(len(x)):
        left[m, t, i] = x[i]
    for i in range(len(x)):
        right[m, t, i] = weight * y[i]
    for i in range(len(x)):
        variance[m, i] += weight * x[i] * y[i]
    state.waiting[m] = t + 1
