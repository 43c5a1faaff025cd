"""Latent rows under any data: who moves them, and whether their posterior is right."""

import logging
import tracemalloc
from functools import partial
from unittest import mock

import exact
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from any_model import cholesky, inv, loglik
from scipy import special, stats
from step.test_any_model import PRIORS, features, prior_draws
from support import MILD_ROWS, matrix_plan, sample, values

import pymc_graphs as pg
from pymc_graphs.components.latent_layer import moves as layer_moves
from pymc_graphs.components.latent_layer.moves import LatentRows, LayerState, ScalesState
from pymc_graphs.components.latent_layer.tables import LatentComponent
from pymc_graphs.kernels.latent import cells
from pymc_graphs.step.sampler import Scaling

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
interpreted = pytest.mark.usefixtures("interpreted")
SHAPE, GROUP = (4, 3), np.array([0, 0, 1, 2, 2, 3])
COUNTS = np.array([[0, 1, 2], [2, 2, 1], [0, 0, 1], [1, 2, 0]])
SIZES, X = np.array([1.0, 0.7, 1.3]), np.array([[1.0], [-1.0], [0.5], [0.0]])
GAPS = np.eye(*SHAPE, dtype=bool)
GAPPY = np.ma.masked_array(COUNTS, GAPS)


def white(shape=SHAPE):
    return pm.Normal("u", shape=shape)


# Each returns rows with the covariance sigma, whose inverse is omega.
SPELLINGS = {
    "centred": lambda sigma, omega, mu: pm.MvNormal("u", mu, tau=omega, shape=SHAPE),
    "mean outside": lambda sigma, omega, mu: mu + pm.MvNormal("u", np.zeros(3), sigma, shape=SHAPE),
    "scaled": lambda sigma, omega, mu: (
        pm.MvNormal("u", mu * SIZES, sigma * np.outer(SIZES, SIZES), shape=SHAPE) / SIZES
    ),
    "white": lambda sigma, omega, mu: mu + white() @ cholesky(sigma).T,
    "white, transposed": lambda sigma, omega, mu: mu + pt.dot(cholesky(sigma), white().T).T,
    "white columns": lambda sigma, omega, mu: mu + (cholesky(sigma) @ white((3, 4))).T,
    "white, scaled": lambda sigma, omega, mu: (
        mu + white() @ (SIZES[:, None] * cholesky(sigma)).T / SIZES
    ),
    "white, solved": lambda sigma, omega, mu: (
        mu + pt.linalg.solve_triangular(cholesky(omega).T, white().T, lower=False).T
    ),
}


def poisson(u, seen=~np.zeros(SHAPE, bool)):  # noqa: B008
    return (COUNTS * u - np.exp(u))[:, seen].sum(axis=1)


def ordered(u):
    below = special.expit(np.array([-np.inf, -0.5, 0.8, np.inf]) - u[..., None])
    return np.log(np.take_along_axis(np.diff(below), COUNTS[None, ..., None], -1)).sum((1, 2, 3))


