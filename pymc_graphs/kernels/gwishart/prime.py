"""A prime component that is not complete: its constant, and exact draws by rejection.

After Atay-Kayis and Massam (2005), write ``omega`` as a sum of ``phi_i phi_i'`` over an elimination
order. The entries of ``phi_i`` at later neighbours are free. Those at fill-in are whatever makes
``omega`` zero there. With ``L`` the Cholesky factor of the rate on (neighbours, fill-in, i), the
free entries of ``L'phi_i`` are independent chi and normal variables, and the others give the
weight ``exp(-penalty/2)``.

Two choices keep the weight near 1. The order makes little fill-in. And the rate, whose entries off
the graph do not affect the law, is completed so that the penalty vanishes at the mode.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.numerics.jit import allocating, kernel
from pymc_graphs.kernels.numerics.linalg import (
    cholesky,
    dot,
    factor_block,
    list_true,
    solve_lower,
    solve_upper,
)


class Plan(NamedTuple):
    """Row ``r`` covers ``nodes[starts[r] : starts[r + 1]]``; ``free[r]`` are neighbours."""

    nodes: Indices
    starts: Indices
    free: Indices
    # The transposed Cholesky factor of each row, flattened end to end.
    factors: Array
    size: int


def log_row_constants(df: float, free: Indices, pivots: Array) -> float:
    """Return the constant of rows with ``free`` neighbours and last Cholesky pivot ``pivots``.

    The caller still has to divide by the pivots of the neighbours.
    """
    half = 0.5 * (df + free)
    terms = half * np.log(2.0 / pivots**2) + gammaln(half) + 0.5 * free * np.log(2.0 * np.pi)
    return float(terms.sum())


def make_plan(adjacent: Mask, shared: int, df: float, rate: Array) -> tuple[Plan, float]:
    """Eliminate all but the first ``shared`` nodes. Return the plan and its log constant."""
    rate, filled = complete_rate(adjacent, rate), adjacent.copy()
    remaining = list(range(shared, len(adjacent)))
    rows, free, factors = [], [], []
    while remaining:
        i = remaining.pop(int(np.argmin(filled[remaining].sum(axis=1))))
        later = np.flatnonzero(filled[i])
        filled[np.ix_(later, later)] = ~np.eye(len(later), dtype=bool)
        filled[:, i] = False
        real = adjacent[i, later]
        rows.append(np.concatenate([later[real], later[~real], [i]]))
        free.append(int(real.sum()))
        factors.append(cholesky(rate[np.ix_(rows[-1], rows[-1])]).T)
    constant = log_row_constants(df, np.array(free), np.array([f[-1, -1] for f in factors]))
    constant -= sum(
        np.log(f.diagonal()[:count]).sum() for f, count in zip(factors, free, strict=True)
    )
    starts, flat = np.cumsum([0, *map(len, rows)]), np.concatenate([f.ravel() for f in factors])
    return Plan(np.concatenate(rows), starts, np.array(free), flat, len(adjacent)), constant


@kernel
def complete_rate(adjacent: Mask, rate: Array) -> Array:
    """Change ``rate`` off the graph so as to maximise its determinant, a column at a time.

    The inverse of the result has the graph's zeros. Every iterate is positive definite and equals
    ``rate`` on the graph, so stopping early costs efficiency only.
    """
    p = len(rate)
    result, block = rate.copy(), np.empty((p, p))
    members, slopes, column = np.empty(p, np.int64), np.empty(p), np.empty(p)
    for _ in range(5000):
        moved = 0.0
        for j in range(p):
            size = list_true(adjacent[j], members)
            for a in range(size):
                slopes[a] = rate[j, members[a]]
            for k in range(p):
                column[k] = 0.0
            factor_block(result, members, size, block)
            solve_lower(block, size, slopes)
            solve_upper(block, size, slopes)
            for a in range(size):
                for k in range(p):
                    column[k] += slopes[a] * result[members[a], k]
            for k in range(p):
                if k != j and not adjacent[j, k]:
                    moved = max(moved, (column[k] - result[j, k]) ** 2 / (rate[j, j] * rate[k, k]))
                    result[j, k] = result[k, j] = column[k]
        if moved < 1e-20:
            break
    return result


@allocating
def _propose(rng: np.random.Generator, plan: Plan, df: float, phi: Array, limit: float) -> float:
    """Fill a column of ``phi`` for each row. Return the penalty, or stop above ``limit``."""
    penalty, offset, row = 0.0, 0, np.empty(plan.size)
    for r in range(len(plan.free)):
        start, width = plan.starts[r], plan.starts[r + 1] - plan.starts[r]
        last = plan.nodes[start + width - 1]
        for a in range(width - 1, -1, -1):
            node, diagonal = plan.nodes[start + a], offset + a * width + a
            known = 0.0
            for b in range(a + 1, width):
                known += plan.factors[diagonal + b - a] * row[b]
            if a == width - 1:
                row[a] = np.sqrt(rng.gamma(0.5 * (df + plan.free[r]), 2.0)) / plan.factors[diagonal]
            elif a < plan.free[r]:
                row[a] = (rng.standard_normal() - known) / plan.factors[diagonal]
            else:
                row[a] = -dot(phi[last], phi[node], r) / row[width - 1]
                penalty += (plan.factors[diagonal] * row[a] + known) ** 2
            phi[node, r] = row[a]
        offset += width * width
        if not penalty <= limit:
            return np.inf
    return penalty


@kernel
def log_weights(rng: np.random.Generator, plan: Plan, df: float, count: int) -> Array:
    """Return ``count`` log weights. Their mean weight times the plan's constant is the integral."""
    phi, result = np.zeros((plan.size, len(plan.free))), np.empty(count)
    for t in range(count):
        result[t] = -0.5 * _propose(rng, plan, df, phi, 1e300)
    return result


@kernel
def draw_by_rejection(
    rng: np.random.Generator, plan: Plan, df: float, trials: int
) -> tuple[Array, bool]:
    """Return ``phi``, and whether one of the trials was accepted (Wang and Carvalho 2010)."""
    phi = np.zeros((plan.size, len(plan.free)))
    for _ in range(trials):
        if _propose(rng, plan, df, phi, 2.0 * rng.standard_exponential()) < np.inf:
            return phi, True
    return phi, False


def log_laplace(adjacent: Mask, df: float, rate: Array) -> float:
    """Return Laplace's approximation to the log constant: (3.2) of Wang and Li (2012)."""
    sigma = complete_rate(adjacent, rate) / (df - 2.0)  # the inverse of the mode
    p = len(sigma)
    i, j = np.nonzero(np.triu(adjacent | np.eye(p, dtype=bool)))
    share = np.where(i == j, 0.5, 1.0)
    hessian = sigma[np.ix_(i, i)] * sigma[np.ix_(j, j)] + sigma[np.ix_(i, j)] * sigma[np.ix_(j, i)]
    hessian *= (df - 2.0) * np.outer(share, share)
    peak = -0.5 * (df - 2.0) * (np.linalg.slogdet(sigma)[1] + p)
    return float(peak + 0.5 * (len(i) * np.log(2.0 * np.pi) - np.linalg.slogdet(hessian)[1]))
