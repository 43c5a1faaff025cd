"""How many rows a new study needs, by simulating it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from pymc_graphs.backend.aliases import Seed, TableLike, Trace
from pymc_graphs.backend.resources import run_jobs
from pymc_graphs.backend.versions import get_group
from pymc_graphs.kernels.arrays import Array, outer, symmetric, unit_diagonal
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.priors import SizedSlab
from pymc_graphs.kernels.columns.sizes import NO_HYPERPRIORS
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse
from pymc_graphs.kernels.numerics.variates import wishart_root
from pymc_graphs.modes.pilot import run_pilot_on_matrix
from pymc_graphs.stats.edges import check_bayes_factor, verdicts
from pymc_graphs.stats.prior_odds import SURE, bayes_factors, common_inclusion
from pymc_graphs.stats.trace import sampled_traces
from pymc_graphs.study.priors import default_law
from pymc_graphs.study.sensitivity import worth_of_rows
from pymc_graphs.study.study import FEWEST_ROWS, Level
from pymc_graphs.tables.checks import check_count, check_fraction, check_positive_definite
from pymc_graphs.tables.labels import align

# The sweeps of a fit that are burn-in, and then its batches and the sweeps in each.
_BURN_IN, _BATCHES, _SWEEPS = 80, 40, 8
# The share of the simulated studies whose sensitivity lies between ``lower`` and ``upper``.
_INTERVAL = 0.8


def plan_sample(
    network: Trace | TableLike,
    sizes: Sequence[int],
    var_name: str | None = None,
    *,
    negligible: float = 0.0,
    bayes_factor: float = 10.0,
    repeats: int = 40,
    n_jobs: int | None = -1,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Return what studies of several sizes can expect to find of a network.

    It simulates independent normal rows, and fits them under the default prior of `learn_graph`.
    An edge is found if its probability is above 0.5, as in `select_graph`.

    Parameters
    ----------
    network : result of sampling, or matrix
        A pilot study, each of whose simulations takes another draw as the truth. The new study is
        taken to lose as much to ties and missing cells as it did. Or a precision matrix, whose
        zeros are the absent edges.
    sizes : sequence of int
        Numbers of rows.
    var_name : str, optional
        Needed where the trace holds several graphs.
    negligible : float, default 0
        A real edge whose partial correlation is no larger is not missed, and is not false either.
        The lassos and the horseshoe have no zeros, and need it.
    bayes_factor : float, default 10
        As for `edge_summary`.
    repeats : int, default 40
        The simulated studies of each size.
    n_jobs : int, default -1
        Studies to fit at once, on joblib's current backend; by default one on each core.
    progressbar : bool, default True
    random_seed : int or Generator, optional

    Returns
    -------
    pandas.DataFrame
        With a row for each ``size``, and the means over its studies.

        ``sensitivity``, ``lower``, ``upper``
            The share of the real edges that are found, and the range that holds it in 80% of the
            studies. They are missing if the network has no edge.
        ``false_discovery``
            The share of the edges found that are not real; 0 in a study that finds none.
        ``conclusive``
            The share of all pairs whose ``evidence`` is for or against an edge.

    See Also
    --------
    plot_sample_plan : Draws it.

    Examples
    --------
    >>> truth = pg.simulate.precision_matrix("ar2", 10)
    >>> pg.plan_sample(truth, [100, 200, 400])  # doctest: +SKIP
    """
    check_bayes_factor(bayes_factor)
    if negligible != 0:
        check_fraction("negligible", negligible)
    sizes = sorted({check_count("sizes", size, FEWEST_ROWS) for size in np.ravel(sizes).tolist()})
    if not sizes:
        raise ValueError("sizes is empty. Pass numbers of rows, such as [100, 200, 400].")
    rng, repeats = np.random.default_rng(random_seed), check_count("repeats", repeats)
    if hasattr(network, "posterior") or var_name is not None:
        truths, information = _draws(network, var_name, negligible, repeats, rng)
    else:
        truths, information = [_checked_matrix(network)], 1.0
    jobs = {
        f"study {k + 1} of {size} rows": (
            truths[k % len(truths)],
            max(round(size * information), FEWEST_ROWS),
            negligible,
            bayes_factor,
        )
        for size in sizes
        for k in range(repeats)
    }
    outcomes = run_jobs(
        _study, jobs, "studies", n_jobs=n_jobs, progressbar=progressbar, random_seed=rng
    )
    scores = pd.DataFrame([outcome.result or {} for outcome in outcomes])
    by_size = scores.groupby(pd.Index(np.repeat(sizes, repeats), name="size"))
    table = by_size.mean()
    table.insert(1, "lower", by_size["sensitivity"].quantile(0.5 - _INTERVAL / 2))
    table.insert(2, "upper", by_size["sensitivity"].quantile(0.5 + _INTERVAL / 2))
    return table


