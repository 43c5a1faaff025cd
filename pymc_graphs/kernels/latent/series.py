"""Rows that follow earlier rows, under laws that differ between subjects.

A *stratum* is a set of rows with one mean ``m``, one stack of lags ``B`` and one precision. A row's
error is ``row - m - shift - (earlier rows - m) @ B``, where the shift is that of its covariates.
Any trend has been taken out of the rows before.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.regression import Mixture, draw_coefficients
from pymc_graphs.kernels.numerics.jit import inner, kernel
from pymc_graphs.kernels.numerics.linalg import (
    dot,
    factor_in_place,
    solve_lower,
    solve_upper,
)
from pymc_graphs.kernels.numerics.variates import spread_given_squares, truncated_normal


class Links(NamedTuple):
    """``previous[l, i]`` is the row ``l + 1`` steps before row ``i``, or -1.

    ``following[l, i]`` is the row whose ``previous[l]`` is ``i``, or -1.
    """

    previous: Indices
    following: Indices
    strata: Indices


class Laws(NamedTuple):
    """Those of each stratum. ``lags`` has a row for each lag and node."""

    means: Array
    lags: Array
    precisions: Array


def unlinked(n: int, precision: Array) -> tuple[Links, Laws]:
    """Describe centred independent rows as a series of one stratum, without lags."""
    none, p = np.empty((0, n), np.int64), len(precision)
    laws = Laws(np.zeros((1, p)), np.empty((1, 0, p)), np.array(precision[None], order="C"))
    return Links(none, none, np.zeros(n, np.int64)), laws


@kernel
def find_errors(table: Array, shifts: Array, links: Links, laws: Laws) -> Array:
    n, p = table.shape
    errors = np.empty((n, p))
    for i in range(n):
        c = links.strata[i]
        for j in range(p):
            errors[i, j] = table[i, j] - laws.means[c, j] - shifts[i, j]
        for lag in range(len(links.previous)):
            earlier = links.previous[lag, i]
            if earlier >= 0:
                for k in range(p):
                    value = table[earlier, k] - laws.means[c, k]
                    for j in range(p):
                        errors[i, j] -= value * laws.lags[c, lag * p + k, j]
    return errors


@kernel
def find_distances(errors: Array, strata: Indices, precisions: Array) -> Array:
    n, p = errors.shape
    squares = np.zeros(n)
    for i in range(n):
        for j in range(p):
            squares[i] += errors[i, j] * dot(precisions[strata[i], j], errors[i], p)
    return squares


@kernel
def cross_products(
    table: Array, design: Array, weights: Array, links: Links, origins: Array
) -> Array:
    """Return each stratum's weighted products of ``[1, design, earlier rows, row]``.

    The rows are measured from the stratum's origin.
    """
    (n, p), lags, start = table.shape, len(links.previous), 1 + design.shape[1]
    width = start + (lags + 1) * p
    products, vector = np.zeros((len(origins), width, width)), np.ones(width)
    for i in range(n):
        c = links.strata[i]
        for k in range(start - 1):
            vector[1 + k] = design[i, k]
        for lag in range(lags + 1):
            source = i if lag == lags else links.previous[lag, i]
            for k in range(p):
                vector[start + lag * p + k] = (
                    table[source, k] - origins[c, k] if source >= 0 else 0.0
                )
        for a in range(width):
            row, factor = products[c, a], weights[i] * vector[a]
            for b in range(width):
                row[b] += factor * vector[b]
    return products


@inner
def fill_imprint(laws: Laws, c: int, step: int, j: int, out: Array) -> None:
    """Write how a cell of column ``j`` enters the error of the row so many steps later."""
    p = len(out)
    for k in range(p):
        out[k] = -laws.lags[c, (step - 1) * p + j, k] if step else 1.0 * (k == j)


# Lags that vary between strata: ``contrasts[c] @ population + deviations[c]``.
#
# The deviations are independent centred normals. The lags are drawn a response at a time: first the
# population's, with that response's deviations integrated out, and then the deviations.


# The proposals for a lag's ratio in one visit, and the longest typical step of its log. A single
# person far from the others gives it a second mode, at up to ten times the first.
_TRIES, _LONGEST_STEP = 6, 2.5
# The share of the responses whose ratios move in a sweep. Each needs a second `collapse`.
_RATIO_SHARE = 0.5


class Regressions(NamedTuple):
    """``X'X``, ``X'E`` and the errors' precision of each stratum, and how its lags are made."""

    grams: Array
    scores: Array
    precisions: Array
    contrasts: Array
    deviations: Array


