"""The block Gibbs sampler over complete sets: section 2.4 of Wang and Li (2012)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, covariance, shuffle_neighbours
from pymc_graphs.kernels.numerics.jit import allocating, kernel
from pymc_graphs.kernels.numerics.linalg import (
    dot,
    factor_block,
    inverse,
    small_inverse,
    solve_upper,
)
from pymc_graphs.kernels.numerics.panels import add_term, combine, covariance_row
from pymc_graphs.kernels.numerics.variates import wishart_root

_LARGEST_TIGHT = 8
# A clique ties a node closely if it leaves less than this share of its variance.
_TIGHT_RESIDUAL = 0.4
_CHEAP_TO_INVERT = 40


class NodeSets(NamedTuple):
    """Set ``t`` is ``nodes[starts[t] : starts[t + 1]]``."""

    nodes: Indices
    starts: Indices


def node_sets(sets: Iterable[Sequence[int] | Indices]) -> NodeSets:
    sets = list(sets)
    nodes = np.array([node for clique in sets for node in clique], dtype=np.int64)
    return NodeSets(nodes, np.cumsum([0, *map(len, sets)], dtype=np.int64))


def edge_sets(adjacent: Mask) -> NodeSets:
    """Return the edges and the isolated nodes."""
    return node_sets([*np.argwhere(np.triu(adjacent)), *np.argwhere(~adjacent.any(axis=0))])


def maximal_cliques(adjacent: Mask, most: int) -> NodeSets | None:
    """Return the maximal cliques, by Bron and Kerbosch with a pivot; None if more than ``most``."""
    near = [set(np.flatnonzero(row).tolist()) for row in adjacent]
    cliques: list[list[int]] = []
    stack: list[tuple[list[int], set[int], set[int]]] = [([], set(range(len(near))), set())]
    while stack and len(cliques) <= most:
        clique, joinable, closed = stack.pop()
        if not joinable and not closed:
            cliques.append(sorted(clique))
        elif joinable:
            pivot = max(joinable | closed, key=lambda node: len(joinable & near[node]))
            for node in sorted(joinable - near[pivot]):
                stack.append(([*clique, node], joinable & near[node], closed & near[node]))
                joinable.remove(node)
                closed.add(node)
    return node_sets(sorted(cliques)) if len(cliques) <= most else None


@allocating
def update_clique(rng: np.random.Generator, state: Matrices, m: int, nodes: Indices) -> None:
    """Draw the block on a complete set. Its Schur complement is Wishart, by equation (2.5)."""
    size = len(nodes)
    factor, column, change = np.empty((size, size)), np.empty(size), np.empty((size, size))
    factor_block(state.rate[m], nodes, size, factor)
    root = wishart_root(rng, state.df[m] + size - 1.0, size)
    for a in range(size):
        for b in range(size):
            column[b] = root[b, a]
        solve_upper(factor, size, column)
        for b in range(size):
            root[b, a] = column[b]
    schur = schur_complement(state, m, nodes)
    for a in range(size):
        for b in range(a + 1):
            change[a, b] = change[b, a] = dot(root[a], root[b], size) - schur[a, b]
    shift_block(state, m, nodes, schur, change)


@kernel
def clique_sweep(rng: np.random.Generator, state: Matrices, m: int, sets: NodeSets) -> None:
    """Draw each set's block in turn."""
    for t in range(len(sets.starts) - 1):
        update_clique(rng, state, m, sets.nodes[sets.starts[t] : sets.starts[t + 1]])


def may_be_tight(rate: Array) -> bool:
    """Tell whether even all other nodes tie any node closely. If not, nothing need be compiled."""
    if len(rate) > _CHEAP_TO_INVERT:
        return True
    try:
        inflations = inverse(rate).diagonal() * rate.diagonal()
    except np.linalg.LinAlgError:
        return True
    return bool(inflations.max() * _TIGHT_RESIDUAL > 1.0)


@kernel
def update_tight_cliques(rng: np.random.Generator, state: Matrices, m: int, graph: Graph) -> None:
    """Draw the block of a random clique at each node, if the data tie the node closely to it.

    There a column update can barely move, because the other nodes' entries pin it. The choice looks
    at the graph and the data, never at the matrix, so this is a Gibbs step.
    """
    rate, order = state.rate[m], np.empty(len(graph.degree), np.int64)
    nodes, factor = np.empty(_LARGEST_TIGHT, np.int64), np.empty((_LARGEST_TIGHT, _LARGEST_TIGHT))
    for j in range(len(rate)):
        shuffle_neighbours(rng, graph, j, order)
        size = 0
        for i in range(graph.degree[j]):
            nodes[size] = k = order[i]
            joins = size + 1 < _LARGEST_TIGHT
            for a in range(size):
                joins = joins and graph.adjacent[k, nodes[a]]
            if joins:
                size += 1
        nodes[size] = j
        factor_block(rate, nodes, size + 1, factor)
        if factor[size, size] ** 2 < _TIGHT_RESIDUAL * rate[j, j]:
            update_clique(rng, state, m, nodes[: size + 1])


# Reading and changing the block of a matrix on a small set of nodes.


@allocating
def schur_complement(state: Matrices, m: int, nodes: Indices) -> Array:
    """Return the inverse of the nodes' marginal covariance."""
    size = len(nodes)
    marginal = np.empty((size, size))
    for a in range(size):
        for b in range(a + 1):
            marginal[a, b] = state.sigma[m, nodes[a], nodes[b]]
            for t in range(state.waiting[m]):
                marginal[a, b] += state.left[m, t, nodes[a]] * state.right[m, t, nodes[b]]
    return small_inverse(marginal)


@allocating
def shift_block(state: Matrices, m: int, nodes: Indices, schur: Array, change: Array) -> None:
    """Add ``change`` to the block whose `schur_complement` is given. It closes any open column."""
    size, omega, rows = len(nodes), state.omega[m], state.whitened[m]
    shifted = np.empty((size, size))
    for a in range(size):
        covariance_row(covariance(state, m), nodes[a], rows[a])
        for b in range(size):
            omega[nodes[a], nodes[b]] += change[a, b]
            shifted[a, b] = schur[a, b] + change[a, b]

    # The set's marginal covariance changes, and the regression of the rest on it does not.
    difference, regression = small_inverse(shifted), np.zeros((2 * size, len(omega)))
    for a in range(size):
        combine(rows, schur[a], 1.0, regression[a], regression[a])
        for b in range(size):
            difference[a, b] -= rows[a, nodes[b]]
    for a in range(size):
        combine(regression, difference[a], 1.0, regression[size + a], regression[size + a])
        add_term(covariance(state, m), regression[a], 1.0, regression[size + a])
