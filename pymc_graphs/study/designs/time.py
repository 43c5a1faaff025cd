"""``time`` and ``lags``: the effects of earlier rows on those that follow them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pandas.api import types

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.resources import check_design_memory
from pymc_graphs.components.regression import SpikeSlabCoefficients
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.study.columns import Arguments, Source, check_complete
from pymc_graphs.study.priors import SPIKE, slab_variance
from pymc_graphs.study.sizes import CLEAR, require_spread
from pymc_graphs.study.study import (
    FEWEST_ROWS,
    NODES,
    Coords,
    Design,
    Fit,
    Level,
    Mean,
    Sizes,
    Study,
    noted,
)
from pymc_graphs.tables.audit.findings import joined, named, shown
from pymc_graphs.tables.checks import check_count

# The ridge on standardised lags.
_RIDGE = 10.0
# An item is copied if it changes this much more rarely within runs than between them.
_COPIED = 0.03
_VARYING = (
    "lagged_contrast",
    "lagged_group",
    "lagged_subject",
    "lagged_spread",
    "lagged_spread_ratio",
)


class Time(Design):
    name = "time"
    goes_with = (
        "normal",
        "student_t",
        "copula",
        "exposure",
        "by",
        "covariates",
        "trend",
        "subject",
    )
    variables = ("first_row", "lag", "effect", "contrast", "lagged", *_VARYING)
    expects_empty_rows = True

    def check_arguments(self, arguments: Arguments) -> None:
        if arguments.lags is not None:
            check_count("lags", arguments.lags, 0)
        if arguments.lags and arguments.time is None:
            raise ValueError(
                "lags needs time, to tell which row follows which. If the rows are in order and "
                "have no gaps, pass time=np.arange(len(data))."
            )

    def declared(self, arguments: Arguments) -> tuple[str, ...]:
        return (*self.goes_with, "poisson") if arguments.lags == 0 else self.goes_with

    def refusal(self, others: list[str], likelihoods: str) -> str:
        return (
            f"time and lags regress each row on earlier values, which {others[0]} does not "
            f"observe. Use likelihood={likelihoods}, or pass lags=0 for trends alone."
        )

    def read(self, study: Study, source: Source) -> Study | None:
        lags = 1 if source.arguments.lags is None else int(source.arguments.lags)
        if lags == 0:
            return None
        assert study.table is not None
        time, subject, by = (source.tables.get(name) for name in ("time", "subject", "by"))
        assert time is not None
        previous, order, notes = link_rows(time, subject, by, study.table.filled_rows, lags)
        study = replace(noted(study, notes), previous=previous, order=order)
        if study.subjects is not None:
            _check_waves(study.subjects.codes[previous[0] >= 0], lags)
        what = f"lags={lags} among {len(study.nodes)} nodes"
        check_design_memory(len(study.rows), lags * len(study.nodes), what, "Lower lags.")
        _check_daily_items(study)
        return study

    def measure(self, study: Study, fit: Fit) -> Fit:
        """Regress the residuals on their lags, with a ridge."""
        assert study.previous is not None
        rows, p = study.modelled, len(study.nodes)
        spread = np.nanstd(fit.residuals, axis=0)
        scores = np.nan_to_num(fit.residuals / spread)
        x, y = np.hstack(list(scores[study.previous[:, rows]])), scores[rows]
        gram = x.T @ x
        inverse = np.linalg.inv(gram + _RIDGE * np.eye(len(gram)))
        # Shrink towards each node's own autoregression, which may be near 1.
        target = np.eye(len(gram), p) * np.sum(x[:, :p] * y, axis=0) / (gram.diagonal()[:p] + 1e-9)
        slopes = target + inverse @ x.T @ (y - x @ target)
        freedom = max(len(x) - np.vdot(inverse, gram), 1.0)
        residuals = np.full(fit.residuals.shape, np.nan)
        residuals[rows] = (fit.residuals[rows] - x @ slopes * spread) * np.sqrt(len(x) / freedom)
        fault = "The rows with lags hardly fill the {}. Drop what is named."
        require_spread(study, residuals[rows], spread, fault)
        noise = np.nanstd(residuals, axis=0)
        slopes *= spread / noise
        clear = np.abs(slopes) > CLEAR * np.sqrt(inverse.diagonal())[:, None]
        clear &= np.tile(~np.eye(p, dtype=bool), (len(study.previous), 1))
        lagged = Level(noise / spread[:, None], len(x), clear.sum(), np.sum(slopes[clear] ** 2))
        return fit._replace(residuals=residuals, lagged=lagged)

    def coords(self, study: Study) -> Coords:
        assert study.previous is not None
        lags = range(1, 1 + len(study.previous))
        coords: Coords = {"lag": lags, "effect": ["own", "cross"]}
        if study.groups is not None and study.varying:
            coords["contrast"] = range(1, len(study.groups.labels))
        return coords | {"first_row": study.labels[~study.modelled]}


def declare_lags(study: Study, sizes: Sizes) -> Tensor:
    """A node's pull on itself is usually present, and stronger than its pull on others."""
    assert sizes.lagged is not None
    diagonal, units = np.eye(len(study.nodes), dtype=bool), sizes.lagged.scale
    slab = np.where(diagonal, 0.5, units * np.sqrt(slab_variance(sizes.lagged)))
    pi = pm.Beta("pi_lagged", 1, 1, dims=("lag", "effect"))[:, np.where(diagonal, 0, 1)]
    spike = np.where(diagonal, SPIKE, SPIKE * units)
    return SpikeSlabCoefficients("lagged", spike, slab, pi, dims=("lag", *NODES))


