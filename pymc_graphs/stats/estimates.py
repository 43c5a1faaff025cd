"""Estimates from the matrix's draws, and predictions of some cells from the others."""

import json
import math
import warnings
from collections.abc import Hashable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from pymc_graphs.backend.aliases import Seed, TableLike, Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, unit_diagonal
from pymc_graphs.kernels.latent.missing import find_patterns, impute
from pymc_graphs.kernels.latent.scores import (
    central_scores,
    draw_behind_counts,
    draw_within_bounds,
    margin,
    score_bounds,
)
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.stats.trace import (
    GraphTrace,
    each_array,
    each_table,
    graph_records,
    sampled_traces,
)
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.checks import check_fraction
from pymc_graphs.tables.labels import align, positions
from pymc_graphs.tables.reading import Table, as_frame, read_cells

# The name of a variable of the posterior, or numbers; None for what the trace records.
NameOrValue: TypeAlias = str | ArrayLike | None


def partial_correlations(idata: Trace, var_name: str | None = None) -> xr.DataArray:
    """Return the draws of the partial correlations, with the matrix's dimensions.

    The diagonal is 1. A covariance matrix is inverted first.

    Parameters
    ----------
    idata
        The result of sampling.
    var_name : str, optional
        Needed only where the trace holds several matrices.

    See Also
    --------
    edge_summary : Their means and intervals.

    Examples
    --------
    >>> rho = pg.partial_correlations(idata)  # doctest: +SKIP
    >>> (rho.sel(node="PKA", node_="PKC") > 0.1).mean()  # doctest: +SKIP
    """
    trace = sampled_traces(idata, var_name)[0]
    trace.require_matrix()
    draws = trace.with_sample_dims(get_group(idata, "posterior")[trace.name])
    omega = draws.to_numpy() if trace.kind == "precision" else np.linalg.inv(draws.to_numpy())
    values = 0.0 - unit_diagonal(omega)
    values[..., np.arange(trace.p), np.arange(trace.p)] = 1.0
    return draws.copy(data=values).rename("partial_correlation")


def stein_estimate(
    idata: Trace, var_name: str | None = None, *, nu: NameOrValue = None
) -> xr.DataArray:
    """Return the Bayes estimate of the covariance matrix under Stein's loss.

    It is the inverse of the precision's posterior mean: equation (6) of Wang (2012). For a copula
    each draw is first brought to unit variances. For Student t rows the covariance is
    ``nu / (nu - 2)`` times the scale matrix.

    Parameters
    ----------
    idata
        The result of sampling, with a precision or a covariance prior.
    var_name : str, optional
        Needed only where the trace holds several matrices.
    nu : str or float, optional
        As for `predict`.

    See Also
    --------
    predict : Some columns from the others.

    References
    ----------
    Wang, H. (2012). Bayesian graphical lasso models and efficient posterior computation. *Bayesian
    Analysis* 7.
    """
    return each_array(sampled_traces(idata, var_name), lambda trace: _stein_estimate(trace, nu))


def _stein_estimate(trace: GraphTrace, nu: NameOrValue) -> xr.DataArray:
    trace.require_matrix()
    factors = np.maximum(1.0 - 2.0 / degrees_of_freedom(trace, nu).ravel(), 0.0)
    if np.mean(factors == 0) > 0.5:
        raise ValueError(
            "The rows are Student t with nu of 2 or less, so they have no covariance. For their "
            "scale matrix, pass nu=np.inf."
        )
    swept = trace.statistic(trace.name, "mean")
    count = trace.n_draws
    plain = trace.kind == "precision" and not trace.is_copula and np.ptp(factors) == 0
    # The mean over all sweeps no longer applies once the user has cut draws away.
    if swept is not None and swept.attrs["stored_draws"] == count and plain:
        mean = factors[0] * swept.to_numpy().reshape(-1, trace.p, trace.p).mean(axis=0)
    else:
        terms = map(np.multiply, factors, trace.precisions(count))
        mean = sum(terms, np.zeros((trace.p, trace.p))) / count
    return trace.labelled(inverse(mean), "covariance")


