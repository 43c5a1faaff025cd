"""Reading one graph's draws out of a trace."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs import _record
from pymc_graphs._compat import get_group
from pymc_graphs.kernels.jit import Array, Indices, Mask
from pymc_graphs.kernels.linalg import inverse
from pymc_graphs.kernels.regression import slab_probability
from pymc_graphs.modes.results import Mode

# Numbers in one block of draws, which bounds the memory that a summary needs.
_BLOCK = 2**22


def graph_families(idata: Any) -> dict[str, str]:
    """Return the family of each graph variable that has posterior draws."""
    constants, found = get_group(idata, "constant_data"), {}
    for name in map(str, get_group(idata, "posterior").data_vars):
        for family in _record.KINDS:
            marker = constants.get(_record.entry(name, family))
            if marker is None:
                continue
            if marker.item() > _record.FORMAT_VERSION:
                raise ValueError("This trace was saved by a newer pymc_graphs. Upgrade to read it.")
            found[name] = family
    return found


def _graph_of(idata: Any, name: str) -> str | None:
    """Return the name of the random graph that a G-Wishart matrix lives on."""
    prefix = _record.entry(name, _record.link(""))
    links = (str(key) for key in get_group(idata, "constant_data").data_vars)
    return next((key.removeprefix(prefix) for key in links if key.startswith(prefix)), None)


def _choose(idata: Any, var_name: str | None) -> tuple[str, str]:
    """Return a variable and its family. A random graph with one matrix is read through that."""
    families = graph_families(idata)
    if not families:
        raise ValueError(
            "The trace holds no draws of a pymc_graphs prior. Pass the whole result of pm.sample, "
            "with its posterior and constant_data groups."
        )
    roots = {name: _graph_of(idata, name) for name in families}
    separate = [name for name, root in roots.items() if root not in families]
    if var_name is None and len(separate) == 1:
        var_name = separate[0]
    if var_name not in families:
        raise ValueError(f"var_name must be one of {list(families)}; got {var_name!r}.")
    matrices = [name for name, root in roots.items() if root == var_name]
    name = matrices[0] if len(matrices) == 1 else var_name
    return name, families[name]


class GraphTrace:
    """The draws of one graph variable. Pairs of nodes are counted along the upper triangle."""

    is_mode = False

    def __init__(self, idata: Any, var_name: str | None) -> None:
        self.idata, (self.name, self.family) = idata, _choose(idata, var_name)
        self.kind = _record.KINDS[self.family]
        self.is_spike_slab = self.family.startswith("spike_slab")
        self.has_indicators = self.is_spike_slab or self.family in ("gwishart", "bernoulli_graph")
        self.is_copula = _record.entry(self.name, "copula") in get_group(idata, "constant_data")
        # The variable that holds the edges' prior.
        self.graph_name = _graph_of(idata, self.name) or self.name
        draws = self.with_sample_dims(get_group(idata, "posterior")[self.name])
        self._read(draws)
        constants = get_group(idata, "constant_data")
        order = constants.get(_record.entry(self.name, "order"))
        positions = self.labels if order is None else order.to_series().reindex(self.labels)
        if not np.array_equal(
            positions, np.arange(constants[_record.entry(self.name, "p")].item())
        ):
            raise ValueError(
                f"The nodes of {self.name!r} were cut or reordered after sampling. Summarise the "
                "whole trace, and select from the result."
            )

    def _read(self, draws: xr.DataArray) -> None:
        self.dims, self.draws = draws.dims[2:], draws.to_numpy()
        self.labels = pd.Index(draws[self.dims[0]].to_numpy())
        if not self.labels.equals(pd.Index(draws[self.dims[1]].to_numpy())):
            raise ValueError(f"The rows and columns of {self.name!r} must hold the same nodes.")
        self.p = len(self.labels)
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
        total = self.draws.shape[0] * self.draws.shape[1]
        picks = np.linspace(0, total - 1, min(most, total)).round().astype(int)
        return np.divmod(picks, self.draws.shape[1])

    def precisions(self, most: int) -> Iterator[Array]:
        """Yield the precision matrices of the `thinned` draws."""
        self.require_matrix()
        for index in zip(*self.thinned(most), strict=True):
            omega = self.draws[index] if self.kind == "precision" else inverse(self.draws[index])
            if self.is_copula:  # the scores' scale is arbitrary, so take unit variances
                root = np.sqrt(inverse(omega).diagonal())
                omega = omega * np.outer(root, root)
            yield omega

    @staticmethod
    def with_sample_dims(values: xr.DataArray) -> xr.DataArray:
        missing = [dim for dim in ("chain", "draw") if dim not in values.dims]
        return values.expand_dims(missing).transpose("chain", "draw", ...)

    @property
    def strength_name(self) -> str:
        return "correlation" if self.kind == "covariance" else "partial_correlation"

    def parameter(self, item: str) -> Array:
        """Return a hyperparameter, with leading axes that broadcast against chain and draw."""
        key = _record.entry(self.graph_name if item == "pi" else self.name, item)
        if key in (constants := get_group(self.idata, "constant_data")):
            return constants[key].to_numpy()[None, None]
        if key in (posterior := get_group(self.idata, "posterior")):
            return self.with_sample_dims(posterior[key]).to_numpy()
        raise ValueError(f"The trace lacks {key!r}. Add it to var_names when you sample.")

    def pair_parameter(self, item: str, pairs: Indices) -> Array:
        """Return an edge parameter that broadcasts against (chain, draw, pair)."""
        values = self.parameter(item)
        if values.ndim < 4:
            return values.reshape(*values.shape[:2], 1)
        return values[..., self.rows[pairs], self.columns[pairs]]

    def blocks(self) -> Iterator[Indices]:
        """Split the pairs into blocks whose draws fit in memory."""
        size = max(1, _BLOCK // self.draws[..., 0, 0].size)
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
        swept = get_group(self.idata, "sample_stats").get(
            _record.entry(self.graph_name, "inclusion")
        )
        if swept is not None and swept.size == self.draws[..., 0, 0].size * len(self.rows):
            return self.with_sample_dims(swept).to_numpy()[..., pairs].astype(float)
        return self.conditional_inclusion(pairs)

    def conditional_inclusion(self, pairs: Indices) -> Array:
        """Return, for each draw, the probability of each edge given that draw."""
        self.require_indicators()
        i, j = self.rows[pairs], self.columns[pairs]
        if not self.is_spike_slab:
            return (self.draws[..., i, j] != 0).astype(float)
        units = self.parameter("scale") ** (1 if self.kind == "precision" else -1)
        entries = self.draws[..., i, j] * units[..., i] * units[..., j]
        v0, v1, pi = (self.pair_parameter(item, pairs) for item in ("v0", "v1", "pi"))
        return slab_probability(entries, v0, v1, pi)

    def graphs(self, most: int) -> Mask:
        """Return the edges, as (draw, pair), of a graph for each of the `thinned` draws."""
        rng, index = np.random.default_rng(0), self.thinned(most)
        chances = (self.conditional_inclusion(pairs)[index] for pairs in self.blocks())
        return np.hstack([rng.random(chance.shape) < chance for chance in chances])

    def symmetric(self, values: np.ndarray) -> Array:
        """Return a value for each pair as a symmetric matrix with a zero diagonal."""
        matrix = np.zeros((self.p, self.p))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = values
        return matrix

    def ends(self, pairs: Indices) -> dict[str, Any]:
        """Return the first columns of a table of pairs."""
        return {"source": self.labels[self.rows[pairs]], "target": self.labels[self.columns[pairs]]}

    def labelled(self, matrix: Array, name: str) -> xr.DataArray:
        coords = dict.fromkeys(self.dims, self.labels.to_numpy())
        return xr.DataArray(matrix, coords=coords, dims=self.dims, name=name)


class ModeTrace(GraphTrace):
    """A result of `ecm`, seen as a trace of one draw."""

    is_mode = has_indicators = True
    name, kind = "precision", "precision"

    def __init__(self, mode: Mode) -> None:
        self._probability = mode.edge_probabilities.to_numpy()
        self._read(self.with_sample_dims(mode.precision))

    def inclusion(self, pairs: Indices) -> Array:
        return self._probability[None, None, self.rows[pairs], self.columns[pairs]]


def open_trace(result: Any, var_name: str | None) -> GraphTrace:
    """Read the result of sampling or of `ecm`."""
    return ModeTrace(result) if isinstance(result, Mode) else GraphTrace(result, var_name)
