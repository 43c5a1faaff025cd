"""``weights``: survey weights, by which each row's log likelihood is multiplied.

They are scaled to sum to Kish's effective size. The likelihood is then that of a weighted scatter
matrix, once the means and slopes are integrated out.
"""

from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.columns import Arguments, Source, check_complete
from pymc_graphs.study.designs.matrix import observe_scatter
from pymc_graphs.study.parts import Level
from pymc_graphs.study.study import FEWEST_ROWS, Design, Likelihood, Study
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.reading import read_cells


class Weights(Design):
    name = "weights"

    def check_arguments(self, arguments: Arguments, likelihood: Likelihood) -> None:
        others = [name for name in arguments.given if name in ("subject", "time")]
        if not likelihood.reduces_to_scatter:
            others.append(f"likelihood={likelihood.name!r}")
        if arguments.weights is not None and others:
            raise ValueError(
                f"weights need independent normal rows, and cannot go with {' or '.join(others)}. "
                "Leave out one or the other. To adjust without weights, pass the variables that "
                "they were made from as covariates."
            )

    def read(self, study: Study, source: Source) -> Study:
        table = source.filled_part(self.name)
        check_complete(self.name, table)
        values = read_cells(table, self.name).values
        if values.shape[1] != 1 or np.any(values < 0):
            raise ValueError("weights must be one column of numbers, none of them negative.")
        if (gaps := np.isnan(study.rows).any(axis=1)).any():
            raise ValueError(
                f"weights need complete rows, but cells are missing in "
                f"{named('row', table.index[gaps])}. Drop those rows, as with data.dropna()."
            )
        return replace(study, weights=values[:, 0])

    def settle(self, study: Study) -> Study:
        """Scale each group's weights to its own effective size."""
        assert study.weights is not None
        weights, groups = study.weights / (study.weights.max() or 1.0), study.membership
        sums, squares = weights @ groups, np.maximum(weights**2 @ groups, 1e-300)
        if (size := np.min(sums**2 / squares)) < FEWEST_ROWS + study.regressors.shape[1]:
            raise ValueError(
                f"weights are so uneven that the rows are worth only {size:.1f}. Trim the largest, "
                "as with weights.clip(upper=weights.quantile(0.95))."
            )
        return replace(study, weights=weights * (groups @ (sums / squares)))

    def resize(self, study: Study, level: Level, residuals: Array) -> Level:
        assert study.weights is not None
        return level._replace(n=study.weights.sum() / study.membership.shape[1])


def observe_weighted(study: Study, matrix: Tensor) -> None:
    weights, groups, design = study.weights, study.membership, study.regressors
    assert weights is not None
    roots, design = np.sqrt(weights)[:, None], design / np.linalg.norm(design, axis=0)
    errors = roots * (study.rows - design @ np.linalg.lstsq(roots * design, roots * study.rows)[0])
    scatters = np.array([errors[rows > 0].T @ errors[rows > 0] for rows in groups.T])
    sizes = weights @ groups
    counts = sizes * (1.0 - design.shape[1] / sizes.sum())
    alone = 0 if study.groups is None else slice(None)
    observe_scatter(study, matrix, counts[alone], scatters[alone])
    if study.has_one_mean:
        means = groups.T * weights @ study.rows / sizes[:, None]
        pm.Data(f"{study.name}__centre", means[alone], dims=study.mean_dims)
