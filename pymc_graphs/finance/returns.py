"""The audit of tables of returns, for one fund or for many."""

import numpy as np
import pandas as pd

from pymc_graphs.tables.audit import audit
from pymc_graphs.tables.reading import Table, skipped_rows, warn_of


def audit_returns(
    tables: dict[str, Table], *, in_percent: bool, first_apart: bool = False
) -> tuple[str, ...]:
    """Audit tables with the same rows side by side. The last one holds the regressors.

    With ``first_apart``, the first one's columns are each fitted with the rest but never together.
    """
    parts = list(tables.values())
    first, regressors = parts[0], parts[-1]
    labels = [label for table in parts for label in table.columns]
    if len(set(map(str, labels))) < len(labels):
        labels = [f"{label} of {name}" for name, table in tables.items() for label in table.columns]
    columns = pd.Index(list(map(str, labels)))
    index = next((t.index for t in parts if not isinstance(t.index, pd.RangeIndex)), first.index)
    values = np.hstack([table.values for table in parts[:-1]])
    assets = Table(values, columns[: values.shape[1]], index)
    notes, used = skipped_rows(assets), assets.filled_rows
    typical = pd.DataFrame(values).std(ddof=0).median()
    if in_percent and (typical < 0.5 or typical > 30):
        notes += (
            f"The returns have a standard deviation near {typical:.2g}, but the defaults are for "
            "returns in percent a month. Pass percent=0.01 for decimal returns, or percent=1 if "
            "your priors suit these units.",
        )
    warn_of(notes, stacklevel=3)
    whole = Table(np.hstack([values, regressors.values])[used], columns, index[used], notes=notes)
    apart = set(columns[: len(first.columns)] if first_apart else ())
    return audit(whole, stacklevel=3, apart=apart, regressors=set(columns[values.shape[1] :]))
