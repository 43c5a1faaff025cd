"""The Gaussian copula. Each group has its own margins, which stand for its mean and its scale."""

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy.special import ndtri

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.copula import GaussianCopula
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.parts import Block
from pymc_graphs.study.study import Likelihood, Study
from pymc_graphs.tables.audit import Weaknesses


class Copula(Likelihood):
    name = "copula"
    weaknesses = Weaknesses(outliers=False, rare_coincidences=False, piles=False)
    uses_ranks = True
    intercept_width = None
    slope_width = 2.5
    scales_by_group = False

    def working_values(self, study: Study) -> Array:
        """Return each group's normal scores. The pilot run ranks a plain table itself."""
        if study.is_plain:
            return study.rows
        values = study.rows.copy()
        for rows in study.membership.T > 0:
            ranks = scipy.stats.rankdata(values[rows], axis=0, nan_policy="omit")
            scores = ndtri((ranks - 0.5) / np.sum(~np.isnan(ranks), axis=0))
            values[rows] = (scores - np.nanmean(scores, axis=0)) / np.nanstd(scores, axis=0)
        return values

    def observe(self, study: Study, block: Block, parameters: dict[str, Tensor]) -> None:
        for g, rows in enumerate(study.membership.T > 0):
            name = block.name if study.groups is None else f"{block.name}_{g}"
            matrix = block.matrix if study.groups is None else block.matrix[g]
            tau = matrix if study.kind == "precision" else pt.linalg.inv(matrix)
            dims = block.dims if rows.all() else None
            GaussianCopula(name, tau, study.rows[rows], mu=block.terms.of(rows), dims=dims)
