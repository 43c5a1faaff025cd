"""Telling users when their table would give a sure but wrong network."""

from collections.abc import Collection, Hashable

import numpy as np

from pymc_graphs.tables.audit.cells import Cells
from pymc_graphs.tables.audit.codes import missing_codes
from pymc_graphs.tables.audit.columns import assumed_orders, identifiers, spikes
from pymc_graphs.tables.audit.findings import Finding
from pymc_graphs.tables.audit.outliers import gross_outliers, rare_coincidences, totals
from pymc_graphs.tables.audit.relations import determined_columns
from pymc_graphs.tables.audit.rows import dependent_rows
from pymc_graphs.tables.reading import AUDITED, Table, warn_of

_OF_RESIDUALS = ("rows", "outlier")


def audit(
    table: Table,
    likelihood: str = "normal",
    *,
    stacklevel: int = 1,
    apart: Collection[Hashable] = (),
    regressors: Collection[Hashable] = (),
    residuals: Table | None = None,
) -> tuple[str, ...]:
    """Warn of each way in which the table misleads under this likelihood, and return the texts.

    The texts begin with the table's notes, which were issued when it was read. The columns
    ``apart`` are each fitted with the rest but never together, so they may determine each other.
    ``regressors`` are not nodes, so one node may follow them as long as it does so inexactly.
    Where a model explains part of the rows, their ``residuals`` show what it leaves.
    """
    if AUDITED.get():
        return ()
    findings = examine(table, likelihood, apart, regressors)
    if residuals is not None:
        findings = [finding for finding in findings if finding.kind not in _OF_RESIDUALS]
        findings += [own for own in examine(residuals, likelihood) if own.kind in _OF_RESIDUALS]
    texts = [finding.text for finding in findings]
    warn_of(texts, stacklevel + 1)
    return (*table.notes, *texts)


@np.errstate(all="ignore")
def examine(
    table: Table,
    likelihood: str = "normal",
    apart: Collection[Hashable] = (),
    regressors: Collection[Hashable] = (),
) -> list[Finding]:
    """Return the findings. Each fault is set aside once found, lest it hide or mimic the next."""
    findings, cells = assumed_orders(table), Cells.of(table)
    if cells.n < 3 or not cells.p:
        return findings
    found, rows = totals(cells)
    findings, cells = findings + found, cells.without(rows=rows)
    found, columns = identifiers(cells)
    findings, cells = findings + found, cells.without(columns)
    found, cells = missing_codes(cells)
    findings += found
    found, rows = gross_outliers(cells)
    if likelihood == "normal":  # ranks and the t absorb them
        findings += found
    cells = cells.without(rows=rows)
    if likelihood == "student_t":
        findings += spikes(cells)
    found, columns = rare_coincidences(cells)
    if likelihood != "copula":
        findings += found
    cells = cells.without(columns)
    return findings + _relations(cells, apart, regressors) + dependent_rows(cells)


def _relations(
    cells: Cells, apart: Collection[Hashable], regressors: Collection[Hashable]
) -> list[Finding]:
    alone = {j for j, name in enumerate(cells.names) if name in apart}
    shared = [j for j in range(cells.p) if j not in alone]
    findings, redundant = determined_columns(cells.without(alone), regressors)
    for j in sorted(alone):
        others = (alone - {j}) | {shared[k] for k in redundant}
        found = determined_columns(cells.without(others), regressors)[0]
        findings += [finding for finding in found if cells.names[j] in finding.columns]
    return findings
