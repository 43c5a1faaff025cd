"""Sampling until the edges are accurate, and the honesty of the error."""

import re

import numpy as np
import pymc as pm
import pytest
from scipy.signal import lfilter
from support import learn

import pymc_graphs as pg
from pymc_graphs.sampling.lengths import default_budget
from pymc_graphs.stats.accuracy import expected_edges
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
    with pytest.warns(UserWarning, match="After 60 draws of each chain"):
        idata = learn(rows, mcse=1e-4, max_draws=60, **SHORT | {"draws": 10, "tune": 5}, **options)
    assert idata["posterior"].attrs["thinning"] == 5


def test_the_default_budget_shrinks_for_dense_graphs():
    """A sweep of the 623 mouse genes, with 21,000 edges, takes about a second."""
    with pm.Model() as model:
        pg.SpikeSlabPrecision("omega", 12, v0=0, pi=1)
        idata = pg.sample(5, tune=0, chains=1, quiet=True, compute_convergence_checks=False)
    assert expected_edges(idata) == pytest.approx(66)
    sparse, dense = (default_budget(model, 623, {}, edges) for edges in (900, 21_000))
    assert 1000 < dense < 2000 < 10_000 < sparse
    assert default_budget(model, 100, {}, 800) == 50_000


def test_learn_graph_asks_for_it_unless_draws_is_given():
    idata = pg.learn_graph(ROWS[:, :4], tune=20, chains=1, progressbar=False, random_seed=1)
    assert idata["posterior"].attrs["edge_mcse"] < 0.022
    assert "edge_mcse" not in learn(ROWS, **SHORT)["posterior"].attrs
    with pm.Model():
        pg.GraphicalLasso("omega", 3)
        with pytest.raises(ValueError, match="which this model's priors do not give"):
            pg.sample(mcse=0.02)
        with pytest.raises(ValueError, match="Pass mcse"):
            pg.sample(max_draws=5000)
