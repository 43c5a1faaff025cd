"""Models that a matcher could easily misread, each against an answer that no sampler produced."""

import exact
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from any_model import cholesky, inv, loglik
from scipy import special, stats
from step.test_any_model import PRIORS, features, prior_draws
from support import MILD_ROWS, chain_precision, matrix_plan, sample, values

import pymc_graphs as pg
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.components.latent_layer.tables import LatentComponent

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]
Y, TAPER = 1.5 * MILD_ROWS[:3], 0.5 + 0.5 * np.eye(3)
COUNTS, GAP = np.array([[0, 1, 2], [2, 2, 1], [0, 0, 1]]), np.arange(9).reshape(3, 3) == 4
GROUP, ZERO_SUM = np.arange(8) % 2, pm.distributions.transforms.ZeroSumTransform([-1])
OMEGAS = prior_draws("spike_slab")
SIGMAS, COUNT = np.linalg.inv(OMEGAS), len(OMEGAS)


def largest_z(model, log_weights, draws=1000, **others):
    """Compare the matrix, and the variables of which ``others`` holds the prior's draws."""
    with model:
        idata = sample(draws, tune=300)

    def described(matrices, *variables):
        flat = [np.tanh(v.reshape(*matrices.shape[:-2], -1)) for v in variables]
        return np.concatenate([features(matrices), *flat, *np.square(flat[:1])], axis=-1)

    reference = exact.weighted_mean(described(OMEGAS, *others.values()), log_weights)
    chains = described(*(values(idata, name) for name in ("matrix", *others)))
    return exact.z_scores(chains, reference).max()


def solved_rows(n):
    with pm.Model() as model:
        factor, z = cholesky(PRIORS["spike_slab"]()), pm.Normal("z", shape=(n, 3))
        rows = pt.linalg.solve_triangular(factor.T, z, lower=False, b_ndim=1)
        pm.Normal("y", rows, 0.7, observed=1.5 * MILD_ROWS[:n])
    return model


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 5])
def test_a_solve_that_takes_each_row(n):
    model, rows = solved_rows(n), 1.5 * MILD_ROWS[:n]
    assert matrix_plan(model, model["matrix"]).of_kind(LatentComponent)
    assert largest_z(model, loglik(SIGMAS + 0.49 * np.eye(3), rows).sum(1)) < exact.LIMIT


@pytest.mark.slow
def test_rows_that_sum_to_zero():
    """A transform does not normalise, so the rows have the density of a noiseless sum of 0."""
    with pm.Model() as model:
        omega = PRIORS["spike_slab"]()
        u = pm.MvNormal("u", np.zeros(3), tau=omega, shape=(3, 3), transform=ZERO_SUM)
        pm.Normal("y", u, 0.7, observed=Y)
    seen = np.vstack([np.eye(3), np.ones(3)])
    covariances = seen @ SIGMAS @ seen.T + np.diag([0.49, 0.49, 0.49, 0.0])
    assert largest_z(model, loglik(covariances, np.c_[Y, np.zeros(3)]).sum(1)) < exact.LIMIT


@pytest.mark.parametrize("sampler", [pg.sample, pm.sample, pg.PrecisionGibbs])
def test_a_density_that_uses_the_matrix_by_closure_is_refused(sampler):
    with pm.Model():
        omega = PRIORS["spike_slab"]()

        def logp(value, mu):
            return pm.logp(pm.MvNormal.dist(mu, tau=omega), value)

        pm.CustomDist("y", np.zeros(3), logp=logp, signature="(p)->(p)", observed=MILD_ROWS)
        with pytest.raises(ValueError, match=r"by closure|nonlocal variables"):
            sampler()


def point_masses(rng, shape):
    return rng.normal(size=shape) * (rng.random(shape) < 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["logistic", pytest.param("poisson", marks=pytest.mark.slow)], ids=str
)
def test_an_intercept_declared_before_point_masses(family):
    X, y, rng = MILD_ROWS, np.array([1, 0, 1, 1, 0, 0, 1, 1]), np.random.default_rng(0)
    with pm.Model():
        a = pm.Normal("a")
        eta = a + X @ pg.SpikeSlabCoefficients("B", 0.0, 1.0, 0.5, shape=3)
        if family == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Poisson("y", pt.exp(eta), observed=y)
        idata = sample(1000, tune=300)
    a, B = rng.normal(size=(200_000, 1)), point_masses(rng, (200_000, 3))
    eta = a + B @ X.T
    weights = y * eta - (np.logaddexp(0, eta) if family == "logistic" else np.exp(eta))

    def described(a, B):
        return np.concatenate([a, a**2, B, B == 0], axis=-1)

    reference = exact.weighted_mean(described(a, B), weights.sum(1))
    exact.assert_matches(described(values(idata, "a")[..., None], values(idata, "B")), reference)


