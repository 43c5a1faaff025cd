"""A slab that is a mixture over the sizes of edges.

It has a wide normal about 0, and for each size ``a`` a narrow normal about ``-a`` and one about
``a``. Given its component an entry is normal, as the sweeps need. An entry at the point mass has no
component, and its odds of leaving it sum over all of them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.numerics.jit import inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import clipped_exp_in_place

# The standard deviation of a narrow normal, as a share of its size.
RELATIVE_WIDTH = 0.2
# The curvature of a likelihood that says nothing.
FLAT = 1e-20
# Beyond these a probability would round to 0 or 1, where PyMC's logp can be infinite.
MOST_LOG_ODDS, LEAST_LOG_WEIGHT = 30.0, -70.0
# The rows of the work array of `add_narrow_factors`.
CURVATURES, SHIFTS, FACTORS = range(3)


class Hyperpriors(NamedTuple):
    """The conjugate priors of what the sweeps redraw. Those of anything else have no rows."""

    # Dirichlet parameters, laid out as the weights of `Sizes`.
    dirichlet: Array
    # For each ``pi``: its Beta parameters, and its present odds.
    beta: Array
    odds: Array
    # For each pair, the number of its ``pi``; -1 if it has none of them.
    owners: Indices


class Sizes(NamedTuple):
    """The mixture. A plain normal slab has empty arrays."""

    # For each pair: the wide normal's precision, its row of the weights, and the chance that it
    # takes the sizes as they are and not reversed.
    wide: Array
    classes: Indices
    chances: Array
    # Positive numbers. The weights have a row for each class: first that of the wide normal, and
    # then for each size those of a positive and of a negative partial correlation.
    sizes: Array
    weights: Array
    # For each pair, the mean of its present component.
    centres: Array
    # Two rows, each with room for a number for each component and node.
    work: Array
    hyperpriors: Hyperpriors


_NO_MATRIX, _NO_NUMBERS, _NO_VECTOR = np.empty((0, 0)), np.empty((0, 0), np.int64), np.empty(0)
NO_HYPERPRIORS = Hyperpriors(_NO_MATRIX, _NO_MATRIX, _NO_VECTOR, _NO_NUMBERS)
NO_SIZES = Sizes(
    _NO_MATRIX,
    _NO_NUMBERS,
    _NO_MATRIX,
    _NO_VECTOR,
    _NO_MATRIX,
    _NO_MATRIX,
    _NO_MATRIX,
    NO_HYPERPRIORS,
)


@lru_cache(maxsize=16)
def folding(sizes: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the ``sizes`` of `Sizes`, and the matrix that lays out these signed ones' weights."""
    magnitudes, places = np.unique(np.abs([0.0, *sizes]), return_inverse=True)
    columns = np.maximum(2 * places[1:] - (np.array(sizes) > 0), 0)
    return magnitudes[1:], np.eye(2 * len(magnitudes) - 1)[columns]


def component_log_densities(
    entries: Array, v1: Array, signs: Array, classes: Array, *, sizes: Array, weights: Array
) -> Array:
    """Return the log of weight times density, up to a constant, with a last axis for the sizes."""
    widths = np.where(sizes == 0, v1[..., None], RELATIVE_WIDTH * np.abs(sizes))
    x, chances = entries[..., None], 0.5 + 0.5 * signs[..., None]
    # Of the two normals of a size, the nearer one is taken out, so that nothing overflows.
    nearer = np.where(x * sizes < 0, chances, 1.0 - chances)
    mixed = nearer + (1.0 - nearer) * np.exp(-2.0 * np.abs(x * sizes) / widths**2)
    with np.errstate(divide="ignore"):
        logs = np.log(weights[classes.astype(int)] * mixed / widths)
    return logs - 0.5 * ((np.abs(x) - np.abs(sizes)) / widths) ** 2


