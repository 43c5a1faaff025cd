"""``time`` and ``lags``: the effects of earlier rows on those that follow them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pandas.api import types

from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.distributions.spike_slab import SpikeSlabPrecision
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.study.columns import Arguments, Source, check_complete
from pymc_graphs.study.likelihoods import LIKELIHOODS
from pymc_graphs.study.parts import NODES, Block, Coords, Fit, Level, Mean, Sizes
from pymc_graphs.study.priors.edges import SPIKE, slab_variance
from pymc_graphs.study.sizes import CLEAR, require_spread
from pymc_graphs.study.study import DEPTH, FEWEST_ROWS, Design, Likelihood, Study
from pymc_graphs.tables.audit.findings import joined, named, shown
from pymc_graphs.tables.checks import check_count
from pymc_graphs.tables.reading import warn_of

# The ridge on standardised lags.
_RIDGE = 10.0
# Dates are one step apart up to this multiple of the lower quartile of their gaps.
_SLACK = 1.5
# A larger share of gaps than weekends and holidays make.
_MANY_GAPS = 0.3


class Time(Design):
    name = "time"
    variables = ("first_row", "lag", "effect", "lagged")
    expects_empty_rows = True

    def check_arguments(self, arguments: Arguments, likelihood: Likelihood) -> None:
        if arguments.lags is not None:
            check_count("lags", arguments.lags, 0)
        if arguments.lags and arguments.time is None:
            raise ValueError(
                "lags needs time, to tell which row follows which. If the rows are in order and "
                "have no gaps, pass time=np.arange(len(data))."
            )
        if arguments.time is not None and arguments.lags != 0 and not likelihood.takes_lags:
            suitable = [repr(name) for name, entry in LIKELIHOODS.items() if entry.takes_lags]
            raise ValueError(
                "time and lags regress each row on earlier values, which "
                f"likelihood={likelihood.name!r} does not observe. Use "
                f"likelihood={' or '.join(suitable)}, or leave out time and lags."
            )

    def read(self, study: Study, source: Source) -> Study | None:
        lags = 1 if source.arguments.lags is None else int(source.arguments.lags)
        if lags == 0:
            return None
        assert study.table is not None
        time, subject = source.tables[self.name], source.tables.get("subject")
        previous, order, notes = _link_rows(time, subject, study.table.values, lags)
        warn_of(notes, DEPTH + 1)
        if (count := np.sum(previous[0] >= 0)) < FEWEST_ROWS:
            raise ValueError(
                f"By time, only {count} rows follow {lags} complete rows without a gap. Whole "
                "numbers must rise by 1 from one occasion to the next. Renumber them, or lower "
                "lags. If several series share the times, pass subject, or time=[series, time]."
            )
        table = replace(study.table, notes=(*study.table.notes, *notes))
        return replace(study, table=table, previous=previous, order=order)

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
        return {"lag": lags, "effect": ["own", "cross"], "first_row": study.labels[~study.modelled]}

    def declare_block(self, study: Study, sizes: Sizes, block: Block) -> Block:
        """Add the effects of the earlier rows to the mean."""
        assert study.previous is not None and sizes.lagged is not None
        lags, p = len(study.previous), len(study.nodes)
        # A node's pull on itself is usually present, and stronger than its pull on others.
        diagonal, units = np.eye(p, dtype=bool), sizes.lagged.scale
        slab = np.where(diagonal, 0.5, units * np.sqrt(slab_variance(sizes.lagged)))
        pi = pm.Beta("pi_lagged", 1, 1, dims=("lag", "effect"))[:, np.where(diagonal, 0, 1)]
        spike = np.where(diagonal, SPIKE, SPIKE * units)
        lagged = SpikeSlabCoefficients("lagged", spike, slab, pi, dims=("lag", *NODES))
        if (base := block.terms.of_subjects(block.rows)) is None:
            base = study.membership[block.rows] @ np.atleast_2d(sizes.centre)
            # The lags are measured from the sample mean, and pass on any shift of the intercept.
            _, intercept = block.terms.regressions[0]
            shift = (intercept - sizes.centre) @ pt.linalg.inv(np.eye(p) - lagged.sum(0))
            pm.Deterministic("mean", sizes.centre + shift, dims=study.mean_dims)
        earlier = study.rows[study.previous[:, block.rows]]
        effects = [pt.dot(earlier[lag] - base, lagged[lag]) for lag in range(lags)]
        return block._replace(mean=block.mean + sum(effects[1:], effects[0]))

    def declare_other_blocks(self, study: Study, sizes: Sizes, mean: Mean) -> list[Block]:
        """Observe the rows without a lag too, with a covariance that is left free.

        To take them as given would bias the lags, since they too depend on their subject's mean.
        """
        rows = ~study.modelled
        if study.subjects is None or not rows.any():
            return []
        free = SpikeSlabPrecision("omega_first", pi=1, scale=sizes.unlagged, dims=NODES)
        dims = ("first_row", "node")
        return [Block("y_first", rows, dims, mean.of(rows), pt.linalg.inv(free), mean, free)]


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


def _link_rows(
    time: pd.DataFrame, subject: pd.DataFrame | None, cells: Array, lags: int
) -> tuple[Indices, Indices, list[str]]:
    """Return ``previous`` and ``order`` as in `Study`, and notes on what could not be linked.

    The last column of ``time`` counts the steps, and no lag crosses a change in another.
    Positions count the rows that hold a value. Empty rows serve only to mark gaps.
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
    complete = ~np.isnan(cells[used]).any(axis=1)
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
    if lost := int(np.sum(chained(follows)[0] >= 0) - np.sum(previous[0] >= 0)):
        notes.append(
            f"{lost} of {count} rows follow a row with missing cells, and so give no lag. If "
            "that is many, drop the columns with the most gaps."
        )
    return previous, places[filled[order]], notes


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
