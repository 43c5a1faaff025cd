"""Columns that are not what the likelihood takes them for: ids, spikes and unordered words."""

import re

import numpy as np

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
