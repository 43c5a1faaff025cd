"""Reading a graph prior's description out of a trace, in any format that was ever released."""

from dataclasses import dataclass

import xarray as xr

from pymc_graphs.distributions import trace_format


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
        return self.family == "varying_precision"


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
    family = next((family for family in trace_format.KINDS if family in items), None)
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
        key, _, rest = item.partition(":")
        if rest == "0" and key not in ("on", "about"):
            start = labels.index(trace_format.column_item(key, 0))
            constants[key] = table.isel({axis: slice(start, start + p)})
        elif item == "scale":
            constants[key] = column(item)
        elif not rest and table.ndim > 1:
            constants[key] = column(item).isel({table.dims[-2]: 0}, drop=True)
    family = following(trace_format.family_item(""))
    graph = following(trace_format.graph_item(""))
    version, population = int(column("format").max()), following(trace_format.population_item(""))
    return Record(version, str(family), graph, p, column("order"), constants, population)
