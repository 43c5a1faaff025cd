"""Condensed rows have the statistics of all the rows, whatever the mean is made of."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import plant
from support import matrix_plan, sample, values

import pymc_graphs as pg
from pymc_graphs.analysis.inputs import perturbed
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.components import condensed_rows as condensed
from pymc_graphs.components.condensed_rows import _combined, _condensed_rows, _Condenser
from pymc_graphs.components.latent_layer.tables import LatentComponent
from pymc_graphs.components.regression.matching import RegressionBlock

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
]
N, _rng = 120, np.random.default_rng(0)
Y, X = _rng.normal(size=(N, 3)), _rng.normal(size=(N, 2))
SUBJECT, GROUP = _rng.integers(5, size=N), _rng.integers(2, size=N)
GAPPY = np.where(_rng.random(Y.shape) < 0.03, np.nan, Y)


def coefficients(name, *shape):
    return pg.SpikeSlabCoefficients(name, 0.1, 1.0, shape=shape)


def effects():
    return pm.MvNormal("u", np.zeros(3), tau=pg.GraphicalLasso("between", 3), shape=(5, 3))


def lags():
    means = effects()[SUBJECT]
    return means + (np.roll(Y, 1, axis=0) - means) @ coefficients("B", 3, 3)


MEANS = {
    "a regression": lambda: coefficients("a", 3) + X @ coefficients("B", 2, 3),
    "one regressor": lambda: 2.0 - X[:, :1] * coefficients("b", 3) / pm.LogNormal("s"),
    "whole numbers": lambda: pt.dot(GROUP[:, None], coefficients("B", 1, 3)),
    "two crossed effects": lambda: effects()[SUBJECT] + coefficients("G", 2, 3)[GROUP],
    "lags about the subjects' means": lags,
}
UNCONDENSED = {
    "a random slope": lambda: X[:, :1] * effects()[SUBJECT],
    "a curve": lambda: pt.tanh(X @ coefficients("B", 2, 3)),
    "a ratio": lambda: coefficients("b", 3) / (9.0 + X[:, :1]),
    "a random index": lambda: effects()[pm.Categorical("k", np.full(5, 0.2), shape=N)],
    "a mean for each row": lambda: pm.Normal("m", shape=(N, 3)),
}


def build(mean, rows=Y, by=False):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3, 0.1, shape=(2, 3, 3) if by else None)
        covariance = pt.linalg.inv(omega)
        pm.MvNormal("y", mean(), covariance[GROUP] if by else covariance, observed=rows)
    (term,) = matrix_plan(model, omega).terms
    return model, term


def assert_same_statistics(model, term):
    point = perturbed(model.initial_point())
    few, whole = term.condensed(point), term.inputs(point)
    assert len(term.residuals(few)) <= len(term.residuals(whole)) / 2
    for ours, theirs in zip(term.statistics(few), term.statistics(whole), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize(("rows", "by"), [(Y, False), (GAPPY, True)], ids=["whole", "gaps, by"])
def test_a_linear_mean_is_condensed_for_every_move(mean, rows, by):
    model, term = build(MEANS[mean], rows, by)
    assert_same_statistics(model, term)
    plan = read_plan(model)
    assert not plan.refuted and not plan.untested
    tables = [table.inputs for part in plan.blocks_of(RegressionBlock) for table in part.tables]
    layers = [
        layer for graph in plan.graphs for layer in graph.matrices[0].of_kind(LatentComponent)
    ]
    tables += [table for layer in layers for table in layer.tables]
    assert tables and all("counts" in table.fixed for table in tables)


@pytest.mark.parametrize("mean", UNCONDENSED)
def test_any_other_mean_keeps_its_rows(mean):
    model, term = build(UNCONDENSED[mean])
    assert "counts" not in term.condensed.fixed
    assert not read_plan(model).refuted


@pytest.mark.parametrize(
    ("function", "right", "wrong"),
    [
        (_condensed_rows, "means[cells[positions]]", "means[cells[positions[0]]]"),
        (_Condenser._fill, "np.sqrt(counts)[:, None]", "np.sqrt(counts + 1)[:, None]"),
        (_Condenser._fill, "np.ones(len(gappy))", "np.zeros(len(gappy))"),
    ],
)
def test_the_check_refutes_a_fault(function, right, wrong, monkeypatch):
    plant(monkeypatch, function, right, wrong)
    with pm.Model() as model:
        pm.MvNormal("y", lags(), tau=pg.SpikeSlabPrecision("omega", 3, 0.1), observed=GAPPY)
    refuted = {reading.split(" (")[0] for reading in read_plan(model).refuted}
    assert {"y_observed for omega", "y_unobserved for omega"} & refuted


def test_new_data_are_condensed_again():
    with pm.Model() as model:
        x, y = pm.Data("x", X), pm.Data("rows", Y)
        omega = pg.SpikeSlabPrecision("omega", 3, 0.1)
        pm.MvNormal("y", x @ coefficients("B", 2, 3), tau=omega, observed=y)
        steps = [pg.PrecisionGibbs(), pg.CoefficientGibbs()]
        pm.set_data({"x": X[::-1][:90], "rows": Y[:90] + X[::-1][:90, :1]})
        slopes = values(sample(30, tune=10, step=steps), "B").mean(axis=(0, 1))
    np.testing.assert_allclose(slopes, [[1, 1, 1], [0, 0, 0]], atol=0.35)
    assert_same_statistics(model, matrix_plan(model, omega).terms[0])


@pytest.mark.slow
@pytest.mark.parametrize("mean", ["two crossed effects", "lags about the subjects' means"])
def test_a_chain_is_the_same_with_all_its_rows(mean, monkeypatch):
    """Each move draws from the same law, and so turns one stream of numbers into the same draws."""
    with build(MEANS[mean], GAPPY, True)[0]:
        few = sample(4, tune=0, chains=1)
    monkeypatch.setattr(condensed, "_WORTHWHILE", 0.0)
    with build(MEANS[mean], GAPPY, True)[0]:
        whole = sample(4, tune=0, chains=1)
    for name in few["posterior"].data_vars:
        np.testing.assert_allclose(values(few, name), values(whole, name), rtol=1e-6, atol=1e-8)


@given(st.integers(0, 1000), st.integers(1, 40), st.floats(-8, 8))
def test_the_cross_products_of_each_group_are_kept_in_any_units(seed, n, size):
    rng = np.random.default_rng(seed)
    rows, cells = (
        10**size * (5 + rng.normal(size=(n, 3))),
        _combined([rng.integers(6, size=n)], n),
    )
    few, counts, origins = _condensed_rows(rows, cells, cells % 2)
    for group in np.unique(cells % 2):
        old, new = rows[cells % 2 == group], few[cells[origins] % 2 == group]
        np.testing.assert_allclose(new.T @ new, old.T @ old, rtol=1e-10)
        assert counts[cells[origins] % 2 == group].sum() == len(old)


def test_a_design_that_varies_is_read_again_where_its_layout_changes():
    with pm.Model() as model:
        B, gate = coefficients("B", 2, 3), pm.Normal("gate", shape=3)
        pm.MvNormal("y", (X[:8] @ B) * pt.maximum(gate, 0), np.eye(3), observed=Y[:8])
    (table,) = read_plan(model).blocks_of(RegressionBlock)[0].tables
    point, design = model.initial_point() | {"B": np.arange(6.0).reshape(2, 3)}, None
    for gate in ([1.0, 1.0, 1.0], [2.0, 2.0, 2.0], [2.0, 0.5, -1.0], [1.0, 1.0, 1.0]):
        design = table.design(point | {"gate": np.array(gate)}, (8, 3), 3, design)
        expected = X[:8] @ point["B"] * np.maximum(gate, 0)
        np.testing.assert_allclose(design.times(point["B"].ravel(), 3), expected)
