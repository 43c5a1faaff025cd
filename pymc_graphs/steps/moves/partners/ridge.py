"""The joint density of a matrix and its partners, and Hamiltonian moves along its ridge.

A *place* is the lower triangle of the matrix, followed by the partners' change. The mass is the
curvature of the likelihood, plus that of the prior given its latent scales.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import cholesky
from pymc_graphs.steps.correction.walk import SmoothPrior
from pymc_graphs.steps.moves.layer.drift import made_definite, shifted
from pymc_graphs.terms.inputs import Given
from pymc_graphs.terms.layers.density import joined
from pymc_graphs.terms.rest import Logp

_ACCEPTANCE, _LONGEST_STEP, _STEPS = 0.7, 1.0, 16
# The weight of a new measurement of the curvature.
_WEIGHT = 0.3


class Visit(NamedTuple):
    value: float
    slope: Array


class Ridge:
    """The density about the values that are ``given``, of which the first are the partners."""

    def __init__(self, density: Logp, p: int, given: Given, partners: int) -> None:
        self._density, self.p, self.given, self._partners = density, p, given, given[:partners]
        self.cells = np.tril_indices(p)
        # How often each cell stands in the matrix.
        self.copies = 2.0 - np.eye(p)[self.cells]

    def place(self, matrix: Array) -> Array:
        return np.r_[matrix[self.cells], 0.0 * joined(self._partners)]

    def matrix(self, place: Array) -> Array:
        matrix, (rows, columns) = np.empty((self.p, self.p)), self.cells
        matrix[rows, columns] = matrix[columns, rows] = place[: len(rows)]
        return matrix

    def values(self, place: Array) -> Given:
        return shifted(self.given, place[len(self.copies) :])

    def likelihood(self, place: Array) -> Visit:
        """Return the log density of all but the matrix's prior, and its gradient."""
        arguments = [self.matrix(place)], self.values(place)
        value, along_matrix, *others = self._density.value_and_slopes(*arguments)
        along_cells = 0.5 * self.copies * (along_matrix + along_matrix.T)[self.cells]
        return Visit(float(value), joined([along_cells, *others]))

    def posterior(self, place: Array, prior: SmoothPrior) -> Visit:
        matrix = self.matrix(place)
        try:
            factor = cholesky(matrix)
        except np.linalg.LinAlgError:
            return Visit(-np.inf, place)
        value, slope = self.likelihood(place)
        pulls = np.where(prior.precisions < np.inf, prior.precisions, 0.0) * matrix
        value -= 0.5 * np.vdot(prior.rate + 0.5 * pulls, matrix)
        along = -0.5 * (prior.rate + pulls)
        if prior.power:
            value += 2.0 * prior.power * np.log(factor.diagonal()).sum()
            along += prior.power * cho_solve((factor, True), np.eye(self.p))
        slope[: len(self.copies)] += self.copies * along[self.cells]
        return Visit(value if np.isfinite(value + slope.sum()) else -np.inf, slope)

    def curvature(self, place: Array) -> Array | None:
        """Take the likelihood's Hessian by differences, and return its size."""
        root = np.sqrt(self.matrix(place).diagonal())
        sizes, given = np.outer(root, root)[self.cells], joined(self._partners)
        small = max(np.finfo(value.dtype).eps for value in self._partners) ** 0.4
        steps, slope = small * np.r_[sizes, 0.01 + np.abs(given)], self.likelihood(place).slope
        hessian = np.array([slope - self.likelihood(place + e).slope for e in np.diag(steps)])
        hessian /= steps[:, None]
        if not np.isfinite(hessian).all():
            return None
        values, vectors = made_definite(0.5 * (hessian + hessian.T))
        root = np.linalg.inv(vectors).T * np.sqrt(values)
        # Where the likelihood is flat, an entry still cannot outgrow its diagonal.
        return root @ root.T + np.diag(np.r_[sizes**-2.0, 0.0 * given])


class Dynamics:
    """The mass and the step of the Hamiltonian move, as tuning has set them."""

    def __init__(self) -> None:
        self.curvature: Array | None = None
        self.step, self.tuned = 0.3, 0

    def measure(self, ridge: Ridge, place: Array) -> None:
        """Average the curvature at this place into the mass."""
        if (new := ridge.curvature(place)) is not None:
            old = new if self.curvature is None else self.curvature
            self.curvature = old + _WEIGHT * (new - old)

    def stiffness(self, ridge: Ridge, precisions: Array) -> Array:
        """Return the mass. Its diagonal is infinite at the entries that must stay 0."""
        assert self.curvature is not None
        mass, cells = self.curvature.copy(), np.arange(len(ridge.copies))
        mass[cells, cells] += precisions[ridge.cells]
        return mass

    def travel(
        self, rng: np.random.Generator, ridge: Ridge, start: Array, prior: SmoothPrior, tune: bool
    ) -> Array:
        """Make one Hamiltonian move, and in tuning adapt its step."""
        mass = self.stiffness(ridge, prior.precisions)
        free = np.flatnonzero(mass.diagonal() < np.inf)
        factor = cholesky(mass[np.ix_(free, free)])
        inverse_mass = cho_solve((factor, True), np.eye(len(free)))
        place, momentum = start.copy(), factor @ rng.standard_normal(len(free))
        value, slope = ridge.posterior(place, prior)
        energy = 0.5 * momentum @ inverse_mass @ momentum - value
        step = self.step * rng.uniform(0.7, 1.2)
        for _ in range(_STEPS):
            momentum += 0.5 * step * slope[free]
            place[free] += step * (inverse_mass @ momentum)
            value, slope = ridge.posterior(place, prior)
            if value == -np.inf:
                break
            momentum += 0.5 * step * slope[free]
        log_ratio = float(energy + value - 0.5 * momentum @ inverse_mass @ momentum)
        log_ratio = log_ratio if np.isfinite(log_ratio) else -np.inf
        if tune:
            self.tuned += 1
            change = 2.0 * (np.exp(min(log_ratio, 0.0)) - _ACCEPTANCE) / np.sqrt(4.0 + self.tuned)
            self.step = min(_LONGEST_STEP, self.step * np.exp(change))
        return place if log_ratio > -rng.standard_exponential() else start
