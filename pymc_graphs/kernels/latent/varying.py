"""Precisions that are ``Wishart(nu, centre / nu)``, each with conjugate rows of its own.

An *individual* with ``T`` rows whose scatter is ``L L'`` leaves, once it is integrated out,
``|C|^(T/2) |nu I + L' C L|^(-(nu + T)/2)`` for its centre ``C``. Given
``W ~ Wishart(nu + T, inv(nu I + L' C L))`` that is conjugate, with ``T`` rows and the scatter
``L W L'``. It is the weight of a Student t, with a matrix in place of a number.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_graphs.kernels.arrays import Array, Indices, root_diagonal, unit_diagonal
from pymc_graphs.kernels.latent.series import Regressions
from pymc_graphs.kernels.numerics.jit import inner, kernel
from pymc_graphs.kernels.numerics.linalg import (
    dot,
    factor_in_place,
    inverse,
    solve_lower,
    solve_upper,
)
from pymc_graphs.kernels.numerics.variates import wishart_root

# Below this share of its variance, a column counts as determined by the earlier ones.
_DETERMINED = 1e-12
# The proposals for each scale in a sweep, and their width in standard deviations of its law.
_TRIES, _STEP = 2, 2.4


class Scatters(NamedTuple):
    """Each individual's number of rows, and a scatter matrix."""

    counts: Array
    scatters: Array


class Frames(NamedTuple):
    """An individual's centre is ``matrices[owners[m]] * outer(scales[m], scales[m])``."""

    matrices: Array
    owners: Indices
    scales: Array

    def centres(self) -> Array:
        return self.matrices[self.owners] * self.scales[:, :, None] * self.scales[:, None, :]

    def pooled(self, evidence: Scatters) -> tuple[Array, Array]:
        """Return the statistics of each of the ``matrices``, from those of the centres."""
        shares = np.arange(len(self.matrices))[:, None] == self.owners
        scaled = evidence.scatters * self.scales[:, :, None] * self.scales[:, None, :]
        return shares @ evidence.counts, np.tensordot(shares.astype(float), scaled, 1)


@kernel
def scatter_roots(scatters: Array) -> Array:
    """Return lower triangular roots of semidefinite matrices."""
    roots = np.zeros(scatters.shape)
    for m in range(len(scatters)):
        scatter, root = scatters[m], roots[m]
        for j in range(len(root)):
            pivot = scatter[j, j] - dot(root[j], root[j], j)
            if pivot > _DETERMINED * scatter[j, j]:
                root[j, j] = np.sqrt(pivot)
                for i in range(j + 1, len(root)):
                    root[i, j] = (scatter[i, j] - dot(root[i], root[j], j)) / root[j, j]
    return roots


@inner
def _fill_products(rows: Array, out: Array) -> None:
    for i in range(len(out)):
        for k in range(i + 1):
            out[i, k] = out[k, i] = dot(rows[i], rows[k], rows.shape[1])


@kernel
def draw_weighted(
    rng: np.random.Generator, counts: Array, roots: Array, centres: Array, nu: Array
) -> Array:
    """Return ``L W L'`` for each individual."""
    p = roots.shape[1]
    weighted = np.zeros(roots.shape)
    columns, images, factor = np.empty((p, p)), np.empty((p, p)), np.empty((p, p))
    for m in range(len(roots)):
        for i in range(p):
            for k in range(p):
                columns[k, i] = roots[m, i, k]
        for k in range(p):
            for i in range(p):
                images[k, i] = dot(centres[m, i], columns[k], p)
            for i in range(k + 1):
                factor[k, i] = dot(images[k], columns[i], p)
            factor[k, k] += nu[m]
        factor_in_place(factor, p)
        # With Bartlett's B, W is A^-T B B' A^-1, where A is the factor above.
        bartlett = wishart_root(rng, nu[m] + counts[m], p)
        for i in range(p):
            for k in range(p):
                columns[i, k] = roots[m, i, k]
                images[i, k] = 0.0
            solve_lower(factor, p, columns[i])
            for k in range(p):
                for j in range(k + 1):
                    images[i, j] += columns[i, k] * bartlett[k, j]
        _fill_products(images, weighted[m])
    return weighted


@kernel
def draw_wisharts(rng: np.random.Generator, freedom: Array, rates: Array) -> Array:
    """Draw each ``Wishart(freedom, inv(rate))``."""
    p = rates.shape[1]
    draws, rows, column = np.empty(rates.shape), np.empty((p, p)), np.empty(p)
    for m in range(len(rates)):
        factor, bartlett = rates[m].copy(), wishart_root(rng, freedom[m], p)
        factor_in_place(factor, p)
        for k in range(p):
            for i in range(p):
                column[i] = bartlett[i, k]
            solve_upper(factor, p, column)
            for i in range(p):
                rows[i, k] = column[i]
        _fill_products(rows, draws[m])
    return draws


def spectra(roots: Array, centres: Array) -> Array:
    """Return the eigenvalues of each ``L' C L``."""
    return np.linalg.eigvalsh(roots.mT @ centres @ roots).clip(0.0)


def collapsed_log_density(nu: float, counts: Array, eigenvalues: Array) -> float:
    """Return the log likelihood of ``nu``, with the individuals integrated out."""
    p = eigenvalues.shape[1]
    halves = 0.5 * (nu - np.arange(p))
    constants = gammaln(halves + 0.5 * counts[:, None]).sum() - len(counts) * gammaln(halves).sum()
    fits = (nu + counts) @ np.log1p(eigenvalues / nu).sum(axis=1)
    return float(constants - 0.5 * p * counts.sum() * np.log(nu) - 0.5 * fits)


