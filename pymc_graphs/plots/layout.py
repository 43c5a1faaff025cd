"""Where the nodes of a network go, and how large they are."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist

from pymc_graphs.kernels.arrays import Array

_MOST_ON_CIRCLE, MOST_LABELLED = 8, 60
STRENGTHS = {
    "precision": "partial_correlation",
    "covariance": "correlation",
    "coefficient": "coefficient",
}
# An edge's row of `edge_summary`, by column.
EdgeAttributes: TypeAlias = dict[str, Any]


def strength(attributes: EdgeAttributes) -> float:
    """Return an edge's signed size; NaN if the graph has no matrix."""
    return next((attributes[key] for key in STRENGTHS.values() if key in attributes), np.nan)


def is_doubtful(attributes: EdgeAttributes) -> bool:
    return attributes.get("evidence") == "inconclusive"


def pull_matrix(graphs: Iterable[nx.Graph], nodes: list[Hashable]) -> Array:
    """Return how strongly each pair belongs together, from 0 to 1, summed over the graphs."""
    place = {node: i for i, node in enumerate(nodes)}
    total = np.zeros((len(nodes), len(nodes)))
    for graph in graphs:
        sizes = np.zeros(total.shape)
        for a, b, attributes in graph.edges(data=True):
            if a != b and not is_doubtful(attributes):
                sizes[place[a], place[b]] = abs(strength(attributes))
        largest = np.nanmax(sizes, initial=0.0) or 1.0
        total += np.nan_to_num(sizes + sizes.T, nan=0.5 * largest) / largest
    return total / (total.max(initial=0.0) or 1.0)


def layout(pull: Array) -> Array:
    """Place strongly linked nodes together, and isolated ones on a ring around them."""
    p = len(pull)
    linked = pull.any(axis=0)
    if p <= _MOST_ON_CIRCLE or linked.sum() < 3:
        return _circle(p)
    inner = _balance(pull[np.ix_(linked, linked)])
    radii = np.hypot(*inner.T)
    # Pull in stragglers, which would otherwise shrink the rest of the picture.
    inner /= np.maximum(radii, min(radii.max(), 1.2 * np.quantile(radii, 0.9)))[:, None]
    room = (1.5 if p <= MOST_LABELLED else 1.1) / np.sqrt(p)
    xy = np.empty((p, 2))
    xy[linked] = _apart(inner, room)
    xy[~linked] = (1.0 + room) * _circle(int(np.sum(~linked)))
    return xy


def node_radius(xy: Array) -> float:
    """Return a radius that suits the number of nodes, and that keeps most of them apart."""
    extent = np.ptp(xy, axis=0).max(initial=0.0) or 1.0
    gaps = pdist(xy)
    nearest = gaps[gaps > 0].min() if gaps.any() else extent
    wanted = extent * min(0.085, 0.22 / np.sqrt(len(xy)))
    return float(np.clip(0.38 * nearest, 0.5 * wanted, wanted))


def is_ring(xy: Array) -> bool:
    """Tell whether the nodes lie on a circle, so that there is room for names around them."""
    radii = np.hypot(*(xy - xy.mean(axis=0)).T)
    return bool(radii.min() >= 0.95 * radii.max())


def free_directions(xy: Array, pull: Array, reach: float) -> Array:
    """Return for each node the unit vector along which edges and other nodes are farthest off."""
    i, j = np.nonzero(np.triu(pull))
    starts = np.vstack([xy[i], xy])
    spans = np.vstack([xy[j] - xy[i], 0.0 * xy])
    choices = _circle(24)
    freest = []
    for place, out in zip(xy, xy - xy.mean(axis=0), strict=True):
        offsets = (place + reach * choices)[:, None] - starts
        along = np.sum(offsets * spans, axis=2) / (np.sum(spans**2, axis=1) + 1e-300)
        gaps = np.linalg.norm(offsets - along.clip(0.0, 1.0)[..., None] * spans, axis=2).min(axis=1)
        freest.append(np.argmax(gaps / reach + 0.05 * choices @ out / (np.hypot(*out) + 1e-300)))
    return choices[freest]


def _circle(count: int) -> Array:
    angles = 2.0 * np.pi * np.arange(count) / count
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _balance(pull: Array) -> Array:
    """Tie the nodes by springs, and let each pair repel by the log of its distance.

    Squaring the strengths keeps many weak edges from outweighing a few strong ones, and a slight
    spring on every pair holds separate components near. The layouts of networkx, which do neither,
    mix the clusters of dense networks.
    """
    p = len(pull)
    springs = pull**2 + 1e-12
    springs *= p / np.sqrt(np.outer(springs.sum(axis=0), springs.sum(axis=0)))
    springs += 0.08

    def energy(flat: Array) -> tuple[float, Array]:
        xy = flat.reshape(p, 2)
        squares = cdist(xy, xy, "sqeuclidean") + 1e-3
        forces = springs - 1.0 / squares
        gradient = forces.sum(axis=1)[:, None] * xy - forces @ xy
        return float(np.sum(springs * squares - np.log(squares)) / 4.0), gradient.ravel()

    # Start from the spectral layout. A little noise parts the nodes that it puts in one place.
    start = np.linalg.eigh(springs)[1][:, -3:-1] * np.sqrt(p)
    start *= np.where(np.arange(p) @ start < 0, -1.0, 1.0)
    start += 0.05 * np.random.default_rng(0).normal(size=start.shape)
    settled = minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 300})
    xy = settled.x.reshape(p, 2) - settled.x.reshape(p, 2).mean(axis=0)
    # Lay the long side across, and widen the short one so as to fill the page.
    variances, directions = np.linalg.eigh(xy.T @ xy)
    return (xy @ directions * np.maximum(variances, 0.05 * variances[1]) ** -0.4)[:, ::-1]


def _apart(xy: Array, room: float) -> Array:
    """Push nodes that are nearer than ``room`` apart, within the unit disc."""
    for _ in range(60):
        gaps = xy[:, None] - xy
        distances = np.linalg.norm(gaps, axis=2, keepdims=True)
        xy = xy + 0.3 * (gaps * np.maximum(room / (distances + 1e-9) - 1.0, 0.0)).sum(axis=1)
        xy /= np.maximum(np.hypot(*xy.T), 1.0)[:, None]
    return xy
