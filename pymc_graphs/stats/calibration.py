"""The edge probability that a spike-and-slab prior implies: section 3.1 of Wang (2015)."""

import numpy as np
from scipy.special import expit, logit

from pymc_graphs.backend.aliases import Seed
from pymc_graphs.distributions.spike_slab import SpikeSlabPrecision
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.shrinkage import SpikeSlab
from pymc_graphs.tables.checks import check_count, check_fraction


def calibrate_pi(
    inclusion: float,
    p: int,
    v0: float = 0.02,
    v1: float = 1.0,
    lam: float = 1.0,
    *,
    sweeps: int = 2000,
    random_seed: Seed = None,
) -> float:
    """Return the ``pi`` under which an edge has the prior probability ``inclusion``.

    Positive definiteness favours small entries, so the spike-and-slab prior includes fewer edges
    than ``pi`` says. This runs a chain on the prior and steers ``pi`` by stochastic approximation.

    Parameters
    ----------
    inclusion : float
        The wanted prior probability of each edge, such as ``2 / (p - 1)``.
    p, v0, v1, lam
        As for `SpikeSlabPrecision`, with scalar values.
    sweeps : int, default 2000
        Length of the chain. The relative error is about ``2 / sqrt(sweeps * expected edges)``.
    random_seed : int or Generator, optional

    See Also
    --------
    SpikeSlabPrecision : The prior that it calibrates.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.

    Examples
    --------
    >>> pg.calibrate_pi(0.1, p=20, random_seed=0) > 0.1
    True
    """
    check_fraction("inclusion", inclusion)
    p, sweeps = check_count("p", p, 2), check_count("sweeps", sweeps, 10)
    spike, slab = np.array(float(v0)), np.array(float(v1))
    SpikeSlabPrecision.rv_op.check({"v0": spike, "v1": slab, "lam": np.array(lam)})
    rng = np.random.default_rng(random_seed)
    chain = MatrixChain("precision", np.eye(p) * 4.0 / lam)
    no_scatter = np.zeros((p, p))
    log_odds = [logit(inclusion)]
    spread = inclusion * (1.0 - inclusion)
    # One sweep's share of edges is noisy when few are expected, and then the steps must be small.
    gain = min(0.5, 0.05 * spread * p * p)
    for t in range(sweeps):
        prior = SpikeSlab(p, float(lam), spike, slab, expit(log_odds[-1]))
        chain.sweep(rng, 0.0, no_scatter, prior)
        shortfall = inclusion - chain.z.sum() / (p * (p - 1))
        log_odds.append(log_odds[-1] + gain * (1.0 + t / 50.0) ** -0.6 * shortfall / spread)
    return float(expit(np.mean(log_odds[sweeps // 3 :])))
