"""Large sparse graphs, in which a column changes the covariance of its own component alone."""

import numpy as np
import pymc as pm
import pytest
from scripted import Kernels, assert_close, catches
from support import values

import pymc_graphs as pg


def swept(kernels, p=12):
    """Return a chain after some collapsed sweeps of pairs of nodes, in units that differ widely."""
    rng, units = np.random.default_rng(0), np.logspace(-4, 4, p)
    rows = rng.normal(size=(200, p))
    rows[:, 1::2] += rows[:, ::2]
    scatter = rows.T @ rows * np.outer(units, units)
    chain = kernels["columns.chain"].MatrixChain("precision", np.diag(units**-2), "auto")
    chain._finish = lambda *arguments: None  # which would mend the inverse
    parts = np.full((p, p), np.inf), np.outer(units, units) ** 2, np.full((p, p), 0.2)
    for _ in range(6):
        prior = kernels["columns.entries"].EntryPrior(*parts)
        chain.collapse(rng, 200, scatter, 1e-8, prior, alone=True)
    return chain.matrix * np.outer(units, units), chain.inverse / np.outer(units, units)


@catches("numerics.panels: += <<factor * x[k]>>")
def test_sparse_updates_give_the_chain_of_dense_ones(kernels):
    kernels["numerics.panels"]._LEAST_SPARSE, kernels["numerics.panels"]._MOST_SPARSE = 0, 0.3
    dense_terms = kernels.watch("numerics.panels", "add_term")
    (omega, sigma), (expected, _) = swept(kernels), swept(Kernels())
    assert_close(omega, expected)
    assert_close(omega @ sigma, np.eye(12))
    assert len(dense_terms) < 6 * 12


@pytest.mark.filterwarnings("ignore::pymc_graphs.DataWarning")
def test_a_large_graph_with_a_learned_pi_starts_sparse():
    rows = np.random.default_rng(0).normal(size=(200, 150))
    with pm.Model():
        omega = pg.SpikeSlabPrecision("omega", 150, 0.0, 0.2, pm.Beta("pi", 1, 1))
        pm.MvNormal("y", tau=omega, observed=rows)
        idata = pg.sample(
            1, tune=0, chains=1, random_seed=1, quiet=True, compute_convergence_checks=False
        )
    assert values(idata, "omega_n_edges", "sample_stats").item() < 300
