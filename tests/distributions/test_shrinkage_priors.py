"""The lassos, the horseshoe and the covariance priors, against independent answers."""

from functools import cache

import exact
import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import COVARIANCE, ROWS, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.symbolic import evaluate
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.numerics import variates
from pymc_graphs.kernels.numerics.linalg import inverse

LAM = 1.5


def laplace(rng, size):
    return rng.laplace(0, 1 / LAM, size)


# The distribution, its arguments, and its off-diagonal entries drawn from their hierarchy.
PRIORS = {
    "lasso": (pg.GraphicalLasso, {}, laplace),
    "adaptive": (
        pg.AdaptiveGraphicalLasso,
        {"r": 0.3, "s": 1e-3},
        lambda rng, size: rng.laplace(0, 1e-3, size) / (rng.gamma(0.3, 1, size) + 1e-50),
    ),
    "horseshoe": (
        pg.GraphicalHorseshoe,
        {"tau": 0.4},
        lambda rng, size: (
            0.4 * rng.normal(size=size) * rng.normal(size=size) / rng.normal(size=size)
        ),
    ),
    "covariance_lasso": (pg.CovarianceLasso, {}, laplace),
    "covariance_spike_slab": (
        pg.SpikeSlabCovariance,
        {"v0": 0.1, "v1": 2.0, "pi": 0.4},
        lambda rng, size: rng.normal(size=size) * rng.choice([0.1, 2.0], size, p=[0.6, 0.4]),
    ),
}
EACH = pytest.mark.parametrize("name", PRIORS)
METHODS = pytest.mark.parametrize("method", ["scan", pytest.param("block", marks=pytest.mark.slow)])


@cache
def prior_draws(name, count=500_000):
    rng = np.random.default_rng(0)
    return exact.restrict(rng, PRIORS[name][2](rng, (count, 3)), LAM)[0]


def features(matrices):
    """The usual ones, and the log size of the entries, which tells these priors apart."""
    sizes = np.log(np.abs(matrices[..., *np.triu_indices(3, 1)]))
    return np.concatenate([exact.matrix_features(matrices), sizes], -1)


def kernel(name, p=3):
    distribution, arguments, _ = PRIORS[name]
    arrays = {key: np.array(value) for key, value in arguments.items()}
    return distribution.rv_op.kernel(p, LAM, **arrays), distribution.rv_op.kind


@pytest.mark.sampled(quick=4, slow=3)
@EACH
@METHODS
def test_posterior(name, method):
    (distribution, arguments, _), scale = PRIORS[name], np.array([0.1, 1.0, 20.0])
    covariance, prior = name.startswith("covariance"), prior_draws(name, 1_500_000)
    rows = 1.5 * ROWS[:5] if covariance else ROWS  # near enough to the prior to weight it
    with pm.Model():
        matrix = distribution("matrix", 3, lam=LAM, scale=scale, **arguments)
        pm.MvNormal("y", observed=rows * scale, **{"cov" if covariance else "tau": matrix})
        options = {"covariance_gibbs" if covariance else "precision_gibbs": {"method": method}}
        draws = values(sample(5000, **options), "matrix")
    draws = draws * np.outer(scale, scale) ** (-1 if covariance else 1)
    weights = exact.normal_loglik(np.linalg.inv(prior) if covariance else prior, rows)
    exact.assert_matches(features(draws), exact.weighted_mean(features(prior), weights))


def geweke_z(name, method, rows_claimed=3):
    prior, kind = kernel(name)

    def update(rng, matrix, scatter):
        chain = MatrixChain(kind, matrix, method)
        chain.sweep(rng, rows_claimed, scatter, prior)
        return chain.matrix

    draws = exact.geweke_chain(update, np.eye(3) + 0.1, 3, 60_000, covariance=kind == "covariance")
    return exact.z_scores(features(draws), exact.weighted_mean(features(prior_draws(name)))).max()


@pytest.mark.sampled(slow=6)
@pytest.mark.slow
@EACH
@METHODS
def test_geweke(name, method):
    assert geweke_z(name, method) < exact.LIMIT


@pytest.mark.exhaustive
def test_geweke_catches_a_wrong_covariance_kernel():
    assert geweke_z("covariance_lasso", "scan", rows_claimed=2.8) > exact.LIMIT


@pytest.mark.slow
@EACH
def test_prior_draws(name):
    distribution, arguments, _ = PRIORS[name]
    draws = pm.draw(distribution.dist(3, lam=LAM, size=3000, **arguments), random_seed=0)
    exact.assert_matches(features(draws)[None], exact.weighted_mean(features(prior_draws(name))))


