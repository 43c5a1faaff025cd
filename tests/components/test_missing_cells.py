"""Missing cells and Student t rows, against importance sampling of the observed-data likelihood."""

import itertools

import exact
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import gammaln
from support import ROWS, likelihood_of, sample, values

import pymc_graphs as pg

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
GAPPY = ROWS.copy()
GAPPY[[0, 1, 2, 2, 5], [0, 0, 1, 2, 2]] = np.nan
# Without outliers the posterior hardly depends on the tails.
HEAVY = ROWS * np.array([1, 1, 8, 1, 0.5, 1, 4, 1])[:, None]


def observed_loglik(covariances, rows, nu=None):
    total = 0.0
    for row in rows:
        seen = ~np.isnan(row)
        block, k = covariances[:, seen][:, :, seen], seen.sum()
        distance = np.linalg.solve(block, row[seen]) @ row[seen]
        total -= np.linalg.slogdet(block)[1] / 2
        if nu is None:
            total -= distance / 2
        else:
            total += gammaln((nu + k) / 2) - gammaln(nu / 2) - k / 2 * np.log(nu)
            total -= (nu + k) / 2 * np.log1p(distance / nu)
    return total


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rows", "nu"),
    [
        pytest.param("tau", GAPPY, None, id="missing"),
        pytest.param("cov", GAPPY, None, id="missing, covariance"),
        pytest.param("tau", HEAVY, 3.0, id="t"),
        pytest.param("tau", GAPPY, 3.0, id="t and missing"),
    ],
)
def test_spike_slab(kind, rows, nu):
    mean, scale = np.array([1.0, -2.0, 0.0]), np.array([2.0, 1.0, 0.5])
    with pm.Model():
        if kind == "tau":
            matrix = pg.SpikeSlabPrecision("matrix", 3, 0.1, lam=2) / np.outer(scale, scale)
        else:
            matrix = pg.SpikeSlabCovariance("matrix", 3, 0.1, lam=2) * np.outer(scale, scale)
        arguments = {"mu": mean, kind: matrix, "observed": rows * scale + mean}
        pm.MvNormal("y", **arguments) if nu is None else pm.MvStudentT("y", nu, **arguments)
        idata = sample(5000)
    prior = exact.spike_slab_prior(600_000, 3, 0.1, 1.0, 0.5, 2.0)[0]
    covariances = prior if kind == "cov" else np.linalg.inv(prior)
    draws, reference = exact.matrix_features(values(idata, "matrix")), exact.matrix_features(prior)
    if rows is GAPPY:
        np.testing.assert_array_equal(values(idata, "y")[0, -1, 3], (rows * scale + mean)[3])
        expected = covariances[:, 0, 1:] * np.linalg.solve(covariances[:, 1:, 1:], rows[0, 1:])
        draws = np.dstack([draws, values(idata, "y")[..., 0, 0]])
        reference = np.column_stack([reference, mean[0] + scale[0] * expected.sum(1)])
    weights = observed_loglik(covariances, rows, nu)
    exact.assert_matches(draws, exact.weighted_mean(reference, weights))


@pytest.mark.slow
def test_random_nu():
    rows = ROWS * np.array([1, 1, 4, 1, 0.5, 1, 1, 1])[:, None]
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 3, 0.1)
        pm.MvStudentT("y", pm.Gamma("nu", 3, 0.5), tau=omega, observed=rows)
        idata = sample(2000, tune=300)
    prior = exact.spike_slab_prior(400_000, 3, 0.1, 1.0, 0.5)[0]
    nu = np.random.default_rng(1).gamma(3, 2, len(prior))
    reference = np.column_stack([exact.matrix_features(prior), nu])
    reference = exact.weighted_mean(reference, observed_loglik(np.linalg.inv(prior), rows, nu))
    draws = np.dstack([exact.matrix_features(values(idata, "omega")), values(idata, "nu")])
    exact.assert_matches(draws, reference)


