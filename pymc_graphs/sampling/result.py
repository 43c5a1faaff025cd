"""The draws that are kept, and their labels."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep

from pymc_graphs.backend.aliases import Point, Trace
from pymc_graphs.backend.versions import get_group, make_trace
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.recording import default_dims
from pymc_graphs.sampling.chains import Draw
from pymc_graphs.sampling.setup import Options
from pymc_graphs.stats.trace import SAMPLE_DIMS
from pymc_graphs.step.base import Totals


class Store:
    """Holds a list of draws for each chain. One assignment changes it, so Ctrl-C cannot tear it."""

    def __init__(self, chains: int, thinning: int, keeps_tuning: bool) -> None:
        self._keeps_tuning = keeps_tuning
        self.tuning_draws: list[list[Draw]] = [[] for _ in range(chains)]
        # The iterations for each draw, and the draws.
        self._kept: tuple[int, list[list[Draw]]] = thinning, [[] for _ in range(chains)]
        # The sums of the matrices over all iterations since tuning.
        self.totals: defaultdict[int, Totals] = defaultdict(Totals)

    @property
    def thinning(self) -> int:
        return self._kept[0]

    def add(self, draw: Draw) -> None:
        for (name, item), mean in draw.means.items():
            self.totals[draw.chain].add(name, item, mean, draw.iterations)
        if not draw.tuning:
            self._kept[1][draw.chain].append(replace(draw, means={}, point=None))
        elif self._keeps_tuning:
            self.tuning_draws[draw.chain].append(replace(draw, point=None))

    def halve(self) -> None:
        """Keep every second draw. It takes over the averages and divergences of the one before."""
        thinning, chains = self._kept
        self._kept = 2 * thinning, [list(map(_merged, c[::2], c[1::2])) for c in chains]

    def level_chains(self) -> list[list[Draw]]:
        """Return chains of one length. After Ctrl-C, those that then hold the most draws."""
        chains = self._kept[1]
        lengths = sorted(map(len, chains))
        length = max(lengths, key=lambda length: length * sum(n >= length for n in lengths))
        return [chain[:length] for chain in chains if len(chain) >= length > 0]


def _merged(first: Draw, second: Draw) -> Draw:
    inclusion = {
        name: (mean + second.inclusion[name]) / 2 for name, mean in first.inclusion.items()
    }
    stats = [
        later | {"diverging": True} if earlier.get("diverging") else later
        for earlier, later in zip(first.stats, second.stats, strict=True)
    ]
    return replace(second, inclusion=inclusion, stats=stats)


# Labelling the stored draws, so that they look like the result of ``pm.sample``.


# ArviZ's names for some of PyMC's statistics.
_RENAMED = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}


class Labeller:
    """PyMC labels an ``example`` of the variables before sampling, which also checks the labels."""

    def __init__(self, model: pm.Model, example: Point, options: Options) -> None:
        labels = dict(options.labels)
        labels["dims"] = _with_records(model, labels.get("dims") or {})
        values = {name: value[None] for name, value in example.items()}
        labelled = pm.to_inference_data(prior=values, model=model, **labels)
        self._example = get_group(labelled, "prior").isel(chain=0, draw=0, drop=True)
        groups = {name: get_group(labelled, name) for name in ("observed_data", "constant_data")}
        self._data = {name: group for name, group in groups.items() if group.data_vars}
        self._skipped = {"tune"} if options.keep_warning_stat else {"tune", "warning"}

    def check_statistics(self, steps: Iterable[BlockedStep]) -> None:
        """Refuse a dimension that has the name of a statistic, since one group holds both."""
        names = {_RENAMED.get(name, name) for step in steps for name in step.stats_dtypes_shapes}
        if taken := sorted(names.intersection(map(str, self._example.dims))):
            raise ValueError(
                f"The dimension {taken[0]!r} is also a statistic in sample_stats. Rename it."
            )

    def trace(self, store: Store, attributes: Mapping[str, Any], is_last: bool = False) -> Trace:
        """The last trace empties the store as it fills, and so needs no memory of its own."""
        chains = store.level_chains()
        stats = self._statistics(chains)
        for name in list(chains[0][0].inclusion):
            values = _stack(chains, lambda draw: draw.inclusion, name, is_last)
            stats[trace_format.entry(name, "inclusion")] = self._inclusion(name, values)
        groups = {"posterior": self._variables(chains, is_last), "sample_stats": stats}
        self._add_means(stats, store, chains)
        if store.tuning_draws[0]:
            tuning = [store.tuning_draws[chain[0].chain] for chain in chains]
            groups["warmup_posterior"] = self._variables(tuning, is_last)
            groups["warmup_sample_stats"] = self._statistics(tuning)
        for group in groups.values():
            group.attrs = self._example.attrs | dict(attributes)
        return make_trace(groups | self._data)

    def _variables(self, chains: list[list[Draw]], is_last: bool) -> xr.Dataset:
        variables = {
            name: ((*SAMPLE_DIMS, *example.dims), _stack(chains, _values, str(name), is_last))
            for name, example in self._example.data_vars.items()
        }
        return xr.Dataset(variables, _sample_coords(chains) | dict(self._example.coords))

    def _statistics(self, chains: list[list[Draw]]) -> xr.Dataset:
        """A statistic that several steps report gets a dimension for them."""
        steps_of: defaultdict[str, list[int]] = defaultdict(list)
        for step, reported in enumerate(chains[0][0].stats):
            for name in reported.keys() - self._skipped:
                steps_of[name].append(step)
        stats = xr.Dataset(coords=_sample_coords(chains))
        for name, steps in sorted(steps_of.items()):
            values = np.array(
                [[[draw.stats[i].get(name) for i in steps] for draw in chain] for chain in chains],
                object if name == "warning" else None,
            )
            values, name = values[:, :, 0] if len(steps) == 1 else values, _RENAMED.get(name, name)
            dims = default_dims(name, values.ndim - 2)
            coords = dict(zip(dims, map(np.arange, values.shape[2:]), strict=True))
            stats[name] = xr.DataArray(values, coords, (*SAMPLE_DIMS, *dims))
        return stats

    def _inclusion(self, name: str, values: np.ndarray) -> xr.DataArray:
        """Label a graph's pairs behind its leading dimensions, and coefficients as themselves."""
        constants = self._data["constant_data"]
        record = constants.get(trace_format.entry(name, trace_format.RECORD))
        dims: tuple[Hashable, ...]
        if record is not None:
            dims = (*record.dims[:-2], f"{trace_format.entry(name, 'inclusion')}_pair")
        elif name in self._example:
            dims = self._example[name].dims
        else:
            dims = default_dims(name, values.ndim - 2)
        known = dict(constants.coords) | dict(self._example.coords)
        coords = {dim: known[dim] for dim in dims if dim in known}
        return xr.DataArray(values, coords, (*SAMPLE_DIMS, *dims))

    def _add_means(self, stats: xr.Dataset, store: Store, chains: list[list[Draw]]) -> None:
        """The means have no draws, which ``az.concat`` allows only of a coordinate."""
        means = [store.totals[chain[0].chain].means() for chain in chains]
        for name, item in means[0]:
            if name in self._example:
                example, count = self._example[name], len(chains) * len(chains[0])
                values = np.array([mean[name, item] for mean in means])
                key, dims = trace_format.entry(name, item), example.dims[: values.ndim - 1]
                if item == trace_format.INFLUENCE:  # one for all graphs of a batch
                    dims = (f"{key}_member", *example.dims[example.ndim + 2 - values.ndim :])
                coords = {dim: example.coords[dim] for dim in dims if dim in example.coords}
                stats.coords[key] = xr.DataArray(
                    values, coords, ("chain", *dims), attrs={"stored_draws": count}
                )


