"""Storing one draw in many, and bringing averages over all of them into the trace."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_graphs.backend.aliases import Draw, Point, Tensor, Trace
from pymc_graphs.backend.private import StepMethodState, flatten_steps
from pymc_graphs.backend.versions import ChainStep, get_group, set_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.steps.base import GraphStep, Totals

STATISTIC = "graph_averages"


@dataclass
class Averages:
    """Means over the sweeps behind one stored draw, by variable.

    They travel from the chain's process as a sampler statistic of type object, since PyMC's
    backend cannot hold a matrix.
    """

    inclusion: dict[str, np.ndarray] = field(default_factory=dict)
    matrices: dict[str, np.ndarray] = field(default_factory=dict)
    chain: int = 0


class SweepAverages(ChainStep):
    """Moves nothing. It declares the statistic, and knows whether the chain is tuning."""

    name = "sweep_averages"
    stats_dtypes_shapes: dict[str, Any] = {STATISTIC: (object, None)}  # noqa: RUF012
    _state_class = StepMethodState

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.vars: list[Tensor] = []
        self.rng, self.tune = np.random.default_rng(0), True

    def _start_chain(self) -> None:
        self.tune = True

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        return point, [{STATISTIC: None}]


class Thinned(CompoundStep):
    """Runs its steps ``tuning`` times for a tuning draw, and ``sampling`` times for any other."""

    def __init__(
        self, model: pm.Model, steps: Sequence[BlockedStep], tuning: int, sampling: int
    ) -> None:
        self._carrier = SweepAverages(model.value_vars, model=model)
        flat = [method for step in steps for method in flatten_steps(step)]
        super().__init__([*flat, self._carrier])
        self._repeats = {True: tuning, False: sampling}
        self._updaters = [u for step in flat if isinstance(step, GraphStep) for u in step.updaters]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        totals, diverged = Totals(), set()
        for updater in self._updaters:
            updater.totals = None if self._carrier.tune else totals
        for _ in range(self._repeats[self._carrier.tune]):
            point, stats = super().step(point)
            diverged |= {i for i, reported in enumerate(stats) if reported.get("diverging")}
        for i in diverged:
            stats[i]["diverging"] = True
        stats[-1][STATISTIC] = averages = Averages()
        for (name, item), mean in totals.means().items():
            if item == "inclusion":
                upper = ~np.tri(mean.shape[-1], dtype=bool)
                pairs = mean[upper] if mean.ndim == 2 else mean[..., upper]
                averages.inclusion[name] = pairs.astype(np.float32)
            else:
                averages.matrices[name] = mean
        for updater in self._updaters:
            updater.totals = None
        return point, stats


def collect_means(draw: Draw, means: dict[int, Totals]) -> None:
    """Move a draw's mean matrices into its chain's totals, since the trace keeps the statistic."""
    averages = draw.stats[-1][STATISTIC]
    averages.chain = draw.chain
    while averages.matrices:
        name, mean = averages.matrices.popitem()
        means[draw.chain].add(name, "mean", mean)


def _without_statistic(stats: xr.Dataset) -> xr.Dataset:
    return stats.drop_vars([name for name in stats.variables if str(name).startswith(STATISTIC)])


def store_averages(idata: Trace, means: dict[int, Totals]) -> None:
    """Replace the statistic of objects by plain arrays."""
    if STATISTIC in (warmup := get_group(idata, "warmup_sample_stats")):
        set_group(idata, "warmup_sample_stats", _without_statistic(warmup))
    stats, posterior = get_group(idata, "sample_stats"), get_group(idata, "posterior")
    if STATISTIC not in stats:
        raise KeyboardInterrupt("Sampling was interrupted during tuning, so there are no draws.")
    by_draw = stats[STATISTIC].to_numpy().reshape(stats.sizes["chain"], -1)
    stats, first = _without_statistic(stats), by_draw[0, 0]
    assert isinstance(first, Averages)
    for name in list(first.inclusion):
        key = trace_format.entry(name, "inclusion")
        values = np.array(
            [[averages.inclusion.pop(name) for averages in chain] for chain in by_draw]
        )
        record = get_group(idata, "constant_data").get(
            trace_format.entry(name, trace_format.RECORD)
        )
        leading = {} if record is None else {dim: record[dim] for dim in record.dims[:-2]}
        dims = ("chain", "draw", *leading, f"{key}_pair")
        stats[key] = xr.DataArray(values, leading, dims)
    chain_means = [means[chain[0].chain].means() for chain in by_draw]
    for name, item in chain_means[0]:
        if name in posterior:
            matrices = xr.DataArray(posterior[name].isel(draw=0, drop=True))
            matrices = matrices.copy(data=np.array([mean[name, item] for mean in chain_means]))
            stats[trace_format.entry(name, item)] = matrices.assign_attrs(stored_draws=by_draw.size)
    set_group(idata, "sample_stats", stats)
