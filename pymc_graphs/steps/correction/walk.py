"""Metropolis moves on a stack of matrices whose likelihood has a rest.

Write the target as ``prior * known * exp(r)``, where the known terms are conjugate. A kernel that
is reversible for ``prior * known * exp(q)``, with any conjugate ``q``, serves as a proposal, and is
accepted with the probability ``exp((r - q)(new) - (r - q)(old))``: Liu's surrogate transition.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.terms.conjugate.term import Statistics
from pymc_graphs.terms.inputs import Given
from pymc_graphs.terms.rest import Rest


class SmoothPrior(NamedTuple):
    """The log density ``power log|M| - tr(rate M) / 2``, with centred normal entries besides.

    Their ``precisions`` are 0 on the diagonal, and infinite where an entry must stay 0.
    """

    power: float
    rate: Array
    precisions: Array


class Proposer(ABC):
    """A sampler's reversible kernel for the matrices that move together, in the data's units."""

    # Their places in the stack.
    slots: list[int]

    @abstractmethod
    def propose(
        self,
        rng: np.random.Generator,
        matrices: Array,
        inverses: Array,
        statistics: Statistics,
        columns: Indices,
        cells: Indices,
    ) -> bool:
        """Redraw some cells in place, spoiling ``inverses``. Tell whether anything changed."""

    def undo(self) -> None:  # noqa: B027
        """Take back whatever else the last proposal changed."""

    @abstractmethod
    def log_prior(self, m: int, matrix: Array) -> float:
        """Return the log prior of its matrix ``m``, up to a constant."""

    @abstractmethod
    def smooth_prior(self, rng: np.random.Generator, m: int, matrix: Array) -> SmoothPrior:
        """Return the prior of its matrix ``m``, given the graph or given fresh indicators."""

    def point_mass_prior(self) -> EntryPrior | None:
        """Return the prior of independent entries, if some have a point mass at 0."""
        return None

    @abstractmethod
    def neighbours(self, j: int) -> Mask:
        """Tell which other entries of a column may be nonzero."""


class Surrogate(NamedTuple):
    """The stand-in ``q = m/2 log|K| - tr(T K)/2`` of each matrix, and any anchor of its scale.

    An anchor is a pseudo-observation of each variance, from ``weight`` rows. It is drawn given the
    matrix, and so joins the target as a factor that ``q`` stands in for too.
    """

    m: Array
    scatter: Array
    weight: Array
    variances: Array


class _Place(NamedTuple):
    """A matrix's inverse; the matrix as a precision and as a covariance; and ``log|K|``."""

    inverse: Array
    precision: Array
    covariance: Array
    log_determinant: float

    def conjugate(self, n: float, scatter: Array) -> float:
        return 0.5 * (n * self.log_determinant - float(np.vdot(scatter, self.precision)))

    def stand_in(self, surrogate: Surrogate, slot: int) -> float:
        total = self.conjugate(surrogate.m[slot], surrogate.scatter[slot])
        if surrogate.weight[slot]:
            ratios = surrogate.variances[slot] / self.covariance.diagonal()
            total += 0.5 * surrogate.weight[slot] * np.sum(ratios - np.log(ratios))
        return total


class Walk:
    """The matrices during one sweep, while all other variables stand still."""

    def __init__(self, rest: Rest, given: Given, kind: str, matrices: Array) -> None:
        self.rest, self.given, self._is_precision = rest, given, kind == "precision"
        self.matrices, self.value = np.array(matrices), rest.logp(matrices, given)
        self._places = [self._place(matrix) for matrix in matrices]

    @property
    def precisions(self) -> Array:
        return np.array([place.precision for place in self._places])

    @property
    def variances(self) -> Array:
        return np.array([place.covariance.diagonal() for place in self._places])

    def _place(self, matrix: Array) -> _Place:
        factor, info = lapack.dpotrf(matrix.T, lower=True)
        size = 2.0 * float(np.log(factor.diagonal()).sum())
        if info or not np.isfinite(size):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        inverse = root.T @ root
        if self._is_precision:
            return _Place(inverse, matrix, inverse, size)
        return _Place(inverse, inverse, matrix, -size)

    def _try(self, slots: list[int], matrices: Array) -> tuple[Array, list[_Place], float] | None:
        try:
            places = [self._place(matrix) for matrix in matrices]
        except np.linalg.LinAlgError:
            return None
        stack = self.matrices.copy()
        stack[slots] = matrices
        return stack, places, self.rest.logp(stack, self.given)

    def _settle(
        self,
        rng: np.random.Generator,
        slots: list[int],
        trial: tuple[Array, list[_Place], float],
        log_ratio: float,
    ) -> tuple[float, bool]:
        """Accept or reject. Outside the support, which only a start can be, any move is taken."""
        log_ratio = 0.0 if self.value == -np.inf else log_ratio + trial[2] - self.value
        chance = float(np.exp(min(log_ratio, 0.0))) if log_ratio > -np.inf else 0.0
        if accepted := rng.random() < chance:
            self.matrices, places, self.value = trial
            for slot, place in zip(slots, places, strict=True):
                self._places[slot] = place
        return chance, accepted

    def block(
        self,
        rng: np.random.Generator,
        proposer: Proposer,
        total: Statistics,
        surrogate: Surrogate,
        columns: Indices,
        cells: Indices,
        lenient: bool = False,
    ) -> float:
        """Propose from ``total``, the known terms and the stand-in. Return the chance of accepting.

        A ``lenient`` move, which serves only to find a start, forgives half of the change in ``q``.
        """
        slots = proposer.slots
        matrices = self.matrices[slots]
        inverses = np.array([self._places[slot].inverse for slot in slots])
        if not proposer.propose(rng, matrices, inverses, total, columns, cells):
            return 1.0
        chance, accepted = 0.0, False
        if (trial := self._try(slots, matrices)) is not None:
            change = sum(
                new.stand_in(surrogate, slot) - self._places[slot].stand_in(surrogate, slot)
                for slot, new in zip(slots, trial[1], strict=True)
            )
            slack = 0.5 * abs(change) + len(cells) if lenient else 0.0
            chance, accepted = self._settle(rng, slots, trial, slack - change)
        if not accepted:
            proposer.undo()
        return chance

    def nudge(
        self,
        rng: np.random.Generator,
        proposer: Proposer,
        slot: int,
        known: Statistics,
        cell: tuple[int, int],
        step: float,
    ) -> float | None:
        """Make a random walk step on an entry ``(j, k)``, or for ``k = p`` on the scale of ``j``.

        On the diagonal it multiplies the Schur complement, which can then come close to zero.
        Return the chance of accepting, or None if the entry is a structural zero.
        """
        (j, k), old, log_ratio = cell, self.matrices[slot], 0.0
        new, free = old.copy(), proposer.neighbours(j)
        if k == len(old):
            new[j] *= np.exp(step)
            new[:, j] *= np.exp(step)
            log_ratio = step * (2 + free.sum())
        elif k == j:
            new[j, j] += np.expm1(step) / self._places[slot].inverse[j, j]
            log_ratio = step
        elif free[k]:
            new[j, k] = new[k, j] = old[j, k] + step * np.sqrt(old[j, j] * old[k, k])
        else:
            return None
        if (trial := self._try([slot], new[None])) is None:
            return 0.0
        m, terms = proposer.slots.index(slot), (known[0][slot], known[1][slot])
        log_ratio += proposer.log_prior(m, new) - proposer.log_prior(m, old)
        log_ratio += trial[1][0].conjugate(*terms) - self._places[slot].conjugate(*terms)
        return self._settle(rng, [slot], trial, log_ratio)[0]
