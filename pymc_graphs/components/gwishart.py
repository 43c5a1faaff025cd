"""The samplers of G-Wishart matrices, on known graphs and on learned ones, and their step."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import logit

from pymc_graphs.analysis.plan import GraphPlan, Index, Statistics
from pymc_graphs.analysis.variables import MatrixVariable, stacked
from pymc_graphs.backend.aliases import CompileOptions, Point, Seed, Tensor
from pymc_graphs.distributions.gwishart import check_gwishart, is_default_start
from pymc_graphs.distributions.parameters import off_diagonal
from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.chain import dispersed_start
from pymc_graphs.kernels.gwishart import reversible
from pymc_graphs.kernels.gwishart.chain import METHODS as GWISHART_METHODS
from pymc_graphs.kernels.gwishart.chain import GraphChain, KnownGraphChain
from pymc_graphs.kernels.gwishart.ratio import Exchange
from pymc_graphs.kernels.gwishart.short_history import Unseen
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, load, make_graph
from pymc_graphs.kernels.latent.scores import draw_rescaling
from pymc_graphs.step.base import Updater
from pymc_graphs.step.driver import Driver, MatrixGibbs
from pymc_graphs.step.monitors import inflated_columns, warn_about_scale
from pymc_graphs.step.sampler import Proposer, Sampler, SamplerState, SmoothPrior
from pymc_graphs.tables.checks import (
    check_adjacency,
    check_choice,
    check_count,
    check_on_graph,
    check_probability,
)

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
                _GWishartProposer(slots, b, rate, graph, log_odds, self._exchange(rng, state, g))
            )
        return proposers

    def load(self, rng: np.random.Generator, state: GWishartState, stack: Array) -> None:
        places = [(v, i) for v, parts in enumerate(self._places) for i in range(len(parts))]
        for (v, i), omega in zip(places, stack, strict=True):
            self._set(state, v, i, omega)


@dataclass
class _GWishartProposer(Proposer):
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


class KnownGraphSampler(GWishartSampler):
    """The sampler of G-Wishart matrices whose graphs are given."""

    def __init__(self, variable: MatrixVariable, method: str, point: Point) -> None:
        super().__init__([variable], point)
        self._method = method
        self._places = [[(g, 0) for g in range(len(variable.indices))]]
        # No edge ever flips, so nothing reads this.
        self._idle = GraphChain(2, [3.0], [np.eye(2)], 0).exchange

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[GWishartState, bool]:
        graphs = [make_graph(values["graph"]) for values in self.variables[0].fixed_values()]
        chains = [KnownGraphChain(graph.adjacent, self._method) for graph in graphs]
        log_odds = [np.where(graph.adjacent, np.inf, -np.inf) for graph in graphs]
        state = GWishartState(chains, graphs, log_odds)
        return state, bool(self._start_matrices(rng, state, point, starts))

    def sweep(self, rng: np.random.Generator, state: GWishartState) -> None:
        for i, chain in enumerate(state.chains):
            chain.sweep(rng)
            if chain.update.startswith("column"):
                self._warn_about_rounding(state, 0, i)

    def _exchange(self, rng: np.random.Generator, state: GWishartState, g: int) -> Exchange:
        return self._idle


class LearnedGraphSampler(GWishartSampler):
    """The sampler of a `BernoulliGraph`, together with all the G-Wishart matrices on it."""

    has_edges = True

    def __init__(
        self, graph: MatrixVariable, variables: list[MatrixVariable], aux_sweeps: int, point: Point
    ) -> None:
        super().__init__(variables, point)
        self._graph, self._aux_sweeps = graph, aux_sweeps
        graphs = np.arange(len(graph.indices)).reshape(graph.batch)
        counts = [0] * len(graph.indices)
        self._places = []
        for variable in self.variables:
            self._places.append([])
            for g in np.broadcast_to(graphs, variable.batch).ravel().tolist():
                self._places[-1].append((g, counts[g]))
                counts[g] += 1
        self.has_one_matrix = counts == [1]

    def refresh(self) -> None:
        super().refresh()
        self._graph.parameters.refresh()

    def _log_odds(self, point: Point) -> list[Array]:
        tables = []
        for values in self._graph.values(point):
            check_probability("pi", off_diagonal(values["pi"]))
            tables.append(np.full((self._graph.p, self._graph.p), logit(values["pi"])))
            np.fill_diagonal(tables[-1], -np.inf)
        return tables

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[GWishartState, bool]:
        state = GWishartState([], [], self._log_odds(point))
        places = [place for parts in self._places for place in parts]
        fixed = [values for variable in self.variables for values in variable.fixed_values()]
        for g, (index, log_odds) in enumerate(
            zip(self._graph.indices, state.log_odds, strict=True)
        ):
            check_adjacency(
                f"The initval of {self._graph.name!r}",
                point[self._graph.name][index],
                self._graph.p,
            )
            state.graphs.append(graph := make_graph(point[self._graph.name][index]))
            if np.any(np.where(graph.adjacent, log_odds == -np.inf, log_odds == np.inf)):
                raise ValueError(
                    f"The initval of {self._graph.name!r} breaks an edge that pi forces or forbids."
                )
            on_graph = [
                values for values, place in zip(fixed, places, strict=True) if place[0] == g
            ]
            b = [float(values["b"]) for values in on_graph]
            rate = [values["D"] for values in on_graph]
            state.chains.append(GraphChain(self._graph.p, b, rate, self._aux_sweeps))
        blank = self._start_matrices(rng, state, point, starts)
        for g, (chain, log_odds) in enumerate(zip(state.chains, state.log_odds, strict=True)):
            fresh = np.array([m for graph, m in blank if graph == g], np.int64)
            bare = np.array_equal(state.graphs[g].adjacent, log_odds == np.inf)
            if bare and not self._graph.has_initval and len(fresh) == len(chain.state.df):
                state.graphs[g] = chain.start(rng, log_odds)
            chain.fit_matrices(rng, state.graphs[g], fresh)
        return state, bool(blank)

    def begin(self, state: GWishartState, point: Point) -> bool:
        if self._graph.parameters.random:
            state.log_odds = self._log_odds(point)
        for g, index in enumerate(self._graph.indices):
            if not np.array_equal(state.graphs[g].adjacent, point[self._graph.name][index]):
                state.graphs[g] = make_graph(point[self._graph.name][index])
        return super().begin(state, point)

    def sweep(self, rng: np.random.Generator, state: GWishartState) -> None:
        for chain, graph, log_odds in zip(state.chains, state.graphs, state.log_odds, strict=True):
            chain.sweep(rng, graph, log_odds)

    def sweep_unseen(
        self, rng: np.random.Generator, state: GWishartState, unseen: Unseen, count: int
    ) -> None:
        """Make ``count`` sweeps of the one matrix, with a column's gaps integrated out."""
        state.chains[0].sweep_unseen(rng, state.graphs[0], state.log_odds[0], unseen, count)

    def has_free_edges(self, state: GWishartState) -> bool:
        return bool(np.isfinite(state.log_odds).any())

    @contextmanager
    def favouring_edges(self, state: GWishartState, bonus: float) -> Iterator[None]:
        plain, state.log_odds = state.log_odds, [odds + bonus for odds in state.log_odds]
        yield
        state.log_odds = plain

    def edges(self, state: GWishartState) -> Mask:
        return stacked([graph.adjacent for graph in state.graphs], self._graph.batch)

    def inclusion(self, state: GWishartState) -> np.ndarray:
        return stacked([chain.inclusion for chain in state.chains], self._graph.batch)

    def store(self, state: GWishartState, point: Point) -> None:
        super().store(state, point)
        point[self._graph.name] = self.edges(state).astype(np.int8)
        for v, places in enumerate(self._places):
            for i in range(len(places)):
                self._warn_about_rounding(state, v, i)

    def _exchange(self, rng: np.random.Generator, state: GWishartState, g: int) -> Exchange:
        state.chains[g].renew_auxiliary(rng, state.graphs[g])
        return state.chains[g].exchange

    def load(self, rng: np.random.Generator, state: GWishartState, stack: Array) -> None:
        super().load(rng, state, stack)
        for chain, graph in zip(state.chains, state.graphs, strict=True):
            chain.inclusion[:] = graph.adjacent


