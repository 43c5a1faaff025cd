"""Columns that are not what the likelihood takes them for: ids, codes, spikes and piles."""

import re

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pandas.api import types

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.audit.cells import Cells
from pymc_graphs.tables.audit.findings import Finding, joined, named, shown
from pymc_graphs.tables.reading import Table

_ID = re.compile(
    r"unnamed: ?\d+|level_\d|row[ _.]?(number|names?)|(subject|participant|row|user)?[ _.]?id",
    re.IGNORECASE,
)
# These can also name a measurement, such as a price index or party_id on seven points.
_PERHAPS_ID = re.compile(r"(?i:index|row|subject|participant|.*[ _.]id)|.*[a-z]I[Dd]")


def identifiers(cells: Cells) -> tuple[list[Finding], list[int]]:
    """Find ids and row numbers. Also return their positions."""
    ids = {j for j, name in enumerate(cells.names) if _named_as_id(cells, j, name)}
    for j in np.flatnonzero(cells.monotone & (cells.count >= 10)).tolist():
        if _counts_along(cells.observed(j)):
            ids.add(j)
    # Row numbers out of order all differ, and leave next to no whole number unused.
    dense = (cells.levels == cells.sampled) & (cells.high - cells.low < 1.1 * cells.n * cells.step)
    dense &= cells.count >= 20
    shuffled = [j for j in np.flatnonzero(dense).tolist() if _numbers_rows(cells, j)]
    if len(shuffled) <= min(2, cells.p // 3):  # otherwise it is a table of ranks
        ids.update(shuffled)
    if not ids:
        return [], []
    labels = cells.labels(list(ids))
    text = (
        f"An id or a row number would become a node: {named('column', labels)}. Drop it, or move "
        "it to the index with set_index or read_csv(..., index_col=0). If it tells subjects apart, "
        "pass it to learn_graph as subject."
    )
    return [Finding("id", text, labels)], sorted(ids)


def _named_as_id(cells: Cells, column: int, name: object) -> bool:
    if not isinstance(name, str):
        return False
    if not (_ID.fullmatch(name) or (_PERHAPS_ID.fullmatch(name) and cells.levels[column] > 10)):
        return False
    values = cells.observed(column)
    return _whole(values) or _whole((values - cells.low[column]) / cells.step[column])


def _numbers_rows(cells: Cells, column: int) -> bool:
    steps = np.diff(np.sort(cells.observed(column)))
    return steps.sum() < 1.1 * cells.n * steps.min() and _whole(np.append(steps / steps.min(), 0))


def _whole(values: Array) -> bool:
    return bool(np.all(np.abs(values - np.rint(values)) < 1e-6) and np.ptp(values) >= 1)


def _counts_along(values: Array) -> bool:
    """Tell whether values advance in whole steps, and more evenly than a sorted measurement."""
    steps = np.abs(np.diff(values))
    if steps.min() <= 0 or not _whole(np.append(steps / steps.min(), 0)):
        return False
    if steps.max() < 1.5 * steps.min():
        return True
    travelled = np.cumsum(steps / steps.min())
    return len(values) >= 30 and np.corrcoef(travelled, np.arange(len(steps)))[0, 1] > 0.995


def spikes(cells: Cells) -> list[Finding]:
    """Find columns that have mostly one value, onto which the Student t collapses."""
    share = 1 - cells.unusual / cells.sampled
    # A balanced item of few levels has half its answers on one of them, and does no harm.
    limit = np.where(cells.levels > 10, 0.5, 0.6 + 1.5 / np.sqrt(cells.sampled))
    spiked = np.flatnonzero((share > limit) & (cells.sampled >= 20))
    if not spiked.size:
        return []
    listed = joined(f"{shown(cells.names[j])} ({share[j]:.0%})" for j in spiked)
    text = (
        f"These columns are mostly zero, or mostly one other value: {listed}. The Student t takes "
        "their other values for outliers, and then links every pair or fails. Use "
        'likelihood="copula", which gets such columns right, or "poisson" for counts.'
    )
    return [Finding("spike", text, cells.labels(spiked))]


def assumed_orders(table: Table) -> list[Finding]:
    """Say which word of each two-word column was taken as the higher."""
    if not table.words:
        return []
    labels = tuple(sorted(table.words, key=str))
    orders = [(shown(label), *table.words[label]) for label in labels]
    listed = ", ".join(f"{high!r} above {low!r} in {label}" for label, low, high in orders)
    text = (
        f"Words have no order of their own, so the copula ranks {listed}. The wrong order flips "
        "the signs of a column's edges. State the order with pd.Categorical(column, [lower, "
        "higher], ordered=True), or convert the words to numbers."
    )
    return [Finding("words", text, labels)]


# Numbers that stand for a missing value, such as -99.


_NINES = [10.0**digits - 1 for digits in range(1, 10)]
_CUSTOMARY = np.array([*_NINES, 97, 98, 997, 998, 99.9, 99.99, 999.9, 77, 88, 777, 888])
# Any repeated value is a code if it lies this many times the others' range beyond them.
_FAR = 5.0
_NO_ANSWER = re.compile(
    r"do(es)?\W*n\W*o?t know|can\W*(no)?t (say|choose)|refus|declined|prefer not"
    r"|no (answer|opinion|response)"
    r"|not (applicable|asked|answered|sure|stated)|inapplicable|missing|unknown|^\W*(dk|n/?a|iap)\b"
    r"|wei(ß|ss) nicht|keine angabe|ne sai[st] pas|no sabe|weet (het )?niet",
    re.IGNORECASE,
)


def missing_codes(cells: Cells) -> tuple[list[Finding], Cells]:
    """Find the codes. Also return the cells with NaN in their place."""
    width, widest = cells.high - cells.low, np.fmax.reduce(cells.gaps, axis=1, initial=0.0)
    gapped = (widest > 0.25 * width) & (widest > 2.5 * cells.step) & (cells.levels < cells.count)
    unsampled = cells.ranked(cells.sampled - 1) - cells.ranked(0) < width / _FAR
    customary = np.isin(np.abs([cells.low, cells.high]), _CUSTOMARY).any(axis=0)
    suspects = np.flatnonzero((gapped | unsampled | customary) & (cells.count >= 10)).tolist()
    tallies = {j: np.unique(cells.observed(j), return_counts=True) for j in suspects}
    candidates = {
        j: np.unique(np.r_[_far_off(*tally), _customary(*tally), _off_the_scale(*tally)])
        for j, tally in tallies.items()
    }
    if (used := np.concatenate([[], *candidates.values()])).size:
        for j, tally in tallies.items():
            candidates[j] = np.union1d(candidates[j], _customary(*tally, used))
    codes_by_column = {j: codes for j, codes in candidates.items() if codes.size}
    if not codes_by_column:
        return [], cells
    values, parts = cells.values.copy(), []
    for j, codes in codes_by_column.items():
        coded = np.isin(values[j], codes)
        values[j, coded] = np.nan
        numbers = " or ".join(f"{code:.10g}" for code in codes)
        parts.append(f"{numbers} in {coded.sum()} of the cells of {shown(cells.names[j])}")
    text = (
        f"These values lie apart from all others, like codes for a missing value: {joined(parts)}. "
        "Read as numbers they hide true edges and add false ones. Set them to NaN, as with "
        "data.replace(code, np.nan)."
    )
    finding = Finding("code", text, cells.labels(list(codes_by_column)))
    return [finding], Cells(values, cells.names, cells.index)


def _far_off(levels: Array, counts: NDArray[np.intp]) -> Array:
    """Return up to three values at each end that repeat and lie far outside the rest."""
    size, total = len(levels), counts.sum()
    for below, above in sorted(np.ndindex(4, 4), key=sum, reverse=True)[:-1]:
        last = size - 1 - above
        if last <= below:
            continue
        reach = _FAR * (levels[last] - levels[below])
        if (below and levels[below] - levels[below - 1] < reach) or (
            above and levels[last + 1] - levels[last] < reach
        ):
            continue
        outer, inner = np.r_[:below, last + 1 : size], counts[below : last + 1]
        # Sparse counts have wide gaps too, so the rest must vary in earnest.
        varied = inner.sum() - inner.max() >= 8
        if varied and counts[outer].max() > 1 and 2 * inner.sum() > total:
            return levels[outer]
    return levels[:0]


def _off_the_scale(levels: Array, counts: NDArray[np.intp]) -> Array:
    """Return up to three values set off from a short, well used scale, as 8 is from 1 to 4."""
    steps = np.diff(levels)
    breaks = np.flatnonzero(steps != 1)
    if len(breaks) != 1 or steps[breaks[0]] < 3 or np.any(levels % 1):
        return levels[:0]
    cut = breaks[0] + 1
    scale, outer, end = slice(cut), slice(cut, None), cut - 1
    if counts[outer].sum() > counts[scale].sum():
        scale, outer, end = outer, scale, cut
    is_short = 2 <= len(levels[scale]) <= 11 and len(levels[outer]) <= 3
    # The tail of a count thins out before its first gap.
    return (
        levels[outer] if is_short and counts[end] >= 10 and counts[outer].max() >= 5 else levels[:0]
    )


def missing_levels(table: Table) -> list[Finding]:
    """Find the ordered categoricals that rank a level such as "Don't know" among the answers."""
    parts, labels = [], []
    for label in sorted(table.levels, key=str):
        tally = table.levels[label]
        if types.is_numeric_dtype(tally.index):
            tally = tally.sort_index()
            arrays = tally.index.to_numpy(float), tally.to_numpy()
            suspects = np.unique(np.r_[_customary(*arrays), _off_the_scale(*arrays)]).tolist()
        else:
            # In the middle of a scale, such a level may well be its neutral answer.
            ends = tally.index[[0, -1]] if len(tally) > 2 else []
            is_coded = any(_NO_ANSWER.search(str(level)) for level in ends)
            suspects = [v for v in tally.index if is_coded and _NO_ANSWER.search(str(v))]
        if suspects:
            labels.append(label)
            parts.append(f"{' and '.join(map(shown, suspects))} in {shown(label)}")
    if not parts:
        return []
    text = (
        f"These levels are ranked among the answers, but look like codes for a missing value: "
        f"{joined(parts)}. They hide true edges and add false ones. Set them to NaN, as with "
        "column.cat.remove_categories([level])."
    )
    return [Finding("level", text, tuple(labels))]


def _customary(levels: Array, counts: NDArray[np.intp], used: ArrayLike = ()) -> Array:
    """Return values such as -99 and 999, on less evidence than any other number would need.

    Those that are ``used`` as codes elsewhere in the table need not even repeat.
    """
    known = np.isin(np.abs(levels), _CUSTOMARY)
    ordinary, others = levels[~known], counts[~known]
    if len(ordinary) < 2 or others.sum() - others.max() < 5:
        return levels[:0]
    beyond = np.maximum(ordinary[0] - levels, levels - ordinary[-1]) / (ordinary[-1] - ordinary[0])
    # One large count can be 99 by chance.
    alone = (beyond >= np.where((levels > 0) & (counts == 1), 3 * _FAR, _FAR)) & (abs(levels) > 9)
    only_negative = np.isin(-levels, _NINES) & (ordinary[0] >= 0) & ((counts > 1) | (levels < -9))
    habitual = (beyond >= 0.5) & ((counts >= 5) | np.isin(levels, used))
    return levels[known & (alone | only_negative | habitual)]


# Many cells with one value: items that a gate skipped, and answers at the end of a scale.


# The most rows that are looked at, and the log chance below which shared zeros are no accident.
_ROWS, _LOG_CHANCE = 4096, -20.0
# A scale with more levels than this is a slider, and this share at one end of it is a pile.
_FEW_LEVELS, _PILE = 10, 0.4


def skipped_items(cells: Cells) -> tuple[list[Finding], Cells]:
    """Find columns that are all 0 wherever another has one value. Also return them as NaN."""
    items = np.flatnonzero((cells.levels >= 3) & (cells.low <= 0) & (cells.high >= 0))
    if len(items) < 2:
        return [], cells
    values = cells.sample(cells.values, _ROWS)
    items = items[np.count_nonzero(values[items] == 0, axis=1) >= 20]
    if len(items) < 2:
        return [], cells
    zeros, seen = (
        part.astype(np.float32) for part in (values[items] == 0, ~np.isnan(values[items]))
    )
    best: tuple[int, int, float, np.ndarray] | None = None
    for answers in (cells.low, cells.high, np.zeros(cells.p)):
        closed = (values == answers[:, None]).astype(np.float32)
        shared, counts = closed @ zeros.T, closed @ seen.T
        elsewhere = (zeros.sum(axis=1) - shared) / np.maximum(seen.sum(axis=1) - counts, 1)
        # Mere correlation may take the share of zeros half of the way to 1.
        is_skipped = (shared == counts) & (counts * np.log(0.5 + 0.5 * elsewhere) < _LOG_CHANCE)
        gate = int(is_skipped.sum(axis=1).argmax())
        skipped = items[is_skipped[gate]]
        if np.sum(skipped != gate) >= 2 and (best is None or len(skipped) > best[0]):
            best = len(skipped), gate, float(answers[gate]), skipped
    if best is None:
        return [], cells
    _, gate, answer, skipped = best
    rows, labels = cells.values[gate] == answer, cells.labels(skipped[skipped != gate])
    text = (
        f"The {named('column', labels)} are 0 in all {rows.sum()} rows in which "
        f"{shown(cells.names[gate])} is {answer:g}, like items that were skipped and then filled "
        "with 0. Those zeros link all such items. If they are no answers, set them to NaN."
    )
    blanked = cells.values.copy()
    blanked[np.ix_(skipped[skipped != gate], rows)] = np.nan
    return [Finding("skipped", text, labels)], Cells(blanked, cells.names, cells.index)


def piles_at_an_end(cells: Cells, least: float = _PILE) -> list[Finding]:
    """Find sliders that mostly rest at an end, where they hide how far beyond it a row lies."""
    ends = (
        np.count_nonzero(cells.ordered == end[:, None], axis=1) for end in (cells.low, cells.high)
    )
    shares = np.maximum(*ends) / np.maximum(cells.sampled, 1)
    is_sure = shares > least + 0.5 / np.sqrt(np.maximum(cells.sampled, 1))
    piled = np.flatnonzero(is_sure & (cells.levels > _FEW_LEVELS))
    if len(piled) < 2:
        return []
    listed = joined(f"{shown(cells.names[j])} ({shares[j]:.0%})" for j in piled)
    text = (
        f"These columns often rest at their lowest or highest value: {listed}. A normal or "
        "Student t likelihood then weakens true edges and adds false ones. Use "
        'likelihood="copula", or "poisson" for counts.'
    )
    return [Finding("pile", text, cells.labels(piled))]
