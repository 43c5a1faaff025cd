"""The G-Wishart law on a known graph: independent draws and the normalising constant."""

from functools import cached_property

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart import prime
from pymc_graphs.kernels.gwishart.cliques import (
    NodeSets,
    may_be_tight,
    node_sets,
    update_tight_cliques,
)
from pymc_graphs.kernels.gwishart.column import column_sweep
from pymc_graphs.kernels.gwishart.decompose import prime_components
from pymc_graphs.kernels.gwishart.state import (
    Graph,
    Matrices,
    load,
    make_graph,
    make_matrices,
    refresh,
)
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.linalg import cholesky, factor_block, inverse, solve_upper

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
    return prime.log_row_constants(df, free, pivots[shared:]) - float(before[shared:].sum())


class Law:
    """The law with ``df`` and ``rate`` on a `Structure`."""

    def __init__(self, structure: Structure, df: float, rate: Array) -> None:
        self.structure, self.df, self.rate = structure, df, rate
        self._rejection_works = True

    @cached_property
    def _plans(self) -> list[tuple[prime.Plan, float]]:
        blocks = [(np.ix_(part.nodes, part.nodes), part) for part in self.structure.incomplete]
        adjacent = self.structure.graph.adjacent
        return [
            prime.make_plan(adjacent[block], part.shared, self.df, self.rate[block])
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
            phi, accepted = prime.draw_by_rejection(rng, plan, self.df, _REJECTION_TRIALS)
            if not accepted:
                return None
            omega[np.ix_(part.nodes, part.nodes)] += phi @ phi.T
        return self._on_graph(omega)

    def _on_graph(self, omega: Array) -> Array:
        return np.where(self.structure.graph.adjacent | np.eye(len(omega), dtype=bool), omega, 0.0)

    @cached_property
    def _start(self) -> Array:
        """Return a point near the mean, from which correlated rates need no long burn-in."""
        completed = prime.complete_rate(self.structure.graph.adjacent, np.array(self.rate))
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
            logs = prime.log_weights(rng, plan, self.df, draws)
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
            total += prime.log_laplace(self.structure.graph.adjacent[block], self.df, rate)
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