class GWishartGibbs(MatrixGibbs):
    """Gibbs sampler for `GWishart` matrices, together with their `BernoulliGraph` if they have one.

    ``pm.sample`` picks it without being asked, and it needs no tuning. Naming a matrix or its graph
    assigns the graph and all its matrices. For a random graph ``graph``, ``sample_stats`` holds
    ``graph_n_edges`` and ``graph_n_flips``. Terms that are not conjugate are corrected for as by
    `PrecisionGibbs`, with the share accepted in ``graph_acceptance``.

    Parameters
    ----------
    vars : list of variables, optional
        By default all that it suits.
    normalizer : {"exchange", "approximate"}
        How a move of the graph accounts for the prior's normalising constant. ``"approximate"``
        trusts a closed form that favours edges on cycles slightly, and is the choice for large p.
        ``"exchange"`` corrects it with an auxiliary draw from the prior.
    sweeps : int, default 1
        Sweeps for each draw.
    aux_sweeps : int, default 2
        Rounds of the chain that makes each auxiliary draw, multiplied by the largest variance
        inflation factor of ``D``. This finite length is the one approximation in ``"exchange"``.
    method : {"auto", "column", "edgewise", "clique"}
        The update on a known graph: column by column, or the block Gibbs sampler of Wang and Li
        (2012) over edges or maximal cliques. ``"auto"`` draws exactly on a decomposable graph.
    tempering : int, optional
        As for `PrecisionGibbs`.
    model, rng, **kwargs
        As for any step method of PyMC.

    See Also
    --------
    GWishart, BernoulliGraph : What it samples.

    References
    ----------
    Wang, H. and Li, S. Z. (2012). Efficient Gaussian graphical model determination under G-Wishart
    prior distributions. *Electronic Journal of Statistics* 6.

    Mohammadi, R., Massam, H. and Letac, G. (2023). Accelerating Bayesian structure learning in
    sparse Gaussian graphical models. *Journal of the American Statistical Association*.
    doi:10.1080/01621459.2021.1996377.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.GWishart("omega", pg.BernoulliGraph("graph", p=4))
    ...     step = pg.GWishartGibbs([omega], normalizer="approximate")
    """

    name = "gwishart_gibbs"
    _family = "gwishart"

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        normalizer: str = "exchange",
        sweeps: int = 1,
        *,
        aux_sweeps: int = 2,
        method: str = "auto",
        tempering: int | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        check_choice("normalizer", normalizer, ("exchange", "approximate"))
        check_choice("method", method, GWISHART_METHODS)
        self.normalizer, self.method = normalizer, method
        self.aux_sweeps = check_count("aux_sweeps", aux_sweeps)
        super().__init__(vars, sweeps, tempering, model=model, rng=rng, **kwargs)

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        drivers = super()._make_updaters(model, rvs, point, compile_kwargs)
        is_learned = [isinstance(d, Driver) and d.chain.plan.graph is not None for d in drivers]
        if self.method != "auto" and is_learned and all(is_learned):
            raise ValueError(
                "method applies to known graphs only. Leave it out for a random graph."
            )
        return drivers

    def _sampler(self, plan: GraphPlan, point: Point) -> Sampler[SamplerState]:
        variables = [matrix.variable for matrix in plan.matrices]
        if plan.graph is None:
            return KnownGraphSampler(variables[0], self.method, point)
        aux_sweeps = self.aux_sweeps if self.normalizer == "exchange" else 0
        return LearnedGraphSampler(plan.graph, variables, aux_sweeps, point)
