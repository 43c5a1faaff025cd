"""How much of each verdict the prior decides.

The network is sampled again under its own prior and under four others, as one batch. The data enter
through the mean scatter matrix that the first run recorded, so no table and no design is needed.
Each edge's log odds then move by as much as they do within the batch. That cancels most of what the
batch gets wrong: its hyperparameters are fixed, and where rows are latent its likelihood is only a
normal one that has the right slope and about the right curvature.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit, logit, ndtri

from pymc_graphs.backend.aliases import Seed, Tensor, Trace
from pymc_graphs.backend.resources import PYTENSOR_LOCK
from pymc_graphs.backend.versions import get_group
from pymc_graphs.components.scatter import ScatterMatrix
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.gwishart import BernoulliGraph, GWishart
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoe
from pymc_graphs.distributions.lasso import AdaptiveGraphicalLasso, CovarianceLasso, GraphicalLasso
from pymc_graphs.distributions.recording import Notes, write_notes
from pymc_graphs.distributions.spike_slab import SpikeSlabCovariance, SpikeSlabPrecision
from pymc_graphs.kernels.arrays import Array, Indices, outer, root_diagonal, symmetric
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.sampling.entry import sample
from pymc_graphs.stats.diagnostics import monte_carlo_error
from pymc_graphs.stats.edges import best_first, check_bayes_factor, pair_table, verdicts
from pymc_graphs.stats.prior_odds import (
    SURE,
    bayes_factors,
    edge_log_odds,
    mean_parameter,
    prior_inclusion,
    shared_pi,
)
from pymc_graphs.stats.trace import GraphTrace, each_table, sampled_traces
from pymc_graphs.study.study import KINDS

_FAMILIES = {
    family.rv_op.family: family
    for family in (
        SpikeSlabPrecision,
        SpikeSlabCovariance,
        GraphicalLasso,
        CovarianceLasso,
        AdaptiveGraphicalLasso,
        GraphicalHorseshoe,
    )
}
# The largest root mean square error of the uncertain probabilities that passes in silence.
_TOLERATED_ERROR = 0.05
_INTERVAL = 0.95
# Bayes factors beyond the conclusive one, divided by this, count about alike.
_RESOLUTION = 0.1
_LENGTHS: dict[str, Any] = {
    "draws": 250,
    "tune": 50,
    "chains": 2,
    "compute_convergence_checks": False,
}


class _Variant(NamedTuple):
    """The factors on the width of the edges' prior, and on their prior odds."""

    width: float
    odds: float


def prior_sensitivity(
    idata: Trace,
    var_name: str | None = None,
    *,
    factor: float = 2.5,
    bayes_factor: float = 10.0,
    **sample_kwargs: Any,
) -> pd.DataFrame:
    """Return, for each edge, how far other reasonable priors would move it.

    It tries four: a slab that is ``factor`` times as wide or as narrow as the one that was learned,
    and odds of an edge that are ``factor`` times as high or as low. That takes less time than
    two fits. For latent rows, as under the copula or with subjects, it is an approximation. A
    G-Wishart gets no wider than at ``b=3``, where an edge's standard deviation is 0.5.

    Parameters
    ----------
    idata
        The result of `learn_graph`.
    var_name : str, optional
        ``"omega_between"`` for the network between subjects.
    factor : float, default 2.5
    bayes_factor : float, default 10
        As for `edge_summary`.
    **sample_kwargs
        Passed to `sample`, such as ``random_seed``, ``cores`` and ``draws``, here 250 to 500. A
        warning asks for more of those if the Monte Carlo error is above 0.05.

    Returns
    -------
    pandas.DataFrame
        With the rows of `edge_summary`.

        ``probability``, ``lowest``, ``highest``, ``mcse``
            The edge's probability; its extremes over all five priors; and their Monte Carlo error.
            Under the lassos and the horseshoe these are of the (partial) correlation.
        ``evidence``
            The verdict of `edge_summary`. Under those priors it is ``excludes_zero``.
        ``robust``
            Whether the verdict is the same under all five.

    See Also
    --------
    plot_prior_sensitivity : Draws it.

    Examples
    --------
    >>> idata = pg.learn_graph(np.log(pg.datasets.load_sachs())[:850])  # doctest: +SKIP
    >>> pg.prior_sensitivity(idata).query("not robust")  # doctest: +SKIP
    """
    check_bayes_factor(bayes_factor)
    if isinstance(factor, bool) or not 1 < factor <= 10:
        raise ValueError(f"factor must be above 1 and at most 10; got {factor!r}.")
    traces = sampled_traces(idata, var_name)
    variants = [_Variant(1.0, 1.0), _Variant(1 / factor, 1.0), _Variant(factor, 1.0)]
    if traces[0].has_indicators:
        variants += [_Variant(1.0, 1 / factor), _Variant(1.0, factor)]
    # A large graph has more edges to average over, and each of its draws costs more.
    options = _LENGTHS | {"draws": int(np.clip(15_000 / traces[0].p, 250, 500))} | sample_kwargs
    share = worth_of_rows(traces, options.get("random_seed"))
    refits = iter(_refit(traces, variants, share, options))

    def compare(trace: GraphTrace) -> pd.DataFrame:
        own = [next(refits) for _ in variants]
        if trace.has_indicators:
            return _with_indicators(trace, own, bayes_factor)
        return _without_indicators(trace, own)

    table = each_table(traces, compare)
    if "probability" in table:
        _warn_if_noisy(table, options["draws"])
    return table


