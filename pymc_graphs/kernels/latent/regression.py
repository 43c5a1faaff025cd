"""A block of coefficients with spike-and-slab priors, under a normal likelihood.

Each indicator is drawn with its own coefficient integrated out, and with all the *active* ones too:
those in the slab, and those that even the spike holds only loosely. So one predictor can
take over from another that it is correlated with. With ``k`` coefficients and ``d`` active ones a
pass costs ``O(k (k + d^2))``. Its order is random, which makes it reversible.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.columns.entries import entry_law, slab_gain
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel
from pymc_graphs.kernels.numerics.linalg import add_outer, dot, draw_gaussian, small_inverse

# Up to this many coefficients of a block are active wherever they stand.
MOST_LOOSE = 64


class Mixture(NamedTuple):
    """The precisions of the spike and of the slab, and the log odds of the slab.

    A spike of infinite precision is a point mass.
    """

    spike: Array
    slab: Array
    log_odds: Array


class _ActiveSet(NamedTuple):
    """The active coefficients, and their law given the others, in the arrays' leading parts."""

    which: Indices
    mean: Array
    covariance: Array


def slab_probability(values: Array, v0: Array, v1: Array, pi: Array) -> Array:
    """Return the probability that each value came from the slab: (12) of Wang (2015)."""
    if not np.any(v0):
        return np.asarray(values != 0, float)
    if not np.all(v0):
        others = slab_probability(values, np.where(v0 == 0, v1, v0), v1, pi)
        return np.where(v0 == 0, values != 0, others)
    return expit(logit(pi) + np.log(v0 / v1) + 0.5 * values**2 * (v0**-2.0 - v1**-2.0))


@inner
def _update_law(active: _ActiveSet, size: int, vector: Array, weight: float, move: float) -> None:
    for a in range(size):
        active.mean[a] += move * vector[a]
    add_outer(active.covariance, weight, vector[:size], vector[:size])


@inner
def _admit(
    active: _ActiveSet, size: int, i: int, slopes: Array, mean: float, variance: float
) -> None:
    """Add ``i``, which has this marginal law, and on which the others fall by ``slopes``."""
    _update_law(active, size, slopes, variance, -mean)
    for a in range(size):
        active.covariance[a, size] = active.covariance[size, a] = -variance * slopes[a]
    active.which[size], active.mean[size], active.covariance[size, size] = i, mean, variance


@inner
def _drop(active: _ActiveSet, last: int, place: int) -> None:
    active.which[place], active.mean[place] = active.which[last], active.mean[last]
    for a in range(last + 1):
        active.covariance[place, a] = active.covariance[last, a]
    for a in range(last):
        active.covariance[a, place] = active.covariance[a, last]


@inner
def _hold(x: Array, i: int, value: float, precision: Array, pull: Array) -> None:
    change, x[i] = value - x[i], value
    for k in range(len(x)):
        pull[k] -= change * precision[i, k]


@allocating
def _active_precision(precision: Array, priors: Array, which: Indices) -> Array:
    block = np.empty((len(which), len(which)))
    for a in range(len(which)):
        for b in range(a + 1):
            block[a, b] = precision[which[a], which[b]]
        block[a, a] += priors[which[a]]
    return block


@allocating
def _draw_normal_block(
    rng: np.random.Generator, current: Array, precision: Array, gradient: Array, priors: Array
) -> Array:
    """Return new coefficients, where all of them are sure to be in the slab."""
    k = len(current)
    total, shift = precision.copy(), np.empty(k)
    for i in range(k):
        total[i, i] += priors[i]
        shift[i] = gradient[i] + dot(precision[i], current, k)
    draw_gaussian(rng, total, k, shift, True)
    return shift


