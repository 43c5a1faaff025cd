"""Sweeps of a spike-and-slab precision in which each column's whole slab is integrated out."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.entries import EntryPrior, entry_law, slab_gain
from pymc_graphs.kernels.numerics.jit import inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import dot, exp_in_place, list_true, position
from pymc_graphs.kernels.numerics.panels import (
    CHUNK,
    Covariance,
    add_square,
    combine,
    covariance_row,
    flush,
)
from pymc_graphs.kernels.numerics.triangle import padded_zeros
from pymc_graphs.kernels.numerics.variates import choose_rival

# One column of a precision matrix, with its entries in the slab integrated out.
#
# The notation is that of `sweeps`. Let ``C = c A``, let ``K`` be the *active* entries, which are
# the entries in the slab, and let ``M`` be ``C[K, K]`` plus their prior precisions. An open column
# holds a root ``G`` with ``G M G' = I``, and ``W = G C[K]``. The active entries are ``G'(mean +
# noise)``, where ``noise`` is standard normal given all else. With them integrated out, the log
# likelihood has in any other entry ``k`` the curvature ``C[k, k] - |W[:, k]|**2``, and the slope
# ``slope[k]``.


# The rows of ``vectors``: by node, and then by active entry.
CURVATURE, SLOPE, VALUE, SPARE, NOTHING, MEAN, FACTORS = range(7)


class Column(NamedTuple):
    """``whitened`` is ``W``, ``root`` is ``G``, and ``size[0]`` counts the active entries."""

    covariance: Covariance
    whitened: Array
    root: Array
    vectors: Array
    active: Indices
    size: Indices


@kernel
def make_column(p: int) -> Column:
    width, panel = -(-p // CHUNK) * CHUNK, 8 if p < 80 else 16 if p < 300 else 32
    sigma, whitened = padded_zeros(p, width), padded_zeros(p, width)
    left, right = padded_zeros(panel, width), padded_zeros(panel, width)
    covariance = Covariance(sigma, left, right, np.zeros(1, np.int64), padded_zeros(1, width)[0])
    active, size = np.zeros(p, np.int64), np.zeros(1, np.int64)
    return Column(covariance, whitened, np.zeros((p, p)), padded_zeros(7, width), active, size)


@inner
def load_covariance(covariance: Covariance, sigma: Array) -> None:
    for i in range(len(sigma)):
        covariance.variance[i] = sigma[i, i]
        for k in range(len(sigma)):
            covariance.sigma[i, k] = sigma[i, k]
    covariance.waiting[0] = 0


@inline
def open_column(column: Column, j: int, c: float, scatter: Array, u: Array) -> None:
    """Turn the covariance into ``A``, and start with no active entry."""
    covariance, vectors, pivot = column.covariance, column.vectors, column.vectors[SPARE]
    covariance_row(covariance, j, pivot)
    gamma = 1.0 / pivot[j]
    add_square(covariance, pivot, -gamma)
    curvature, slope, value = vectors[CURVATURE], vectors[SLOPE], vectors[VALUE]
    for k in range(len(u)):
        curvature[k] = c * covariance.variance[k]
    for k in range(len(u)):
        slope[k] = c * gamma * pivot[k] - scatter[k]
    for k in range(len(u)):
        value[k] = u[k]
    value[j], column.size[0] = 0.0, 0


@inline
def admit(column: Column, k: int, c: float, slab: float) -> None:
    """Make ``k`` active, with this prior precision."""
    vectors, rows, root, size = column.vectors, column.whitened, column.root, column.size[0]
    curvature, slope, held = vectors[CURVATURE], vectors[SLOPE], vectors[VALUE, k]
    row, root_row, mean = rows[size], root[size], vectors[MEAN]
    covariance_row(column.covariance, k, row)
    combine(rows, rows[:size, k], -1.0 / c, row, row)
    scale = 1.0 / np.sqrt(c * row[k] + slab)
    new = mean[size] = (slope[k] + c * row[k] * held) * scale
    for b in range(size):
        root_row[b] = 0.0
    for a in range(size):
        link, other = rows[a, k], root[a]
        mean[a] += held * link
        other[size], link = 0.0, link * scale
        for b in range(size):
            root_row[b] -= link * other[b]
    root_row[size], step, scale = scale, held / scale - new, c * scale
    for i in range(len(row)):
        entry = row[i] = scale * row[i]
        curvature[i] -= entry * entry
        slope[i] += step * entry
    column.active[size], vectors[VALUE, k], column.size[0] = k, 0.0, size + 1


@inline
def active_law(column: Column, place: int) -> tuple[float, float]:
    """Return an active entry's mean and variance, with the others integrated out."""
    mean = variance = 0.0
    for a in range(column.size[0]):
        mean += column.root[a, place] * column.vectors[MEAN, a]
        variance += column.root[a, place] ** 2
    return mean, variance


