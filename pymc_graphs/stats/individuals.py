"""How much edges differ among the individuals of a population, and what that adds to its errors."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, Mask, unit_diagonal
from pymc_graphs.stats.coefficients import (
    coefficients_population,
    names_coefficients,
    network_traces,
)
from pymc_graphs.stats.diagnostics import mean_and_interval
from pymc_graphs.stats.trace import GraphTrace, graph_records

_MOST_DRAWS = 200


def varies_by_individual(idata: Trace, name: str | None) -> bool:
    """Tell whether a variable holds the networks or lags of subjects, studies or groups."""
    if names_coefficients(idata, name):
        return coefficients_population(idata, str(name)) is not None
    return name in (records := graph_records(idata)) and records[str(name)].is_varying


def _population(trace: GraphTrace) -> str:
    """Return the variable that a trace is, or that it is a group's version of."""
    return (trace.is_directed and coefficients_population(trace.idata, trace.name)) or trace.name


def has_individuals(trace: GraphTrace) -> bool:
    """Tell whether subjects vary about this network of `learn_graph`, or about these lags."""
    has_subjects = get_group(trace.idata, "posterior").attrs.get("varying_subjects")
    return bool(has_subjects) and trace.name in ("omega", "sigma", "lagged", "lagged_group")


def _by_pair(trace: GraphTrace, item: str) -> Array | None:
    """Return a measure of the individuals that vary about this graph, with its pairs last."""
    values = trace.statistic(_population(trace), item)
    # The subjects' own lags name the same population as the groups' do.
    if values is None or (trace.is_varying and not has_individuals(trace)):
        return None
    values = values.mean("chain") if "chain" in values.dims else values
    with suppress(KeyError, ValueError):  # the user has relabelled the posterior alone
        matrices = values.sel(dict.fromkeys(trace.dims, trace.labels.to_numpy()))
        return matrices.transpose(..., *trace.dims).to_numpy()[..., trace.rows, trace.columns]
    return None


def variance_ratios(trace: GraphTrace) -> Array | None:
    """Return each pair's sandwich factor, if individuals vary about this graph."""
    return None if trace.is_mode else _by_pair(trace, trace_format.VARIANCE_RATIO)


def influences(trace: GraphTrace) -> Array | None:
    """Return, as (individual, pair), terms whose squares add up to the `variance_ratios`."""
    ratios, terms = variance_ratios(trace), _by_pair(trace, trace_format.INFLUENCE)
    if ratios is None or terms is None:
        return None
    return terms * np.sqrt(ratios / np.maximum(np.sum(terms**2, axis=0), 1e-300))


def stretched(draws: Array, ratios: Array) -> Array:
    """Multiply the variance of each quantity, along the last axis, by its ratio if that is over 1.

    The medians stay in place, so the draws of an absent edge stay at 0.
    """
    centres = np.median(draws.reshape(-1, draws.shape[-1]), axis=0)
    return centres + np.sqrt(np.maximum(ratios, 1.0)) * (draws - centres)


def node_variance_ratios(trace: GraphTrace, values: Array, most: int) -> tuple[Array, Array]:
    """Return the sandwich factor of each node's measure, and that of their sum.

    ``values`` are those of the ``most`` thinned draws. Each measure is taken as linear in its
    node's edges, by a regression over the draws. The individuals' influences then give its
    variance.
    """
    if (terms := influences(trace)) is None:
        return np.ones(trace.p), np.ones(1)
    edges = trace.strength(np.arange(len(trace.rows)))[trace.thinned(most)]
    edges = (edges - edges.mean(axis=0)) / np.maximum(edges.std(axis=0), 1e-12)
    slopes = np.zeros((len(trace.rows), trace.p))
    for node, measure in enumerate(values.T):
        own = (trace.rows == node) | (trace.columns == node)
        slopes[own, node] = np.linalg.lstsq(edges[:, own], measure - measure.mean(), rcond=1e-6)[0]
    values, slopes = (np.column_stack([part, part.sum(axis=1)]) for part in (values, slopes))
    excess = np.sum((terms @ slopes) ** 2, axis=0) - np.var(edges @ slopes, axis=0)
    ratios = 1.0 + excess / np.maximum(values.var(axis=0), 1e-300)
    return ratios[:-1], ratios[-1:]