# Each has a model of the rows u and a positive s, and their log likelihood, up to a constant.
DATA = {
    "poisson": (lambda u, s: pm.Poisson("y", pt.exp(u), observed=COUNTS), lambda u, s: poisson(u)),
    "gaps": (
        lambda u, s: pm.Poisson("y", pt.exp(u), observed=GAPPY),
        lambda u, s: poisson(u, ~GAPS),
    ),
    "negative binomial": (
        lambda u, s: pm.NegativeBinomial("y", mu=pt.exp(u), alpha=3 * s(), observed=COUNTS),
        lambda u, s: stats.nbinom.logpmf(COUNTS, 3 * s, 1 / (1 + np.exp(u) / 3 / s)).sum((1, 2)),
    ),
    "binomial": (
        lambda u, s: pm.Binomial("y", 2, logit_p=u, observed=COUNTS),
        lambda u, s: (COUNTS * u - 2 * np.logaddexp(0, u)).sum((1, 2)),
    ),
    "probit": (
        lambda u, s: pm.Bernoulli("y", pm.math.invprobit(u), observed=COUNTS > 0),
        lambda u, s: special.log_ndtr(np.where(COUNTS > 0, u, -u)).sum((1, 2)),
    ),
    "ordered": (
        lambda u, s: pm.OrderedLogistic("y", u, [-0.5, 0.8], observed=COUNTS, compute_p=False),
        lambda u, s: ordered(u),
    ),
    "groups": (
        lambda u, s: pm.Normal("y", u[GROUP], 2 * s(), observed=MILD_ROWS[:6]),
        lambda u, s: stats.norm.logpdf(MILD_ROWS[:6], u[:, GROUP], 2 * s).sum((1, 2)),
    ),
    "threshold": (
        lambda u, s: pm.Potential("y", pt.switch((u[:2] > -0.2) | (COUNTS[:2] == 0), 0, -np.inf)),
        lambda u, s: np.where(((u[:, :2] > -0.2) | (COUNTS[:2] == 0)).all((1, 2)), 0, -np.inf),
    ),
    "invalid rates": (
        lambda u, s: pm.Poisson("y", u + 1.5, observed=COUNTS),
        lambda u, s: np.nan_to_num(stats.poisson.logpmf(COUNTS, u + 1.5), nan=-1e9).sum((1, 2)),
    ),
    "multinomial": (
        lambda u, s: pm.Multinomial(
            "y", COUNTS.sum(1), pm.math.softmax(u, axis=-1), observed=COUNTS
        ),
        lambda u, s: (COUNTS * special.log_softmax(u, axis=-1)).sum((1, 2)),
    ),
}


def build(spelling, data, prior="spike_slab", beside=False):
    with pm.Model() as model:
        matrix = PRIORS[prior]()
        pair = (matrix, inv(matrix))[:: 1 if prior == "covariance" else -1]
        mu = X * pm.Normal("slopes", 0, 0.5, shape=3) + pm.Normal("mu", 0.2, 0.5, shape=3)
        u = pm.Deterministic("rows", SPELLINGS[spelling](*pair, mu))
        DATA[data][0](u, lambda: pm.LogNormal("s", 0, 0.3))
        if beside:
            pm.MvNormal("seen", cov=pair[0], observed=MILD_ROWS[:1])
    return model


def largest_z(spelling, data, prior, beside=True, draws=700):
    model = build(spelling, data, prior, beside)
    # Tuning would make so many sweeps of the cells that they could hide a fault in a rarer move.
    four = property(lambda pace: 4, lambda pace, value: None)
    cycles = mock.patch.object(LayerState, "cycles", four)
    with model, cycles, mock.patch.object(ScalesState, "period", four):
        # Metropolis is quick, and leaves most of the work to the moves under test.
        others = [rv for rv in model.free_RVs if rv.name in ("mu", "slopes", "s")]
        idata = sample(draws, tune=150, step=pm.Metropolis(others))
    rng, matrices = np.random.default_rng(1), prior_draws(prior, times=6)[:1_500_000]
    sigma, count = matrices if prior == "covariance" else np.linalg.inv(matrices), len(matrices)
    mu, slopes = rng.normal([[[[0.2]]], [[[0.0]]]], 0.5, (2, count, 1, 3))
    rows = mu + X * slopes + rng.normal(size=(count, *SHAPE)) @ np.linalg.cholesky(sigma).mT
    with np.errstate(all="ignore"):
        weights = DATA[data][1](rows, rng.lognormal(0, 0.3, (count, 1, 1)))
    weights = np.nan_to_num(weights, nan=-np.inf) + beside * loglik(sigma, MILD_ROWS[:1]).sum(1)

    def described(matrices, mu, slopes, rows):
        rows = np.tanh(rows[..., :2, :].reshape(*mu.shape[:-1], 6))
        return np.concatenate([features(matrices), mu, mu**2, slopes, rows, rows**2], axis=-1)

    reference = exact.weighted_mean(described(matrices, mu[:, 0], slopes[:, 0], rows), weights)
    found = described(*(values(idata, name) for name in ("matrix", "mu", "slopes", "rows")))
    return exact.z_scores(found, reference).max()


