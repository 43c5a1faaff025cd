"""The check refutes a fault planted in each matcher, and what it refutes is corrected for."""

from typing import NamedTuple

import exact
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from analysis.test_unusual_models import SIGMAS, largest_z, solved_rows
from any_model import cholesky, inv, loglik
from components.varying.people import diary
from planted import plant
from support import MILD_ROWS

import pymc_graphs as pg
from pymc_graphs.analysis import check as factors
from pymc_graphs.analysis.forms import Form, FormReader
from pymc_graphs.analysis.logp import log_densities
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend import symbolic
from pymc_graphs.components.copula import CopulaTerm
from pymc_graphs.components.hyperparameters import Hyperparameter, _square, is_conjugate
from pymc_graphs.components.latent_layer import _stands_apart
from pymc_graphs.components.latent_layer.density import Tracer, _unsummed
from pymc_graphs.components.latent_layer.random_effects import _read_mean
from pymc_graphs.components.latent_layer.tables import _non_centred, _root_form, is_white
from pymc_graphs.components.normal_rows import joined_table, read_rows, split_errors
from pymc_graphs.components.regression.matching import _layers, linear_part, mixture_parameters
from pymc_graphs.components.row_scales import find_shared_scales
from pymc_graphs.components.scatter import ScatterTerm
from pymc_graphs.components.series.term import SeriesTerm

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
Y, GROUP = MILD_ROWS, np.arange(8) % 2
COUNTS, X = np.array([[0, 1, 2], [2, 2, 1], [0, 0, 1]]), Y[::-1, :2]


def prior(name="omega", **parameters):
    return pg.SpikeSlabPrecision(name, 3, 0.1, **parameters)


def spread():
    """Its start is 1, at which a wrong power would not show."""
    return pm.LogNormal("s", -0.125, 0.5)


def latent():
    return pm.MvNormal("u", np.zeros(3), tau=prior(), shape=(3, 3))


def white(root):
    return pm.Poisson("y", pt.exp(pm.Normal("z", shape=(3, 3)) @ root.T), observed=COUNTS)


def coefficients():
    return pg.SpikeSlabCoefficients("B", 0.0, 1.0, 0.5, shape=(2, 3))


def solved():
    z = pm.Normal("z", shape=(3, 3))
    u = pt.linalg.solve_triangular(cholesky(prior()).T, z, lower=False, b_ndim=1)
    pm.Poisson("y", pt.exp(u), observed=COUNTS)


def seen_beside_its_rows():
    u = latent()
    pm.Poisson("y", pt.exp(u) * pm.modelcontext(None)["omega"][0, 0], observed=COUNTS)


def spread_with_other_data():
    s = spread()
    pm.MvNormal("y", cov=inv(prior()) * s, observed=Y)
    pm.Normal("other", s, observed=1.2)


def squared_coefficients():
    B = coefficients()
    pm.Normal("y", (X @ B) * (X @ B), observed=Y)


def normal_slopes():
    pm.MvNormal("y", X @ pm.Normal("b", 0.3, 0.7, shape=(2, 3)), tau=prior(), observed=Y)


def subjects_who_vary():
    table, _ = diary(people=4, rows=9, p=3)
    return pg.graph_model(table, "lasso", likelihood="normal", subject="id", time="t")


class Fault(NamedTuple):
    function: object
    right: str
    wrong: str
    model: object