@kernel
def draw_coefficients(
    rng: np.random.Generator, current: Array, precision: Array, gradient: Array, prior: Mixture
) -> Array:
    """Return new coefficients. The log likelihood has this gradient at ``current``."""
    if prior.log_odds.min() == np.inf:
        return _draw_normal_block(rng, current, precision, gradient, prior.slab)
    k, size, spare = len(current), 0, MOST_LOOSE
    # The active coefficients count as 0 in x, and ``pull`` is the gradient there.
    x, pull, order = current.copy(), gradient.copy(), np.argsort(rng.random(k))
    priors, loose, work, slopes = np.empty(k), np.zeros(k, np.bool_), np.empty(k), np.empty(k)
    active = _ActiveSet(np.empty(k, np.int64), np.empty(k), np.empty((k, k)))
    for i in order:
        spike, slab = prior.spike[i], prior.slab[i]
        odds = prior.log_odds[i] + 0.5 * (np.log(slab / spike) + (spike - slab) * x[i] ** 2)
        if spike == np.inf:
            odds = np.inf if x[i] != 0.0 else -np.inf
        priors[i] = slab if odds > rng.logistic() else spike
        loose[i] = spare > 0 and precision[i, i] > 0.25 * spike
        if loose[i]:
            spare -= 1
        if loose[i] or priors[i] == slab:
            active.which[size], size = i, size + 1
            _hold(x, i, 0.0, precision, pull)
    covariance = small_inverse(_active_precision(precision, priors, active.which[:size]))
    for a in range(size):
        work[a] = pull[active.which[a]]
    for a in range(size):
        active.mean[a] = dot(covariance[a], work, size)
        for b in range(size):
            active.covariance[a, b] = covariance[a, b]

    for i in order:
        spike, slab, place = prior.spike[i], prior.slab[i], -1
        for a in range(size):
            place = a if active.which[a] == i else place
        # With the active ones integrated out, the likelihood of i has this curvature and shift.
        if place >= 0:
            mean, variance = active.mean[place], active.covariance[place, place]
            curvature, shift = max(1.0 / variance - priors[i], 0.0), mean / variance
            for a in range(size):
                slopes[a] = active.covariance[place, a] / variance
        else:
            for a in range(size):
                work[a] = precision[i, active.which[a]]
            for a in range(size):
                slopes[a] = dot(active.covariance[a], work, size)
            curvature = max(precision[i, i] - dot(work, slopes, size), 0.0)
            shift = pull[i] - dot(work, active.mean, size) + curvature * x[i]
        narrow, wide, occam = entry_law(curvature, spike, slab)
        odds = prior.log_odds[i] + np.log(occam) + slab_gain(shift, narrow, wide)
        old = priors[i]
        priors[i], new_variance = (slab, wide) if odds > rng.logistic() else (spike, narrow)
        stays = loose[i] or priors[i] == slab
        value = shift * new_variance
        if not stays:
            value += np.sqrt(new_variance) * rng.standard_normal()
        if place >= 0 and priors[i] != old:
            growth = new_variance - variance if stays else -variance
            _update_law(active, size, slopes, growth, value - mean)
            if not stays:
                size -= 1
                _drop(active, size, place)
                _hold(x, i, value, precision, pull)
        elif place < 0:
            held = 0.0 if stays else value
            for a in range(size):
                active.mean[a] -= (held - x[i]) * slopes[a]
            _hold(x, i, held, precision, pull)
            if stays:
                _admit(active, size, i, slopes, value, new_variance)
                size += 1

    for a in range(size):
        work[a] = pull[active.which[a]]
    draw_gaussian(rng, _active_precision(precision, priors, active.which[:size]), size, work, True)
    for a in range(size):
        x[active.which[a]] = work[a]
    return x


# The normal likelihood of many coefficients, kept as its Kronecker factors.
#
# A *piece* is some rows of a table ``Y = Z B + E`` whose errors share a precision. It contributes
# the curvature ``(Z'Z)[a, c] * precision[j, l]`` between the cells ``(a, j)`` and ``(c, l)`` of
# ``B``. Keeping ``E'Z`` current, a coefficient costs ``O(k + q)`` to read and to change, for ``k``
# predictors and ``q`` responses.


class Pieces(NamedTuple):
    """``Z'Z``, the precision and ``E'Z`` of each piece, padded with zeros to one size."""

    grams: Array
    precisions: Array
    scores: Array
    # Layers ``starts[t]`` to ``starts[t + 1]`` give the coefficients' cells of B in piece t, or -1.
    starts: Indices
    predictors: Indices
    responses: Indices


@kernel
def conditional(pieces: Pieces, block: Indices) -> tuple[Array, Array]:
    """Return the curvature and the gradient of the log likelihood in a block of coefficients."""
    grams, precisions, scores, starts, predictors, responses = pieces
    size = len(block)
    curvature, gradient = np.zeros((size, size)), np.zeros(size)
    for t in range(len(grams)):
        for layer in range(starts[t], starts[t + 1]):
            rows, columns = predictors[layer][block], responses[layer][block]
            for c in range(size):
                if rows[c] < 0:
                    continue
                for other in range(scores.shape[1]):
                    gradient[c] += precisions[t, columns[c], other] * scores[t, other, rows[c]]
            for second in range(starts[t], starts[t + 1]):
                other_rows, other_columns = predictors[second][block], responses[second][block]
                for c in range(size):
                    if rows[c] < 0:
                        continue
                    for d in range(size):
                        if other_rows[d] >= 0:
                            weight = precisions[t, columns[c], other_columns[d]]
                            curvature[c, d] += grams[t, rows[c], other_rows[d]] * weight
    return curvature, gradient


@kernel
def assign(pieces: Pieces, x: Array, block: Indices, values: Array) -> None:
    """Set a block of the coefficients ``x``, and keep the scores current."""
    grams, _, scores, starts, predictors, responses = pieces
    for c in range(len(block)):
        change, x[block[c]] = values[c] - x[block[c]], values[c]
        for t in range(len(grams)):
            for layer in range(starts[t], starts[t + 1]):
                a, j = predictors[layer, block[c]], responses[layer, block[c]]
                if a >= 0:
                    for other in range(scores.shape[2]):
                        scores[t, j, other] -= change * grams[t, a, other]


@kernel
def sweep_coefficients(
    rng: np.random.Generator,
    x: Array,
    pieces: Pieces,
    prior: Mixture,
    order: Indices,
    ends: Indices,
) -> None:
    """Redraw in turn the blocks into which ``ends`` cuts ``order``."""
    for b in range(len(ends) - 1):
        block = order[ends[b] : ends[b + 1]]
        block_prior = Mixture(prior.spike[block], prior.slab[block], prior.log_odds[block])
        curvature, gradient = conditional(pieces, block)
        assign(pieces, x, block, draw_coefficients(rng, x[block], curvature, gradient, block_prior))
