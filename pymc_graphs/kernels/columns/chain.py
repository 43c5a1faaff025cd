"""A Markov chain on one matrix under a shrinkage prior."""

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns import collapsed, covariance, precision
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.columns.shrinkage import Shrinkage
from pymc_graphs.kernels.columns.slab import Column, make_column
from pymc_graphs.kernels.columns.tight_pairs import move_pairs, tight_pairs
from pymc_graphs.kernels.columns.visits import Visits
from pymc_graphs.kernels.numerics.linalg import inverse, inverse_is_accurate

METHODS = ("auto", "scan", "block")
# Up to these sizes, "auto" follows each column's scan by a joint draw of all its loosely held
# entries. That costs nothing where they are few, and mixes like "block" where they are many.
_LARGEST_JOINT = {"precision": 50, "covariance": 300}
# Up to this size, a collapsed sweep costs little even in a dense graph.
CHEAP_TO_COLLAPSE = 100


class MatrixChain:
    """Holds a precision or covariance matrix, with its inverse and its indicators."""

    def __init__(self, kind: str, matrix: Array, method: str = "scan") -> None:
        self._kind = kind
        self.load(matrix)
        self._collapses = kind == "precision" and method == "auto"
        self._collapsed: tuple[Column, Visits] | None = None
        self._moves_pairs = kind == "precision" and method != "block"
        p = len(matrix)
        # A joint draw of p**(2/3) entries keeps a sweep O(p^3).
        whole = method == "auto" and p <= _LARGEST_JOINT[kind]
        self._options = method == "block", p if whole else max(12, int(p ** (2 / 3)))

    def load(self, matrix: Array) -> None:
        """Go on from another matrix."""
        self.matrix, self.inverse = np.array(matrix, order="C"), inverse(matrix)
        self.z = np.zeros(matrix.shape, bool)
        self._chances: Array | None = None

    @property
    def inclusion(self) -> np.ndarray:
        """The last sweep's estimate of each edge's probability."""
        return self.z if self._chances is None else self._chances

    def sweep(
        self, rng: np.random.Generator, n: float, scatter: Array, prior: Shrinkage, repeats: int = 1
    ) -> None:
        """Draw the latent scales and then every column. A collapsed sweep has ``repeats``."""
        entries, self._chances = prior.draw_latents(rng, self.matrix), None
        collapses = self._collapses and prior.suits_collapsing
        alone = collapses and bool(prior.point_masses.all())
        if not alone:
            self.update(rng, n, scatter, prior.lam, entries, random=True)
        if collapses:
            self.collapse(rng, n, scatter, prior.lam, entries, repeats, alone=alone)

    def collapse(
        self,
        rng: np.random.Generator,
        n: float,
        scatter: Array,
        lam: float,
        entries: EntryPrior,
        repeats: int = 1,
        *,
        alone: bool,
    ) -> None:
        """Make collapsed sweeps: ``alone`` under point masses, and else after a scan."""
        p = len(self.matrix)
        if alone:
            self.z = self.matrix != 0
            self.z.flat[:: p + 1] = False
        if self._collapsed is None:
            self._collapsed = make_column(p), Visits(p)
        column, visits = self._collapsed
        self._chances, law = np.empty((p, p)), (float(n), scatter, float(lam), entries)
        plan = self.z, visits.order, repeats, self._chances
        collapsed.sweep(rng, column, self.matrix, self.inverse, *law, *plan)
        visits.observe(self._chances, repeats)
        self._finish(rng, *law, alone)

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
        # A chain must not hold a kernel, which would be pickled by value and compiled again.
        sweep = precision.sweep if self._kind == "precision" else covariance.sweep
        matrices = self.matrix, self.inverse
        sweep(
            rng, *matrices, float(n), scatter, float(lam), entries, self.z, *self._options, random
        )
        self._finish(rng, float(n), scatter, float(lam), entries, random)

    def _finish(
        self,
        rng: np.random.Generator,
        n: float,
        scatter: Array,
        lam: float,
        entries: EntryPrior,
        with_pairs: bool,
    ) -> None:
        if with_pairs and self._moves_pairs and n > 0 and len(pairs := tight_pairs(scatter)):
            move_pairs(rng, self.matrix, self.inverse, n, scatter, lam, entries, self.z, pairs)
        if not inverse_is_accurate(self.matrix, self.inverse):
            self.inverse = inverse(self.matrix)
