"""Sampling until the edges are accurate, and the honesty of the error."""

import re

import numpy as np
import pymc as pm
import pytest
from scipy.signal import lfilter
from support import learn, values

import pymc_graphs as pg
from pymc_graphs.sampling import run as lengths
from pymc_graphs.sampling.run import Goal
from pymc_graphs.stats.convergence import measure_accuracy
from pymc_graphs.stats.diagnostics import monte_carlo_error

pytestmark = pytest.mark.usefixtures("interpreted")
RNG = np.random.default_rng(0)
# Two strong factors make many edges uncertain and slow.
ROWS = RNG.normal(size=(300, 2)) @ RNG.normal(size=(2, 12)) + 0.7 * RNG.normal(size=(300, 12))
SHORT = {"draws": 40, "tune": 20, "compute_convergence_checks": False}


@pytest.mark.parametrize("memory", [0, 0.9, 0.99])
def test_the_error_of_slow_chains_is_their_spread(memory):
    noise = np.random.default_rng(0).normal(size=(2, 2000, 1500))
    draws = lfilter([1], [1, -memory], noise, axis=1)[:, 1000:]
    reported = np.sqrt(np.mean(monte_carlo_error(draws) ** 2))
    assert reported == pytest.approx(draws.mean((0, 1)).std(), rel=0.2)


@pytest.mark.slow
def test_it_goes_on_until_the_error_is_met_and_one_seed_gives_one_result():
    found = [
        learn(ROWS, mcse=0.005, **SHORT, **own) for own in ({}, {"cores": 2}, {"random_seed": 2})
    ]
    first, again, other = (pg.edge_probabilities(idata).to_numpy() for idata in found)
    np.testing.assert_array_equal(first, again)
    attributes = found[0]["posterior"].attrs
    assert attributes["thinning"] > 1
    assert found[0]["posterior"].sizes["draw"] <= 40
    assert 0.001 < attributes["edge_mcse"] <= 0.0055
    uncertain = np.abs(first + other - 1) < 0.8
    assert np.sqrt(np.mean((first - other)[uncertain] ** 2) / 2) < 0.008
    assert learn(ROWS, **SHORT)["posterior"].attrs["thinning"] == 1


@pytest.mark.slow
def test_it_stops_at_its_budget_and_both_remedies_work():
    with pytest.warns(UserWarning, match="not the mcse of 0.007") as caught:
        learn(ROWS, mcse=0.007, max_draws=40, **SHORT)
    budget, error = re.search(r"max_draws=(\d+).*mcse=(0\.\d+)", str(caught[0].message)).groups()
    assert (
        learn(ROWS, mcse=0.007, max_draws=int(budget), **SHORT)["posterior"].attrs["thinning"] > 1
    )
    assert learn(ROWS, mcse=float(error), **SHORT)["posterior"].attrs["thinning"] == 1


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "gwishart"},
        {"likelihood": "copula", "covariates": RNG.normal(size=60)},
        {"likelihood": "student_t", "by": np.arange(60) % 2},
    ],
    ids=["gwishart", "copula", "groups"],
)
def test_any_model_goes_on_from_its_last_points(options):
    rows = np.where(np.eye(60, 4), np.nan, ROWS[:60, :4])
    with pytest.warns(UserWarning, match="After 40 draws of each chain"):
        idata = learn(rows, mcse=1e-4, max_draws=60, **SHORT | {"draws": 10, "tune": 5}, **options)
    assert idata["posterior"].attrs["thinning"] == 4


@pytest.mark.parametrize(
    ("budget", "value", "length"), [("_MOST_DRAWS", 200, 160), ("_MOST_SECONDS", 0.0, 40)]
)
def test_the_default_budget_counts_draws_and_seconds(budget, value, length, monkeypatch):
    monkeypatch.setattr(lengths, budget, value)
    with pytest.warns(UserWarning, match=f"After {length} draws of each chain"):
        learn(ROWS, mcse=1e-4, **SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("cores", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.filterwarnings("ignore:After 160 draws")
def test_going_on_gives_what_one_long_run_would(cores):
    """So nothing is thrown away, and nothing is tuned again. NUTS moves the t's ``nu``."""
    options = SHORT | {"likelihood": "student_t", "time": np.arange(60), "cores": cores}
    doubled = learn(ROWS[:60, :4], mcse=1e-4, max_draws=160, **options)
    long = learn(ROWS[:60, :4], **options | {"draws": 160})
    for name in ("omega", "lagged", "nu"):
        np.testing.assert_array_equal(values(doubled, name), values(long, name)[:, 3::4])
    for name in ("omega", "lagged"):
        both = (pg.edge_probabilities(idata, name) for idata in (doubled, long))
        np.testing.assert_allclose(*both, atol=1e-6)
    means = (values(idata, "omega__mean", "sample_stats") for idata in (doubled, long))
    np.testing.assert_allclose(*means)


@pytest.mark.parametrize(
    "prior", ["spike_slab", "gwishart", "lasso", "adaptive_lasso", "horseshoe"]
)
def test_the_rule_sees_chains_that_differ_in_any_summary(prior):
    options = SHORT | {"draws": 100, "time": np.arange(60)}
    idata, goal = learn(ROWS[:60, :3], prior, **options), Goal(0.05, None)
    assert goal.shortfall(measure_accuracy(idata), 100) is None
    for name, place in (("lagged", (0, 0, 1)), ("omega", (0, 1)), ("offset", (0,))):
        draws = values(idata, name)
        kept = draws.copy()
        draws[0, :, *place] += 4 * draws[:, :, *place].std() + 0.2
        accuracy = measure_accuracy(idata)
        assert accuracy.slowest == name
        assert f"{name!r} has an R-hat" in goal.shortfall(accuracy._replace(error=0.0), 100)
        draws[:] = kept
    values(idata, "lagged__inclusion", "sample_stats")[:, :, 0] = [[[[0.1]]], [[[0.8]]]]
    assert "Monte Carlo error" in goal.shortfall(measure_accuracy(idata), 100)


def test_an_error_that_cannot_be_estimated_is_nan():
    with pytest.warns(UserWarning, match="cannot be estimated.*Raise draws"):
        idata = learn(ROWS[:, :4], mcse=0.02, **SHORT | {"draws": 3})
    assert np.isnan(idata["posterior"].attrs["edge_mcse"])
    assert pg.edge_summary(idata)[["mcse", "r_hat"]].isna().all(axis=None)


def test_an_error_below_what_the_stored_draws_allow_asks_for_more_of_them():
    options = SHORT | {"prior": "lasso", "mcse": 0.003}
    with pytest.warns(UserWarning, match="Raise draws"):
        learn(ROWS[:, :4], **options)
    assert learn(ROWS[:, :4], **options | {"draws": 400})["posterior"].attrs["edge_mcse"] < 0.0033


@pytest.mark.slow
def test_learn_graph_asks_for_it_unless_draws_is_given():
    idata = pg.learn_graph(ROWS[:, :4], tune=20, chains=1, progressbar=False, random_seed=1)
    assert idata["posterior"].attrs["edge_mcse"] < 0.022
    assert "edge_mcse" not in learn(ROWS, **SHORT)["posterior"].attrs
    lasso = pg.learn_graph(ROWS[:, :4], "lasso", tune=None, chains=1, quiet=True, random_seed=1)
    assert 0 < lasso["posterior"].attrs["edge_mcse"] < 0.022
    with pm.Model():
        pg.GraphicalLasso("omega", 3)
        with pytest.raises(ValueError, match="Pass mcse"):
            pg.sample(max_draws=5000)
