"""A new likelihood or prior is one class and one entry of its registry."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import chain_precision, learn

import pymc_graphs as pg
from pymc_graphs.study.likelihoods import LIKELIHOODS
from pymc_graphs.study.priors import PRIORS
from pymc_graphs.study.study import Likelihood, Prior
from pymc_graphs.tables.audit import Weaknesses, examine
from pymc_graphs.tables.reading import read_cells

pytestmark = pytest.mark.usefixtures("interpreted")
LOGS = pd.DataFrame(
    pg.simulate.normal_data(chain_precision(4, 0.45), 300, random_seed=0) + 2, columns=list("abcd")
)
AMOUNTS, ARM = np.exp(LOGS), np.arange(300) % 2
CHAIN = {("a", "b"), ("b", "c"), ("c", "d")}


class LogNormal(Likelihood):
    name = "lognormal"
    variables = ("logs",)
    weaknesses = Weaknesses(outliers=False)
    goes_with = ("by", "covariates", "subject", "trend")
    has_link = True
    takes_lags = False

    def check(self, study):
        if np.any(study.rows <= 0):
            raise ValueError("likelihood='lognormal' needs positive values.")

    def working_values(self, study):
        return np.log(study.rows)

    def observe(self, study, block, parameters):
        logs = np.log(study.rows[block.rows])
        pm.MvNormal("logs", block.mean, block.covariance, observed=logs, dims=block.dims)


class FixedSlab(Prior):
    name = "fixed_slab"
    has_edges = True

    def declare(self, study, network):
        scale = network.level.scale
        return pg.SpikeSlabPrecision(network.name, v0=0, v1=1, scale=scale, dims=network.dims)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, LogNormal.name, LogNormal())
    monkeypatch.setitem(PRIORS, FixedSlab.name, FixedSlab())


def test_a_new_likelihood_is_fitted():
    amounts = AMOUNTS.mask(np.eye(300, 4, dtype=bool))
    idata = learn(amounts, likelihood="lognormal", compute_convergence_checks=False)
    assert set(pg.select_graph(idata).edges) == CHAIN
    posterior = idata["posterior"]
    error = 3 * LOGS.sem().max()
    np.testing.assert_allclose(posterior["mean"].mean(["chain", "draw"]), 2, atol=error)
    assert posterior.attrs["likelihood"] == "lognormal"
    # The imputed cells are left out, whatever the likelihood calls them.
    assert "logs_unobserved" in pg.graph_model(amounts, likelihood="lognormal").named_vars
    assert {"logs", "logs_unobserved"} & set(posterior.data_vars) == {"logs_unobserved"}


def test_a_new_likelihood_takes_the_designs():
    data = AMOUNTS.assign(logs=ARM, x=np.sin(np.arange(300)), person=np.arange(300) // 10)
    model = pg.graph_model(
        data, likelihood="lognormal", by="logs", covariates="x", subject="person"
    )
    assert model.named_vars_to_dims["omega"] == ("logs label", "node", "node_")
    assert {"beta", "omega_between", "subject_mean"} <= set(model.named_vars)


def test_a_new_prior_is_fitted():
    idata = learn(LOGS, "fixed_slab", compute_convergence_checks=False)
    assert set(pg.select_graph(idata).edges) == CHAIN
    assert idata["posterior"].attrs["prior"] == "fixed_slab"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"likelihood": "gamma"}, "'poisson', 'lognormal'; got 'gamma'"),
        ({"prior": "flat"}, "'horseshoe', 'fixed_slab'; got 'flat'"),
        ({"prior": "fixed_slab", "kind": "covariance"}, "'spike_slab', 'lasso'; got"),
        ({"likelihood": "lognormal", "data": -AMOUNTS}, "needs positive values"),
        ({"likelihood": "lognormal", "n": 300}, "likelihood='lognormal' needs the rows"),
        ({"likelihood": "lognormal", "exposure": ARM + 1}, "Pass likelihood='poisson'"),
        (
            {"likelihood": "lognormal", "time": np.arange(300)},
            "'normal' or 'student_t' or 'copula', or pass lags=0",
        ),
    ],
)
def test_refusals_follow_the_registries(call, message):
    with pytest.raises(ValueError, match=message):
        pg.graph_model(**{"data": AMOUNTS} | call)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [("normal", {"outlier", "rare"}), ("student_t", {"spike", "rare"}), ("copula", set())],
)
def test_the_audit_is_the_same_by_name_and_by_entry(name, kinds):
    rare = np.arange(300) == 7
    faulty = LOGS.assign(e=rare, f=rare | (np.arange(300) == 90))
    faulty.loc[40, "a"] = 1e4
    findings = examine(read_cells(faulty), LIKELIHOODS[name].weaknesses)
    assert findings == examine(read_cells(faulty), name)
    assert {finding.kind for finding in findings} == kinds


def test_a_pair_that_nobody_declared_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(LogNormal, "goes_with", ("covariates",))
    with pytest.raises(ValueError, match=r"by cannot go with likelihood='lognormal'\. Leave out"):
        pg.graph_model(AMOUNTS, likelihood="lognormal", by=ARM)
    assert "beta" in pg.graph_model(AMOUNTS, likelihood="lognormal", covariates=ARM)
