"""Finding the rows that each row follows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_graphs._audit.findings import joined, named, shown
from pymc_graphs.kernels.numerics.jit import Indices, Mask
from pymc_graphs.models.study import Factor
from pymc_graphs.workflows.study.columns import check_complete

# Dates are one step apart up to this multiple of the lower quartile of their gaps.
_SLACK = 1.5


class Timing(NamedTuple):
    # As in `Study`.
    previous: Indices
    # The rows' positions by subject and time.
    order: Indices
    notes: list[str]


def _clock(column: pd.Series) -> tuple[Indices, bool]:
    """Return a column as integers, and whether they count steps."""
    kind = types.infer_dtype(column)
    if kind == "period":
        return pd.PeriodIndex(column).asi8, True
    if kind.startswith(("date", "timedelta")):
        stamps = pd.to_timedelta(column) if "delta" in kind else pd.to_datetime(column, utc=True)
        return pd.Index(stamps).asi8, False
    if kind == "categorical" and column.cat.ordered:
        return column.cat.codes.to_numpy(np.int64), True
    if kind in ("integer", "floating", "mixed-integer-float") and not (column % 1).any():
        return column.to_numpy(np.int64), True
    raise ValueError(
        f"time must hold whole numbers or dates, unlike its {named('column', [column.name])}. "
        "Convert text with pd.to_datetime, or number the occasions."
    )


def read_timing(table: pd.DataFrame, subjects: Factor | None, complete: Mask, lags: int) -> Timing:
    """Link the rows. The last column counts the steps, and no lag crosses a change in another.

    A row that is not ``complete`` can follow another, but none follows it.
    """
    check_complete("time", table)
    keys = table if subjects is None else table.copy()
    if subjects is not None:
        labels = np.array(subjects.labels, dtype=object)[subjects.codes]
        keys.insert(0, subjects.dim, labels, allow_duplicates=True)
    clock, counts = _clock(table.iloc[:, -1])
    runs = [pd.factorize(column, sort=True)[0] for _, column in keys.iloc[:, :-1].items()]
    order = np.lexsort([clock, *runs[::-1]])
    together = np.all([np.diff(run[order]) == 0 for run in [0 * clock, *runs]], axis=0)
    gaps = np.diff(clock[order])
    ties = together & (gaps == 0)
    repeated = np.r_[ties, False] | np.r_[False, ties]
    steps = gaps[together & ~ties]
    longest = 1 if counts or not len(steps) else _SLACK * np.quantile(steps, 0.25, method="lower")
    follows = together & (gaps <= longest) & ~repeated[1:] & ~repeated[:-1]

    def chained(links: Mask) -> Indices:
        before = np.full(len(order) + 1, -1)
        before[order[1:][links]] = order[:-1][links]
        found = [before[:-1]]
        for _ in range(lags - 1):
            found.append(before[found[-1]])
        return np.where(found[-1] >= 0, found, -1)

    previous, notes = chained(follows & complete[order[:-1]]), []
    if repeated.any():
        notes.append(_repeats(keys.iloc[order[repeated]], subjects is None))
    if lost := int(np.sum(chained(follows)[0] >= 0) - np.sum(previous[0] >= 0)):
        notes.append(
            f"{lost} of {len(order)} rows follow a row with missing cells, and so give no lag. If "
            "that is many, drop the columns with the most gaps."
        )
    return Timing(previous, order, notes)


def _repeats(keys: pd.DataFrame, alone: bool) -> str:
    stamps = keys.drop_duplicates().itertuples(index=False)
    listed = joined(f"({', '.join(map(shown, stamp))})" for stamp in stamps)
    return (
        f"Time stamps repeat, at ({', '.join(map(str, keys.columns))}) = {listed}. Those "
        f"{len(keys)} rows have no order, so no lag starts or ends at them. Keep one of each"
        + (", or pass subject if they are of different subjects." if alone else ".")
    )
