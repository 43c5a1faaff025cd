"""Sweeps of a spike-and-slab precision in which indicators move with the whole slab integrated out.

Entries in a continuous spike are held, except when their own indicator flips, so these sweeps must
alternate with the scan. Under a point mass they need nothing else.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns import slab
from pymc_graphs.kernels.columns.entries import EntryPrior, entry_law, slab_gain
from pymc_graphs.kernels.columns.slab import CURVATURE, SLOPE, SPARE, VALUE, Column
from pymc_graphs.kernels.numerics.elementary import exp_in_place
from pymc_graphs.kernels.numerics.jit import inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import list_true, position
from pymc_graphs.kernels.numerics.panels import CHUNK, flush
from pymc_graphs.kernels.numerics.variates import choose_rival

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
    slab.load_covariance(column.covariance, sigma)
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
            slab.open_column(column, j, c, scatter[j], omega[j])
            size = list_true(z[j], places)
            for k in places[:size]:
                slab.admit(column, k, c, prior.slab[j, k])
            _flip_edges(rng, column, j, c, prior, z, scores, chances[j])
            if t >= p and totals[j] > 0.0:
                for _ in range((column.size[0] + 3) // 4):
                    _swap(rng, column, j, c, prior, z, totals[j], weights)
            slab.close_column(rng, column, omega, j, n, c, scatter[j])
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
    p, top, row, members = len(z), 0, z[j], column.members
    stay, inside = scores[0], scores[1]
    unchanged, threshold = 1.0, rng.random()
    while top < p:
        end = min(top + CHUNK, p)
        _score(column, j, prior, top, end, scores)
        if top <= j < end:
            stay[j - top], inside[j - top] = 1.0, 0.0
        for place in range(column.size[0]):
            k = members[place]
            if top <= k < end:
                curvature, shift = _member_likelihood(column, place, prior.slab[j, k])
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
def _member_likelihood(column: Column, place: int, wide: float) -> tuple[float, float]:
    mean, variance = slab.member_law(column, place)
    return max(1.0 / variance - wide, 0.0), mean / variance


@inner
def _flip(
    rng: np.random.Generator,
    column: Column,
    k: int,
    c: float,
    spike: float,
    wide: float,
    is_member: bool,
) -> None:
    """Move an entry to its other component. In the spike it gets a value."""
    if not is_member:
        slab.admit(column, k, c, wide)
        return
    place, held = position(column.members, k), 0.0
    if spike < np.inf:
        curvature, shift = _member_likelihood(column, place, wide)
        variance = 1.0 / (curvature + spike)
        held = shift * variance + np.sqrt(variance) * rng.standard_normal()
    slab.dismiss(column, place, held)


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
    """Offer a random member's place to the entries at a point mass, in proportion to their odds.

    Flips cannot replace a neighbour by its near-duplicate, since the graphs with both and with
    neither are improbable.
    """
    place, p = int(rng.random() * column.size[0]), len(z)
    old, wide = column.members[place], prior.slab[j]
    if not _is_swappable(prior, j, old):
        return
    mean, variance = slab.member_law(column, place)
    direction, white = column.vectors[SPARE], mean / np.sqrt(variance)
    slab.member_direction(column, place, variance, direction)
    curvature, slope = column.vectors[CURVATURE], column.vectors[SLOPE]
    # The rivals must together outweigh `chance` times the member. Most offers end here.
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
        slab.dismiss(column, place, 0.0)
        slab.admit(column, new, c, wide[new])
        z[j, old] = z[old, j] = False
        z[j, new] = z[new, j] = True
