"""The G-Wishart normalising constant, and the marginal likelihood of a graph."""

import warnings
from typing import NamedTuple

import networkx as nx
import numpy as np

from pymc_graphs.backend.aliases import Seed, TableLike
from pymc_graphs.distributions.gwishart import check_gwishart
from pymc_graphs.kernels.gwishart.law import Law, Structure
from pymc_graphs.tables.checks import check_choice, check_count, check_scatter, check_square
from pymc_graphs.tables.labels import Labels, align, first_labels, without_weights


class LogEstimate(NamedTuple):
    """A logarithm and its standard error: 0 for a closed form, NaN for Laplace's method."""

    value: float
    standard_error: float


def gwishart_log_normalizer(
    graph: TableLike | nx.Graph,
    b: float = 3,
    D: TableLike = None,
    *,
    method: str = "monte_carlo",
    draws: int = 10_000,
    random_seed: Seed = None,
) -> LogEstimate:
    """Return ``log I_G(b, D)``, the log normalising constant of `GWishart`.

    The constant factors over the graph's prime components. Complete ones have a closed form, so the
    result is exact for a decomposable graph. ``method`` applies to the others.

    Parameters
    ----------
    graph : adjacency matrix or networkx.Graph
    b, D
        As for `GWishart`.
    method : {"monte_carlo", "laplace"}
        The estimator of Atay-Kayis and Massam (2005), or Laplace's approximation, which needs a
        large ``b``.
    draws : int, default 10000
        Monte Carlo draws for each incomplete component.
    random_seed : int or Generator, optional

    Returns
    -------
    value, standard_error : float
        A named tuple. The error is 0 for a closed form, and NaN for Laplace's approximation.

    See Also
    --------
    graph_log_marginal_likelihood : A ratio of two such constants.

    References
    ----------
    Atay-Kayis, A. and Massam, H. (2005). A Monte Carlo method for computing the marginal likelihood
    in nondecomposable Gaussian graphical models. *Biometrika* 92.

    Wang, H. and Li, S. Z. (2012). Efficient Gaussian graphical model determination under G-Wishart
    prior distributions. *Electronic Journal of Statistics* 6.

    Examples
    --------
    >>> round(pg.gwishart_log_normalizer(np.zeros((2, 2))).value, 4)  # log(2 pi)
    1.8379
    """
    return _estimate(_law(graph, b, D, first_labels([graph, D])), method, draws, random_seed)


def graph_log_marginal_likelihood(
    graph: TableLike | nx.Graph,
    S: TableLike,
    n: float,
    b: float = 3,
    D: TableLike = None,
    *,
    method: str = "monte_carlo",
    draws: int = 10_000,
    random_seed: Seed = None,
) -> LogEstimate:
    """Return ``log p(Y | G)`` for centred normal rows: equation (1.3) of Wang and Li (2012).

    Parameters
    ----------
    graph : adjacency matrix or networkx.Graph
    S : matrix
        ``Y.T @ Y``.
    n : scalar
        Number of rows.
    b, D, method, draws, random_seed
        As for `gwishart_log_normalizer`. ``method`` applies to the posterior's constant. The
        prior's, where ``b`` is small, is always estimated by Monte Carlo.

    Returns
    -------
    value, standard_error : float
        A named tuple.

    See Also
    --------
    gwishart_log_normalizer : Each of its two constants.
    top_graphs : The likeliest graphs, by sampling.

    References
    ----------
    Wang, H. and Li, S. Z. (2012). Efficient Gaussian graphical model determination under G-Wishart
    prior distributions. *Electronic Journal of Statistics* 6.
    """
    labels = first_labels([graph, S, D])
    prior = _law(graph, b, D, labels)
    scatter = np.asarray(align("S", S, labels), dtype=float)
    if not 0 <= n < np.inf:
        raise ValueError(f"n is the number of rows and cannot be {n}.")
    check_scatter("S", scatter, n, len(prior.rate))
    rng = np.random.default_rng(random_seed)
    after = _estimate(Law(prior.structure, prior.df + n, prior.rate + scatter), method, draws, rng)
    before = _estimate(prior, "monte_carlo", draws, rng)
    value = after.value - before.value - 0.5 * n * len(scatter) * np.log(2.0 * np.pi)
    return LogEstimate(float(value), float(np.hypot(after.standard_error, before.standard_error)))


def _law(graph: TableLike | nx.Graph, b: float, D: TableLike, labels: Labels) -> Law:
    adjacency = np.asarray(align("graph", without_weights(graph), labels), dtype=float)
    check_square("graph", adjacency)
    rate = np.eye(len(adjacency)) if D is None else np.asarray(align("D", D, labels), dtype=float)
    check_square("D", rate, len(adjacency))
    check_gwishart({"graph": adjacency, "b": np.asarray(b), "D": rate})
    return Law(Structure(adjacency), float(b), rate)


def _estimate(law: Law, method: str, draws: int, random_seed: Seed) -> LogEstimate:
    check_choice("method", method, ("monte_carlo", "laplace"))
    if method == "laplace" and law.structure.incomplete:
        return LogEstimate(law.log_laplace(), np.nan)
    rng = np.random.default_rng(random_seed)
    value, error, effective = law.log_monte_carlo(rng, check_count("draws", draws, 2))
    if effective < 30:
        warnings.warn(
            f"The estimate rests on about {effective:.0f} effective draws, so it is probably too "
            "low and its standard error too small. Raise draws, or for a large b use "
            "method='laplace'.",
            stacklevel=3,
        )
    return LogEstimate(value, error)
