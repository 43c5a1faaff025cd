"""What the G-Wishart samplers share, on known graphs and on learned ones."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.distributions.gwishart import check_gwishart, is_default_start
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.chain import dispersed_start
from pymc_graphs.kernels.gwishart import reversible
from pymc_graphs.kernels.gwishart.ratio import Exchange
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, load
from pymc_graphs.kernels.latent.scores import draw_rescaling
from pymc_graphs.steps.correction.walk import Proposer, SmoothPrior
from pymc_graphs.steps.misfit import inflated_columns, warn_about_scale
from pymc_graphs.steps.samplers.base import Sampler
from pymc_graphs.tables.checks import check_on_graph
from pymc_graphs.terms.conjugate.term import Index, Statistics
from pymc_graphs.terms.matrix import MatrixVariable, stacked

# A column update's relative error is about 1e-16 times the square of the variance inflation factor.
_MOST_INFLATION = 1e6


@dataclass
class GWishartState:
    # For each graph: its chain, whose ``state`` holds its matrices; itself; and its prior.
    chains: list[Any]
    graphs: list[Graph]
    log_odds: list[Array]
    # For each matrix of each variable: its parameters.
    values: list[list[Point]] = field(default_factory=list)


class GWishartSampler(Sampler[GWishartState]):
    # For each matrix of each variable: which graph it is on, and its place among that graph's.
    _places: list[list[tuple[int, int]]]

    def __init__(self, variables: list[MatrixVariable], point: Point) -> None:
        self.variables, self._warned = variables, False
        self._first_values = [variable.values(point) for variable in self.variables]
        for values in (values for parts in self._first_values for values in parts):
            check_gwishart(values)

    def refresh(self) -> None:
        for variable in self.variables:
            variable.parameters.refresh()
            for values in variable.fixed_values():
                check_gwishart(values)

    def check_scale(
        self, v: int, i: int, values: Point, n: float, covariance: Array, hidden: bool
    ) -> bool:
        if "D" in self.variables[v].parameters.random:
            return False
        root = np.sqrt(values["D"].diagonal())
        covariance = covariance / np.outer(root, root)
        swamped = covariance.diagonal() < 1.0 / max(n, 50.0)
        advice = (
            "Give the prior its scale with D=np.diag(data.var(axis=0)), or standardise the data"
        )
        if hidden:
            # D is b - 2 times the prior's mean variance.
            swamped = inflated_columns(n, covariance.diagonal(), 1.0)
            swamped &= covariance.diagonal() * (values["b"] - 2.0) < 0.1
            advice = "Pass their expected variances as the diagonal of D"
        if swamped.any():
            name = self.variables[v].label(i)
            warn_about_scale(name, np.flatnonzero(swamped), covariance, advice, hidden)
        return bool(swamped.any())

    def read(self, point: Point, v: int) -> Array:
        variable = self.variables[v]
        value, transform = point[variable.key], variable.transform
        if transform is None:
            return np.asarray(value, dtype=float)
        omega = np.zeros((*variable.batch, variable.p, variable.p))
        omega[..., transform.rows, transform.columns] = value
        omega[..., transform.columns, transform.rows] = value
        return omega

    def _held(self, state: GWishartState, v: int) -> list[tuple[Matrices, int]]:
        return [(state.chains[g].state, m) for g, m in self._places[v]]

    def _set(self, state: GWishartState, v: int, i: int, omega: Array) -> None:
        g, m = self._places[v][i]
        held = state.chains[g].state
        load(held, m, held.df[m], held.rate[m], omega)

    def _start_matrices(
        self, rng: np.random.Generator, state: GWishartState, point: Point, starts: list[Statistics]
    ) -> list[tuple[int, int]]:
        """Load the user's starts, or random diagonal ones. Return the places of the latter."""
        state.values, blank = [variable.values(point) for variable in self.variables], []
        for v, (variable, (n, scatter)) in enumerate(zip(self.variables, starts, strict=True)):
            matrices, fixed = self.read(point, v), variable.fixed_values()
            for i, (index, values) in enumerate(
                zip(variable.indices, state.values[v], strict=True)
            ):
                omega, first = matrices[index], self._first_values[v][i] | fixed[i]
                check_on_graph(f"The initval of {variable.name!r}", omega, values["graph"])
                if is_default_start(omega, first["b"], first["D"]):
                    variances = np.diag(scatter[index].diagonal() + values["D"].diagonal())
                    omega = dispersed_start(rng, "precision", float(n[index]) + 1.0, variances, 0.0)
                    blank.append(self._places[v][i])
                self._set(state, v, i, omega)
            self.observe(state, v, (n, scatter))
        return blank

    def begin(self, state: GWishartState, point: Point) -> bool:
        for v, variable in enumerate(self.variables):
            if variable.parameters.random - {"graph"}:
                state.values[v] = variable.values(point)
            matrices = self.read(point, v)
            for i, index in enumerate(variable.indices):
                self._set(state, v, i, matrices[index])
        return any(variable.parameters.random - {"graph"} for variable in self.variables)

    def observe(self, state: GWishartState, v: int, statistics: Statistics) -> None:
        n, scatter = statistics
        parts = zip(self.variables[v].indices, self._held(state, v), state.values[v], strict=True)
        for index, (held, m), values in parts:
            held.df[m], held.rate[m] = values["b"] + n[index], values["D"] + scatter[index]

    def matrix(self, state: GWishartState, v: int) -> Array:
        return stacked([held.omega[m] for held, m in self._held(state, v)], self.variables[v].batch)

    def store(self, state: GWishartState, point: Point) -> None:
        for v, variable in enumerate(self.variables):
            omega, transform = self.matrix(state, v), variable.transform
            packed = omega if transform is None else omega[..., transform.rows, transform.columns]
            point[variable.key] = packed.copy()

    def _warn_about_rounding(self, state: GWishartState, v: int, i: int) -> None:
        """Say, once, if a matrix is too near singular for column updates to be accurate."""
        g, m = self._places[v][i]
        held = state.chains[g].state
        inflation = held.omega[m].diagonal() * held.variance[m]
        if inflation.max() > _MOST_INFLATION and not self._warned:
            self._warned = True
            warnings.warn(
                f"The draws of {self.variables[v].label(i)!r} may be inaccurate, because other "
                f"columns almost determine column {inflation.argmax()}. Drop that column, or give "
                "the prior the data's scale with D=np.diag(data.var(axis=0)).",
                stacklevel=1,
            )

    def rescale(
        self, rng: np.random.Generator, state: GWishartState, v: int, place: Index
    ) -> Array:
        i = self.variables[v].indices.index(place)
        (held, m), values = self._held(state, v)[i], state.values[v][i]
        factors = draw_rescaling(rng, held.omega[m], float(values["b"]), np.array(values["D"]))
        self._set(state, v, i, held.omega[m] * np.outer(factors, factors))
        return factors

    def _exchange(self, rng: np.random.Generator, state: GWishartState, g: int) -> Exchange:
        """Return what moves of graph ``g`` need in the coming sweep."""
        raise NotImplementedError

    def proposers(
        self, rng: np.random.Generator, state: GWishartState, stack: Array
    ) -> list[Proposer]:
        places = [place for parts in self._places for place in parts]
        values = [values for parts in state.values for values in parts]
        proposers: list[Proposer] = []
        for g, (graph, log_odds) in enumerate(zip(state.graphs, state.log_odds, strict=True)):
            slots = [slot for slot, place in enumerate(places) if place[0] == g]
            b, rate = (np.array([values[slot][key] for slot in slots]) for key in ("b", "D"))
            proposers.append(
                _Proposer(slots, b, rate, graph, log_odds, self._exchange(rng, state, g))
            )
        return proposers

    def load(self, rng: np.random.Generator, state: GWishartState, stack: Array) -> None:
        places = [(v, i) for v, parts in enumerate(self._places) for i in range(len(parts))]
        for (v, i), omega in zip(places, stack, strict=True):
            self._set(state, v, i, omega)


