"""Neither Ctrl-C, an error nor the way that processes start can lose a run."""

import itertools
import logging
import os
import signal
import subprocess
import sys
import threading
import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from generated import generate
from pymc.step_methods.compound import BlockedStep
from support import ROOT, ROWS, learn, values

import pymc_graphs as pg
from pymc_graphs.backend.versions import get_group
from pymc_graphs.sampling import chains, result, workers

pytestmark = pytest.mark.usefixtures("interpreted")
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
TABLE = np.random.default_rng(0).normal(size=(40, 4))


class Counter(BlockedStep):
    """Counts its iterations in a variable, outside any ``sampling_state``, and acts at the 30th."""

    stats_dtypes_shapes = {}  # noqa: RUF012

    def __init__(self, vars, act=None, holds=None):
        self.vars, self.act, self.holds, self.count = vars, act, holds, 0

    def step(self, point):
        self.count += 1
        if self.count == 30 and self.act is not None:
            self.act()
        return point | {"count": np.array(float(self.count))}, []


def run(act=None, holds=None, **kwargs):
    with pm.Model() as model:
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 3, 0.1), observed=ROWS)
        step = Counter([model.rvs_to_values[pm.Flat("count")]], act, holds)
        return pg.sample(**{"draws": 40, "tune": 10, "step": step} | QUIET | kwargs)


def fail():
    raise ZeroDivisionError("in a step")


@pytest.mark.parametrize("cores", [1, 2])
def test_an_error_in_a_step_hands_back_what_was_drawn(cores):
    with pytest.raises(ZeroDivisionError, match="in a step") as caught:
        run(fail, cores=cores)
    assert "attribute idata" in caught.value.__notes__[-1]
    kept, whole = values(caught.value.idata, "omega"), values(run(cores=1), "omega")
    assert 0 < kept.shape[1] <= 19
    assert all(any(np.array_equal(chain, other[: len(chain)]) for other in whole) for chain in kept)
    assert pg.edge_summary(caught.value.idata)["probability"].notna().all()


def test_an_error_during_tuning_has_nothing_to_hand_back():
    with pytest.raises(ZeroDivisionError) as caught:
        run(fail, tune=100, cores=1)
    assert not hasattr(caught.value, "idata")


def test_a_process_that_dies_is_an_error_and_not_a_hang():
    with pytest.raises(RuntimeError, match="has died"):
        run(lambda: os._exit(1), cores=2)


def test_a_warning_in_another_process_is_heard_in_this_one():
    with pytest.warns(UserWarning, match="from a step"):
        run(lambda: warnings.warn("from a step", stacklevel=1), cores=2)


def test_a_warning_that_is_an_error_still_hands_back_the_whole_result():
    with pytest.raises(UserWarning, match="not the mcse") as caught:
        learn(TABLE, draws=20, tune=10, mcse=1e-5, max_draws=20)
    assert values(caught.value.idata, "mean").shape == (2, 20, 4)


@pytest.mark.parametrize(("later", "kept"), [(1, 20), (7, 23), (40, 40), (51, 25)])
def test_ctrl_c_while_the_run_goes_on_keeps_every_chain(later, kept):
    calls, options = [], {"draws": 20, "tune": 5}

    def interrupt(trace, draw):
        calls.append(draw)
        if len(calls) == 2 * 25 + later:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match=f"interrupted.* {kept} draws of 2 of the 2 chains"):
        idata = learn(TABLE, mcse=1e-5, callback=interrupt, **options | QUIET)
    attributes = idata["posterior"].attrs
    step, whole = attributes["thinning"], learn(TABLE, **options | QUIET | {"draws": 60})
    expected = values(whole, "omega")[:, step - 1 :: step][:, :kept]
    np.testing.assert_array_equal(values(idata, "omega"), expected)
    assert attributes["edge_mcse"] > 0


def test_each_chain_has_its_own_step_even_if_that_cannot_be_pickled():
    with pytest.warns(UserWarning, match="not the mcse"):
        idata = run(holds=threading.Lock(), cores=1, mcse=1e-5, max_draws=80)
    np.testing.assert_array_equal(values(idata, "count"), 2 * [range(12, 91, 2)])


