"""Defaults and summaries, against the truth that made the data."""

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import ROWS, chain_precision, learn, sample, values

import pymc_graphs as pg
from pymc_graphs.kernels.columns.priors import SpikeSlab
from pymc_graphs.kernels.numerics.variates import gamma_below
from pymc_graphs.simulate import normal_data
from pymc_graphs.stats.prior_odds import common_inclusion, implied_inclusion

pytestmark = pytest.mark.usefixtures("interpreted")
UNCHECKED = {"chains": 1, "compute_convergence_checks": False}


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@pytest.mark.parametrize("prior", ["spike_slab", "gwishart"])
@pytest.mark.parametrize("likelihood", ["normal", "student_t", "copula"])
def test_cells_missing_at_random(prior, likelihood):
    truth = np.eye(3)
    truth[0, 1] = truth[1, 0] = -0.7
    rows = normal_data(truth, 1000, random_seed=0) + 5
    rows[rows[:, 0] > 5, 1] = np.nan
    idata = learn(rows, prior, likelihood=likelihood, draws=150, tune=150, **UNCHECKED)
    edge = pg.edge_summary(idata).set_index(["source", "target"]).loc[0, 1]
    assert edge["lower"] < 0.7 < edge["upper"] < edge["lower"] + 0.2
    if likelihood != "copula":
        np.testing.assert_allclose(values(idata, "omega__centre").mean((0, 1)), 5, atol=0.2)


@pytest.mark.parametrize("prior", ["spike_slab", "lasso"])
def test_noise_has_no_strength(prior):
    idata = learn(np.random.default_rng(0).normal(size=(200, 40)), prior, draws=100, **UNCHECKED)
    assert pg.centrality(idata)["mean"].median() < 0.02


def test_strength_of_a_chain():
    idata = learn(normal_data(chain_precision(), 5000, random_seed=0), **UNCHECKED)
    table = pg.centrality(idata, interval=0.999).sort_index()
    truth = np.array([0.35, *[0.7] * 6, 0.35])
    assert np.all((table["lower"] < truth) & (truth < table["upper"]))


def full(p, *parameters):
    return SpikeSlab(p, 1.0, *(np.full((p, p), value) for value in parameters))


@pytest.mark.slow
def test_implied_prior_of_each_edge_against_rejection():
    pi = np.array([0.02, 0.9, 0.5, 1.0, 0.2, 0.0, 0.7, 0.05, 0.3, 0.6])
    matrix = np.zeros((5, 5))
    matrix[np.triu_indices(5, 1)] = pi
    expected = exact.spike_slab_prior(600_000, 5, 0.05, 2.0, pi)[1].mean(axis=0)
    found = implied_inclusion(full(5, 0.05, 2.0, matrix + matrix.T), 4000)
    np.testing.assert_allclose(found, expected, rtol=0.08)


@pytest.mark.parametrize("jitter", [1e-9, 1e-3])
def test_jitter_in_pi_does_not_move_the_prior_odds(jitter):
    noise = np.triu(np.random.default_rng(0).random((100, 100)), 1)
    long = implied_inclusion(full(100, 0.02, 1.0, 0.01), 300)
    short = implied_inclusion(full(100, 0.02, 1.0, 0.01 + jitter * (noise + noise.T)), 30)
    np.testing.assert_allclose(short, long, rtol=0.25)


def test_a_common_prior_probability_against_rejection():
    expected = exact.spike_slab_prior(600_000, 4, 0.0, 2.0, 0.4)[1].mean()
    assert common_inclusion(full(4, 0.0, 2.0, 0.4)) == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("v0", "v1", "pi"), [(0, 0.3, 0.003), (0, 0.3, 0.015), (0.01, 1, 0.01)])
def test_a_smaller_graph_has_the_prior_odds_of_a_large_sparse_one(v0, v1, pi):
    expected = implied_inclusion(full(300, v0, v1, pi), 120).mean()
    assert common_inclusion(full(300, v0, v1, pi)) == pytest.approx(expected, rel=0.05)


def t_rows(n, seed, nu=4):
    rng = np.random.default_rng(seed)
    rows = normal_data(chain_precision(4), n, random_seed=rng)
    return rows / np.sqrt(rng.chisquare(nu, (n, 1)) / nu)


@pytest.mark.parametrize("route", ["spike_slab", "gwishart", "learn_graph"])
def test_student_t_predictions_and_covariance(route):
    rows, mean = t_rows(2000, 0), 0
    if route == "learn_graph":
        idata, mean = learn(rows, likelihood="student_t", draws=100, tune=60, **UNCHECKED), None
    else:
        with pm.Model():
            known = route == "gwishart"
            omega = (
                pg.GWishart("omega", np.ones((4, 4))) if known else pg.GraphicalLasso("omega", 4)
            )
            pm.MvStudentT("y", 4, tau=omega, observed=rows)
            idata = sample(100, tune=20)
    covariance = 2 * np.linalg.inv(chain_precision(4))
    np.testing.assert_allclose(np.diag(pg.stein_estimate(idata)), covariance.diagonal(), rtol=0.15)
    new = t_rows(2000, 1)
    found = pg.predict(idata, pd.DataFrame(new).drop(columns=1), mean=mean)
    inside = ((found["lower"] < new[:, 1]) & (new[:, 1] < found["upper"])).to_numpy()
    # A row that is extreme in its other cells needs a wider interval.
    extreme = np.abs(new[:, [0, 2, 3]]).max(axis=1) > 2.5
    for part in (inside[extreme], inside[~extreme]):
        assert part.mean() == pytest.approx(0.95, abs=3.5 * np.sqrt(0.05 * 0.95 / len(part)))