def declare_long_run_mean(study: Study, sizes: Sizes, mean: Mean, lagged: Tensor) -> None:
    """The lags are measured from the sample mean, and pass on any shift of the intercept."""
    intercept = mean.regressions[0].coefficients
    passed = pt.linalg.inv(np.eye(len(study.nodes)) - lagged.sum(axis=-3))
    shift = ((intercept - sizes.centre)[..., None] * passed).sum(axis=-2)
    pm.Deterministic("mean", sizes.centre + shift, dims=study.mean_dims)


def _check_waves(subjects: Indices, lags: int) -> None:
    """Take the subject of each row that has its lags."""
    if np.bincount(subjects).max() < 2:
        raise ValueError(
            f"No subject has more than {lags + 1} occasions in a row, and it takes {lags + 2} to "
            "tell a subject's stable level from the effect of the occasion before. For the "
            "cross-lagged panel model, leave out subject and pass time=[subject, time]. Its lags "
            "then include the stable differences between subjects."
        )


def _check_daily_items(study: Study) -> None:
    """Refuse an item that is asked once a day, whether or not it was copied to the day's rows."""
    assert study.previous is not None and study.order is not None
    before, after = study.order[:-1], study.order[1:]
    is_break = ~study.modelled[after] & ~np.isin(before, study.previous[:, study.modelled])
    if study.subjects is not None:
        is_break &= study.subjects.codes[before] == study.subjects.codes[after]
    links, changes = _changes(study.rows[study.previous[0]], study.rows, study.modelled)
    breaks, jumps = _changes(study.rows[before], study.rows[after], is_break)
    # Without subjects, the runs may be people, in whom a trait seldom changes.
    is_rare = changes == 0 if study.subjects is None else changes * breaks < _COPIED * jumps * links
    is_copied = is_rare & (jumps >= FEWEST_ROWS)
    faults = {"is never seen on two occasions in a row": links < 2}
    faults["changes between runs of occasions, but hardly ever within one"] = is_copied
    for fault, is_daily in faults.items():
        if is_daily.any():
            raise ValueError(
                f"By time, the {named('column', np.array(study.nodes, object)[is_daily])} {fault}, "
                "like an item that is asked once a day, or once in a panel. It has no lags. Copy "
                "it to all rows of its run and pass it as covariates. In a diary, you can instead "
                "average the other items by day and let time count the days."
            )


def _changes(earlier: Array, later: Array, chosen: Mask) -> tuple[Indices, Indices]:
    """Count the chosen pairs of rows that both have a column, and those in which it changes."""
    steps = np.abs(later[chosen] - earlier[chosen])
    return np.sum(steps >= 0, axis=0), np.sum(steps > 0, axis=0)


# Reading ``time``: which row follows which, and when each was recorded.


