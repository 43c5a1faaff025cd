"""Summaries of `SpikeSlabCoefficients`. A square matrix of them is a directed graph."""

from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.regression import slab_probability
from pymc_graphs.modes.results import Mode
from pymc_graphs.stats.diagnostics import (
    in_blocks,
    mean_and_interval,
    monte_carlo_error,
    share_within,
    split_r_hat,
    unitless_r_hat,
)
from pymc_graphs.stats.prior_odds import SURE, bayes_factors, slab_log_odds
from pymc_graphs.stats.trace import GraphTrace, picked_labels, sampled_traces
from pymc_graphs.tables.checks import check_fraction


def names_coefficients(idata: Trace, var_name: str | None) -> bool:
    if var_name is None or isinstance(idata, Mode | GraphTrace):
        return False
    return trace_format.entry(var_name, trace_format.MIXTURE) in get_group(idata, "constant_data")


def coefficients_population(idata: Trace, name: str) -> str | None:
    """Return the coefficients that these vary about, if there are any."""
    items = get_group(idata, "constant_data")[trace_format.entry(name, "item")].to_numpy()
    prefix = trace_format.population_item("")
    return next((str(item).removeprefix(prefix) for item in items if item.startswith(prefix)), None)


class CoefficientTrace:
    """``where`` picks labels on leading dimensions.

    Coefficients that vary about others have no indicators, and nor have those with ``pi=1``.
    """

    def __init__(
        self, idata: Trace, name: str, where: dict[Hashable, Hashable] | None = None
    ) -> None:
        posterior = get_group(idata, "posterior")
        if name not in posterior:
            raise ValueError(f"The trace lacks {name!r}. Add it to var_names when you sample.")
        self.name, self.has_indicators = name, coefficients_population(idata, name) is None
        self.draws = GraphTrace.with_sample_dims(posterior[name].sel(where or {}))
        self._frame = self.draws.isel(chain=0, draw=0, drop=True)
        table = get_group(idata, "constant_data")[trace_format.entry(name, trace_format.MIXTURE)]
        constants = table.to_dataset(trace_format.entry(name, "item"))
        self._swept = get_group(idata, "sample_stats").get(trace_format.entry(name, "inclusion"))
        self._mixture = {}
        for key in ("v0", "v1", "pi") if self.has_indicators else ():
            values = constants.get(key, posterior.get(trace_format.entry(name, key)))
            if values is None:
                raise ValueError(
                    f"The trace lacks {trace_format.entry(name, key)!r}. Add it to var_names."
                )
            # The user may have selected from the posterior alone.
            kept = {dim: self.draws[dim] for dim in values.dims if dim in self.draws.coords}
            values = values.sel(kept, drop=True)
            shape = [values.sizes.get(dim, 1) for dim in self.draws.dims]
            order = [dim for dim in self.draws.dims if dim in values.dims]
            self._mixture[key] = values.transpose(*order).to_numpy().reshape(shape)
        if "pi" in constants and np.all(constants["pi"] == 1):
            self.has_indicators = False

    def require_indicators(self) -> None:
        if not self.has_indicators:
            raise ValueError(
                f"{self.name!r} has no spike, so its coefficients have no probabilities. Use "
                "edge_summary, or select_graph with rule='interval'."
            )

    def conditional_inclusion(self) -> Array:
        self.require_indicators()
        return slab_probability(self.draws.to_numpy(), **self._mixture)

    def inclusion(self) -> Array:
        """Estimate each slab's probability from each draw, or from the sweeps behind it."""
        if self._swept is not None:
            dims = self.draws.dims
            kept = {dim: self.draws[dim] for dim in self._swept.dims if dim in self.draws.coords}
            with suppress(KeyError, ValueError):  # the user has relabelled the posterior alone
                swept = GraphTrace.with_sample_dims(self._swept.sel(kept, drop=True))
                return swept.transpose(*dims).to_numpy().astype(float)
        return self.conditional_inclusion()

    def probabilities(self) -> xr.DataArray:
        return self._frame.copy(data=self.inclusion().mean(axis=(0, 1))).rename("probability")

    def summary(self, interval: float, negligible: float | None = None) -> pd.DataFrame:
        """Return a row for each coefficient, the best supported first."""
        check_fraction("interval", interval)
        shape = *self.draws.shape[:2], -1
        draws = self.draws.to_numpy().reshape(shape)
        names = list(self._frame.dims)
        if len(names) >= 2:
            names[-2:] = "source", "target"
        labels = product(*(self._frame.get_index(dim) for dim in self._frame.dims))
        table = pd.DataFrame(list(labels), columns=names)
        if self.has_indicators:
            inclusion = self.inclusion().reshape(shape)
            table["probability"] = inclusion.mean(axis=(0, 1))
            table["mcse"], table["r_hat"] = monte_carlo_error(inclusion), split_r_hat(inclusion)
            v0, v1, pi = (
                np.broadcast_to(values.mean(axis=(0, 1)), self._frame.shape).ravel()
                for values in self._mixture.values()
            )
            chances = table["probability"].to_numpy()
            log_odds = np.where(chances < SURE, logit(chances), slab_log_odds(draws, v0, v1, pi))
            table["bayes_factor"] = bayes_factors(log_odds, pi)
        sizes = np.hstack([mean_and_interval(block, interval) for block in in_blocks(draws)])
        table["coefficient"], table["lower"], table["upper"] = sizes
        if not self.has_indicators:
            table["excludes_zero"] = (table["lower"] > 0) | (table["upper"] < 0)
            table["r_hat"] = np.concatenate(list(map(unitless_r_hat, in_blocks(draws))))
        if negligible is not None:
            shares = [share_within(block, negligible) for block in in_blocks(draws)]
            table["probability_negligible"] = np.concatenate(shares)
        keys = [key for key in ("coefficient", "probability") if key in table]
        order = np.lexsort([-table[key].abs().round(6) for key in keys])
        return table.iloc[order].reset_index(drop=True)

    def require_square(self) -> None:
        dims = self._frame.dims
        if len(dims) < 2 or set(self.nodes) != set(self._frame.get_index(dims[-2])):
            raise ValueError(
                f"{self.name!r} is a graph only if its last two dimensions have the same labels. "
                "Use edge_probabilities or edge_summary."
            )

    def tables(self, interval: float) -> dict[Hashable, pd.DataFrame]:
        """Split the summary of square matrices by their leading labels; a lone one is at ``()``."""
        self.require_square()
        table = self.summary(interval).drop(columns="bayes_factor", errors="ignore")
        leading = list(self._frame.dims[:-2])
        if not leading:
            return {(): table}
        parts = dict(iter(table.groupby(leading)))
        keys = product(*map(self._frame.get_index, leading))
        return {k if len(k) > 1 else k[0]: parts[k].drop(columns=leading) for k in keys}

    @property
    def nodes(self) -> list[Hashable]:
        return self._frame.get_index(self._frame.dims[-1]).tolist()