@inner
def active_direction(column: Column, place: int, variance: float, out: Array) -> None:
    """Write the row that `dismiss` would take out of ``W``."""
    weights, nothing = column.root[: column.size[0], place], column.vectors[NOTHING]
    combine(column.whitened, weights, 1.0 / np.sqrt(variance), nothing, out)


@inner
def dismiss(column: Column, place: int, held: float) -> None:
    """Fix an active entry at this value, after reflecting it into the last row of ``G``."""
    vectors, rows, root, size = column.vectors, column.whitened, column.root, column.size[0]
    last, k = size - 1, column.active[place]
    mirror, image, mean = vectors[FACTORS], vectors[SPARE], vectors[MEAN]
    for a in range(size):
        mirror[a] = root[a, place]
    length = np.sqrt(dot(mirror, mirror, size))
    # This entry is often zero but for rounding, which must not decide the sign.
    length = -length if mirror[last] > -1e-6 * length else length
    mirror[last] -= length
    weight = 1.0 / (length * mirror[last])
    along = weight * dot(mirror, mean, size)
    for a in range(size):
        mean[a] += along * mirror[a]
    for b in range(size):
        image[b] = 0.0
    for a in range(size):
        for b in range(size):
            image[b] += mirror[a] * root[a, b]
    for a in range(last):
        along, root_row = weight * mirror[a], root[a]
        for b in range(size):
            root_row[b] += along * image[b]
        root_row[place] = root_row[last]
    combine(rows, mirror[:size], 1.0, vectors[NOTHING], image)
    for a in range(size):
        along, row = weight * mirror[a], rows[a]
        for i in range(len(row)):
            row[i] += along * image[i]
    curvature, slope, step = vectors[CURVATURE], vectors[SLOPE], mean[last] - held / length
    row = rows[last]
    for i in range(len(row)):
        curvature[i] += row[i] * row[i]
        slope[i] += step * row[i]
    for a in range(last):
        mean[a] -= held * rows[a, k]
    column.active[place], vectors[VALUE, k], column.size[0] = column.active[last], held, last


@inline
def close_column(
    rng: np.random.Generator,
    column: Column,
    omega: Array,
    j: int,
    n: float,
    c: float,
    scatter: Array,
) -> None:
    """Draw the active entries and the diagonal, and turn ``A`` back into the covariance."""
    vectors, size, p = column.vectors, column.size[0], len(omega)
    value, slope, noise, image = vectors[VALUE], vectors[SLOPE], vectors[FACTORS], vectors[SPARE]
    gamma = rng.gamma(0.5 * n + 1.0, 2.0 / c)
    for b in range(size):
        image[b], noise[b] = 0.0, rng.standard_normal()
    for a in range(size):
        white, root_row = vectors[MEAN, a] + noise[a], column.root[a]
        for b in range(size):
            image[b] += white * root_row[b]
    for b in range(size):
        value[column.active[b]] = image[b]
    w, scale, row = image, 1.0 / c, omega[j]
    combine(column.whitened, noise[:size], 1.0, vectors[NOTHING], w)
    for k in range(p):
        w[k] = scale * (w[k] - slope[k] - scatter[k])
    value[j], w[j] = gamma + dot(value, w, p), -1.0
    for k in range(p):
        if row[k] != value[k]:
            row[k] = omega[k, j] = value[k]
    add_square(column.covariance, w, 1.0 / gamma)


# Sweeps of a spike-and-slab precision in which indicators move with the whole slab integrated out.
#
# Entries in a continuous spike are held, except when their own indicator flips, so these sweeps
# must alternate with the scan. Under a point mass they need nothing else.


