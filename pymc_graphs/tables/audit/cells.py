"""The summaries of a table that the checks share, each computed at most once."""

from collections.abc import Hashable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.tables.reading import Table

Positions = NDArray[np.intp]

# Sorting costs more than forming S, so quantiles come from this many rows of a longer table.
_SORTED_ROWS, _STRETCHES = 512, 16


class Cells:
    """The columns of a table that vary, one in each row of ``values``."""

    def __init__(self, values: Array, names: np.ndarray, index: pd.Index) -> None:
        low = np.fmin.reduce(values, axis=1, initial=np.inf)
        high = np.fmax.reduce(values, axis=1, initial=-np.inf)
        varies = (high - low > 4 * np.finfo(float).eps * np.abs(high)) & np.isfinite(high - low)
        self.values = values if varies.all() else values[varies]
        self.names, self.index = names[varies], index
        self.low, self.high = low[varies], high[varies]
        self.p, self.n = self.values.shape
        self.missing: Mask = np.isnan(self.values)
        self.complete = not self.missing.any()
        self.count = np.full(self.p, self.n) if self.complete else (~self.missing).sum(axis=1)

    @classmethod
    def of(cls, table: Table) -> "Cells":
        """Take the columns in the order of their names, so that no finding depends on theirs."""
        order = table.columns.argsort()
        names = np.array(table.columns[order].tolist(), dtype=object)
        cells = cls(np.ascontiguousarray(table.values.T[order]), names, table.index)
        if cells.complete or (filled := ~cells.missing.all(axis=0)).all():
            return cells
        return cells.without(rows=np.flatnonzero(~filled))

    def without(self, columns: Iterable[int] = (), rows: Iterable[int] = ()) -> "Cells":
        columns, rows = list(columns), list(rows)
        if not columns and not rows:
            return self
        values = np.delete(self.values, columns, axis=0) if columns else self.values
        values = np.delete(values, rows, axis=1) if rows else values
        return Cells(values, np.delete(self.names, columns), self.index.delete(rows))

    def labels(self, columns: ArrayLike) -> tuple[Hashable, ...]:
        return tuple(self.names[np.sort(np.asarray(columns, dtype=int))])

    def observed(self, column: int) -> Array:
        return self.values[column][~self.missing[column]]

    @cached_property
    def _standardised(self) -> tuple[Array, Array, Array]:
        width = self.high - self.low
        z = self.values - self.low[:, None]
        z /= width[:, None]  # first, so that squares neither overflow nor vanish
        if not self.complete:
            np.putmask(z, self.missing, 0.0)
        mean = z.sum(axis=1) / self.count
        z -= mean[:, None]
        if not self.complete:
            np.putmask(z, self.missing, 0.0)
        sd = np.sqrt(np.einsum("ij,ij->i", z, z) / self.count)
        z /= sd[:, None]
        return z, self.low + mean * width, sd * width

    @property
    def z(self) -> Array:
        """The values at mean 0 and variance 1, with 0 for a missing cell."""
        return self._standardised[0]

    @property
    def mean(self) -> Array:
        return self._standardised[1]

    @property
    def sd(self) -> Array:
        return self._standardised[2]

    @cached_property
    def correlation(self) -> Array:
        """The correlations, with missing cells at their column's mean."""
        product, root = self.z @ self.z.T, self.count**-0.5
        product *= root
        product *= root[:, None]
        return product

    def sample(self, array: np.ndarray, rows: int = _SORTED_ROWS) -> np.ndarray:
        """Return evenly spread stretches of rows from an array shaped like ``values``."""
        if self.n <= rows:
            return array
        length = rows // _STRETCHES
        starts = np.linspace(0, self.n - length, _STRETCHES).astype(int)
        return np.concatenate([array[:, start : start + length] for start in starts], axis=1)

    @cached_property
    def ordered(self) -> Array:
        """Each column of the sample in increasing order, with missing cells last."""
        return np.sort(self.sample(self.values), axis=1)

    @cached_property
    def sampled(self) -> Indices:
        """How many values each column has in the sample."""
        return self.ordered.shape[1] - np.count_nonzero(self.sample(self.missing), axis=1)

    def ranked(self, rank: Indices | int) -> Array:
        """Return the value of each column at its own rank in the sample."""
        return self.ordered[np.arange(self.p), np.clip(rank, 0, np.maximum(self.sampled - 1, 0))]

    @cached_property
    def gaps(self) -> Array:
        return np.diff(self.ordered, axis=1)

    @cached_property
    def levels(self) -> Indices:
        return 1 + np.count_nonzero(self.gaps > 0, axis=1)

    @cached_property
    def step(self) -> Array:
        """The smallest difference between two values, which bounds the unit of rounding."""
        least = np.min(self.gaps, axis=1, where=self.gaps > 0, initial=np.inf)
        return np.minimum(least, self.high - self.low)

    @cached_property
    def median(self) -> Array:
        return self.ranked(self.sampled // 2)

    @cached_property
    def unusual(self) -> Indices:
        """How many values in the sample differ from the median; few, in a mostly-zero column."""
        return self.sampled - np.count_nonzero(self.ordered == self.median[:, None], axis=1)

    @cached_property
    def bulk(self) -> tuple[Array, Array]:
        """The first and last deciles, moved outwards in a column that has mostly one value."""
        trimmed = np.where(self.unusual >= 5, (self.unusual + 9) // 10, 0)
        return self.ranked(trimmed), self.ranked(self.sampled - 1 - trimmed)

    @cached_property
    def spread(self) -> Array:
        """A standard deviation that ignores the tails. Normal deciles lie 2.56 of them apart."""
        width = self.bulk[1] - self.bulk[0]
        return np.where(width > 0, width / 2.56, self.sd)

    @cached_property
    def monotone(self) -> Mask:
        """Whether each column never falls or never rises down the table."""

        def one_way(values: Array) -> Mask:
            rises = (values > np.fmin.accumulate(values, axis=1)).any(axis=1)
            falls = (values < np.fmax.accumulate(values, axis=1)).any(axis=1)
            return np.asarray(~(rises & falls))

        monotone = one_way(self.values[:, :: max(1, self.n // 12)])  # which rules out nearly all
        monotone[monotone] = one_way(self.values[monotone])
        return monotone