def test_ctrl_c_while_the_result_is_put_together(monkeypatch):
    stack = result._stack

    def press_ctrl_c(*arguments):
        signal.raise_signal(signal.SIGINT)
        return stack(*arguments)

    monkeypatch.setattr(result, "_stack", press_ctrl_c)
    assert values(run(cores=1), "omega").shape == (2, 40, 3, 3)


def moved_midway(sample, monkeypatch):
    """Sample as usual, and with the chains pickled during tuning and after it."""

    def advance(runners, in_turns):
        for _ in range(2):
            yield from itertools.islice(chains.advance(runners), 3)
            pickled = cloudpickle.dumps(runners)
            assert b"numba.core" not in pickled
            runners = cloudpickle.loads(pickled)
        yield from chains.advance(runners)

    results = [sample()]
    monkeypatch.setattr(workers, "advance", advance)
    results.append(sample())
    for group in ("posterior", "sample_stats"):
        first, second = (get_group(idata, group) for idata in results)
        timed = [name for name in first if "time" in name or "perf_counter" in name]
        xr.testing.assert_identical(*(g.drop_vars(timed).drop_attrs() for g in (first, second)))


SHORT = {"draws": 16, "tune": 8, "chains": 1, "cores": 1} | QUIET
PLACE = np.arange(40)
DESIGNS = [
    {"prior": "gwishart", "by": PLACE % 2},
    {"prior": "lasso", "subject": PLACE // 5, "time": PLACE % 5},
    {"kind": "covariance", "likelihood": "student_t"},
    {"prior": "gwishart", "likelihood": "copula", "covariates": np.sin(PLACE)},
    pytest.param({"prior": "horseshoe", "likelihood": "poisson"}, marks=pytest.mark.slow),
]


@pytest.mark.sampled(quick=2)
@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: ", ".join(design))
def test_a_chain_that_is_moved_goes_on_as_if_it_had_stayed(design, monkeypatch):
    table = np.where(np.eye(40, 4), np.nan, np.round(np.exp(1 + TABLE / 2)))
    moved_midway(lambda: learn(table, **design, **SHORT), monkeypatch)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(30))
def test_so_does_the_chain_of_a_generated_model(seed, monkeypatch):
    recipe = generate(seed)
    if recipe.refusal is not None or recipe.design.has("no matrix"):
        pytest.skip("pg.sample does not take this model")
    moved_midway(lambda: pg.sample(model=recipe.build(), **SHORT), monkeypatch)


def test_a_short_run_starts_no_fresh_process(monkeypatch):
    monkeypatch.setattr(workers, "_START_SECONDS", 2.5)
    monkeypatch.setattr(workers, "fresh_processes", fail)
    spawned = run(cores=2, mp_ctx="spawn")
    np.testing.assert_array_equal(values(spawned, "omega"), values(run(cores=1), "omega"))


@pytest.mark.slow
@pytest.mark.usefixtures("moving_at_once")
def test_chains_that_cannot_be_moved_stay(caplog):
    with caplog.at_level(logging.WARNING, "pymc"):
        idata = run(holds=threading.Lock(), cores=2, mp_ctx="spawn")
    assert "cannot be moved" in caplog.text
    assert values(idata, "omega").shape == (2, 40, 3, 3)


SCRIPT = """
import multiprocessing, os, signal, sys
import numpy as np, pymc_graphs as pg

multiprocessing.set_start_method(sys.argv[1])
print("The script runs.", flush=True)

def press_ctrl_c(trace, draw):
    if multiprocessing.active_children():
        counted.append(draw.chain)
        if len(counted) == 3000:
            os.killpg(0, signal.SIGINT)

counted, rows = [], np.random.default_rng(0).normal(size=(100, 8))
idata = pg.learn_graph(rows, mcse=1e-6, max_draws=10**8, cores=2, callback=press_ctrl_c)
print(idata["posterior"].sizes["chain"], "chains;", multiprocessing.active_children())
"""


@pytest.mark.sampled(slow=2)
@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it sends a signal to a group of processes")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_script_without_a_main_guard_under_a_real_ctrl_c(method, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, script, method],
        capture_output=True,
        text=True,
        timeout=300,
        cwd=ROOT,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    assert done.stdout.count("The script runs.") == 1
    assert "2 chains; []" in done.stdout, done.stderr
    assert "Sampling was interrupted" in done.stderr
    assert "Traceback" not in done.stderr
