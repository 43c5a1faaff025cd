"""``exposure``: the effort or library size that multiplies each rate."""

from dataclasses import replace

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import Source, check_complete
from pymc_graphs.study.study import Design, Study, noted
from pymc_graphs.tables.audit.findings import named, shown
from pymc_graphs.tables.labels import positions
from pymc_graphs.tables.reading import read_cells

# An exposure within this share of the rows' sums is those sums. Then no column may have this share.
_ALIKE, _DOMINANT = 0.05, 0.35


class Exposure(Design):
    name = "exposure"
    goes_with = ("poisson",)

    def refusal(self, others: list[str], likelihoods: str) -> str:
        return f"exposure is for counts, not {others[0]}. Pass likelihood={likelihoods}."

    def read(self, study: Study, source: Source) -> Study:
        table, p = source.filled_part(self.name), len(study.nodes)
        check_complete("exposure", table)
        values = read_cells(table, "exposure").values
        if table.shape[1] not in (1, p):
            raise ValueError(
                f"exposure must have one column, or one for each of the {p} nodes; it has "
                f"{table.shape[1]}."
            )
        if (bad := (values <= 0).any(axis=1)).any():
            raise ValueError(
                f"exposure must be positive, unlike in {named('row', table.index[bad])}. Pass the "
                "effort itself, not its logarithm, and drop rows in which there was none."
            )
        in_order = source.columns.names_columns(source.arguments.exposure)
        if table.shape[1] > 1 and not in_order and list(table.columns) != list(range(p)):
            values = values[:, positions("exposure", table.columns, study.nodes)]
        return replace(noted(study, _closure_notes(study, values)), exposure=values)


def _closure_notes(study: Study, exposure: Array) -> list[str]:
    """If the exposure is the row's sum, then whatever one large column does shows in all rates."""
    totals = np.nansum(study.rows, axis=1)
    ratios = totals / exposure.mean(axis=1)
    if np.ptp(ratios) > _ALIKE * ratios.mean() or not totals.all():
        return []
    shares = np.nanmean(study.rows / totals[:, None], axis=0)
    if shares.max() < _DOMINANT:
        return []
    return [
        f"exposure is each row's sum, and the column {shown(study.nodes[shares.argmax()])} makes "
        f"up {shares.max():.0%} of it. Whenever that column rises, all other rates fall, which "
        "links them. Pass a depth or an effort that was measured apart from the counts."
    ]