# Dates are one step apart up to this multiple of the lower quartile of their gaps.
_SLACK = 1.5
# A larger share of gaps than weekends and holidays make.
_MANY_GAPS = 0.3
_DAY = pd.Timedelta(days=1)
_SEVERAL_SERIES = "If several series share the times, pass subject, or time=[series, time]."


def _as_times(column: pd.Series) -> pd.Index | None:
    """Return periods, dates, durations or numbers, in one form for each; None for anything else."""
    column = column.infer_objects()
    kind = types.infer_dtype(column)
    if kind == "period":
        return pd.PeriodIndex(column)
    if kind.startswith("timedelta"):
        return pd.TimedeltaIndex(pd.to_timedelta(column))
    if kind.startswith("date"):
        # Objects may be in several time zones.
        return pd.DatetimeIndex(pd.to_datetime(column, utc=types.is_object_dtype(column)))
    if kind == "categorical" and column.cat.ordered:
        return pd.Index(column.cat.codes.to_numpy(np.int64))
    if kind == "integer":
        return pd.Index(column.to_numpy(np.int64))
    return pd.Index(column.to_numpy(float)) if kind in ("floating", "mixed-integer-float") else None


def _ticks(times: pd.Index | None, name: object) -> tuple[Indices, bool]:
    """Return times as integers, and whether they count steps."""
    if isinstance(times, pd.PeriodIndex):
        return times.asi8 // times.freq.n, True
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return times.asi8, False
    if times is not None and not (times % 1).to_numpy().any():
        return times.to_numpy(np.int64), True
    raise ValueError(
        f"time must hold whole numbers or dates, unlike its {named('column', [name])}. "
        "Convert text with pd.to_datetime, or number the occasions."
    )