FAULTS = {
    "an inverse's factor": Fault(
        Form.inverse,
        "-power",
        "power",
        lambda: pm.MvNormal("y", cov=inv(prior()) * spread(), observed=Y),
    ),
    "a division": Fault(
        FormReader.read,
        "inputs[1:], -1",
        "inputs[1:], 1",
        lambda: pm.MvNormal("y", tau=prior() / spread(), observed=Y),
    ),
    "the rows of a batch": Fault(
        FormReader._read_rearranged,
        "form.gather(batch, picks)",
        "form.gather(batch, picks[::-1])",
        lambda: pm.MvNormal("y", cov=inv(prior(shape=(2, 3, 3)))[GROUP], observed=Y),
    ),
    "the rows of a stack": Fault(
        FormReader._read_stack,
        "== position",
        "!= position",
        lambda: pm.MvNormal("y", cov=pt.stack([inv(prior()), np.eye(3)])[GROUP], observed=Y),
    ),
    "a mean that starts at zero": Fault(
        read_rows,
        "without_broadcast(mean)",
        "-without_broadcast(mean)",
        lambda: pm.MvNormal("y", pm.Normal("mu", shape=3), tau=prior(), observed=Y),
    ),
    "the degrees of freedom": Fault(
        read_rows,
        "nu[0]",
        "1.01 * nu[0]",
        lambda: pm.MvStudentT("y", nu=4, mu=np.zeros(3), tau=prior(), observed=Y),
    ),
    "the order of missing cells": Fault(
        joined_table,
        'values["missing"]',
        'values["missing"][::-1]',
        lambda: pm.MvNormal("y", tau=prior(), observed=np.where(np.eye(8, 3), np.nan, Y)),
    ),
    "a scatter matrix's count": Fault(
        ScatterTerm.split,
        '{"n": n}',
        '{"n": n + 1}',
        lambda: pg.ScatterMatrix("y", 8, tau=prior(), observed=Y.T @ Y),
    ),
    "the side of a solve": Fault(_non_centred, "op.b_ndim == 2", "True", solved),
    "a root's scale": Fault(
        _root_form,
        ".times([scale, scale.mT])",
        "",
        lambda: white(pm.LogNormal("s", shape=3)[:, None] * cholesky(inv(prior()))),
    ),
    "normals that are not standard": Fault(
        is_white,
        "return all(",
        "return any(",
        lambda: pm.Normal(
            "y", pm.Normal("z", 0, 1.01, shape=Y.shape) @ cholesky(inv(prior())).T, observed=Y
        ),
    ),
    "data that see the matrix": Fault(
        _stands_apart, "not users or any(", "not users and any(", seen_beside_its_rows
    ),
    "data that mix the rows": Fault(
        Tracer._through,
        "incoming[0].max(axis=op.axis, initial=0, keepdims=True)",
        "incoming[0]",
        lambda: pm.Poisson("y", pt.exp(latent().cumsum(axis=0)), observed=COUNTS),
    ),
    "a potential's sign": Fault(
        _unsummed,
        "else -1",
        "else 1",
        lambda: pm.Potential("y", (COUNTS * (u := latent())).sum() - pt.exp(u).sum()),
    ),
    "the sign of random effects": Fault(
        _read_mean,
        "-part if",
        "part if",
        lambda: pm.MvNormal("y", 1.0 - latent()[GROUP], np.eye(3), observed=Y),
    ),
    "a mean that is not linear": Fault(
        linear_part, "involved[:1]", "involved", squared_coefficients
    ),
    "the cells of a design": Fault(
        _layers,
        "= predictors, responses",
        "= predictors, responses[::-1]",
        lambda: pm.Normal("y", X @ coefficients(), observed=Y),
    ),
    "the errors' matrix": Fault(
        split_errors,
        '{"precision": matrix',
        '{"covariance": matrix',
        lambda: pm.MvNormal("y", X @ coefficients(), tau=prior(), observed=Y),
    ),
    "a hyperparameter's use": Fault(
        is_conjugate,
        "use is rv",
        "True",
        lambda: pg.GraphicalLasso("omega", 3, lam=1.01 * pm.Gamma("lam", 2, 2)),
    ),
    "a slab's variance": Fault(
        _square,
        "== 0.5",
        "> 0.4",
        lambda: prior(v1=(pm.InverseGamma("variance", 30, 30)) ** 0.51),
    ),
    "the edges of a probability": Fault(
        Hyperparameter.__init__,
        ".reshape(shape)",
        "[::-1].reshape(shape)",
        lambda: prior(pi=pm.Beta("pi", 2, 2, shape=2)[np.outer(GROUP[1:4], GROUP[1:4])]),
    ),
    "the centre of a normal prior": Fault(
        mixture_parameters, '"centre": centre', '"centre": -centre', normal_slopes
    ),
    "the width of a normal prior": Fault(
        mixture_parameters, '"v1": width', '"v1": width**2', normal_slopes
    ),
    "the users of a shared scale": Fault(
        find_shared_scales, "[rv, *users,", "[rv,", spread_with_other_data
    ),
}


def plan_of(declare):
    with pm.Model() as model:
        declare()
    return read_plan(model)


