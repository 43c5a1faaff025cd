"""Random effects in multivariate tables, a copula's mean, and a pi that groups share."""

import inspect
from types import SimpleNamespace

import exact
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from any_model import inv
from components.test_copula import SMALL, anchored_proposals
from scipy import stats
from step.test_any_model import PRIORS, features, prior_draws
from support import COVARIANCE, MILD_ROWS, matrix_plan, sample, values

import pymc_graphs as pg
from pymc_graphs.components import hyperparameters
from pymc_graphs.components.latent_layer import random_effects as effects
from pymc_graphs.components.latent_layer.random_effects import RandomEffectRows, RandomEffects
from pymc_graphs.kernels.latent import scores as copula
from pymc_graphs.kernels.latent.scores import Scores

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]
SUBJECT, GROUP = np.array([0, 0, 1, 2, 2, 0]), np.array([0, 1, 1, 0, 1, 0])
Y, BEFORE = MILD_ROWS[:6], MILD_ROWS[2:]
B = np.array([[0.4, 0.3, 0.0], [0.0, -0.2, 0.0], [-0.3, 0.0, 0.1]])
STACK = 3 * np.array([COVARIANCE, np.linalg.inv(COVARIANCE)])
# Each mean, and whether it is read as effects.
MEANS = {
    "picked": (lambda u: u[SUBJECT], True),
    "lagged": (lambda u: u[SUBJECT] + (BEFORE - u[SUBJECT]) @ B, True),
    "two lags": (lambda u: -(u[SUBJECT] @ B) - (Y - 2 * u[SUBJECT]) @ B.T, True),
    "picked last": (lambda u: (1 + u @ B * [1, 2, 3])[SUBJECT], True),
    "one factor": (lambda u: u[SUBJECT] @ B[:, :1] + BEFORE, True),
    "one row for all": (lambda u: (u[1:2] + BEFORE)[SUBJECT], True),
    "random loading": (lambda u: u[SUBJECT] @ pm.Normal("B", shape=(3, 3)), True),
    "two rows": (lambda u: u[SUBJECT] + u[GROUP], False),
    "by row": (lambda u: u[SUBJECT] * BEFORE, False),
    "squared": (lambda u: u[SUBJECT] * u[SUBJECT], False),
    "mixed rows": (lambda u: np.ones((6, 3)) @ u, False),
    "reversed columns": (lambda u: u[SUBJECT][:, ::-1], False),
}


@pytest.mark.parametrize("mean", MEANS)
def test_the_quadratic_of_effects_is_the_logp(mean):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3)
        u = pm.MvNormal("u", np.ones(3), tau=omega, shape=(3, 3))
        y = pm.MvNormal("y", MEANS[mean][0](u), pt.constant(STACK)[GROUP], observed=Y)
    found = matrix_plan(model, omega).of_kind(RandomEffectRows)
    assert bool(found) == MEANS[mean][1]
    for layer in found:
        rng = np.random.default_rng(0)
        point = {key: rng.normal(size=v.shape) for key, v in model.initial_point().items()}
        move = RandomEffects(0, layer)
        move.begin(SimpleNamespace(point=point))
        (curvatures, counts, gradients), change = move._gather(rng, point), rng.normal(size=(3, 3))
        bend = np.einsum("it,tjk,ij,ik", counts, curvatures, change, change)
        logp = model.compile_logp([y])
        expected = logp(point | {"u": point["u"] + change}) - logp(point)
        assert np.vdot(gradients, change) - bend / 2 == pytest.approx(expected)


