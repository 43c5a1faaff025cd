"""Sampling under a likelihood that is not conjugate, by standing a conjugate one in for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_graphs.analysis.inputs import Given
from pymc_graphs.analysis.logp import StackLogp
from pymc_graphs.analysis.plan import Statistics
from pymc_graphs.kernels.arrays import Array, Indices, Mask, outer, symmetric
from pymc_graphs.step.sampler import Proposer, chance_of

# Fitting a conjugate term to the non-conjugate part. The fit sets only how often proposals are
# accepted.
#
# In terms of the precision ``K``, the stand-in has the gradient ``m/2 inv(K) - T/2``. So ``m`` is
# the slope of the non-conjugate part's gradient ``G`` against ``inv(K)/2``, and ``T`` makes the two
# gradients agree at a fixed centre. ``T`` follows the other variables but never the current matrix,
# which keeps the proposal valid. One that is conjugate after all is matched exactly.


Sample = tuple[Array, Given]


def symmetric_inverse(stack: Array) -> Array:
    return symmetric(np.linalg.inv(stack))


def _diagonal(stack: Array) -> Array:
    return stack.diagonal(axis1=-2, axis2=-1)


@dataclass
class StandIn:
    """Each field has an entry for each matrix of the stack."""

    # The centre, as the non-conjugate part takes it and as a covariance.
    centre: Array
    covariance: Array
    m: Array
    # The gradient that is matched is trust * (G + offset). The offset turns the gradient at the
    # centre into the mean gradient, which matters at a kink; entries too noisy to use lose trust.
    offset: Array
    trust: Array
    # The mean gradient, which serves where the non-conjugate part has no other variables or no
    # gradient there.
    gradient: Array
    # Whether the non-conjugate part is blind to the scale of each node, as one that sees a
    # correlation is.
    is_scale_free: Mask

    def scatter(
        self, nonconjugate: StackLogp, kind: str, given: Given, extra: float = 0.0
    ) -> Array:
        """Return ``T``, for a count that is larger by ``extra``."""
        gradient = self.gradient
        if nonconjugate.varies:
            followed = self.trust * (
                _gradient(nonconjugate, kind, self.centre, given) + self.offset
            )
            gradient = followed if np.isfinite(followed).all() else gradient
        return (self.m[:, None, None] + extra) * self.covariance - 2.0 * gradient


def _gradient(nonconjugate: StackLogp, kind: str, matrices: Array, given: Given) -> Array:
    """Return the gradient with respect to the precision, at matrices of the prior's own kind."""
    gradient = nonconjugate.gradient(matrices, given)
    return gradient if kind == "precision" else -matrices @ gradient @ matrices


def probes(rng: np.random.Generator, precisions: Array, given: Given) -> list[Sample]:
    """Return two points on either side of ``precisions``, for a chain that has no draws yet."""
    root, noise = np.linalg.cholesky(precisions), rng.standard_normal(precisions.shape)
    change = 0.01 / precisions.shape[-1] ** 0.5 * root @ noise @ root.swapaxes(1, 2)
    change += change.swapaxes(1, 2)
    return [(precisions + change, given), (precisions - change, given)]


def fit(nonconjugate: StackLogp, kind: str, samples: Sequence[Sample], known: Array) -> StandIn:
    """Fit to precisions, each with its other variables. ``known`` counts the conjugate rows."""

    def as_the_prior(stack: Array) -> Array:
        return stack if kind == "precision" else symmetric_inverse(stack)

    precisions = np.array([sample for sample, _ in samples])
    covariances = symmetric_inverse(precisions)
    slopes = np.array(
        [_gradient(nonconjugate, kind, as_the_prior(sample), given) for sample, given in samples]
    )
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    # The derivative along the scale of node j is twice the sum of row j of G * K.
    products = slopes * precisions
    along, size = np.abs(products.sum(axis=-1)), np.abs(products).sum(axis=-1)
    is_scale_free = along.sum(axis=(0, 2)) < 1e-3 * size.sum(axis=(0, 2))
    sizes = 0.5 * np.log(_diagonal(covariances))
    factors = outer(np.exp((sizes - sizes.mean(axis=0)) * is_scale_free[:, None]))
    precisions, covariances, slopes = precisions * factors, covariances / factors, slopes / factors

    centre = precisions.mean(axis=0)
    covariance = symmetric_inverse(centre)
    count = len(samples) if nonconjugate.varies else 1
    central = np.array(
        [_gradient(nonconjugate, kind, as_the_prior(centre), given) for _, given in samples[:count]]
    )
    central = np.nan_to_num(central, posinf=0.0, neginf=0.0)
    moves = precisions - centre
    regressor, response = 0.5 * (covariances - covariance), slopes - central
    product, square = ((part * moves).sum(axis=(0, 2, 3)) for part in (response, regressor))
    m = np.maximum(product / np.minimum(square, -1e-16), 0.0)

    residuals = response - m[:, None, None] * regressor
    # The square of the shift in T that would move an entry by one posterior standard deviation.
    tolerance = (known + m + 1.0)[:, None, None] * outer(_diagonal(covariance))
    trust = 1.0 / (1.0 + (4.0 * residuals.var(axis=0) / len(samples) / tolerance) ** 2)
    offset = residuals.mean(axis=0)
    gradient = trust * (central.mean(axis=0) + offset)
    return StandIn(as_the_prior(centre), covariance, m, offset, trust, gradient, is_scale_free)


def made_proper(n: Array, scatter: Array, covariance: Array) -> Array:
    """Return scatter matrices without negative directions, in the units of ``covariance``."""
    result = scatter.copy()
    for i, matrix in enumerate(scatter):
        floor = 1e-7 * n[i]
        try:
            np.linalg.cholesky(matrix - floor * covariance[i])
        except np.linalg.LinAlgError:
            root = np.linalg.cholesky(covariance[i])
            values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
            vectors = root @ vectors * np.sqrt(np.maximum(values, floor))
            result[i] = vectors @ vectors.T
    return result


# Metropolis moves on a stack of matrices whose likelihood has a non-conjugate part.
#
# Write the target as ``prior * known * exp(r)``, where the known terms are conjugate. A kernel that
# is reversible for ``prior * known * exp(q)``, with any conjugate ``q``, serves as a proposal, and
# is accepted with the probability ``exp((r - q)(new) - (r - q)(old))``: Liu's surrogate transition.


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

    def __init__(self, nonconjugate: StackLogp, given: Given, kind: str, matrices: Array) -> None:
        self.nonconjugate, self.given, self._is_precision = nonconjugate, given, kind == "precision"
        self.matrices, self.value = np.array(matrices), nonconjugate.logp(matrices, given)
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
        return stack, places, self.nonconjugate.logp(stack, self.given)

    def _settle(
        self,
        rng: np.random.Generator,
        slots: list[int],
        trial: tuple[Array, list[_Place], float],
        log_ratio: float,
    ) -> tuple[float, bool]:
        """Accept or reject. Outside the support, which only a start can be, any move is taken."""
        log_ratio = 0.0 if self.value == -np.inf else log_ratio + trial[2] - self.value
        chance = chance_of(log_ratio)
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
