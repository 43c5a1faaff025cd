"""The one door through which users' tables enter."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import ArrayLike
from pandas.api import types

from pymc_graphs.backend.aliases import TableLike
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.tables.labels import is_numbered

# Unlike a warnings filter, this is private to a thread, and so safe in joblib's workers.
AUDITED: ContextVar[bool] = ContextVar("audited", default=False)


class DataWarning(UserWarning):
    """The data, as given, are likely to produce a misleading network.

    The text names the columns or rows and a remedy, and is also kept with the result.

    See Also
    --------
    learn_graph, ecm : Keep each finding with their result.
    """


def warn_of(texts: Iterable[str], stacklevel: int = 1) -> None:
    """Issue a `DataWarning` for each text. ``stacklevel=1`` points at the caller."""
    if not AUDITED.get():
        for text in texts:
            warnings.warn(text, DataWarning, stacklevel=stacklevel + 1)


@contextmanager
def already_audited() -> Iterator[None]:
    """Skip the audit, for fits to parts of a table that has had one."""
    token = AUDITED.set(True)
    try:
        yield
    finally:
        AUDITED.reset(token)


@dataclass(frozen=True)
class Table:
    """A copy of the user's data as floats, with NaN for missing cells.

    ``words`` holds the lower and the higher word of each column whose order had to be assumed.
    ``notes`` holds the warnings that were issued while it was read.
    ``levels`` counts the levels that each ordered categorical uses, in their order.
    ``categories`` lists what the codes 0, 1, ... stand for, in each column that was coded.
    """

    values: Array
    columns: pd.Index
    index: pd.Index
    words: Mapping[Hashable, tuple[str, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    levels: Mapping[Hashable, pd.Series] = field(default_factory=dict)
    categories: Mapping[Hashable, list[Hashable]] = field(default_factory=dict)

    @property
    def filled_rows(self) -> Mask:
        return np.asarray(~np.isnan(self.values).all(axis=1))

    def standardised(self) -> tuple[Array, Array, Array]:
        """Return the values at mean 0 and variance 1 (divisor n), the means, and the scales."""
        centre, scale = np.nanmean(self.values, axis=0), np.nanstd(self.values, axis=0)
        return (self.values - centre) / scale, centre, scale


def as_frame(data: TableLike, name: str = "data") -> pd.DataFrame:
    """Return any two-dimensional table as a ``DataFrame`` with flat, unique column labels."""
    if isinstance(data, xr.Dataset):
        data = data.to_dataframe()[list(data.data_vars)]
    elif isinstance(data, xr.DataArray) and data.ndim <= 2:
        data = data.to_pandas()
    elif type(data).__module__.startswith("polars"):
        data = _from_polars(data.collect() if hasattr(data, "collect") else data)
    elif isinstance(data, np.ma.MaskedArray) and data.ndim == 2:
        data = pd.DataFrame(data.data).astype(float).mask(np.ma.getmaskarray(data))
    elif type(data).__module__.startswith("scipy.sparse"):
        data = data.toarray()
    if not isinstance(data, pd.DataFrame | pd.Series | dict) and np.ndim(data) not in (1, 2):
        raise ValueError(
            f"{name} must be a table with observations in rows and variables in columns; got "
            f"{type(data).__name__} with {np.ndim(data)} dimensions."
        )
    frame = pd.DataFrame(data)
    labels = [" / ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns]
    # netCDF needs labels of one plain type.
    if not all(isinstance(label, int | np.integer) for label in labels):
        labels = list(map(str, labels))
    frame = frame.set_axis(pd.Index(labels), axis=1)
    _refuse(name, frame.columns[frame.columns.duplicated()], "share a name", "Rename them")
    return frame


def _from_polars(frame: TableLike) -> pd.DataFrame:
    """Convert column by column, which needs no pyarrow."""
    columns: dict[str, np.ndarray | pd.Categorical] = {}
    for series in frame.get_columns() if hasattr(frame, "get_columns") else [frame]:
        if type(series.dtype).__name__ == "Enum":
            levels = series.dtype.categories.to_list()
            columns[series.name] = pd.Categorical(series.to_list(), levels, ordered=True)
        else:
            columns[series.name] = series.to_numpy()
    return pd.DataFrame(columns)


def _refuse(name: str, columns: Iterable[Hashable], fault: str, remedy: str) -> None:
    columns = list(columns)
    if columns:
        shown = ", ".join(map(repr, columns[:10]))
        more = f" and {len(columns) - 10} more" if len(columns) > 10 else ""
        raise ValueError(f"These columns of {name} {fault}: {shown}{more}. {remedy}.")


def _numbers(column: pd.Series, ordinal: bool) -> Array | None:
    """Return a column as floats, or None if its values have no size (or, if ordinal, no order)."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if ordinal and (column.dtype.ordered or column.nunique() <= 2):
            return column.cat.codes.where(column.notna()).to_numpy(float)
        return None
    if types.is_bool_dtype(column) or (
        types.is_numeric_dtype(column) and not types.is_complex_dtype(column)
    ):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    present = column.dropna()
    if all(isinstance(value, Real | Decimal | np.bool_) for value in present):
        return column.astype(object).where(column.notna(), np.nan).to_numpy(float)
    if ordinal and all(isinstance(value, str) for value in present):
        return _numbers(column.astype("category"), ordinal)
    return None


def _assumed_order(column: pd.Series) -> tuple[str, str] | None:
    """Return the lower and the higher word, if `_numbers` had to choose which is which."""
    if types.is_numeric_dtype(column) or getattr(column.dtype, "ordered", False):
        return None
    levels = column.astype("category").cat.remove_unused_categories().cat.categories
    if len(levels) == 2 and all(isinstance(level, str) for level in levels):
        return str(levels[0]), str(levels[1])
    return None


