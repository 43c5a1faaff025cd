"""Starting matrices that suit the data and differ from chain to chain."""

import numpy as np

from pymc_graphs.kernels.jit import Array
from pymc_graphs.kernels.linalg import inverse


def dispersed_covariance(rng: np.random.Generator, n: float, scatter: Array, lam: float) -> Array:
    """Return the sample covariance with a random ridge and randomly rescaled variables."""
    covariance = (scatter + lam * np.eye(len(scatter))) / (n + 2.0)
    ridge = 10.0 ** rng.uniform(-2.0, 0.0) * min(1.0, len(scatter) / (n + 1.0))
    covariance += ridge * np.diag(covariance.diagonal())
    spread = np.exp(0.3 * rng.standard_normal(len(scatter)))
    return covariance * np.outer(spread, spread)


def dispersed_precision(rng: np.random.Generator, n: float, scatter: Array, lam: float) -> Array:
    """Return the inverse of a `dispersed_covariance`."""
    return inverse(dispersed_covariance(rng, n, scatter, lam))
