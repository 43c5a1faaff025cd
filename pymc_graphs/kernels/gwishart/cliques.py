"""The block Gibbs sampler over complete sets: section 2.4 of Wang and Li (2012)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.gwishart.state import Graph, Matrices, add_outer, covariance_row
from pymc_graphs.kernels.jit import Array, Indices, Mask, inner, kernel
from pymc_graphs.kernels.linalg import dot, factor_in_place, solve_lower, solve_upper
from pymc_graphs.kernels.variates import wishart_root

_LARGEST_TIGHT = 8


class NodeSets(NamedTuple):
    """Set ``t`` is ``nodes[starts[t] : starts[t + 1]]``."""

    nodes: Indices
    starts: Indices


def node_sets(sets: Iterable[Sequence[int] | Indices]) -> NodeSets:
    sets = list(sets)
    nodes = np.array([node for members in sets for node in members], dtype=np.int64)
    return NodeSets(nodes, np.cumsum([0, *map(len, sets)], dtype=np.int64))


def edge_sets(adjacent: Mask) -> NodeSets:
    """Return the edges and the isolated nodes."""
    return node_sets([*np.argwhere(np.triu(adjacent)), *np.argwhere(~adjacent.any(axis=0))])


def maximal_cliques(adjacent: Mask, most: int) -> NodeSets | None:
    """Return the maximal cliques, by Bron and Kerbosch with a pivot; None if more than ``most``."""
    near = [set(np.flatnonzero(row).tolist()) for row in adjacent]
    found: list[list[int]] = []
    stack: list[tuple[list[int], set[int], set[int]]] = [([], set(range(len(near))), set())]
    while stack and len(found) <= most:
        clique, open_, closed = stack.pop()
        if not open_ and not closed:
            found.append(sorted(clique))
        elif open_:
            pivot = max(open_ | closed, key=lambda node: len(open_ & near[node]))
            for node in sorted(open_ - near[pivot]):
                stack.append(([*clique, node], open_ & near[node], closed & near[node]))
                open_.remove(node)
                closed.add(node)
    return node_sets(sorted(found)) if len(found) <= most else None


@kernel
def _invert(matrix: Array) -> Array:
    size = len(matrix)
    factor, inverse = matrix.copy(), np.zeros((size, size))
    factor_in_place(factor, size)
    for a in range(size):
        inverse[a, a] = 1.0
        solve_lower(factor, size, inverse[a])
        solve_upper(factor, size, inverse[a])
    return inverse


@inner
def _combine(weights: Array, rows: Array, out: Array) -> None:
    out[:] = 0.0
    for a in range(len(weights)):
        for i in range(len(out)):
            out[i] += weights[a] * rows[a, i]


@kernel
def update_clique(rng: np.random.Generator, state: Matrices, m: int, nodes: Indices) -> None:
    """Draw the block on a complete set. Its Schur complement is Wishart, by equation (2.5)."""
    size, omega, rows = len(nodes), state.omega[m], state.whitened[m]
    marginal, factor, drawn = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for a in range(size):
        covariance_row(state, m, nodes[a], rows[a])
        for b in range(a + 1):
            marginal[a, b] = marginal[b, a] = rows[a, nodes[b]]
            factor[a, b] = state.rate[m, nodes[a], nodes[b]]
    factor_in_place(factor, size)
    root = wishart_root(rng, state.df[m] + size - 1.0, size)
    columns = np.empty((size, size))
    for a in range(size):
        for b in range(size):
            columns[a, b] = root[b, a]
        solve_upper(factor, size, columns[a])
        for b in range(size):
            root[b, a] = columns[a, b]
    previous = _invert(marginal)
    for a in range(size):
        for b in range(a + 1):
            drawn[a, b] = drawn[b, a] = dot(root[a], root[b], size)
            omega[nodes[a], nodes[b]] += drawn[a, b] - previous[a, b]
            omega[nodes[b], nodes[a]] = omega[nodes[a], nodes[b]]

    # The set's marginal covariance changes, and the regression of the rest on it does not.
    change, regression = _invert(drawn), np.empty((size + 1, len(omega)))
    for a in range(size):
        _combine(previous[a], rows, regression[a])
        for b in range(size):
            change[a, b] -= marginal[a, b]
    for a in range(size):
        _combine(change[a], regression, regression[size])
        add_outer(state, m, regression[a], 1.0, regression[size])


@kernel
def clique_sweep(rng: np.random.Generator, state: Matrices, m: int, sets: NodeSets) -> None:
    """Draw each set's block in turn."""
    for t in range(len(sets.starts) - 1):
        update_clique(rng, state, m, sets.nodes[sets.starts[t] : sets.starts[t + 1]])


@kernel
def update_tight_cliques(rng: np.random.Generator, state: Matrices, m: int, graph: Graph) -> None:
    """Draw the block of a random clique at each node, if the data tie the node closely to it.

    There a column update can barely move, because the other nodes' entries pin it. The choice looks
    at the graph and the data, never at the matrix, so this is a Gibbs step.
    """
    rate = state.rate[m]
    nodes, factor = np.empty(_LARGEST_TIGHT, np.int64), np.empty((_LARGEST_TIGHT, _LARGEST_TIGHT))
    for j in range(len(rate)):
        degree, size = graph.degree[j], 0
        offset = int(rng.random() * degree)
        for i in range(degree):
            nodes[size] = k = graph.neighbours[j, (offset + i) % degree]
            joins = size + 1 < _LARGEST_TIGHT
            for a in range(size):
                joins = joins and graph.adjacent[k, nodes[a]]
            size += joins
        nodes[size] = j
        for a in range(size + 1):
            for b in range(a + 1):
                factor[a, b] = rate[nodes[a], nodes[b]]
        factor_in_place(factor, size + 1)
        if factor[size, size] ** 2 < 0.4 * rate[j, j]:
            update_clique(rng, state, m, nodes[: size + 1])