@dataclass
class _Proposer(Proposer):
    slots: list[int]
    b: Array
    rate: Array
    graph: Graph
    log_odds: Array
    exchange: Exchange

    def propose(
        self,
        rng: np.random.Generator,
        matrices: Array,
        inverses: Array,
        statistics: Statistics,
        columns: Indices,
        cells: Indices,
    ) -> bool:
        self._before = self.graph.adjacent.copy()
        laws = self.b + statistics[0], self.rate + statistics[1]
        return reversible.visit(
            rng, matrices, inverses, *laws, self.graph, self.log_odds, self.exchange, columns, cells
        )

    def undo(self) -> None:
        reversible.restore(self.graph, self.exchange, self._before)

    def log_prior(self, m: int, matrix: Array) -> float:
        size = np.linalg.slogdet(matrix)[1]
        return float(0.5 * ((self.b[m] - 2.0) * size - np.vdot(self.rate[m], matrix)))

    def smooth_prior(self, rng: np.random.Generator, m: int, matrix: Array) -> SmoothPrior:
        is_free = self.graph.adjacent | np.eye(len(matrix), dtype=bool)
        return SmoothPrior(0.5 * (self.b[m] - 2.0), self.rate[m], np.where(is_free, 0.0, np.inf))

    def neighbours(self, j: int) -> Mask:
        return self.graph.adjacent[j]
