"""Rows with scales of their own: their cheap logp, and the move that shares a scale out."""

from typing import ClassVar

import exact
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from any_model import inv, loglik, outer
from pytensor.graph.traversal import ancestors
from scipy import stats
from step.test_any_model import PRIORS, features, prior_draws
from support import COVARIANCE, MILD_ROWS, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.symbolic import core_op
from pymc_graphs.backend.versions import ChainStep, Cholesky
from pymc_graphs.step.sampler import Scaling

pytestmark = pytest.mark.usefixtures("interpreted")
SCALINGS = {
    "by row": lambda sigma, d: sigma * d[:, :1, None] ** 2,
    "divided": lambda sigma, d: sigma / (d[:, :1, None] ** 2),
    "by cell": lambda sigma, d: d[:, :, None] * sigma * d[:, None, :],
    "outer": lambda sigma, d: 2 * sigma * outer(d),
}


@pytest.mark.parametrize("name", SCALINGS)
def test_the_logp_factors_one_matrix(name):
    with pm.Model() as model:
        sigma = pg.CovarianceLasso("sigma", 3, default_transform=None)
        covariance = SCALINGS[name](sigma, pm.Normal("d", shape=(8, 3)))
        pm.MvNormal("y", [1, 0, -1], covariance, observed=MILD_ROWS)
    logp = model.logp(sum=False)[-1]
    factors = [v for v in ancestors([logp]) if isinstance(core_op(v), Cholesky)]
    assert {v.ndim for v in factors} == {2}
    d = np.random.default_rng(0).normal(size=(8, 3))
    laws = (stats.multivariate_normal([1, 0, -1], own) for own in SCALINGS[name](COVARIANCE, d))
    expected = [law.logpdf(row) for law, row in zip(laws, MILD_ROWS, strict=True)]
    function = model.compile_fn(logp, inputs=model.value_vars)
    np.testing.assert_allclose(function({"sigma": COVARIANCE, "d": d}), expected)
    assert np.all(function({"sigma": -COVARIANCE, "d": d}) == -np.inf)


def largest_z(prior, shape):
    with pm.Model():
        matrix, h = PRIORS[prior](), pm.Normal("h", 0, 0.4, shape=shape)
        d = pt.exp(h) * np.ones((8, 1))
        sigma = matrix if prior == "covariance" else inv(matrix)
        pm.MvNormal("y", cov=d[:, :, None] * sigma * d[:, None, :], observed=MILD_ROWS)
        idata = sample(1500, step=pm.Metropolis([h]) if shape[0] == 8 else Still([h]))
    matrices = prior_draws(prior)[:240_000]
    h = np.random.default_rng(1).normal(0, 0.4, (len(matrices), *shape))
    sigma = matrices if prior == "covariance" else np.linalg.inv(matrices)
    weights = loglik(sigma, MILD_ROWS / np.exp(h)).sum(1) - (h * np.ones((8, 3))).sum((1, 2))
    reference = exact.weighted_mean(np.hstack([features(matrices), h[:, 0], h[:, 0] ** 2]), weights)
    first = values(idata, "h")[:, :, 0]
    return exact.z_scores(
        np.dstack([features(values(idata, "matrix")), first, first**2]), reference
    ).max()


class Still(ChainStep):
    """Moves nothing, so that only the joint move changes its variables."""

    stats_dtypes_shapes: ClassVar = {"moved": (bool, [])}

    def __init__(self, vars, **kwargs):
        self.vars, self.rng = (
            [pm.modelcontext(None).rvs_to_values[v] for v in vars],
            np.random.default_rng(0),
        )

    def step(self, point):
        return point, [{"moved": False}]


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "shape"),
    [("spike_slab", (1, 3)), ("covariance", (1, 3)), ("learned", (8, 1))],
)
def test_a_shared_scale_against_importance_sampling(prior, shape):
    assert largest_z(prior, shape) < exact.LIMIT


@pytest.mark.exhaustive
def test_a_wrong_jacobian_is_caught(monkeypatch):
    right = Scaling.propose
    monkeypatch.setattr(Scaling, "propose", lambda self, logs: right(self, logs) + logs.sum())
    assert largest_z("spike_slab", (1, 3)) > 2 * exact.LIMIT
