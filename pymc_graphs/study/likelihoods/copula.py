"""The Gaussian copula. Each group has its own margins, which stand for its mean and its scale."""

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.copula import GaussianCopula
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.hidden_rows import central_scores, score_bounds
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
        values = np.where(np.isnan(study.rows), np.nan, 0.0)
        for rows in study.membership.T > 0:
            table = study.rows[rows]
            values[rows] += central_scores(*score_bounds(table, table, study.row_weights[rows]))
        values -= study.membership @ np.atleast_2d(study.column_means(values, by_group=True))
        variances = np.atleast_2d(study.column_means(values**2, by_group=True))
        values /= study.membership @ np.sqrt(variances)
        return values

    def information(self, study: Study) -> Array:
        """That is the variance of the scores' expected values, given the answers.

        It is 1 without ties, 0.64 for a balanced binary item, and 0.34 for one that is 1 in 10.
        """
        low, high = score_bounds(study.rows, study.rows, study.row_weights)
        drops = np.exp(-0.5 * low**2) - np.exp(-0.5 * high**2)
        expected = drops / np.sqrt(2.0 * np.pi) / np.maximum(ndtr(high) - ndtr(low), 1e-12)
        return study.column_means(np.where(np.isnan(study.rows), np.nan, expected**2))

    def observe(self, study: Study, block: Block, parameters: dict[str, Tensor]) -> None:
        for g, rows in enumerate(study.membership.T > 0):
            name = block.name if study.groups is None else f"{block.name}_{g}"
            matrix = block.matrix if study.groups is None else block.matrix[g]
            tau = matrix if study.kind == "precision" else pt.linalg.inv(matrix)
            dims = block.dims if rows.all() else None
            GaussianCopula(name, tau, study.rows[rows], mu=block.terms.of(rows), dims=dims)