def _checked_matrix(network: TableLike) -> Array:
    try:
        matrix = np.asarray(align("network", network, None), dtype=float)
    except TypeError:
        raise TypeError("network must be a result of sampling, or a precision matrix.") from None
    if matrix.ndim == 2 and not matrix.diagonal().any():
        raise ValueError(
            "network has 0 on its diagonal, as partial correlations have. For their precision "
            "matrix, pass np.eye(len(network)) - network."
        )
    check_positive_definite("network", matrix)
    return matrix


def _draws(
    idata: Trace, var_name: str | None, negligible: float, count: int, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """Return precision matrices, and the share of a normal row's information that a row had."""
    trace, *others = sampled_traces(idata, var_name)
    if others:
        raise ValueError(
            f"network is a batch. Plan for one at a time, as in idata.sel(**{trace.where})."
        )
    if trace.kind != "precision":
        raise ValueError(
            f"plan_sample plans for a precision graph, and {trace.name!r} is a {trace.kind}. Fit "
            "the pilot with kind='precision', or name its matrix in var_name."
        )
    truths = list(trace.precisions(count))
    has_zeros = not trace.parameter("v0").any() if trace.is_spike_slab else trace.has_indicators
    if not has_zeros and not negligible:
        raise ValueError(
            f"No draw of {trace.name!r} has an edge of exactly 0, so all would count as real. Say "
            "which are too small to matter, as in negligible=0.05."
        )
    attributes = get_group(idata, "posterior").attrs
    if trace.name != "omega":  # gaps and ties cost the network between subjects hardly anything
        return truths, 1.0
    information = float(attributes.get("information", 1.0))
    # Where subjects vary, the edges' spread shows how many they are, and not what a row tells.
    if information < 1.0 and "varying_subjects" not in attributes:
        information = worth_of_rows([trace], rng)
    return truths, information


def _study(truth: Array, n: int, negligible: float, threshold: float, seed: int) -> dict[str, Any]:
    rng, pairs = np.random.default_rng(seed), np.triu_indices(len(truth), 1)
    root = cholesky(inverse(truth)) @ wishart_root(rng, n - 1.0, len(truth))
    probabilities, law = fit_by_default(rng, symmetric(root @ root.T), n)
    factors = bayes_factors(logit(probabilities.clip(0.0, SURE)), np.array(common_inclusion(law)))
    real, found = np.abs(unit_diagonal(truth)[pairs]), probabilities > 0.5
    # The inverse of a covariance matrix has rounding errors where it should have zeros.
    is_absent = real < 1e-9
    matters = ~is_absent & (real > negligible)
    return {
        "sensitivity": found[matters].mean() if matters.any() else np.nan,
        "false_discovery": is_absent[found].mean() if found.any() else 0.0,
        "conclusive": np.mean(verdicts(factors, threshold) != "inconclusive"),
    }


def fit_by_default(rng: np.random.Generator, scatter: Array, n: int) -> tuple[Array, SizedSlab]:
    """Run the chain of `learn_graph` on ``n`` centred rows, without the seconds that a model takes.

    Returns the pairs' probabilities, and the prior at its hyperparameters' posterior means.
    """
    pilot = run_pilot_on_matrix(scatter / (n - 1), n, point_mass=True)
    law, scatter = (
        default_law(Level(pilot.scale, n, *pilot[1:])),
        scatter / outer(pilot.scale),
    )
    chain = MatrixChain("precision", np.diag(n / scatter.diagonal()), "auto")
    chain.sweep(rng, n - 1, scatter, law, _BURN_IN)
    inclusion, weights, pi = np.zeros(scatter.shape), np.zeros(law.weights.shape), 0.0
    for _ in range(_BATCHES):
        chain.sweep(rng, n - 1, scatter, law, _SWEEPS)
        (odds,) = law.hyperpriors.odds
        inclusion += chain.inclusion / _BATCHES
        weights += law.present_weights / _BATCHES
        pi += odds / (1.0 + odds) / _BATCHES
    mean = replace(law, pi=np.full(scatter.shape, pi), weights=weights, hyperpriors=NO_HYPERPRIORS)
    return inclusion[np.triu_indices(len(scatter), 1)], mean
