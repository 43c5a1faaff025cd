"""Numbers that stand for a missing value, such as -99."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.audit.cells import Cells
from pymc_graphs.tables.audit.findings import Finding, joined, shown

_NINES = [10.0**digits - 1 for digits in range(1, 10)]
_CUSTOMARY = np.array([*_NINES, 97, 98, 997, 998, 99.9, 99.99, 999.9, 77, 88, 777, 888])
# Any repeated value is a code if it lies this many times the others' range beyond them.
_FAR = 5.0


def missing_codes(cells: Cells) -> tuple[list[Finding], Cells]:
    """Find the codes. Also return the cells with NaN in their place."""
    width, widest = cells.high - cells.low, np.fmax.reduce(cells.gaps, axis=1, initial=0.0)
    gapped = (widest > 0.25 * width) & (widest > 2.5 * cells.step) & (cells.levels < cells.count)
    unsampled = cells.ranked(cells.sampled - 1) - cells.ranked(0) < width / _FAR
    customary = np.isin(np.abs([cells.low, cells.high]), _CUSTOMARY).any(axis=0)
    suspects = np.flatnonzero((gapped | unsampled | customary) & (cells.count >= 10)).tolist()
    tallies = {j: np.unique(cells.observed(j), return_counts=True) for j in suspects}
    candidates = {
        j: np.union1d(_far_off(*tally), _customary(*tally)) for j, tally in tallies.items()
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
