"""The G-Wishart law on a known graph: independent draws and the normalising constant."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.gwishart.cliques import (
    NodeSets,
    may_be_tight,
    node_sets,
    update_tight_cliques,
)
from pymc_graphs.kernels.gwishart.column import column_sweep
from pymc_graphs.kernels.gwishart.state import (
    Graph,
    Matrices,
    load,
    make_graph,
    make_matrices,
    refresh,
)
from pymc_graphs.kernels.numerics.jit import allocating, kernel
from pymc_graphs.kernels.numerics.linalg import (
    cholesky,
    dot,
    factor_block,
    inverse,
    list_true,
    solve_lower,
    solve_upper,
)


class PrimeComponent(NamedTuple):
    """A prime component. Its first ``shared`` nodes separate it from the later components."""

    nodes: Indices
    shared: int
    complete: bool


def prime_components(adjacent: Mask) -> list[PrimeComponent]:
    """Return the components. A graph is decomposable when all of them are complete."""
    owner, separators = _peel(adjacent, *_triangulate(adjacent))
    components = []
    for t in range(owner.max() + 1):
        shared = np.flatnonzero(separators[t])
        nodes = np.concatenate([shared, np.flatnonzero(owner == t)])
        complete = adjacent[np.ix_(nodes, nodes)].sum() == len(nodes) * (len(nodes) - 1)
        components.append(PrimeComponent(nodes, len(shared), bool(complete)))
    return components


@kernel
def _triangulate(adjacent: Mask) -> tuple[Indices, Mask, Mask]:
    """Find a minimal triangulation by maximum cardinality search (MCS-M).

    Returns the order of visits, each node's earlier neighbours in the triangulation, and the nodes
    for which those neighbours are a minimal separator.
    """
    p = len(adjacent)
    order, weight = np.empty(p, np.int64), np.zeros(p, np.int64)
    earlier, separates = np.zeros((p, p), np.bool_), np.zeros(p, np.bool_)
    visited, previous = np.zeros(p, np.bool_), -1
    for step in range(p):
        v = -1
        for u in range(p):
            if not visited[u] and (v < 0 or weight[u] > weight[v]):
                v = u
        order[step], visited[v], separates[v], previous = v, True, weight[v] <= previous, weight[v]
        # barrier[u] is the least, over unvisited paths from v to u, of the heaviest node between.
        barrier, settled, u, level = np.full(p, p), visited.copy(), v, -1
        while u >= 0:
            nearest = -1
            for x in range(p):
                if not settled[x]:
                    if adjacent[u, x]:
                        barrier[x] = min(barrier[x], level)
                    if barrier[x] < p and (nearest < 0 or barrier[x] < barrier[nearest]):
                        nearest = x
            u = nearest
            if u >= 0:
                settled[u], level = True, max(barrier[u], weight[u])
        for u in range(p):
            if not visited[u] and barrier[u] < weight[u]:
                weight[u] += 1
                earlier[u, v] = True
    return order, earlier, separates


@kernel
def _peel(adjacent: Mask, order: Indices, earlier: Mask, separates: Mask) -> tuple[Indices, Mask]:
    """Cut at each minimal separator that is complete. Return each node's piece, and the cuts."""
    p = len(adjacent)
    owner, stack = np.full(p, -1), np.empty(p, np.int64)
    separators, count = np.zeros((p, p), np.bool_), 0
    for step in range(p - 1, -1, -1):
        v = order[step]
        complete = separates[v] or step == 0
        for a in range(p):
            if earlier[v, a]:
                for b in range(a):
                    complete = complete and (adjacent[a, b] or not earlier[v, b])
        if not complete:
            continue
        stack[0], owner[v], top = v, count, 1
        while top:
            top -= 1
            u = stack[top]
            for x in range(p):
                if adjacent[u, x] and owner[x] < 0 and not earlier[v, x]:
                    stack[top], owner[x] = x, count
                    top += 1
        for x in range(p):
            separators[count, x] = earlier[v, x]
        count += 1
    return owner, separators


# A prime component that is not complete: its constant, and exact draws by rejection.
#
# After Atay-Kayis and Massam (2005), write ``omega`` as a sum of ``phi_i phi_i'`` over an
# elimination order. The entries of ``phi_i`` at later neighbours are free. Those at fill-in are
# whatever makes ``omega`` zero there. With ``L`` the Cholesky factor of the rate on (neighbours,
# fill-in, i), the free entries of ``L'phi_i`` are independent chi and normal variables, and the
# others give the weight ``exp(-penalty/2)``.
#
# Two choices keep the weight near 1. The order makes little fill-in. And the rate, whose entries
# off the graph do not affect the law, is completed so that the penalty vanishes at the mode.


