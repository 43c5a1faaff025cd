"""Coefficients in any mean and under any likelihood, against importance sampling."""

import itertools
import logging

import exact
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from any_model import loglik
from hypothesis import given
from hypothesis import strategies as st
from pytensor.graph.op import Op
from scipy import special, stats
from support import COVARIANCE, ROWS, sample, values

import pymc_graphs as pg
from pymc_graphs.components.regression import step as step_module
from pymc_graphs.components.regression.correction import CorrectedMove
from pymc_graphs.components.regression.step import _padded
from pymc_graphs.kernels.latent import regression
from pymc_graphs.kernels.latent.regression import assign, conditional

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
RNG = np.random.default_rng(2)
X = RNG.normal(size=(8, 1)) + 0.5 * RNG.normal(size=(8, 2))
WIDE, GROUP = RNG.normal(size=(8, 2, 3)), np.arange(8) % 2
ONES, GAPPY = (ROWS > 0).astype(int), np.where(np.arange(24).reshape(8, 3) % 6 == 0, np.nan, ROWS)


def flat(B):
    return B.reshape((-1,))


MEANS = {
    "product": lambda B: X @ B,
    "transposed": lambda B: (B.T @ X.T).T - 3,
    "two lags": lambda B: X[:, :1] @ B[:1] + X[:, 1:] @ B[1:] / 2,
    "intercepts": lambda B: B[0] - B[1] + pm.Normal("offset", shape=3),
    "twice": lambda B: B[0] + B[0] + X @ B,
    "data": lambda B: pm.Data("X", X) @ B,
    "random design": lambda B: pm.Normal("X", shape=(8, 2)) @ B * pm.LogNormal("s", shape=3),
    "by group": lambda B: B[GROUP],
    "random group": lambda B: B[pm.Bernoulli("z", 0.5, shape=8)],
    "own predictors": lambda B: (WIDE * B).sum(axis=1),
    "shared slope": lambda B: X[:, :1] * B[0, 0] + B[1, ::-1],
    "joined": lambda B: pt.concatenate([X @ B[:, :2], np.ones((8, 1))], axis=1),
    "reshaped": lambda B: X @ flat(B).reshape((3, 2)).T,
    "mixed columns": lambda B: X @ B @ COVARIANCE,
}
LIKELIHOODS = {
    "normal": lambda mu: pm.MvNormal("y", mu, COVARIANCE, observed=ROWS),
    "univariate": lambda mu: pm.Normal("y", mu, [1, 2, 3], observed=ROWS),
    "by cell": lambda mu: pm.Normal("y", mu, np.exp(WIDE[:, 0]), observed=ROWS),
    "one response": lambda mu: pm.Normal("y", mu[:, 0] + mu[:, 1], 2, observed=ROWS[:, 0]),
    "univariate gaps": lambda mu: pm.Normal("y", mu, 2, observed=GAPPY),
    "latent": lambda mu: pm.MvNormal("y", mu, tau=COVARIANCE),
    "stacked": lambda mu: pm.MvNormal("y", mu, COVARIANCE, observed=np.array([ROWS, -ROWS / 2])),
    "by group": lambda mu: pm.MvNormal(
        "y",
        mu,
        pt.linalg.inv(pm.LogNormal("s", shape=(2, 1, 1)) * COVARIANCE)[GROUP],
        observed=ROWS,
    ),
    "by random group": lambda mu: pm.MvNormal(
        "y",
        mu,
        pt.stack([COVARIANCE, np.eye(3)])[pm.Bernoulli("z", 0.5, shape=8)],
        observed=ROWS,
    ),
    "two": lambda mu: (
        pm.MvNormal("y", mu, COVARIANCE, observed=ROWS),
        pm.Normal("other", mu[:4, :2], observed=X[:4]),
    ),
}


def coefficients():
    return pg.SpikeSlabCoefficients("B", 0.1, 0.7, [0.3, 0.5, 0.7], shape=(2, 3))


@pytest.mark.parametrize(
    ("mean", "likelihood"),
    [*((mean, "normal") for mean in MEANS), *(("twice", name) for name in LIKELIHOODS)],
)
def test_a_linear_mean_is_conjugate_and_its_quadratic_is_the_logp(mean, likelihood):
    with pm.Model() as model:
        B = coefficients()
        LIKELIHOODS[likelihood](MEANS[mean](B))
        (updater,) = pg.CoefficientGibbs().updaters
    assert not updater.stats
    logp = model.compile_logp([rv for rv in model.basic_RVs if rv is not B])
    rng = np.random.default_rng(0)
    for _ in range(3):
        point = {
            name: rng.normal(size=v.shape) if v.dtype.kind == "f" else rng.integers(2, size=v.shape)
            for name, v in model.initial_point().items()
        }
        parts = [piece for table in updater._tables for piece in table.pieces(rng, point)]
        pieces, change, every = _padded(parts, 6), rng.normal(size=6), np.arange(6)
        curvature, gradient = conditional(pieces, every)
        moved = logp(point | {"B": point["B"] + change.reshape(2, 3)})
        assert moved - logp(point) == pytest.approx(change @ (gradient - curvature @ change / 2))
        assign(pieces, np.zeros(6), every, change)
        found = conditional(pieces, every)[1]
        np.testing.assert_allclose(found, gradient - curvature @ change, atol=1e-9)


