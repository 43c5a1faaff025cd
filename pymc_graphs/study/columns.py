"""Arguments that name columns of the table, or that give a value for each of its rows."""

import re
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from pymc_graphs.backend.aliases import TableLike
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.labels import is_numbered
from pymc_graphs.tables.reading import as_frame

_LABELLED = pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset
# The name of a column of the data, several names, or a value for each row.
ColumnsLike: TypeAlias = TableLike
SWITCHES = ("varying", "communities", "trend")


class Arguments(NamedTuple):
    """The arguments that describe the rows, as the user gave them."""

    covariates: ColumnsLike = None
    by: ColumnsLike = None
    subject: ColumnsLike = None
    time: ColumnsLike = None
    lags: int | None = None
    exposure: ColumnsLike = None
    n: Any = None
    weights: ColumnsLike = None
    # These are switches, which describe no column.
    varying: bool = True
    communities: bool = False
    trend: bool = True

    @property
    def given(self) -> list[str]:
        names = (name for name in self._fields if name not in SWITCHES)
        return [name for name in names if getattr(self, name) is not None]


class Factor(NamedTuple):
    """The group or the subject of each row, as a position in ``labels``."""

    dim: str
    labels: list[Hashable]
    codes: Indices

    def means(self, values: Array) -> Array:
        """Return, for each label, the means of its observed cells."""
        return pd.DataFrame(values).groupby(self.codes).mean().to_numpy()

    def split(self, design: Array) -> tuple[Array, Array]:
        """Return a design's part for the labels, and what is left of it for the rows.

        A column that varies within a label goes to the rows, less its mean.
        """
        first = design[np.unique(self.codes, return_index=True)[1]]
        constant = (first[self.codes] == design).all(axis=0)
        between = np.where(constant, first, design.mean(axis=0))
        return between, design - between[self.codes]


class Columns:
    """Hands out the columns that arguments name, and keeps the others as ``nodes``."""

    def __init__(self, frame: pd.DataFrame, reserved: Collection[str]) -> None:
        self._frame = self.nodes = frame
        self._reserved = reserved

    def _find(self, name: Hashable) -> pd.Series | None:
        frame = self._frame
        if isinstance(name, Hashable):
            for label in (name, str(name)):
                if label in frame.columns:
                    return frame[label]
        if name is not None and name in frame.index.names:
            return frame.index.get_level_values(name).to_series(frame.index)
        return None

    def _names(self, value: ColumnsLike) -> list[Hashable] | None:
        if types.is_scalar(value):
            return [value]
        if not isinstance(value, list | tuple | pd.Index | np.ndarray):
            return None
        if not all(map(types.is_scalar, value)):
            return None
        are_words = all(isinstance(item, str) for item in value)
        are_columns = all(self._find(item) is not None for item in value)
        distinct = len(set(value)) == len(value)
        if len(value) == len(self._frame):
            # As many as there are rows are values, unless they are plainly names.
            are_names = are_columns and are_words
        else:
            are_names = are_columns or are_words
        return list(value) if are_names and distinct else None

    def take(self, argument: str, value: ColumnsLike) -> pd.DataFrame:
        """Return the argument as a table in the order of the rows."""
        frame = self._frame
        if (names := self._names(value)) is not None:
            matches = [self._find(name) for name in names]
            if absent := [name for name in names if self._find(name) is None]:
                raise ValueError(
                    f"{argument} names the {named('column', absent)}, which data lacks. Give names "
                    f"of its {named('column', frame.columns)}, or a value for each of its "
                    f"{len(frame)} rows."
                )
            columns = {column.name: column.array for column in matches if column is not None}
            self.nodes = self.nodes.drop(columns=list(columns), errors="ignore")
            return pd.DataFrame(columns, frame.index)
        table = as_frame(value, argument)
        if len(table) != len(frame):
            raise ValueError(
                f"{argument} has {len(table)} rows, but data has {len(frame)}. Give it one for "
                "each row of data, or name a column."
            )
        parts = value.values() if isinstance(value, dict) else [value]
        if any(isinstance(part, _LABELLED) for part in parts) and not _side_by_side(frame, table):
            if not table.index.is_unique or set(table.index) != set(frame.index):
                raise ValueError(
                    f"The index of {argument} is not that of data. Give both one index, or pass "
                    f"{argument} as an array in the order of the rows."
                )
            table = table.loc[frame.index]
        return table.set_axis(frame.index)

    def names_columns(self, value: ColumnsLike) -> bool:
        return self._names(value) is not None

    def dim(self, value: ColumnsLike, default: str) -> str:
        """Return the name of the dimension that an argument adds: its column's, if that is free."""
        names = self._names(value)
        name = names[0] if names else None
        if not isinstance(name, str) or "/" in name or "::" in name or not name:
            return default
        # A trace describes a variable under its name and two underscores, and a copula observes
        # each group under a number.
        is_taken = name.split("__")[0] in self._reserved or re.fullmatch(r"y_\d+(__.*)?", name)
        return f"{name} label" if is_taken or name.endswith("__") else name


class Source(NamedTuple):
    """What the designs are read from."""

    arguments: Arguments
    columns: Columns
    # Each design's argument as a table, with a row for each row of the data.
    tables: dict[str, pd.DataFrame]
    # Which rows of the data hold a value.
    filled: Mask

    def filled_part(self, argument: str) -> pd.DataFrame:
        return self.tables[argument][self.filled]


def _side_by_side(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Rows that pandas numbered go with any labels, but not with other numbers."""
    indexes = first.index, second.index
    numbers = all(types.is_integer_dtype(index) for index in indexes)
    return first.index.equals(second.index) or (not numbers and any(map(is_numbered, indexes)))


def check_complete(argument: str, table: pd.DataFrame) -> None:
    gaps = table.isna().to_numpy()
    if gaps.any():
        where = named("column", table.columns[gaps.any(axis=0)])
        raise ValueError(
            f"{argument} is missing in {named('row', table.index[gaps.any(axis=1)])}, of {where}. "
            "Fill those cells, or drop those rows."
        )


def read_factor(argument: str, table: pd.DataFrame, dim: str) -> Factor:
    """Number the labels in their sorted order, or in that of their categories."""
    if table.shape[1] != 1:
        raise ValueError(
            f"{argument} takes one column; got {table.shape[1]}. Join them into one, as with "
            "data[a].astype(str) + ' ' + data[b].astype(str)."
        )
    check_complete(argument, table)
    values = pd.Categorical(table.iloc[:, 0]).remove_unused_categories()
    labels = values.categories
    # netCDF needs labels of one plain type.
    plain = types.is_numeric_dtype(labels) or types.is_bool_dtype(labels)
    names = labels.tolist() if plain else list(map(str, labels))
    if len(set(names)) < len(names):
        raise ValueError(f"{argument} mixes numbers and text that read alike. Convert it to one.")
    return Factor(dim, names, values.codes.astype(np.int64))