@pytest.mark.sampled(slow=6)
@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("spelling", "data", "prior"),
    [
        ("centred", "gaps", "spike_slab"),
        ("white", "gaps", "spike_slab"),
        ("centred", "poisson", "learned"),
        ("centred", "probit", "covariance"),
        ("centred", "threshold", "spike_slab"),
        ("mean outside", "negative binomial", "lasso"),
        ("mean outside", "invalid rates", "learned"),
        ("scaled", "multinomial", "spike_slab"),
        ("white, transposed", "ordered", "learned"),
        ("white columns", "groups", "covariance"),
        ("white, scaled", "binomial", "lasso"),
        ("white, solved", "poisson", "learned"),
    ],
)
def test_against_importance_sampling(spelling, data, prior):
    # Under a nearly singular covariance, the row beside gives a draw a weight without bound. With
    # the many rows of the groups, a few such draws would make up the reference.
    assert largest_z(spelling, data, prior, beside=data != "groups") < exact.LIMIT


def under_a_wider_prior(right):
    def wrong(rng, plan, density, residuals, given, law, gain):
        return right(
            rng, plan, density, residuals, given, law._replace(scales=law.scales / 2), gain
        )

    return wrong


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
@pytest.mark.parametrize(
    ("owner", "name", "spoil"),
    [
        (cells, "accept", lambda right: lambda noise, *a: right(noise + 1.0, *a)),
        (layer_moves, "drift", under_a_wider_prior),
        (Scaling, "propose", lambda right: lambda self, logs: right(self, logs) + 3 * logs.sum()),
    ],
    ids=["lenient cells", "a drift under the wrong prior", "the wrong Jacobian"],
)
def test_the_exact_test_catches(owner, name, spoil, monkeypatch):
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    assert largest_z("centred", "poisson", "spike_slab", draws=2000) > 1.5 * exact.LIMIT


def find_layers(model, rv):
    return matrix_plan(model, rv).of_kind(LatentComponent)


def moves_of_rows(model):
    moves = pg.PrecisionGibbs(model=model).updaters[0].moves
    return [move for move in moves if isinstance(move, LatentRows)]


def units(model):
    """Return how many units a row's density has: 3, 1, or 0 if the rows are left to NUTS."""
    with model:
        layers = moves_of_rows(model)
    return layers[0]._density.cells.shape[1] if layers else 0


@pytest.mark.sampled(quick=2)
@interpreted
@pytest.mark.parametrize(
    ("spelling", "data"),
    [*((name, "poisson") for name in SPELLINGS), *(("centred", name) for name in DATA)],
)
def test_the_density_of_the_residuals_is_the_models(spelling, data):
    model = build(spelling, data)
    (layer,) = moves_of_rows(model)
    assert layer._density.cells.shape == (4, 1 if data == "multinomial" else 3)
    logp = model.compile_logp([rv for rv in layer.layer.users if rv not in layer.layer.missing])
    rng, point, gaps = np.random.default_rng(0), model.initial_point(), []
    for _ in range(3):
        point["u"] = rng.uniform(0.1, 0.3, point["u"].shape)
        rows, given = layer.layer.read(point), layer._density.given(point)
        total = layer._density.totals(rows, given, layer._density.cells).sum()
        gaps.append(total - logp(point))
        stored = dict(point)
        layer.layer.write(stored, rows)
        np.testing.assert_allclose(stored["u"], point["u"])
    np.testing.assert_allclose(gaps, 0, atol=1e-9)


def counts(rate):
    return pm.Poisson("y", pt.exp(rate), observed=COUNTS)


