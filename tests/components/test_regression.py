"""Spike-and-slab coefficients and the sparse SUR model."""

import itertools

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import COVARIANCE, ROWS, sample, values

import pymc_graphs as pg

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
X = np.random.default_rng(2).normal(size=(8, 1))


@pytest.mark.slow
def test_indicators_against_enumeration_with_missing_cells():
    rows = ROWS + [0.8, 0, -0.3] + X * [0, 1, 0]
    rows[:5, 0] = rows[1, 2] = np.nan
    with pm.Model():
        alpha = pg.SpikeSlabCoefficients("alpha", 0.05, 1.0, [0.3, 0.5, 0.7])
        beta = pg.SpikeSlabCoefficients("beta", 0.1, 2.0, 0.4, shape=(1, 3))
        # A matrix this tightly held is known, and its step takes the missing cells.
        omega = pg.GWishart("omega", np.ones((3, 3)), 1e9, 1e9 * COVARIANCE)
        pm.MvNormal("y", mu=0.2 + X @ beta + alpha, tau=omega, observed=rows)
        with pytest.warns(UserWarning, match="swamps"):
            idata = sample(2500, tune=10)
    seen = ~np.isnan(rows).ravel()
    design = np.kron(np.column_stack([np.ones(8), X]), np.eye(3))[seen]
    noise, y = np.kron(np.eye(8), COVARIANCE)[np.ix_(seen, seen)], rows.ravel()[seen] - 0.2
    v0, v1, pi = (
        np.repeat([0.05, 0.1], 3),
        np.repeat([1.0, 2.0], 3),
        np.array([0.3, 0.5, 0.7, 0.4, 0.4, 0.4]),
    )
    logs, moments = [], []
    for z in itertools.product((0, 1), repeat=6):
        prior = np.diag(np.where(z, v1, v0) ** 2)
        marginal = design @ prior @ design.T + noise
        logs.append(
            stats.multivariate_normal(cov=marginal).logpdf(y)
            + np.log(np.where(z, pi, 1 - pi)).sum()
        )
        gain = prior @ design.T @ np.linalg.inv(marginal)
        moments.append(
            [*(gain @ y), *((prior - gain @ design @ prior).diagonal() + (gain @ y) ** 2)]
        )
    draws = np.dstack([values(idata, "alpha"), values(idata, "beta")[:, :, 0]])
    exact.assert_matches(
        np.dstack([draws, draws**2]), (special.softmax(logs) @ np.array(moments), 0)
    )


def returns(n=40, seed=0):
    rng = np.random.default_rng(seed)
    market = pd.Series(4 * rng.normal(size=n), name="market")
    noise = rng.multivariate_normal(np.zeros(3), 2 * COVARIANCE, n)
    return pd.DataFrame(
        np.outer(market, [1, 0.5, 0]) + noise + [1, 0, 0], columns=list("abc")
    ), market


@pytest.mark.slow
def test_complete_graph_and_flat_coefficients_give_the_closed_form():
    y, market = returns()
    idata = sample(1500, model=pg.sparse_sur(y, market, v1=1e3, alpha_pi=1, beta_sd=1e3, pi=1))
    design = np.column_stack([np.ones(40), market])
    ols = np.linalg.lstsq(design, y)[0]
    rate = np.eye(3) + (y - design @ ols).T @ (y - design @ ols)
    variance = np.linalg.inv(design.T @ design)[0, 0] * np.diag(rate) / (3 + 38 - 2)
    expected = [*ols.ravel(), *variance, *((3 + 38 + 2) * np.linalg.inv(rate)).ravel()]
    alpha, omega = values(idata, "alpha"), values(idata, "omega").reshape(2, -1, 9)
    draws = np.dstack([alpha, values(idata, "beta")[:, :, 0], (alpha - ols[0]) ** 2, omega])
    exact.assert_matches(draws, (expected, 0))


@pytest.mark.slow
def test_labels_probabilities_and_units():
    y, market = returns(200)
    y.iloc[:120, 0] = np.nan
    idata = sample(60, tune=20, model=pg.sparse_sur(y, market))
    probability = idata["posterior"]["alpha_probability"].mean(("chain", "draw"))
    assert probability.sel(asset="a") > 0.95 > 0.5 > probability.sel(asset="c")
    assert pg.select_graph(idata).has_edge("a", "b")
    decimal = sample(60, tune=20, model=pg.sparse_sur(y / 100, market / 100, percent=0.01))
    np.testing.assert_allclose(100 * values(decimal, "alpha"), values(idata, "alpha"), atol=1e-6)
    with pytest.warns(UserWarning, match="percent=0.01"):
        pg.sparse_sur(y / 100, market / 100)


def test_bad_tables():
    y, market = returns()
    with pytest.raises(ValueError, match="same rows"):
        pg.sparse_sur(y, market[1:])
    with pytest.raises(ValueError, match=r"missing values: \['market'\]"):
        pg.sparse_sur(y, market.mask(market > 3))
