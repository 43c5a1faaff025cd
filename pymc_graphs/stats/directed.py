"""A square matrix of coefficients, read as a graph with arrows from row to column."""

from collections.abc import Hashable
from functools import cached_property
from itertools import product

import numpy as np

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.stats.coefficients import CoefficientTrace, names_coefficients
from pymc_graphs.stats.trace import GraphTrace, picked_labels, sampled_traces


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