# Each has a model of the rows, and the log likelihood of each cell.
LOG_SUM_EXPS = {
    "zero-inflated": (
        lambda u: pm.ZeroInflatedPoisson(
            "y", 0.8, pt.exp(u), observed=np.ma.masked_array(COUNTS, GAP)
        ),
        lambda u: np.log(0.8 * stats.poisson.pmf(COUNTS, np.exp(u)) + 0.2 * (COUNTS == 0)) * ~GAP,
    ),
    "mixture": (
        lambda u: pm.NormalMixture(
            "y", [0.7, 0.3], u[..., None], [1.0, 2.0], observed=np.where(GAP, np.nan, Y / 2)
        ),
        lambda u: np.log(stats.norm.pdf((Y / 2 - u)[..., None], 0, [1, 2]) @ [0.7, 0.3]) * ~GAP,
    ),
    "softmax": (
        lambda u: pm.Potential("y", COUNTS * (u - pt.logsumexp(u, axis=-1, keepdims=True))),
        lambda u: COUNTS * special.log_softmax(u, axis=-1),
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", LOG_SUM_EXPS)
def test_a_log_sum_exp_under_rows_with_a_mean(case):
    with pm.Model() as model:
        omega, mu = PRIORS["spike_slab"](), pm.Normal("mu", 0, 0.5, shape=3)
        LOG_SUM_EXPS[case][0](pm.MvNormal("u", mu, tau=omega, shape=(3, 3)))
    rng = np.random.default_rng(1)
    mu = rng.normal(0, 0.5, (COUNT, 3))
    rows = mu[:, None] + rng.normal(size=(COUNT, 3, 3)) @ np.linalg.cholesky(SIGMAS).mT
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(LOG_SUM_EXPS[case][1](rows).sum((1, 2)), nan=-np.inf)
    assert largest_z(model, weights, 500, mu=mu, u=rows) < exact.LIMIT


@pytest.mark.slow
def test_point_masses_in_a_scale():
    with pm.Model() as model:
        omega = PRIORS["spike_slab"]()
        b = pg.SpikeSlabCoefficients("b", 0.0, 1.0, 0.5, shape=2)
        pm.MvNormal("y", cov=inv(omega) * pt.exp(b[GROUP])[:, None, None], observed=MILD_ROWS)
    b = point_masses(np.random.default_rng(1), (COUNT, 2))
    weights = sum(
        loglik(SIGMAS * np.exp(b[:, g, None, None]), MILD_ROWS[g == GROUP]).sum(1) for g in (0, 1)
    )
    assert largest_z(model, weights, 2000, b=b) < exact.LIMIT


@pytest.mark.exhaustive
def test_a_spread_that_starts_at_zero():
    """One spread serves all columns, so that its sign does not show in the matrix."""
    with pm.Model() as model:
        factor, sd = cholesky(inv(PRIORS["spike_slab"]())), pm.Normal("sd")
        pm.Deterministic("size", abs(sd))
        root = (sd * np.ones(3))[:, None] * factor
        pm.Normal("y", pm.Normal("z", shape=(3, 3)) @ root.T, 0.7, observed=Y)
    size = np.abs(np.random.default_rng(1).normal(size=COUNT))
    weights = loglik(SIGMAS * size[:, None, None] ** 2 + 0.49 * np.eye(3), Y).sum(1)
    assert largest_z(model, weights, 2000, size=size) < exact.LIMIT


@pytest.mark.slow
def test_latent_rows_under_a_taper():
    with pm.Model() as model:
        u = pm.MvNormal("u", np.zeros(3), inv(PRIORS["spike_slab"]()) * TAPER, shape=(3, 3))
        pm.Normal("y", u, 0.7, observed=Y)
    assert largest_z(model, loglik(SIGMAS * TAPER + 0.49 * np.eye(3), Y).sum(1)) < exact.LIMIT


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize("prior", [pg.SpikeSlabCovariance, pg.SpikeSlabPrecision])
def test_many_latent_rows_with_a_jitter_do_not_collapse(prior):
    """The reference is the same model with its rows integrated out."""
    rows = pg.simulate.normal_data(chain_precision(4), 100, random_seed=0)
    y, matrices = rows + 0.5 * np.random.default_rng(1).normal(size=rows.shape), []
    for is_latent in (True, False):
        with pm.Model():
            matrix = prior("matrix", 4, 0.1)
            sigma = matrix if prior is pg.SpikeSlabCovariance else inv(matrix)
            if is_latent:
                u = pm.MvNormal("u", np.zeros(4), sigma + 1e-6 * np.eye(4), shape=y.shape)
                pm.Normal("y", u, 0.5, observed=y)
            else:
                pm.MvNormal("y", np.zeros(4), sigma + 0.250001 * np.eye(4), observed=y)
            matrices.append(exact.matrix_features(values(sample(500, tune=200), "matrix")))
    exact.assert_matches(matrices[0], exact.chain_mean(matrices[1]))
    assert np.abs(np.diff(matrices[0].mean(axis=1), axis=0)).max() < 0.15


@pytest.mark.usefixtures("interpreted")
def test_reading_and_differentiating_leave_the_users_graph_as_it_is():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=3)
        u = pm.MvNormal("u", mu, tau=PRIORS["spike_slab"](), shape=(3, 3))
        LOG_SUM_EXPS["softmax"][0](u)
        before = pytensor.dprint(model.potentials, file="str")
        pg.PrecisionGibbs()
    assert not read_plan(model).refuted
    assert pytensor.dprint(model.potentials, file="str") == before
