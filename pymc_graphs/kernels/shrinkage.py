"""What a shrinkage prior must supply to the sweeps, and draws from any such prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_graphs.kernels.chain import MatrixChain
from pymc_graphs.kernels.entries import EntryPrior
from pymc_graphs.kernels.jit import Array

_LARGEST_REJECTION = 12
_PRIOR_SWEEPS = 200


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

    def resolution(self) -> tuple[float, float]:
        """Return the range of matrix sizes in which the prior can tell an edge from none."""
        return 0.0, np.inf

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw from the prior: by rejection where that succeeds, and by a chain otherwise."""
        if self.p <= _LARGEST_REJECTION:
            for count in (8, 32, 128, 512, 2048):
                trials = self._draw_unrestricted(rng, count)
                diagonal = trials.diagonal(axis1=1, axis2=2)
                trials = trials[np.all(np.abs(trials).max(axis=2) <= diagonal.max(), axis=1)]
                accepted = trials[np.linalg.eigvalsh(trials)[:, 0] > 0]
                if len(accepted):
                    return accepted[0]
        return self.draw_by_chain(rng, _PRIOR_SWEEPS)

    def draw_by_chain(self, rng: np.random.Generator, sweeps: int) -> Array:
        """Run the scan without data from a diagonal matrix."""
        chain = MatrixChain("precision", np.diag(rng.gamma(2.0, 2.0 / self.lam, self.p)))
        nothing = np.zeros((self.p, self.p))
        for _ in range(sweeps):
            chain.sweep(rng, 0.0, nothing, self)
        return chain.matrix

    def _draw_unrestricted(self, rng: np.random.Generator, count: int) -> Array:
        lower = np.tril(self.draw_entries(rng, (count, self.p, self.p)), -1)
        diagonal = rng.exponential(2.0 / self.lam, (count, self.p, 1))
        return lower + lower.swapaxes(1, 2) + diagonal * np.eye(self.p)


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

    def draw_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        return self._mixture

    def draw_entries(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.where(rng.random(shape) < self.pi, self.v1, self.v0) * rng.standard_normal(shape)

    def resolution(self) -> tuple[float, float]:
        # Whatever the widths, standardised data are in range.
        spike, slab = float(np.median(self.v0)), float(np.median(self.v1))
        return min(0.1, 3.0 * spike), max(10.0, 50.0 * slab)