def _warn_if_noisy(table: pd.DataFrame, draws: int) -> None:
    errors = table["mcse"][(table["highest"] > 0.1) & (table["lowest"] < 0.9)]
    if len(errors) and not (error := np.sqrt(np.mean(errors.to_numpy() ** 2))) <= _TOLERATED_ERROR:
        enough = (
            4 * draws if np.isnan(error) else draws * np.ceil(2 * (error / _TOLERATED_ERROR) ** 2)
        )
        warnings.warn(
            f"lowest and highest have a Monte Carlo error of about {error:.2f}, so some edges look "
            f"less robust than they are. Pass draws={max(enough, 250):.0f}.",
            stacklevel=3,
        )


# The batch.


def _setting(trace: GraphTrace, name: str) -> float:
    """Return what `learn_graph` recorded of this network."""
    attributes = get_group(trace.idata, "posterior").attrs
    suffix = trace.name.removeprefix(KINDS.get(trace.kind, ""))
    if trace.is_varying:
        raise ValueError(
            f"{trace.name!r} has no prior on its edges, and varies about a network that has. "
            "Leave out var_name."
        )
    if name + suffix not in attributes or trace.statistic(trace.name, trace_format.SCATTER) is None:
        raise ValueError(
            "prior_sensitivity needs what learn_graph records of the data, which this trace lacks. "
            "Run learn_graph again. For a model of your own, sample it under each prior."
        )
    return float(attributes[name + suffix])


def _mean_over_chains(trace: GraphTrace, item: str) -> Array:
    values = trace.statistic(trace.name, item)
    assert values is not None
    return values.mean(values.dims[:1] if "chain" in values.dims else ()).to_numpy()


def worth_of_rows(traces: list[GraphTrace], seed: Seed) -> float:
    """Return how much the data say, as a share of what their latent rows would if they were seen.

    `learn_graph` has guessed that. A short run shows by how much the guess makes the edges'
    posteriors too narrow or too wide.
    """
    guess = _setting(traces[0], "row_worth")
    if guess > 1.0 - 1e-9:
        return 1.0
    options = _LENGTHS | {"chains": 1, "cores": 1, "quiet": True, "random_seed": seed}
    trials = _refit(traces, [_Variant(1.0, 1.0)], guess, options)
    ratios = np.concatenate(
        [_variances(trial) / _variances(trace) for trace, trial in zip(traces, trials, strict=True)]
    )
    if np.isnan(ratios).all():
        return guess
    return min(1.0, guess * float(np.exp(np.nanmean(np.log(ratios)))))


def _variances(trace: GraphTrace) -> Array:
    """Return each edge's variance where it is present, and NaN if it is mostly absent."""
    parts = []
    for pairs in trace.blocks():
        draws = trace.strength(pairs).reshape(-1, len(pairs))
        is_present = np.ones(draws.shape, bool)
        if trace.has_indicators:
            is_present = trace.conditional_inclusion(pairs).reshape(draws.shape) > 0.5
        variances = np.ma.array(draws, mask=~is_present).var(axis=0).filled(np.nan)
        parts.append(np.where((is_present.mean(axis=0) > 0.5) & (variances > 0), variances, np.nan))
    return np.concatenate(parts)