class PrimeLayout(NamedTuple):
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


def prime_layout(adjacent: Mask, shared: int, df: float, rate: Array) -> tuple[PrimeLayout, float]:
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
    return PrimeLayout(np.concatenate(rows), starts, np.array(free), flat, len(adjacent)), constant


@kernel
def complete_rate(adjacent: Mask, rate: Array) -> Array:
    """Change ``rate`` off the graph so as to maximise its determinant, a column at a time.

    The inverse of the result has the graph's zeros. Every iterate is positive definite and equals
    ``rate`` on the graph, so stopping early costs efficiency only.
    """
    p = len(rate)
    result, block = rate.copy(), np.empty((p, p))
    predictors, slopes, column = np.empty(p, np.int64), np.empty(p), np.empty(p)
    for _ in range(5000):
        moved = 0.0
        for j in range(p):
            size = list_true(adjacent[j], predictors)
            for a in range(size):
                slopes[a] = rate[j, predictors[a]]
            for k in range(p):
                column[k] = 0.0
            factor_block(result, predictors, size, block)
            solve_lower(block, size, slopes)
            solve_upper(block, size, slopes)
            for a in range(size):
                for k in range(p):
                    column[k] += slopes[a] * result[predictors[a], k]
            for k in range(p):
                if k != j and not adjacent[j, k]:
                    moved = max(moved, (column[k] - result[j, k]) ** 2 / (rate[j, j] * rate[k, k]))
                    result[j, k] = result[k, j] = column[k]
        if moved < 1e-20:
            break
    return result


@allocating
def _propose(
    rng: np.random.Generator, plan: PrimeLayout, df: float, phi: Array, limit: float
) -> float:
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
def log_weights(rng: np.random.Generator, plan: PrimeLayout, df: float, count: int) -> Array:
    """Return ``count`` log weights. Their mean weight times the plan's constant is the integral."""
    phi, result = np.zeros((plan.size, len(plan.free))), np.empty(count)
    for t in range(count):
        result[t] = -0.5 * _propose(rng, plan, df, phi, 1e300)
    return result


