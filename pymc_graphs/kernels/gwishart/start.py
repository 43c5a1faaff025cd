"""A starting graph near the posterior's mass, by stepwise regression of each node."""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.gwishart import column
from pymc_graphs.kernels.gwishart.column import CROSS, VARIANCE
from pymc_graphs.kernels.gwishart.state import Matrices
from pymc_graphs.kernels.numerics.jit import kernel

_MOST_NEIGHBOURS = 30


def starting_graph(rng: np.random.Generator, state: Matrices, log_odds: Array) -> Mask:
    """Return the edges that both ends select, under a random penalty, and a few random ones."""
    p = len(log_odds)
    adjacent = np.triu(rng.random((p, p)) < 0.5 / p, 1)
    adjacent |= adjacent.T
    for m, df in enumerate(state.df):
        penalty = rng.uniform(0.7, 1.3) * np.maximum(np.log(df) - 2.0 * log_odds, 2.0)
        chosen = _select_neighbours(state, m, -np.expm1(-penalty / df))
        adjacent |= chosen & chosen.T
    return (adjacent & (log_odds > -np.inf)) | (log_odds == np.inf)


@kernel
def _select_neighbours(state: Matrices, m: int, hurdle: Array) -> Mask:
    """Keep the regressors whose squared partial correlation, in the rate, clears ``hurdle``."""
    variance, cross, p = state.vectors[m, VARIANCE], state.vectors[m, CROSS], len(hurdle)
    chosen, members = np.zeros((p, p), np.bool_), np.empty(p, np.int64)
    for j in range(p):
        size = 0
        column.open_regression(state, m, j)
        for _ in range(_MOST_NEIGHBOURS):
            best, margin = -1, 0.0
            for k in range(p):
                if k != j and not chosen[j, k]:
                    gain = cross[k] ** 2 / (variance[k] * variance[j]) - hurdle[j, k]
                    if gain > margin:
                        best, margin = k, gain
            if best < 0:
                break
            column.append_regressor(state, m, best, size)
            members[size], chosen[j, best] = best, True
            size += 1
            for a in range(size - 2, -1, -1):
                residual, product = column.member_residuals(state, m, members, size, a)
                explained = product * product / residual
                if explained < hurdle[j, members[a]] * (explained + variance[j]):
                    column.remove(state, m, members, size, a)
                    chosen[j, members[a]] = False
                    size -= 1
                    for b in range(a, size):
                        members[b] = members[b + 1]
    return chosen