@pytest.mark.slow
def test_the_prior_chain_converges_at_p_30():
    """lam times the lasso's penalty is Gamma(p (p + 1) / 2), whatever the cone does."""
    draws = pm.draw(pg.GraphicalLasso.dist(30, lam=LAM, size=60), random_seed=0)
    exact.assert_same_law(LAM * np.abs(draws).sum((1, 2)) / 2, stats.gamma(465).cdf)


@pytest.mark.parametrize("method", ["scan", "block", "auto"])
def test_covariance_sweep_across_bands(method):
    """Past one band of rows, the mean of the log posterior's gradient must still vanish."""
    p, n = 19, 40
    rows = pg.simulate.normal_data(pg.simulate.precision_matrix("ar1", p), n, random_seed=0)
    (prior, _), scatter, rng = (
        kernel("covariance_lasso", p),
        rows.T @ rows,
        np.random.default_rng(0),
    )
    chain, gradients = MatrixChain("covariance", np.eye(p), method), []
    for _ in range(5200):
        chain.sweep(rng, n, scatter, prior)
        omega = inverse(chain.matrix)
        gradients.append((omega @ scatter @ omega - n * omega - LAM * np.sign(chain.matrix))[-2])
    exact.assert_matches(np.array(gradients)[None, 200:], (0.0, 0.0))


@given(
    st.sampled_from(list(PRIORS)),
    st.integers(2, 20),
    st.integers(0, 30),
    st.sampled_from(["scan", "block"]),
)
def test_sweeps_keep_the_matrix_and_its_inverse(name, p, n, method):
    (prior, kind), rng = kernel(name, p), np.random.default_rng(p + n)
    chain, rows = MatrixChain(kind, np.eye(p), method), rng.normal(size=(n, p))
    for _ in range(10):
        chain.sweep(rng, n, rows.T @ rows, prior)
    assert np.array_equal(chain.matrix, chain.matrix.T)
    assert np.linalg.eigvalsh(chain.matrix)[0] > 0
    np.testing.assert_allclose(chain.matrix @ chain.inverse, np.eye(p), atol=1e-6)


@pytest.mark.slow
def test_random_global_scale_of_the_horseshoe():
    with pm.Model():
        omega = pg.GraphicalHorseshoe("omega", 3, tau=pm.LogNormal("tau", -1, 1), lam=LAM)
        pm.MvNormal("y", tau=omega, observed=ROWS)
        idata = sample(2500, tune=300)
    rng = np.random.default_rng(0)
    logs = rng.normal(-1, 1, (500_000, 1))
    prior, kept = exact.restrict(
        rng, np.exp(logs) / 0.4 * PRIORS["horseshoe"][2](rng, (len(logs), 3)), LAM
    )
    expected = exact.weighted_mean(
        np.hstack([features(prior), logs[kept]]), exact.normal_loglik(prior, ROWS)
    )
    draws = np.dstack([features(values(idata, "omega")), np.log(values(idata, "tau"))])
    exact.assert_matches(draws, expected)


@pytest.mark.slow
def test_the_penalty_on_the_sachs_data():
    cells = pg.datasets.load_sachs()
    cells = ((cells - cells.mean()) / cells.std()).to_numpy()
    with pm.Model():
        omega = pg.GraphicalLasso("omega", 11, lam=pm.Gamma("lam", 1, 0.01))
        pg.ScatterMatrix("S", len(cells), tau=omega, observed=cells.T @ cells)
        lam = values(sample(2000, tune=500), "lam")
    assert np.quantile(lam, [0.025, 0.5, 0.975]) == pytest.approx([0.282, 0.36, 0.456], abs=0.012)


def horseshoe_density(x):
    def integrand(t):
        return stats.norm.pdf(x, 0, 0.4 * np.exp(t)) * stats.halfcauchy.pdf(np.exp(t)) * np.exp(t)

    return integrate.quad(integrand, -25, 25, points=[0], epsabs=0, epsrel=1e-10, limit=200)[0]


DENSITIES = {
    "lasso": stats.laplace(scale=1 / LAM).pdf,
    "covariance_lasso": stats.laplace(scale=1 / LAM).pdf,
    "adaptive": lambda x: stats.lomax(0.3, scale=1e-3).pdf(abs(x)) / 2,
    "horseshoe": horseshoe_density,
    "covariance_spike_slab": lambda x: stats.norm.pdf(x, 0, [0.1, 2]) @ [0.6, 0.4],
}


@EACH
@pytest.mark.usefixtures("interpreted")
def test_logp_and_support_point(name):
    distribution, arguments, _ = PRIORS[name]
    units = np.array([2.0, 0.5, 3.0])
    scale = 1 / units if name.startswith("covariance") else units
    with pm.Model() as model:
        matrix = distribution("matrix", 3, lam=LAM, scale=scale, **arguments)
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    for entry in (1e-7, 0.3, -0.97, 0.99, 7.0):
        scaled = np.array([[9, entry, 0.1], [entry, 8, -0.2], [0.1, -0.2, 1]])
        expected = sum(np.log(DENSITIES[name](x)) for x in (entry, 0.1, -0.2))
        expected += stats.expon.logpdf([9, 8, 1], scale=2 / LAM).sum() + 4 * np.log(3.0)
        found = evaluate(pm.logp(matrix, scaled / np.outer(units, units)))
        assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("value", [0.0, 1e-12, 1e-3, -2.0, 1e6])
