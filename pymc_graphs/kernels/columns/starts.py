"""Starting matrices that suit the data and differ from chain to chain."""

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import inverse


def dispersed_start(
    rng: np.random.Generator,
    kind: str,
    n: float,
    scatter: Array,
    lam: float,
    diagonal: bool = False,
) -> Array:
    """Return the sample covariance or its inverse, with a random ridge and random rescaling.

    A ``diagonal`` start has no edge under a point mass, where a full one would have them all.
    """
    scatter = np.diag(scatter.diagonal()) if diagonal else scatter
    covariance = (scatter + lam * np.eye(len(scatter))) / (n + 2.0)
    ridge = 10.0 ** rng.uniform(-2.0, 0.0) * min(1.0, len(scatter) / (n + 1.0))
    covariance += ridge * np.diag(covariance.diagonal())
    spread = np.exp(0.3 * rng.standard_normal(len(scatter)))
    covariance *= np.outer(spread, spread)
    return inverse(covariance) if kind == "precision" else covariance
