"""One audit for a table and all the windows that will be cut from it."""

from collections.abc import Mapping

import numpy as np

from pymc_graphs.tables.audit import Weaknesses, examine
from pymc_graphs.tables.audit.findings import Finding
from pymc_graphs.tables.reading import Table, skipped_rows, warn_of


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