def degrees_of_freedom(trace: GraphTrace, nu: NameOrValue) -> Array:
    """Return the rows' Student t ``nu`` as (chain, draw); infinity for normal rows."""
    posterior = get_group(trace.idata, "posterior")
    recorded = trace.statistic(trace.name, "nu")
    is_unknown = recorded is None or bool(recorded.isnull().any())
    if nu is None and is_unknown and "likelihood" in posterior.attrs:  # from learn_graph
        nu = "nu" if posterior.attrs["likelihood"] == "student_t" else np.inf
    if nu is None:
        nu = np.inf if trace.is_copula else recorded
        if nu is None or np.any(np.isnan(nu)):
            warnings.warn(
                "The trace does not show that the rows are normal or Student t with "
                f"{trace.name!r} as it is, unscaled. They are taken to be normal. Pass nu=np.inf "
                "to confirm that, or for Student t rows their nu, as a number or a name.",
                stacklevel=1,
            )
            nu = np.inf
    elif isinstance(nu, str):
        if nu not in posterior:
            raise ValueError(f"nu must name a variable of the posterior; got {nu!r}.")
        nu = trace.part_of(posterior[nu])
    values = trace.with_sample_dims(nu).to_numpy() if isinstance(nu, xr.DataArray) else np.array(nu)
    if values.ndim not in (0, 2) or not np.all(values > 0):
        raise ValueError("nu must be one positive number for all rows, or np.inf.")
    return np.broadcast_to(values.astype(float), trace.draws.shape[:2])


# Predicting some cells of a row from its others.


# Hidden rows are swept so often under the first draw of the posterior, and under each later one.
_FIRST_SWEEPS, _SWEEPS = 50, 3
# NumPy draws no count beyond this.
_MOST_LOG_RATE = 40.0
# A draw of the precision, and of the rows' mean.
_Law = tuple[Array, Array]
# For the cells that are predicted: their expected values under one law, and draws of them.
_Outcome = tuple[Array, list[Array]]


