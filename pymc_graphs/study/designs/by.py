"""``by``: a network and a mean for each group."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import Source, read_factor
from pymc_graphs.study.parts import Block, Coords, Level, Sizes
from pymc_graphs.study.study import FEWEST_ROWS, Design, Study
from pymc_graphs.tables.audit.findings import joined, shown


class By(Design):
    name = "by"

    def read(self, study: Study, source: Source) -> Study:
        dim = source.columns.dim(source.arguments.by, "group")
        return replace(study, groups=read_factor(self.name, source.filled_part(self.name), dim))

    def settle(self, study: Study) -> Study:
        groups = study.groups
        assert groups is not None
        counts = study.membership[study.modelled].sum(axis=0).astype(int)
        if len(small := np.flatnonzero(counts < FEWEST_ROWS)):
            listed = joined(f"{shown(groups.labels[g])} has {counts[g]}" for g in small)
            usable = "rows" if study.previous is None else "rows that have their lags"
            raise ValueError(
                f"Each group of by is too small to fit with fewer than {FEWEST_ROWS} {usable}, and "
                f"{listed}. Merge or drop those groups, or pass the column as covariates or "
                "subject."
            )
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
        ratios = study.groups.means(residuals**2) / np.nanmean(residuals**2, axis=0)
        if not study.likelihood.scales_by_group:
            ratios = np.ones(ratios.shape)
        scale = level.scale * np.sqrt(np.where(ratios > 1e-12, ratios, 1.0))
        return level._replace(scale=scale, n=level.n / len(scale))

    def coords(self, study: Study) -> Coords:
        assert study.groups is not None
        return {study.groups.dim: study.groups.labels}

    def declare_block(self, study: Study, sizes: Sizes, block: Block) -> Block:
        assert study.groups is not None
        return block._replace(covariance=block.covariance[study.groups.codes[block.rows]])