@kernel
def draw_by_rejection(
    rng: np.random.Generator, plan: PrimeLayout, df: float, trials: int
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


# The G-Wishart law on a known graph: independent draws and the normalising constant.


_REJECTION_TRIALS = 5000
_CHAIN_SWEEPS = 200


class Structure:
    """A graph with its prime components."""

    def __init__(self, adjacency: np.ndarray) -> None:
        self.graph = make_graph(adjacency)
        self.components = prime_components(self.graph.adjacent)
        self.incomplete = [part for part in self.components if not part.complete]
        complete = [part for part in self.components if part.complete]
        self._sets = node_sets(part.nodes for part in complete)
        self._shared = np.array([part.shared for part in complete], dtype=np.int64)

    def draw_complete(self, rng: np.random.Generator, df: float, rate: Array) -> Array:
        """Return the complete components' share of a draw: all of it on a decomposable graph."""
        return _draw_complete(rng, self._sets, self._shared, df, np.array(rate, order="C"))


def log_complete_constant(df: float, rate: Array, shared: int = 0) -> float:
    """Return a complete graph's log constant, less that of its first ``shared`` nodes."""
    if len(rate) == 0:
        return 0.0
    pivots = cholesky(rate).diagonal()
    before = np.cumsum(np.log(pivots)) - np.log(pivots)
    free = np.arange(shared, len(rate))
    return log_row_constants(df, free, pivots[shared:]) - float(before[shared:].sum())


class Law:
    """The law with ``df`` and ``rate`` on a `Structure`."""

    def __init__(self, structure: Structure, df: float, rate: Array) -> None:
        self.structure, self.df, self.rate = structure, df, rate
        self._rejection_works = True

    @cached_property
    def _plans(self) -> list[tuple[PrimeLayout, float]]:
        blocks = [(np.ix_(part.nodes, part.nodes), part) for part in self.structure.incomplete]
        adjacent = self.structure.graph.adjacent
        return [
            prime_layout(adjacent[block], part.shared, self.df, self.rate[block])
            for block, part in blocks
        ]

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw exactly if rejection succeeds on each incomplete component, else by a chain."""
        omega = self.draw_exactly(rng) if self._rejection_works else None
        self._rejection_works = omega is not None
        return self.draw_by_chain(rng) if omega is None else omega

    def draw_exactly(self, rng: np.random.Generator) -> Array | None:
        omega = self.structure.draw_complete(rng, self.df, self.rate)
        for part, (plan, _) in zip(self.structure.incomplete, self._plans, strict=True):
            phi, accepted = draw_by_rejection(rng, plan, self.df, _REJECTION_TRIALS)
            if not accepted:
                return None
            omega[np.ix_(part.nodes, part.nodes)] += phi @ phi.T
        return self._on_graph(omega)

    def _on_graph(self, omega: Array) -> Array:
        return np.where(self.structure.graph.adjacent | np.eye(len(omega), dtype=bool), omega, 0.0)

    @cached_property
    def _start(self) -> Array:
        """Return a point near the mean, from which correlated rates need no long burn-in."""
        completed = complete_rate(self.structure.graph.adjacent, np.array(self.rate))
        start = self.df * self._on_graph(inverse(completed))
        return start if np.linalg.eigvalsh(start)[0] > 0 else np.diag(start.diagonal())

    def draw_by_chain(self, rng: np.random.Generator) -> Array:
        state = make_matrices(1, len(self.rate))
        load(state, 0, self.df, self.rate, self._start)
        settle(rng, state, 0, self.structure.graph, _CHAIN_SWEEPS)
        return state.omega[0]

    def log_closed_part(self) -> float:
        """Return the complete components' share of the log constant."""
        return sum(
            log_complete_constant(self.df, self.rate[np.ix_(part.nodes, part.nodes)], part.shared)
            for part in self.structure.components
            if part.complete
        )

    def log_monte_carlo(self, rng: np.random.Generator, draws: int) -> tuple[float, float, float]:
        """Return the log constant, its standard error, and the least effective sample size."""
        total, variance, effective = self.log_closed_part(), 0.0, np.inf
        for plan, constant in self._plans:
            logs = log_weights(rng, plan, self.df, draws)
            if logs.max() == -np.inf:
                return np.nan, np.inf, 0.0
            weights = np.exp(logs - logs.max())
            total += constant + logs.max() + np.log(weights.mean())
            variance += weights.var(ddof=1) / weights.mean() ** 2 / draws
            effective = min(effective, weights.sum() ** 2 / np.sum(weights**2))
        return float(total), float(np.sqrt(variance)), effective

    def log_laplace(self) -> float:
        total = self.log_closed_part()
        for nodes, shared, _ in self.structure.incomplete:
            block = np.ix_(nodes, nodes)
            rate = self.rate[block]
            total += log_laplace(self.structure.graph.adjacent[block], self.df, rate)
            total -= log_complete_constant(self.df, rate[:shared, :shared])
        return total


def settle(rng: np.random.Generator, state: Matrices, m: int, graph: Graph, sweeps: int) -> None:
    """Run the chain for matrix ``m`` on a fixed graph."""
    has_tight_cliques = may_be_tight(state.rate[m])
    for _ in range(sweeps):
        column_sweep(rng, state, m, graph)
        if has_tight_cliques:
            update_tight_cliques(rng, state, m, graph)
        refresh(state, m)


@kernel
def _draw_complete(
    rng: np.random.Generator, sets: NodeSets, shared: Indices, df: float, rate: Array
) -> Array:
    """Sum Bartlett's ``phi phi'`` over the nodes that each complete component does not share."""
    omega = np.zeros(rate.shape)
    for t in range(len(shared)):
        nodes = sets.nodes[sets.starts[t] : sets.starts[t + 1]]
        size = len(nodes)
        factor, block, phi = np.empty((size, size)), np.zeros((size, size)), np.empty(size)
        factor_block(rate, nodes, size, factor)
        for last in range(shared[t], size):
            for a in range(last):
                phi[a] = rng.standard_normal()
            phi[last] = np.sqrt(rng.gamma(0.5 * (df + last), 2.0))
            solve_upper(factor, last + 1, phi)
            for a in range(last + 1):
                for b in range(a + 1):
                    block[a, b] += phi[a] * phi[b]
        for a in range(size):
            for b in range(a + 1):
                omega[nodes[a], nodes[b]] += block[a, b]
                omega[nodes[b], nodes[a]] = omega[nodes[a], nodes[b]]
    return omega
