"""Arguments that name columns of the table, or that give a value for each of its rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from pymc_graphs.study.study import Factor
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.labels import is_numbered
from pymc_graphs.tables.reading import as_frame

_LABELLED = pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset
# The names that the model or ArviZ uses itself, and the beginnings of others.
_TAKEN = {"chain", "draw", "node", "node_", "row", "first_row", "covariate", "lag", "effect", "y"}
_TAKEN |= {
    "mean",
    "offset",
    "intercept",
    "beta",
    "lagged",
    "subject_mean",
    "log_rate",
    "nu",
    "sample",
}
_STEMS = ("omega", "sigma", "graph", "pi", "lam", "tau", "slab_variance")
_TAKEN |= {stem + end for stem in _STEMS for end in ("", "_between", "_first", "_lagged")}


class Columns:
    """Hands out the columns that arguments name, and keeps the others as ``nodes``."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self.nodes = frame, frame

    def _find(self, name: Any) -> pd.Series | None:
        frame = self._frame
        for label in (name, str(name)) if isinstance(name, Hashable) else ():
            if label in frame.columns:
                return frame[label]
        if name is not None and name in frame.index.names:
            return frame.index.get_level_values(name).to_series(frame.index)
        return None

    def _names(self, value: Any) -> list[Any] | None:
        if types.is_scalar(value):
            return [value]
        if not isinstance(value, list | tuple | pd.Index | np.ndarray):
            return None
        if not all(map(types.is_scalar, value)):
            return None
        words, distinct = all(isinstance(v, str) for v in value), len(set(value)) == len(value)
        found = all(self._find(name) is not None for name in value)
        # As many as there are rows are values, unless they are plainly names.
        are_names = (found and words) if len(value) == len(self._frame) else (found or words)
        return list(value) if are_names and distinct else None

    def take(self, argument: str, value: Any) -> pd.DataFrame:
        """Return the argument as a table in the order of the rows."""
        frame = self._frame
        if (names := self._names(value)) is not None:
            found = [self._find(name) for name in names]
            if absent := [name for name, own in zip(names, found, strict=True) if own is None]:
                raise ValueError(
                    f"{argument} names the {named('column', absent)}, which data lacks. Give names "
                    f"of its {named('column', frame.columns)}, or a value for each of its "
                    f"{len(frame)} rows."
                )
            columns = {own.name: own.array for own in found if own is not None}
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

    def names_columns(self, value: Any) -> bool:
        return value is not None and self._names(value) is not None

    def dim(self, value: Any, default: str) -> str:
        """Return the name of the dimension that an argument adds: its column's, if that is free."""
        name = (self._names(value) or [None])[0]
        if not isinstance(name, str) or "/" in name or "::" in name or not name:
            return default
        return f"{name} label" if name in _TAKEN else name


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
