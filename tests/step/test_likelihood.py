"""Reading (n, S) from a model, against PyMC's own logp; and leaving the rest to that logp."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import COVARIANCE, ROWS, likelihood_of, matrix_plan, sample, values

import pymc_graphs as pg
from pymc_graphs.analysis.logp import StackLogp

pytestmark = pytest.mark.usefixtures("interpreted")
inv = pt.linalg.inv
D = np.array([0.5, 2.0, 3.0])
X = np.random.default_rng(0).normal(size=(8, 2))


def normal(name="y", rows=ROWS, **kwargs):
    return pm.MvNormal(name, observed=rows, **kwargs)


def positive(name="s", **kwargs):
    return pm.LogNormal(name, **kwargs)


def between(d, omega):
    return pt.diag(d) @ omega @ pt.diag(d)


def stacked(omega, index):
    return pt.stack([inv(omega), inv(pg.SpikeSlabPrecision("other", 3)), 2 * inv(omega)])[index]


CONJUGATE = {
    "tau": lambda o: normal(tau=o),
    "cov": lambda o: normal(cov=inv(o)),
    "chol": lambda o: normal(chol=pt.linalg.cholesky(inv(o))),
    "named": lambda o: normal(cov=pm.Deterministic("sigma", inv(o.T))),
    "one row": lambda o: normal(rows=ROWS[0], tau=o),
    "panel": lambda o: normal(rows=ROWS.reshape(2, 4, 3), mu=ROWS[:4] / 3, tau=o),
    "mean": lambda o: normal(mu=pm.Normal("mu", shape=3), tau=o),
    "scalar mean": lambda o: normal(mu=pm.Normal("mu"), tau=o),
    "regression": lambda o: normal(mu=X @ pm.Normal("beta", shape=(2, 3)), tau=o),
    "scalar": lambda o: normal(tau=2 * o * positive()),
    "divided": lambda o: normal(cov=inv(o) / positive() ** 2),
    "diagonal": lambda o: normal(tau=between(positive(shape=3), o)),
    "numpy diagonal": lambda o: normal(cov=pt.dot(np.diag(D), inv(o)).dot(np.diag(D))),
    "outer": lambda o: normal(tau=o / pt.outer(s := positive(shape=3), s)),
    "numpy outer": lambda o: normal(tau=o * np.outer(D * [1, -1, 1], D * [1, -1, 1])),
    "broadcast": lambda o: normal(cov=(s := positive(shape=3))[:, None] * inv(o) * s),
    "row weights": lambda o: normal(cov=inv(o) / positive(shape=8)[:, None, None]),
    "row scales": lambda o: normal(
        cov=(s := positive(shape=(8, 3)))[:, :, None] * inv(o) * s[:, None, :]
    ),
    "two": lambda o: (normal(tau=o), normal("z", ROWS[:3] + 1, tau=3 * o)),
    "latent": lambda o: pm.Normal("y", pm.MvNormal("x", tau=o, shape=(8, 3)), observed=ROWS),
    "mixture": lambda o: normal(cov=stacked(o, pm.Categorical("z", [0.4, 0.3, 0.3], shape=8))),
    "groups": lambda o: normal(cov=stacked(o, np.array([0, 1, -1, 0, 1, 1, 2, 0]))),
    "scatter": lambda o: pg.ScatterMatrix("S", 2, tau=o, observed=ROWS[:2].T @ ROWS[:2]),
    "scaled scatter": lambda o: pg.ScatterMatrix(
        "S", 8, cov=between(positive(shape=3), inv(o)), observed=ROWS.T @ ROWS
    ),
    "shape only": lambda o: (normal(tau=o), pm.Normal("x", pt.zeros_like(o[0]))),
}


@pytest.mark.parametrize("case", CONJUGATE)
def test_statistics_reproduce_the_logp(case):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3, default_transform=None)
        CONJUGATE[case](omega)
    rng, start = np.random.default_rng(0), model.initial_point()
    likelihood = likelihood_of(model, omega)
    point = {
        name: rng.normal(size=v.shape) if v.dtype.kind == "f" else rng.integers(3, size=v.shape)
        for name, v in start.items()
    }
    likelihood = likelihood.at(point)
    n, scatter = likelihood.current
    logp = model.compile_logp([rv for rv in model.basic_RVs if rv is not omega])
    gaps = []
    for _ in range(9):
        root = rng.normal(size=(3, 6))
        matrix = root @ root.T
        ours = n / 2 * np.linalg.slogdet(matrix)[1] - np.sum(scatter * matrix) / 2
        gaps.append(logp(point | {"omega": matrix}) - ours)
    assert n > 0
    np.testing.assert_allclose(gaps, gaps[0], rtol=1e-8)


def test_fixed_data_are_reduced_once():
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3, pi=pm.Beta("pi", 1, 1))
        normal(mu=X @ pm.Data("beta", np.ones((2, 3))), tau=omega)
    point = model.initial_point()
    likelihood = likelihood_of(model, omega)
    likelihood = likelihood.at(point)
    first = likelihood.current
    likelihood = likelihood.at(point)
    assert likelihood.current is first


NOT_CONJUGATE = {
    "hidden at the start": lambda o: normal(tau=o + pm.Normal("s") ** 2 * np.eye(3)),
    "hidden factor": lambda o: normal(tau=o * (1 + pm.Normal("s") ** 2 * np.eye(3))),
    "factors that cancel": lambda o: normal(cov=inv(o * (1 + np.eye(3))) * (1 + np.eye(3))),
    "tiny data": lambda o: normal(rows=ROWS * 1e-8, tau=o + np.eye(3)),
    "huge data": lambda o: normal(rows=ROWS * 1e8, cov=inv(o) + np.eye(3)),
    "bound": lambda o: pm.Potential("y", pt.switch(o[0, 0] < 100, 0.0, -np.inf)),
    "as covariance": lambda o: normal(cov=o),
    "in the mean": lambda o: normal(mu=o[0], tau=o),
    "only in the mean": lambda o: normal(mu=o[0], cov=np.eye(3)),
    "own scale": lambda o: normal(tau=o * o[0, 0]),
    "correlation": lambda o: normal(cov=between(pt.diag(inv(o)) ** -0.5, inv(o))),
    "square": lambda o: normal(tau=o @ o),
    "rotated": lambda o: normal(tau=pt.dot(np.tri(3), o).dot(np.tri(3).T)),
    "one-sided": lambda o: normal(tau=o * positive(shape=3)),
    "block": lambda o: normal(rows=ROWS[:, :2], tau=o[:2, :2]),
    "permuted": lambda o: normal(tau=o[[1, 0, 2]][:, [1, 0, 2]]),
    "marginal mixture": lambda o: pm.Mixture(
        "y", [0.5, 0.5], [pm.MvNormal.dist(m, tau=o) for m in (D, -D)], observed=ROWS
    ),
    "count of entries": lambda o: pm.Potential("y", -1.0 * (o > 1).nonzero()[0].size),
    "masked shape": lambda o: pm.Normal("y", pt.ones_like(o[o > 1]).sum(), observed=0.3),
    "entry": lambda o: pm.Normal("y", o[0, 1], observed=0.3),
    "hyperparameter": lambda o: pg.SpikeSlabPrecision("y", 3, lam=o[0, 0]),
    "hidden by a switch": lambda o: normal(tau=o * (1 + pm.Bernoulli("s", 0.1) * np.eye(3))),
    "weighted": lambda o: normal(tau=o, total_size=16),
}


@pytest.mark.parametrize("case", NOT_CONJUGATE)
def test_other_dependents_are_left_to_their_logp(case):
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3, default_transform=None, initval=2 * COVARIANCE)
        NOT_CONJUGATE[case](omega)
    point = model.initial_point()
    plan = matrix_plan(model, omega)
    assert (plan.terms, plan.nonconjugate) == ([], [model["y"]])
    rest = StackLogp(model, [omega], plan.nonconjugate)
    expected = model.compile_logp(model["y"])(point)
    assert rest.logp(point["omega"][None], rest.given(point)) == pytest.approx(expected)


def test_the_gradient_of_the_rest_and_its_finite_differences():
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3)
        y = normal(tau=omega)
    rest, expected = (
        StackLogp(model, [omega], [y]).compiled(None),
        4 * np.linalg.inv(COVARIANCE) - ROWS.T @ ROWS / 2,
    )
    np.testing.assert_allclose(rest.gradient(COVARIANCE[None], [])[0], expected)
    np.testing.assert_allclose(rest._differences(COVARIANCE[None], [])[0], expected, atol=1e-3)


REFUSED = {
    "batched tau": lambda o: normal(rows=ROWS[:3], tau=o * positive(shape=3)[:, None, None]),
    "minibatch": lambda o: normal(rows=pm.Minibatch(ROWS, batch_size=2), tau=o, total_size=8),
    "minibatch in a potential": lambda o: pm.Potential(
        "y", -(pm.Minibatch(ROWS, batch_size=2) @ o).sum()
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_other_dependents_are_refused_by_name(case):
    with pm.Model():
        REFUSED[case](pg.SpikeSlabPrecision("omega", 3))
        with pytest.raises(ValueError, match=r"'omega'.* 'y' depends on it.*Write 'y' as"):
            pg.PrecisionGibbs()


def test_plain_sampling_refuses_too():
    with pm.Model():
        REFUSED["batched tau"](pg.SpikeSlabPrecision("omega", 3))
        with pytest.raises(ValueError, match="PyMC's own logp is wrong"):
            sample()


def test_each_matrix_gets_its_own_data():
    rng = np.random.default_rng(0)
    with pm.Model():
        for name, size in (("a", 1.0), ("b", 2.0)):
            omega = pg.SpikeSlabPrecision(name, 3)
            normal(f"y_{name}", size * rng.normal(size=(4000, 3)), tau=omega)
        idata = sample(30, tune=10)
    for name, size in (("a", 1.0), ("b", 0.25)):
        np.testing.assert_allclose(values(idata, name).mean((0, 1)).diagonal(), size, rtol=0.1)
    with pytest.raises(ValueError, match=r"var_name must be one of \['a', 'b'\]"):
        pg.edge_summary(idata)