def _statistics(trace: GraphTrace, share: float) -> tuple[float, Array]:
    """Return the ``(n, S)`` of normal rows that say about as much as the data do.

    The mean of the latent rows' gradient is that of the data's likelihood, but they would overstate
    its curvature. So the rows that the data are not worth are taken out at the posterior mean.
    """
    n = float(_mean_over_chains(trace, trace_format.ROWS))
    scatter = _mean_over_chains(trace, trace_format.SCATTER)
    if share == 1.0:
        return n, scatter
    covariances = map(inverse, trace.precisions(1000, unit_scores=False))
    covariance = sum(covariances, np.zeros(scatter.shape)) / min(1000, trace.n_draws)
    units = outer(root_diagonal(covariance))
    values, vectors = np.linalg.eigh((scatter - (1.0 - share) * n * covariance) / units)
    return share * n, symmetric((vectors * values.clip(1e-6 * n)) @ vectors.T * units)


def _refit(
    traces: list[GraphTrace], variants: list[_Variant], share: float, options: dict[str, Any]
) -> list[GraphTrace]:
    """Sample each graph under each variant, in that order."""
    statistics = [_statistics(trace, share) for trace in traces]
    counts, scatters = (
        np.repeat(part, len(variants), axis=0) for part in zip(*statistics, strict=True)
    )
    with PYTENSOR_LOCK, pm.Model(model=None) as model:
        declare = _gwisharts if traces[0].family == "gwishart" else _shrinkage_priors
        matrix = declare(traces, variants)
        if traces[0].kind == "precision":
            ScatterMatrix("S", counts, tau=matrix, observed=scatters)
        else:
            ScatterMatrix("S", counts, cov=matrix, observed=scatters)
    write_notes(model, Notes(scaled_priors=["matrix"]))
    return sampled_traces(sample(model=model, **options), "matrix")


def _pi(trace: GraphTrace, variant: _Variant) -> Array:
    return expit(logit(shared_pi(trace)) + np.log(variant.odds))


def _stacked(parts: list[Any]) -> Array:
    """Stack a parameter of each matrix. One that is the same for all pairs becomes a number."""
    values = np.array(parts)
    if values.ndim == 3 and not np.ptp(values[:, *np.triu_indices(len(parts[0]), 1)], axis=1).any():
        return values[:, 0, 1]
    return values


def _gwisharts(traces: list[GraphTrace], variants: list[_Variant]) -> Tensor:
    """A lone edge's partial correlation has the variance ``1 / (b + 1)``."""
    pis, bs, rates = [], [], []
    for trace in traces:
        diagonal = trace.draws.diagonal(axis1=2, axis2=3).mean(axis=(0, 1))
        for variant in variants:
            pis.append(_pi(trace, variant))
            bs.append(max(3.0, (_setting(trace, "b") + 1.0) / variant.width**2 - 1.0))
            rates.append(np.diag((bs[-1] - 2.0) / diagonal))
    graph = BernoulliGraph("graph", pi=_stacked(pis), shape=np.shape(rates))
    return GWishart("matrix", graph, np.array(bs), np.array(rates), shape=np.shape(rates))


def _shrinkage_priors(traces: list[GraphTrace], variants: list[_Variant]) -> Tensor:
    first, shared = traces[0], {}
    each = [_parameters(trace, variant) for trace in traces for variant in variants]
    stacked = {name: _stacked([values[name] for values in each]) for name in each[0]}
    if first.has_sizes:
        shared = {name: first.parameter(name).mean(axis=(0, 1)) for name in ("sizes", "weights")}
        shared["signs"] = mean_parameter(first, "signs")
        shared["classes"] = mean_parameter(first, "classes").round()
    family = SpikeSlabPrecision if first.has_sizes else _FAMILIES[first.family]
    return family("matrix", shape=(len(each), first.p, first.p), **stacked, **shared)


