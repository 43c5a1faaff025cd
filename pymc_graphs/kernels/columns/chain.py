"""A Markov chain on one matrix under a shrinkage prior."""

import numpy as np

from pymc_graphs.kernels.columns import covariance, precision
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.columns.shrinkage import Shrinkage
from pymc_graphs.kernels.columns.tight_pairs import move_pairs, tight_pairs
from pymc_graphs.kernels.numerics.jit import Array
from pymc_graphs.kernels.numerics.linalg import inverse, inverse_is_accurate

METHODS = ("auto", "scan", "block")
# Up to these sizes, "auto" follows each column's scan by a joint draw of all its loosely held
# entries. That costs nothing where they are few, and mixes like "block" where they are many.
_LARGEST_JOINT = {"precision": 50, "covariance": 300}


class MatrixChain:
    """Holds a precision or covariance matrix, with its inverse and its indicators."""

    def __init__(self, kind: str, matrix: Array, method: str = "scan") -> None:
        self._sweep = precision.sweep if kind == "precision" else covariance.sweep
        self.matrix, self.inverse = np.array(matrix, order="C"), inverse(matrix)
        self.z = np.zeros(matrix.shape, bool)
        self._moves_pairs = kind == "precision" and method != "block"
        p = len(matrix)
        # A joint draw of p**(2/3) entries keeps a sweep O(p^3).
        whole = method == "auto" and p <= _LARGEST_JOINT[kind]
        self._options = method == "block", p if whole else max(12, int(p ** (2 / 3)))

    def sweep(self, rng: np.random.Generator, n: float, scatter: Array, prior: Shrinkage) -> None:
        """Draw the latent scales and then every column."""
        self.update(rng, n, scatter, prior.lam, prior.draw_latents(rng, self.matrix), random=True)

    def update(
        self,
        rng: np.random.Generator,
        n: float,
        scatter: Array,
        lam: float,
        entries: EntryPrior,
        *,
        random: bool,
    ) -> None:
        """Draw every column; or, unless ``random``, move it towards its conditional mode."""
        matrices = self.matrix, self.inverse
        self._sweep(
            rng, *matrices, float(n), scatter, float(lam), entries, self.z, *self._options, random
        )
        if random and self._moves_pairs and n > 0 and len(pairs := tight_pairs(scatter)):
            move_pairs(rng, *matrices, float(n), scatter, float(lam), entries, self.z, pairs)
        if not inverse_is_accurate(self.matrix, self.inverse):
            self.inverse = inverse(self.matrix)
