"""Multivariate Student t rows, with learned degrees of freedom."""

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.parts import Block
from pymc_graphs.study.study import Likelihood, Study
from pymc_graphs.tables.audit import Weaknesses


class StudentT(Likelihood):
    name = "student_t"
    variables = ("nu",)
    weaknesses = Weaknesses(outliers=False, spikes=True, piles=False)
    has_tails = True

    def working_values(self, study: Study) -> Array:
        """Keep the centre and the scale from chasing outliers, as the Student t does."""
        tamed = np.clip(study.rows, *np.nanquantile(study.rows, [0.025, 0.975], axis=0))
        return np.where(np.nanstd(tamed, axis=0) > 0, tamed, study.rows)

    def declare_parameters(self) -> dict[str, Tensor]:
        return {"nu": pm.Gamma("nu", 2, 0.1)}

    def observe(self, study: Study, block: Block, parameters: dict[str, Tensor]) -> None:
        nu, values = parameters["nu"], study.rows[block.rows]
        pm.MvStudentT(
            block.name, nu, mu=block.mean, scale=block.covariance, observed=values, dims=block.dims
        )