@inline
def _class_of(slab: Sizes, j: int, k: int | np.uint64) -> int:
    """A loop over the pairs of a single class then vectorises."""
    return slab.classes[j, k] if len(slab.weights) > 1 else 0


@inline
def _narrow_weights(slab: Sizes, j: int, k: int | np.uint64, m: int) -> tuple[float, float]:
    """Return the weights of the normals below and above 0. An entry is minus its correlation."""
    own, chance = _class_of(slab, j, k), slab.chances[j, k]
    positive, negative = slab.weights[own, 2 * m + 1], slab.weights[own, 2 * m + 2]
    return negative + chance * (positive - negative), positive + chance * (negative - positive)


@inner
def add_narrow_factors(
    slab: Sizes, j: int, top: int, count: int, offset: float, work: Array
) -> None:
    """Turn the wide normal's Bayes factors into the mixture's, for so many entries from ``top``.

    Their likelihoods are ``exp(shift * x - curvature * x**2 / 2)``, and all factors are divided by
    ``exp(offset)``.
    """
    curvatures, shifts, factors = work[CURVATURES], work[SHIFTS], work[FACTORS]
    exponents, roots = slab.work[0], slab.work[1]
    for m in range(len(slab.sizes)):
        size, variance = slab.sizes[m], (RELATIVE_WIDTH * slab.sizes[m]) ** 2
        below, above = exponents[2 * m * count :], exponents[(2 * m + 1) * count :]
        occams = roots[m * count :]
        for i in range(count):
            occams[i] = 1.0 / np.sqrt(1.0 + curvatures[i] * variance)
        for i in range(count):
            even = 0.5 * (shifts[i] ** 2 * variance - curvatures[i] * size**2)
            below[i] = (even - shifts[i] * size) * occams[i] ** 2 - offset
            above[i] = (even + shifts[i] * size) * occams[i] ** 2 - offset
    clipped_exp_in_place(exponents[: 2 * len(slab.sizes) * count])
    for i in range(count):
        factors[i] *= slab.weights[_class_of(slab, j, np.uint64(top + i)), 0]
    for m in range(len(slab.sizes)):
        below, above = exponents[2 * m * count :], exponents[(2 * m + 1) * count :]
        occams = roots[m * count :]
        for i in range(count):
            low, high = _narrow_weights(slab, j, np.uint64(top + i), m)
            factors[i] += occams[i] * (low * below[i] + high * above[i])


