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
from pymc_graphs.kernels.latent.scores import Scores, sweep_linked
from pymc_graphs.kernels.latent.series import unlinked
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


def _scores():
    rng, n = np.random.default_rng(0), len(ROWS)
    scores = Scores(rng, np.round(ROWS), anchored=True)
    table = scores.values.T.copy()
    linked = table, table.copy(), np.arange(n), scores.order, scores.ends, *unlinked(n, OMEGA)
    return (
        "The law of a column of independent scores",
        "That of a series",
        lambda: [scores.sweep(rng, OMEGA) for _ in range(500)],
        lambda: [sweep_linked(rng, *linked) for _ in range(500)],
    )


def gains():
    """the other's time over ours, on 400 x 15. Five pairs of runs, after one to warm up."""
    parts = _interpreter(), _workers("fork"), _workers("spawn"), _r_hat(), _scores()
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
