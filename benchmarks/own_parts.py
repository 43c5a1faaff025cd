"""What each of our own parts gains over the library, or the general kernel, that could serve."""

from functools import cache
from unittest import mock

from common import QUIET, main, seconds  # isort: skip

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.mode import Mode

import pymc_graphs as pg
from pymc_graphs.backend.interpreter import Interpreter
from pymc_graphs.kernels.latent import missing, series
from pymc_graphs.stats.diagnostics import split_r_hat

OMEGA = np.eye(15) - 0.3 * (np.eye(15, k=1) + np.eye(15, k=-1))
ROWS = pg.simulate.normal_data(OMEGA, 400, random_seed=0)


def _interpreter():
    def fit():
        pg.learn_graph(ROWS, random_seed=1, cores=1, **QUIET)

    @cache
    def in_python(graph):  # the quickest of PyTensor's modes to get ready
        function = graph.compiled({"mode": Mode("py", None)})
        function.trust_input = False
        return function

    def fit_by_pytensor():
        with mock.patch.object(Interpreter, "__call__", lambda self, *x: in_python(self)(*x)):
            fit()

    return "The interpreter, in a default call", "PyTensor's Python mode", fit, fit_by_pytensor


def _workers(method):
    with pm.Model() as model:
        pm.MvNormal("y", tau=pg.SpikeSlabPrecision("omega", 15, 0.0, 1.0, 0.2), observed=ROWS)
    options = {"model": model, "chains": 2, "cores": 2, "mp_ctx": method, "random_seed": 1} | QUIET
    name = f"The chains' processes, by {method}"
    return name, "`pm.sample`", lambda: pg.sample(1000, **options), lambda: pm.sample(**options)


def _r_hat():
    draws = np.random.default_rng(0).normal(size=(2, 1000, 4950))
    labelled = xr.Dataset({"edges": (("chain", "draw", "pair"), draws)})
    ours, theirs = lambda: split_r_hat(draws), lambda: az.rhat(labelled, method="split")
    return "R-hat of 100 nodes' edges", "ArviZ", ours, theirs


def _unlinked(n):
    """Describe independent rows as a series without lags."""
    none, p = np.empty((0, n), np.int64), len(OMEGA)
    laws = series.Laws(np.zeros((1, p)), np.empty((1, 0, p)), OMEGA[None])
    return series.Links(none, none, np.zeros(n, np.int64)), laws


def _gaps():
    rng, rows = np.random.default_rng(0), ROWS.copy()
    gaps, ones = rng.random(rows.shape) < 0.2, np.ones(len(rows))
    patterns, errors, unlinked = missing.find_patterns(gaps), rows.copy(), _unlinked(len(rows))
    return (
        "Missing cells of independent rows",
        "The kernel of a series",
        lambda: [missing.impute(rng, rows, OMEGA, patterns, ones) for _ in range(500)],
        lambda: [
            series.impute_linked(rng, rows, errors, gaps, ones, *unlinked) for _ in range(500)
        ],
    )


def gains():
    """the other's time over ours, on 400 x 15. Five pairs of runs, after one to warm up."""
    parts = _interpreter(), _workers("fork"), _workers("spawn"), _r_hat(), _gaps()
    for name, other, *runs in parts:
        ours, theirs = np.transpose([[seconds(run)[0] for run in runs] for _ in range(6)][1:])
        ratios = theirs / ours
        yield {
            "part": name,
            "beside": other,
            "times as fast": f"{np.median(ratios):.1f}",
            "at worst": f"{ratios.min():.1f}",
        }


if __name__ == "__main__":
    main(gains)