class Ratios(NamedTuple):
    """The logs of each lag's own factor on its deviations' width, and their prior's width."""

    logs: Array
    spread: float


class Collapsed(NamedTuple):
    """Each stratum's likelihood of a change in its mean lags, and what was solved on the way.

    With the curvature ``K``, the gradient ``g`` at no deviation and the widths ``D``, the
    ``factors`` are ``A``, where ``A A' = I + D K D``. Row ``a`` of ``slopes`` is ``inv(A) D K[a]``,
    and its last row is ``inv(A) D g``.
    """

    curvatures: Array
    gradients: Array
    factors: Array
    slopes: Array


@kernel
def collapse(regressions: Regressions, widths: Array, j: int) -> Collapsed:
    grams, scores, precisions, _, deviations = regressions
    strata, k, p = scores.shape
    curvatures, gradients = np.empty((strata, k, k)), np.empty((strata, k))
    factors, slopes = np.empty((strata, k, k)), np.empty((strata, k + 1, k))
    varies = np.any(widths != 0.0)
    for c in range(strata):
        for a in range(k):
            gradients[c, a] = dot(scores[c, a], precisions[c, j], p)
            for b in range(k):
                curvatures[c, a, b] = precisions[c, j, j] * grams[c, a, b]
                gradients[c, a] += curvatures[c, a, b] * deviations[c, b, j]
                slopes[c, a, b] = curvatures[c, a, b] * widths[b]
                factors[c, a, b] = widths[a] * slopes[c, a, b] + (a == b)
            slopes[c, k, a] = widths[a] * gradients[c, a]
        if not varies:
            continue
        factor_in_place(factors[c], k)
        for a in range(k + 1):
            solve_lower(factors[c], k, slopes[c, a])
        for a in range(k):
            gradients[c, a] -= dot(slopes[c, a], slopes[c, k], k)
            for b in range(a + 1):
                curvatures[c, a, b] -= dot(slopes[c, a], slopes[c, b], k)
                curvatures[c, b, a] = curvatures[c, a, b]
    return Collapsed(curvatures, gradients, factors, slopes)


@kernel
def move_ratios(
    rng: np.random.Generator, collapsed: Collapsed, widths: Array, logs: Array, spread: float
) -> None:
    """Move a response's ``logs``, and its ``widths`` with them, with the deviations integrated out.

    A change in one variance is of rank one. The ``collapsed`` factors are stale afterwards.
    """
    curvatures, gradients, _, _ = collapsed
    strata, k = gradients.shape
    row = np.empty(k)
    for a in range(k):
        first, value, change = logs[a], -0.5 * (logs[a] / spread) ** 2, 0.0
        for _ in range(_TRIES):
            new = logs[a] + _LONGEST_STEP * rng.standard_normal() * np.exp(-2.5 * rng.random())
            added, proposed = widths[a] ** 2 * np.expm1(2.0 * (new - first)), (new / spread) ** 2
            for c in range(strata):
                growth = 1.0 + added * curvatures[c, a, a]
                proposed += np.log(growth) - added * gradients[c, a] ** 2 / growth
            if -0.5 * proposed - value > -rng.standard_exponential():
                logs[a], value, change = new, -0.5 * proposed, added
        widths[a] *= np.exp(logs[a] - first)
        for c in range(strata):
            weight, gradient = change / (1.0 + change * curvatures[c, a, a]), gradients[c, a]
            for b in range(k):
                row[b] = curvatures[c, a, b]
            for b in range(a + 1, k):
                gradients[c, b] -= weight * row[b] * gradient
                for d in range(k):
                    curvatures[c, b, d] -= weight * row[b] * row[d]


