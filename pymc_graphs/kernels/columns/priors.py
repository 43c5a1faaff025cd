"""What a shrinkage prior must supply to the sweeps."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.columns.sizes import (
    NO_HYPERPRIORS,
    RELATIVE_WIDTH,
    Hyperpriors,
    Sizes,
    draw_components,
    folding,
)
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.variates import horseshoe_precision, laplace_precision


@dataclass
class Shrinkage(ABC):
    """Independent entries, Exponential(lam/2) on the diagonal, restricted to positive definite."""

    p: int
    lam: float
    # Whether the scan can sweep under it. If not, it needs point masses and collapsed sweeps.
    suits_scanning: ClassVar[bool] = True

    @abstractmethod
    def draw_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        """Draw the latent scales given the matrix, and return the entries' prior given them."""

    def draw_all_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        """The same, with any that a collapsed sweep draws itself or sums out."""
        return self.draw_latents(rng, matrix)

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
        return self._plain_mixture()

    def _plain_mixture(self) -> EntryPrior:
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = (self.v0**-2.0, self.v1**-2.0, self.pi / (1.0 - self.pi))
        spike, slab, odds = (np.full((self.p, self.p), part) for part in parts)
        return EntryPrior(spike, slab, odds)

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

    def favouring_edges(self, bonus: float) -> Self:
        """Return a law to sweep under, whose log odds are higher than the present ones."""
        law, entries = copy(self), self._mixture
        sizes = entries.sizes._replace(hyperpriors=NO_HYPERPRIORS)
        law._mixture = entries._replace(odds=entries.odds * np.exp(bonus), sizes=sizes)
        return law

    def draw_entries(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.where(rng.random(shape) < self.pi, self.v1, self.v0) * rng.standard_normal(shape)

    def resolution(self) -> tuple[float, float]:
        # Whatever the widths, standardised data are in range.
        spike, slab = float(np.median(self.v0)), float(np.median(self.v1))
        return min(0.1, 3.0 * spike), max(10.0, 50.0 * slab)


@dataclass
class SizedSlab(SpikeSlab):
    """Point masses, and a slab that is a mixture of sizes: see `SpikeSlabPrecision`."""

    signs: Array
    classes: Array
    sizes: Array
    weights: Array
    # What has one of these changes during the sweeps, in the arrays that `draw_latents` returns.
    hyperpriors: Hyperpriors = NO_HYPERPRIORS
    suits_scanning = False

    @cached_property
    def _mixture(self) -> EntryPrior:
        shape, (sizes, layout) = (self.p, self.p), folding(tuple(self.sizes))
        entries = self._plain_mixture()
        # The diagonal of the classes means nothing, but is read.
        classes = np.full(shape, self.classes, np.int64)
        np.fill_diagonal(classes, 0)
        by_pair = entries.slab.copy(), classes, np.full(shape, 0.5 + 0.5 * self.signs)
        state = self.weights @ layout, np.zeros(shape), np.empty((2, self.p * layout.shape[1]))
        return entries._replace(sizes=Sizes(*by_pair, sizes, *state, self.hyperpriors))

    @property
    def present_weights(self) -> Array:
        return self._mixture.sizes.weights @ folding(tuple(self.sizes))[1].T

    def draw_all_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        entries = self._mixture
        draw_components(rng, entries.sizes, entries.slab, matrix, np.ones(matrix.shape, bool))
        return entries

    def draw_entries(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        ends = np.cumsum(self.weights, axis=-1)[self._mixture.sizes.classes, :-1]
        sizes = self.sizes[np.sum(rng.random(shape)[..., None] > ends, axis=-1)]
        sizes *= np.where(rng.random(shape) < self._mixture.sizes.chances, -1.0, 1.0)
        widths = np.where(sizes == 0, self.v1, RELATIVE_WIDTH * np.abs(sizes))
        return (rng.random(shape) < self.pi) * (sizes + widths * rng.standard_normal(shape))


# The lassos and the horseshoe, whose entries are normal given a latent variance.
#
# A variance drawn given its own entry moves slowly when the prior spans many orders of magnitude.
# So the adaptive lasso and the horseshoe put a fresh proposal in the slab's place, and the scan
# chooses between the two with the entry integrated out. The proposal is an auxiliary variable, and
# the odds are the ratio of the importance weights, so this is still a Gibbs step.


@dataclass
class Lasso(Shrinkage):
    """Equation (2) of Wang (2012): Laplace entries with rate ``lam``."""

    def draw_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        precisions = _lasso_latents(rng, matrix, self.lam)
        return EntryPrior(precisions, precisions, np.zeros_like(precisions))

    def draw_entries(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.laplace(0.0, 1.0 / self.lam, shape)


@kernel
def _lasso_latents(rng: np.random.Generator, matrix: Array, lam: float) -> Array:
    precisions = np.ones(matrix.shape)
    for j in range(len(matrix)):
        for k in range(j):
            precisions[j, k] = precisions[k, j] = laplace_precision(rng, matrix[j, k], lam)
    return precisions


@dataclass
class AdaptiveLasso(Shrinkage):
    """Equation (13) of Wang (2012): each Laplace rate is Gamma with shape ``r`` and rate ``s``."""

    r: Array
    s: Array

    def draw_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        r, s = np.full(matrix.shape, self.r), np.full(matrix.shape, self.s)
        return EntryPrior(*_adaptive_latents(rng, matrix, r, s, self.lam))

    def draw_entries(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        # The cap only touches entries far too large for any positive definite draw.
        with np.errstate(divide="ignore", invalid="ignore"):  # the diagonal of r is arbitrary
            growth = np.minimum(rng.standard_exponential(shape) / self.r, 300.0)
        return rng.choice([-1.0, 1.0], shape) * self.s * np.expm1(growth)


@kernel
def _adaptive_latents(
    rng: np.random.Generator, matrix: Array, r: Array, s: Array, lam: float
) -> tuple[Array, Array, Array]:
    """Draw the current variances, and propose others whose rates are log-uniform."""
    current, proposed, odds = np.ones(matrix.shape), np.ones(matrix.shape), np.zeros(matrix.shape)
    for j in range(len(matrix)):
        for k in range(j):
            rate = rng.gamma(1.0 + r[j, k], 1.0 / (abs(matrix[j, k]) + s[j, k]))
            current[j, k] = current[k, j] = laplace_precision(rng, matrix[j, k], rate)
            high = (r[j, k] + 5.0) / s[j, k]
            low = min(0.1 * lam, 0.01 * high)
            if low < rate < high:
                other = low * (high / low) ** rng.random()
                proposed[j, k] = proposed[k, j] = 0.5 * other**2 / rng.standard_exponential()
                log_ratio = r[j, k] * np.log(other / rate) - s[j, k] * (other - rate)
                odds[j, k] = odds[k, j] = np.exp(log_ratio)
    return current, proposed, odds


@dataclass
class Horseshoe(Shrinkage):
    """Entries are normal with standard deviation ``tau`` times a half-Cauchy variable."""

    tau: Array

    def draw_latents(self, rng: np.random.Generator, matrix: Array) -> EntryPrior:
        current, proposed = _horseshoe_latents(rng, matrix, np.full(matrix.shape, self.tau))
        return EntryPrior(current, proposed, np.ones_like(current))

    def draw_entries(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.tau * rng.standard_cauchy(shape) * rng.standard_normal(shape)


@kernel
def _horseshoe_latents(rng: np.random.Generator, matrix: Array, tau: Array) -> tuple[Array, Array]:
    current, proposed = np.ones(matrix.shape), np.ones(matrix.shape)
    for j in range(len(matrix)):
        for k in range(j):
            local = horseshoe_precision(rng, matrix[j, k] / tau[j, k])
            current[j, k] = current[k, j] = local / tau[j, k] ** 2
            proposed[j, k] = proposed[k, j] = (rng.standard_cauchy() / tau[j, k]) ** 2
    return current, proposed