# A square matrix of coefficients, read as a graph with arrows from row to column.


class DirectedTrace(GraphTrace):
    """Its pairs are all cells of the matrix, row by row."""

    is_directed, is_copula, kind = True, False, "coefficient"

    def __init__(self, idata: Trace, name: str, where: dict[Hashable, Hashable]) -> None:
        self.idata, self.name, self.where = idata, name, where
        self._selection = picked_labels(get_group(idata, "posterior")[name]) | where
        self._source = source = CoefficientTrace(idata, name, where)
        self.has_indicators, self.is_varying = source.has_indicators, not source.has_indicators
        self._read(source.draws)
        self.rows, self.columns = np.divmod(np.arange(self.p**2), self.p)

    @cached_property
    def _inclusions(self) -> tuple[Array, Array]:
        return self._source.inclusion(), self._source.conditional_inclusion()

    def strength(self, pairs: Indices) -> Array:
        return self.draws[..., self.rows[pairs], self.columns[pairs]]

    def inclusion(self, pairs: Indices) -> Array:
        return self._inclusions[0][..., self.rows[pairs], self.columns[pairs]]

    def conditional_inclusion(self, pairs: Indices) -> Array:
        return self._inclusions[1][..., self.rows[pairs], self.columns[pairs]]

    def pair_numbers(self) -> Indices:
        return np.arange(self.p**2).reshape(self.p, self.p)


def network_traces(idata: Trace, var_name: str | None) -> list[GraphTrace]:
    """As `sampled_traces`, for a graph prior or for square coefficients."""
    if not names_coefficients(idata, var_name):
        return sampled_traces(idata, var_name)
    source = CoefficientTrace(idata, str(var_name))
    source.require_square()
    leading = source.draws.dims[2:-2]
    places = product(*(source.draws.get_index(dim).tolist() for dim in leading))
    return [DirectedTrace(idata, source.name, dict(zip(leading, at, strict=True))) for at in places]