def enumerated(curvature, shift, v0, v1, pi):
    logs, moments = [], []
    for z in itertools.product((0, 1), repeat=len(shift)):
        sizes = np.where(z, v1, v0)
        covariance = np.linalg.inv(curvature + np.diag(sizes**-2.0))
        mean, volume = covariance @ shift, np.linalg.slogdet(covariance)[1]
        logs.append((volume + mean @ shift) / 2 + np.log(np.where(z, pi, 1 - pi) / sizes).sum())
        moments.append([*mean, *(covariance + np.outer(mean, mean))[np.triu_indices(len(z))]])
    return special.softmax(logs) @ np.array(moments), 0


def block_z(spoil=lambda prior: prior):
    """Some spikes are loose and some tight, and the predictors are correlated."""
    rng, v0 = np.random.default_rng(0), np.array([0.01, 0.3, 0.04, 0.04, 0.05])
    design = rng.normal(size=(12, 1)) + 0.5 * rng.normal(size=(12, 5))
    curvature, shift = design.T @ design, design.T @ (design[:, 0] + rng.normal(size=12))
    prior = regression.Mixture(v0**-2, np.ones(5), np.full(5, special.logit(0.4)))
    x, draws = np.zeros(5), []
    for _ in range(30_000):
        draws.append(
            x := regression.draw_coefficients(
                rng, x, curvature, shift - curvature @ x, spoil(prior)
            )
        )
    draws = np.array(draws)
    products = (draws[:, :, None] * draws[:, None])[:, *np.triu_indices(5)]
    reference = enumerated(curvature, shift, v0, 1.0, 0.4)
    flows = draws[:-1, :, None] * draws[1:, None]
    flows = (flows - flows.swapaxes(1, 2))[None, :, *np.triu_indices(5, 1)]
    return max(
        exact.z_scores(np.hstack([draws, products])[None], reference).max(),
        exact.z_scores(flows, (0, 0)).max(),
    )


def test_a_block_against_enumeration_and_detailed_balance():
    assert block_z() < exact.LIMIT
    assert block_z(lambda prior: prior._replace(log_odds=prior.log_odds + 0.3)) > 2 * exact.LIMIT


@given(st.floats(1e-3, 1e3), st.integers(0, 100))
def test_a_block_is_equivariant_to_scale(size, seed):
    design = np.random.default_rng(seed).normal(size=(9, 6))

    def draw(c):
        prior = regression.Mixture(np.full(6, 400 / c**2), np.full(6, 1 / c**2), np.zeros(6))
        statistics = design.T @ design / c**2, 3 * design[0] / c
        return regression.draw_coefficients(
            np.random.default_rng(seed), c * design[1], *statistics, prior
        )

    np.testing.assert_allclose(draw(size), size * draw(1.0), rtol=1e-6)


class BlackBox(Op):
    itypes, otypes = [pt.dmatrix], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(logistic(X @ inputs[0]))


def logistic(logits):
    return special.log_expit((2 * ONES - 1) * logits).sum(axis=(-2, -1))


def normal(mean):
    return loglik(COVARIANCE[None], ROWS - mean).sum(axis=-1)


def student(mean, seen):
    laws = (stats.multivariate_t(shape=COVARIANCE[np.ix_(s, s)], df=4) for s in seen)
    return sum(law.logpdf((ROWS - mean)[:, i, seen[i]]) for i, law in enumerate(laws))


