"""The coefficients of a short node's own mean, such as a young fund's alpha and beta.

Over a few rows its neighbours are correlated with the regressors ``X``, so a change of its slopes
calls for a change of these too. Let ``E`` be the residuals of the rows that hold ``j``, let ``u``
be its column and ``w`` its diagonal entry. A shift ``d`` of the coefficients has the log likelihood
``-w |E u / w - X d|**2 / 2``. Given ``w``, a normal prior counts as further rows.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.jit import allocating, kernel
from pymc_graphs.kernels.numerics.linalg import dot, factor_in_place, solve_lower, solve_upper


class Regressors(NamedTuple):
    """``X'X`` and ``E'X``, and the present values and the prior precisions of the coefficients."""

    gram: Array
    cross: Array
    values: Array
    priors: Array


@allocating
def _whiten(regressors: Regressors, j: int, w: float) -> tuple[Array, Array]:
    """Return the factor ``L`` of ``X'X``, and ``E'X inv(L')``, both with the prior's rows."""
    gram, cross, values, priors = regressors
    factor, whitened, k = gram.copy(), cross.copy(), len(values)
    for a in range(k):
        factor[a, a] += priors[a] / w
        whitened[j, a] -= priors[a] * values[a] / w
    factor_in_place(factor, k)
    for node in range(len(whitened)):
        solve_lower(factor, k, whitened[node])
    return factor, whitened


@kernel
def draw_shift(rng: np.random.Generator, regressors: Regressors, j: int, column: Array) -> Array:
    """Draw the shift of the coefficients, given column ``j`` of the precision."""
    factor, whitened = _whiten(regressors, j, column[j])
    shift = np.empty(len(factor))
    for a in range(len(shift)):
        shift[a] = rng.standard_normal() / np.sqrt(column[j])
        for node in range(len(column)):
            shift[a] += whitened[node, a] * column[node] / column[j]
    solve_upper(factor, len(shift), shift)
    return shift


@allocating
def shifted_rate(rate: Array, regressors: Regressors, j: int, shift: Array) -> Array:
    """Return the rate of the rows that hold ``j``, once the coefficients have shifted."""
    moved, k = rate.copy(), len(shift)
    for node in range(len(rate)):
        change = dot(regressors.cross[node], shift, k)
        moved[j, node] -= change
        moved[node, j] -= change
    for a in range(k):
        moved[j, j] += shift[a] * dot(regressors.gram[a], shift, k)
    return moved


@allocating
def integrated_rate(rate: Array, regressors: Regressors, j: int, w: float) -> Array:
    """Return that rate with the coefficients integrated out, for moves that hold ``w``."""
    _, whitened = _whiten(regressors, j, w)
    reduced = rate.copy()
    for a in range(len(rate)):
        for b in range(len(rate)):
            reduced[a, b] -= dot(whitened[a], whitened[b], whitened.shape[1])
    return reduced
