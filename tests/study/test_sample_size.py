"""plan_sample, against real fits."""

import numpy as np
import pandas as pd
import pytest
from support import chain_precision, learn

import pymc_graphs as pg
from pymc_graphs.study.sample_size import fit_by_default

SERIAL = {"n_jobs": 1, "progressbar": False, "random_seed": 0}
UNCHECKED = {"compute_convergence_checks": False}
TRUTH = chain_precision(6, 0.3) - 0.1 * (np.eye(6, k=2) + np.eye(6, k=-2))
ROWS = pg.simulate.normal_data(TRUTH, 200, random_seed=3)


def test_its_fit_is_that_of_learn_graph():
    summary = pg.edge_summary(learn(ROWS, draws=600)).sort_values(["source", "target"])
    rng = np.random.default_rng(0)
    found = np.mean([fit_by_default(rng, 199 * np.cov(ROWS.T), 200)[0] for _ in range(10)], axis=0)
    assert summary["probability"].between(0.1, 0.9).sum() >= 4
    np.testing.assert_allclose(found, summary["probability"], atol=0.03)


@pytest.mark.exhaustive
def test_against_real_fits():
    plan, real = pg.plan_sample(TRUTH, [150], repeats=400, **SERIAL).loc[150], []
    for seed in range(60):
        idata = learn(pg.simulate.normal_data(TRUTH, 150, random_seed=seed), draws=100, **UNCHECKED)
        table = pg.edge_summary(idata)
        is_real, found = table["target"] - table["source"] <= 2, table["probability"] > 0.5
        decided = table["evidence"] != "inconclusive"
        real.append([found[is_real].mean(), (~is_real[found]).mean(), decided.mean()])
    errors = plan[["sensitivity", "false_discovery", "conclusive"]] - np.mean(real, axis=0)
    assert np.all(np.abs(errors) < 3.5 * np.std(real, axis=0) / np.sqrt(52))


def test_more_rows_find_more_and_units_do_not_matter():
    plan = pg.plan_sample(TRUTH, [5000, 30], repeats=6, **SERIAL)
    assert list(plan.index) == [30, 5000]
    assert plan.loc[30, "sensitivity"] < 0.6
    assert plan.loc[5000, "sensitivity"] == 1.0
    assert plan.loc[5000, "false_discovery"] < 0.06
    rescaled = pd.DataFrame(TRUTH * np.outer(*2 * [2.0 ** np.arange(6)]), *2 * [list("abcdef")])
    pd.testing.assert_frame_equal(pg.plan_sample(rescaled, [30, 5000], repeats=6, **SERIAL), plan)
    ax = pg.plot_sample_plan(plan)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), plan["sensitivity"])


def test_negligible_edges_are_not_missed():
    plans = (pg.plan_sample(TRUTH, 200, negligible=x, repeats=6, **SERIAL) for x in (0.0, 0.15))
    every, large = (plan.loc[200] for plan in plans)
    assert every["sensitivity"] < 0.9 < large["sensitivity"]
    assert every["false_discovery"] == large["false_discovery"]


def test_a_network_without_edges_has_no_sensitivity():
    plan = pg.plan_sample(np.eye(4), [50], repeats=3, **SERIAL)
    assert plan["sensitivity"].isna().all()
    assert plan["conclusive"].notna().all()


@pytest.mark.slow
def test_a_pilot_carries_its_uncertainty_and_its_ties():
    idata = learn(ROWS[:60], **UNCHECKED)
    pilot, known = (
        pg.plan_sample(x, [400], **SERIAL).loc[400] for x in (idata, chain_precision(6))
    )
    assert pilot["upper"] - pilot["lower"] > 0.1 + known["upper"] - known["lower"]
    binary = learn(ROWS > 0, likelihood="copula", **UNCHECKED)
    tied = pg.plan_sample(binary, [1000], **SERIAL)["sensitivity"].item()
    # A balanced binary item keeps 2 / pi of its score's variance, and less of its residual's.
    assert binary["posterior"].attrs.pop("information") == pytest.approx((2 / np.pi) ** 2, rel=0.02)
    fewer, more = pg.plan_sample(binary, [150, 500], **SERIAL)["sensitivity"]
    assert fewer < tied < more


def test_the_remedies_that_it_offers():
    partial = np.eye(6) - TRUTH
    with pytest.raises(ValueError, match=r"np.eye\(len\(network\)\) - network"):
        pg.plan_sample(partial, [100])
    with pytest.raises(ValueError, match="sizes"):
        pg.plan_sample(TRUTH, [100.5])
    idata = learn(ROWS, "lasso", by=np.arange(200) % 2, draws=20, tune=20, **UNCHECKED)
    with pytest.raises(ValueError, match=r"idata.sel\(\*\*\{'group': 0\}\)"):
        pg.plan_sample(idata, [100])
    with pytest.raises(ValueError, match=r"negligible=0\.05"):
        pg.plan_sample(idata.sel(group=0), [100])
    plan = pg.plan_sample(idata.sel(group=0), [100], negligible=0.05, repeats=2, **SERIAL)
    assert 0 < plan.loc[100, "sensitivity"] <= 1
