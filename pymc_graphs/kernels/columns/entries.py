"""The prior on off-diagonal entries as the sweeps see it, and the draws that they share.

Given its latent scales, every shrinkage prior makes an entry a mixture of two normals. Both are
centred, unless the slab has `Sizes`.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.sizes import NO_SIZES, Sizes
from pymc_graphs.kernels.numerics.jit import inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import dot, draw_gaussian, log_in_place
from pymc_graphs.kernels.numerics.triangle import BAND, subtract_in_block


class EntryPrior(NamedTuple):
    """Symmetric p x p arrays: the precisions of both components, and the odds of the slab.

    A spike of infinite precision is a point mass. Beside point masses the slab may be a mixture of
    ``sizes``, and ``slab`` is then the precision of each pair's present component. The scan knows
    nothing of such a slab.
    """

    spike: Array
    slab: Array
    odds: Array
    sizes: Sizes = NO_SIZES

    @property
    def centres(self) -> Array:
        """The mean of each pair's slab."""
        return self.sizes.centres if self.sizes.centres.size else np.zeros(self.slab.shape)


@inline
def has_sizes(prior: EntryPrior) -> bool:
    return len(prior.sizes.centres) > 0


@inline
def slab_centre(prior: EntryPrior, j: int, k: int) -> float:
    return prior.sizes.centres[j, k] if has_sizes(prior) else 0.0


@inner
def slab_probability(value: float, spike: float, slab: float, odds: float) -> float:
    """Return P(slab | entry), equation (12) of Wang (2015)."""
    if spike == np.inf:
        return 1.0 if value != 0.0 or odds == np.inf else 0.0
    log_odds = np.log(odds * np.sqrt(slab / spike)) + 0.5 * value * value * (spike - slab)
    return 1.0 / (1.0 + np.exp(-log_odds))


@inline
def entry_law(curvature: float, spike: float, slab: float) -> tuple[float, float, float]:
    """Return an entry's variance in the spike and in the slab, and the slab's Occam factor.

    Under the likelihood ``exp(shift * x - curvature * x**2 / 2)``, the entry's mean is ``shift``
    times its variance, and the slab's Bayes factor is ``occam * exp(slab_gain)``.
    """
    narrow, wide = 1.0 / (curvature + spike), 1.0 / (curvature + slab)
    return narrow, wide, np.sqrt(slab * wide * (1.0 + curvature / spike))


@inline
def slab_gain(shift: float, narrow: float, wide: float) -> float:
    """Return the exponent of the slab's Bayes factor, given the variances of `entry_law`."""
    return 0.5 * shift * shift * (wide - narrow)


@inner
def draw_indicators(rng: np.random.Generator, matrix: Array, prior: EntryPrior, z: Mask) -> None:
    """Draw every indicator given its own entry."""
    spike, slab, odds = prior.spike, prior.slab, prior.odds
    for j in range(len(matrix)):
        for k in range(j):
            z[j, k] = z[k, j] = odds[j, k] > 0 and rng.random() < slab_probability(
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
    entry's variance under the spike and under the slab, a hurdle for the slab, and its noise under
    either. Unless ``random``, the draws become the likelier component and its mean.
    """
    spike, slab, odds = prior.spike[j], prior.slab[j], prior.odds[j]
    p = len(spike)
    narrow, wide, hurdle, noise, loud = table[0], table[1], table[2, :p], table[3], table[4]
    for k in range(p):
        hurdle[k], noise[k] = (rng.random(), rng.standard_normal()) if random else (0.5, 0.0)
    # Loops that touch few arrays vectorise, and the compiler drops what each does not use.
    for k in range(p):
        narrow[k], wide[k], _ = entry_law(curvature[k], spike[k], slab[k])
    for k in range(p):
        _, _, occam = entry_law(curvature[k], spike[k], slab[k])
        hurdle[k] /= (1.0 - hurdle[k]) * odds[k] * occam
    log_in_place(hurdle)
    for k in range(p):
        noise[k], loud[k] = noise[k] * np.sqrt(narrow[k]), noise[k] * np.sqrt(wide[k])


@inline
def _draw_entry(shift: float, table: Array, k: np.uint64) -> tuple[float, bool]:
    """Draw an indicator with its entry integrated out, then the entry.

    The likelihood is ``exp(shift * x - curvature * x**2 / 2)``.
    """
    narrow, wide = table[0, k], table[1, k]
    if slab_gain(shift, narrow, wide) > table[2, k]:
        return shift * wide + table[4, k], True
    return shift * narrow + table[3, k], False


@inline
def draw_band(
    first: Array,
    a: float,
    second: Array,
    b: float,
    top: int,
    j: int,
    shift: Array,
    table: Array,
    u: Array,
    change: Array,
    z: Mask,
) -> None:
    """Draw, one by one, the entries of column ``j`` in a band, and record how they ``change``.

    The likelihood's precision matrix is ``a * first + b * second``. ``shift[k]`` is its gradient
    if entry ``k`` alone were 0, and is kept current for the rest of the band.
    """
    row, last, coming = z[j], min(top + BAND, len(z)) - 1, shift[top]
    for i in range(top, last + 1):
        # Unsigned indices need no check for wrapping around. Reading the next shift ahead spares
        # each draw the wait for a whole vector to be stored.
        k, after = np.uint64(i), np.uint64(min(i + 1, last))
        here, coming = coming, shift[after]
        if i != j:
            value, row[k] = _draw_entry(here, table, k)
            change[k] = step = value - u[k]
            u[k], link = value, a * first[k, after]
            subtract_in_block(first, top, k, a * step, shift)
            if b != 0.0:
                subtract_in_block(second, top, k, b * step, shift)
                link += b * second[k, after]
            coming -= step * link


@inner
def choose_block(
    rng: np.random.Generator,
    prior: EntryPrior,
    z: Mask,
    j: int,
    curvature: Array,
    everything: bool,
    limit: int,
    redrawn: Indices,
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
            redrawn[size], precisions[size] = k, precision
            size += 1
    if everything or size <= limit:
        return size
    kept = 0
    for i in range(size):
        if rng.random() * (size - i) < limit - kept:
            redrawn[kept], precisions[kept] = redrawn[i], precisions[i]
            kept += 1
    return kept


@kernel
def draw_block(
    rng: np.random.Generator,
    first: Array,
    a: float,
    second: Array,
    b: float,
    redrawn: Indices,
    size: int,
    precisions: Array,
    u: Array,
    gradient: Array,
    random: bool,
) -> None:
    """Redraw ``u[redrawn]`` jointly: equations (11) and (14) of Wang (2015).

    ``gradient[:size]`` holds the likelihood's gradient at those entries, and then their change.
    """
    joint = np.empty((size, size))
    for row in range(size):
        k = redrawn[row]
        for column in range(row + 1):
            i = np.uint64(redrawn[column])
            joint[row, column] = a * first[k, i] + b * second[k, i]
        joint[row, row] += precisions[row]
        gradient[row] -= precisions[row] * u[k]
    draw_gaussian(rng, joint, size, gradient, random)
    for row in range(size):
        u[redrawn[row]] += gradient[row]


@inner
def store_column(matrix: Array, z: Mask, j: int, u: Array, w: Array, gamma: float) -> None:
    """Write row and column ``j``, with the diagonal ``gamma + u'w``, and set ``w[j] = -1``."""
    u[j] = 0.0
    u[j], w[j] = gamma + dot(u, w, len(matrix)), -1.0
    for k in range(len(matrix)):
        matrix[j, k] = u[k]
    for k in range(len(matrix)):
        matrix[k, j], z[k, j] = u[k], z[j, k]