@kernel
def draw_deviations(
    rng: np.random.Generator,
    regressions: Regressions,
    widths: Array,
    j: int,
    collapsed: Collapsed,
    changes: Array,
) -> None:
    """Draw a response's deviations, once the strata's mean lags have had these ``changes``."""
    grams, scores, _, _, deviations = regressions
    k = len(widths)
    vector = np.empty(k)
    for c in range(len(grams)):
        for a in range(k):
            vector[a] = collapsed.slopes[c, k, a] + rng.standard_normal()
            for b in range(k):
                vector[a] -= changes[c, b] * collapsed.slopes[c, b, a]
        solve_upper(collapsed.factors[c], k, vector)
        for a in range(k):
            new = widths[a] * vector[a]
            vector[a] = changes[c, a] + new - deviations[c, a, j]
            deviations[c, a, j] = new
        for a in range(k):
            scores[c, a, j] -= dot(grams[c, a], vector, k)


def sweep_lags(
    rng: np.random.Generator,
    regressions: Regressions,
    population: Array,
    prior: Mixture,
    widths: Array,
    ratios: Ratios | None,
) -> None:
    """Redraw all lags in place, and any ``ratios`` with the ``widths`` that they are part of.

    The prior's arrays have the shape of the ``population``.
    """
    contrasts, (terms, k, p) = regressions.contrasts, population.shape
    pairs = (contrasts[:, :, None] * contrasts[:, None, :]).reshape(len(contrasts), -1).T
    for j in range(p):
        column_widths, old = widths[:, j].copy(), population[..., j].flatten()
        collapsed = collapse(regressions, column_widths, j)
        if ratios is not None and rng.random() < _RATIO_SHARE:
            logs = ratios.logs[:, j].copy()
            move_ratios(rng, collapsed, column_widths, logs, ratios.spread)
            ratios.logs[:, j], widths[:, j] = logs, column_widths
            collapsed = collapse(regressions, column_widths, j)
        blocks = (pairs @ collapsed.curvatures.reshape(-1, k * k)).reshape(terms, terms, k, k)
        curvature = blocks.swapaxes(1, 2).reshape(len(old), len(old))
        gradient = (contrasts.T @ collapsed.gradients).ravel()
        column_prior = Mixture(*(part[..., j].flatten() for part in prior))
        new = draw_coefficients(rng, old, curvature, gradient, column_prior)
        population[..., j] = new.reshape(terms, k)
        changes = contrasts @ (new - old).reshape(terms, k)
        draw_deviations(rng, regressions, column_widths, j, collapsed, changes)


def draw_lag_spread(
    rng: np.random.Generator, regressions: Regressions, units: Array, limit: float
) -> float:
    """Redraw the half normal spread of the deviations whose ``units`` are not 0, and rescale them.

    It is drawn given the deviations, and again given their ratios to it. The first mixes well where
    the data tell the deviations, and the second where they do not (Yu and Meng 2011).
    """
    grams, scores, precisions, _, deviations = regressions
    chosen = units > 0
    ratios = deviations[:, chosen] / units[chosen]
    spread = spread_given_squares(rng, ratios.size, float(np.sum(ratios**2)), limit)
    direction = deviations * (chosen / spread)
    pushed, image = direction @ precisions, grams @ direction
    curvature = np.vdot(pushed, image)
    deviation = (curvature + limit**-2.0) ** -0.5
    mean = (np.vdot(pushed, scores) + curvature * spread) * deviation**2
    new = mean + deviation * truncated_normal(rng, -mean / deviation, np.inf)
    deviations += (new - spread) * direction
    scores -= (new - spread) * image
    return float(new)


def trade_spread(
    rng: np.random.Generator, logs: Array, spread: float, shared: float, limit: float
) -> float:
    """Return a shift from the logs of some factors to that of their ``shared`` half normal spread.

    The widths stay as they are. The factors' prior proposes the shift, and the spread's judges it.
    """
    shift = logs.mean() + spread / np.sqrt(logs.size) * rng.standard_normal()
    log_ratio = shift - 0.5 * (shared / limit) ** 2 * np.expm1(2.0 * shift)
    return float(shift) if log_ratio > -rng.standard_exponential() else 0.0
