"""The prior on off-diagonal entries as the sweeps see it, and the draws that they share.

Given its latent scales, every shrinkage prior makes an entry a mixture of two centred normals.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.jit import Array, Indices, Mask, kernel


class EntryPrior(NamedTuple):
    """Symmetric p x p arrays: the precisions of both components, and the odds of the slab."""

    spike: Array
    slab: Array
    odds: Array


@kernel
def slab_probability(value: float, spike: float, slab: float, odds: float) -> float:
    """Return P(slab | entry), equation (12) of Wang (2015)."""
    log_odds = np.log(odds * np.sqrt(slab / spike)) + 0.5 * value * value * (spike - slab)
    return 1.0 / (1.0 + np.exp(-log_odds))


@kernel
def draw_indicators(rng: np.random.Generator, matrix: Array, prior: EntryPrior, z: Mask) -> None:
    """Draw every indicator given its own entry."""
    spike, slab, odds = prior
    for j in range(len(matrix)):
        for k in range(j):
            z[j, k] = z[k, j] = odds[j, k] > 0 and rng.random() < slab_probability(
                matrix[j, k], spike[j, k], slab[j, k], odds[j, k]
            )


@kernel
def prepare_column(
    rng: np.random.Generator, prior: EntryPrior, j: int, curvature: Array, table: Array
) -> None:
    """Tabulate all that `draw_entry` needs and that does not depend on the other entries.

    ``curvature[k]`` is the likelihood's precision for entry ``k``. The table's rows are the
    entry's variance under the spike and under the slab, a hurdle for the slab, and normal noise.
    """
    spike, slab, odds = prior.spike[j], prior.slab[j], prior.odds[j]
    narrow, wide, hurdle, noise = table[0], table[1], table[2], table[3]
    p = len(spike)
    for k in range(p):
        hurdle[k] = rng.random()
        noise[k] = rng.standard_normal()
    for k in range(p):
        narrow[k] = 1.0 / (curvature[k] + spike[k])
        wide[k] = 1.0 / (curvature[k] + slab[k])
    for k in range(p):
        occam = np.sqrt((slab[k] * wide[k]) / (spike[k] * narrow[k]))
        hurdle[k] /= (1.0 - hurdle[k]) * odds[k] * occam


@kernel
def draw_entry(
    shift: float, narrow: float, wide: float, hurdle: float, noise: float
) -> tuple[float, bool]:
    """Draw an indicator with its entry integrated out, then the entry.

    The likelihood is ``exp(shift * x - curvature * x**2 / 2)``. The slab wins when
    ``exp(evidence)`` clears the hurdle.
    """
    evidence = 0.5 * shift * shift * (wide - narrow)
    # exp(x) <= (1 - x/4)**-4 below 4, which settles most entries without a logarithm.
    bound = (1.0 - 0.25 * evidence) ** 2
    if (evidence < 4.0 and hurdle * bound * bound >= 1.0) or not evidence > np.log(hurdle):
        return shift * narrow + noise * np.sqrt(narrow), False
    return shift * wide + noise * np.sqrt(wide), True


@kernel
def choose_block(
    rng: np.random.Generator,
    prior: EntryPrior,
    z: Mask,
    j: int,
    curvature: Array,
    everything: bool,
    members: Indices,
    precisions: Array,
) -> int:
    """List, in order, the entries of column ``j`` to draw jointly, with their prior precisions.

    These are the entries that the likelihood holds more tightly than the prior does, since only
    they can be strongly correlated. The choice never looks at the entries' values, which keeps
    the draw a Gibbs step. A random subset of at most ``p**(2/3)`` keeps a sweep O(p^3).
    """
    spike, slab = prior.spike[j], prior.slab[j]
    p, size = len(z), 0
    for k in range(p):
        precision = slab[k] if z[j, k] else spike[k]
        if k != j and (everything or 4.0 * precision < curvature[k]):
            members[size], precisions[size] = k, precision
            size += 1
    limit = max(12, int(p ** (2 / 3)))
    if everything or size <= limit:
        return size
    kept = 0
    for i in range(size):
        if rng.random() * (size - i) < limit - kept:
            members[kept], precisions[kept] = members[i], precisions[i]
            kept += 1
    return kept
