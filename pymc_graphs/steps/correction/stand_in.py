"""Fitting a conjugate term to the rest. The fit sets only how often proposals are accepted.

In terms of the precision ``K``, the stand-in has the gradient ``m/2 inv(K) - T/2``. So ``m`` is the
slope of the rest's gradient ``G`` against ``inv(K)/2``, and ``T`` makes the two gradients agree at
a fixed centre. ``T`` follows the other variables but never the current matrix, which keeps the
proposal valid. A conjugate rest is matched exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.terms.inputs import Given
from pymc_graphs.terms.rest import Rest

Sample = tuple[Array, Given]


def symmetric_inverse(stack: Array) -> Array:
    inverse = np.linalg.inv(stack)
    return 0.5 * (inverse + inverse.swapaxes(-1, -2))


def outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def _diagonal(stack: Array) -> Array:
    return stack.diagonal(axis1=-2, axis2=-1)


@dataclass
class StandIn:
    """Each field has an entry for each matrix of the stack."""

    # The centre, as the rest takes it and as a covariance.
    centre: Array
    covariance: Array
    m: Array
    # The gradient that is matched is trust * (G + offset). The offset turns the gradient at the
    # centre into the mean gradient, which matters at a kink; entries too noisy to use lose trust.
    offset: Array
    trust: Array
    # The mean gradient, which serves where the rest has no other variables or no gradient there.
    gradient: Array
    # Whether the rest is blind to the scale of each node, as one that sees a correlation is.
    is_scale_free: Mask

    def scatter(self, rest: Rest, kind: str, given: Given, extra: float = 0.0) -> Array:
        """Return ``T``, for a count that is larger by ``extra``."""
        gradient = self.gradient
        if rest.varies:
            followed = self.trust * (_gradient(rest, kind, self.centre, given) + self.offset)
            gradient = followed if np.isfinite(followed).all() else gradient
        return (self.m[:, None, None] + extra) * self.covariance - 2.0 * gradient


def _gradient(rest: Rest, kind: str, matrices: Array, given: Given) -> Array:
    """Return the gradient with respect to the precision, at matrices of the prior's own kind."""
    gradient = rest.gradient(matrices, given)
    return gradient if kind == "precision" else -matrices @ gradient @ matrices


def probes(rng: np.random.Generator, precisions: Array, given: Given) -> list[Sample]:
    """Return two points on either side of ``precisions``, for a chain that has no draws yet."""
    root, noise = np.linalg.cholesky(precisions), rng.standard_normal(precisions.shape)
    change = 0.01 / precisions.shape[-1] ** 0.5 * root @ noise @ root.swapaxes(1, 2)
    change += change.swapaxes(1, 2)
    return [(precisions + change, given), (precisions - change, given)]


def fit(rest: Rest, kind: str, samples: Sequence[Sample], known: Array) -> StandIn:
    """Fit to precisions, each with its other variables. ``known`` counts the conjugate rows."""

    def as_the_prior(stack: Array) -> Array:
        return stack if kind == "precision" else symmetric_inverse(stack)

    precisions = np.array([sample for sample, _ in samples])
    covariances = symmetric_inverse(precisions)
    slopes = np.array(
        [_gradient(rest, kind, as_the_prior(sample), given) for sample, given in samples]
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
    count = len(samples) if rest.varies else 1
    central = np.array(
        [_gradient(rest, kind, as_the_prior(centre), given) for _, given in samples[:count]]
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
