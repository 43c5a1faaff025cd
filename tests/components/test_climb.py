"""A corrected chain must start near the posterior's mass, even where the rest flattens out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import chain_precision, values

import pymc_graphs as pg

PRIORS = {
    "spike_slab": lambda p: pg.SpikeSlabPrecision("omega", p),
    "learned": lambda p: pg.GWishart("omega", pg.BernoulliGraph("graph", p)),
}


@pytest.mark.slow
@pytest.mark.sampled(quick=2)
@pytest.mark.parametrize("prior", PRIORS)
def test_chains_leave_the_plateau_where_the_error_explains_a_variance(prior):
    p, n = 8, 5000
    truth = chain_precision(p, 0.45)
    error = np.diag(np.linalg.inv(truth).diagonal() * 3 / 7)
    scatter = n * (np.linalg.inv(truth) + error)
    with pm.Model():
        covariance = pt.linalg.inv(PRIORS[prior](p)) + error
        pg.ScatterMatrix("S", n, cov=covariance, observed=scatter)
        idata = pg.sample(
            2,
            tune=2,
            chains=16,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    # No entry has a posterior standard deviation above 0.1. About one chain in 50 stays behind
    # under a learned graph, and a climb of only 12 steps leaves more than half of them.
    distances = np.abs(values(idata, "omega") - truth).max(axis=(1, 2, 3))
    assert np.sum(distances > 0.5) <= 1