# Odds are cut off here, so that they stay finite.
_MOST_ODDS, _MOST_EXPONENT = 1e290, 600.0


@kernel
def sweep(
    rng: np.random.Generator,
    column: Column,
    omega: Array,
    sigma: Array,
    n: float,
    scatter: Array,
    lam: float,
    prior: EntryPrior,
    z: Mask,
    visits: Indices,
    count: int,
    chances: Array,
) -> None:
    """Redraw the columns ``visits``, which begin with every node, ``count`` times over.

    ``chances`` gets each edge's conditional probability, averaged over the visits to its ends.
    """
    p = len(omega)
    scores, places = np.empty((3, CHUNK)), np.empty(p, np.int64)
    weights, totals, counts = np.empty((2, p)), np.zeros(p), np.zeros(p)
    load_covariance(column.covariance, sigma)
    for j in range(p):
        for k in range(p):
            chances[j, k] = 0.0
            if k != j and _is_swappable(prior, j, k):
                totals[j] += prior.odds[j, k]
    for _ in range(count):
        for t in range(len(visits)):
            j = visits[t]
            counts[j] += 1.0
            c = scatter[j, j] + lam
            open_column(column, j, c, scatter[j], omega[j])
            size = list_true(z[j], places)
            for k in places[:size]:
                admit(column, k, c, prior.slab[j, k])
            _flip_edges(rng, column, j, c, prior, z, scores, chances[j])
            if t >= p and totals[j] > 0.0:
                for _ in range((column.size[0] + 3) // 4):
                    _swap(rng, column, j, c, prior, z, totals[j], weights)
            close_column(rng, column, omega, j, n, c, scatter[j])
    flush(column.covariance)
    for j in range(p):
        for k in range(j + 1):
            sigma[j, k] = sigma[k, j] = column.covariance.sigma[j, k]
            chances[j, k] = chances[k, j] = (chances[j, k] + chances[k, j]) / (
                counts[j] + counts[k]
            )


@inline
def _odds_parts(curvature: float, shift: float, spike: float, wide: float) -> tuple[float, float]:
    """Return the slab's Bayes factor as a multiplier and an exponent, given two precisions."""
    in_spike, in_slab, occam = entry_law(curvature, spike, wide)
    return occam, min(slab_gain(shift, in_spike, in_slab), _MOST_EXPONENT)


@inline
def _flip_chance(odds: float) -> float:
    """Return the chance of moving to a state with these odds.

    Metropolis moves more often than Gibbs. The last term keeps even odds from flipping in step.
    """
    return min(odds, 0.4 * (1.0 + odds), 1.0)


@inline
def _score(column: Column, j: int, prior: EntryPrior, top: int, end: int, scores: Array) -> None:
    """Tabulate, for entries outside the slab, the chances of staying there and of being in it."""
    vectors, count = column.vectors, end - top
    curvature, slope, value = vectors[CURVATURE, top:], vectors[SLOPE, top:], vectors[VALUE, top:]
    spike, wide, odds = prior.spike[j, top:], prior.slab[j, top:], prior.odds[j, top:]
    stay, inside = scores[0], scores[1]
    for i in range(count):
        precision = max(curvature[i], 0.0)
        shift = slope[i] + precision * value[i]
        stay[i], inside[i] = _odds_parts(precision, shift, spike[i], wide[i])
    exp_in_place(inside)
    for i in range(count):
        total = min(odds[i] * stay[i] * inside[i], _MOST_ODDS)
        stay[i], inside[i] = 1.0 - _flip_chance(total), total / (1.0 + total)


@inline
def _flip_edges(
    rng: np.random.Generator,
    column: Column,
    j: int,
    c: float,
    prior: EntryPrior,
    z: Mask,
    scores: Array,
    chances: Array,
) -> None:
    """Offer each indicator a flip in turn. One uniform number finds the next that takes it."""
    p, top, row, active = len(z), 0, z[j], column.active
    stay, inside = scores[0], scores[1]
    unchanged, threshold = 1.0, rng.random()
    while top < p:
        end = min(top + CHUNK, p)
        _score(column, j, prior, top, end, scores)
        if top <= j < end:
            stay[j - top], inside[j - top] = 1.0, 0.0
        for place in range(column.size[0]):
            k = active[place]
            if top <= k < end:
                curvature, shift = _active_likelihood(column, place, prior.slab[j, k])
                factor, exponent = _odds_parts(
                    curvature, shift, prior.spike[j, k], prior.slab[j, k]
                )
                odds = min(prior.odds[j, k] * factor * np.exp(exponent), _MOST_ODDS)
                stay[k - top], inside[k - top] = 1.0 - _flip_chance(1.0 / odds), odds / (1.0 + odds)
        sums = chances[top:]
        for i in range(end - top):
            sums[i] += inside[i]
            unchanged *= stay[i]
            if unchanged <= threshold:
                k, end = top + i, top + i + 1
                _flip(rng, column, k, c, prior.spike[j, k], prior.slab[j, k], row[k])
                z[j, k] = z[k, j] = not row[k]
                unchanged, threshold = 1.0, rng.random()
                break
        top = end


@inline
def _active_likelihood(column: Column, place: int, wide: float) -> tuple[float, float]:
    mean, variance = active_law(column, place)
    return max(1.0 / variance - wide, 0.0), mean / variance


@inner
def _flip(
    rng: np.random.Generator,
    column: Column,
    k: int,
    c: float,
    spike: float,
    wide: float,
    is_active: bool,
) -> None:
    """Move an entry to its other component. In the spike it gets a value."""
    if not is_active:
        admit(column, k, c, wide)
        return
    place, held = position(column.active, k), 0.0
    if spike < np.inf:
        curvature, shift = _active_likelihood(column, place, wide)
        variance = 1.0 / (curvature + spike)
        held = shift * variance + np.sqrt(variance) * rng.standard_normal()
    dismiss(column, place, held)


@inline
def _is_swappable(prior: EntryPrior, j: int, k: int) -> bool:
    return prior.spike[j, k] == np.inf and prior.odds[j, k] < np.inf


@inner
def _swap(
    rng: np.random.Generator,
    column: Column,
    j: int,
    c: float,
    prior: EntryPrior,
    z: Mask,
    total_odds: float,
    work: Array,
) -> None:
    """Offer a random active entry's place to those at a point mass, in proportion to their odds.

    Flips cannot replace a neighbour by its near-duplicate, since the graphs with both and with
    neither are improbable.
    """
    place, p = int(rng.random() * column.size[0]), len(z)
    old, wide = column.active[place], prior.slab[j]
    if not _is_swappable(prior, j, old):
        return
    mean, variance = active_law(column, place)
    direction, white = column.vectors[SPARE], mean / np.sqrt(variance)
    active_direction(column, place, variance, direction)
    curvature, slope = column.vectors[CURVATURE], column.vectors[SLOPE]
    # The rivals must together outweigh `chance` times the active entry. Most offers end here.
    incumbent, chance = prior.odds[j, old] * np.sqrt(wide[old] * variance), rng.random()
    least = white * white + 2.0 * np.log(chance * incumbent / total_odds)
    direction[old], strong = 0.0, 0
    for k in range(p):  # this loop and the next have no branches, so that they vectorise
        shift = slope[k] + white * direction[k]
        strong += shift * shift > least * (curvature[k] + direction[k] ** 2 + wide[k])
    if not strong:
        return
    weights, factors, odds, spike, row = work[0], work[1], prior.odds[j], prior.spike[j], z[j]
    for k in range(p):
        shift = slope[k] + white * direction[k]
        spread = 1.0 / (max(curvature[k], 0.0) + direction[k] ** 2 + wide[k])
        weights[k] = min(0.5 * (shift * shift * spread - white * white), _MOST_EXPONENT)
        free = (spike[k] == np.inf) & (odds[k] < np.inf) & ~row[k]
        factors[k] = odds[k] * np.sqrt(wide[k] * spread) if free else 0.0
    exp_in_place(weights)
    factors[j], rivals = 0.0, 0.0
    for k in range(p):
        weights[k] *= factors[k]
        rivals += weights[k]
    if rivals <= chance * incumbent:
        return
    new = choose_rival(rng, weights, rivals, incumbent, chance)
    if new >= 0:
        dismiss(column, place, 0.0)
        admit(column, new, c, wide[new])
        z[j, old] = z[old, j] = False
        z[j, new] = z[new, j] = True