def effects_z(prior, nu, draws=2000):
    lagged = MEANS["lagged"][0]
    with pm.Model():
        matrix = PRIORS[prior]()
        u = pm.MvNormal("u", 0.3, matrix if prior == "covariance" else inv(matrix), shape=(3, 3))
        law = {"mu": lagged(u), "scale": pt.constant(STACK)[GROUP], "observed": Y}
        if nu:
            pm.MvStudentT("y", nu, **law)
        else:
            pm.MvNormal("y", cov=law.pop("scale"), **law)
        pm.MvNormal("first", u[:1], 4 * np.eye(3), observed=BEFORE[:1])
        idata = sample(draws)
    rng, matrices = np.random.default_rng(1), prior_draws(prior, times=3)[:720_000]
    sigma = matrices if prior == "covariance" else np.linalg.inv(matrices)
    u = 0.3 + rng.normal(size=sigma.shape) @ np.linalg.cholesky(sigma).mT
    errors = Y - u[:, SUBJECT] - (BEFORE - u[:, SUBJECT]) @ B
    distances = np.einsum("sij,ijk,sik->si", errors, np.linalg.inv(STACK)[GROUP], errors)
    weights = -(nu + 3) / 2 * np.log1p(distances / nu) if nu else -distances / 2
    weights = weights.sum(1) - np.sum((BEFORE[0] - u[:, 0]) ** 2, 1) / 8

    def described(matrices, u):
        u = np.tanh(u.reshape(*u.shape[:-2], 9))
        return np.concatenate([features(matrices), u, u**2], axis=-1)

    found = described(values(idata, "matrix"), values(idata, "u"))
    return exact.z_scores(found, exact.weighted_mean(described(matrices, u), weights)).max()


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize(("prior", "nu"), [("spike_slab", 3), *((prior, 0) for prior in PRIORS)])
def test_effects_against_importance_sampling(prior, nu):
    assert effects_z(prior, nu) < exact.LIMIT


@pytest.mark.exhaustive
def test_effects_without_their_t_weights_are_caught(monkeypatch):
    monkeypatch.setattr(effects, "row_spreads", lambda *arguments: None)
    assert effects_z("spike_slab", 1, 4000) > 1.5 * exact.LIMIT


OMEGA = np.array([[2.0, -1.0, 0.5], [-1.0, 2.0, -0.8], [0.5, -0.8, 1.5]])
X = np.array([[1.0], [-1.0], [0.5], [-0.5]])


def scores_z():
    rng, z, mean = np.random.default_rng(0), anchored_proposals(400_000), X * [0.5, -0.8, 0.3]
    scores, draws = Scores(rng, SMALL, anchored=True), []
    for _ in range(30_000):
        scores.sweep(rng, OMEGA, mean.T)
        draws.append(scores.values.T.copy())

    def described(z):
        return np.hstack([z.reshape(-1, 12), z.reshape(-1, 12) ** 2])

    weights = -(((z - mean) @ OMEGA) * (z - mean)).sum((1, 2)) / 2
    found = described(np.array(draws))[None]
    return exact.z_scores(found, exact.weighted_mean(described(z), weights)).max()


def test_scores_with_a_mean_against_importance_sampling():
    assert scores_z() < exact.LIMIT


@pytest.mark.exhaustive
def test_a_stretch_without_its_jacobian_is_caught(monkeypatch):
    source = inspect.getsource(copula).replace("change + gaps * step", "change")
    spoilt = {"__name__": copula.__name__}
    exec(source, spoilt)  # Numba cannot cache such functions, so the real ones stay as they are
    monkeypatch.setattr(copula, "_sweep", spoilt["_sweep"])
    assert scores_z() > 1.5 * exact.LIMIT


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize("prior", ["spike_slab", "learned"])
def test_a_copula_regression_against_importance_sampling(prior):
    with pm.Model():
        beta = pg.SpikeSlabCoefficients("beta", 0.1, 0.7, 0.5, shape=(1, 3))
        pg.GaussianCopula("y", PRIORS[prior](), SMALL, mu=X @ beta)
        idata = sample(2500)
    matrices, rng = prior_draws(prior, times=6), np.random.default_rng(2)
    beta = rng.choice([0.1, 0.7], (len(matrices), 1, 3)) * rng.normal(size=(len(matrices), 1, 3))
    errors = anchored_proposals(len(matrices)) - X @ beta
    weights = 2 * np.linalg.slogdet(matrices)[1] - ((errors @ matrices) * errors).sum((1, 2)) / 2

    def described(matrices, beta):
        return np.concatenate([features(matrices), beta[..., 0, :], beta[..., 0, :] ** 2], -1)

    found = described(values(idata, "matrix"), values(idata, "beta"))
    exact.assert_matches(found, exact.weighted_mean(described(matrices, beta), weights))
    assert set(idata["posterior"].data_vars) <= {"matrix", "beta", "graph"}


