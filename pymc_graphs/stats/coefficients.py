"""Summaries of `SpikeSlabCoefficients`. A square matrix of them is a directed graph."""

from collections.abc import Hashable
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.regression import slab_probability
from pymc_graphs.modes.results import Mode
from pymc_graphs.stats.diagnostics import mean_and_interval, monte_carlo_error, split_r_hat
from pymc_graphs.stats.trace import GraphTrace
from pymc_graphs.tables.checks import check_fraction


def names_coefficients(idata: Trace, var_name: str | None) -> bool:
    if var_name is None or isinstance(idata, Mode | GraphTrace):
        return False
    return trace_format.entry(var_name, trace_format.MIXTURE) in get_group(idata, "constant_data")


class CoefficientTrace:
    def __init__(self, idata: Trace, name: str) -> None:
        posterior = get_group(idata, "posterior")
        if name not in posterior:
            raise ValueError(f"The trace lacks {name!r}. Add it to var_names when you sample.")
        self.name = name
        self._draws = GraphTrace.with_sample_dims(posterior[name])
        self._frame = self._draws.isel(chain=0, draw=0, drop=True)
        table = get_group(idata, "constant_data")[trace_format.entry(name, trace_format.MIXTURE)]
        constants = table.to_dataset(trace_format.entry(name, "item"))
        self._swept = get_group(idata, "sample_stats").get(trace_format.entry(name, "inclusion"))
        self._mixture = {}
        for key in ("v0", "v1", "pi"):
            values = constants.get(key, posterior.get(trace_format.entry(name, key)))
            if values is None:
                raise ValueError(
                    f"The trace lacks {trace_format.entry(name, key)!r}. Add it to var_names."
                )
            # The user may have selected from the posterior alone.
            kept = {dim: self._draws[dim] for dim in values.dims if dim in self._draws.coords}
            values = values.sel(kept, drop=True)
            shape = [values.sizes.get(dim, 1) for dim in self._draws.dims]
            order = [dim for dim in self._draws.dims if dim in values.dims]
            self._mixture[key] = values.transpose(*order).to_numpy().reshape(shape)

    def _inclusion(self) -> Array:
        """Estimate each slab's probability from each draw, or from the sweeps behind it."""
        if self._swept is not None:
            dims = self._draws.dims
            kept = {dim: self._draws[dim] for dim in self._swept.dims if dim in self._draws.coords}
            with suppress(KeyError, ValueError):  # the user has relabelled the posterior alone
                swept = GraphTrace.with_sample_dims(self._swept.sel(kept, drop=True))
                return swept.transpose(*dims).to_numpy().astype(float)
        return slab_probability(self._draws.to_numpy(), **self._mixture)

    def probabilities(self) -> xr.DataArray:
        return self._frame.copy(data=self._inclusion().mean(axis=(0, 1))).rename("probability")

    def summary(self, interval: float) -> pd.DataFrame:
        """Return a row for each coefficient, the best supported first."""
        check_fraction("interval", interval)
        shape = *self._draws.shape[:2], -1
        inclusion, draws = self._inclusion().reshape(shape), self._draws.to_numpy().reshape(shape)
        names = list(self._frame.dims)
        if len(names) >= 2:
            names[-2:] = "source", "target"
        labels = product(*(self._frame.get_index(dim) for dim in self._frame.dims))
        table = pd.DataFrame(list(labels), columns=names)
        table["probability"] = inclusion.mean(axis=(0, 1))
        table["mcse"], table["r_hat"] = monte_carlo_error(inclusion), split_r_hat(inclusion)
        pi = np.broadcast_to(self._mixture["pi"].mean(axis=(0, 1)), self._frame.shape).ravel()
        with np.errstate(invalid="ignore", over="ignore"):  # forced ones have no Bayes factor
            table["bayes_factor"] = np.exp(logit(table["probability"]) - logit(pi))
        table["coefficient"], table["lower"], table["upper"] = mean_and_interval(draws, interval)
        order = np.lexsort([-table[key].abs().round(6) for key in ("coefficient", "probability")])
        return table.iloc[order].reset_index(drop=True)

    def tables(self, interval: float) -> dict[Hashable, pd.DataFrame]:
        """Split the summary of square matrices by their leading labels; a lone one is at ``()``."""
        table = self.summary(interval).drop(columns="bayes_factor")
        dims = self._frame.dims
        if len(dims) < 2 or set(self.nodes) != set(self._frame.get_index(dims[-2])):
            raise ValueError(
                f"{self.name!r} is a graph only if its last two dimensions have the same labels. "
                "Use edge_probabilities or edge_summary."
            )
        leading = list(dims[:-2])
        if not leading:
            return {(): table}
        parts = dict(iter(table.groupby(leading)))
        keys = product(*map(self._frame.get_index, leading))
        return {k if len(k) > 1 else k[0]: parts[k].drop(columns=leading) for k in keys}

    @property
    def nodes(self) -> list[Hashable]:
        return self._frame.get_index(self._frame.dims[-1]).tolist()
