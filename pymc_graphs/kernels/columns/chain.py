"""A Markov chain on one matrix under a shrinkage prior."""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.columns import collapsed
from pymc_graphs.kernels.columns.collapsed import Column, make_column
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.columns.priors import Shrinkage
from pymc_graphs.kernels.columns.sweeps import (
    move_pairs,
    sweep_covariance,
    sweep_precision,
    tight_pairs,
)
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
        collapses = (self._collapses and prior.suits_collapsing) or not prior.suits_scanning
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
        sweep = sweep_precision if self._kind == "precision" else sweep_covariance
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


# Spending more of a sweep on the nodes whose edges mix slowly.
#
# A few edges usually make most of the Monte Carlo error. The plan is revised a few times early in a
# chain. Any plan leaves the posterior invariant, and after the last revision the chain is Markov.


# Probabilities are averaged over this many sweeps, which leaves only the slow ones varying.
_STRETCH = 10
# In stretches: those that are burn-in, and those after which the plan is revised.
_BURN_IN, _REVISIONS = 5, (20, 40, 90)
_MOST_EXTRA = 30


class Visits:
    """``order`` lists every node, and then the slow ones again, up to about as many."""

    def __init__(self, p: int) -> None:
        self.order: Indices = np.arange(p)
        self._sums: Array | None = np.zeros((3, p, p))
        self._sweeps = self._stretches = 0

    def observe(self, chances: Array, sweeps: int) -> None:
        """Take note of the edges' mean conditional probabilities over some sweeps."""
        if self._sums is None:
            return
        recent, total, squares = self._sums
        recent += sweeps * chances
        self._sweeps += sweeps
        if self._sweeps < _STRETCH:
            return
        self._stretches += 1
        if (count := self._stretches - _BURN_IN) > 0:
            recent /= self._sweeps
            total += recent
            squares += recent * recent
        recent[:], self._sweeps = 0.0, 0
        if self._stretches in _REVISIONS:
            self.order = plan(np.maximum(squares / count - (total / count) ** 2, 0.0).sum(axis=1))
        if self._stretches == _REVISIONS[-1]:
            self._sums = None


def plan(variances: Array) -> Indices:
    """Spread out extra visits, in proportion to about the root of each node's variance."""
    p, weights = len(variances), variances**0.6 + 1e-12
    extra = np.clip(2.5 * weights / weights.mean() - 1.7, 0, _MOST_EXTRA).astype(int)
    times = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in extra])
    return np.r_[np.arange(p), np.repeat(np.arange(p), extra)[np.argsort(times, kind="stable")]]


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


# Forward draws from a shrinkage prior.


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
