"""Summaries of priors without indicators and of covariance graphs, and calibrating pi."""

import exact
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import sample, values

import pymc_graphs as pg

TRUTH = pg.simulate.precision_matrix("ar1", 4)
ROWS = pg.simulate.normal_data(TRUTH, 60, random_seed=0)


def fit(distribution, keyword, mu=0, rows=ROWS):
    with pm.Model():
        pm.MvNormal("y", mu, observed=rows, **{keyword: distribution("matrix", 4)})
        return sample(500)


def correlation(matrices, i, j):
    return (matrices[..., i, j] / np.sqrt(matrices[..., i, i] * matrices[..., j, j])).mean()


@pytest.mark.parametrize(
    ("distribution", "keyword", "column"),
    [(pg.GraphicalLasso, "tau", "partial_correlation"), (pg.CovarianceLasso, "cov", "correlation")],
)
def test_thresholding_rule_and_stein_estimate(distribution, keyword, column):
    idata = fit(distribution, keyword)
    table, draws = pg.edge_summary(idata), values(idata, "matrix")
    assert "probability" not in table
    conjugate = stats.wishart(66, np.linalg.inv(np.eye(4) + ROWS.T @ ROWS)).rvs(50_000, 0)
    conjugate, sign = (conjugate, -1) if keyword == "tau" else (np.linalg.inv(conjugate), 1)
    row = table.set_index(["source", "target"]).loc[0, 1]
    assert row[column] == pytest.approx(sign * correlation(draws, 0, 1))
    assert row[column] / row["shrinkage"] == pytest.approx(
        sign * correlation(conjugate, 0, 1), abs=0.002
    )
    assert len(pg.select_graph(idata).edges) == table["excludes_zero"].sum()
    assert len(pg.select_graph(idata, rule="shrinkage").edges) == (table["shrinkage"] > 0.5).sum()
    legend = pg.plot_graph(idata).get_legend().get_texts()[0].get_text()
    assert legend.startswith(column.replace("_", " "))
    precisions = draws if keyword == "tau" else np.linalg.inv(draws)
    np.testing.assert_allclose(pg.stein_estimate(idata), np.linalg.inv(precisions.mean((0, 1))))
    for call in (pg.edge_probabilities, lambda idata: pg.select_graph(idata, fdr=0.1)):
        with pytest.raises(ValueError, match="edges have no probability"):
            call(idata)


def test_thresholding_never_uses_a_table_that_is_not_the_residuals():
    trend = np.linspace(-2, 2, 60)[:, None] * np.ones(4)
    idata = fit(pg.GraphicalHorseshoe, "tau", trend, ROWS + trend)
    assert "shrinkage" not in pg.edge_summary(idata)
    with pytest.raises(ValueError, match="pass them as data"):
        pg.select_graph(idata, rule="shrinkage")
    given = pg.select_graph(idata, rule="shrinkage", data=ROWS)
    assert given.edges == pg.select_graph(fit(pg.GraphicalHorseshoe, "tau"), rule="shrinkage").edges


@pytest.mark.slow
def test_calibrated_pi_gives_the_wanted_inclusion():
    pi = pg.calibrate_pi(0.2, 5, 0.05, 2.5, sweeps=20_000, random_seed=0)
    assert pi > 0.3
    assert exact.spike_slab_prior(400_000, 5, 0.05, 2.5, pi)[1].mean() == pytest.approx(
        0.2, abs=0.005
    )


@pytest.mark.slow
def test_bayes_factor_is_against_the_implied_prior():
    with pm.Model():
        pg.SpikeSlabCovariance("sigma", 4, v1=3.0, pi=0.5)
        table = pg.edge_summary(sample(4000))
    assert table["probability"].mean() < 0.3
    np.testing.assert_allclose(table["bayes_factor"], 1, atol=0.15)