# Each has a model of B, and the log likelihood of a stack of B and of a standard normal s.
CASES = {
    "t with gaps": (
        lambda B, s: pm.MvStudentT("y", 4, mu=X @ B + s, scale=COVARIANCE, observed=GAPPY),
        lambda B, s: student(X @ B + s, ~np.isnan(GAPPY)),
    ),
    "univariate t": (
        lambda B, s: pm.StudentT("y", 3, X @ B, sigma=pt.exp(s / 3), observed=ROWS),
        lambda B, s: stats.t.logpdf(ROWS, 3, X @ B, np.exp(s / 3)).sum(axis=(1, 2)),
    ),
    "logistic": (
        lambda B, s: pm.Bernoulli("y", logit_p=X @ B + s, observed=ONES),
        lambda B, s: logistic(X @ B + s),
    ),
    "not linear": (
        lambda B, s: pm.MvNormal("y", X @ pt.tanh(B) * B[0], COVARIANCE, observed=ROWS),
        lambda B, s: normal(X @ np.tanh(B) * B[:, :1]),
    ),
    "beside a bound": (
        lambda B, s: (
            pm.MvNormal("y", X @ B, COVARIANCE, observed=ROWS),
            pm.Potential("bound", pt.switch(B[0, 0] > -0.1, -abs(B[1, 1]), -np.inf)),
        ),
        lambda B, s: normal(X @ B) + np.where(B[:, 0, 0] > -0.1, -abs(B[:, 1, 1]), -np.inf),
    ),
    "in the spread": (
        lambda B, s: pm.Normal("y", B[0], pt.exp(B[1]), observed=ROWS),
        lambda B, s: stats.norm.logpdf(ROWS, B[:, :1], np.exp(B[:, 1:])).sum(axis=(1, 2)),
    ),
    "no gradient": (lambda B, s: pm.Potential("y", BlackBox()(B)), lambda B, s: logistic(X @ B)),
}


def largest_z(case, draws=1500):
    with pm.Model():
        CASES[case][0](coefficients(), 0 if case in SIMPLE else pm.Normal("s"))
        if case == "t with gaps":
            idata = sample(draws, step=[pm.Metropolis([pm.modelcontext(None)["s"]])])
        else:
            idata = sample(draws, tune=200)
    rng, shape = np.random.default_rng(1), (400_000, 2, 3)
    prior = rng.normal(size=shape) * np.where(rng.random(shape) < [0.3, 0.5, 0.7], 0.7, 0.1)
    weights = CASES[case][1](prior, rng.normal(size=(len(prior), 1, 1)))
    found, prior = values(idata, "B").reshape(2, draws, 6), prior.reshape(-1, 6)
    reference = exact.weighted_mean(np.hstack([prior, np.abs(prior)]), weights)
    return exact.z_scores(np.dstack([found, np.abs(found)]), reference).max()


SIMPLE = {"not linear", "beside a bound", "in the spread", "no gradient"}
QUICK = {"beside a bound"}


@pytest.mark.slow
@pytest.mark.sampled(slow=6)
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case not in QUICK)) for case in CASES]
)
def test_against_importance_sampling(case):
    assert largest_z(case) < exact.LIMIT


@pytest.mark.exhaustive
def test_a_general_move_without_its_correction_is_caught(monkeypatch):
    right = CorrectedMove._settle
    monkeypatch.setattr(CorrectedMove, "_settle", lambda *a: right(*a[:-1], a[-1] or np.inf))
    assert largest_z("not linear") > 2 * exact.LIMIT


def test_blocks_by_response_and_by_predictor(monkeypatch):
    monkeypatch.setattr(step_module, "MOST_LOOSE", 2)
    with pm.Model():
        pm.MvNormal("y", X @ coefficients(), COVARIANCE, observed=ROWS)
        step = pg.CoefficientGibbs()
        draws = values(sample(2000, step=step), "B").reshape(2, -1, 6)
    assert np.diff(step.updaters[0]._blocks[1]).tolist() == [2, 2, 2, 3, 3]
    omega, pi = np.linalg.inv(COVARIANCE), np.tile([0.3, 0.5, 0.7], 2)
    reference = enumerated(np.kron(X.T @ X, omega), (X.T @ ROWS @ omega).ravel(), 0.1, 0.7, pi)
    products = (draws[..., :, None] * draws[..., None, :])[..., *np.triu_indices(6)]
    exact.assert_matches(np.dstack([draws, products]), reference)


@pytest.mark.slow
def test_coefficients_whose_prior_depends_on_others():
    with pm.Model():
        a = pg.SpikeSlabCoefficients("a", 0.1, 1.0)
        pg.SpikeSlabCoefficients("b", 0.1, 1.0, pm.math.sigmoid(4 * a), shape=2)
        idata = sample(800)
    a, b = values(idata, "a")[..., None], values(idata, "b")
    slab = 0.01 + 0.99 * special.expit(4 * a)
    exact.assert_matches(np.dstack([a, a**2, a * (b**2 - slab)]), ([0, 0.505, 0, 0], 0))


def test_the_log_and_new_data(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.graphs"):
        mean = pm.Data("X", 30 * X) @ pg.SpikeSlabCoefficients("B", 0.01, 1, shape=(2, 3))
        pm.Normal("y", mean, observed=30 * X @ np.ones((2, 3)))
        pm.Potential("kink", -abs(mean[0, 0]) / 100)
        step = pg.CoefficientGibbs()
        pm.set_data({"X": -30 * X})
        idata = sample(20, tune=20, step=step)
    assert "Terms of B: conjugate y; corrected kink" in caplog.messages
    np.testing.assert_allclose(values(idata, "B"), -1, atol=0.15)
    assert values(idata, "B_acceptance", "sample_stats").mean() > 0.8
