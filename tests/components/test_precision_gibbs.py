"""The spike-and-slab posterior, against importance sampling and Geweke's test."""

import exact
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from support import ROWS, sample, values

import pymc_graphs as pg
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.priors import SpikeSlab
from pymc_graphs.kernels.columns.sweeps import tight_pairs
from pymc_graphs.stats.trace import GraphTrace

METHODS = pytest.mark.parametrize("method", ["scan", "block"])
PAIRS = np.triu_indices(3, 1)


def features(idata, *more):
    inclusion = GraphTrace(idata, "omega").inclusion(np.arange(3))
    return np.concatenate([exact.matrix_features(values(idata, "omega")), inclusion, *more], -1)


@pytest.mark.sampled(slow=3)
@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("pi", [(0.2, 0.5, 0.8), (1.0, 0.3, 0.0)])
def test_edge_priors_and_unequal_scale(method, pi):
    scale = np.array([0.01, 1.0, 30.0])
    matrix = np.zeros((3, 3))
    matrix[PAIRS] = pi
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 3, 0.1, 0.8, matrix + matrix.T, 1.5, scale)
        pm.MvNormal("y", tau=omega, observed=ROWS * scale)
        idata = sample(6000, step=pg.PrecisionGibbs([omega], method))
    prior, z, _ = exact.spike_slab_prior(600_000, 3, 0.1, 0.8, pi, 1.5)
    reference = np.hstack([exact.matrix_features(prior / np.outer(scale, scale)), z])
    reference = exact.weighted_mean(reference, exact.normal_loglik(prior, ROWS))
    exact.assert_matches(features(idata), reference)
    found = pg.edge_probabilities(idata).to_numpy()[PAIRS]
    np.testing.assert_allclose(found, exact.chain_mean(features(idata))[0][-3:])


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@METHODS
def test_random_mean_and_tilted_pi(method):
    rows = ROWS + 0.5
    with pm.Model():
        mu, pi = pm.Normal("mu", 0, 0.5, shape=3), pm.Beta("pi", 2, 2)
        omega = pg.SpikeSlabPrecision("omega", 3, v0=0.1, pi=pi)
        pm.MvNormal("y", mu=mu, tau=omega, observed=rows)
        idata = sample(2500, tune=300, precision_gibbs={"method": method})
    rng = np.random.default_rng(5)
    pis = rng.beta(2, 2, (1_000_000, 1))
    prior, z, kept = exact.spike_slab_prior(len(pis), 3, 0.1, 1.0, pis)
    # The mean is conjugate given the matrix, so integrate it out.
    centre, n = rows.mean(0), len(rows)
    spread, pull = np.linalg.inv(n * prior + 4 * np.eye(3)), n * prior @ centre
    means = np.einsum("nij,nj->ni", spread, pull)
    weights = exact.normal_loglik(prior, rows)
    weights += (np.linalg.slogdet(spread)[1] + (means * pull).sum(1)) / 2
    reference = np.hstack([exact.matrix_features(prior), z, means, pis[kept]])
    draws = features(idata, values(idata, "mu"), values(idata, "pi")[..., None])
    exact.assert_matches(draws, exact.weighted_mean(reference, weights))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_the_move_for_tight_pairs(sign):
    rows = ROWS[:5] @ [[1, sign, 0], [0, 0.3, 0.5], [0, 0, 1]] * 1.5
    assert len(tight_pairs(rows.T @ rows))
    with pm.Model():
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 3, 0.2, 0.7), observed=rows)
        # A collapsed sweep after the move would hide a fault in it.
        idata = sample(8000, precision_gibbs={"method": "scan"})
    prior, z, _ = exact.spike_slab_prior(2_000_000, 3, 0.2, 0.7, 0.5)
    reference = np.hstack([exact.matrix_features(prior), z])
    exact.assert_matches(
        features(idata), exact.weighted_mean(reference, exact.normal_loglik(prior, rows))
    )


@pytest.mark.slow
def test_mixture_with_explicit_assignments():
    rows, weights = ROWS[:5, :2] * [[1], [1], [1], [3], [3]], np.array([0.3, 0.7])
    with pm.Model():
        omegas = [
            pg.SpikeSlabPrecision(name, 2, 0.1, lam=lam) for name, lam in (("a", 1), ("b", 3))
        ]
        z = pm.Bernoulli("z", weights[1], shape=5)
        pm.MvNormal("y", cov=pt.stack([pt.linalg.inv(o) for o in omegas])[z], observed=rows)
        idata = sample(3000)
    priors = [
        exact.spike_slab_prior(800_000, 2, 0.1, 1, 0.5, lam, lam)[0][:400_000] for lam in (1, 3)
    ]
    logs = [[exact.normal_loglik(prior, row[None]) for row in rows] for prior in priors]
    logs = np.array(logs) + np.log(weights)[:, None, None]
    reference = np.hstack([*map(exact.matrix_features, priors), softmax(logs, axis=0)[1].T])
    draws = np.dstack(
        [*(exact.matrix_features(values(idata, n)) for n in "ab"), values(idata, "z")]
    )
    exact.assert_matches(draws, exact.weighted_mean(reference, logsumexp(logs, axis=0).sum(0)))