def claims(plan):
    """Count the claims that a move would rely on."""
    count = sum(len(matrix.candidates) for graph in plan.graphs for matrix in graph.matrices)
    return count + sum(len(getattr(block, "tables", [block])) for block in plan.blocks)


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_refuted(name, monkeypatch):
    *fault, declare = FAULTS[name]
    right = plan_of(declare)
    assert (right.refuted, right.untested, right.refusals) == ([], [], {})
    plant(monkeypatch, *fault)
    wrong = plan_of(declare)
    assert wrong.refuted
    assert not wrong.refusals
    assert claims(wrong) <= claims(right)
    if name != "data that see the matrix":  # whose claim cannot even be evaluated
        assert all("(Refuted: " in claim for claim in wrong.refuted)


@pytest.mark.parametrize(
    ("fault", "mean"),
    [
        (
            (CopulaTerm.of_scores, "scores - mean", "scores + mean"),
            lambda: X @ coefficients(),
        ),
        (
            (CopulaTerm.set_up, "((self.place, _),) =", "self.place, _ = (0,),"),
            lambda: None,
        ),
    ],
)
def test_a_fault_in_the_reading_of_a_copula_is_refuted(monkeypatch, fault, mean):
    def declare():
        pg.GaussianCopula("y", prior(shape=(2, 3, 3))[1], Y, mu=mean())

    right = plan_of(declare)
    assert (right.refuted, right.untested, right.refusals) == ([], [], {})
    plant(monkeypatch, *fault)
    wrong = plan_of(declare)
    # A copula has no density by which it could be corrected for.
    assert wrong.refuted
    assert wrong.refusals


@pytest.mark.slow
def test_a_fault_in_the_normal_law_of_the_subjects_is_refuted(monkeypatch):
    assert not read_plan(subjects_who_vary()).refuted
    right = "        prior = Inputs("
    wrong = f"        parameters = [*parameters[:1], *(1.01 * x for x in parameters[1:])]\n{right}"
    plant(monkeypatch, SeriesTerm._block, right, wrong)
    assert "PyMC's logp changes" in read_plan(subjects_who_vary()).refuted[0]


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
def test_the_posterior_is_right_in_spite_of_a_faulty_matcher(monkeypatch):
    plant(monkeypatch, *FAULTS["the side of a solve"][:3])
    model, weights = solved_rows(3), loglik(SIGMAS + 0.49 * np.eye(3), 1.5 * Y[:3]).sum(1)
    assert "Refuted: z for matrix" in str(read_plan(model))
    assert largest_z(model, weights) < exact.LIMIT


def test_a_matcher_that_raises_leaves_its_term_to_the_rest(monkeypatch):
    plant(monkeypatch, Form.inverse, "-power", "power // 0")
    plan = plan_of(FAULTS["an inverse's factor"].model)
    assert str(plan.graphs[0]) == "Terms of omega: corrected y"
    assert "ZeroDivisionError" in plan.refuted[0]


@pytest.mark.parametrize("variable", [prior, coefficients])
def test_a_dependent_that_was_overlooked_joins_the_rest(variable, monkeypatch):
    plant(monkeypatch, symbolic.dependents, "in model.potentials", "in []")
    plan = plan_of(lambda: pm.Potential("bound", -abs(variable()[0, 1])))
    assert str(plan).endswith(": corrected bound")


def test_a_rest_that_differs_from_pymc_is_refused(monkeypatch):
    def declare():
        pm.Normal("y", pm.Uniform("s", 0, prior()[0, 0]), observed=0.3)

    assert not plan_of(declare).refusals
    plant(monkeypatch, log_densities, "jacobian=True", "jacobian=False")
    with pm.Model(), pytest.raises(ValueError, match=r"'omega'.*\['y', 's'\] is not what PyMC"):
        declare()
        pg.sample()
    another_way = plan_of(lambda: pm.Normal("y", pm.Uniform("s") * prior()[0, 0], observed=0.3))
    assert str(another_way) == "Terms of omega: corrected y"


def test_a_term_that_is_too_large_to_check_is_listed(monkeypatch):
    monkeypatch.setattr(factors, "_MOST_COPIED", 50)
    plan = plan_of(FAULTS["the rows of a batch"].model)
    assert str(plan) == "Terms of omega: conjugate y\nNot tested: y"
