"""The model of `sparse_sur`: section 7 of Wang and Li (2012)."""

import warnings

import pandas as pd
import pymc as pm
from pymc.exceptions import ImputationWarning
from scipy.special import logit

from pymc_graphs.backend.aliases import TensorLike
from pymc_graphs.backend.jobs import PYTENSOR_LOCK
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraph
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficients
from pymc_graphs.distributions.gaps import integrate_out_gaps
from pymc_graphs.distributions.gwishart import GWishart


def sur_model(
    y: pd.DataFrame,
    X: pd.DataFrame,
    *,
    spike: TensorLike,
    slab: TensorLike,
    alpha_pi: TensorLike,
    beta_sd: float,
    pi: TensorLike,
    b: float,
    D: TensorLike,
    is_student_t: bool,
) -> pm.Model:
    """Return the model. Every argument is in the units of ``y``, and in its columns' order."""
    coords = {"asset": list(y.columns), "asset_": list(y.columns), "factor": list(X.columns)}
    with PYTENSOR_LOCK, pm.Model(coords=coords, model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        alpha = SpikeSlabCoefficients("alpha", spike, slab, alpha_pi, dims="asset")
        beta = SpikeSlabCoefficients("beta", beta_sd / 2, beta_sd, 1.0, dims=("factor", "asset"))
        graph = BernoulliGraph("graph", pi=pi, dims=("asset", "asset_"))
        omega = GWishart("omega", graph, b, D)
        mean = alpha + pm.math.dot(X.to_numpy(), beta)
        if is_student_t:
            pm.MvStudentT("y", pm.Gamma("nu", 2, 0.1), mu=mean, tau=omega, observed=y.to_numpy())
        else:
            pm.MvNormal("y", mu=mean, tau=omega, observed=y.to_numpy())
        wide, narrow = (pm.logp(pm.Normal.dist(0, sd), alpha) for sd in (slab, spike))
        probability = pm.math.sigmoid(logit(alpha_pi) + wide - narrow)
        pm.Deterministic("alpha_probability", probability, dims="asset")
    integrate_out_gaps(model)
    return model
