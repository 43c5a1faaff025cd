"""Metropolis steps for all cells of latent normal rows, from one evaluation of the data's density.

Row ``i`` times ``scales[i]`` has the precision ``precisions[owners[i]]``. Each cell's proposal
depends on that cell alone, so all can be made and evaluated together. They are then accepted one
after another, each under the normal law given its row as it then stands.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.linalg import draw_gaussian

# A step, in conditional standard deviations, that suits a cell without data; and its acceptance.
FREE_WIDTH, _ACCEPTANCE = 2.2, 0.3


class RowLaw(NamedTuple):
    precisions: Array
    owners: Indices
    scales: Array


@kernel
def propose(uniforms: Array, rows: Array, law: RowLaw, widths: Array, first: int) -> Array:
    """Step as many columns, from ``first`` on, as ``uniforms`` has.

    No step is short, which mixes faster than normal steps do (Yang and Rodriguez 2013).
    """
    proposed, spreads = rows.copy(), np.empty(len(law.precisions))
    for j in range(first, first + len(uniforms)):
        for g in range(len(spreads)):
            spreads[g] = 1.0 / np.sqrt(law.precisions[g, j, j])
        for i in range(len(rows)):
            step = 1.4 * uniforms[j - first, i] - 0.7
            step += np.copysign(0.65, step)
            proposed[i, j] += step * widths[i, j] * spreads[law.owners[i]] / law.scales[i, j]
    return proposed


@kernel
def accept(
    exponentials: Array,
    rows: Array,
    proposed: Array,
    law: RowLaw,
    widths: Array,
    first: int,
    densities: Array,
    proposed_densities: Array,
    gain: float,
) -> None:
    """Accept or reject each cell in place, and adapt its width by ``gain``.

    The data's log densities have a column for each cell, or one for the row if one column moved.
    The inner loop runs over rows, which do not wait for each other. It has no branches, since
    acceptance cannot be predicted.
    """
    precisions, owners, scales = law
    scaled, p = rows * scales, rows.shape[1]
    grow, shrink = np.exp(gain * (1.0 - _ACCEPTANCE)), np.exp(-gain * _ACCEPTANCE)
    for j in range(first, first + len(exponentials)):
        unit = min(j, densities.shape[1] - 1)
        for i in range(len(rows)):
            g, old, new = owners[i], densities[i, unit], proposed_densities[i, unit]
            change = proposed[i, j] * scales[i, j] - scaled[i, j]
            pull = 0.5 * precisions[g, j, j] * change
            for k in range(p):
                pull += precisions[g, j, k] * scaled[i, k]
            # Only a start can be impossible, and it wanders under the prior until it is not.
            log_ratio = (new - old if old > -np.inf else 0.0) - change * pull
            passed = log_ratio > -exponentials[j - first, i]
            rows[i, j] += passed * (proposed[i, j] - rows[i, j])
            scaled[i, j] += passed * change
            densities[i, unit] = new if passed else old
            widths[i, j] = min(widths[i, j] * (grow if passed else shrink), 1.2 * FREE_WIDTH)


@kernel
def draw_rows(
    rng: np.random.Generator,
    rows: Array,
    law: RowLaw,
    curvatures: Array,
    counts: Array,
    gradients: Array,
) -> Array:
    """Return exact draws, where the data's log density is quadratic and no step is needed.

    At ``rows[i]`` its gradient is ``gradients[i]``, and its curvature ``counts[i] @ curvatures``.
    """
    drawn, p = gradients.copy(), rows.shape[1]
    precision = np.empty((p, p))
    for i in range(len(rows)):
        for j in range(p):
            for k in range(p):
                curvature = 0.0
                for t in range(len(curvatures)):
                    curvature += counts[i, t] * curvatures[t, j, k]
                prior = law.precisions[law.owners[i], j, k] * law.scales[i, j] * law.scales[i, k]
                precision[j, k] = curvature + prior
                drawn[i, j] += curvature * rows[i, k]
        draw_gaussian(rng, precision, p, drawn[i], True)
    return drawn


@kernel
def add_by_unit(totals: Array, values: Array, units: Indices) -> None:
    """Add each log density to the total of its unit, or to none for -1."""
    for i in range(len(values)):
        if units[i] >= 0:
            totals[units[i]] += values[i] if values[i] < np.inf else -np.inf
