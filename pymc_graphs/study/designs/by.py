"""``by``: a network and a mean for each group."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_graphs.backend.resources import check_design_memory
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.study.columns import Factor, Source, read_factor
from pymc_graphs.study.study import FEWEST_ROWS, Coords, Design, Level, RowSet, Sizes, Study
from pymc_graphs.tables.audit.findings import joined, shown


class By(Design):
    name = "by"
    goes_with = ("normal", "student_t", "copula", "poisson", "exposure")

    def read(self, study: Study, source: Source) -> Study:
        dim = source.columns.dim(source.arguments.by, "group")
        groups = read_factor(self.name, source.filled_part(self.name), dim)
        _check_sizes(groups, np.bincount(groups.codes), "rows")
        count = len(groups.labels)
        remedy = "Merge some. A column of ids belongs in subject."
        check_design_memory(len(study.rows), count, f"by has {count} groups, which", remedy)
        return replace(study, groups=groups)

    def settle(self, study: Study) -> Study:
        groups = study.groups
        assert groups is not None
        counts = np.bincount(groups.codes[study.modelled], minlength=len(groups.labels))
        _check_sizes(groups, counts, "rows that have their lags")
        distinct = pd.DataFrame(study.rows).groupby(groups.codes).nunique().to_numpy()
        if len(constant := np.argwhere(distinct < study.likelihood.fewest_values)):
            g, j = constant[0]
            raise ValueError(
                f"The column {shown(study.nodes[j])} is constant or empty in the group "
                f"{shown(groups.labels[g])} of by. Drop that column or that group."
            )
        return study

    def resize(self, study: Study, level: Level, residuals: Array) -> Level:
        """Give each group the share of the pooled scale that its own spread suggests."""
        assert study.groups is not None
        squares = residuals**2
        ratios = study.column_means(squares, by_group=True) / study.column_means(squares)
        if not study.likelihood.scales_by_group:
            ratios = np.ones(ratios.shape)
        scale = level.scale * np.sqrt(np.where(ratios > 1e-12, ratios, 1.0))
        return level._replace(scale=scale, n=level.n / len(scale))

    def coords(self, study: Study) -> Coords:
        assert study.groups is not None
        return {study.groups.dim: study.groups.labels}

    def declare_block(self, study: Study, sizes: Sizes, block: RowSet) -> RowSet:
        assert study.groups is not None
        return block._replace(covariance=block.covariance[study.groups.codes[block.rows]])


def _check_sizes(groups: Factor, counts: Indices, rows: str) -> None:
    if len(small := np.flatnonzero(counts < FEWEST_ROWS)):
        listed = joined(f"{shown(groups.labels[g])} has {counts[g]}" for g in small)
        raise ValueError(
            f"Each group of by is too small to fit with fewer than {FEWEST_ROWS} {rows}, and "
            f"{listed}. Merge or drop those groups, or pass the column as covariates or subject."
        )
