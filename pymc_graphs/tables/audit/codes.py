"""Numbers that stand for a missing value, such as -99."""

import re

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pandas.api import types

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.audit.cells import Cells
from pymc_graphs.tables.audit.findings import Finding, joined, shown
from pymc_graphs.tables.reading import Table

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
    rest, others = levels[~known], counts[~known]
    if len(rest) < 2 or others.sum() - others.max() < 5:
        return levels[:0]
    beyond = np.maximum(rest[0] - levels, levels - rest[-1]) / (rest[-1] - rest[0])
    # One large count can be 99 by chance.
    alone = (beyond >= np.where((levels > 0) & (counts == 1), 3 * _FAR, _FAR)) & (abs(levels) > 9)
    only_negative = np.isin(-levels, _NINES) & (rest[0] >= 0) & ((counts > 1) | (levels < -9))
    habitual = (beyond >= 0.5) & ((counts >= 5) | np.isin(levels, used))
    return levels[known & (alone | only_negative | habitual)]
