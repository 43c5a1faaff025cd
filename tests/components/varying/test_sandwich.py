"""The variance ratios, against the spread of estimates over many samples of people."""

import numpy as np
import pytest
from scipy import stats

from pymc_graphs.kernels.latent.series import Regressions
from pymc_graphs.kernels.latent.varying import Scatters, edge_influences, lag_influences

WIDTHS, PEOPLE, ROWS = np.full((2, 2), 0.1), 80, 20
SAMPLES = 300
OMEGA = np.array([[1.0, -0.7], [-0.7, 1.0]])


def fitted_lags(rng, covariance):
    """Return the model's estimate and variance by dense least squares, and the ratios."""
    lags = rng.multivariate_normal(np.zeros(4), covariance, PEOPLE).reshape(-1, 2, 2)
    x = rng.normal(size=(PEOPLE, ROWS, 2)) * rng.uniform(0.5, 2.0, (PEOPLE, 1, 2))
    y = x @ lags + rng.multivariate_normal(np.zeros(2), np.linalg.inv(OMEGA), (PEOPLE, ROWS))
    grams, own = x.mT @ x, np.linalg.solve(x.mT @ x, x.mT @ y).reshape(-1, 4, 1)
    noise = np.array([np.linalg.inv(np.kron(gram, OMEGA)) for gram in grams])
    weights = np.linalg.inv(noise + np.diag(WIDTHS.ravel() ** 2))
    variance = np.linalg.inv(weights.sum(axis=0))
    estimate = (variance @ (weights @ own).sum(axis=0)).reshape(2, 2)
    # Any deviations must serve, since they are integrated out.
    deviations = rng.normal(size=lags.shape)
    scores = x.mT @ (y - x @ (estimate + deviations))
    regressions = Regressions(grams, scores, np.array([OMEGA] * PEOPLE), None, deviations)
    ratios = np.sum(lag_influences(regressions, WIDTHS, np.ones((2, 2))) ** 2, axis=0)
    return estimate.ravel(), variance.diagonal(), ratios.ravel()


@pytest.mark.slow
@pytest.mark.parametrize("shared", [0.0, 0.04])
def test_the_ratio_of_a_lag_is_that_of_its_true_variance(shared):
    """Beyond the model's deviations, two of the lags share a further one."""
    rng, covariance = np.random.default_rng(0), 0.01 * np.eye(4)
    covariance[:2, :2] += shared
    fits = [fitted_lags(rng, covariance) for _ in range(SAMPLES)]
    estimates, variances, ratios = np.swapaxes(fits, 0, 1)
    truth = np.mean(estimates**2, axis=0) / variances.mean(axis=0)
    assert truth / ratios.mean(axis=0) == pytest.approx(np.ones(4), abs=3 * (2 / SAMPLES) ** 0.5)
    assert list(ratios.mean(axis=0) > 1.5) == [bool(shared)] * 2 + [False] * 2
    if not shared:
        assert ratios.mean(axis=0) == pytest.approx(np.ones(4), abs=0.06)


@pytest.mark.parametrize("kind", ["precision", "covariance"])
def test_an_edge_in_which_people_differ_twice_as_much_has_four_times_the_ratio(kind):
    rng, count, nu = np.random.default_rng(0), 2000, 100
    own = stats.wishart.rvs(nu, np.eye(6) / nu, count, random_state=rng)
    own[:, 0, 1] = own[:, 1, 0] = 2 * own[:, 0, 1]
    units = np.outer(*[np.arange(1.0, 7.0)] * 2)
    evidence = Scatters(np.full(count, 1e4), 1e4 * np.linalg.inv(own * units))
    centres = np.array([np.eye(6) * units] * count)
    ratios = np.sum(edge_influences(evidence, centres, np.full(count, nu), kind) ** 2, axis=0)
    others = ratios[np.triu_indices(6, 1)][1:]
    assert ratios[0, 1] / others.mean() == pytest.approx(4.0, rel=0.15)
    assert np.sum(ratios) / 30 == pytest.approx(1.0)
