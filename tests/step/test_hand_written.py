"""Hand-written models that crashed or misled, and the remedies that their messages offer."""

import exact
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support import COVARIANCE, MILD_ROWS, ROWS, chain_precision, sample, values

import pymc_graphs as pg
from pymc_graphs.kernels.gwishart import chain
from pymc_graphs.simulate import graph_scores, normal_data

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
CHAIN = normal_data(chain_precision(), 500, random_seed=0)
GAPPY = np.where(np.eye(8, 3, dtype=bool), np.nan, ROWS)
PRIORS = {
    "spike_slab": lambda p, scale=1.0: pg.SpikeSlabPrecision("omega", p, scale=scale),
    "gwishart": lambda p, scale=1.0: pg.GWishart(
        "omega", pg.BernoulliGraph("graph", p), D=np.eye(p) * scale**2
    ),
}
interpreted = pytest.mark.usefixtures("interpreted")


@pytest.mark.slow
def test_latent_rows_under_a_covariance_prior():
    with pm.Model():
        sigma = pg.SpikeSlabCovariance("sigma", 3, 0.1, lam=2)
        pm.Normal("y", pm.MvNormal("u", cov=sigma, shape=(8, 3)), 0.3, observed=MILD_ROWS)
        draws = values(sample(1500, tune=300), "sigma")
    prior = exact.spike_slab_prior(400_000, 3, 0.1, 1.0, 0.5, 2.0)[0]
    weights = exact.normal_loglik(np.linalg.inv(prior + 0.09 * np.eye(3)), MILD_ROWS)
    reference = exact.weighted_mean(exact.matrix_features(prior), weights)
    exact.assert_matches(exact.matrix_features(draws), reference)


@interpreted
@pytest.mark.parametrize("start", [None, np.ones((8, 3))])
def test_latent_rows_that_have_not_moved_are_no_evidence(start):
    with pm.Model() as model:
        pm.MvStudentT("t", 4, scale=pg.CovarianceLasso("sigma", 3), shape=(8, 3), initval=start)
        step = pg.CovarianceGibbs()
    point = step.step(model.initial_point())[0]
    assert np.abs(point["sigma_cholesky__"]).max() < 10


@pytest.mark.sampled(quick=3)
@interpreted
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    "mean", [pm.Normal, lambda *a, **k: pg.SpikeSlabCoefficients(*a, 0.1, 1, **k)]
)
def test_single_precision(prior, mean):
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        omega = PRIORS[prior](3)
        pm.MvNormal("y", mean("mu", shape=3), tau=omega, observed=GAPPY.astype("float32"))
        cells = values(sample(10, tune=10), "y_unobserved")
    assert len(np.unique(cells)) == cells.size


@pytest.mark.slow
@interpreted
def test_student_t_coefficients_against_importance_sampling():
    rows = GAPPY * np.array([1, 1, 8, 1, 0.5, 1, 4, 1])[:, None]
    with pm.Model():
        alpha = pg.SpikeSlabCoefficients("alpha", 0.1, 1.0, shape=3)
        omega = pg.GWishart("omega", np.ones((3, 3)), 1e9, 1e9 * COVARIANCE)
        pm.MvStudentT("y", 3, mu=alpha, tau=omega, observed=rows)
        with pytest.warns(UserWarning, match="swamps"):
            draws = values(sample(2500, tune=10), "alpha")
    rng = np.random.default_rng(0)
    prior, weights = rng.choice([0.1, 1.0], (200_000, 3)) * rng.normal(size=(200_000, 3)), 0.0
    for row, seen in zip(rows, ~np.isnan(rows), strict=True):
        gaps = (row - prior)[:, seen]
        distances = (gaps @ np.linalg.inv(COVARIANCE[np.ix_(seen, seen)]) * gaps).sum(axis=1)
        weights -= (3 + seen.sum()) / 2 * np.log1p(distances / 3)
    reference = exact.weighted_mean(np.hstack([prior, prior**2]), weights)
    exact.assert_matches(np.dstack([draws, draws**2]), reference)


