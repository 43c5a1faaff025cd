"""The model of `learn_graph`: a graph prior, a mean, and a likelihood."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from pymc_graphs.distributions.copula import GaussianCopula
from pymc_graphs.distributions.scatter import ScatterMatrix
from pymc_graphs.distributions.spike_slab import SpikeSlabPrecision
from pymc_graphs.study.means import Mean, declare_lags, declare_mean
from pymc_graphs.study.priors import declare_matrix
from pymc_graphs.study.study import NODES, Sizes, Study

# Prior predictions can pass this, beyond which NumPy draws no count.
_MOST_LOG_RATE = 40.0


def network_model(study: Study, sizes: Sizes, *, compact: bool) -> pm.Model:
    """Return the model. A ``compact`` one may know its rows only by their scatter matrix."""
    with pm.Model(coords=_coords(study), model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        # PyMC 5 warns of its own code when it truncates an inverse Gamma.
        warnings.filterwarnings("ignore", "RandomVariables .* were found in the derived graph")
        matrix = declare_matrix(study, sizes.within, study.groups)
        keyword = {"tau" if study.kind == "precision" else "cov": matrix}
        complete = study.likelihood == "normal" and not np.isnan(study.rows).any()
        if study.n is not None:
            ScatterMatrix("S", study.n - 1, observed=(study.n - 1) * study.rows, **keyword)
        elif compact and complete and study.is_plain:
            # Integrating out a flat mean leaves the centred rows, less one.
            centred = study.rows - sizes.centre
            pm.Data(f"{study.name}__centre", sizes.centre, dims="node")
            ScatterMatrix("S", len(centred) - 1, observed=centred.T @ centred, **keyword)
        else:
            declare = _declare_copulas if study.likelihood == "copula" else _declare_rows
            dims = None if compact and study.is_plain else ("row", "node")
            declare(study, sizes, matrix, declare_mean(study, sizes), dims)
    return model


def _coords(study: Study) -> dict[str, Any]:
    coords: dict[str, Any] = dict.fromkeys(NODES, study.nodes)
    coords |= {own.dim: own.labels for own in (study.groups, study.subjects) if own is not None}
    if study.n is None:
        coords["row"] = study.labels[study.modelled]
    if study.covariates is not None:
        coords["covariate"] = list(study.covariates.columns)
    if study.previous is not None:
        coords["lag"], coords["effect"] = range(1, 1 + len(study.previous)), ["own", "cross"]
        coords["first_row"] = study.labels[~study.modelled]
    return coords


def _declare_rows(study: Study, sizes: Sizes, matrix: Any, mean: Mean, dims: Any) -> None:
    rows, nu = study.modelled, pm.Gamma("nu", 2, 0.1) if study.likelihood == "student_t" else None
    mu, covariance = mean.of(rows), pt.linalg.inv(matrix) if study.kind == "precision" else matrix
    if study.groups is not None:
        covariance = covariance[study.groups.codes[rows]]
    if study.previous is not None:
        mu += declare_lags(study, sizes, mean)
    if study.exposure is None:
        _observe("y", nu, mu, covariance, study.rows[rows], dims)
    else:
        logs = np.log(study.exposure) + pm.MvNormal("log_rate", mu, covariance, dims=dims)
        rates = pt.exp(pt.minimum(logs, _MOST_LOG_RATE))
        counts = np.ma.array(np.nan_to_num(study.rows), mask=np.isnan(study.rows))
        pm.Poisson("y", rates, observed=counts, dims=dims)
    if study.subjects is not None and not rows.all():
        # To take the rows without a lag as given would bias the lags, since they too depend on
        # their subject's mean. Their covariance is left free.
        free = SpikeSlabPrecision("omega_first", pi=1, scale=sizes.unlagged, dims=NODES)
        first, dims = study.rows[~rows], ("first_row", "node")
        _observe("y_first", nu, mean.of(~rows), pt.linalg.inv(free), first, dims)


def _observe(name: str, nu: Any, mean: Any, covariance: Any, rows: np.ndarray, dims: Any) -> None:
    if nu is None:
        pm.MvNormal(name, mean, covariance, observed=rows, dims=dims)
    else:
        pm.MvStudentT(name, nu, mu=mean, scale=covariance, observed=rows, dims=dims)


def _declare_copulas(study: Study, sizes: Sizes, matrix: Any, mean: Mean, dims: Any) -> None:
    """Each group has its own margins, which stand for its mean."""
    for g, rows in enumerate(study.membership.T > 0):
        name, own = ("y", matrix) if study.groups is None else (f"y_{g}", matrix[g])
        tau = own if study.kind == "precision" else pt.linalg.inv(own)
        GaussianCopula(
            name, tau, study.rows[rows], mu=mean.of(rows), dims=dims if rows.all() else None
        )