def read_cells(data: TableLike, name: str = "data", *, ordinal: bool = False) -> Table:
    """Convert a table, and refuse columns that are not finite numbers."""
    frame = as_frame(data, name)
    numbers = {label: _numbers(frame[label], ordinal) for label in frame.columns}
    if ordinal:
        fault = "hold text, dates or unordered categories with three or more levels"
    else:
        fault = "hold text, dates or categories"
    remedy = (
        "Drop them, move them to the index, or convert them to numbers. With the copula "
        "likelihood they may be ordered pandas categoricals"
    )
    if name == "data":
        remedy += ". learn_graph can also take them as covariates, by, subject or time"
    _refuse(name, [label for label, column in numbers.items() if column is None], fault, remedy)
    values = np.array(list(numbers.values()), dtype=float).reshape(frame.shape[::-1]).T.copy()
    infinite = frame.columns[np.isinf(values).any(axis=0)]
    _refuse(name, infinite, "hold infinite values", "Correct them, or set them to NaN")
    orders = {label: _assumed_order(frame[label]) for label in frame.columns} if ordinal else {}
    words = {label: order for label, order in orders.items() if order}
    ordered = (label for label, dtype in frame.dtypes.items() if getattr(dtype, "ordered", False))
    levels = {label: _tally(frame[label]) for label in ordered}
    coded = (k for k, dtype in frame.dtypes.items() if k in words or dtype == "category")
    categories = {label: frame[label].astype("category").cat.categories.tolist() for label in coded}
    return Table(values, frame.columns, frame.index, words, levels=levels, categories=categories)


def _tally(column: pd.Series) -> pd.Series:
    used = column.cat.remove_unused_categories()
    return pd.Series(used.value_counts(sort=False).to_numpy(), used.cat.categories)


def read_table(
    data: TableLike, name: str = "data", *, ordinal: bool = False, least_columns: int = 2
) -> Table:
    """Convert a table from which a graph is to be learned, and refuse what cannot be used."""
    table = read_cells(data, name, ordinal=ordinal)
    values, columns = table.values, table.columns
    rows = int(table.filled_rows.sum())
    if rows < 2 or len(columns) < least_columns:
        raise ValueError(
            f"{name} needs at least 2 rows with values and {least_columns} columns; it has {rows} "
            f"and the columns {list(columns[:10])}. Put the observations in rows."
        )
    _refuse(name, columns[np.isnan(values).all(axis=0)], "are all missing", "Drop them")
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    constant = high - low <= 4 * np.finfo(float).eps * np.abs(high)
    _refuse(name, columns[constant], "are constant", "Drop them")
    return table


def skipped_rows(table: Table) -> tuple[str, ...]:
    """Return the note on rows without a value, if there are any."""
    empty = int((~table.filled_rows).sum())
    return (f"Skipped {empty} of {len(table.values)} rows, which hold no value.",) if empty else ()


def read_sample(
    data: TableLike, *, ordinal: bool = False, note_empty: bool = True, stacklevel: int = 2
) -> Table:
    """As `read_table`, with the checks that catch a mistaken table in the one-call functions."""
    table = read_table(data, ordinal=ordinal)
    values, columns = table.values, table.columns
    notes = empty = skipped_rows(table) if note_empty else ()
    if values.shape[0] == values.shape[1] and np.allclose(values, values.T, atol=0, equal_nan=True):
        square = (
            "data is square and symmetric, like a covariance or correlation matrix, but will be "
            "read as observations in rows. For such a matrix, give learn_graph the number of rows "
            "as n, or use ScatterMatrix in a pm.Model."
        )
        # Said at once, since it may explain a refusal below.
        warn_of([square], stacklevel + 1)
        notes = (square, *notes)
    # A handful of rows can agree up to scale by chance, so then only exact copies count.
    if len(values) >= 10:
        values = scipy.stats.rankdata(values, axis=0, nan_policy="omit") if ordinal else values
        values = Table(values, columns, table.index).standardised()[0].round(9)
        first = np.argmax(np.abs(np.nan_to_num(values)) > 0, axis=0)
        values = values * np.sign(values[first, np.arange(len(columns))]) + 0.0
    keys = pd.Index([np.nan_to_num(column, nan=np.inf).tobytes() for column in values.T])
    _refuse(
        "data", columns[keys.duplicated(keep=False)], "duplicate each other", "Keep one of each"
    )
    warn_of(empty, stacklevel + 1)
    return replace(table, notes=notes)


def node_groups(groups: TableLike, nodes: list[Hashable]) -> pd.Series | None:
    """Return each node's group, in the order of the nodes."""
    if groups is None:
        return None
    if isinstance(groups, xr.DataArray):
        groups = groups.to_pandas()
    if isinstance(groups, pd.DataFrame) and "community" in groups:
        groups = groups["community"].to_dict()
    if isinstance(groups, pd.DataFrame):
        raise ValueError("groups must have one dimension. Pass one column of the table.")
    if isinstance(groups, pd.Series) and not is_numbered(groups.index):
        if not groups.index.is_unique:
            raise ValueError("groups repeats a label. Give each node one group.")
        groups = groups.to_dict()
    if isinstance(groups, Mapping | pd.Series) and all(node in groups for node in nodes):
        return pd.Series([groups[node] for node in nodes]).astype(str)
    if isinstance(groups, Mapping) or len(groups) != len(nodes):
        raise ValueError(f"groups must give a group for each of the {len(nodes)} nodes.")
    return pd.Series(list(groups)).astype(str)


# A group for each node, by label or in order.
Groups: TypeAlias = Mapping[Any, Hashable] | Sequence[Hashable] | ArrayLike | None
