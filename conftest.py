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
    parser.addoption("--every", type=int, default=1, help="of over three cases, run one in so many")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    cases = defaultdict(list)
    for item in items:
        cases[item.nodeid.partition("[")[0]].append(item)
    every = config.getoption("--every")
    kept = {item for some in cases.values() for item in some[:: every if len(some) > 3 else 1]}
    items[:] = [item for item in items if item in kept]


@pytest.fixture(autouse=True)
def _spawning(request):
    if request.config.getoption("--spawn"):
        multiprocessing.set_start_method("spawn", force=True)
        request.getfixturevalue("moving_at_once")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, pm=pm, pg=pg)