@pytest.mark.slow
def test_without_a_likelihood_it_samples_the_prior():
    with pm.Model():
        pg.SpikeSlabPrecision("omega", 3, v0=0.1, v1=2.0)
        idata = sample(5000)
    prior, z, _ = exact.spike_slab_prior(200_000, 3, 0.1, 2.0, 0.5)
    reference = exact.weighted_mean(np.hstack([exact.matrix_features(prior), z]))
    exact.assert_matches(features(idata), reference)


def spike_slab(p, v0=0.02, v1=1.0, pi=0.3):
    return SpikeSlab(p, 1.0, np.array(v0), np.array(v1), np.array(pi))


def swept(rng, prior, omega, n, scatter, block):
    chain = MatrixChain("precision", omega, "block" if block else "scan")
    chain.sweep(rng, n, scatter, prior)
    omega[:] = chain.matrix
    return omega


def geweke_z(block, rows_claimed):
    prior = spike_slab(4, 0.15, 1.5, 0.5)

    def update(rng, omega, scatter):
        return swept(rng, prior, omega, rows_claimed, scatter, block)

    draws = exact.matrix_features(exact.geweke_chain(update, np.eye(4), 5, 40_000))
    reference = exact.matrix_features(exact.spike_slab_prior(400_000, 4, 0.15, 1.5, 0.5)[0])
    return exact.z_scores(draws, exact.weighted_mean(reference)).max()


@pytest.mark.sampled(quick=2)
@METHODS
def test_geweke(method):
    assert geweke_z(method == "block", rows_claimed=5) < exact.LIMIT


@pytest.mark.slow
def test_geweke_catches_a_gamma_shape_that_is_off_by_a_tenth():
    assert geweke_z(False, rows_claimed=5.2) > exact.LIMIT


def test_large_blocks_match_the_wishart_mean():
    """With a flat slab the posterior is Wishart. At p = 24 the block goes through LAPACK, and
    the scan draws a random subset of the column jointly."""
    p, n = 24, 60
    rows = np.random.default_rng(0).normal(size=(n, p))
    scatter, prior = rows.T @ rows, spike_slab(p, 1.0, 1e4, 1.0)
    for block in (False, True):
        rng, omega = np.random.default_rng(1), np.eye(p)
        draws = np.array([swept(rng, prior, omega, n, scatter, block).copy() for _ in range(3100)])
        mean = (n + p + 1) * np.linalg.inv(scatter + np.eye(p))
        exact.assert_matches(draws[None, 100:, -1], (mean[-1], 0.0))


@given(st.integers(2, 20), st.integers(0, 30), st.booleans(), st.integers(0, 2**32))
def test_sweeps_keep_symmetry_and_definiteness(p, n, block, seed):
    rng, omega = np.random.default_rng(seed), np.eye(p)
    rows = rng.normal(size=(n, p))
    for _ in range(20):
        swept(rng, spike_slab(p), omega, n, rows.T @ rows, block)
    assert np.array_equal(omega, omega.T)
    assert np.linalg.eigvalsh(omega)[0] > 0


@pytest.mark.slow
@METHODS
def test_long_run_on_nearly_collinear_data(method):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(500, 4))
    rows[:, 3] = rows[:, 0] + 1e-9 * rng.normal(size=500)
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 4, v1=100.0)
        pm.MvNormal("y", tau=omega, observed=rows)
        idata = sample(500, tune=0, chains=1, step=pg.PrecisionGibbs([omega], method, sweeps=200))
    assert np.linalg.eigvalsh(values(idata, "omega")).min() > 0
    assert pg.edge_summary(idata)["partial_correlation"][0] > 0.99


@METHODS
@pytest.mark.parametrize(("n", "p"), [(5, 30), (20, 2), (1, 3)])
def test_extreme_shapes(method, n, p):
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", p)
        pm.MvNormal("y", tau=omega, observed=np.random.default_rng(0).normal(size=(n, p)))
        draws = values(sample(step=pg.PrecisionGibbs([omega], method)), "omega")
    assert np.array_equal(draws, draws.swapaxes(-1, -2))
    assert np.linalg.eigvalsh(draws).min() > 0


@pytest.mark.slow
def test_the_size_of_the_tilt_that_the_manual_gives():
    pi = np.random.default_rng(1).uniform(0, 0.4, (60_000, 1))
    expected = exact.weighted_mean(pi[exact.spike_slab_prior(len(pi), 20, 0.02, 0.4, pi)[2]])
    with pm.Model():
        pg.SpikeSlabPrecision("omega", 20, v1=0.4, pi=pm.Beta("pi", 1, 1))
        idata = pg.sample(4000, chains=1, random_seed=1, quiet=True, var_names=["pi"])
    exact.assert_matches(values(idata, "pi")[..., None], expected)
    assert expected[0] == pytest.approx(0.055, abs=0.005)