def with_wider_coefficients(
    idata: Trace, name: str, table: pd.DataFrame, interval: float
) -> pd.DataFrame:
    """Stretch the intervals in the summary of lags about which people vary."""
    posterior = get_group(idata, "posterior")
    population = coefficients_population(idata, name) or name
    key = trace_format.entry(population, trace_format.VARIANCE_RATIO)
    if name.endswith("_subject") or key not in get_group(idata, "sample_stats").coords:
        return table
    frame = GraphTrace.with_sample_dims(posterior[name]).isel(chain=0, draw=0, drop=True)
    places = pd.MultiIndex.from_frame(table.iloc[:, : frame.ndim])
    ends = []
    for trace in network_traces(idata, name):
        if (ratios := variance_ratios(trace)) is None:
            return table
        draws = stretched(trace.strength(np.arange(len(ratios))), ratios)
        ends.append(mean_and_interval(draws, interval)[1:])
    rows = frame.to_series().index.get_indexer(places)
    lower, upper = np.hstack(ends)[:, rows]
    table = table.assign(lower=lower, upper=upper)
    return (
        table.assign(excludes_zero=(lower > 0) | (upper < 0)) if "excludes_zero" in table else table
    )


def _some_draws(values: xr.DataArray) -> Iterable[Array]:
    draws = GraphTrace.with_sample_dims(values).to_numpy()
    count = draws.shape[0] * draws.shape[1]
    picks = np.linspace(0, count - 1, min(count, _MOST_DRAWS)).astype(int)
    return (draws[divmod(pick, draws.shape[1])] for pick in picks)


def _with_data(idata: Trace, name: str, values: xr.DataArray, group: int | None) -> Mask | None:
    """Return which flat individuals have rows in a group, or in any. None if that is unknown."""
    owners = get_group(idata, "constant_data").get(trace_format.entry(name, "owner"))
    if owners is None or not set(owners.dims) <= set(values.dims):
        return None
    flat = owners.reindex({dim: values.get_index(dim) for dim in owners.dims}).to_numpy().ravel()
    return flat >= 0 if group is None else flat == group


def spread_of_edges(trace: GraphTrace) -> Array | None:
    """Return each pair's standard deviation among this graph's individuals, if any."""
    if trace.is_mode:
        return None
    posterior, p = get_group(trace.idata, "posterior"), trace.p
    for name, record in graph_records(trace.idata).items():
        if record.population != trace.name:
            continue
        chosen: Mask | slice | None = slice(None)
        if (place := trace.place_in_batch()) is not None:
            chosen = _with_data(trace.idata, name, posterior[name], place)
        if chosen is None:
            continue
        variances = []
        for draw in _some_draws(posterior[name]):
            if len(matrices := draw.reshape(-1, p, p)[chosen]) < 2:
                break
            matrices = matrices if trace.kind == "precision" else np.linalg.inv(matrices)
            edges = unit_diagonal(matrices)
            variances.append(edges[:, trace.rows, trace.columns].var(axis=0, ddof=1))
        if variances:
            return np.sqrt(np.mean(variances, axis=0))
    return None


def with_spread_of_coefficients(idata: Trace, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Add to the summary of some coefficients the standard deviation of the subjects' own."""
    posterior, own = get_group(idata, "posterior"), f"{name}_subject"
    if own not in posterior or not names_coefficients(idata, own):
        return table
    frame = GraphTrace.with_sample_dims(posterior[name]).isel(chain=0, draw=0, drop=True)
    chosen = _with_data(idata, "omega_subject", posterior[own], None)
    stacks = (draw.reshape(-1, *frame.shape) for draw in _some_draws(posterior[own]))
    stacks = (stack if chosen is None else stack[chosen] for stack in stacks)
    if not (variances := [stack.var(axis=0, ddof=1) for stack in stacks if len(stack) > 1]):
        return table
    spreads = frame.copy(data=np.sqrt(np.mean(variances, axis=0))).to_series()
    places = pd.MultiIndex.from_frame(table.iloc[:, : frame.ndim])
    return table.assign(subject_sd=spreads.reindex(places).to_numpy())
