"""What the tests of ratios show of the kernels' source must hold for the compiled kernels too."""

import importlib

import numpy as np
import pytest
from scripted import PACKAGE, assert_close, catches

from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.panels import combine

P, N = 11, 25
ROWS = np.random.default_rng(0).normal(size=(N, P)).cumsum(axis=1) / 2.0
SCATTER = ROWS.T @ ROWS


class Compiled:
    def __getitem__(self, name):
        return importlib.import_module(PACKAGE + name)


def shrinkage(kind, v0):
    def sweeps(kernels, rng):
        prior = kernels["columns.priors"].SpikeSlab(P, 1.0, *map(np.array, (v0, 1.0, 0.3)))
        chain = kernels["columns.chain"].MatrixChain(kind, np.eye(P), "auto")
        for _ in range(3):
            chain.sweep(rng, N, SCATTER, prior)
        return chain.matrix

    return sweeps


def gwishart(kernels, rng):
    chain = kernels["gwishart.chain"].GraphChain(P, [3.0], [np.eye(P)], 1)
    log_odds = np.where(np.eye(P), -np.inf, -1.0)
    kernels["gwishart.state"].load(chain.state, 0, 3.0 + N, np.eye(P) + SCATTER, np.eye(P))
    chain.sweep(rng, chain.start(rng, log_odds), log_odds)
    return chain.state.omega[0]


CHAINS = {
    "precision": shrinkage("precision", 0.05),
    "point_mass": shrinkage("precision", 0.0),
    "covariance": shrinkage("covariance", 0.05),
    "gwishart": gwishart,
}


@pytest.mark.parametrize("chain", CHAINS)
@catches("numerics.linalg: <<root.T>> @ root")
def test_the_source_runs_as_the_compiled_kernel(kernels, chain):
    draws = (CHAINS[chain](source, np.random.default_rng(0)) for source in (kernels, Compiled()))
    assert_close(*draws, 1e-7)


@kernel
def _combine(rows, weights, base, out):
    combine(rows, weights, -0.5, base, out)


@pytest.mark.parametrize("count", [0, 1, 6])
def test_combine_at_every_width(count):
    rng = np.random.default_rng(0)
    for width in range(1, 80):
        rows, weights, memory = rng.normal(size=(7, width)), rng.normal(size=(9, 2)), np.ones(90)
        _combine(rows, weights[:count, 1], rows[-1], memory[:width])
        assert_close(memory[:width], rows[-1] - 0.5 * weights[:count, 1] @ rows[:count])
        assert np.all(memory[width:] == 1.0)
