"""Forward draws from a shrinkage prior."""

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.shrinkage import Shrinkage

_LARGEST_REJECTION = 12
_PRIOR_SWEEPS = 200


def draw_prior(rng: np.random.Generator, prior: Shrinkage) -> Array:
    """Draw by rejection where that succeeds, and otherwise by a chain from a diagonal matrix."""
    if prior.p <= _LARGEST_REJECTION:
        for count in (8, 32, 128, 512, 2048):
            trials = draw_unrestricted(rng, prior, count)
            diagonal = trials.diagonal(axis1=1, axis2=2)
            trials = trials[np.all(np.abs(trials).max(axis=2) <= diagonal.max(), axis=1)]
            accepted = trials[np.linalg.eigvalsh(trials)[:, 0] > 0]
            if len(accepted):
                return accepted[0]
    chain = MatrixChain("precision", np.diag(rng.gamma(2.0, 2.0 / prior.lam, prior.p)))
    nothing = np.zeros((prior.p, prior.p))
    for _ in range(_PRIOR_SWEEPS):
        chain.sweep(rng, 0.0, nothing, prior)
    return chain.matrix


def draw_unrestricted(rng: np.random.Generator, prior: Shrinkage, count: int) -> Array:
    lower = np.tril(prior.draw_entries(rng, (count, prior.p, prior.p)), -1)
    diagonal = rng.exponential(2.0 / prior.lam, (count, prior.p, 1))
    return lower + lower.swapaxes(1, 2) + diagonal * np.eye(prior.p)