USES = {
    "mixed columns": (lambda u, o: counts(u @ np.ones((3, 3))), 1),
    "summed potential": (lambda u, o: pm.Potential("y", -(u**4).sum()), 3),
    "normal rows": (
        lambda u, o: pm.MvNormal("y", u[GROUP] ** 3, np.eye(3), observed=MILD_ROWS[:6]),
        1,
    ),
    "long table": (lambda u, o: counts(u[GROUP[:4, None], np.arange(3)]), 3),
    "zero-inflated gaps": (
        lambda u, o: pm.ZeroInflatedPoisson("y", 0.8, pt.exp(u), observed=GAPPY),
        3,
    ),
    "over time": (lambda u, o: counts(u.cumsum(axis=0)), 0),
    "mixed rows": (lambda u, o: counts(np.eye(4) @ u), 0),
    "centred on a row": (lambda u, o: counts(u - u[0]), 0),
    "coupled away from the start": (lambda u, o: counts(u + pt.maximum(u.max() - 5, 0)), 0),
    "random groups": (lambda u, o: counts(u[pm.Categorical("z", [0.25] * 4, shape=4)]), 0),
    "the matrix again": (lambda u, o: counts(u * o[0, 0]), 0),
}


@interpreted
@pytest.mark.parametrize("use", USES)
def test_only_a_density_that_separates_is_taken(use):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3)
        USES[use][0](pm.MvNormal("u", np.zeros(3), tau=omega, shape=SHAPE), omega)
    assert units(model) == USES[use][1]


@interpreted
@pytest.mark.parametrize(
    "rows",
    [
        lambda o: white() @ cholesky(inv(o)),
        lambda o: white() @ cholesky(o).T,
        lambda o: pm.Normal("u", 0, 2, shape=SHAPE) @ cholesky(inv(o)).T,
        lambda o: (z := white()) @ cholesky(inv(o)).T + z,
        lambda o: pt.linalg.solve_triangular(cholesky(o), white().T, lower=True).T,
        lambda o: sum(pm.MvNormal(name, np.zeros(3), tau=o, shape=SHAPE) for name in "uv"),
    ],
    ids=["wrong side", "wrong matrix", "not standard", "seen twice", "wrong factor", "two layers"],
)
def test_near_misses_are_not_layers(rows):
    with pm.Model() as model:
        counts(rows(omega := pg.SpikeSlabPrecision("omega", 3)))
    assert not find_layers(model, omega)


@interpreted
def test_rows_that_use_two_matrices_of_one_graph_are_no_layer():
    with pm.Model() as model:
        graph = pg.BernoulliGraph("graph", 3)
        a, b = (pg.GWishart(name, graph) for name in "ab")
        counts(pm.MvNormal("u", np.zeros(3), tau=a * b[0, 0], shape=SHAPE))
    assert not find_layers(model, a)


def owners(caplog, run):
    caplog.clear()
    with caplog.at_level(logging.INFO, "pymc"):
        idata = run()
    assert values(idata, "u").std(axis=1).min() > 0
    return " ".join(caplog.messages)


@pytest.mark.slow
@pytest.mark.sampled(quick=2)
@interpreted
@pytest.mark.parametrize("spelling", ["centred", "white"])
def test_who_moves_the_rows(spelling, caplog):
    model = build(spelling, "gaps")
    quick = {
        "draws": 6,
        "tune": 3,
        "chains": 1,
        "nuts": {"max_treedepth": 2, "early_max_treedepth": 2},
    }
    with model:
        assert "PrecisionGibbs: [matrix, u, y_unobserved]" in owners(
            caplog, lambda: sample(**quick)
        )
        nuts = pm.NUTS([model[name] for name in ("u", "mu", "slopes")], **quick.pop("nuts"))
        assert "latent rows" not in owners(caplog, lambda: sample(step=nuts, **quick))
    others = pm.Metropolis([model["mu"], model["slopes"]], model=model)
    assert "latent rows u" in owners(caplog, lambda: sample(model=model, step=others, **quick))