def test_inverse_gaussian(value):
    rng = np.random.default_rng(0)
    draws = np.array([variates.laplace_precision(rng, value, 3.0) for _ in range(4000)])
    law = stats.levy(scale=9) if abs(value) < 1e-9 else stats.invgauss(1 / 3 / abs(value), scale=9)
    exact.assert_same_law(draws, law.cdf)


def assert_log_density(draws, log_density):
    """Compare with a density of log(x), integrated on a grid."""
    logs = np.log(draws)
    grid = np.linspace(logs.min() - 3 * logs.std(), logs.max() + 3 * logs.std(), 200_001)
    heights = log_density(grid)
    cdf = np.cumsum(np.exp(heights - heights.max()))
    exact.assert_same_law(logs, lambda t: np.interp(t, grid, cdf / cdf[-1]))


@pytest.mark.parametrize("value", [1e-12, 0.05, 1.3, 1.5, 40.0])
def test_horseshoe_latent(value):
    rng = np.random.default_rng(0)
    draws = np.array([variates.horseshoe_precision(rng, value) for _ in range(4000)])
    assert_log_density(draws, lambda t: t - value**2 / 2 * np.exp(t) - np.logaddexp(0, t))


@pytest.mark.parametrize(
    ("n", "a", "b"),
    [(0, 1, 0), (1, 2, 0), (1, 1, 1e-9), (2, 1, 1e-6), (3, 0.1, 5), (60, 3, 40), (1e6, 1, 2e6)],
)
def test_generalized_inverse_gaussian(n, a, b):
    rng, q = np.random.default_rng(0), 1 - n / 2
    draws = np.array([variates.generalized_inverse_gaussian(rng, q, a, b) for _ in range(4000)])
    assert_log_density(draws, lambda t: q * t - (a * np.exp(t) + b * np.exp(-t)) / 2)
    if b > 1e-3 and n < 100:  # where SciPy's own sampler is reliable
        theirs = stats.geninvgauss(q, np.sqrt(a * b), scale=np.sqrt(b / a)).rvs(
            20_000, random_state=1
        )
        assert stats.ks_2samp(draws, theirs).pvalue > 1e-4


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    ("distribution", "argument"),
    [
        (pg.GraphicalLasso, "lam"),
        (pg.CovarianceLasso, "scale"),
        (pg.AdaptiveGraphicalLasso, "r"),
        (pg.AdaptiveGraphicalLasso, "s"),
        (pg.GraphicalHorseshoe, "tau"),
        (pg.SpikeSlabCovariance, "v0"),
    ],
)
def test_bad_hyperparameters(distribution, argument):
    with pytest.raises(ValueError, match=f"{argument} must be positive"):
        distribution.dist(3, **{argument: -0.1 if argument == "v0" else 0.0})


@pytest.mark.usefixtures("interpreted")
def test_covariance_posteriors_that_are_improper_or_not_conjugate():
    def step(rows, keyword="cov", random_mean=False, random_size=False):
        with pm.Model():
            mu = pm.Normal("mu", shape=3) if random_mean else 0
            sigma = pg.CovarianceLasso("sigma", 3) * (pm.LogNormal("size") if random_size else 1)
            pm.MvNormal("y", mu, observed=rows, **{keyword: sigma})
            return pg.CovarianceGibbs()

    collinear = ROWS @ [[1, 0, 1], [0, 1, 1], [0, 0, 0]]
    for arguments in ((collinear,), (collinear + 1, "cov", True), (collinear, "cov", False, True)):
        with pytest.raises(ValueError, match=r"'sigma' would be improper: \d rows span only 2"):
            step(*arguments)
    assert "sigma_acceptance" in step(ROWS, "tau").stats_dtypes_shapes
    assert step(ROWS[:2]).vars  # fewer rows than columns is proper


def test_scatter_matrix_on_a_covariance():
    draws = []
    for likelihood in (
        lambda sigma: pm.MvNormal("y", tau=pm.math.matrix_inverse(sigma), observed=ROWS),
        lambda sigma: pg.ScatterMatrix("S", 8, cov=sigma, observed=ROWS.T @ ROWS),
    ):
        with pm.Model():
            likelihood(pg.SpikeSlabCovariance("sigma", 3, initval=COVARIANCE))
            draws.append(values(sample(5, tune=0), "sigma"))
    np.testing.assert_allclose(*draws)
