"""The lassos and the horseshoe, whose entries are normal given a latent variance.

A variance drawn given its own entry moves slowly when the prior spans many orders of magnitude. So
the adaptive lasso and the horseshoe put a fresh proposal in the slab's place, and the scan chooses
between the two with the entry integrated out. The proposal is an auxiliary variable, and the odds
are the ratio of the importance weights, so this is still a Gibbs step.
"""

from dataclasses import dataclass

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.columns.shrinkage import Shrinkage
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.variates import horseshoe_precision, laplace_precision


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