def read_clocks(
    time: pd.DataFrame, subject: pd.DataFrame | None
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Return the numbers along which means may drift, those that are surely times, and any notes.

    Without subjects, a column before the last may tell series apart and be no time. Dates count
    from the first day of their subject or series, and add the hour of the day.
    """
    check_complete("time", time)
    clocks, are_times, notes = {}, [], []
    for place, (label, column) in enumerate(time.items()):
        name, times = label if isinstance(label, str) else "time", _as_times(column)
        name += f" {place + 1}" if name in clocks else ""
        is_time = subject is not None or place == time.shape[1] - 1
        if times is None:
            # A file's dates are often left as text.
            dates = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce", utc=True)
            times = None if dates.isna().any() else pd.DatetimeIndex(dates)
        if isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        if isinstance(times, pd.DatetimeIndex):
            series = time.iloc[:, :place] if subject is None else subject
            keys = [np.zeros(len(time)), *(pd.factorize(key)[0] for _, key in series.items())]
            local = times.tz_localize(None)
            first = pd.Series(local.normalize()).groupby(keys).transform("min").to_numpy()
            clocks[name] = ((local - first) / _DAY).to_numpy()
            clocks[f"hour of {name}"] = ((local - local.normalize()) / _DAY).to_numpy()
            are_times += [name, f"hour of {name}"]
        elif times is not None:
            clocks[name] = (times / _DAY if times.dtype.kind == "m" else times).to_numpy(float)
            are_times += [name] if is_time else []
        elif is_time:
            notes.append(
                f"In time, the {named('column', [label])} has no order, so it gets no trend, and a "
                "drift along it would pass for edges. Make it numbers, dates or an ordered "
                "categorical."
            )
    return pd.DataFrame(clocks), are_times, notes


def _count_repeats(keys: pd.DataFrame) -> int:
    return int(keys.set_axis(range(keys.shape[1]), axis=1).duplicated(keep=False).sum())


def _read_keys(
    time: pd.DataFrame, subject: pd.DataFrame | None, by: pd.DataFrame | None, filled: Mask
) -> pd.DataFrame:
    """Return the columns that place a row. Groups that share the times are series of their own."""
    check_complete("time", time[filled])
    keys = time if subject is None else pd.concat([subject, time], axis=1)
    if by is not None:
        with_groups = pd.concat([by, keys], axis=1)
        if 2 * _count_repeats(with_groups[filled]) < _count_repeats(keys[filled]):
            keys = with_groups
    if 2 * (repeats := _count_repeats(keys[filled])) > filled.sum():
        raise ValueError(
            f"Time stamps repeat in {repeats} of {filled.sum()} rows, so time does not say which "
            "follows which. If it counts the prompts of a day, add the day: time=[day, beep]. If "
            f"it is the day, add the prompt in the same way. {_SEVERAL_SERIES}"
        )
    return keys


def link_rows(
    time: pd.DataFrame,
    subject: pd.DataFrame | None,
    by: pd.DataFrame | None,
    filled: Mask,
    lags: int,
) -> tuple[Indices, Indices, list[str]]:
    """Return ``previous`` and ``order`` as in `Study`, and notes on what could not be linked.

    The last column of ``time`` counts the steps, and no lag crosses a change in another.
    Positions count the ``filled`` rows. Empty rows serve only to mark gaps.
    """
    keys = _read_keys(time, subject, by, filled)
    # An empty row is used unless its stamp is incomplete, or another row has that stamp too.
    filled_first = np.argsort(~filled, kind="stable")
    stamps = keys.iloc[filled_first].set_axis(range(keys.shape[1]), axis=1)
    is_new = ~stamps.duplicated().to_numpy()[np.argsort(filled_first)]
    used = filled | (is_new & keys.notna().all(axis=1).to_numpy())
    keys, filled = keys[used], filled[used]
    times = _as_times(keys.iloc[:, -1])
    clock, counts = _ticks(times, keys.columns[-1])
    runs = [pd.factorize(column, sort=True)[0] for _, column in keys.iloc[:, :-1].items()]
    order = np.lexsort([clock, *runs[::-1]])
    together = np.all([np.diff(run[order]) == 0 for run in [0 * clock, *runs]], axis=0)
    gaps = np.diff(clock[order])
    ties = together & (gaps == 0)
    repeated = np.r_[ties, False] | np.r_[False, ties]
    is_step = together & ~ties
    steps = gaps[is_step]
    longest = 1 if counts or not len(steps) else _SLACK * np.quantile(steps, 0.25, method="lower")
    follows = together & (gaps <= longest) & ~repeated[1:] & ~repeated[:-1]
    follows &= filled[order[1:]] & filled[order[:-1]]
    places = np.cumsum(filled)[order] - 1
    previous = _chained(places, follows, lags)

    notes = []
    if repeated.any():
        notes.append(_repeats(keys.iloc[order[repeated]], subject is None))
    if not counts and np.sum(steps > longest) > _MANY_GAPS * len(steps):
        assert times is not None
        waits = (times[order[1:]] - times[order[:-1]])[is_step]
        notes.append(_uneven_dates(np.sum(steps > longest), len(steps), waits.median() < _DAY / 2))
    if counts and (note := _uneven_waves(clock, clock[order[:-1]][is_step])):
        notes.append(note)
    return previous, places[filled[order]], notes


def _chained(places: Indices, follows: Mask, lags: int) -> Indices:
    """Take the rows' ``places`` in the order of time, and whether each follows the one before."""
    steps = np.arange(len(places))
    starts = np.maximum.accumulate(np.where(np.r_[False, follows], 0, steps))
    ends = np.flatnonzero(steps - starts >= lags)
    if len(ends) < FEWEST_ROWS:
        raise ValueError(
            f"By time, only {len(ends)} rows follow {lags} rows without a gap. Whole numbers must "
            "rise by 1 from one occasion to the next. Renumber them, or lower lags."
        )
    check_design_memory(len(places), lags, f"lags={lags}", "Lower it.")
    previous = np.full((lags, places.max() + 1), -1)
    previous[:, places[ends]] = places[ends - np.arange(1, lags + 1)[:, None]]
    return previous


def _uneven_dates(gaps: int, steps: int, within_days: bool) -> str:
    text = (
        f"The dates of time are uneven: {gaps} of {steps} steps are over {_SLACK} times their "
        "lower quartile, and so count as gaps."
    )
    if within_days:
        return (
            f"{text} To link all prompts of a day and none across a night, pass time=[day, beep], "
            "where day is data[time].dt.date and beep is data.groupby([subject, day])[time].rank()."
            " Then drop the column of dates."
        )
    return (
        f"{text} If they are no gaps, number the occasions, as with "
        "data.groupby(subject)[time].rank()."
    )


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
    return f"{text} {_SEVERAL_SERIES}" if alone else text
