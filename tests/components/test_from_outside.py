"""The manual's worked example: a component outside the package, which needs no edit inside."""

import re

import exact
import numpy as np
import pymc as pm
import pytest
from support import MILD_ROWS, ROOT, sample, values

import pymc_graphs as pg
from pymc_graphs.analysis import plan
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.step import moves

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture
def laplace_model():
    """Return a function that runs the example, with some of its text changed, and uses it."""
    page = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    source = re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[0]
    registered = plan.COMPONENTS.copy(), moves.MOVES.copy()

    def build(right="@register\n", wrong="@register\n", factor=None):
        assert source.count(right) == 1
        exec(source.replace(right, wrong), names := {})
        with pm.Model() as model:
            omega = pg.SpikeSlabPrecision("omega", 3, 0.0, pi=0.4)
            tau = omega if factor is None else factor * omega
            names["LaplaceRows"]("y", tau, observed=2 * MILD_ROWS)
        return model

    yield build
    plan.COMPONENTS[:], moves.MOVES[:] = registered


def assert_has_the_exact_posterior(model):
    draws = values(sample(2000, model=model), "omega")
    prior, rows = exact.spike_slab_prior(600_000, 3, 0.0, 1.0, 0.4)[0], 2 * MILD_ROWS
    distances = np.sqrt(np.sum(rows @ prior * rows, axis=-1))
    weights = 0.5 * len(rows) * np.linalg.slogdet(prior)[1] - distances.sum(axis=1)
    reference = exact.weighted_mean(exact.matrix_features(prior), weights)
    exact.assert_matches(exact.matrix_features(draws), reference)


def test_it_is_sampled_conjugately_and_exactly(laplace_model):
    model = laplace_model()
    assert str(read_plan(model)) == "Terms of omega: conjugate y"
    assert_has_the_exact_posterior(model)


def test_a_slightly_wrong_move_fails_that_test(laplace_model):
    with pytest.raises(AssertionError, match="z = "):
        assert_has_the_exact_posterior(laplace_model("rng.wald(1 / ", "rng.wald(1.1 / "))


@pytest.mark.parametrize(
    "change", [{"right": "- lengths.sum()", "wrong": "- 1.001 * lengths.sum()"}, {"factor": 2.0}]
)
def test_a_claim_that_pymc_refutes_is_corrected_for(laplace_model, change):
    found = read_plan(laplace_model(**change))
    assert str(found.graphs[0]) == "Terms of omega: corrected y"
    assert "PyMC's logp changes" in found.refuted[0]
