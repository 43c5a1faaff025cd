"""Slopes under ``pm.Normal``, which `pg.sample` draws from their conjugate law."""

import exact
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from components.test_scalars import RUN, assigned
from planted import plant
from support import COVARIANCE, values

import pymc_graphs as pg
from pymc_graphs.components.regression.step import CoefficientVector, NormalGibbs
from pymc_graphs.step.base import GraphStep

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
    pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning"),
    pytest.mark.filterwarnings("ignore:The prior .* swamps"),
]
_rng = np.random.default_rng(3)
X = _rng.normal(1.0, 1.0, (30, 1))
Y = _rng.multivariate_normal([0.5, 0, -1], COVARIANCE, 30) + X * [0, 1, 0.3]
CENTRES, WIDTHS = np.array([1.0, -0.5, 0.0, 0.4, 0.4, 0.4]), np.repeat([0.3, 0.2], 3)


def test_against_the_closed_form():
    rows = Y.copy()
    rows[:8, 0] = np.nan
    with pm.Model():
        alpha = pm.Normal("alpha", CENTRES[:3], WIDTHS[:3])
        beta = pm.Normal("beta", pm.Data("centre", 0.4), 0.2, shape=(1, 3))
        # A matrix this tightly held is known.
        omega = pg.GWishart("omega", np.ones((3, 3)), 1e9, 1e9 * COVARIANCE)
        pm.MvNormal("y", alpha + X @ beta, tau=omega, observed=rows)
        idata = pg.sample(1000, chains=1, **RUN | {"tune": 5})
    assert "diverging" not in idata["sample_stats"]
    seen = ~np.isnan(rows).ravel()
    design = np.kron(np.column_stack([np.ones(30), X]), np.eye(3))[seen]
    weighted = design.T @ np.linalg.inv(np.kron(np.eye(30), COVARIANCE)[np.ix_(seen, seen)])
    covariance = np.linalg.inv(weighted @ design + np.diag(WIDTHS**-2))
    mean = covariance @ (weighted @ rows.ravel()[seen] + CENTRES / WIDTHS**2)
    gaps = np.dstack([values(idata, "alpha"), values(idata, "beta")[:, :, 0]]) - mean
    exact.assert_matches(np.dstack([gaps, gaps**2]), (np.r_[0 * mean, covariance.diagonal()], 0))


def test_the_closed_form_catches_a_prior_that_is_off_centre(monkeypatch):
    plant(monkeypatch, CoefficientVector.refresh, '"centre").astype(float)', '"centre") * 0.85')
    with pytest.raises(AssertionError, match="z = "):
        test_against_the_closed_form()


MEANS = {
    "plain": (lambda: X @ pm.Normal("b", shape=(1, 3)), True),
    "random width": (lambda: X @ pm.Normal("b", 0, pm.HalfNormal("s"), shape=(1, 3)), False),
    "not linear": (lambda: X @ pm.math.exp(pm.Normal("b", shape=(1, 3))), False),
    "a product": (lambda: pm.Normal("a") * X @ pm.Normal("b", shape=(1, 3)), False),
    "beside NUTS": (lambda: pm.Laplace("a", 0, 1) + X @ pm.Normal("b", shape=(1, 3)), False),
    "random loadings": (
        lambda: pm.Normal("f", shape=(30, 1)) @ pg.SpikeSlabCoefficients("b", 0.1, 1, shape=(1, 3)),
        False,
    ),
    "wide": (lambda: pm.Normal("f", shape=(30, 5)) @ np.arange(1.0, 16.0).reshape(5, 3), False),
    "transformed": (
        lambda: X * pm.Normal("b", 1, transform=pm.distributions.transforms.log),
        False,
    ),
}


@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("case", MEANS)
def test_which_slopes_are_taken_from_nuts(case):
    mean, is_taken = MEANS[case]
    with pm.Model() as model:
        pm.MvNormal("y", mean(), tau=pg.GraphicalLasso("omega", 3), observed=Y)
    steps = assigned(model)
    assert any(isinstance(step, NormalGibbs) for step in steps) == is_taken
    assert all(isinstance(step, GraphStep) for step in steps) == is_taken


def test_options_for_nuts_or_another_use_leave_the_slopes_to_it():
    with pm.Model() as model:
        slopes = pm.Normal("b", shape=(1, 3))
        pm.MvNormal("y", X @ slopes, tau=pg.GraphicalLasso("omega", 3), observed=Y)
        assert any(isinstance(step, pm.NUTS) for step in assigned(model, target_accept=0.9))
        pm.Potential("penalty", -abs(slopes).sum())
    assert any(isinstance(step, pm.NUTS) for step in assigned(model))


def test_a_centre_that_uses_the_shape_of_another_variable_is_left_to_nuts():
    with pm.Model() as model:
        omega = pg.GraphicalLasso("omega", 3)
        slopes = pm.Normal("b", pt.eye(omega.shape[0]), 0.1, shape=(3, 3))
        pm.MvNormal("y", Y[:-1] @ slopes, tau=omega, observed=Y[1:])
    assert any(isinstance(step, pm.NUTS) for step in assigned(model))
