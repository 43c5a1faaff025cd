"""The point-mass spike, and the collapsed sweeps of either spike."""

import inspect
import itertools

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from any_model import inv, loglik
from components.test_any_regression import X
from components.test_latent_layer import COUNTS, SHAPE, poisson
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from step.test_any_model import features
from support import MILD_ROWS, ROWS, reference_data, sample, values

import pymc_graphs as pg
from pymc_graphs.kernels.columns import collapsed
from pymc_graphs.kernels.columns.chain import MatrixChain, Visits
from pymc_graphs.kernels.columns.collapsed import make_column
from pymc_graphs.kernels.columns.priors import SpikeSlab

pytestmark = pytest.mark.usefixtures("interpreted")
PI = np.array([0.5, 0.2, 1.0, 0.6, 0.0, 0.4])


def square(pairs):
    matrix = np.zeros((4, 4))
    matrix[np.triu_indices(4, 1)] = pairs
    return matrix + matrix.T


def collapsed_z(v0, sweeps=6000):
    """Four nodes, of which two are nearly one. Every node is revisited, so swaps are tried too."""
    rows = np.c_[MILD_ROWS, MILD_ROWS[:, 1] + 0.6 * ROWS[:, 0]][:6]
    matrices, z, _ = exact.spike_slab_prior(2_500_000, 4, v0, 1.0, PI)
    described = np.hstack([exact.matrix_features(matrices), z, z])
    reference = exact.weighted_mean(described, exact.normal_loglik(matrices, rows))
    prior = SpikeSlab(4, 1.0, square(v0 * np.ones(6)), np.array(1.0), square(PI))
    rng, chain, draws = np.random.default_rng(0), MatrixChain("precision", np.eye(4), "auto"), []
    chain._collapsed = make_column(4), Visits(4)
    for _ in range(sweeps):
        chain._collapsed[1].order = np.tile(np.arange(4), 2)
        chain.sweep(rng, 6, rows.T @ rows, prior, 3)
        edges = (own[np.triu_indices(4, 1)] for own in (chain.z, chain.inclusion))
        draws.append(np.hstack([exact.matrix_features(chain.matrix), *edges]))
    return exact.z_scores(np.array(draws)[None, 20:], reference).max()


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize("v0", [0.0, 0.2, np.array([0, 0.2, 0, 0, 0.1, 0])], ids=str)
def test_collapsed_sweeps_against_importance_sampling(v0):
    assert collapsed_z(v0) < exact.LIMIT


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("factors[i] *= occams[i]", "pass"),
        ("prior.odds[j, old] * weights[0]", "prior.odds[j, old]"),
    ],
    ids=["a flip without Occam's factor", "a swap without it"],
)
def test_the_exact_test_catches(right, wrong, monkeypatch):
    source, spoilt = inspect.getsource(collapsed), {"__name__": collapsed.__name__}
    assert right in source
    exec(source.replace(right, wrong), spoilt)
    monkeypatch.setattr(collapsed, "sweep", spoilt["sweep"])
    assert collapsed_z(0.0, 20_000) > 1.5 * exact.LIMIT


@given(st.integers(2, 70), st.sampled_from([0.0, 0.05]), st.integers(0, 100))
def test_a_sweep_keeps_the_inverse_and_the_zeros(p, v0, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(20, p)) + rng.normal(size=(20, 1))
    law = SpikeSlab(p, 1.0, np.array(v0), np.array(1.0), np.array(0.3)).draw_latents(rng, None)
    omega, sigma, z, chances = np.eye(p), np.eye(p), np.zeros((p, p), bool), np.empty((p, p))
    state, visits = (make_column(p), omega, sigma), np.tile(np.arange(p), 2)
    collapsed.sweep(rng, *state, 20.0, rows.T @ rows, 1.0, law, z, visits, 2, chances)
    np.testing.assert_allclose(omega @ sigma, np.eye(p), atol=1e-9)
    np.testing.assert_array_equal(omega, omega.T)
    assert np.linalg.eigvalsh(omega)[0] > 0
    assert v0 or np.array_equal(z, (omega != 0) & ~np.eye(p, dtype=bool))
    assert np.all((chances >= 0) & (chances <= 1))


