"""What a shrinkage prior must supply to the sweeps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.columns.entries import EntryPrior


@dataclass
class Shrinkage(ABC):
    """Independent entries, Exponential(lam/2) on the diagonal, restricted to positive definite."""

    p: int
    lam: float

    @abstractmethod
    def draw_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        """Draw the latent scales given the matrix, and return the entries' prior given them."""

    @abstractmethod
    def draw_entries(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draw off-diagonal entries without the restriction. ``shape`` ends in ``(p, p)``."""

    @property
    def point_masses(self) -> Mask:
        """Which entries have a spike at exactly zero, as a scalar or a matrix."""
        return np.zeros((), bool)

    @property
    def suits_collapsing(self) -> bool:
        """Whether it has indicators that gain from integrating out a column's slab."""
        return False

    def resolution(self) -> tuple[float, float]:
        """Return the range of matrix sizes in which the prior can tell an edge from none."""
        return 0.0, np.inf


@dataclass
class SpikeSlab(Shrinkage):
    """Equation (7) of Wang (2015). The sweeps draw its indicators themselves."""

    v0: Array
    v1: Array
    pi: Array

    @cached_property
    def _mixture(self) -> EntryPrior:
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = (self.v0**-2.0, self.v1**-2.0, self.pi / (1.0 - self.pi))
        return EntryPrior(*(np.full((self.p, self.p), part) for part in parts))

    @cached_property
    def point_masses(self) -> Mask:
        masses = np.asarray(self.v0 == 0)
        if masses.size == 1:
            return masses
        # The diagonal means nothing, so let it agree with an entry that does.
        return np.where(np.eye(self.p, dtype=bool), masses[0, 1], masses)

    @cached_property
    def suits_collapsing(self) -> bool:
        # A slab of d entries costs d**2 p / 2 a column, where the scan costs about 2 p**2.
        pi = np.asarray(self.pi)
        sparse = (pi.mean() * self.p) ** 2 <= 40 * self.p and np.any((pi > 0) & (pi < 1))
        return bool(sparse or self.point_masses.all())

    def draw_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        return self._mixture

    def draw_entries(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.where(rng.random(shape) < self.pi, self.v1, self.v0) * rng.standard_normal(shape)

    def resolution(self) -> tuple[float, float]:
        # Whatever the widths, standardised data are in range.
        spike, slab = float(np.median(self.v0)), float(np.median(self.v1))
        return min(0.1, 3.0 * spike), max(10.0, 50.0 * slab)
