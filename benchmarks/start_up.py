"""How soon the first answer comes, on two cores."""

import compileall
import os
import subprocess
import sys
import tempfile
import time

from common import ROOT, main  # isort: skip

import numpy as np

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
    """400 x 15, from starting Python to a printed edge_summary, beside a bare import of PyMC."""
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
            "`import pymc`, s": f"{unit:.1f}",
            "first use, s": f"{cold:.0f}",
            "later uses, s": f"{np.median(warm):.1f}",
            "in imports of PyMC": f"{np.median(warm) / unit:.1f}",
            "at worst": f"{warm.max() / unit:.1f}",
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
                "`mcse`": mcse,
                "forked fit, s": f"{forked[1]:.1f}",
                "ratio for the fit": f"{fresh[1] / forked[1]:.1f}",
                "for the whole script": f"{fresh[0] / forked[0]:.1f}",
            }


if __name__ == "__main__":
    main(first_answer, spawned)
