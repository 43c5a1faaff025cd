"""The papers' graph families, data from them, and scores for an estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular, toeplitz

from pymc_graphs.backend.aliases import Seed, TableLike
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse
from pymc_graphs.tables.checks import (
    check_choice,
    check_count,
    check_positive_definite,
    check_probability,
    check_square,
)
from pymc_graphs.tables.labels import align, first_labels, labelled_axes, without_weights

if TYPE_CHECKING:
    import networkx as nx

__all__ = ["graph_scores", "normal_data", "precision_matrix", "stein_loss"]

_FAMILIES = ("ar1", "ar2", "block", "star", "circle", "full", "random", "two_clique")


def precision_matrix(
    family: str, p: int, *, edge_probability: float | None = None, random_seed: Seed = None
) -> Array:
    """Return a precision matrix whose zeros are exact.

    Parameters
    ----------
    family : str
        ``"ar1"``, ``"ar2"``, ``"block"``, ``"star"``, ``"circle"`` and ``"full"`` are models 1 to
        6 of Wang (2012). ``"random"`` and ``"two_clique"`` are from section 2.5 of Wang and Li
        (2012): 0.5 on each edge, and the diagonal that makes the condition number ``p``.
    p : int
        Number of nodes, at least 3; for the star at most 100.
    edge_probability : float, optional
        For ``"random"``. The default gives a mean degree of 3.
    random_seed : int or Generator, optional
        For ``"random"``.

    Examples
    --------
    >>> pg.simulate.precision_matrix("circle", 4)[0].tolist()
    [2.0, 1.0, 0.0, 0.9]
    """
    check_choice("family", family, _FAMILIES)
    p = check_count("p", p, 3)
    nodes = np.arange(p)
    if family == "random":
        chance = min(1.0, 3.0 / (p - 1)) if edge_probability is None else edge_probability
        check_probability("edge_probability", np.asarray(chance))
        upper = np.triu(np.random.default_rng(random_seed).random((p, p)) < chance, 1)
        return _with_condition_number(upper | upper.T)
    if family == "two_clique":
        first, second = nodes < p // 2 + 2, nodes >= p // 2 - 3
        return _with_condition_number(np.outer(first, first) | np.outer(second, second))
    if family == "ar1":
        return np.triu(np.tril(inverse(toeplitz(0.7**nodes)), 1), -1)
    if family == "block":
        same = np.equal.outer(nodes < p // 2, nodes < p // 2)
        return np.where(same, inverse(0.5 * (same + np.eye(p))), 0.0)
    if family == "star":
        if p > 100:
            raise ValueError("p must be at most 100 for the star to be positive definite.")
        omega = np.eye(p)
        omega[0, 1:] = omega[1:, 0] = 0.1
        return omega
    band = {"ar2": [1.0, 0.5, 0.25], "circle": [2.0, 1.0], "full": [2.0] + [1.0] * (p - 1)}[family]
    omega = toeplitz(np.pad(band, (0, p - len(band))))
    if family == "circle":
        omega[0, -1] = omega[-1, 0] = 0.9
    return omega


def _with_condition_number(edges: Mask) -> Array:
    p = len(edges)
    weights = 0.5 * (edges & ~np.eye(p, dtype=bool))
    smallest, *_, largest = np.linalg.eigvalsh(weights)
    return weights + np.eye(p) * ((largest - p * smallest) / (p - 1) if weights.any() else 1.0)


def normal_data(precision: ArrayLike, n: int, *, random_seed: Seed = None) -> Array:
    """Return ``n`` independent centred normal rows with this precision matrix."""
    omega = np.asarray(align("precision", precision, None), dtype=float)
    check_positive_definite("precision", omega)
    noise = np.random.default_rng(random_seed).standard_normal((check_count("n", n), len(omega)))
    return solve_triangular(cholesky(omega), noise.T, lower=True, trans="T").T


def stein_loss(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Return Stein's loss for an estimate of a covariance matrix: equation (5) of Wang (2012)."""
    estimate, truth = _in_one_order(estimate, truth)
    check_positive_definite("truth", truth)
    check_positive_definite("estimate", estimate, len(truth))
    ratio = estimate @ inverse(truth)
    return float(ratio.trace() - np.linalg.slogdet(ratio)[1] - len(truth))


def graph_scores(estimate: ArrayLike | nx.Graph, truth: ArrayLike | nx.Graph) -> dict[str, float]:
    """Compare two graphs, each a ``networkx.Graph`` or a matrix whose nonzero entries are edges.

    Returns
    -------
    dict
        ``sensitivity``, ``specificity``, ``mcc`` (Matthews correlation) and ``f1``, with the counts
        ``true_positives``, ``false_positives`` and ``false_negatives``. A score whose denominator
        is zero is NaN, except ``mcc``, which is then 0 by convention.
    """
    estimate, truth = _in_one_order(estimate, truth)
    check_square("truth", truth)
    check_square("estimate", estimate, len(truth))
    pairs = np.triu_indices(len(truth), 1)
    cells = 2 * (truth[pairs] != 0) + (estimate[pairs] != 0)
    tn, fp, fn, tp = np.bincount(cells, minlength=4).astype(float)
    with np.errstate(invalid="ignore"):
        mcc = (tp * tn - fp * fn) / np.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn))
        scores = {
            "sensitivity": tp / (tp + fn),
            "specificity": tn / (tn + fp),
            "mcc": np.nan_to_num(mcc),
            "f1": 2 * tp / (2 * tp + fp + fn),
        }
    counts = {"true_positives": tp, "false_positives": fp, "false_negatives": fn}
    return {name: float(value) for name, value in (scores | counts).items()}


def _in_one_order(estimate: TableLike, truth: TableLike) -> tuple[Array, Array]:
    """Return both as matrices: matched by label if both have labels, and by position otherwise."""
    import networkx as nx

    given = {"estimate": without_weights(estimate), "truth": without_weights(truth)}
    if any(labelled_axes(value) is None for value in given.values()):
        # A graph lists its nodes in the order of the matrix that it came from.
        given = {
            name: nx.to_numpy_array(value) if isinstance(value, nx.Graph) else value
            for name, value in given.items()
        }
    given = {name: nx.Graph(v) if isinstance(v, nx.Graph) else v for name, v in given.items()}
    labels = first_labels(given.values())
    return (
        np.asarray(align("estimate", given["estimate"], labels), dtype=float),
        np.asarray(align("truth", given["truth"], labels), dtype=float),
    )
