"""Metropolis steps for all cells of latent normal rows, from one evaluation of the data's density.

Row ``i`` times ``scales[i]`` has the precision ``precisions[owners[i]]``. Each cell's proposal
depends on that cell alone, so all can be made and evaluated together. They are then accepted one
after another, each under the normal law given its row as it then stands.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.numerics.jit import inner, kernel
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
def jump(
    normals: Array, rows: Array, means: Array, spreads: Array, first: int, exponentials: Array
) -> Array:
    """Propose those columns from fixed normal laws instead.

    The log ratio of the two directions is added to the ``exponentials`` that `accept` will get.
    """
    proposed = rows.copy()
    for i in range(len(rows)):
        for c in range(len(normals)):
            j, new = first + c, normals[c, i]
            old = (rows[i, j] - means[i, j]) / spreads[i, j]
            proposed[i, j] = means[i, j] + spreads[i, j] * new
            exponentials[c, i] += 0.5 * (new * new - old * old)
    return proposed


@inner
def _fill_pulls(law: RowLaw, columns: Array, j: int, pulls: Array) -> None:
    """Write entry ``j`` of each row times its precision. Zeros of a single matrix cost nothing."""
    precisions, owners, _ = law
    for i in range(len(pulls)):
        pulls[i] = 0.0
    for k in range(len(columns)):
        column, entry = columns[k], precisions[0, j, k]
        if len(precisions) > 1:
            for i in range(len(pulls)):
                pulls[i] += precisions[owners[i], j, k] * column[i]
        elif entry != 0.0:
            for i in range(len(pulls)):
                pulls[i] += entry * column[i]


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
) -> int:
    """Accept or reject each cell in place, adapt its width by ``gain``, and count those that pass.

    The data's log densities have a column for each cell, or one for the row if one column moved.
    The inner loop runs over rows, which do not wait for each other. It has no branches, since
    acceptance cannot be predicted.
    """
    precisions, owners, scales = law
    n, p = rows.shape
    columns, pulls, count = np.empty((p, n)), np.empty(n), 0
    for i in range(n):
        for j in range(p):
            columns[j, i] = rows[i, j] * scales[i, j]
    grow, shrink = np.exp(gain * (1.0 - _ACCEPTANCE)), np.exp(-gain * _ACCEPTANCE)
    for j in range(first, first + len(exponentials)):
        unit = min(j, densities.shape[1] - 1)
        _fill_pulls(law, columns, j, pulls)
        for i in range(n):
            old, new = densities[i, unit], proposed_densities[i, unit]
            change = proposed[i, j] * scales[i, j] - columns[j, i]
            pull = 0.5 * precisions[owners[i], j, j] * change + pulls[i]
            # Only a start can be impossible, and it wanders under the prior until it is not.
            log_ratio = (new - old if old > -np.inf else 0.0) - change * pull
            passed = log_ratio > -exponentials[j - first, i]
            rows[i, j] += passed * (proposed[i, j] - rows[i, j])
            columns[j, i] += passed * change
            densities[i, unit] = new if passed else old
            widths[i, j] = min(widths[i, j] * (grow if passed else shrink), 1.2 * FREE_WIDTH)
            count += passed
    return count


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