def add_densities(idata: Trace, model: pm.Model, options: Options) -> None:
    """Add the groups of log densities that ``idata_kwargs`` asks for."""
    functions = {
        "log_likelihood": pm.compute_log_likelihood,
        "log_prior": pm.stats.compute_log_prior,
    }
    for group, names in options.densities.items():
        functions[group](
            idata,
            var_names=names,
            model=model,
            progressbar=False,
            compile_kwargs=options.compile_kwargs,
        )


def _values(draw: Draw) -> Point:
    return draw.values


def _sample_coords(chains: list[list[Draw]]) -> dict[Hashable, Any]:
    return {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0]))}


def _stack(
    chains: list[list[Draw]], part: Callable[[Draw], Point], name: str, empties: bool
) -> np.ndarray:
    first = part(chains[0][0])[name]
    values = np.empty((len(chains), len(chains[0]), *first.shape), first.dtype)
    for c, chain in enumerate(chains):
        for t, draw in enumerate(chain):
            values[c, t] = part(draw).pop(name) if empties else part(draw)[name]
    return values


def _with_records(model: pm.Model, dims: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """Give the variables that describe a prior the names that the user gave its dimensions."""
    renamed = {}
    for name, new in dims.items():
        old = model.named_vars_to_dims.get(name) or default_dims(name, len(new))
        names = dict(zip(old, new, strict=False))
        for other, others in model.named_vars_to_dims.items():
            if other.startswith(trace_format.entry(name, "")):
                renamed[other] = [names.get(dim, dim) for dim in others]
    return renamed | dict(dims)
