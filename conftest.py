import gc
import logging
import multiprocessing
from collections import defaultdict

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import pymc_graphs as pg
from pymc_graphs.sampling import workers

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)
# Recording where each node of a graph was made takes a fifth of the time under pytest's deep stack.
pytensor.config.traceback__limit = 0
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def interpreted():
    """Skip compiling, for tests that evaluate a graph only a few times."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def moving_at_once(monkeypatch):
    """Make even a short run start fresh processes, and wait for them after its first draws."""
    move = workers.Workers._try_to_move

    def wait_and_move(self):
        for connection in self._processes:
            assert connection.poll(120)
        return move(self)

    monkeypatch.setattr(workers, "_START_SECONDS", 0.0)
    monkeypatch.setattr(workers.Workers, "_try_to_move", wait_and_move)


def pytest_addoption(parser):
    parser.addoption("--spawn", action="store_true", help="start processes as Windows does")


def _tier(item):
    if item.get_closest_marker("exhaustive"):
        return "exhaustive"
    return "slow" if item.get_closest_marker("slow") else "quick"


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Under `sampled(quick=n)` one in n quick cases stays quick, and likewise for `slow=n`."""
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled"):
            cases[item.nodeid.partition("[")[0], _tier(item)].append(item)
    for (_, tier), some in cases.items():
        every = some[0].get_closest_marker("sampled").kwargs.get(tier, 1)
        for place, item in enumerate(some):
            if place % every:
                item.add_marker("slow" if tier == "quick" else "exhaustive")


def pytest_collection_finish():
    # What has been imported lives to the end, so the collector need not walk through it again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _spawning(request):
    if request.config.getoption("--spawn"):
        multiprocessing.set_start_method("spawn", force=True)
        request.getfixturevalue("moving_at_once")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, pm=pm, pg=pg)