def _parameters(trace: GraphTrace, variant: _Variant) -> dict[str, Any]:
    """Other units widen the prior of every entry. The diagonal and any spike are then put back."""
    power = -0.5 if trace.kind == "precision" else 0.5
    scale, lam = (trace.parameter(name).mean(axis=(0, 1)) for name in ("scale", "lam"))
    values = {"scale": scale * variant.width**power, "lam": lam}
    edge = [name for name in ("v0", "v1", "r", "s", "tau") if name in trace.parameters]
    values |= {name: mean_parameter(trace, name) for name in edge}
    if edge:  # without any, lam is the edges' own parameter
        values["lam"] = lam * variant.width
    if trace.has_indicators:
        spike = np.minimum(values["v0"] / variant.width, 0.9 * values["v1"])
        values |= {"pi": _pi(trace, variant), "v0": spike}
    return values


# Moving the first run's answers by the differences within the batch.


def _with_indicators(trace: GraphTrace, refits: list[GraphTrace], threshold: float) -> pd.DataFrame:
    table = pair_table(trace, _INTERVAL, None)
    probability, prior = table["probability"].to_numpy(), prior_inclusion(trace)
    means, errors = np.array([_moments(refit, refit.inclusion) for refit in refits]).swapaxes(0, 1)
    moved = _moved(probability, means, prior, _RESOLUTION / threshold)
    log_odds = np.where(
        moved >= SURE, np.maximum(edge_log_odds(trace, probability), logit(SURE)), logit(moved)
    )
    with np.errstate(invalid="ignore"):  # where the prior forces or forbids an edge
        priors = logit([prior_inclusion(refit) for refit in refits])
        found = [
            verdicts(bayes_factors(row, prior), threshold)
            for row in log_odds - (priors - priors[0])
        ]
    table = table.assign(lowest=moved.min(axis=0), highest=moved.max(axis=0))
    table = table.assign(mcse=np.hypot(errors[0], errors[1:].max(axis=0)), evidence=found[0])
    table["robust"] = np.all([other.codes == found[0].codes for other in found], axis=0)
    return _in_order(table, "probability", "evidence")


def _moved(probability: Array, refitted: Array, prior: Array, weight: float) -> Array:
    """Multiply the odds by those of each refit over those of the first.

    The odds of a nearly certain pair are mostly noise. So all probabilities are first mixed with
    the prior's, which has this ``weight``, and that is undone afterwards.
    """
    with np.errstate(invalid="ignore"):
        logs = logit((1.0 - weight) * np.vstack([probability, refitted]) + weight * prior)
        moved = (expit(logs[0] + logs[1:] - logs[1]) - weight * prior) / (1.0 - weight)
    moved[0] = probability
    return np.where((prior > 0) & (prior < 1), moved.clip(0.0, 1.0), probability)


def _without_indicators(trace: GraphTrace, refits: list[GraphTrace]) -> pd.DataFrame:
    """The ends of each interval move as those of a normal law would."""
    table, name = pair_table(trace, _INTERVAL, None), trace.strength_name
    means, errors = np.array([_moments(refit, refit.strength) for refit in refits]).swapaxes(0, 1)
    spreads = np.array(
        [
            np.concatenate([r.strength(pairs).std(axis=(0, 1)) for pairs in r.blocks()])
            for r in refits
        ]
    )
    shifts, growth = means - means[0], ndtri(0.5 + _INTERVAL / 2) * (spreads - spreads[0])
    lower, upper = (
        table["lower"].to_numpy() + shifts - growth,
        table["upper"].to_numpy() + shifts + growth,
    )
    excludes = (lower > 0) | (upper < 0)
    table = table.assign(
        lowest=table[name] + shifts.min(axis=0), highest=table[name] + shifts.max(axis=0)
    )
    table["mcse"] = np.hypot(errors[0], errors[1:].max(axis=0))
    table["robust"] = np.all(excludes == excludes[0], axis=0)
    return _in_order(table, name, "excludes_zero")


def _moments(trace: GraphTrace, draws_of: Callable[[Indices], Array]) -> Array:
    """Return the mean of each pair's draws, and its Monte Carlo error."""
    parts = [(x.mean(axis=(0, 1)), monte_carlo_error(x)) for x in map(draws_of, trace.blocks())]
    return np.hstack(parts)


def _in_order(table: pd.DataFrame, estimate: str, verdict: str) -> pd.DataFrame:
    return best_first(table)[
        ["source", "target", estimate, "lowest", "highest", "mcse", verdict, "robust"]
    ]
