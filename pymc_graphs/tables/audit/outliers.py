"""Single rows that decide the covariances."""

import numpy as np
from scipy.special import bdtrc

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.audit.cells import Cells, Positions
from pymc_graphs.tables.audit.findings import Finding, named


def totals(cells: Cells) -> tuple[list[Finding], list[int]]:
    """Find a first or last row that is the sum of the others. Also return its position."""
    if cells.n < 6:
        return [], []
    for row in (cells.n - 1, 0):
        value = cells.values[:, row]
        usable = ~cells.missing[:, row] & (cells.unusual >= 5) & (value != 0)
        error = np.abs(cells.mean * cells.count - 2 * value)
        equal = usable & (error <= 0.01 * np.maximum(np.abs(value), cells.spread))
        far = np.abs(value - cells.median) > 4 * cells.spread
        if cells.n >= 50 and 2 * np.sum(far & usable) > usable.sum():
            # Cells that were blanked after the sums were taken leave them off by a little.
            others = (cells.mean * cells.count - value) / (cells.count - 1)
            slack = 3 * cells.spread * np.sqrt(cells.n - cells.count)
            equal |= usable & (np.abs(others * (cells.n - 1) - value) < slack)
        extreme = equal & ((value == cells.high) | (value == cells.low))
        # Small whole numbers add up by chance, so with few columns the row must also stand out.
        clear = np.sum(equal & far) >= 2
        enough = equal.sum() >= 5 or clear or (equal.sum() >= 2 and cells.n >= 30)
        if enough and equal.sum() >= 0.7 * usable.sum() and 3 * extreme.sum() >= equal.sum():
            labels = (cells.index[row],)
            text = (
                f"The {named('row', labels)} holds the totals of the other rows, and is not an "
                f"observation. Drop it, as with data.iloc[{':-1' if row else '1:'}]."
            )
            return [Finding("totals", text, rows=labels)], [row]
    return [], []


def gross_outliers(cells: Cells) -> tuple[list[Finding], list[int]]:
    """Find rows cut off from the rest by a gap that no tail explains, and their positions."""
    usable = np.flatnonzero(cells.unusual >= 8)
    reach = np.maximum(cells.high - cells.median, cells.median - cells.low) / cells.spread
    if not np.any(reach[usable] > 8):
        return [], []
    distance = cells.values[usable]
    distance -= cells.median[usable, None]
    distance /= cells.spread[usable, None]
    np.fmax(np.abs(distance, out=distance), 0.0, out=distance)  # which also turns NaN into 0
    # A whole row shows best in its length, and a single cell in the largest entry.
    length = np.sqrt(np.einsum("ij,ij->j", distance, distance))
    rows = np.union1d(_beyond_a_gap(length), _beyond_a_gap(distance.max(axis=0))).astype(int)
    rows = np.union1d(rows, _scattered(distance))
    share = np.sum(cells.z[:, rows] ** 2, axis=1) / cells.count
    hit = usable[(share[usable] > 0.1) & (distance[:, rows] > 8).any(axis=1)]
    if not hit.size:
        return [], []
    labels, columns = tuple(cells.index[rows]), cells.labels(hit)
    text = (
        f"Gross outliers in {named('row', labels)} hold up to {share[hit].max():.0%} of the "
        f"variance of {named('column', columns)}. In a normal model they decide those edges. "
        'Correct or drop them, or resist them with likelihood="copula" or learn_graph\'s '
        '"student_t", which it chooses by itself where it can.'
    )
    return [Finding("outlier", text, columns, labels)], rows.tolist()


def _beyond_a_gap(size: Array) -> Positions:
    """Return the rows, a tenth at most, whose size is many times that of the next."""
    most, tail = min(max(1, len(size) // 10), 2000), min(20, len(size) // 2)
    top = np.argpartition(-size, most + tail)[: most + tail + 1]
    top = top[np.argsort(-size[top])]
    logs = np.log(size[top])
    # Hill's estimate, from the rows below each gap, of how heavy the tail is.
    sums = np.cumsum(logs)
    hill = (sums[tail : most + tail] - sums[:most]) / tail - logs[tail + 1 :]
    needed = np.clip(15 * hill, np.log(3 if len(size) >= 30 else 20), np.log(20))
    gaps = np.flatnonzero((logs[:most] - logs[1 : most + 1] > needed) & np.isfinite(hill))
    return top[: gaps[-1] + 1] if gaps.size else top[:0]


def _scattered(distance: Array) -> Positions:
    """Return the rows of lone extremes, as at stock splits, if too many columns have one."""
    p, n = distance.shape
    tops, first = distance.argmax(axis=1), distance.max(axis=1)
    lone = (first > 8) & (np.count_nonzero(distance > first[:, None] / 4, axis=1) == 1)
    rows = np.unique(tops[lone])
    # A t with 3 degrees of freedom gives one to under 2% of columns.
    return rows if n >= 100 and rows.size and bdtrc(len(rows) - 1, p, 0.04) < 1e-5 else rows[:0]


def rare_coincidences(cells: Cells) -> tuple[list[Finding], list[int]]:
    """Find rare items that one shared row correlates by 0.5 or more, and their positions."""
    peak = np.maximum(cells.high - cells.mean, cells.mean - cells.low) / cells.sd
    rare = np.flatnonzero((peak**2 > 0.2 * cells.count) & (cells.unusual <= 3))
    answers = np.sum((cells.values[rare] != cells.median[rare, None]) & ~cells.missing[rare], 1)
    rare = rare[(answers <= 3) & (50 * answers <= cells.count[rare])]
    if len(rare) < 2:
        return [], []
    weight = np.abs(cells.z[rare]) / np.sqrt(cells.count[rare, None])
    second, first = np.partition(weight, -2, axis=0)[-2:]
    rows = np.flatnonzero(first * second > 0.49)
    if not rows.size:
        return [], []
    coinciding = rare[(weight[:, rows] * first[rows] > 0.49).any(axis=1)]
    columns, labels = cells.labels(coinciding), tuple(cells.index[rows])
    text = (
        f"The {named('column', columns)} each depart from one value in three rows at most, and "
        f"do so together in {named('row', labels)}. That alone gives them a sure edge. Drop "
        "these columns, which say too little to place in a graph."
    )
    return [Finding("rare", text, columns, labels)], coinciding.tolist()
