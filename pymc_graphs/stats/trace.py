"""Reading the draws of a graph, or of a batch of them, out of a trace."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.matrix import FAMILIES
from pymc_graphs.kernels.arrays import Array, Indices, Mask, outer, root_diagonal
from pymc_graphs.kernels.latent.regression import slab_probability
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.modes.results import Mode


@dataclass(frozen=True)
class Record:
    version: int
    family: str
    # The random graph that a G-Wishart matrix lives on.
    graph: str | None
    # The number of nodes as sampled, and each one's position if the nodes have labels.
    p: int
    order: xr.DataArray | None
    # The hyperparameters that are constant, each with any leading dimensions first.
    constants: dict[str, xr.DataArray]
    # The graph prior that the matrices of a `VaryingPrecision` vary about.
    population: str | None = None

    @property
    def is_varying(self) -> bool:
        return FAMILIES[self.family].step_family is None


def read_record(constants: xr.Dataset, name: str) -> Record | None:
    """Return the record of a variable, or None if it is no graph prior."""
    table = constants.get(trace_format.entry(name, trace_format.RECORD))
    record = _read_format_1(constants, name) if table is None else _read_format_2(table, name)
    if record is not None and record.version > trace_format.FORMAT_VERSION:
        raise ValueError("This trace was saved by a newer pymc_graphs. Upgrade to read it.")
    return record


def _read_format_1(constants: xr.Dataset, name: str) -> Record | None:
    prefix = trace_format.entry(name, "")
    items = {
        str(k).removeprefix(prefix): v for k, v in constants.items() if str(k).startswith(prefix)
    }
    family = next((family for family in FAMILIES if family in items), None)
    if family is None:
        return None
    graph = next((key.removeprefix("on__") for key in items if key.startswith("on__")), None)
    version = int(items[family].item())
    return Record(version, family, graph, int(items["p"].item()), items.get("order"), items)


def _read_format_2(table: xr.DataArray, name: str) -> Record:
    axis = trace_format.entry(name, "item")
    labels = [str(label) for label in table[axis].to_numpy()]

    def column(item: str) -> xr.DataArray:
        return table.isel({axis: labels.index(item)}, drop=True)

    def following(prefix: str) -> str | None:
        return next((item.removeprefix(prefix) for item in labels if item.startswith(prefix)), None)

    p = int(column("p").max())
    constants = {}
    for item in labels:
        key, _, suffix = item.partition(":")
        if suffix == "0" and key not in ("on", "about"):
            start = labels.index(trace_format.column_item(key, 0))
            constants[key] = table.isel({axis: slice(start, start + p)})
        elif item == "scale":
            constants[key] = column(item)
        elif not suffix and table.ndim > 1:
            constants[key] = column(item).isel({table.dims[-2]: 0}, drop=True)
    family = following(trace_format.family_item(""))
    graph = following(trace_format.graph_item(""))
    version, population = int(column("format").max()), following(trace_format.population_item(""))
    return Record(version, str(family), graph, p, column("order"), constants, population)


# Numbers in one block of draws, which bounds the memory that a summary needs.
_BLOCK = 2**22
SAMPLE_DIMS = ("chain", "draw")


def graph_records(idata: Trace) -> dict[str, Record]:
    """Return the record of each graph variable that has posterior draws."""
    constants = get_group(idata, "constant_data")
    names = map(str, get_group(idata, "posterior").data_vars)
    records = {name: read_record(constants, name) for name in names}
    return {name: record for name, record in records.items() if record is not None}


def _choose(idata: Trace, var_name: str | None) -> tuple[str, Record]:
    """Return a variable and its record. A random graph with one matrix is read through that."""
    records = graph_records(idata)
    if not records:
        raise ValueError(
            "The trace holds no draws of a pymc_graphs prior. Pass the whole result of pm.sample, "
            "with its posterior and constant_data groups."
        )
    separate = [name for name, record in records.items() if record.graph not in records]
    separate = [name for name in separate if not records[name].is_varying] or separate
    asked = var_name is not None
    if not asked and len(separate) == 1:
        var_name = separate[0]
    elif not asked:  # of the networks within and between subjects, the first
        var_name = next(
            (k for k in ("omega", "sigma") if {k, f"{k}_between"} <= set(records)), None
        )
    if var_name not in records:
        message = f"var_name must be one of {list(records)}; got {var_name!r}."
        mixture = trace_format.entry(str(var_name), trace_format.MIXTURE)
        if mixture in get_group(idata, "constant_data"):
            message += " Coefficients have edge_summary, select_graph and plot_graph."
        raise ValueError(message)
    posterior = get_group(idata, "posterior")
    matrices = [name for name, record in records.items() if record.graph == var_name]
    name = matrices[0] if len(matrices) == 1 else var_name
    if asked and posterior[name].ndim > posterior[var_name].ndim:  # a batch on one graph
        name = var_name
    return name, records[name]


def picked_labels(draws: xr.DataArray) -> dict[Hashable, Any]:
    """Return the labels by which the user has picked one of a batch, from the posterior alone."""
    picked = {dim: label.to_numpy() for dim, label in draws.coords.items() if label.ndim == 0}
    return {dim: label for dim, label in picked.items() if dim not in SAMPLE_DIMS}


class GraphTrace:
    """The draws of one graph. Pairs of nodes are counted along the upper triangle.

    ``where`` holds its label on each leading dimension, if it is one of a batch.
    """

    is_mode = is_directed = is_varying = False

    def __init__(
        self, idata: Trace, var_name: str | None, where: dict[Hashable, Hashable] | None = None
    ) -> None:
        self.idata, self.where = idata, where or {}
        self.name, record = _choose(idata, var_name)
        law = FAMILIES[record.family]
        self.family, self.kind = record.family, law.kind
        self.is_varying = record.is_varying
        self.parameters, self.has_sizes = law.parameters, "sizes" in law.parameters
        self.is_spike_slab, self.has_indicators = law.has_spike, law.has_edges
        constants = get_group(idata, "constant_data")
        draws = get_group(idata, "posterior")[self.name]
        self.is_copula = trace_format.entry(self.name, "copula") in constants
        # The variable that holds the edges' prior.
        self.graph_name = record.graph or self.name
        self._records = {self.name: record}
        if self.graph_name != self.name:
            self._records[self.graph_name] = read_record(constants, self.graph_name) or record
        self._selection = picked_labels(draws) | self.where
        self._read(self.with_sample_dims(self.part_of(draws)))
        positions = self.labels
        if record.order is not None and record.order.dims[-1] in draws.dims:
            positions = self.part_of(record.order).to_series().reindex(self.labels)
        elif record.order is not None:  # idata_kwargs gave the draws dimensions of their own
            positions = np.arange(self.p)
        if not np.array_equal(positions, np.arange(record.p)):
            raise ValueError(
                f"The nodes of {self.name!r} were cut or reordered after sampling. Summarise the "
                "whole trace, and select from the result."
            )

    def part_of(self, values: xr.DataArray) -> xr.DataArray:
        """Return this graph's part of an array that may have the batch's leading dimensions."""
        return values.sel({k: v for k, v in self._selection.items() if k in values.dims}, drop=True)

    def place_in_batch(self) -> int | None:
        """Return its flat position among the matrices that were sampled; None for a lone one."""
        record = self._records[self.name]
        if "place" in record.constants:
            return int(self.part_of(record.constants["place"]))
        if (order := record.order) is None or order.ndim < 2:
            return None
        places = order.isel({order.dims[-1]: 0}, drop=True)
        return int(self.part_of(places.copy(data=np.arange(places.size).reshape(places.shape))))

    def alone(self) -> "GraphTrace":
        """Return this graph as if it were in no batch, to pass to a summary."""
        trace = copy(self)
        trace.where = {}
        return trace

    def statistic(self, name: str, item: str) -> xr.DataArray | None:
        """Return this graph's part of an entry of ``sample_stats``, if the trace has it."""
        values = get_group(self.idata, "sample_stats").get(trace_format.entry(name, item))
        return None if values is None else self.part_of(values)

    def _read(self, draws: xr.DataArray) -> None:
        self.dims, self.draws = draws.dims[2:], draws.to_numpy()
        self.labels = pd.Index(draws[self.dims[0]].to_numpy())
        if not self.labels.equals(pd.Index(draws[self.dims[1]].to_numpy())):
            raise ValueError(f"The rows and columns of {self.name!r} must hold the same nodes.")
        self.p = len(self.labels)
        self.n_draws = self.draws.shape[0] * self.draws.shape[1]
        self.rows, self.columns = np.triu_indices(self.p, 1)

    def require_indicators(self) -> None:
        if not self.has_indicators:
            raise ValueError(
                f"{self.name!r} has a continuous prior, under which edges have no probability. Use "
                "edge_summary, or select_graph with rule='interval' or rule='shrinkage'."
            )

    def require_matrix(self) -> None:
        if self.kind == "graph":
            raise ValueError(
                f"{self.name!r} is only a graph. Name one of its matrices in var_name."
            )

    def thinned(self, most: int) -> tuple[Indices, Indices]:
        """Return the chain and draw of at most ``most`` evenly spaced draws."""
        picks = np.linspace(0, self.n_draws - 1, min(most, self.n_draws)).round().astype(int)
        return np.divmod(picks, self.draws.shape[1])

    def precisions(self, most: int, unit_scores: bool = True) -> Iterator[Array]:
        """Yield the precision matrices of the `thinned` draws."""
        self.require_matrix()
        for index in zip(*self.thinned(most), strict=True):
            omega = self.draws[index] if self.kind == "precision" else inverse(self.draws[index])
            if self.is_copula and unit_scores:  # the scores' scale is arbitrary
                omega = omega * outer(root_diagonal(inverse(omega)))
            yield omega

    @staticmethod
    def with_sample_dims(values: xr.DataArray) -> xr.DataArray:
        missing = [dim for dim in SAMPLE_DIMS if dim not in values.dims]
        return values.expand_dims(missing).transpose("chain", "draw", ...)

    @property
    def strength_name(self) -> str:
        if self.is_directed:
            return "coefficient"
        return "correlation" if self.kind == "covariance" else "partial_correlation"

    def parameter(self, item: str) -> Array:
        """Return a hyperparameter, with leading axes that broadcast against chain and draw."""
        owner = self.graph_name if item == "pi" else self.name
        key = trace_format.entry(owner, item)
        constants = self._records[owner].constants
        fixed = constants.get(item, get_group(self.idata, "constant_data").get(key))
        if fixed is not None:
            return self.part_of(fixed).to_numpy()[None, None]
        posterior = get_group(self.idata, "posterior")
        if key in posterior:
            return self.with_sample_dims(self.part_of(posterior[key])).to_numpy()
        raise ValueError(f"The trace lacks {key!r}. Add it to var_names when you sample.")

    def pair_parameter(self, item: str, pairs: Indices) -> Array:
        """Return an edge parameter that broadcasts against (chain, draw, pair)."""
        values = self.parameter(item)
        if values.ndim < 4:
            return values.reshape(*values.shape[:2], 1)
        return values[..., self.rows[pairs], self.columns[pairs]]

    def blocks(self) -> Iterator[Indices]:
        """Split the pairs into blocks whose draws fit in memory."""
        size = max(1, _BLOCK // self.n_draws)
        for start in range(0, len(self.rows), size):
            yield np.arange(start, min(start + size, len(self.rows)))

    def strength(self, pairs: Indices) -> Array:
        """Return draws of the partial correlation, or of the correlation for a covariance."""
        self.require_matrix()
        i, j = self.rows[pairs], self.columns[pairs]
        root = np.sqrt(self.draws.diagonal(axis1=2, axis2=3))
        scaled = self.draws[..., i, j] / root[..., i] / root[..., j]
        return scaled if self.kind == "covariance" else 0.0 - scaled

    def inclusion(self, pairs: Indices) -> Array:
        """Estimate each edge's probability from each draw, or from the sweeps behind it."""
        swept = self.statistic(self.graph_name, "inclusion")
        if swept is not None and swept.size == self.n_draws * len(self.rows):
            return self.with_sample_dims(swept).to_numpy()[..., pairs].astype(float)
        return self.conditional_inclusion(pairs)

    def conditional_inclusion(self, pairs: Indices) -> Array:
        """Return, for each draw, the probability of each edge given that draw."""
        self.require_indicators()
        i, j = self.rows[pairs], self.columns[pairs]
        if not self.is_spike_slab:
            return (self.draws[..., i, j] != 0).astype(float)
        v0, v1, pi = (self.pair_parameter(item, pairs) for item in ("v0", "v1", "pi"))
        return slab_probability(self.entries(pairs), v0, v1, pi)

    def entries(self, pairs: Indices) -> Array:
        """Return draws of the entries in the units of a spike-and-slab prior."""
        i, j = self.rows[pairs], self.columns[pairs]
        units = self.parameter("scale") ** (1 if self.kind == "precision" else -1)
        return self.draws[..., i, j] * units[..., i] * units[..., j]

    def graphs(self, most: int) -> Mask:
        """Return the edges, as (draw, pair), of a graph for each of the `thinned` draws."""
        rng = np.random.default_rng(0)
        index = self.thinned(most)
        chances = (self.conditional_inclusion(pairs)[index] for pairs in self.blocks())
        return np.hstack([rng.random(chance.shape) < chance for chance in chances])

    def symmetric(self, values: np.ndarray) -> Array:
        """Return a value for each pair as a symmetric matrix with a zero diagonal."""
        matrix = np.zeros((self.p, self.p))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = values
        return matrix

    def pair_numbers(self) -> Indices:
        """Return the number of the pair in each cell of the matrix."""
        return self.symmetric(np.arange(len(self.rows))).astype(int)

    def ends(self, pairs: Indices) -> dict[str, pd.Index]:
        """Return the first columns of a table of pairs."""
        return {"source": self.labels[self.rows[pairs]], "target": self.labels[self.columns[pairs]]}

    def labelled(self, matrix: Array, name: str) -> xr.DataArray:
        coords = dict.fromkeys(self.dims, self.labels.to_numpy())
        return xr.DataArray(matrix, coords=coords, dims=self.dims, name=name)


class ModeTrace(GraphTrace):
    """A result of `ecm`, seen as a trace of one draw."""

    is_mode = has_indicators = True
    is_copula = False
    name, kind = "precision", "precision"

    def __init__(self, mode: Mode) -> None:
        self.where = {}
        self._probability = mode.edge_probabilities.to_numpy()
        self._read(self.with_sample_dims(mode.precision))

    def inclusion(self, pairs: Indices) -> Array:
        return self._probability[None, None, self.rows[pairs], self.columns[pairs]]


def sampled_traces(idata: Trace, var_name: str | None) -> list[GraphTrace]:
    """Read each graph of a variable: one, unless it has leading dimensions."""
    if isinstance(idata, GraphTrace) and not idata.is_mode:
        return [idata]
    draws = get_group(idata, "posterior")[_choose(idata, var_name)[0]]
    leading = [dim for dim in draws.dims if dim not in SAMPLE_DIMS][:-2]
    places = product(*(draws.get_index(dim).tolist() for dim in leading))
    return [GraphTrace(idata, var_name, dict(zip(leading, at, strict=True))) for at in places]


def open_traces(result: Trace | Mode | GraphTrace, var_name: str | None) -> list[GraphTrace]:
    """Read the result of sampling or of `ecm`, or one graph of either."""
    if isinstance(result, Mode):
        return [ModeTrace(result)]
    if isinstance(result, ModeTrace):
        return [result]
    return sampled_traces(result, var_name)


# Carrying the leading dimensions of a batch of graphs through a summary of one.


def key_of(trace: GraphTrace) -> Hashable:
    """Return a graph's label in its batch; a tuple where there are several leading dimensions."""
    labels = tuple(trace.where.values())
    return labels[0] if len(labels) == 1 else labels


def each_array(
    traces: Sequence[GraphTrace], summary: Callable[[GraphTrace], xr.DataArray]
) -> xr.DataArray:
    """Stack the summaries along the leading dimensions."""
    parts = [summary(trace) for trace in traces]
    if not traces[0].where:
        return parts[0]
    leading = {dim: list(dict.fromkeys(t.where[dim] for t in traces)) for dim in traces[0].where}
    values = np.reshape(parts, (*map(len, leading.values()), *parts[0].shape))
    coords = leading | {dim: parts[0][dim] for dim in parts[0].dims}
    return xr.DataArray(values, coords, list(coords), parts[0].name)


def with_labels(table: pd.DataFrame, labels: Mapping[Hashable, Hashable]) -> pd.DataFrame:
    """Put constant columns in front. A name that the table already has gets an underscore."""
    table = table.copy()
    for place, (name, label) in enumerate(labels.items()):
        table.insert(place, f"{name}_" if name in table else name, [label] * len(table))
    return table


def each_table(
    traces: Sequence[GraphTrace], summary: Callable[[GraphTrace], pd.DataFrame]
) -> pd.DataFrame:
    """Join the summaries, with a first column, or an index level, for each leading dimension."""
    parts = [summary(trace) for trace in traces]
    if not traces[0].where:
        return parts[0]
    if parts[0].index.name is not None:
        keys = [tuple(trace.where.values()) for trace in traces]
        return pd.concat(parts, keys=keys, names=list(traces[0].where))
    labelled = (with_labels(part, trace.where) for part, trace in zip(parts, traces, strict=True))
    return pd.concat(labelled, ignore_index=True)
