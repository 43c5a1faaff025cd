"""A Markov chain on one matrix under a shrinkage prior."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_graphs.kernels import covariance, precision
from pymc_graphs.kernels.entries import EntryPrior
from pymc_graphs.kernels.jit import Array
from pymc_graphs.kernels.linalg import inverse, inverse_is_accurate

if TYPE_CHECKING:
    from pymc_graphs.kernels.shrinkage import Shrinkage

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
        p = len(matrix)
        # A joint draw of p**(2/3) entries keeps a sweep O(p^3).
        whole = method == "auto" and p <= _LARGEST_JOINT[kind]
        self._options = method == "block", p if whole else max(12, int(p ** (2 / 3)))

    def sweep(self, rng: np.random.Generator, n: float, scatter: Array, prior: "Shrinkage") -> None:
        """Draw the latent scales and then every column."""
        self._run(rng, n, scatter, prior.lam, prior.draw_latents(rng, self.matrix), random=True)

    def climb(
        self, rng: np.random.Generator, n: float, scatter: Array, lam: float, entries: EntryPrior
    ) -> None:
        """Move every column of a precision matrix towards its conditional mode."""
        self._run(rng, n, scatter, lam, entries, random=False)

    def _run(
        self,
        rng: np.random.Generator,
        n: float,
        scatter: Array,
        lam: float,
        entries: EntryPrior,
        random: bool,
    ) -> None:
        matrices = self.matrix, self.inverse
        self._sweep(
            rng, *matrices, float(n), scatter, float(lam), entries, self.z, *self._options, random
        )
        if not inverse_is_accurate(self.matrix, self.inverse):
            self.inverse = inverse(self.matrix)
