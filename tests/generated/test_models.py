"""Every generated model is read without a fault and sampled correctly, or refused by name."""

import warnings

import exact
import numpy as np
import pymc as pm
import pytest

import pymc_graphs as pg
from generated import generate
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.distributions.parameters import is_graph_prior

QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
# Importance sampling from the prior needs this many effective draws to judge a chain.
LEAST_EFFECTIVE = 2500
# These seeds give models that it can judge, and that are sampled within about half a minute.
BRIEF = [1, 7, 8, 12, 19, 20, 22, 24, 25, 26, 27, 28, 31, 32, 40]


def run(model, seed, **lengths):
    """Sample by ``pg.sample`` for an even seed, and by ``pm.sample`` for an odd one."""
    has_matrix = any(map(is_graph_prior, model.free_RVs))
    sample = pg.sample if has_matrix and seed % 2 == 0 else pm.sample
    with model, warnings.catch_warnings():
        # The data are a few arbitrary numbers, which need not suit the prior.
        warnings.simplefilter("ignore", pg.DataWarning)
        # PyMC's NUTS overflows as it tries its first steps.
        warnings.simplefilter("ignore", RuntimeWarning)
        return sample(random_seed=seed, **lengths, **QUIET)["posterior"]


def check_reading(seed):
    recipe = generate(seed)
    if recipe.refusal is not None:
        with pytest.raises(ValueError, match=recipe.refusal):
            run(recipe.build(), seed, draws=1, tune=0, chains=1)
        return
    plan = read_plan(recipe.build())
    assert (plan.refuted, plan.untested, plan.refusals) == ([], [], {}), str(recipe)


def check_first_draws(seed):
    recipe = generate(seed)
    if recipe.refusal is None:
        posterior = run(recipe.build(), seed, draws=3, tune=3, chains=1)
        for name in posterior.data_vars:
            assert np.isfinite(posterior[name]).all(), f"{name} in {recipe}"


def reference(recipe):
    """Return the features' posterior means and errors; None if importance sampling cannot."""
    if not recipe.has_reference:
        return None
    draws, log_weights = recipe.reference(100_000)
    weights = np.exp(log_weights - log_weights.max())
    if weights.sum() ** 2 < LEAST_EFFECTIVE * np.sum(weights**2):
        return None
    return exact.weighted_mean(recipe.features(draws), log_weights)


def check_posterior(seed, draws=2500):
    recipe = generate(seed)
    if (expected := reference(recipe)) is None:
        pytest.skip("importance sampling has no answer")
    posterior = run(recipe.build(), seed, draws=draws, tune=500, chains=2)
    exact.assert_matches(recipe.features(posterior), expected)


def seeds(quick=(), slow=(), exhaustive=()):
    marked = [pytest.param(seed, marks=pytest.mark.slow) for seed in slow]
    marked += [pytest.param(seed, marks=pytest.mark.exhaustive) for seed in exhaustive]
    return pytest.mark.parametrize("seed", [*quick, *marked])


@pytest.mark.usefixtures("interpreted")
@seeds(quick=range(40), exhaustive=range(40, 3000))
def test_a_model_passes_the_check_or_is_refused(seed):
    check_reading(seed)


@pytest.mark.sampled(slow=3)
@pytest.mark.usefixtures("interpreted")
@seeds(quick=range(42, 43), slow=range(43, 56), exhaustive=range(56, 400))
def test_a_model_gives_finite_draws(seed):
    check_first_draws(seed)


@seeds(slow=BRIEF, exhaustive=sorted({*range(200)} - {*BRIEF}))
def test_a_model_meets_importance_sampling(seed):
    check_posterior(seed)