@pytest.mark.slow
def test_geweke_on_a_dense_graph_of_many_nodes():
    """Eight nodes fill the panel of waiting rows, and give columns of several members."""
    prior = SpikeSlab(8, 0.3, np.array(0.0), np.array(1.0), np.array(0.4))
    chain = MatrixChain("precision", np.eye(8), "auto")

    def update(rng, matrix, scatter):
        chain.sweep(rng, 3, scatter, prior)
        return chain.matrix.copy()

    def described(matrices):
        off = matrices[..., *np.triu_indices(8, 1)]
        parts = (off != 0).mean(-1), (off**2).mean(-1), np.linalg.slogdet(matrices)[1]
        return np.stack(parts, axis=-1)

    reference = exact.weighted_mean(
        described(exact.spike_slab_prior(200_000, 8, 0, 1, 0.4, 0.3)[0])
    )
    exact.assert_matches(described(exact.geweke_chain(update, np.eye(8), 3, 10_000)), reference)


def test_a_swap_trades_a_neighbour_for_its_twin():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 3000))
    twins = x[:, None] + 0.01 * rng.normal(size=(3000, 2))
    rows, pi = np.c_[twins, 0.2 * x + noise], np.full((3, 3), 1e-7)
    pi[0, 1] = pi[1, 0] = 1
    law = SpikeSlab(3, 1.0, np.array(0.0), np.array(1.0), pi).draw_latents(rng, None)
    scatter, found = rows.T @ rows, {}
    scatter[0, 1] = scatter[1, 0] = 0.999 * scatter[0, 1]
    for name, visits in {"flips": np.arange(3), "swaps": np.tile(np.arange(3), 2)}.items():
        state, z, first = (make_column(3), np.eye(3), np.eye(3)), np.zeros((3, 3), bool), []
        for _ in range(600):
            collapsed.sweep(rng, *state, 3000.0, scatter, 1.0, law, z, visits, 1, np.empty((3, 3)))
            first.append(z[2, 0])
        found[name] = np.count_nonzero(np.diff(first[100:]))
    assert found["swaps"] > 20 + 10 * found["flips"]


CASES = {
    "rows": lambda sigma: pm.MvNormal("y", cov=sigma, observed=MILD_ROWS),
    "noisy rows": lambda sigma: pm.MvNormal("y", cov=sigma + 0.3 * np.eye(3), observed=MILD_ROWS),
    "correlations": lambda sigma: pm.MvNormal("y", cov=unit(sigma, pt), observed=MILD_ROWS),
    "counts": lambda sigma: pm.Poisson(
        "y", pt.exp(pm.MvNormal("u", np.zeros(3), sigma, shape=SHAPE)), observed=COUNTS
    ),
}


def unit(sigma, library=np):
    root = library.sqrt(library.diagonal(sigma, axis1=-2, axis2=-1))
    return sigma / root[..., None] / root[..., None, :]


@pytest.mark.sampled(slow=6)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
@pytest.mark.parametrize(
    ("case", "kind"),
    [
        pytest.param(case, kind, marks=[pytest.mark.slow] * (case != "rows"))
        for case in CASES
        for kind in ("precision", "covariance")
    ],
)
def test_any_likelihood_against_importance_sampling(case, kind):
    family = pg.SpikeSlabPrecision if kind == "precision" else pg.SpikeSlabCovariance
    with pm.Model():
        matrix = family("matrix", 3, 0, pi=pm.Beta("pi", 2, 2), lam=1.5)
        CASES[case](inv(matrix) if kind == "precision" else matrix)
        options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pg.sample(800 if case == "counts" else 2500, tune=200, random_seed=1, **options)
    rng = np.random.default_rng(1)
    pi = rng.beta(2, 2, (1_200_000, 1))
    matrices, _, kept = exact.spike_slab_prior(len(pi), 3, 0, 1, pi, 1.5)
    sigma = np.linalg.inv(matrices) if kind == "precision" else matrices
    if case == "counts":
        rows = rng.normal(size=(len(sigma), *SHAPE)) @ np.linalg.cholesky(sigma).mT
        weights = poisson(rows.clip(max=50))
    else:
        sigma = (
            unit(sigma) if case == "correlations" else sigma + 0.3 * (case != "rows") * np.eye(3)
        )
        weights = loglik(sigma, MILD_ROWS).sum(1)
    found = np.dstack([features(values(idata, "matrix")), values(idata, "pi")])
    exact.assert_matches(found, exact.weighted_mean(np.c_[features(matrices), pi[kept]], weights))


