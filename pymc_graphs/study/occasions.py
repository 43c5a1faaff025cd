"""Finding which row follows which."""

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.study.columns import check_complete
from pymc_graphs.tables.audit.findings import joined, named, shown

# Dates are one step apart up to this multiple of the lower quartile of their gaps.
_SLACK = 1.5
# A larger share of gaps than weekends and holidays make.
_MANY_GAPS = 0.3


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


def link_rows(
    time: pd.DataFrame, subject: pd.DataFrame | None, cells: Array, lags: int, through_gaps: bool
) -> tuple[Indices, Indices, list[str]]:
    """Return ``previous`` and ``order`` as in `Study`, and notes on what could not be linked.

    The last column of ``time`` counts the steps, and no lag crosses a change in another.
    Positions count the rows that hold a value. Empty rows serve only to mark gaps. A row with
    missing cells starts a lag only if ``through_gaps``.
    """
    filled = ~np.isnan(cells).all(axis=1)
    check_complete("time", time[filled])
    keys = time if subject is None else pd.concat([subject, time], axis=1)
    # An empty row is used unless its stamp is incomplete, or another row has that stamp too.
    filled_first = np.argsort(~filled, kind="stable")
    stamps = keys.iloc[filled_first].set_axis(range(keys.shape[1]), axis=1)
    is_new = ~stamps.duplicated().to_numpy()[np.argsort(filled_first)]
    used = filled | (is_new & keys.notna().all(axis=1).to_numpy())
    keys, filled = keys[used], filled[used]
    complete = through_gaps | ~np.isnan(cells[used]).any(axis=1)
    clock, counts = _clock(keys.iloc[:, -1].infer_objects())
    runs = [pd.factorize(column, sort=True)[0] for _, column in keys.iloc[:, :-1].items()]
    order = np.lexsort([clock, *runs[::-1]])
    together = np.all([np.diff(run[order]) == 0 for run in [0 * clock, *runs]], axis=0)
    gaps = np.diff(clock[order])
    ties = together & (gaps == 0)
    repeated = np.r_[ties, False] | np.r_[False, ties]
    steps = gaps[together & ~ties]
    longest = 1 if counts or not len(steps) else _SLACK * np.quantile(steps, 0.25, method="lower")
    follows = together & (gaps <= longest) & ~repeated[1:] & ~repeated[:-1]

    follows &= filled[order[1:]] & filled[order[:-1]]
    places, count = np.cumsum(filled)[order] - 1, int(filled.sum())

    def chained(links: Mask) -> Indices:
        before = np.full(count + 1, -1)
        before[places[1:][links]] = places[:-1][links]
        by_lag = [before[:-1]]
        for _ in range(lags - 1):
            by_lag.append(before[by_lag[-1]])
        return np.where(by_lag[-1] >= 0, by_lag, -1)

    previous = chained(follows & complete[order[:-1]])
    notes = []
    if repeated.any():
        notes.append(_repeats(keys.iloc[order[repeated]], subject is None))
    if not counts and np.sum(steps > longest) > _MANY_GAPS * len(steps):
        notes.append(
            f"The dates of time are uneven: {np.sum(steps > longest)} of {len(steps)} steps are "
            f"over {_SLACK} times their lower quartile, and so count as gaps. If they are no gaps, "
            "number the occasions, as with data.groupby(subject)[time].rank()."
        )
    if counts and (note := _uneven_waves(clock, clock[order[:-1]][together & ~ties])):
        notes.append(note)
    if lost := int(np.sum(chained(follows)[0] >= 0) - np.sum(previous[0] >= 0)):
        notes.append(
            f"{lost} of {count} rows follow a row with missing cells, and so give no lag. If "
            "that is many, leave out varying=False, or drop the columns with the most gaps."
        )
    return previous, places[filled[order]], notes


def _uneven_waves(clock: Indices, starts: Indices) -> str | None:
    """Note if many steps, which begin at ``starts``, cross numbers that no row has at all."""
    waves = np.unique(clock)
    crossing = np.sum(~np.isin(starts + 1, waves))
    if not _MANY_GAPS * len(starts) < crossing < len(starts):
        return None
    return (
        f"The occasions of time are uneven: {joined(map(str, waves))}. Only a rise of 1 is a step, "
        f"so {crossing} of {len(starts)} transitions give no lag. To treat every wave as the next "
        'one, however long the wait, number them with data[time].rank(method="dense").'
    )


def _repeats(keys: pd.DataFrame, alone: bool) -> str:
    stamps = keys.drop_duplicates().itertuples(index=False)
    listed = joined(f"({', '.join(map(shown, stamp))})" for stamp in stamps)
    text = (
        f"Time stamps repeat, at ({', '.join(map(str, keys.columns))}) = {listed}. Those "
        f"{len(keys)} rows have no order, so no lag starts or ends at them. Keep one of each."
    )
    if alone:
        text += " If they are of different series, pass subject, or time=[series, time]."
    return text
