"""G-Wishart answers by routes that share nothing with the package."""

import itertools

import networkx as nx
import numpy as np
from scipy.special import logsumexp, multigammaln


def complete_constant(b, D):
    p = len(D)
    half = (b + p - 1) / 2
    return half * (p * np.log(2) - np.linalg.slogdet(D)[1]) + multigammaln(half, p) if p else 0.0


def chordal_constant(adjacency, b, D):
    """Sum over a perfect elimination order: a node with its neighbours, less the neighbours."""
    graph, total = nx.from_numpy_array(adjacency), 0.0
    while graph:
        for node in graph:
            near = list(graph[node])
            if graph.subgraph(near).number_of_edges() == len(near) * (len(near) - 1) // 2:
                break
        total += complete_constant(b, D[np.ix_([node, *near], [node, *near])])
        total -= complete_constant(b, D[np.ix_(near, near)])
        graph.remove_node(node)
    return total


def cycle_constant(adjacency, b, D, count=400_000):
    """For a four-cycle: add a chord, and average the density of the chord's entry at zero.

    With the chord (i, j) and the other nodes k and l, eliminate k and l first. Their rows of the
    Cholesky factor are independent, and the rest is Wishart with off-diagonal entry -F.
    """
    rng = np.random.default_rng(0)
    i, j = np.argwhere(np.triu(adjacency == 0, 1))[0]
    ends, paths = [i, j], 0.0
    block = D[np.ix_(ends, ends)]
    for k in set(range(4)) - {i, j}:
        slope = np.linalg.solve(block, D[ends, k])
        pivot = np.sqrt(rng.chisquare(b + 2, count) / (D[k, k] - slope @ D[ends, k]))
        row = rng.multivariate_normal([0, 0], np.linalg.inv(block), count) - np.outer(pivot, slope)
        paths = paths + row[:, 0] * row[:, 1]
    first = rng.chisquare(b + 1, count) / (block[0, 0] - block[0, 1] ** 2 / block[1, 1])
    variance, mean = first / block[1, 1], -first * block[0, 1] / block[1, 1]
    log_density = -0.5 * (np.log(2 * np.pi * variance) + (paths + mean) ** 2 / variance)
    chordal = adjacency.copy()
    chordal[i, j] = chordal[j, i] = 1
    return chordal_constant(chordal, b, D) + logsumexp(log_density) - np.log(count)


def constant(adjacency, b, D):
    if nx.is_chordal(nx.from_numpy_array(adjacency)):
        return chordal_constant(adjacency, b, D)
    return cycle_constant(adjacency, b, D)


def four_node_graphs():
    edges = np.array(list(itertools.product((0, 1), repeat=6)))
    graphs = np.zeros((64, 4, 4), int)
    graphs[:, *np.triu_indices(4, 1)] = edges
    return edges, graphs + graphs.swapaxes(1, 2)


def graph_features(edges):
    """Return the edges, and whether the graph is a four-cycle, where closed forms go wrong."""
    opposite = (edges[..., :3] == edges[..., :2:-1]).all(-1)
    return np.concatenate([edges, ((edges.sum(-1) == 4) & opposite)[..., None]], -1)


def enumerate_posterior(log_prior, matrices):
    """Return the posterior over the 64 graphs, given (b, D, n, S) for each matrix."""
    edges, graphs = four_node_graphs()
    logs = log_prior(edges).astype(float)
    for b, D, n, S in matrices:
        logs += [constant(g, b + n, D + S) - constant(g, b, D) for g in graphs]
    return edges, np.exp(logs - logsumexp(logs))
