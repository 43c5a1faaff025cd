"""How soon the first answer comes, on two cores."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from unittest import mock

from common import QUIET, ROOT, dataset, main, seconds  # isort: skip

import numpy as np

import pymc_graphs as pg
from pymc_graphs.terms.reading import read_plan
from pymc_graphs.terms.refusals import Unsupported

# It has no main guard.
SCRIPT = """
import multiprocessing, time
import numpy as np, pymc_graphs as pg

multiprocessing.set_start_method({method!r})
omega = np.eye(15) - 0.3 * (np.eye(15, k=1) + np.eye(15, k=-1))
rows, start = pg.simulate.normal_data(omega, 400, random_seed=0), time.time()
idata = pg.learn_graph(rows, random_seed=1, {options})
fit = time.time() - start
print(pg.edge_summary(idata))
print(fit, time.time())
"""
BARE = "import time, pymc\nprint(0, time.time())"


def _run(code, folder):
    """Return the seconds from starting Python to the last print, and those of the fit."""
    environment = {key: value for key, value in os.environ.items() if "NUM_THREADS" not in key}
    environment |= {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    with open(script := os.path.join(folder, "script.py"), "w") as file:
        file.write(code)
    start = time.time()
    done = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, check=True
    )
    fit, end = map(float, done.stdout.split()[-2:])
    return end - start, fit


def first_answer():
    """400 x 15, from starting Python to a printed edge_summary, in bare imports of PyMC."""
    compileall.compile_dir(ROOT / "pymc_graphs", quiet=1)  # as pip does
    for prior in ("spike_slab", "gwishart"):
        script = SCRIPT.format(method="fork", options=f"prior={prior!r}")
        with tempfile.TemporaryDirectory() as folder:
            cold = _run(script, folder)[0]
            bare, warm = np.transpose(
                [[_run(code, folder)[0] for code in (BARE, script)] for _ in range(9)]
            )
        unit = np.median(bare)
        yield {
            "prior": prior,
            "import pymc, s": unit,
            "empty caches": cold / unit,
            "warm caches": np.median(warm) / unit,
            "at worst": warm.max() / unit,
        }


def spawned():
    """the same with processes that start afresh, over the forked run. Medians of three."""
    with tempfile.TemporaryDirectory() as folder:
        _run(SCRIPT.format(method="fork", options=""), folder)
        for mcse in (0.02, 0.002, 0.001):
            scripts = [SCRIPT.format(method=m, options=f"mcse={mcse}") for m in ("fork", "spawn")]
            forked, fresh = np.median(
                [[_run(code, folder) for code in scripts] for _ in range(3)], 0
            )
            yield {
                "mcse": mcse,
                "forked fit, s": forked[1],
                "ratio of the scripts": fresh[0] / forked[0],
                "ratio of the fits": fresh[1] / forked[1],
            }


def reading():
    """seconds to read the model of 500 x 15 answers, with and without the check of that reading."""
    rows = dataset("random", 15)
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(15), np.cov(rows.T), 500)
    gaps = np.where(np.random.default_rng(1).random(rows.shape) < 0.01, np.nan, rows)
    groups, place = np.arange(500) % 2, np.arange(500)
    calls = {
        "plain": (rows, {}),
        "1% missing": (gaps, {}),
        "G-Wishart": (rows, {"prior": "gwishart"}),
        "student_t": (rows, {"likelihood": "student_t"}),
        "by": (rows, {"by": groups}),
        "subject and time": (rows, {"subject": place // 25, "time": place % 25}),
        "poisson": (np.random.default_rng(2).poisson(np.exp(rows)), {"likelihood": "poisson"}),
    }
    for name, (table, arguments) in calls.items():
        whole, unchecked = [], []
        for _ in range(7):
            whole.append(seconds(partial(read_plan, pg.graph_model(table, **arguments)))[0])
            with mock.patch.multiple("pymc_graphs.terms.reading", **_no_check()):
                unchecked.append(seconds(partial(read_plan, pg.graph_model(table, **arguments)))[0])
        cost = np.median(whole) - np.median(unchecked)
        yield {"call": name, "reading": np.median(whole), "of which the check": cost}


def _no_check():
    check = mock.MagicMock()
    check.return_value.strays.return_value = []
    check.return_value.factors.graphs_with.return_value = []
    check.return_value.attempt.side_effect = lambda *names: suppress(Unsupported)
    return {"Check": check, "readings": mock.Mock()}


def large_summary():
    """edge_summary of 1,000 nodes with as many draws as the default memory holds."""
    truth = np.eye(1000) - 0.3 * np.kron(np.eye(500), [[0, 1], [1, 0]])
    rows = pg.simulate.normal_data(truth, 1050, random_seed=0)
    idata = pg.learn_graph(rows, draws=22, tune=15, random_seed=1, **QUIET)
    times = [seconds(partial(pg.edge_summary, idata))[0] for _ in range(3)]
    yield {
        "stored draws": 2 * idata["posterior"].sizes["draw"],
        "seconds": np.median(times),
        "at worst": max(times),
    }


if __name__ == "__main__":
    main(first_answer, spawned, reading, large_summary)
