"""The model of `learn_graph`: independent rows, with a graph prior on their matrix."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

import pymc_graphs as pg

_DIMS = ("node", "node_")
# The inverse Gamma prior on the variance of an edge's partial correlation.
_SLAB_SHAPE, _SLAB_RATE = 1.0, 0.08


def _least_slab_variance(n: int) -> float:
    """Keep the slab 3.5 sampling errors wide, and well clear of the spike.

    A narrower one could pass for the spike, and dense graphs would then come out complete.
    """
    return float(np.clip(3.5 / np.sqrt(n), 0.05, 0.4) ** 2)


def gwishart_b(edges: float, squares: float, n: int) -> float:
    """Return the ``b`` that suits edges whose squared partial correlations have this sum.

    Under it a lone edge has the variance ``1 / (b + 1)``.
    """
    variance = (_SLAB_RATE + squares / 2) / (_SLAB_SHAPE + edges / 2)
    return max(3.0, 1.0 / max(variance, _least_slab_variance(n)) - 1.0)


def network_model(
    rows: np.ndarray,
    names: list[Hashable],
    *,
    prior: str,
    kind: str,
    likelihood: str,
    centre: np.ndarray,
    spread: np.ndarray,
    scale: np.ndarray,
    b: float = 3.0,
) -> pm.Model:
    """Return the model. ``centre`` and ``spread`` are the columns', and ``scale`` the prior's."""
    coords = dict.fromkeys(_DIMS, names)
    with pm.Model(coords=coords, model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        # PyMC 5 warns of its own code when it truncates an inverse Gamma.
        warnings.filterwarnings("ignore", "RandomVariables .* were found in the derived graph")
        matrix = _declare_prior(prior, kind, scale, len(rows), b)
        keyword, key = {"tau" if kind == "precision" else "cov": matrix}, f"{matrix.name}__centre"
        if likelihood == "copula":
            pg.GaussianCopula("y", matrix if kind == "precision" else pt.linalg.inv(matrix), rows)
        elif likelihood == "student_t" or np.isnan(rows).any():
            # The observed cells' means are biased unless cells are missing completely at random.
            offset = pg.SpikeSlabCoefficients("offset", spread, 100 * spread, 1.0, dims="node")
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
            pg.ScatterMatrix("S", len(rows) - 1, observed=centred.T @ centred, **keyword)
    return model


def _declare_prior(prior: str, kind: str, scale: np.ndarray, n: int, b: float) -> Any:
    name, common = "omega" if kind == "precision" else "sigma", {"scale": scale, "dims": _DIMS}
    if prior == "spike_slab":
        family = pg.SpikeSlabPrecision if kind == "precision" else pg.SpikeSlabCovariance
        law = pm.InverseGamma.dist(_SLAB_SHAPE, _SLAB_RATE)
        slab = pt.sqrt(pm.Truncated("slab_variance", law, lower=_least_slab_variance(n)))
        return family(name, v0=0.005, v1=slab, pi=pm.Beta("pi", 1, 1), **common)
    if prior == "gwishart":
        graph = pg.BernoulliGraph("graph", pi=pm.Beta("pi", 1, 1), dims=_DIMS)
        return pg.GWishart(name, graph, b, (b - 2) * np.diag(scale**2))
    if prior == "lasso":
        lasso = pg.GraphicalLasso if kind == "precision" else pg.CovarianceLasso
        return lasso(name, lam=pm.Gamma("lam", 1, 0.01), **common)
    if prior == "adaptive_lasso":
        return pg.AdaptiveGraphicalLasso(name, **common)
    return pg.GraphicalHorseshoe(name, tau=pm.HalfCauchy("tau", 1), **common)