def predict(
    idata: Trace,
    data: TableLike,
    var_name: str | None = None,
    *,
    mean: NameOrValue = None,
    nu: NameOrValue = None,
    exposure: TableLike = None,
    interval: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Predict the cells that a table lacks from those that it has.

    The rows may be normal, Student t, those of a `GaussianCopula`, or the counts of `learn_graph`.
    A copula takes its margins from the fitted table, and predicts categories that are words as
    their codes 0, 1, ...

    Parameters
    ----------
    idata
        The result of sampling.
    data : table
        New rows. Columns that it leaves out, and NaN cells, are predicted. A table without labels
        must have a column for every node.
    var_name : str, optional
        Needed only where the trace holds several matrices.
    mean : str or array, optional
        The rows' mean: the name of a vector in the posterior, or numbers. It is required unless the
        trace is from `learn_graph`, and all rows of a group have one mean. The matrix must be the
        rows' precision or covariance as it is. For counts and the copula, both are those of the
        latent rows.
    nu : str or float, optional
        The rows' degrees of freedom: the name of a scalar in the posterior, or a number;
        ``np.inf`` for normal rows. The Gibbs steps record it, so it is needed only where a warning
        asks for it.
    exposure : float, vector or table, optional
        That of the new rows, if counts were fitted with one.
    interval : float, default 0.95
        Mass of the predictive interval.
    random_seed : int or Generator, default 0

    Returns
    -------
    pandas.DataFrame
        ``row``, ``column``, ``mean``, ``lower`` and ``upper`` for each predicted cell. A batch
        predicts every row under each of its matrices, and a first column says which.

    See Also
    --------
    stein_estimate : The covariance matrix.
    ecm : Imputes without intervals.
    """
    check_fraction("interval", interval)
    traces = sampled_traces(idata, var_name)
    table = read_cells(_as_fitted(traces[0], as_frame(data)))
    arguments = table, mean, nu, exposure, interval, random_seed
    return each_table(traces, lambda trace: _predict(trace, *arguments))


def _levels(trace: GraphTrace) -> dict[Hashable, pd.Index]:
    """Return the categories of those nodes of a copula that were fitted by their codes."""
    population = graph_records(trace.idata)[trace.name].population or trace.name
    key = trace_format.entry(population, trace_format.LEVELS)
    if (entry := get_group(trace.idata, "constant_data").get(key)) is None or not trace.is_copula:
        return {}
    levels = json.loads(entry[entry.dims[0]].item())
    return {node: pd.Index(own) for node, own in zip(trace.labels, levels, strict=True) if own}


def _are_numbers(levels: pd.Index) -> bool:
    return levels.dtype.kind in "iuf" and levels.is_monotonic_increasing


def _as_fitted(trace: GraphTrace, frame: pd.DataFrame) -> pd.DataFrame:
    """Give categories the codes that they had in the fit. Rising numbers stand for themselves."""
    frame = frame.copy()
    for node, levels in _levels(trace).items():
        if node not in frame:
            continue
        seen, given = frame[node].notna(), frame[node].astype(object)
        codes = levels.get_indexer(given.map(str) if levels.inferred_type == "string" else given)
        if len(unknown := given[seen & (codes < 0)].unique()):
            raise ValueError(
                f"The {named('column', [node])} of data has the {named('value', unknown)}, but was "
                f"fitted with the {named('level', levels)}. Use those."
            )
        frame[node] = np.where(seen, levels[codes] if _are_numbers(levels) else codes, np.nan)
    return frame


def _predict(
    trace: GraphTrace,
    table: Table,
    mean: NameOrValue,
    nu: NameOrValue,
    exposure: TableLike,
    interval: float,
    random_seed: Seed,
) -> pd.DataFrame:
    values, rng = _by_node(trace, table, "data"), np.random.default_rng(random_seed)
    missing, are_counts = np.isnan(values), _is_of_counts(trace)
    if not missing.any():
        raise ValueError("data has nothing to predict. Drop those columns, or set cells to NaN.")
    if exposure is not None and not are_counts:
        raise ValueError("exposure is for a fit of counts by learn_graph. Leave it out.")
    most = int(np.clip(2e7 / missing.sum(), 50, 1000))
    centres = _centres(trace, mean)[trace.thinned(most)]
    # Scores that have a mean of their own are in its units.
    is_free = _has_centre(trace) or (trace.family == "gwishart" and not centres.any())
    precisions = (np.array(omega, order="C") for omega in trace.precisions(most, is_free))
    laws, repeats = zip(precisions, centres, strict=True), math.ceil(2 * most / len(centres))
    if trace.is_copula:
        outcomes = _answers(rng, values, laws, repeats, *_margins(trace))
    elif are_counts:
        outcomes = _counts(rng, values, laws, repeats, _log_exposure(trace, exposure, table))
    else:
        freedoms = degrees_of_freedom(trace, nu)[trace.thinned(most)]
        outcomes = _measurements(rng, values, laws, repeats, freedoms)
    expected, draws = zip(*outcomes, strict=True)
    # The ends of an interval of counts or answers are values that can occur.
    method = "inverted_cdf" if trace.is_copula or are_counts else "linear"
    levels = (1 - interval) / 2, (1 + interval) / 2
    lower, upper = np.quantile(np.concatenate(draws), levels, axis=0, method=method)  # type: ignore[call-overload]
    i, j = np.nonzero(missing)
    columns = {"row": list(table.index[i]), "column": trace.labels[j]}
    return pd.DataFrame(
        columns | {"mean": np.mean(expected, axis=0), "lower": lower, "upper": upper}
    )


def _by_node(trace: GraphTrace, table: Table, name: str) -> Array:
    frame = pd.DataFrame(table.values, columns=table.columns)
    if list(table.columns) == list(range(trace.p)) and set(table.columns) != set(trace.labels):
        frame.columns = trace.labels
    if unknown := [label for label in frame.columns if label not in trace.labels]:
        raise ValueError(
            f"{name} has columns that are not nodes: {unknown[:5]}. Drop or rename them."
        )
    return np.array(frame.reindex(columns=trace.labels), float, order="C")


def _measurements(
    rng: np.random.Generator, values: Array, laws: Iterable[_Law], repeats: int, freedoms: Array
) -> Iterator[_Outcome]:
    missing, unit = np.isnan(values), np.ones(len(values))
    patterns, seen = find_patterns(missing), np.sum(~missing, axis=1)
    for (omega, centre), df in zip(laws, freedoms, strict=True):
        rows, draws = np.where(missing, 0.0, values - centre), []
        impute(rng, rows, omega, patterns, 0.0 * unit)
        expected = (rows + centre)[missing]
        # With its gaps at their conditional means, a row has the distance of its observed cells.
        distances = ((rows @ omega) * rows).sum(axis=1)
        for _ in range(repeats):
            spread = unit if df == np.inf else np.sqrt((df + distances) / rng.chisquare(df + seen))
            impute(rng, rows, omega, patterns, spread)
            draws.append((rows + centre)[missing])
        yield expected, draws


def _answers(
    rng: np.random.Generator,
    values: Array,
    laws: Iterable[_Law],
    repeats: int,
    table: Array,
    weights: Array,
) -> Iterator[_Outcome]:
    """The scores of the given cells lie between quantiles of the fitted table."""
    missing, unit = np.isnan(values), np.ones(len(values))
    low, high = score_bounds(values, table, weights, 0.5 / len(table))
    scores, patterns = central_scores(low, high), find_patterns(missing)
    margins = [margin(column, weights) for column in table.T]
    for k, (omega, centre) in enumerate(laws):
        errors, bounds, draws = scores - centre, (low - centre, high - centre), []
        for _ in range(_SWEEPS if k else _FIRST_SWEEPS):
            draw_within_bounds(rng, errors, omega, *bounds)
        for _ in range(repeats):
            impute(rng, errors, omega, patterns, unit)
            scores, answers = errors + centre, values.copy()
            for j in np.flatnonzero(missing.any(axis=0)):
                (ordered, shares), rows = margins[j], missing[:, j]
                answers[rows, j] = ordered[np.searchsorted(shares[1:-1], ndtr(scores[rows, j]))]
            draws.append(answers[missing])
        yield np.mean(draws, axis=0), draws


def _counts(
    rng: np.random.Generator, values: Array, laws: Iterable[_Law], repeats: int, offsets: Array
) -> Iterator[_Outcome]:
    if np.any(values < 0) or np.any(values % 1 > 0):
        raise ValueError("data must hold counts, as the fitted table did. Pass the raw ones.")
    missing, unit = np.isnan(values), np.ones(len(values))
    log_rates, patterns = np.log(np.nan_to_num(values) + 0.5), find_patterns(missing)
    for k, (omega, centre) in enumerate(laws):
        means, rates = np.ascontiguousarray(centre + offsets), []
        errors = log_rates - means
        for _ in range(_SWEEPS if k else _FIRST_SWEEPS):
            draw_behind_counts(rng, errors, omega, means, values)
        for _ in range(repeats):
            impute(rng, errors, omega, patterns, unit)
            log_rates = errors + means
            rates.append(np.exp(np.minimum(log_rates[missing], _MOST_LOG_RATE)))
        yield np.mean(rates, axis=0), list(rng.poisson(rates))


def _is_of_counts(trace: GraphTrace) -> bool:
    """The network between subjects is one of their latent means."""
    attributes = get_group(trace.idata, "posterior").attrs
    return attributes.get("likelihood") == "poisson" and not trace.name.endswith("_between")


def _log_exposure(trace: GraphTrace, exposure: TableLike, table: Table) -> Array:
    shape = len(table.index), trace.p
    if exposure is None:
        if get_group(trace.idata, "posterior").attrs.get("has_exposure", 1):
            raise ValueError(
                "Pass exposure: that of the new rows, in the units of the fit. If the fit had "
                "none, pass exposure=1."
            )
        return np.zeros(shape)
    if isinstance(exposure, pd.Series | pd.DataFrame) and set(exposure.index) == set(table.index):
        exposure = exposure if exposure.index.equals(table.index) else exposure.loc[table.index]
    given = read_cells(
        np.full(shape[0], exposure) if np.isscalar(exposure) else exposure, "exposure"
    )
    values = given.values if len(given.columns) == 1 else _by_node(trace, given, "exposure")
    if len(values) != shape[0] or not np.all(values > 0):
        raise ValueError(
            f"exposure must be positive, and given for each of the {shape[0]} rows of data or for "
            "each of their nodes. Pass the effort itself, not its logarithm."
        )
    return np.broadcast_to(np.log(values), shape)


def _margins(trace: GraphTrace) -> tuple[Array, Array]:
    """Return the table that a copula was fitted to, and the weights of its rows."""
    observed = get_group(trace.idata, "observed_data")
    names = [str(k) for k, table in observed.items() if table.shape[1:] == (trace.p,)]
    if len(names) > 1 and "likelihood" in get_group(trace.idata, "posterior").attrs:
        names = [] if trace.is_varying else [f"y_{trace.place_in_batch()}"]
    if len(names) != 1 or names[0] not in observed:
        raise ValueError(
            f"predict needs the one table of observed_data that gives {trace.name!r} its margins. "
            "Keep only that table in the group."
        )
    table = observed[names[0]].to_numpy().astype(float)
    for node, levels in _levels(trace).items():
        if _are_numbers(levels):
            column = table[:, trace.labels.get_loc(node)]
            column[:] = np.interp(column, np.arange(len(levels)), levels)
    weights = get_group(trace.idata, "constant_data").get(trace_format.entry(names[0], "weights"))
    return table, np.ones(len(table)) if weights is None else weights.to_numpy()


def _has_centre(trace: GraphTrace) -> bool:
    key = trace_format.entry(trace.name, "centre")
    return any(key in get_group(trace.idata, group) for group in ("posterior", "constant_data"))


def _centres(trace: GraphTrace, mean: NameOrValue) -> Array:
    """Return the rows' mean as (chain, draw, node)."""
    posterior = get_group(trace.idata, "posterior")
    if mean is None:
        if not _has_centre(trace):
            raise ValueError(
                "Pass mean: the name of the model's mean vector, or its value, such as 0. It must "
                "hold all else that the model knows of these rows: their covariates, their "
                "subject's mean, their trend and their lags. For counts it is that of the log "
                "rates, and for a copula that of the scores."
            )
        values = trace.parameter("centre")
    elif isinstance(mean, str):
        if mean not in posterior:
            raise ValueError(f"mean must name a variable of the posterior; got {mean!r}.")
        draws = trace.with_sample_dims(trace.part_of(posterior[mean]))
        values = draws.to_numpy() if draws.ndim > 2 else draws.to_numpy()[..., None]
        if draws.ndim == 3:
            labels = draws.get_index(draws.dims[2])
            if set(labels) == set(trace.labels):
                values = values[..., positions("mean", labels, list(trace.labels))]
    else:
        if isinstance(mean, xr.DataArray):
            mean = trace.part_of(mean)
        values = np.asarray(align("mean", mean, list(trace.labels)), dtype=float)
        values = np.atleast_1d(values)[None, None]
    if values.ndim != 3 or values.shape[-1] not in (1, trace.p):
        raise ValueError(f"mean must be a scalar or a vector of length {trace.p}.")
    return np.broadcast_to(values, trace.draws.shape[:3])
