"""Prior predictions follow the joint law of the model, and PyMC's own say when they would not."""

import numpy as np
import pymc as pm
import pytest
from planted import plant
from support import values

import pymc_graphs as pg
from pymc_graphs.sampling import prior
from pymc_graphs.stats.diagnostics import monte_carlo_error

pytestmark = pytest.mark.usefixtures("interpreted")


def declare(p):
    omega = pg.SpikeSlabPrecision("omega", p, v0=0, v1=0.6, pi=pm.Beta("pi", 1, 1))
    pm.MvNormal("y", pm.Normal("mu", 5.0, shape=p), tau=omega, observed=np.zeros((2, p)))


def test_the_hyperprior_is_tilted_as_rejection_sampling_says():
    rng, p, count = np.random.default_rng(0), 6, 200_000
    pi = rng.random(count)
    lower = np.tril(
        rng.normal(0, 0.6, (count, p, p)) * (rng.random((count, p, p)) < pi[:, None, None]), -1
    )
    diagonal = rng.exponential(2.0, (count, p, 1)) * np.eye(p)
    kept = pi[np.linalg.eigvalsh(lower + lower.swapaxes(1, 2) + diagonal)[:, 0] > 0]
    with pm.Model():
        declare(p)
        idata = pg.sample_prior_predictive(600, random_seed=0)
    found = values(idata, "pi", "prior")[..., None]
    assert abs(found.mean() - kept.mean()) < 4 * monte_carlo_error(found)[0] < 0.5 - kept.mean()
    # Each prediction belongs to the matrix and the mean of its own draw.
    errors = values(idata, "y", "prior_predictive") - values(idata, "mu", "prior")[:, :, None]
    squares = np.sum(errors @ values(idata, "omega", "prior") * errors, axis=-1)
    assert squares.mean() == pytest.approx(p, abs=4 * np.sqrt(2 * p / squares.size))
    assert "omega__record" in idata["constant_data"]


@pytest.mark.exhaustive
def test_that_catches_predictions_from_the_matrix_of_the_draw_before(monkeypatch):
    right = "prior = dict(zip(names, map(np.stack, zip(*values, strict=True)), strict=True))"
    wrong = right + "; prior['omega'] = np.roll(prior['omega'], 1, axis=0)"
    plant(monkeypatch, prior.sample_prior_predictive, right, wrong)
    with pytest.raises(AssertionError):
        test_the_hyperprior_is_tilted_as_rejection_sampling_says()


def test_the_seed_decides_the_draws():
    with pm.Model():
        declare(3)
        runs = [pg.sample_prior_predictive(3, var_names=["y"], random_seed=s) for s in (0, 0, 1)]
    first, again, other = (values(run, "y", "prior_predictive") for run in runs)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_pymc_refuses_where_it_would_be_far_off_and_else_warns():
    with pm.Model(), pytest.raises(ValueError, match=r"Use pg\.sample_prior_predictive"):
        declare(20)
        pm.sample_prior_predictive(2)
    with pm.Model(), pytest.warns(UserWarning, match=r"Use pg\.sample_prior_predictive"):
        declare(3)
        pm.sample_prior_predictive(2)


def test_a_matrix_may_be_drawn_under_the_hyperparameters_of_a_trace():
    with pm.Model():
        declare(14)
        trace = pg.sample_prior_predictive(2, random_seed=0)["prior"]
        trace = trace.to_dataset() if hasattr(trace, "to_dataset") else trace
        new = pm.sample_posterior_predictive(trace[["pi"]], var_names=["omega"], progressbar=False)
    assert values(new, "omega", "posterior_predictive").shape == (1, 2, 14, 14)


@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize(
    "design",
    [
        {"likelihood": "copula"},
        {"prior": "gwishart"},
        {"time": np.arange(40)},
        {"by": np.arange(40) % 2},
    ],
)
def test_the_models_of_one_call_have_prior_predictions(design):
    rows = np.random.default_rng(0).normal(size=(40, 3))
    idata = pg.sample_prior_predictive(3, pg.graph_model(rows, **design), random_seed=0)
    assert values(idata, "y", "prior_predictive").shape == (1, 3, 40 - ("time" in design), 3)
