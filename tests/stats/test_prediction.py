"""Predictions of counts, answers and Student t rows, against the laws that made the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import chain_precision, learn

import pymc_graphs as pg
from pymc_graphs.kernels.latent.scores import (
    draw_behind_counts,
    draw_within_bounds,
    log_rate_weight,
)
from pymc_graphs.stats.diagnostics import monte_carlo_error

OMEGA, SHORT = chain_precision(4, 0.48), {"draws": 150, "compute_convergence_checks": False}
LATENT = pd.DataFrame(pg.simulate.normal_data(OMEGA, 2600, random_seed=0), columns=list("abcd"))
PAIR = np.array([[1.5, -0.8], [-0.8, 1.0]])


def predicted(table, fit=None, **options):
    """Fit 600 rows, and predict the column b in 2,000 others."""
    idata = learn(table[:600], **SHORT, **fit or {})
    found = pg.predict(idata, table[600:].drop(columns="b"), **options).set_index("row")
    return found.assign(truth=table["b"])


def coverage(found):
    return found["truth"].between(found["lower"], found["upper"]).mean()


@pytest.mark.slow
def test_counts_are_predicted_at_their_exposure():
    rng = np.random.default_rng(0)
    depth = pd.Series(rng.lognormal(0, 0.7, len(LATENT)))
    rates = np.exp(0.6 * LATENT + 1.5).mul(depth, axis=0)
    counts = pd.DataFrame(rng.poisson(rates), columns=LATENT.columns)
    fit = {"likelihood": "poisson", "exposure": depth[:600]}
    found = predicted(counts, fit, exposure=depth[600:][::-1])
    # An interval of counts holds its ends, so it covers a little more than it says.
    assert 0.94 < coverage(found) < 0.985
    assert found["mean"].sum() / found["truth"].sum() == pytest.approx(1.0, abs=0.08)
    logs = np.log(found["mean"] / depth[600:])
    assert np.corrcoef(logs, LATENT["b"][600:])[0, 1] > 0.55


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["spike_slab", pytest.param("gwishart", marks=pytest.mark.slow)])
def test_a_copula_predicts_in_the_units_of_the_table(prior):
    table = LATENT.assign(a=LATENT["a"] > 0, b=np.exp(LATENT["b"]), c=LATENT["c"].round())
    found = predicted(table, {"likelihood": "copula", "prior": prior})
    assert coverage(found) == pytest.approx(0.95, abs=0.025)
    assert stats.spearmanr(found["mean"], found["truth"])[0] > 0.65


def test_a_group_keeps_its_margins_when_it_is_selected():
    group = np.repeat(["low", "high"], 100)
    table = LATENT[:200] + 10.0 * (group == "high")[:, None]
    idata = learn(table, by=group, likelihood="copula", **SHORT | {"draws": 10, "tune": 10})
    for part in (idata.sel(group="low"), idata.sel(group=["low"])):
        assert pg.predict(part, table[:1][["a"]])["mean"].abs().max() < 3


def test_categories_are_matched_to_those_of_the_fit():
    codes = LATENT[:200].apply(np.digitize, bins=[-0.5, 0.5])
    levels = {"a": ["never", "at times", "often"], "b": [10, 20, 30]}
    coded = {k: pd.Categorical.from_codes(codes[k], own, ordered=True) for k, own in levels.items()}
    fits = [
        learn(table, likelihood="copula", **SHORT | {"draws": 10, "tune": 10})
        for table in (codes, codes.assign(**coded))
    ]
    plain = pg.predict(fits[0], {"a": [2, 1], "b": [np.nan, 2]})
    found = pg.predict(fits[1], {"a": pd.Categorical(["often", "at times"]), "b": [np.nan, 30]})
    expected = np.where(plain["column"] == "b", 10 + 10 * plain["mean"], plain["mean"])
    np.testing.assert_allclose(found["mean"], expected)
    with pytest.raises(ValueError, match="value 2, but was fitted with the levels 10, 20, 30"):
        pg.predict(fits[1], {"b": [2]})


@pytest.mark.slow
def test_student_t_intervals_cover_in_calm_rows_and_in_wild_ones():
    spreads = np.sqrt(4 / np.random.default_rng(0).chisquare(4, len(LATENT)))
    table = LATENT.mul(spreads, axis=0)
    found = predicted(table)
    sizes = table[600:].drop(columns="b").abs().sum(axis=1)
    for _, half in found.groupby(sizes > sizes.median()):
        assert coverage(half) == pytest.approx(0.95, abs=0.025)


def largest_z(sweep, log_likelihood):
    """Compare a sweep's moments for two cells with those on a grid."""
    grid = np.stack(np.meshgrid(*[np.linspace(-6.995, 6.995, 1400)] * 2), -1).reshape(-1, 2)
    weights = np.exp(log_likelihood(grid) - 0.5 * np.sum(grid @ PAIR * grid, axis=1))
    rng, errors, draws = np.random.default_rng(0), np.full((2000, 2), 0.5), []
    for _ in range(130):
        sweep(rng, errors)
        draws.append(np.hstack([errors, errors**2]).mean(axis=0))
    draws = np.array([draws[10:]])
    exact = weights @ np.hstack([grid, grid**2]) / weights.sum()
    return np.abs((draws.mean(axis=(0, 1)) - exact) / monte_carlo_error(draws)).max()


@pytest.mark.parametrize("counts", [(0.0, 7.0), (np.nan, 2.0)])
@pytest.mark.parametrize("slip", [0.0, 0.02])
def test_the_log_rates_behind_counts(counts, slip):
    means, seen = np.full((2000, 2), 0.3), np.tile(counts, (2000, 1))
    z = largest_z(
        lambda rng, errors: draw_behind_counts(rng, errors, PAIR, means + slip, seen),
        lambda grid: np.nansum(stats.poisson.logpmf(counts, np.exp(0.3 + grid)), axis=1),
    )
    assert (z > 4) == bool(slip)


def test_the_weight_of_a_log_rate_is_its_density_over_its_proposal():
    rates = np.array([-3.0, 0.2, 2.5])
    found = [log_rate_weight.py_func(x, 4.0, 0.5, 2.0, 1.0, 0.4) for x in rates]
    exact = stats.poisson.logpmf(4, np.exp(rates)) + stats.norm.logpdf(rates, 0.5, 2.0**-0.5)
    np.testing.assert_allclose(
        np.diff(found), np.diff(exact - stats.logistic.logpdf(rates, 1, 0.4))
    )


@pytest.mark.parametrize("slip", [1.0, 1.02])
def test_the_scores_within_bounds(slip):
    low, high = np.tile([0.2, -np.inf], (2000, 1)), np.tile([np.inf, 1.0], (2000, 1))
    z = largest_z(
        lambda rng, errors: draw_within_bounds(rng, errors, slip * PAIR, low, high),
        lambda grid: np.where((grid[:, 0] > 0.2) & (grid[:, 1] < 1.0), 0.0, -np.inf),
    )
    assert (z > 4) == (slip != 1.0)