def test_a_family_that_the_trace_cannot_tell():
    rows = t_rows(50, 0)
    with pm.Model():
        omega = pg.GraphicalLasso("omega", 4)
        pm.MvStudentT("y", 1.5, tau=omega, observed=rows)
        heavy = sample(20)
        pm.MvNormal("z", tau=omega, observed=rows)
        mixed = sample(20)
    scale = np.linalg.inv(values(heavy, "omega").mean((0, 1)))
    with pytest.raises(ValueError, match=r"no covariance.*nu=np\.inf"):
        pg.stein_estimate(heavy)
    np.testing.assert_allclose(pg.stein_estimate(heavy, nu=np.inf), scale)
    with pytest.warns(UserWarning, match=r"Pass nu=np\.inf"):
        assumed = pg.stein_estimate(mixed)
    np.testing.assert_allclose(pg.stein_estimate(mixed, nu=4), 2 * assumed)


@pytest.mark.parametrize(("shape", "bound"), [(0.5, 0.1), (3, 2), (3, np.inf), (2000, 1000)])
def test_truncated_gamma(shape, bound):
    rng = np.random.default_rng(0)
    draws = [gamma_below(rng, shape, bound) for _ in range(3000)]
    if shape < 100:
        exact.assert_same_law(
            draws, lambda x: stats.gamma.cdf(x, shape) / stats.gamma.cdf(bound, shape)
        )
    else:
        grid = np.linspace(970, bound, 30_001)
        cdf = np.cumsum(special.softmax(stats.gamma.logpdf(grid, shape)))
        exact.assert_same_law(draws, lambda x: np.interp(x, grid, cdf))


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize("lower", [0, 0.5])
@pytest.mark.filterwarnings("ignore:RandomVariables .* were found")  # PyMC 5, of its own code
def test_the_slab_variance_against_importance_sampling(lower):
    with pm.Model():
        if lower:
            variance = pm.Truncated("variance", pm.InverseGamma.dist(3, 1), lower=lower)
        else:
            variance = pm.InverseGamma("variance", 3, 1)
        omega = pg.SpikeSlabPrecision("omega", 3, 0.1, variance**0.5, pm.Beta("pi", 2, 2))
        pm.MvNormal("y", tau=omega, observed=ROWS)
        idata = pg.sample(5000, tune=50, cores=1, random_seed=1, progressbar=False)
    assert "diverging" not in idata["sample_stats"]
    rng = np.random.default_rng(5)
    variance = 1 / rng.gamma(3, 1, 900_000)
    variance = variance[variance > max(lower, 0.01), None]
    pi = rng.beta(2, 2, variance.shape)
    prior, _, kept = exact.spike_slab_prior(len(pi), 3, 0.1, variance**0.5, pi)
    expected = np.hstack([exact.matrix_features(prior), np.log(variance[kept]), pi[kept]])
    draws = exact.matrix_features(values(idata, "omega"))
    draws = np.dstack([draws, np.log(values(idata, "variance")), values(idata, "pi")])
    exact.assert_matches(draws, exact.weighted_mean(expected, exact.normal_loglik(prior, ROWS)))


DENSE = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The G-Wishart allows edges of any small size, and this truth has none.",
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "share", "count"),
    [
        ("spike_slab", 0.3, 5),
        ("gwishart", 0.3, 5),
        ("spike_slab", 0.6, 10),
        # In a dense graph few of its pairs fall below 0.5, so it takes more data sets.
        pytest.param("gwishart", 0.6, 40, marks=[pytest.mark.exhaustive, DENSE]),
    ],
)
def test_probabilities_of_weak_edges_mean_what_they_say(prior, share, count):
    found, real, pairs = [], [], np.triu_indices(14, 1)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        sizes = rng.uniform(0.06, 0.18, (14, 14)) * rng.choice([-1, 1], (14, 14))
        edges = np.triu(rng.random((14, 14)) < share, 1) * sizes
        rows = normal_data(np.eye(14) + edges + edges.T, 468, random_seed=rng)
        idata = learn(rows, prior, draws=150, tune=50, **UNCHECKED)
        found.append(pg.edge_probabilities(idata).to_numpy()[pairs])
        real.append(edges[pairs] != 0)
    found, real = np.concatenate(found), np.concatenate(real)
    for part in (found < 0.5, found > 0.5):
        assert real[part].mean() == pytest.approx(found[part].mean(), abs=0.1)
