"""The values of ``likelihood``."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.components.copula import GaussianCopula
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.scores import central_scores, score_bounds
from pymc_graphs.study.study import Likelihood, RowSet, Sizes, Study, noted
from pymc_graphs.tables.audit import Weaknesses
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.tails import judge_tails, without_extremes


class Normal(Likelihood):
    name = "normal"
    reduces_to_scatter = True

    def observe(self, study: Study, block: RowSet, parameters: dict[str, Tensor]) -> None:
        values = study.rows[block.rows]
        pm.MvNormal(block.name, block.mean, block.covariance, observed=values, dims=block.dims)


class StudentT(Likelihood):
    """Multivariate Student t rows, with learned degrees of freedom."""

    name = "student_t"
    variables = ("nu",)
    weaknesses = Weaknesses(outliers=False, spikes=True, piles=False)
    has_tails = True

    def working_values(self, study: Study) -> Array:
        return without_extremes(study.rows)

    def declare_parameters(self) -> dict[str, Tensor]:
        return {"nu": pm.Gamma("nu", 2, 0.1)}

    def observe(self, study: Study, block: RowSet, parameters: dict[str, Tensor]) -> None:
        nu, values = parameters["nu"], study.rows[block.rows]
        pm.MvStudentT(
            block.name, nu, mu=block.mean, scale=block.covariance, observed=values, dims=block.dims
        )


class _ChosenStudentT(StudentT):
    """The user has not looked at the outliers, so the audit still names them."""

    weaknesses = Weaknesses()


def choose_tails(study: Study, residuals: Array) -> Study:
    """Return the study with Student t rows if these residuals need them, and can take them."""
    owners = study.units.codes if study.has_individuals else study.membership.argmax(axis=1)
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


class Copula(Likelihood):
    """Each group has its own margins, which stand for its mean and its scale."""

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

    def observe(self, study: Study, block: RowSet, parameters: dict[str, Tensor]) -> None:
        for g, rows in enumerate(study.membership.T > 0):
            name = block.name if study.groups is None else f"{block.name}_{g}"
            matrix = block.matrix if study.groups is None else block.matrix[g]
            tau = matrix if study.kind == "precision" else pt.linalg.inv(matrix)
            dims = block.dims if rows.all() else None
            GaussianCopula(name, tau, study.rows[rows], mu=block.terms.of(rows), dims=dims)


# Counts whose log rates are latent normal rows.


# Prior predictions can pass this, beyond which NumPy draws no count.
_MOST_LOG_RATE = 40.0


class Poisson(Likelihood):
    name = "poisson"
    variables = ("log_rate",)
    # Species that are absent together are what counts are modelled for, and no skipped items.
    weaknesses = Weaknesses(outliers=False, piles=False, skipped_items=False)
    has_link = has_latent_rows = True
    takes_lags = False
    takes_exposure = True
    intercept_width = 5.0
    slope_width = 2.5
    fewest_values = 1
    scales_by_group = False

    def check(self, study: Study) -> None:
        for fault, bad in {"negative": study.rows < 0, "fractional": study.rows % 1 > 0}.items():
            if bad.any():
                columns = named("column", pd.Index(study.nodes)[bad.any(axis=0)])
                raise ValueError(
                    f"likelihood={self.name!r} needs counts, but there are {fault} values in "
                    f"{columns}. Pass the raw counts, with library sizes or effort as exposure "
                    "and other measurements as covariates."
                )

    def working_values(self, study: Study) -> Array:
        """Half a count, in a row of typical exposure, keeps the zeros of a column alike."""
        exposure = _exposure(study)
        return np.log(study.rows / exposure + 0.5 / np.median(exposure, axis=0))

    def nuisances(self, study: Study) -> list[Array]:
        """The stand-ins for small counts still depend on the exposure."""
        if study.exposure is None:
            return []
        logs = np.log(study.exposure).mean(axis=1)
        logs = (logs - logs.mean()).round(9)
        return [logs, logs**2 - np.mean(logs**2)]

    def resize(self, study: Study, sizes: Sizes) -> Sizes:
        """Small counts hardly show their log rates, so lean to a spread of 1 as they prevail."""
        large = np.sum(study.rows >= 3, axis=0) / np.sum(~np.isnan(study.rows), axis=0)
        within, between = sizes.within, sizes.between
        within = within._replace(scale=within.scale**large, n=within.n * max(large.mean(), 0.1))
        if between is not None:
            between = between._replace(scale=between.scale**large)
        return sizes._replace(within=within, between=between)

    def observe(self, study: Study, block: RowSet, parameters: dict[str, Tensor]) -> None:
        log_rate = pm.MvNormal("log_rate", block.mean, block.covariance, dims=block.dims)
        rates = pt.exp(pt.minimum(np.log(_exposure(study)) + log_rate, _MOST_LOG_RATE))
        counts = np.ma.array(np.nan_to_num(study.rows), mask=np.isnan(study.rows))
        pm.Poisson(block.name, rates, observed=counts, dims=block.dims)


def _exposure(study: Study) -> Array:
    return np.ones((1, 1)) if study.exposure is None else study.exposure


# The values of ``likelihood``.


_ENTRIES = (Normal(), StudentT(), Copula(), Poisson())
LIKELIHOODS: dict[str, Likelihood] = {likelihood.name: likelihood for likelihood in _ENTRIES}
