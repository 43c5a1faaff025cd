"""Sweeps of a spike-and-slab precision in which each column's whole slab is integrated out."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns import sizes
from pymc_graphs.kernels.columns.entries import (
    EntryPrior,
    entry_law,
    has_sizes,
    slab_centre,
    slab_gain,
)
from pymc_graphs.kernels.numerics.jit import inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import clipped_exp_in_place, dot, list_true, position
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
def admit(column: Column, k: int, c: float, slab: float, centre: float) -> None:
    """Make ``k`` active, with this prior precision and mean."""
    vectors, rows, root, size = column.vectors, column.whitened, column.root, column.size[0]
    curvature, slope, held = vectors[CURVATURE], vectors[SLOPE], vectors[VALUE, k]
    row, root_row, mean = rows[size], root[size], vectors[MEAN]
    covariance_row(column.covariance, k, row)
    combine(rows, rows[:size, k], -1.0 / c, row, row)
    scale = 1.0 / np.sqrt(c * row[k] + slab)
    new = mean[size] = (slope[k] + c * row[k] * held + slab * centre) * scale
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
# must alternate with the scan. Under a point mass they need nothing else. Where the slab is a
# mixture of sizes, an indicator moves with its own entry's component summed out too.


# Odds are cut off here, so that they stay finite.
_MOST_ODDS = 1e290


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
    Any components of the slab change in place, and so does whatever has a hyperprior there.
    """
    p = len(omega)
    work, places = np.empty((4, p)), np.empty(p, np.int64)
    counts = np.zeros(p)
    load_covariance(column.covariance, sigma)
    for j in range(p):
        for k in range(p):
            chances[j, k] = 0.0
    for _ in range(count):
        if has_sizes(prior):
            sizes.draw_components(rng, prior.sizes, prior.slab, omega, z)
        for t in range(len(visits)):
            j = visits[t]
            counts[j] += 1.0
            c = scatter[j, j] + lam
            open_column(column, j, c, scatter[j], omega[j])
            size = list_true(z[j], places)
            for k in places[:size]:
                admit(column, k, c, prior.slab[j, k], slab_centre(prior, j, k))
            _flip_edges(rng, column, j, c, prior, z, work, chances[j])
            total_odds = _swappable_odds(prior, j) if t >= p else 0.0
            if total_odds > 0.0:
                for _ in range((column.size[0] + 3) // 4):
                    _swap(rng, column, j, c, prior, z, total_odds, work)
            close_column(rng, column, omega, j, n, c, scatter[j])
            if has_sizes(prior) and (t + 1) % ((p + 1) // 2) == 0:
                sizes.redraw_pi(rng, prior.sizes.hyperpriors, z, prior.odds)
                sizes.redraw_weights(rng, prior.sizes, z)
    flush(column.covariance)
    for j in range(p):
        for k in range(j + 1):
            sigma[j, k] = sigma[k, j] = column.covariance.sigma[j, k]
            chances[j, k] = chances[k, j] = (chances[j, k] + chances[k, j]) / (
                counts[j] + counts[k]
            )


@inner
def _bayes_factors(
    prior: EntryPrior, j: int, top: int, count: int, offset: float, work: Array
) -> None:
    """Write the slab's Bayes factors over ``exp(offset)``, given the likelihoods in ``work``."""
    curvatures, shifts, factors = work[sizes.CURVATURES], work[sizes.SHIFTS], work[sizes.FACTORS]
    spike, occams = prior.spike[j, top:], work[-1]
    wide = (prior.sizes.wide if has_sizes(prior) else prior.slab)[j, top:]
    for i in range(count):
        in_spike, in_slab, occams[i] = entry_law(curvatures[i], spike[i], wide[i])
        factors[i] = slab_gain(shifts[i], in_spike, in_slab) - offset
    clipped_exp_in_place(factors[:count])
    for i in range(count):
        factors[i] *= occams[i]
    if has_sizes(prior):
        sizes.add_narrow_factors(prior.sizes, j, top, count, offset, work)


@inline
def _flip_chance(odds: float) -> float:
    """Return the chance of moving to a state with these odds.

    Metropolis moves more often than Gibbs. The last term keeps even odds from flipping in step.
    """
    return min(odds, 0.4 * (1.0 + odds), 1.0)


@inline
def _score(column: Column, j: int, prior: EntryPrior, top: int, end: int, work: Array) -> None:
    """Write the Bayes factors of some entries, each with all the active ones integrated out."""
    vectors, curvatures, shifts = column.vectors, work[sizes.CURVATURES], work[sizes.SHIFTS]
    curvature, slope, value = vectors[CURVATURE, top:], vectors[SLOPE, top:], vectors[VALUE, top:]
    for i in range(end - top):
        curvatures[i] = max(curvature[i], 0.0)
        shifts[i] = slope[i] + curvatures[i] * value[i]
    for place in range(column.size[0]):
        k = column.active[place]
        if top <= k < end:
            curvatures[k - top], shifts[k - top] = _active_likelihood(column, place, prior, j)
    _bayes_factors(prior, j, top, end - top, 0.0, work)


@inline
def _flip_edges(
    rng: np.random.Generator,
    column: Column,
    j: int,
    c: float,
    prior: EntryPrior,
    z: Mask,
    work: Array,
    chances: Array,
) -> None:
    """Offer each indicator a flip in turn. One uniform number finds the next that takes it."""
    p, top, row = len(z), 0, z[j]
    factors, stay = work[sizes.FACTORS], work[-1]
    unchanged, threshold = 1.0, rng.random()
    while top < p:
        end = min(top + CHUNK, p)
        _score(column, j, prior, top, end, work)
        prior_odds, is_active, sums = prior.odds[j, top:], row[top:], chances[top:]
        for i in range(end - top):
            odds = min(prior_odds[i] * factors[i], _MOST_ODDS)
            stay[i] = 1.0 - _flip_chance(1.0 / odds if is_active[i] else odds)
            factors[i] = odds / (1.0 + odds)
        if top <= j < end:
            stay[j - top], factors[j - top] = 1.0, 0.0
        for i in range(end - top):
            sums[i] += factors[i]
            unchanged *= stay[i]
            if unchanged <= threshold:
                k, end = top + i, top + i + 1
                likelihood = work[sizes.CURVATURES, i], work[sizes.SHIFTS, i]
                _flip(rng, column, j, k, c, prior, z, *likelihood)
                unchanged, threshold = 1.0, rng.random()
                break
        top = end


@inline
def _active_likelihood(
    column: Column, place: int, prior: EntryPrior, j: int
) -> tuple[float, float]:
    (mean, variance), k = active_law(column, place), column.active[place]
    wide = prior.slab[j, k]
    return max(1.0 / variance - wide, 0.0), mean / variance - wide * slab_centre(prior, j, k)


@inner
def _flip(
    rng: np.random.Generator,
    column: Column,
    j: int,
    k: int,
    c: float,
    prior: EntryPrior,
    z: Mask,
    curvature: float,
    shift: float,
) -> None:
    """Move an entry with this likelihood between spike and slab. In the spike it gets a value."""
    z[j, k] = z[k, j] = not z[j, k]
    if z[j, k]:
        if has_sizes(prior):
            variance = 1.0 / max(curvature, sizes.FLAT)
            sizes.draw_component(rng, prior.sizes, prior.slab, j, k, shift * variance, variance)
        admit(column, k, c, prior.slab[j, k], slab_centre(prior, j, k))
        return
    held = 0.0
    if prior.spike[j, k] < np.inf:
        variance = 1.0 / (curvature + prior.spike[j, k])
        held = shift * variance + np.sqrt(variance) * rng.standard_normal()
    dismiss(column, position(column.active, k), held)


@inline
def _is_swappable(prior: EntryPrior, j: int, k: int) -> bool:
    return prior.spike[j, k] == np.inf and prior.odds[j, k] < np.inf


@inline
def _swappable_odds(prior: EntryPrior, j: int) -> float:
    total = 0.0
    for k in range(len(prior.odds)):
        total += prior.odds[j, k] if k != j and _is_swappable(prior, j, k) else 0.0
    return total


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
    old = column.active[place]
    if not _is_swappable(prior, j, old):
        return
    mean, variance = active_law(column, place)
    direction, white = column.vectors[SPARE], mean / np.sqrt(variance)
    active_direction(column, place, variance, direction)
    curvature, slope = column.vectors[CURVATURE], column.vectors[SLOPE]
    curvatures, shifts, weights = work[sizes.CURVATURES], work[sizes.SHIFTS], work[sizes.FACTORS]
    # All factors are divided by about the active entry's, so that they stay finite.
    curvatures[0], shifts[0] = _active_likelihood(column, place, prior, j)
    wide = (prior.sizes.wide if has_sizes(prior) else prior.slab)[j]
    own, offset = (curvatures[0], shifts[0]), 0.5 * shifts[0] ** 2 / (curvatures[0] + wide[old])
    _bayes_factors(prior, j, old, 1, offset, work)
    # The rivals must together outweigh `chance` times the active entry. No Bayes factor is above
    # the likelihood's maximum, so most offers end here.
    incumbent, chance = prior.odds[j, old] * weights[0], rng.random()
    least, strong = 2.0 * (offset + np.log(chance * incumbent / total_odds)), 0
    for k in range(p):  # this loop and the next have no branches, so that they vectorise
        curvatures[k] = max(curvature[k], 0.0) + direction[k] ** 2
        shifts[k] = slope[k] + white * direction[k]
    odds, spike, row = prior.odds[j], prior.spike[j], z[j]
    for k in range(p):
        strong += (shifts[k] ** 2 >= least * curvatures[k]) & ~row[k] & (k != j)
    if not strong:
        return
    _bayes_factors(prior, j, 0, p, offset, work)
    rivals = 0.0
    for k in range(p):
        is_free = (spike[k] == np.inf) & (odds[k] < np.inf) & ~row[k] & (k != j)
        weights[k] = odds[k] * weights[k] if is_free else 0.0
        rivals += weights[k]
    if rivals <= chance * incumbent:
        return
    new = choose_rival(rng, weights[:p], rivals, incumbent, chance)
    if new >= 0:
        _flip(rng, column, j, old, c, prior, z, *own)
        _flip(rng, column, j, new, c, prior, z, curvatures[new], shifts[new])
