"""Splitting a graph at its complete separators into prime components."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Indices, Mask
from pymc_graphs.kernels.numerics.jit import kernel


class Component(NamedTuple):
    """A prime component. Its first ``shared`` nodes separate it from the later components."""

    nodes: Indices
    shared: int
    complete: bool


def prime_components(adjacent: Mask) -> list[Component]:
    """Return the components. A graph is decomposable when all of them are complete."""
    owner, separators = _peel(adjacent, *_triangulate(adjacent))
    components = []
    for t in range(owner.max() + 1):
        shared = np.flatnonzero(separators[t])
        nodes = np.concatenate([shared, np.flatnonzero(owner == t)])
        complete = adjacent[np.ix_(nodes, nodes)].sum() == len(nodes) * (len(nodes) - 1)
        components.append(Component(nodes, len(shared), bool(complete)))
    return components


@kernel
def _triangulate(adjacent: Mask) -> tuple[Indices, Mask, Mask]:
    """Find a minimal triangulation by maximum cardinality search (MCS-M).

    Returns the order of visits, each node's earlier neighbours in the triangulation, and the nodes
    for which those neighbours are a minimal separator.
    """
    p = len(adjacent)
    order, weight = np.empty(p, np.int64), np.zeros(p, np.int64)
    earlier, separates = np.zeros((p, p), np.bool_), np.zeros(p, np.bool_)
    visited, previous = np.zeros(p, np.bool_), -1
    for step in range(p):
        v = -1
        for u in range(p):
            if not visited[u] and (v < 0 or weight[u] > weight[v]):
                v = u
        order[step], visited[v], separates[v], previous = v, True, weight[v] <= previous, weight[v]
        # barrier[u] is the least, over unvisited paths from v to u, of the heaviest node between.
        barrier, settled, u, level = np.full(p, p), visited.copy(), v, -1
        while u >= 0:
            nearest = -1
            for x in range(p):
                if not settled[x]:
                    if adjacent[u, x]:
                        barrier[x] = min(barrier[x], level)
                    if barrier[x] < p and (nearest < 0 or barrier[x] < barrier[nearest]):
                        nearest = x
            u = nearest
            if u >= 0:
                settled[u], level = True, max(barrier[u], weight[u])
        for u in range(p):
            if not visited[u] and barrier[u] < weight[u]:
                weight[u] += 1
                earlier[u, v] = True
    return order, earlier, separates


@kernel
def _peel(adjacent: Mask, order: Indices, earlier: Mask, separates: Mask) -> tuple[Indices, Mask]:
    """Cut at each minimal separator that is complete. Return each node's piece, and the cuts."""
    p = len(adjacent)
    owner, stack = np.full(p, -1), np.empty(p, np.int64)
    separators, count = np.zeros((p, p), np.bool_), 0
    for step in range(p - 1, -1, -1):
        v = order[step]
        complete = separates[v] or step == 0
        for a in range(p):
            if earlier[v, a]:
                for b in range(a):
                    complete = complete and (adjacent[a, b] or not earlier[v, b])
        if not complete:
            continue
        stack[0], owner[v], top = v, count, 1
        while top:
            top -= 1
            u = stack[top]
            for x in range(p):
                if adjacent[u, x] and owner[x] < 0 and not earlier[v, x]:
                    stack[top], owner[x] = x, count
                    top += 1
        for x in range(p):
            separators[count, x] = earlier[v, x]
        count += 1
    return owner, separators
