"""Multivariate Student t rows, with learned degrees of freedom."""

from dataclasses import replace

import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.parts import Block
from pymc_graphs.study.study import Likelihood, Study, noted
from pymc_graphs.tables.audit import Weaknesses
from pymc_graphs.tables.tails import judge_tails, without_extremes


class StudentT(Likelihood):
    name = "student_t"
    variables = ("nu",)
    weaknesses = Weaknesses(outliers=False, spikes=True, piles=False)
    has_tails = True

    def working_values(self, study: Study) -> Array:
        return without_extremes(study.rows)

    def declare_parameters(self) -> dict[str, Tensor]:
        return {"nu": pm.Gamma("nu", 2, 0.1)}

    def observe(self, study: Study, block: Block, parameters: dict[str, Tensor]) -> None:
        nu, values = parameters["nu"], study.rows[block.rows]
        pm.MvStudentT(
            block.name, nu, mu=block.mean, scale=block.covariance, observed=values, dims=block.dims
        )


class _ChosenStudentT(StudentT):
    """The user has not looked at the outliers, so the audit still names them."""

    weaknesses = Weaknesses()


def choose_tails(study: Study, residuals: Array) -> Study:
    """Return the study with Student t rows if these residuals need them, and can take them."""
    owners = study.units.codes if study.has_members else study.membership.argmax(axis=1)
    rows, remedy = study.counted, 'Use likelihood="copula", or "poisson" for counts.'
    tails = judge_tails(
        study.nodes,
        study.rows[rows],
        residuals[rows],
        remedy,
        study.row_weights[rows],
        owners[rows],
    )
    if tails.is_student_t:
        return replace(study, likelihood=_ChosenStudentT())
    return noted(study, tails.notes)