@inner
def _scale_terms(weighted: Scatters, frames: Frames, m: int, j: int) -> tuple[float, float]:
    """Return ``a`` and ``b`` of the likelihood of a scale ``c``, ``c^T exp(-a c^2/2 - b c)``."""
    row, products, cross = frames.matrices[frames.owners[m], j], weighted.scatters[m, j], 0.0
    for k in range(len(row)):
        if k != j:
            cross += row[k] * products[k] * frames.scales[m, k]
    return row[j] * products[j], cross


@inner
def _scale_gain(count: float, square: float, cross: float, old: float, step: float) -> float:
    """Return the change in the log likelihood when a scale's log grows by ``step``."""
    new = old * np.exp(step)
    return count * step - (new - old) * (0.5 * square * (new + old) + cross)


@kernel
def sweep_scales(
    rng: np.random.Generator, weighted: Scatters, frames: Frames, excess: Array, widths: Array
) -> None:
    """Move the scales in place. Each log is normal, and lies ``excess`` above its prior's mean."""
    for m in range(len(excess)):
        count = weighted.counts[m]
        for j in range(excess.shape[1]):
            square, cross = _scale_terms(weighted, frames, m, j)
            precision = widths[m, j] ** -2.0
            for _ in range(_TRIES):
                step = _STEP * rng.standard_normal() / np.sqrt(2.0 * count + precision)
                log_ratio = _scale_gain(count, square, cross, frames.scales[m, j], step)
                log_ratio -= precision * step * (excess[m, j] + 0.5 * step)
                if log_ratio > -rng.standard_exponential():
                    frames.scales[m, j] *= np.exp(step)
                    excess[m, j] += step


@kernel
def stretch_scales(
    rng: np.random.Generator,
    weighted: Scatters,
    frames: Frames,
    excess: Array,
    spreads: Array,
    limits: Array,
) -> None:
    """Move each node's spread in place, and its scales' ``excess`` in proportion.

    The spreads are half normal, with the standard deviations ``limits``.
    """
    individuals, p = excess.shape
    squares, crosses = np.empty(individuals), np.empty(individuals)
    for j in range(p):
        curvature = limits[j] ** -2.0
        for m in range(individuals):
            squares[m], crosses[m] = _scale_terms(weighted, frames, m, j)
            curvature += 2.0 * weighted.counts[m] * (excess[m, j] / spreads[j]) ** 2
        for _ in range(_TRIES):
            new = spreads[j] + _STEP * rng.standard_normal() / np.sqrt(curvature)
            growth = new / spreads[j] - 1.0
            log_ratio = 0.5 * (spreads[j] ** 2 - new**2) / limits[j] ** 2
            for m in range(individuals):
                old, step = frames.scales[m, j], growth * excess[m, j]
                log_ratio += _scale_gain(weighted.counts[m], squares[m], crosses[m], old, step)
            if new > 0.0 and log_ratio > -rng.standard_exponential():
                spreads[j] = new
                for m in range(individuals):
                    frames.scales[m, j] *= np.exp(growth * excess[m, j])
                    excess[m, j] *= 1.0 + growth


# How much more a population's edges and lags vary between samples of people than the model says.
#
# Real people differ more in some edges than in others, and their edges and lags depart from the
# population's together. The model allows for neither. Each individual gets an *influence* on each
# edge or lag, in units of the model's standard error. The squares of these add up to its *variance
# ratio*.


def lag_influences(regressions: Regressions, widths: Array, priors: Array) -> Array:
    """Return the terms of the lags' sandwich variance, with people as clusters.

    The deviations are integrated out, and all is in units of their ``widths``. The population's
    lags have these prior precisions, which keep the curvature definite.
    """
    grams, scores, precisions, _, deviations = regressions
    units, identity = widths.ravel(), np.eye(widths.size)
    pulls = ((scores + grams @ deviations) @ precisions).reshape(len(grams), -1) * units
    curvature, gradients = np.diag(priors.ravel() * units**2), []
    for gram, precision, pull in zip(grams, precisions, pulls, strict=True):
        unexplained = inverse(identity + np.kron(gram, precision) * np.outer(units, units))
        curvature += identity - unexplained
        gradients.append(unexplained @ pull)
    covariance = inverse(curvature)
    influences = np.array(gradients) @ covariance
    return (influences / np.sqrt(covariance.diagonal())).reshape(-1, *widths.shape)


def edge_influences(evidence: Scatters, centres: Array, nu: Array, kind: str) -> Array:
    """Return the individuals' departures, whose squares add to 1 in the average edge.

    One ``nu`` suits the average edge. Departures are in Fisher's z, of the individuals' expected
    precisions; under a covariance prior, of their inverses.
    """
    inverses = np.linalg.inv(centres)
    rates = nu[:, None, None] * inverses + evidence.scatters
    if kind == "precision":
        departures = _fisher_z(np.linalg.inv(rates)) - _fisher_z(centres)
    else:
        departures = _fisher_z(rates) - _fisher_z(inverses)
    p = centres.shape[-1]
    return departures / np.sqrt(max(np.sum(departures**2) / (p * (p - 1)), 1e-300))


def _fisher_z(matrices: Array) -> Array:
    root = root_diagonal(matrices)
    scaled = unit_diagonal(matrices) * (1.0 - np.eye(root.shape[1]))
    return np.arctanh(scaled.clip(-1.0 + 1e-12, 1.0 - 1e-12))
