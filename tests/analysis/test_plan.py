"""A model is read once, its plan can be printed, and the driver needs to know no move."""

import gc
import inspect
import pickle
import weakref

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from any_model import inv
from generated import generate
from support import MILD_ROWS, sample, values

import pymc_graphs as pg
from pymc_graphs.analysis import planning
from pymc_graphs.analysis.check import Points
from pymc_graphs.analysis.planning import read_plan
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.distributions.parameters import is_graph_prior
from pymc_graphs.step.moves import MOVES, Move, Stage

pytestmark = pytest.mark.usefixtures("interpreted")
COUNTS = np.array([[0, 1, 2], [2, 2, 1], [0, 0, 1]])


def larger_model():
    with pm.Model() as model:
        omega = pg.SpikeSlabPrecision("omega", 3, 0.1, pi=pm.Beta("pi", 2, 2))
        B = pg.SpikeSlabCoefficients("B", 0.0, 1.0, 0.5, shape=(2, 3))
        cov, rows = inv(omega) * pm.LogNormal("s", 0, 0.2), pm.Data("rows", MILD_ROWS)
        pm.MvNormal("y", MILD_ROWS[::-1, :2] @ B, cov, observed=rows)
        u = pm.MvNormal("u", np.zeros(3), tau=omega, shape=(3, 3))
        pm.Poisson("counts", pt.exp(u), observed=COUNTS)
        pm.Potential("small", -abs(omega[0, 2]))
    return model


def test_a_plan_can_be_printed():
    assert str(read_plan(larger_model())).splitlines() == [
        "Terms of omega: conjugate y; latent rows u; corrected small",
        "Shared scale of omega: s",
        "Conjugate pi: pi",
        "Terms of B: conjugate y",
    ]


@pytest.mark.sampled(quick=2)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("sampler", [pm.sample, pg.sample])
def test_a_model_is_read_once_for_all_its_steps(sampler, monkeypatch):
    readings, read = [], planning._read
    monkeypatch.setattr(planning, "_read", lambda model: readings.append(model) or read(model))
    quiet = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
    with larger_model() as model:
        sampler(2, tune=2, chains=2, cores=1, **quiet)
    assert readings == [model]


def test_a_model_that_has_changed_is_read_again():
    with larger_model() as model:
        plans = [read_plan(model), read_plan(model)]
        pm.set_data({"rows": 2 * MILD_ROWS})
        plans.append(read_plan(model))
        pm.Potential("more", -model["omega"][0, 0])
        plans.append(read_plan(model))
    assert plans[0] is plans[1] is not plans[2]
    assert "corrected small, more" in str(plans[3])


def test_a_plan_does_not_keep_its_model_alive():
    model = larger_model()
    read_plan(model)
    reference, model = weakref.ref(model), None
    gc.collect()
    assert reference() is None


class CountSweeps(Move):
    stage = Stage.POINT

    @classmethod
    def find(cls, chain, model, compile_kwargs):
        move = cls()
        move.stats = {"count": np.int64}
        yield move

    def init(self, rng, chain):
        self.state = 0
        return chain

    def step(self, rng, chain):
        self.state += 1
        return chain.with_stats({"count": self.state})


def test_a_new_move_needs_no_edit_of_the_driver(monkeypatch):
    draws = []
    for moves in (MOVES, [CountSweeps, *MOVES[::-1]]):
        monkeypatch.setattr("pymc_graphs.step.moves.MOVES", moves)
        with pm.Model():
            omega = pg.SpikeSlabPrecision("omega", 3, 0.1)
            pm.MvStudentT("y", nu=4, mu=np.zeros(3), tau=omega, observed=MILD_ROWS)
            idata = sample(3, tune=2)
        draws.append(values(idata, "omega"))
    np.testing.assert_array_equal(*draws)
    np.testing.assert_array_equal(values(idata, "count", "sample_stats"), 2 * [[3, 4, 5]])


def test_a_move_cannot_write_to_the_point_that_others_read(monkeypatch):
    def step(self, rng, chain):
        chain.point["omega"] = np.eye(3)

    monkeypatch.setattr(CountSweeps, "step", step)
    monkeypatch.setattr("pymc_graphs.step.moves.MOVES", [CountSweeps, *MOVES])
    with pm.Model():
        pg.SpikeSlabPrecision("omega", 3, 0.0)
        with pytest.raises(TypeError, match="does not support item assignment"):
            pg.PrecisionGibbs()


@pytest.mark.parametrize("name", [name for name in pg.__all__ if name.endswith("Gibbs")])
def test_a_step_shows_its_signature(name):
    parameters = list(inspect.signature(getattr(pg, name)).parameters)
    assert parameters[0] == "vars"
    assert {"sweeps", "model", "rng"} <= set(parameters)


@pytest.mark.parametrize(
    "path", ["modes.results\nMode", "modes.results\nModePath", "stats.normalizer\nLogEstimate"]
)
def test_the_classes_of_results_stand_where_released_pickles_look(path):
    assert pickle.loads(f"cpymc_graphs.{path}\n.".encode()).__name__ == path.split()[1]


@pytest.mark.parametrize("seed", range(12))
def test_the_interpreter_agrees_with_pytensor(seed):
    recipe = next(r for r in map(generate, range(seed, 1000, 12)) if r.refusal is None)
    model = recipe.build()
    terms = [rv for rv in model.basic_RVs if not rv.name.endswith("__seal")] + model.potentials
    logps = model.logp([term for term in terms if not is_graph_prior(term)], sum=False)
    far, _ = next(iter(Points(model, model.initial_point())))
    point = [far[value.name] for value in model.value_vars]
    function = pytensor.function(model.value_vars, logps, on_unused_input="ignore")
    results = Interpreter(model.value_vars, logps)(*point)
    for actual, expected in zip(results, function(*point), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9)
