"""The graph and the matrices that the G-Wishart kernels work on."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.numerics.jit import inner, kernel, pasted
from pymc_graphs.kernels.numerics.linalg import inverse, inverse_is_accurate, list_true
from pymc_graphs.kernels.numerics.panels import Covariance, flush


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
    # The parts of each `Covariance`.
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
        degree[j] = list_true(adjacent[j], neighbours[j])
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
    _flush(state, m)
    if not inverse_is_accurate(state.omega[m], state.sigma[m]):
        _invert(state, m)
    state.variance[m] = state.sigma[m].diagonal()


def _invert(state: Matrices, m: int) -> None:
    state.sigma[m] = inverse(state.omega[m])
    state.variance[m], state.waiting[m] = state.sigma[m].diagonal(), 0


@pasted
def covariance(state: Matrices, m: int) -> Covariance:
    """Return a view of the covariance of matrix ``m``."""
    waiting = state.waiting[m:]
    return Covariance(state.sigma[m], state.left[m], state.right[m], waiting, state.variance[m])


@kernel
def _flush(state: Matrices, m: int) -> None:
    flush(covariance(state, m))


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
