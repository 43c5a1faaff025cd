"""Telling users when their table would give a sure but wrong network."""

from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.audit.cells import Cells
from pymc_graphs.tables.audit.columns import (
    assumed_orders,
    identifiers,
    missing_codes,
    missing_levels,
    piles_at_an_end,
    skipped_items,
    spikes,
)
from pymc_graphs.tables.audit.findings import Finding
from pymc_graphs.tables.audit.outliers import gross_outliers, rare_coincidences, totals
from pymc_graphs.tables.audit.relations import determined_columns
from pymc_graphs.tables.audit.rows import dependent_rows, effective_rows
from pymc_graphs.tables.reading import AUDITED, Table, skipped_rows, warn_of

_OF_RESIDUALS = ("rows", "outlier")


class Weaknesses(NamedTuple):
    """Whether a likelihood is misled by each of the faults that only some are misled by."""

    outliers: bool = True
    spikes: bool = False
    rare_coincidences: bool = True
    piles: bool = True
    skipped_items: bool = True


# These likelihoods may be given by name. Ranks and the t absorb outliers.
_BY_NAME = {
    "normal": Weaknesses(),
    "student_t": Weaknesses(outliers=False, spikes=True, piles=False),
    "copula": Weaknesses(outliers=False, rare_coincidences=False, piles=False),
}


def audit(
    table: Table,
    likelihood: Weaknesses | str = "normal",
    *,
    stacklevel: int = 1,
    apart: Collection[Hashable] = (),
    regressors: Collection[Hashable] = (),
    residuals: Table | None = None,
    in_time: Array | None = None,
) -> tuple[str, ...]:
    """Warn of each way in which the table misleads under this likelihood, and return the texts.

    The texts begin with the table's notes, which were issued when it was read. The columns
    ``apart`` are each fitted with the rest but never together, so they may determine each other.
    ``regressors`` are not nodes, so one node may follow them as long as it does so inexactly.
    Where a model explains part of the rows, their ``residuals`` show what it leaves. If it has
    lags, ``in_time`` is the rows in the order of their times.
    """
    if AUDITED.get():
        return ()
    findings = examine(table, likelihood, apart, regressors)
    if residuals is not None:
        findings = [finding for finding in findings if finding.kind not in _OF_RESIDUALS]
        worth = None if in_time is None else effective_rows(in_time.T)
        remaining = examine(residuals, likelihood, worth_in_time=worth)
        findings += [finding for finding in remaining if finding.kind in _OF_RESIDUALS]
    texts = [finding.text for finding in findings]
    warn_of(texts, stacklevel + 1)
    return (*table.notes, *texts)


@np.errstate(all="ignore")
def examine(
    table: Table,
    likelihood: Weaknesses | str = "normal",
    apart: Collection[Hashable] = (),
    regressors: Collection[Hashable] = (),
    worth_in_time: int | None = None,
) -> list[Finding]:
    """Return the findings. Each fault is set aside once found, lest it hide or mimic the next."""
    weaknesses = _BY_NAME[likelihood] if isinstance(likelihood, str) else likelihood
    findings, cells = assumed_orders(table) + missing_levels(table), Cells.of(table)
    if cells.n < 3 or not cells.p:
        return findings
    of_totals, rows = totals(cells)
    cells = cells.without(rows=rows)
    of_ids, columns = identifiers(cells)
    cells = cells.without(columns)
    of_codes, cells = missing_codes(cells)
    findings += of_totals + of_ids + of_codes
    if weaknesses.skipped_items:
        of_skips, cells = skipped_items(cells)
        findings += of_skips
    if weaknesses.piles:
        findings += piles_at_an_end(cells)
    of_outliers, rows = gross_outliers(cells)
    if weaknesses.outliers:
        findings += of_outliers
    cells = cells.without(rows=rows)
    if weaknesses.spikes:
        findings += spikes(cells)
    of_coincidences, columns = rare_coincidences(cells)
    if weaknesses.rare_coincidences:
        findings += of_coincidences
    cells = cells.without(columns)
    return findings + _relations(cells, apart, regressors) + dependent_rows(cells, worth_in_time)


def _relations(
    cells: Cells, apart: Collection[Hashable], regressors: Collection[Hashable]
) -> list[Finding]:
    alone = {j for j, name in enumerate(cells.names) if name in apart}
    shared = [j for j in range(cells.p) if j not in alone]
    findings, redundant = determined_columns(cells.without(alone), regressors)
    for j in sorted(alone):
        others = (alone - {j}) | {shared[k] for k in redundant}
        relations, _ = determined_columns(cells.without(others), regressors)
        findings += [finding for finding in relations if cells.names[j] in finding.columns]
    return findings


def audit_windows(
    table: Table,
    windows: Mapping[str, tuple[slice, np.ndarray]],
    likelihood: Weaknesses | str,
    *,
    stacklevel: int = 1,
) -> tuple[str, ...]:
    """As `audit`, and once more for each kind of fault that shows only within windows.

    ``windows`` gives the rows and the positions of the columns of each, by name.
    """
    whole = examine(table, likelihood)
    local: dict[str, dict[str, Finding]] = {}
    for name, (rows, columns) in windows.items():
        part = Table(table.values[rows][:, columns], table.columns[columns], table.index[rows])
        for finding in examine(part, likelihood):
            if not any(_covers(known, finding) for known in whole):
                local.setdefault(finding.kind, {})[name] = finding
    texts = [*skipped_rows(table), *(finding.text for finding in whole)]
    for by_window in local.values():
        (name, finding), *others = by_window.items()
        more = f", and likewise in {len(others)} more up to {others[-1][0]}" if others else ""
        texts.append(f"In {name}{more}: {finding.text}")
    warn_of(texts, stacklevel + 1)
    return tuple(texts)


def _covers(known: Finding, new: Finding) -> bool:
    """Tell whether the remedy for the whole table also mends what a window shows."""
    if known.kind == new.kind == "rows":
        return True
    if new.kind == "outlier" and known.kind in ("outlier", "totals"):
        return set(new.rows) <= set(known.rows)
    if (known.kind, new.kind) == ("code", "outlier"):  # a code that occurs once in the window
        return set(new.columns) <= set(known.columns)
    return known.kind == new.kind and set(new.columns) <= set(known.columns)
