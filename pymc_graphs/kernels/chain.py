"""A Markov chain on one matrix under a shrinkage prior."""

import numpy as np

from pymc_graphs.kernels import covariance, precision
from pymc_graphs.kernels.entries import EntryPrior
from pymc_graphs.kernels.jit import Array
from pymc_graphs.kernels.linalg import inverse, inverse_is_accurate


class MatrixChain:
    """Holds a precision or covariance matrix, with its inverse and its indicators."""

    def __init__(self, kind: str, matrix: Array) -> None:
        self._sweep = precision.sweep if kind == "precision" else covariance.sweep
        self.matrix, self.inverse = np.array(matrix, order="C"), inverse(matrix)
        self.z = np.zeros(matrix.shape, bool)

    def sweep(
        self,
        rng: np.random.Generator,
        n: float,
        scatter: Array,
        lam: float,
        prior: EntryPrior,
        block: bool = False,
    ) -> None:
        """Update every column, and recompute the inverse if rounding has built up in it."""
        self._sweep(rng, self.matrix, self.inverse, float(n), scatter, lam, prior, self.z, block)
        if not inverse_is_accurate(self.matrix, self.inverse):
            self.inverse = inverse(self.matrix)
