"""Many cells with one value: items that a gate skipped, and answers at the end of a scale."""

import numpy as np

from pymc_graphs.tables.audit.cells import Cells
from pymc_graphs.tables.audit.findings import Finding, joined, named, shown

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
