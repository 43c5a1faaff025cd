"""``exposure``: the effort or library size that multiplies each rate."""

from dataclasses import replace

from pymc_graphs.study.columns import Arguments, Source, check_complete
from pymc_graphs.study.likelihoods import LIKELIHOODS
from pymc_graphs.study.study import Design, Likelihood, Study
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.labels import positions
from pymc_graphs.tables.reading import read_cells


class Exposure(Design):
    name = "exposure"

    def check_arguments(self, arguments: Arguments, likelihood: Likelihood) -> None:
        if arguments.exposure is not None and not likelihood.takes_exposure:
            suitable = [repr(name) for name, entry in LIKELIHOODS.items() if entry.takes_exposure]
            raise ValueError(
                f"exposure is for counts, not likelihood={likelihood.name!r}. Pass "
                f"likelihood={' or '.join(suitable)}."
            )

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
        return replace(study, exposure=values)
