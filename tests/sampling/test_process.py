"""Sampling leaves the process as it found it, and copes with the limits that it is given."""

import os
import signal
import subprocess
import sys

import joblib
import numpy as np
import psutil
import pymc as pm
import pytensor
import pytest
from numba.core import caching
from support import ROWS, learn, values

import pymc_graphs as pg
from pymc_graphs.backend import resources as memory
from pymc_graphs.backend.resources import check_memory
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.sampling.result import Store

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
TABLE = np.random.default_rng(0).normal(size=(80, 3))


def test_windows_on_threads_leave_pytensor_as_it_was():
    before = pytensor.config.mode, pytensor.config.optimizer, pytensor.config.linker
    with joblib.parallel_config("threading"):
        pg.rolling_graphs(TABLE, 40, 8, n_jobs=3, draws=4, tune=2, progressbar=False)
    assert (pytensor.config.mode, pytensor.config.optimizer, pytensor.config.linker) == before


LIMITS_IN_A_THREAD = """
import threading
from threadpoolctl import threadpool_info, threadpool_limits
from pymc_graphs.backend.resources import one_blas_thread

def limit():
    with threadpool_limits(1, "blas"):
        print({x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"})

with one_blas_thread():
    pass
threading.Thread(target=limit).start()
"""


@pytest.mark.slow
def test_other_threads_can_still_limit_blas():
    """The tests' own process has one thread throughout."""
    command, environment = [sys.executable, "-c", LIMITS_IN_A_THREAD], {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output(command, env=os.environ | environment, text=True) == "{1}\n"


def test_a_kernel_runs_although_the_disk_is_full(monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    def double(x):
        return 2 * x

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert kernel(double)(2) == 4


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interpreted", "interruptible")
def test_a_second_ctrl_c_keeps_the_draws(monkeypatch):
    level_chains = Store.level_chains

    def press_again(store):
        signal.raise_signal(signal.SIGINT)
        return level_chains(store)

    def press(trace, draw):
        if draw.draw_idx == 30:
            monkeypatch.setattr(Store, "level_chains", press_again)
            signal.raise_signal(signal.SIGINT)

    handler = signal.getsignal(signal.SIGINT)
    with pytest.warns(UserWarning, match="interrupted"):
        idata = learn(TABLE, draws=50, tune=10, callback=press)
    assert values(idata, "omega").shape[1] >= 19
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.usefixtures("interpreted")
def test_a_dimension_named_like_a_statistic_is_refused_before_sampling():
    with pm.Model(coords={"omega_n_edges": range(3), "other": range(3)}):
        omega = pg.SpikeSlabPrecision("omega", dims=("omega_n_edges", "other"))
        pm.MvNormal("y", tau=omega, observed=ROWS)
        with pytest.raises(ValueError, match="'omega_n_edges' is also a statistic"):
            pg.sample(callback=lambda **_: pytest.fail("It sampled."), **QUIET)


@pytest.mark.usefixtures("interpreted")
def test_a_step_need_not_be_blocked():
    with pm.Model():
        omega = pg.GraphicalLasso("omega", 3)
        pm.MvNormal("y", tau=omega, observed=ROWS)
        options = {"draws": 5, "tune": 5, "cores": 1} | QUIET
        runs = [
            pg.sample(step=pg.PrecisionGibbs([omega], blocked=b), **options) for b in (False, True)
        ]
    np.testing.assert_array_equal(*(values(run, "omega") for run in runs))


def test_the_memory_guard_heeds_a_container(monkeypatch, tmp_path):
    (limit := tmp_path / "memory.limit_in_bytes").write_text("1000000\n")
    check_memory(100)
    monkeypatch.setattr(memory, "_CGROUP_LIMITS", (tmp_path / "absent", limit))
    with pytest.raises(MemoryError, match="A graph on 100 variables"):
        check_memory(100)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="This system has no such limit.")
def test_the_memory_guard_heeds_ulimit(monkeypatch):
    monkeypatch.setattr(
        psutil.Process, "rlimit", lambda *_: (psutil.Process().memory_info().data + 10**8,) * 2
    )
    check_memory(100)
    with pytest.raises(MemoryError):
        check_memory(1000)
