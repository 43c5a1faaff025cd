"""The prior on off-diagonal entries as the sweeps see it, and the draws that they share.

Given its latent scales, every shrinkage prior makes an entry a mixture of two centred normals.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.jit import Array, Indices, Mask, inner, kernel
from pymc_graphs.kernels.linalg import dot, draw_gaussian
from pymc_graphs.kernels.triangle import BAND, subtract_in_block


class EntryPrior(NamedTuple):
    """Symmetric p x p arrays: the precisions of both components, and the odds of the slab."""

    spike: Array
    slab: Array
    odds: Array


@inner
def _slab_probability(value: float, spike: float, slab: float, odds: float) -> float:
    """Return P(slab | entry), equation (12) of Wang (2015)."""
    log_odds = np.log(odds * np.sqrt(slab / spike)) + 0.5 * value * value * (spike - slab)
    return 1.0 / (1.0 + np.exp(-log_odds))


@inner
def draw_indicators(rng: np.random.Generator, matrix: Array, prior: EntryPrior, z: Mask) -> None:
    """Draw every indicator given its own entry."""
    spike, slab, odds = prior
    for j in range(len(matrix)):
        for k in range(j):
            z[j, k] = z[k, j] = odds[j, k] > 0 and rng.random() < _slab_probability(
                matrix[j, k], spike[j, k], slab[j, k], odds[j, k]
            )


@inner
def prepare_column(
    rng: np.random.Generator,
    prior: EntryPrior,
    j: int,
    curvature: Array,
    table: Array,
    random: bool,
) -> None:
    """Tabulate all that `draw_band` needs and that does not depend on the other entries.

    ``curvature[k]`` is the likelihood's precision for entry ``k``. The table's rows are the
    entry's variance under the spike and under the slab, a hurdle for the slab, and normal noise.
    Unless ``random``, the draws become the likelier component and its mean.
    """
    spike, slab, odds = prior.spike[j], prior.slab[j], prior.odds[j]
    narrow, wide, hurdle, noise = table[0], table[1], table[2], table[3]
    p = len(spike)
    for k in range(p):
        hurdle[k], noise[k] = (rng.random(), rng.standard_normal()) if random else (0.5, 0.0)
    for k in range(p):
        narrow[k] = 1.0 / (curvature[k] + spike[k])
        wide[k] = 1.0 / (curvature[k] + slab[k])
    for k in range(p):
        occam = np.sqrt((slab[k] * wide[k]) / (spike[k] * narrow[k]))
        hurdle[k] /= (1.0 - hurdle[k]) * odds[k] * occam


@inner
def _draw_entry(
    shift: float, narrow: float, wide: float, hurdle: float, noise: float
) -> tuple[float, bool]:
    """Draw an indicator with its entry integrated out, then the entry.

    The likelihood is ``exp(shift * x - curvature * x**2 / 2)``. The slab wins when
    ``exp(evidence)`` clears the hurdle.
    """
    evidence = 0.5 * shift * shift * (wide - narrow)
    # exp(x) <= (1 - x/4)**-4 below 4, which settles most entries without a logarithm.
    bound = (1.0 - 0.25 * evidence) ** 2
    if evidence < 4.0 and hurdle * bound * bound >= 1.0:
        return shift * narrow + noise * np.sqrt(narrow), False
    in_slab = evidence > np.log(hurdle)
    variance = wide if in_slab else narrow
    return shift * variance + noise * np.sqrt(variance), in_slab


@inner
def draw_band(
    first: Array,
    a: float,
    second: Array,
    b: float,
    top: int,
    j: int,
    curvature: Array,
    gradient: Array,
    table: Array,
    u: Array,
    change: Array,
    z: Mask,
) -> None:
    """Draw, one by one, the entries of column ``j`` in a band, and record how they ``change``.

    The likelihood's precision matrix is ``a * first + b * second``, and ``gradient`` is its
    gradient, which is kept current within the band.
    """
    for k in range(top, min(top + BAND, len(z))):
        if k != j:
            shift = gradient[k] + curvature[k] * u[k]
            value, z[j, k] = _draw_entry(shift, table[0, k], table[1, k], table[2, k], table[3, k])
            change[k], u[k] = value - u[k], value
            subtract_in_block(first, top, k, a * change[k], gradient)
            if b != 0.0:
                subtract_in_block(second, top, k, b * change[k], gradient)


@inner
def choose_block(
    rng: np.random.Generator,
    prior: EntryPrior,
    z: Mask,
    j: int,
    curvature: Array,
    everything: bool,
    limit: int,
    members: Indices,
    precisions: Array,
) -> int:
    """List, in order, the entries of column ``j`` to draw jointly, with their prior precisions.

    These are the entries that the likelihood holds more tightly than the prior does, since only
    they can be strongly correlated. The choice never looks at the entries' values, which keeps
    the draw a Gibbs step. Of more than ``limit`` it takes a random subset.
    """
    spike, slab = prior.spike[j], prior.slab[j]
    p, size = len(z), 0
    for k in range(p):
        precision = slab[k] if z[j, k] else spike[k]
        if k != j and (everything or 4.0 * precision < curvature[k]):
            members[size], precisions[size] = k, precision
            size += 1
    if everything or size <= limit:
        return size
    kept = 0
    for i in range(size):
        if rng.random() * (size - i) < limit - kept:
            members[kept], precisions[kept] = members[i], precisions[i]
            kept += 1
    return kept


@kernel
def draw_block(
    rng: np.random.Generator,
    first: Array,
    a: float,
    second: Array,
    b: float,
    members: Indices,
    size: int,
    precisions: Array,
    u: Array,
    gradient: Array,
    random: bool,
) -> None:
    """Redraw ``u[members]`` jointly: equations (11) and (14) of Wang (2015).

    ``gradient[:size]`` holds the likelihood's gradient at the members, and then their change.
    """
    joint = np.empty((size, size))
    for row in range(size):
        k = members[row]
        for column in range(row + 1):
            i = np.uint64(members[column])
            joint[row, column] = a * first[k, i] + b * second[k, i]
        joint[row, row] += precisions[row]
        gradient[row] -= precisions[row] * u[k]
    draw_gaussian(rng, joint, size, gradient, random)
    for row in range(size):
        u[members[row]] += gradient[row]


@inner
def store_column(matrix: Array, z: Mask, j: int, u: Array, w: Array, gamma: float) -> None:
    """Write row and column ``j``, with the diagonal ``gamma + u'w``, and set ``w[j] = -1``."""
    u[j] = 0.0
    u[j], w[j] = gamma + dot(u, w, len(matrix)), -1.0
    for k in range(len(matrix)):
        matrix[j, k] = matrix[k, j] = u[k]
        z[k, j] = z[j, k]
