"""From a table to a posterior over networks, in one call."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from pymc_graphs import _record
from pymc_graphs._audit import audit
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
from pymc_graphs.modes.pilot import Pilot, run_pilot
from pymc_graphs.sampling import sample

_PRIORS = {
    "precision": ("spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe"),
    "covariance": ("spike_slab", "lasso"),
}
_DIMS = ("node", "node_")
# The inverse Gamma prior on the variance of an edge's partial correlation.
_SLAB_SHAPE, _SLAB_RATE = 1.0, 0.08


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
        the latent scores. The posterior's attributes record the settings, and in
        ``data_warnings`` the text of each `DataWarning`.

    Examples
    --------
    >>> idata = pg.learn_graph(np.log(pg.datasets.load_sachs()))  # doctest: +SKIP
    >>> pg.select_graph(idata, fdr=0.01)  # doctest: +SKIP
    """
    check_settings(prior, kind, likelihood)
    frame = as_frame(data)
    check_memory(frame.shape[1])
    table = read_sample(frame, ordinal=likelihood == "copula")
    findings = audit(table, likelihood, stacklevel=2)
    rows, names = table.values[table.filled_rows], list(table.columns)
    tamed = rows
    if likelihood == "student_t":  # the centre and the scale should not chase outliers either
        tamed = np.clip(rows, *np.nanquantile(rows, [0.025, 0.975], axis=0))
        tamed = np.where(np.nanstd(tamed, axis=0) > 0, tamed, rows)
    centre, spread = np.nanmean(tamed, axis=0), np.nanstd(tamed, axis=0)

    settings: dict[str, Any] = {"prior": prior, "kind": kind, "likelihood": likelihood}
    scale = np.ones(len(names)) if likelihood == "copula" else spread
    if kind == "precision" and prior in ("spike_slab", "gwishart"):
        pilot = run_pilot(tamed, likelihood)
        scale = pilot.scale
        if prior == "gwishart":
            settings["b"] = _degrees_of_freedom(pilot, len(rows))
    coords = dict.fromkeys(_DIMS, names)
    with pm.Model(coords=coords, model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        matrix = _declare_prior(prior, kind, scale, len(rows), settings.get("b", 3))
        keyword = {"tau" if kind == "precision" else "cov": matrix}
        key = _record.entry(matrix.name, "centre")
        if likelihood == "copula":
            GaussianCopula("y", matrix if kind == "precision" else pt.linalg.inv(matrix), rows)
        elif likelihood == "student_t" or np.isnan(rows).any():
            # The observed cells' means are biased unless cells are missing completely at random.
            offset = SpikeSlabCoefficients("offset", spread, 100 * spread, 1.0, dims="node")
            mean = pm.Deterministic(key, centre + offset, dims="node")
            if likelihood == "student_t":
                keyword = {"tau" if kind == "precision" else "scale": matrix}
                pm.MvStudentT("y", pm.Gamma("nu", 2, 0.1), mu=mean, observed=rows, **keyword)
            else:
                pm.MvNormal("y", mean, observed=rows, **keyword)
        else:
            # Integrating out a flat mean leaves the centred rows, less one.
            centred = rows - centre
            pm.Data(key, centre, dims="node")
            ScatterMatrix("S", len(rows) - 1, observed=centred.T @ centred, **keyword)

    model.data_warnings = findings
    stored = [
        v.name for v in model.unobserved_RVs if v.name != "offset" and not v.name.startswith("y")
    ]
    with warnings.catch_warnings():
        # The scale is set here, so advice to set it would only confuse.
        warnings.filterwarnings("ignore", "The prior on .* swamps the")
        sample_kwargs.setdefault("var_names", stored)
        idata = sample(model=model, **sample_kwargs)
    idata["posterior"].attrs.update(settings)
    return idata


def _least_slab_variance(n: int) -> float:
    """Keep the slab 3.5 sampling errors wide, and well clear of the spike.

    A narrower one could pass for the spike, and dense graphs would then come out complete.
    """
    return float(np.clip(3.5 / np.sqrt(n), 0.05, 0.4) ** 2)


def _degrees_of_freedom(pilot: Pilot, n: int) -> float:
    """Return the G-Wishart's ``b``, under which a lone edge has the variance ``1 / (b + 1)``."""
    variance = (_SLAB_RATE + pilot.squares / 2) / (_SLAB_SHAPE + pilot.edges / 2)
    return max(3.0, 1.0 / max(variance, _least_slab_variance(n)) - 1.0)


def _declare_prior(prior: str, kind: str, scale: Array, n: int, b: float) -> Tensor:
    name, common = "omega" if kind == "precision" else "sigma", {"scale": scale, "dims": _DIMS}
    if prior == "spike_slab":
        family = SpikeSlabPrecision if kind == "precision" else SpikeSlabCovariance
        law = pm.InverseGamma.dist(_SLAB_SHAPE, _SLAB_RATE)
        slab = pt.sqrt(pm.Truncated("slab_variance", law, lower=_least_slab_variance(n)))
        return family(name, v0=0.005, v1=slab, pi=pm.Beta("pi", 1, 1), **common)
    if prior == "gwishart":
        graph = BernoulliGraph("graph", pi=pm.Beta("pi", 1, 1), dims=_DIMS)
        return GWishart(name, graph, b, (b - 2) * np.diag(scale**2))
    if prior == "lasso":
        lasso = GraphicalLasso if kind == "precision" else CovarianceLasso
        return lasso(name, lam=pm.Gamma("lam", 1, 0.01), **common)
    if prior == "adaptive_lasso":
        return AdaptiveGraphicalLasso(name, **common)
    return GraphicalHorseshoe(name, tau=pm.HalfCauchy("tau", 1), **common)