@pytest.mark.slow
def test_a_short_history_on_a_learned_graph():
    rows = np.random.default_rng(3).normal(size=(9, 3)) @ [[1, 0.7, 0.7], [0, 0.7, 0], [0, 0, 0.7]]
    rows[3:, 0] = rows[0, 1] = np.nan
    with pm.Model():
        omega = pg.GWishart("omega", pg.BernoulliGraph("graph", 3, 0.5), D=2 * np.eye(3))
        pm.MvNormal("y", tau=omega, observed=rows)
        draws = values(sample(4000), "omega")
    prior, pairs = exact.three_node_gwishart(250_000) / 2, np.triu_indices(3, 1)

    def features(matrices):
        edges = matrices[..., *pairs] != 0
        graphs = [(edges == graph).all(-1) for graph in itertools.product((0, 1), repeat=3)]
        return np.concatenate([exact.matrix_features(matrices), np.stack(graphs, -1)], -1)

    weights = observed_loglik(np.linalg.inv(prior), rows)
    exact.assert_matches(features(draws), exact.weighted_mean(features(prior), weights))


@pytest.mark.usefixtures("interpreted")
class TestModels:
    @pytest.mark.sampled(quick=2)
    @pytest.mark.parametrize(
        "prior",
        [
            lambda: pg.GraphicalLasso("omega", 3),
            lambda: pg.AdaptiveGraphicalLasso("omega", 3),
            lambda: pg.GraphicalHorseshoe("omega", 3),
            lambda: pg.GWishart("omega", np.ones((3, 3))),
        ],
    )
    def test_every_prior_takes_every_latent_likelihood(self, prior):
        truth = pg.simulate.precision_matrix("ar1", 3)
        rows = pg.simulate.normal_data(truth, 400, random_seed=0)
        rows[::7, 1] = np.nan
        for likelihood in (
            lambda omega: pm.MvStudentT("y", 30, tau=omega, observed=rows),
            lambda omega: pg.GaussianCopula("y", omega, np.round(np.exp(rows))),
        ):
            with pm.Model():
                likelihood(prior())
                table = pg.edge_summary(sample(40, tune=60)).set_index(["source", "target"])
            assert table.loc[(0, 1), "partial_correlation"] == pytest.approx(0.57, abs=0.12)

    def test_rows_that_are_wholly_missing_are_a_latent_normal(self):
        """PyMC splits such a table into two plain normal variables."""
        with pm.Model() as model:
            omega = pg.GraphicalLasso("omega", 3)
            pm.MvNormal("y", 1.0, tau=omega, observed=np.vstack([ROWS, np.full((2, 3), np.nan)]))
        point = model.initial_point() | {"y_unobserved": ROWS[:2] / 2}
        likelihood = likelihood_of(model, omega)
        likelihood = likelihood.at(point)
        rows = np.vstack([ROWS, ROWS[:2] / 2]) - 1
        assert likelihood.current[0] == 10
        np.testing.assert_allclose(likelihood.current[1], rows.T @ rows)

    @pytest.mark.parametrize("coefficients", [False, True])
    def test_cells_with_a_dependent_follow_it(self, coefficients):
        with pm.Model():
            mu = pg.SpikeSlabCoefficients("mu", 0.1, 1, shape=3) if coefficients else 0
            tau = np.eye(3) if coefficients else pg.GraphicalLasso("omega", 3)
            x = pm.MvNormal("x", mu, tau=tau, observed=GAPPY)
            pm.Normal("z", x[0, 0], 0.3, observed=3.0)
            assert values(sample(30, tune=30, chains=1), "x")[..., 0, 0].mean() > 2


@pytest.mark.slow
def test_missing_cells_under_a_stack_of_priors():
    with pm.Model():
        covariances = pt.stack([pg.SpikeSlabCovariance(name, 3, 0.1, lam=2) for name in "ab"])
        pm.MvNormal("y", cov=covariances[np.arange(8) % 2], observed=GAPPY)
        idata = sample(3000, tune=300)
    prior = exact.spike_slab_prior(600_000, 3, 0.1, 1.0, 0.5, 2.0)[0]
    for name, rows in {"a": GAPPY[::2], "b": GAPPY[1::2]}.items():
        reference = exact.weighted_mean(exact.matrix_features(prior), observed_loglik(prior, rows))
        exact.assert_matches(exact.matrix_features(values(idata, name)), reference)
