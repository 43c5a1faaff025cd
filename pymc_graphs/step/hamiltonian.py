"""Hamiltonian moves, and the curvature that serves as their mass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, symmetric
from pymc_graphs.step.sampler import chance_of

_ACCEPTANCE = 0.7


class Visit(NamedTuple):
    """A log density, which is minus infinity where there is none, and its gradient."""

    value: float
    slope: Array


def made_definite(matrices: Array) -> tuple[Array, Array]:
    """Return positive eigenvalues and their vectors, found at a unit diagonal."""
    units = 1.0 / np.sqrt(np.abs(matrices.diagonal(axis1=-2, axis2=-1)) + 1e-12)[..., None]
    values, vectors = np.linalg.eigh(matrices * units * units.swapaxes(-1, -2))
    return np.maximum(np.abs(values), 1e-6), vectors * units


def differenced_curvature(slope: Callable[[Array], Array], steps: Array) -> Array:
    """Return minus the Hessian at the origin, a row for each of these small steps from it."""
    central = slope(np.zeros(len(steps)))
    return np.array([central - slope(change) for change in np.diag(steps)]) / steps[:, None]


def positive_curvature(curvature: Array) -> Array:
    """Return a positive definite matrix that is as large as this one in every direction."""
    values, vectors = made_definite(symmetric(curvature))
    root = np.linalg.inv(vectors).T * np.sqrt(values)
    return root @ root.T


def hamiltonian_move(
    rng: np.random.Generator, visit: Callable[[Array], Visit], size: int, step: float, count: int
) -> tuple[Array, float]:
    """Make ``count`` leapfrog steps from the origin of ``size`` coordinates, which have unit mass.

    Return the end if it is accepted and else the origin, and the chance of accepting.
    """
    place, momentum = np.zeros(size), rng.standard_normal(size)
    value, slope = visit(place)
    energy, step = 0.5 * momentum @ momentum - value, step * rng.uniform(0.7, 1.2)
    for _ in range(count):
        momentum = momentum + 0.5 * step * slope
        place = place + step * momentum
        value, slope = visit(place)
        if value == -np.inf:
            break
        momentum = momentum + 0.5 * step * slope
    chance = chance_of(float(energy + value - 0.5 * momentum @ momentum))
    return (place if rng.random() < chance else np.zeros(size)), chance


def tuned_step(step: float, chance: float, gain: float, longest: float) -> float:
    """Lengthen the leapfrog's step if moves pass more often than they should, or shorten it."""
    return float(np.clip(step * np.exp(gain * (chance - _ACCEPTANCE)), 1e-4, longest))