def test_only_the_matrix_step_may_move_the_scores():
    with pm.Model() as model:
        pg.GaussianCopula("y", pg.SpikeSlabPrecision("omega", 3), SMALL, mu=X * pm.Normal("b"))
        with pytest.raises(ValueError, match="must be sampled by PrecisionGibbs"):
            sample(step=pm.Metropolis([model["y_copula_scores__"]]))
        with pytest.raises(ValueError, match=r"mu must broadcast to \(4, 3\)"):
            pg.GaussianCopula("z", model["omega"], SMALL, mu=np.zeros((5, 3)))


def shared_pi_z(family, draws=3000):
    """Two graphs share the pi of two edges, and the third edge is forced."""
    places, rows = np.array([[2, 0, 1], [0, 2, 2], [1, 2, 2]]), MILD_ROWS.reshape(2, 4, 3)
    with pm.Model():
        shared = pm.Beta("pi", [0.15, 0.3], [0.35, 0.2])
        pi = pt.concatenate([shared, np.ones(1)])[places]
        if family == "gwishart":
            omega = pg.GWishart("omega", pg.BernoulliGraph("graph", pi=pi, shape=(2, 3, 3)))
        else:
            omega = pg.SpikeSlabPrecision("omega", v0=0.1, pi=pi, shape=(2, 3, 3))
        pm.MvNormal("y", cov=inv(omega)[np.repeat([0, 1], 4)], observed=MILD_ROWS)
        options = {"tune": 50, "cores": 1, "progressbar": False, "random_seed": 1}
        idata = pg.sample(draws, compute_convergence_checks=False, **options)
    assert "step_size" not in idata["sample_stats"]
    # Given pi the groups are independent, so sum over the graphs of each.
    rng, graphs, evidence = np.random.default_rng(0), np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), []
    for g, z in enumerate(graphs):
        if family == "gwishart":
            matrices = exact.three_node_gwishart(100_000).reshape(8, -1, 3, 3)[2 * g + 1]
        else:
            entries = rng.normal(size=(400_000, 3)) * np.where([*z, 1], 1, 0.1)
            matrices = exact.restrict(rng, entries, 1.0)[0]
        evidence.append([np.exp(exact.normal_loglik(matrices, own)).sum() for own in rows])
    pi = rng.beta([0.15, 0.3], [0.35, 0.2], (400_000, 2))
    weights = np.log(stats.bernoulli.pmf(graphs, pi[:, None]).prod(2) @ evidence).sum(1)
    found = values(idata, "pi")
    reference = exact.weighted_mean(np.hstack([pi, pi**2]), weights)
    return exact.z_scores(np.dstack([found, found**2]), reference).max()


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize("family", ["spike_slab", "gwishart"])
def test_a_shared_pi_against_importance_sampling(family):
    assert shared_pi_z(family) < exact.LIMIT


@pytest.mark.exhaustive
def test_a_shared_pi_that_counts_too_much_is_caught(monkeypatch):
    right = hyperparameters._log_gamma
    monkeypatch.setattr(hyperparameters, "_log_gamma", lambda rng, shape: right(rng, shape + 0.5))
    assert shared_pi_z("spike_slab") > 1.5 * exact.LIMIT


@pytest.mark.slow
def test_the_pi_of_coefficients_against_quadrature():
    seen = np.array([[0.05, 1.0], [2.0, 1.5], [-0.1, 0.0]])
    with pm.Model():
        pg.SpikeSlabPrecision("omega", 2)
        B = pg.SpikeSlabCoefficients("B", 0.1, 1, pm.Beta("pi", 1, 2, shape=2), shape=(3, 2))
        pm.Normal("y", B, 0.3, observed=seen)
        idata = pg.sample(1500, tune=50, cores=1, progressbar=False, random_seed=1)
    assert "step_size" not in idata["sample_stats"]
    grid = np.linspace(0, 1, 2001)[:, None, None]
    spike, slab = (stats.norm.pdf(seen, 0, np.hypot(sd, 0.3)) for sd in (0.1, 1))
    density = (1 - grid[:, 0]) * ((1 - grid) * spike + grid * slab).prod(1)
    exact.assert_matches(
        values(idata, "pi"), ((grid[:, 0] * density).sum(0) / density.sum(0), 1e-3)
    )
