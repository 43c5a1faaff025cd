"""prior_sensitivity, against refits under each prior."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from planted import plant
from scipy.special import expit, logit
from support import ROWS, chain_precision, learn, sample

import pymc_graphs as pg
from pymc_graphs.stats.trace import sampled_traces
from pymc_graphs.study import sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}
UNCHECKED = {"compute_convergence_checks": False}
TRUTH = chain_precision(6, 0.3) - 0.1 * (np.eye(6, k=2) + np.eye(6, k=-2))
TABLE = pd.DataFrame(pg.simulate.normal_data(TRUTH, 200, random_seed=3))
VARIANTS = (1.0, 1.0), (0.4, 1.0), (2.5, 1.0), (1.0, 0.4), (1.0, 2.5)


def by_pair(table):
    return table.set_index(["source", "target"]).sort_index()


def refit(idata, table, likelihood, width, odds):
    """Sample the table itself, under a slab whose sizes are all changed by hand."""
    omega, posterior = pg.graph_model(table, likelihood=likelihood)["omega"], idata["posterior"]
    given = omega.owner.op.named_parameters(omega.owner)
    fixed = {name: given[name].eval() for name in ("signs", "scale", "sizes")}
    fixed |= {"v1": given["v1"].eval().item() * width, "sizes": fixed["sizes"] * width}
    fixed["weights"] = posterior["slab_weights"].mean(("chain", "draw")).to_numpy()
    pi = expit(logit(float(posterior["pi"].mean())) + np.log(odds))
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 6, 0, pi=pi, **fixed)
        if likelihood == "copula":
            pg.GaussianCopula("y", omega, table)
        else:
            pg.ScatterMatrix("S", 199, omega, observed=199 * np.cov(table.T))
        return by_pair(pg.edge_summary(pg.sample(1000, tune=100, **QUIET, **UNCHECKED)))


def check_against_refits(likelihood, tolerance):
    table = TABLE > 0 if likelihood == "copula" else TABLE
    idata = learn(table, likelihood=likelihood, draws=1000, **UNCHECKED)
    summary, found = pg.edge_summary(idata), pg.prior_sensitivity(idata, draws=1000, **QUIET)
    summary, found = by_pair(summary), by_pair(found)
    fits = [refit(idata, table, likelihood, *variant) for variant in VARIANTS]

    def moved(name, link):
        """The first refit shows what holding the hyperparameters does by itself."""
        return np.array(
            [link(summary[name]) + link(fit[name]) - link(fits[0][name]) for fit in fits]
        ).T

    chances = expit(moved("probability", lambda chance: logit(chance.clip(upper=1 - 1e-6))))
    assert np.ptp(chances, axis=1).max() > 0.3
    np.testing.assert_allclose(found["lowest"], chances.min(axis=1), atol=tolerance)
    np.testing.assert_allclose(found["highest"], chances.max(axis=1), atol=tolerance)
    factors = np.exp(moved("bayes_factor", lambda factor: np.log(factor.clip(upper=1e6))))
    # A verdict whose factor is near 10 or a tenth may go either way.
    is_clear = np.all(np.abs(np.abs(np.log(factors)) - np.log(10)) > 6 * tolerance, axis=1)
    is_robust = np.ptp(1 * (factors > 10) - (factors < 0.1), axis=1) == 0
    assert len(set(is_robust[is_clear])) == 2
    np.testing.assert_array_equal(found["robust"][is_clear], is_robust[is_clear])


BINARY = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Under the wide slab, a normal likelihood puts one pair of binary items off by 0.13.",
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "tolerance"),
    [("normal", 0.06), pytest.param("copula", 0.1, marks=[pytest.mark.exhaustive, BINARY])],
)
def test_against_refits(likelihood, tolerance):
    check_against_refits(likelihood, tolerance)


@pytest.mark.exhaustive
def test_that_catches_a_slab_of_the_wrong_width(monkeypatch):
    plant(monkeypatch, sensitivity._parameters, "-0.5 if", "-0.35 if")
    with pytest.raises(AssertionError, match="Not equal"):
        check_against_refits("normal", 0.06)


RESULTS = {
    "groups": {"by": np.arange(200) % 2},
    "horseshoe": {"prior": "horseshoe"},
    "gwishart": {"prior": "gwishart"},
    "gwishart by groups": {"prior": "gwishart", "by": np.arange(200) % 2},
    "covariance": {"kind": "covariance"},
    "lasso": {"prior": "lasso"},
    "covariance lasso": {"prior": "lasso", "kind": "covariance"},
    "adaptive lasso": {"prior": "adaptive_lasso"},
    "known edges": {"pi": np.where(TRUTH == -0.3, 1.0, 0.4 * (TRUTH != 0))},
    "communities": {"communities": True},
    "subjects": {"subject": np.arange(200) // 10},
    "time": {"time": np.arange(200)},
    "weights": {"weights": 1.0 + np.arange(200) % 3},
    "covariates": {"covariates": np.cos(np.arange(200.0)), "likelihood": "student_t"},
}


@pytest.mark.sampled(quick=3)
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            case,
            marks=[] if case in ("groups", "horseshoe", "gwishart") else pytest.mark.exhaustive,
        )
        for case in RESULTS
    ],
)
def test_any_result_of_learn_graph(case):
    idata = learn(TABLE, draws=150, **RESULTS[case], **UNCHECKED)
    for name in (None, "omega_between") if case == "subjects" else (None,):
        found, summary = pg.prior_sensitivity(idata, name, **QUIET), pg.edge_summary(idata, name)
        common = [column for column in found if column in summary and column != "mcse"]
        pd.testing.assert_frame_equal(found[common], summary[common])
        estimate = found.iloc[:, found.columns.get_loc("lowest") - 1]
        assert ((found["lowest"] <= estimate) & (estimate <= found["highest"])).all()
        assert 0.005 < (found["highest"] - found["lowest"]).max() < 0.85
        assert found["robust"].dtype == bool
    assert len(np.ravel(pg.plot_prior_sensitivity(found))) == 1 + ("by" in RESULTS[case])


@pytest.mark.slow
def test_a_short_run_asks_for_more_draws_and_those_suffice():
    idata = learn(TABLE, kind="covariance", draws=100, **UNCHECKED)
    with pytest.warns(UserWarning, match="Monte Carlo error") as caught:
        pg.prior_sensitivity(idata, draws=20, **QUIET)
    pg.prior_sensitivity(
        idata, draws=int(re.search(r"draws=(\d+)", str(caught[0].message))[1]), **QUIET
    )


@pytest.mark.slow
def test_a_small_group_has_the_worth_of_its_rows_when_it_is_picked():
    gappy = TABLE.mask(np.random.default_rng(0).random(TABLE.shape) < 0.3)
    idata = learn(gappy, by=np.arange(200) < 50, likelihood="normal", draws=150, **UNCHECKED)
    for part in (idata, idata.sel(group=True)):
        assert 0.25 < sensitivity.worth_of_rows(sampled_traces(part, None), 0) < 0.75


def test_what_it_refuses():
    with pm.Model():
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 3), observed=ROWS)
        idata = sample(5, tune=5)
    with pytest.raises(ValueError, match="sample it under each prior"):
        pg.prior_sensitivity(idata)
    with pytest.raises(ValueError, match="factor must be above 1"):
        pg.prior_sensitivity(idata, factor=0.4)
    with pytest.raises(TypeError, match="result of prior_sensitivity"):
        pg.plot_prior_sensitivity(pg.edge_summary(idata))
