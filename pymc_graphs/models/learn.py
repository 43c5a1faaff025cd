"""From a table to a posterior over networks, in one call."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from pymc_graphs import _record
from pymc_graphs._checks import check_choice
from pymc_graphs._memory import check_memory
from pymc_graphs._symbolic import Tensor
from pymc_graphs._tables import as_frame, read_sample
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraph
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.distributions.copula import GaussianCopula
from pymc_graphs.distributions.gwishart import GWishart
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoe
from pymc_graphs.distributions.lasso import AdaptiveGraphicalLasso, CovarianceLasso, GraphicalLasso
from pymc_graphs.distributions.scatter import ScatterMatrix
from pymc_graphs.distributions.spike_slab import SpikeSlabCovariance, SpikeSlabPrecision
from pymc_graphs.kernels.jit import Array
from pymc_graphs.modes.fit import ecm
from pymc_graphs.sampling import sample

_PRIORS = {
    "precision": ("spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe"),
    "covariance": ("spike_slab", "lasso"),
}
_DIMS = ("node", "node_")


def check_settings(prior: str, kind: str, likelihood: str) -> None:
    check_choice("kind", kind, _PRIORS)
    check_choice(f"With kind={kind!r}, prior", prior, _PRIORS[kind])
    check_choice("likelihood", likelihood, ("normal", "student_t", "copula"))


def learn_graph(
    data: Any,
    prior: str = "spike_slab",
    kind: str = "precision",
    likelihood: str = "normal",
    **sample_kwargs: Any,
) -> Any:
    """Learn a network from a table, with defaults that need no tuning.

    Parameters
    ----------
    data : table
        Observations in rows, in any units: a NumPy or masked array, or a pandas, polars or xarray
        table. NaN is a missing cell.
    prior : {"spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe"}
        The first two give edge probabilities. A covariance graph takes ``"spike_slab"`` or
        ``"lasso"``.
    kind : {"precision", "covariance"}
        Whether a missing edge means independence given all other variables, or plain independence.
    likelihood : {"normal", "student_t", "copula"}
        The second resists outliers. The third uses ranks, and takes ordinal and binary columns.
    **sample_kwargs
        Passed to `sample`.

    Returns
    -------
    InferenceData or DataTree
        With ``omega`` or ``sigma`` in the data's units and labels; for the copula, in those of
        the latent scores. The posterior's attributes record the settings.

    Examples
    --------
    >>> idata = pg.learn_graph(np.log(pg.datasets.load_sachs()))  # doctest: +SKIP
    >>> pg.select_graph(idata, fdr=0.01)  # doctest: +SKIP
    """
    check_settings(prior, kind, likelihood)
    frame = as_frame(data)
    check_memory(frame.shape[1])
    table = read_sample(frame, ordinal=likelihood == "copula")
    rows, names = table.values[table.filled_rows], list(table.columns)
    tamed = rows
    if likelihood == "student_t":  # the centre and the scale should not chase outliers either
        tamed = np.clip(rows, *np.nanquantile(rows, [0.025, 0.975], axis=0))
        tamed = np.where(np.nanstd(tamed, axis=0) > 0, tamed, rows)
    centre, spread = np.nanmean(tamed, axis=0), np.nanstd(tamed, axis=0)

    scale = np.ones(len(names)) if likelihood == "copula" else spread
    if kind == "precision" and prior in ("spike_slab", "gwishart"):
        scale = _residual_scale(tamed, likelihood)
    with pm.Model(coords=dict.fromkeys(_DIMS, names)) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        matrix = _declare_prior(prior, kind, scale)
        keyword = {"tau" if kind == "precision" else "cov": matrix}
        key = _record.entry(matrix.name, "centre")
        if likelihood == "copula":
            GaussianCopula("y", matrix if kind == "precision" else pt.linalg.inv(matrix), rows)
        elif likelihood == "student_t":
            keyword = {"tau" if kind == "precision" else "scale": matrix}
            nu = pm.Gamma("nu", 2, 0.1)
            pm.MvStudentT("y", nu, mu=pm.Data(key, centre, dims="node"), observed=rows, **keyword)
        elif np.isnan(rows).any():
            # The observed cells' means are biased unless cells are missing completely at random.
            offset = SpikeSlabCoefficients("offset", spread, 100 * spread, 1.0, dims="node")
            pm.MvNormal(
                "y", pm.Deterministic(key, centre + offset, dims="node"), observed=rows, **keyword
            )
        else:
            # Integrating out a flat mean leaves the centred rows, less one.
            centred = rows - centre
            pm.Data(key, centre, dims="node")
            ScatterMatrix("S", len(rows) - 1, observed=centred.T @ centred, **keyword)

    stored = [
        v.name for v in model.unobserved_RVs if v.name != "offset" and not v.name.startswith("y")
    ]
    with warnings.catch_warnings():
        # The scale is set here, so advice to set it would only confuse.
        warnings.filterwarnings("ignore", "The prior on .* swamps the data")
        sample_kwargs.setdefault("var_names", stored)
        idata = sample(model=model, **sample_kwargs)
    idata["posterior"].attrs.update(prior=prior, kind=kind, likelihood=likelihood)
    return idata


def _residual_scale(rows: Array, likelihood: str) -> Array:
    """Estimate the scale that gives the precision a unit diagonal, from a posterior mode.

    In those units an entry is minus a partial correlation, so one spike and one slab suit weak and
    strong dependence alike.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a rough mode will do, and the table was checked before
        mode = ecm(
            rows,
            v0=0.5 / np.sqrt(len(rows)),
            likelihood="copula" if likelihood == "copula" else "normal",
            tol=2e-3,
            max_iter=100,
            random_seed=0,
        )
    return mode.precision.to_numpy().diagonal() ** -0.5


def _declare_prior(prior: str, kind: str, scale: Array) -> Tensor:
    name, common = "omega" if kind == "precision" else "sigma", {"scale": scale, "dims": _DIMS}
    if prior == "spike_slab":
        family = SpikeSlabPrecision if kind == "precision" else SpikeSlabCovariance
        return family(name, v0=0.005, v1=0.4, pi=pm.Beta("pi", 1, 1), **common)
    if prior == "gwishart":
        graph = BernoulliGraph("graph", pi=pm.Beta("pi", 1, 1), dims=_DIMS)
        return GWishart(name, graph, D=np.diag(scale**2))
    if prior == "lasso":
        lasso = GraphicalLasso if kind == "precision" else CovarianceLasso
        return lasso(name, lam=pm.Gamma("lam", 1, 0.01), **common)
    if prior == "adaptive_lasso":
        return AdaptiveGraphicalLasso(name, **common)
    return GraphicalHorseshoe(name, tau=pm.HalfCauchy("tau", 1), **common)
