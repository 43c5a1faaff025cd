"""The log likelihood of a row with missing cells is the density of its observed cells."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from pytensor.graph.traversal import toposort
from scipy import stats
from support import chain_precision, learn, sample, values

import pymc_graphs as pg
from pymc_graphs.backend.private import rewrite_pregrad
from pymc_graphs.backend.versions import get_group
from pymc_graphs.components.missing_cells import integrate_out_gaps

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
ROWS = pg.simulate.normal_data(chain_precision(4), 30, random_seed=0)
ROWS[:, 1:][np.random.default_rng(0).random((30, 3)) < 0.3] = np.nan
GROUP = np.arange(30) % 2
FEW = {"draws": 3, "tune": 3, "chains": 1, "compute_convergence_checks": False}
ASKED = {"idata_kwargs": {"log_likelihood": True}}


def observed_densities(rows, means, precisions, nu=np.inf):
    densities = []
    means = np.broadcast_to(means, rows.shape)
    covariances = np.broadcast_to(np.linalg.inv(precisions), (*rows.shape, rows.shape[1]))
    for row, mean, covariance in zip(rows, means, covariances, strict=True):
        seen = ~np.isnan(row)
        law = stats.multivariate_t(mean[seen], covariance[np.ix_(seen, seen)], df=nu)
        densities.append(law.logpdf(row[seen]))
    return densities


def last(idata, name, group="posterior"):
    return values(idata, name, group)[0, -1]


@pytest.mark.parametrize(
    "run",
    [sample, partial(pg.sample, progressbar=False, compute_convergence_checks=False)],
    ids=["pm", "pg"],
)
def test_in_a_model_written_by_hand_whose_total_stays_as_it_was(run):
    with pm.Model() as model:
        pm.MvNormal("y", np.full(4, 0.1), tau=pg.GraphicalLasso("omega", 4), observed=ROWS)
        point = model.initial_point()
        point["y_unobserved"] += 0.7
        whole = model.compile_logp()(point)
        idata = run(3, tune=3, chains=1)
        pm.compute_log_likelihood(idata, progressbar=False)
    exact = observed_densities(ROWS, 0.1, last(idata, "omega"))
    np.testing.assert_allclose(last(idata, "y_observed", "log_likelihood"), exact)
    assert model.compile_logp()(point) == pytest.approx(whole)


def test_rows_that_each_rescale_the_matrix():
    spreads = np.random.default_rng(1).uniform(0.5, 2.0, ROWS.shape)
    scales = spreads[:, :, None] * spreads[:, None]
    with pm.Model():
        covariance = pm.math.matrix_inverse(pg.GraphicalLasso("omega", 4)) * scales
        pm.MvNormal("y", np.full(4, 0.1), cov=covariance, observed=ROWS)
        idata = sample(3, tune=3, chains=1)
        pm.compute_log_likelihood(idata, progressbar=False)
    exact = observed_densities(ROWS, 0.1, last(idata, "omega") / scales)
    np.testing.assert_allclose(last(idata, "y_observed", "log_likelihood"), exact)


def test_the_total_costs_no_more_than_before():
    def operations():
        return len(list(toposort([rewrite_pregrad(model.logp())])))

    with pm.Model() as model:
        mean = pm.Normal("mean", shape=4)
        pm.MvNormal("y", mean, tau=pg.GraphicalLasso("omega", 4), observed=ROWS)
    before = operations()
    integrate_out_gaps(model)
    assert operations() <= before + 5


@pytest.mark.slow
def test_student_t_rows_in_groups_inside_the_model_of_one_call():
    design = {"likelihood": "student_t", "by": GROUP}
    idata = learn(ROWS, **design, **FEW)
    with pg.graph_model(ROWS, **design):
        pm.compute_log_likelihood(idata, progressbar=False)
    law = last(idata, "mean")[GROUP], last(idata, "omega")[GROUP], last(idata, "nu")
    exact = observed_densities(ROWS, *law)
    np.testing.assert_allclose(last(idata, "y_observed", "log_likelihood"), exact)


def test_a_series_given_the_rows_before():
    rows = np.vstack([np.zeros(4), ROWS])
    idata = learn(rows, likelihood="normal", time=np.arange(31), trend=False, **FEW, **ASKED)
    filled = rows.copy()
    filled[np.isnan(rows)] = last(idata, "y_unobserved")
    mean = last(idata, "mean")
    expected = mean + (filled[:-1] - mean) @ last(idata, "lagged")[0]
    exact = observed_densities(ROWS, expected, last(idata, "omega"))
    np.testing.assert_allclose(last(idata, "y_observed", "log_likelihood"), exact)


@pytest.mark.slow
def test_the_months_that_a_fund_lacks():
    factor = np.random.default_rng(1).normal(size=(30, 1))
    with pg.sparse_sur(4 * ROWS, 4 * factor):
        idata = pg.sample(**FEW, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
    means = last(idata, "alpha") + 4 * factor @ last(idata, "beta")
    exact = observed_densities(4 * ROWS, means, last(idata, "omega"))
    np.testing.assert_allclose(last(idata, "y_observed", "log_likelihood"), exact)


def test_counts_store_none_and_say_why():
    counts = np.exp(np.nan_to_num(ROWS) + 1).round()
    with pytest.warns(UserWarning, match="No log likelihood is stored.*az.loo would be wrong"):
        idata = learn(counts, likelihood="poisson", **FEW, **ASKED)
    assert not get_group(idata, "log_likelihood")
    assert (
        "az.loo would be wrong"
        in learn(counts, likelihood="poisson", **FEW)["posterior"].attrs["unstored"]
    )
