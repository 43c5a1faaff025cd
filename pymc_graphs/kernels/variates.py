"""Random variates that NumPy lacks, or draws inaccurately at the extremes."""

import numpy as np

from pymc_graphs.kernels.jit import Array, kernel


@kernel
def wishart_root(rng: np.random.Generator, df: float, p: int) -> Array:
    """Return Bartlett's lower triangular ``T``, with ``T T' ~ Wishart(df, I)``.

    A whole ``df`` below ``p`` gives the singular law.
    """
    root = np.zeros((p, p))
    for k in range(p):
        if df > k:
            root[k, k] = np.sqrt(rng.gamma(0.5 * (df - k), 2.0))
            for i in range(k + 1, p):
                root[i, k] = rng.standard_normal()
    return root