@pytest.mark.sampled(quick=3)
@interpreted
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("size", [3.0, 1e4])
def test_a_diagonal_start_is_kept(known, size, monkeypatch):
    owner, seen = chain.KnownGraphChain if known else chain.GraphChain, []
    monkeypatch.setattr(owner, "sweep", lambda self, *_: seen.append(self.state.omega[0].copy()))
    for start in (size * np.eye(3), None):
        with pm.Model():
            graph = np.ones((3, 3)) if known else pg.BernoulliGraph("graph", 3)
            pm.MvNormal("y", tau=pg.GWishart("omega", graph, initval=start), observed=ROWS)
            sample(2, tune=0)
    np.testing.assert_allclose(seen[1:4:2], [size * np.eye(3)] * 2)
    assert not np.allclose(seen[-1], seen[-3], rtol=0.05)


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@interpreted
@pytest.mark.parametrize("prior", PRIORS)
def test_data_far_from_a_fixed_mean(prior):
    def fit(rows, mu=lambda: 0):
        with pm.Model():
            pm.MvNormal("y", mu(), tau=PRIORS[prior](8), observed=rows)
            return graph_scores(pg.select_graph(sample(60, tune=60, chains=1)), chain_precision())

    shifted = CHAIN + 1
    with pytest.warns(pg.DataWarning, match="8 of its 8 columns lie far from it"):
        assert fit(shifted)["false_positives"] > 0
    assert fit(shifted - shifted.mean(axis=0))["mcc"] == 1
    assert fit(shifted, lambda: pm.Normal("mu", 0, 100, shape=8))["mcc"] == 1


@pytest.mark.slow
@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("prior", PRIORS)
def test_a_latent_layer_in_small_units(prior):
    rng = np.random.default_rng(0)
    y = 0.1 * rng.normal(size=(40, 3)) + 0.05 * rng.normal(size=(40, 3))

    def interval(scale):
        with pm.Model():
            u = pm.MvNormal("u", tau=PRIORS[prior](3, scale), shape=y.shape)
            pm.Normal("y", u, 0.05, observed=y)
            draws = values(sample(200, tune=200, chains=1), "omega")
        return np.quantile(np.linalg.inv(draws)[..., 0, 0] ** 0.5, [0.005, 0.995])

    with pytest.warns(pg.DataWarning, match="swamps the latent rows.*Pass their expected"):
        assert interval(1.0)[0] > 0.12
    low, high = interval(0.1)
    assert low < 0.1 < high


@interpreted
class TestRefusals:
    @staticmethod
    def stack(matrices=lambda omega: omega, n=3):
        return pt.stack([matrices(pg.GraphicalLasso(name, 3)) for name in "ab"])[np.arange(n) % 2]

    @pytest.mark.sampled(quick=3)
    @pytest.mark.parametrize(
        "build",
        [
            lambda: pm.MvNormal("y", tau=TestRefusals.stack(), observed=ROWS[:3]),
            lambda: pm.MvNormal(
                "y", (tau := TestRefusals.stack())[0, 0], tau=tau, observed=ROWS[:3]
            ),
            lambda: pm.MvNormal(
                "y",
                tau=PRIORS["spike_slab"](3),
                observed=pm.Minibatch(ROWS, batch_size=2),
                total_size=8,
            ),
        ],
    )
    def test_nuts_is_not_offered_where_it_fails(self, build):
        with pm.Model(), pytest.raises(ValueError, match="Cannot sample") as error:
            build()
            sample()
        assert "NUTS" not in str(error.value)

    def test_inverting_first_mends_a_stack(self):
        with pm.Model():
            pm.MvNormal("y", cov=self.stack(pt.linalg.inv, 8), observed=ROWS)
            draws = values(sample(1500), "a")
        rng = np.random.default_rng(0)
        prior = exact.restrict(rng, rng.laplace(size=(900_000, 3)), 1.0)[0]
        weights = exact.normal_loglik(prior, ROWS[::2])
        reference = exact.weighted_mean(exact.matrix_features(prior), weights)
        exact.assert_matches(exact.matrix_features(draws), reference)

    def test_collinear_columns_under_a_covariance_prior(self):
        def build(rows):
            with pm.Model():
                pm.MvNormal("y", cov=pg.CovarianceLasso("sigma", rows.shape[1]), observed=rows)
                return sample(5, tune=5)

        with pytest.raises(ValueError, match=r"improper.*Drop the columns") as error:
            build(np.column_stack([ROWS, ROWS.sum(axis=1)]))
        assert "precision" not in str(error.value)
        assert np.isfinite(values(build(ROWS), "sigma")).all()