@pytest.mark.slow
@interpreted
def test_rows_that_do_not_separate_go_to_nuts(caplog):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3)
        counts(pm.MvNormal("u", np.zeros(3), tau=omega, shape=SHAPE).cumsum(axis=0))
        assert "NUTS: [u]" in owners(caplog, lambda: sample(6, tune=6, chains=1))
    assert "NUTS: [u]" in owners(caplog, lambda: sample(6, tune=6, chains=1, model=model))
    with model:
        steps = pg.PrecisionGibbs([omega]), pm.NUTS([omega])
    for step in steps:
        run = partial(sample, 6, tune=6, chains=1, model=model, step=step)
        assert "NUTS: [u]" in owners(caplog, run)


@interpreted
def test_missing_observations_follow_their_rates():
    with pm.Model():
        u = pm.MvNormal(
            "u",
            np.zeros(3),
            tau=pg.GWishart("omega", 1 - np.eye(3), 30, 9 * np.eye(3)),
            shape=SHAPE,
        )
        pm.Gamma("y", 4, 4 * pt.exp(-u), observed=np.where(GAPS, np.nan, COUNTS + 0.5))
        idata = sample(100, tune=0, chains=1)
    ratios = values(idata, "y_unobserved") / np.exp(values(idata, "u")[..., GAPS])
    exact.assert_same_law(ratios.ravel(), stats.gamma(4, scale=0.25).cdf)


@interpreted
@pytest.mark.parametrize("floatX", ["float64", "float32"])
def test_a_batch_resumes_from_its_sampling_state(floatX):
    def run(step, point, count):
        for _ in range(count):
            point = step.step(point)[0]
        return point

    with pytensor.config.change_flags(floatX=floatX), pm.Model() as model:
        sigma = inv(pg.SpikeSlabPrecision("omega", shape=(2, 3, 3)))[[0, 1, 1, 0]]
        counts(pm.MvNormal("u", pm.Normal("mu", shape=3), sigma))
        first, second = pg.PrecisionGibbs(rng=1), pg.PrecisionGibbs(rng=2)
        point = run(first, model.initial_point(), 5)
        state, expected = first.sampling_state, run(first, point, 3)
        second.sampling_state = state
        np.testing.assert_equal(run(second, point, 3), expected)
    assert np.all(expected["u"] != point["u"])


@pytest.mark.slow
def test_a_batch_against_importance_sampling():
    index = np.array([0, 1, 1, 0])
    with pm.Model():
        sigma = inv(pg.SpikeSlabPrecision("omega", v0=0.1, shape=(2, 3, 3)))[index]
        counts(pm.MvNormal("u", np.zeros(3), sigma))
        draws = values(sample(1500, tune=150), "omega")
    matrices = prior_draws("spike_slab", times=2)
    root = np.linalg.cholesky(np.linalg.inv(matrices))
    rows = (np.random.default_rng(0).normal(size=(len(root), *SHAPE)) @ root.mT).clip(max=50)
    for g in (0, 1):
        weights = poisson(rows, np.outer(index == g, [True] * 3))
        exact.assert_matches(
            features(draws[:, :, g]), exact.weighted_mean(features(matrices), weights)
        )


@pytest.mark.slow
def test_large_rows_stay_within_max_memory():
    with pm.Model():
        u = pm.MvNormal("u", np.zeros(10), tau=pg.SpikeSlabPrecision("omega", 10), shape=(2000, 10))
        pm.Normal("y", u, 0.5, observed=np.random.default_rng(0).normal(size=(2000, 10)))
        options = {"step": pg.PrecisionGibbs(), "cores": 1, "progressbar": False, "random_seed": 1}
        options["compute_convergence_checks"] = False
        peaks = []
        for draws in (4, 400):  # the first shows the working memory, which is extra
            tracemalloc.start()
            idata = pg.sample(draws, tune=draws // 8, max_memory=6e7, **options)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert idata["posterior"].attrs["thinning"] > 1
    assert peaks[1] - peaks[0] < 6e7 < 2 * 400 * 2000 * 10 * 8