def test_the_density_with_a_scale():
    scale, omega = np.array([2.0, 0.5, 3.0]), np.array([[2, 0.3, 0], [0.3, 1, 0], [0, 0, 1.5]])
    found = pm.logp(pg.SpikeSlabPrecision.dist(3, 0, 0.7, 0.2, scale=scale), omega).eval()
    expected = stats.expon.logpdf(omega.diagonal(), scale=2 / scale**2).sum() + 2 * np.log(0.8)
    assert found == pytest.approx(expected + np.log(0.2) + stats.norm.logpdf(0.3, 0, 0.7))


@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("family", [pg.SpikeSlabPrecision, pg.SpikeSlabCovariance])
def test_known_zeros_are_exact_and_other_samplers_refuse(family):
    with pm.Model() as model:
        omega = family("omega", 4, 0, pi=square(PI), scale=np.arange(1, 5))
        pm.Normal("other")
        idata = sample(100)
        assert not pm.draw(omega, 20, random_seed=0)[:, 1, 3].any()
        for step in (pm.NUTS, pm.Metropolis):
            with pytest.raises(ValueError, match="give v0 a small positive value"):
                sample(5, step=step([omega]))
        with pytest.raises(ValueError, match="can never leave a point mass"):
            (pg.PrecisionGibbs if family is pg.SpikeSlabPrecision else pg.CovarianceGibbs)(
                method="block"
            )
    assert model.rvs_to_transforms[omega] is None
    assert not values(idata, "omega")[..., 1, 3].any()
    assert values(idata, "omega")[..., 0, 3].all()
    # Without data, an edge's Bayes factor is 1.
    assert pg.edge_summary(idata)["bayes_factor"].dropna().between(0.5, 2).all()


@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("link", ["normal", "logistic"])
def test_coefficients_against_enumeration(link):
    y, pi = X @ [1.0, 0.3] + ROWS[:, 0], np.array([0.3, 0.6])
    with pm.Model():
        B = pg.SpikeSlabCoefficients("B", 0, 1.2, pi)
        if link == "normal":
            pm.Normal("y", X @ B, observed=y)
        else:
            pm.Bernoulli("y", logit_p=X @ B, observed=y > 0)
        idata = sample(1000)
        with pytest.raises(ValueError, match="must be sampled by CoefficientGibbs"):
            sample(5, step=pm.NUTS([B]))
        with pytest.raises(ValueError, match="coefficients with v0=0"):
            sample(5, step=pm.Metropolis())
    nodes, weights = special.roots_hermitenorm(60)
    grid, moments = np.array(list(itertools.product(1.2 * nodes, repeat=2))), 0
    for z in itertools.product((0, 1), repeat=2):
        mean = (grid * z) @ X.T
        fit = stats.norm.pdf(y, mean) if link == "normal" else special.expit(np.sign(y) * mean)
        mass = np.where(z, pi, 1 - pi).prod() * fit.prod(1) * np.outer(weights, weights).ravel()
        moments += mass @ np.c_[np.ones(len(grid)), grid * z, grid * z != 0]
    draws = values(idata, "B")
    exact.assert_matches(np.dstack([draws, draws != 0]), (moments[1:] / moments[0], 1e-3))
    np.testing.assert_allclose(pg.edge_probabilities(idata, "B"), (draws != 0).mean((0, 1)))


@pytest.mark.slow
def test_bfi_against_an_independent_program():
    items = pd.read_csv(reference_data("bfi.csv"), index_col=0).iloc[:, :25].dropna()
    theirs = pd.read_csv(reference_data("bfi_point_mass_edges.csv"))
    rows = ((items - items.mean()) / items.std()).to_numpy()
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 25, 0, pi=2 / 24)
        pg.ScatterMatrix("S", len(rows), tau=omega, observed=rows.T @ rows)
        idata = pg.sample(1500, tune=200, cores=1, progressbar=False, random_seed=1)
    ours = pg.edge_summary(idata).sort_values(["source", "target"])
    # Their own error is about 0.006.
    gaps = ours["probability"].to_numpy() - theirs["probability"]
    assert np.all(np.abs(gaps) < exact.LIMIT * np.hypot(ours["mcse"].to_numpy(), 0.006))


def test_modes_refuse_a_point_mass():
    with pytest.raises(ValueError, match="v0 must be positive"):
        pg.ecm(ROWS, 0.0)
