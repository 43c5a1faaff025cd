"""How much each edge differs among the subjects or studies of a population."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.stats.coefficients import coefficients_population, names_coefficients
from pymc_graphs.stats.trace import GraphTrace, graph_records

_MOST_DRAWS = 200


def varies_by_member(idata: Trace, name: str | None) -> bool:
    """Tell whether a variable holds the networks or lags of subjects, studies or groups."""
    if names_coefficients(idata, name):
        return coefficients_population(idata, str(name)) is not None
    return name in (records := graph_records(idata)) and records[str(name)].is_varying


def _population(trace: GraphTrace) -> str:
    """Return the variable that a trace is, or that it is a group's version of."""
    return (trace.is_directed and coefficients_population(trace.idata, trace.name)) or trace.name


def has_members(trace: GraphTrace) -> bool:
    """Tell whether subjects vary about this network of `learn_graph`, or about these lags."""
    has_subjects = get_group(trace.idata, "posterior").attrs.get("varying_subjects")
    return bool(has_subjects) and trace.name in ("omega", "sigma", "lagged", "lagged_group")


def variance_ratios(trace: GraphTrace) -> Array | None:
    """Return each pair's sandwich factor, if members vary about this graph and it was measured."""
    ratios = trace.statistic(_population(trace), trace_format.VARIANCE_RATIO)
    # The subjects' own lags name the same population as the groups' do.
    if ratios is None or (trace.is_varying and not has_members(trace)):
        return None
    ratios = ratios.mean("chain") if "chain" in ratios.dims else ratios
    with suppress(KeyError, ValueError):  # the user has relabelled the posterior alone
        matrix = ratios.sel(dict.fromkeys(trace.dims, trace.labels.to_numpy()))
        return matrix.transpose(*trace.dims).to_numpy()[trace.rows, trace.columns]
    return None


def _some_draws(values: xr.DataArray) -> Iterable[Array]:
    draws = GraphTrace.with_sample_dims(values).to_numpy()
    count = draws.shape[0] * draws.shape[1]
    picks = np.linspace(0, count - 1, min(count, _MOST_DRAWS)).astype(int)
    return (draws[divmod(pick, draws.shape[1])] for pick in picks)


def _with_data(idata: Trace, name: str, values: xr.DataArray, group: int | None) -> Mask | None:
    """Return which flat members have rows in a group, or in any. None if that is unknown."""
    owners = get_group(idata, "constant_data").get(trace_format.entry(name, "owner"))
    if owners is None or not set(owners.dims) <= set(values.dims):
        return None
    flat = owners.reindex({dim: values.get_index(dim) for dim in owners.dims}).to_numpy().ravel()
    return flat >= 0 if group is None else flat == group


def spread_of_edges(trace: GraphTrace) -> Array | None:
    """Return each pair's standard deviation among the members of this graph, if it has several."""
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
            root = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
            edges = matrices / root[:, None] / root[:, :, None]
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
