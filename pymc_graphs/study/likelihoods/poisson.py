"""Counts whose log rates are latent normal rows."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.parts import Block, Sizes
from pymc_graphs.study.study import Likelihood, Study
from pymc_graphs.tables.audit import Weaknesses
from pymc_graphs.tables.audit.findings import named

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

    def observe(self, study: Study, block: Block, parameters: dict[str, Tensor]) -> None:
        log_rate = pm.MvNormal("log_rate", block.mean, block.covariance, dims=block.dims)
        rates = pt.exp(pt.minimum(np.log(_exposure(study)) + log_rate, _MOST_LOG_RATE))
        counts = np.ma.array(np.nan_to_num(study.rows), mask=np.isnan(study.rows))
        pm.Poisson(block.name, rates, observed=counts, dims=block.dims)


def _exposure(study: Study) -> Array:
    return np.ones((1, 1)) if study.exposure is None else study.exposure