@inner
def draw_component(
    rng: np.random.Generator,
    slab: Sizes,
    precisions: Array,
    j: int,
    k: int,
    estimate: float,
    variance: float,
) -> None:
    """Draw a pair's centre and precision, given an estimate of its entry with this variance."""
    count = slab.weights.shape[1]
    exponents, weights = slab.work[0, :count], slab.work[1, :count]
    total = variance + 1.0 / slab.wide[j, k]
    exponents[0] = -0.5 * estimate**2 / total
    weights[0] = slab.weights[_class_of(slab, j, k), 0] / np.sqrt(total)
    for m in range(len(slab.sizes)):
        total = variance + (RELATIVE_WIDTH * slab.sizes[m]) ** 2
        low, high = _narrow_weights(slab, j, k, m)
        exponents[2 * m + 1] = -0.5 * (estimate + slab.sizes[m]) ** 2 / total
        exponents[2 * m + 2] = -0.5 * (estimate - slab.sizes[m]) ** 2 / total
        weights[2 * m + 1], weights[2 * m + 2] = low / np.sqrt(total), high / np.sqrt(total)
    largest = -np.inf
    for i in range(len(weights)):
        if weights[i] > 0.0:
            largest = max(largest, exponents[i])
    for i in range(len(weights)):
        exponents[i] -= largest
    clipped_exp_in_place(exponents)
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * exponents[i]
        weights[i] = total
    chosen, threshold = 0, total * rng.random()
    while chosen < len(weights) - 1 and weights[chosen] <= threshold:
        chosen += 1
    centre, precision = 0.0, slab.wide[j, k]
    if chosen > 0:
        size = slab.sizes[(chosen - 1) // 2]
        centre, precision = -size if chosen % 2 else size, (RELATIVE_WIDTH * size) ** -2.0
    slab.centres[j, k] = slab.centres[k, j] = centre
    precisions[j, k] = precisions[k, j] = precision


@kernel
def draw_components(
    rng: np.random.Generator, slab: Sizes, precisions: Array, matrix: Array, chosen: Mask
) -> None:
    """Draw those of some pairs given their entries. At the point mass, that is from the prior."""
    for j in range(len(matrix)):
        for k in range(j):
            if chosen[j, k]:
                variance = 1.0 / FLAT if matrix[j, k] == 0.0 else 0.0
                draw_component(rng, slab, precisions, j, k, matrix[j, k], variance)


# Redrawing the hyperparameters within a sweep.
#
# The data hardly tell the smallest edges from none, so their number and the weights hold each other
# back. Each redraw is one step of a random walk, of which a dense graph needs dozens to forget.


@inner
def _log_gamma(rng: np.random.Generator, shape: float) -> float:
    """Return the log of a Gamma draw, which for a small shape would itself underflow."""
    return np.log(rng.gamma(shape + 1.0, 1.0)) - rng.standard_exponential() / shape


@inner
def redraw_pi(rng: np.random.Generator, priors: Hyperpriors, z: Mask, odds: Array) -> None:
    """Draw each ``pi`` given the indicators, and write its pairs' odds."""
    for own in range(len(priors.beta)):
        pairs = edges = 0
        for j in range(len(z)):
            for k in range(j):
                pairs += priors.owners[j, k] == own
                edges += (priors.owners[j, k] == own) & z[j, k]
        log_odds = _log_gamma(rng, priors.beta[own, 0] + edges)
        log_odds -= _log_gamma(rng, priors.beta[own, 1] + pairs - edges)
        new = priors.odds[own] = np.exp(min(max(log_odds, -MOST_LOG_ODDS), MOST_LOG_ODDS))
        for j in range(len(z)):
            for k in range(len(z)):
                odds[j, k] = new if priors.owners[j, k] == own else odds[j, k]


@inner
def redraw_weights(rng: np.random.Generator, slab: Sizes, z: Mask) -> None:
    """Draw each class's weights, given its edges' components and which of those are reversed."""
    dirichlet = slab.hyperpriors.dirichlet
    for own in range(len(dirichlet)):
        counts, weights = slab.work[0, : dirichlet.shape[1]], slab.weights[own]
        for i in range(len(counts)):
            counts[i] = dirichlet[own, i]
        for j in range(len(z)):
            for k in range(j):
                if z[j, k] and _class_of(slab, j, k) == own:
                    counts[_draw_column(rng, slab, weights, j, k)] += 1.0
        largest = -np.inf
        for i in range(len(counts)):
            counts[i] = _log_gamma(rng, counts[i]) if counts[i] > 0.0 else -np.inf
            largest = max(largest, counts[i])
        total = 0.0
        for i in range(len(counts)):
            weights[i] = np.exp(max(counts[i] - largest, LEAST_LOG_WEIGHT)) * (
                dirichlet[own, i] > 0
            )
            total += weights[i]
        for i in range(len(counts)):
            weights[i] /= total


@inline
def _draw_column(rng: np.random.Generator, slab: Sizes, weights: Array, j: int, k: int) -> int:
    """Return the column of the weights that an edge's component came from."""
    centre, m = slab.centres[j, k], 0
    if centre == 0.0:
        return 0
    while slab.sizes[m] != abs(centre):
        m += 1
    chance = slab.chances[j, k] if centre < 0.0 else 1.0 - slab.chances[j, k]
    positive, negative = chance * weights[2 * m + 1], (1.0 - chance) * weights[2 * m + 2]
    return 2 * m + 1 if rng.random() * (positive + negative) < positive else 2 * m + 2
