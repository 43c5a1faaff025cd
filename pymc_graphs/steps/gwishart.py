"""Gibbs steps for G-Wishart matrices and their graphs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import logit

from pymc_graphs._checks import check_adjacency, check_choice, check_count, check_probability
from pymc_graphs._symbolic import Tensor, dependents
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraphRV
from pymc_graphs.distributions.gwishart import GWishartRV, random_graph
from pymc_graphs.distributions.parameters import off_diagonal
from pymc_graphs.kernels.gwishart.chain import METHODS, GraphChain, KnownGraphChain
from pymc_graphs.kernels.gwishart.state import Graph, make_graph
from pymc_graphs.kernels.jit import Array
from pymc_graphs.steps.base import GraphStep, Stats, Updater, edge_stat_types
from pymc_graphs.steps.gwishart_matrix import MatrixSlot
from pymc_graphs.steps.inputs import Inputs, Point, check_stays_symmetric


class _KnownGraphUpdater(Updater):
    def __init__(self, matrix: MatrixSlot, rv: Tensor, method: str) -> None:
        self.name, self._matrix, self._method = rv.name, matrix, method
        self.variables = [rv, *matrix.likelihood.variables]
        self.stats = matrix.likelihood.stats
        self.start_chain()

    def start_chain(self) -> None:
        self._matrix.refresh()
        self._chain = KnownGraphChain(self._matrix.parameters.fixed["graph"], self._method)
        self._first = True

    def update(self, rng: np.random.Generator, point: Point, sweeps: int) -> Stats:
        state = self._chain.state
        if self._first:
            self._matrix.start(rng, point, state, 0)
        else:
            self._matrix.begin(point, state, 0)
        self._first = False
        for _ in range(sweeps * self._matrix.likelihood.cycles):
            self._matrix.draw_latents(rng, state, 0)
            self._chain.sweep(rng)
            if self.totals is not None:
                self.totals.add(self.name, "mean", state.omega[0])
        if self._chain.by_columns:
            self._matrix.warn_about_rounding(state, 0)
        self._matrix.write(point, state.omega[0])
        return self._matrix.likelihood.family(point)


class _LearnedGraphUpdater(Updater):
    def __init__(
        self,
        model: Any,
        rv: Tensor,
        aux_sweeps: int,
        point: Point,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self.name, self._p, self._aux_sweeps = rv.name, rv.type.shape[-1], aux_sweeps
        children = dependents(model, rv)
        for child in children:
            if not (isinstance(child.owner.op, GWishartRV) and child in model.free_RVs):
                raise ValueError(
                    f"Cannot sample {rv.name!r}, because {child.name!r} depends on it and is not "
                    "an unobserved GWishart. Put what you know about edges into the graph's pi, "
                    "and compute summaries of the graph with pm.Deterministic."
                )
        self._matrices = [MatrixSlot(model, child, point, compile_kwargs) for child in children]
        latents = [latent for m in self._matrices for latent in m.likelihood.variables]
        self.variables = [rv, *children, *latents]
        self.stats = edge_stat_types(rv.name)
        for matrix in self._matrices:
            self.stats |= matrix.likelihood.stats
        self._given = model.rvs_to_initial_values.get(rv) is not None
        self._pi = Inputs(model, {"pi": rv.owner.inputs[2]}, compile_kwargs)
        check_stays_symmetric(rv.name, self._pi, point)
        self.start_chain()

    def start_chain(self) -> None:
        super().start_chain()
        self._pi.refresh()
        for matrix in self._matrices:
            matrix.refresh()
        b, rate = ([m.parameters.fixed[key] for m in self._matrices] for key in ("b", "D"))
        self._chain = GraphChain(self._p, b, rate, self._aux_sweeps)
        self._graph: Graph | None = None
        self._odds: Array | None = None

    def _log_odds(self, point: Point) -> Array:
        if self._odds is None or self._pi.random:
            pi = self._pi(point)["pi"]
            check_probability("pi", off_diagonal(pi))
            self._odds = np.full((self._p, self._p), logit(pi))
            np.fill_diagonal(self._odds, -np.inf)
        return self._odds

    def _start(self, rng: np.random.Generator, point: Point, log_odds: Array) -> Graph:
        check_adjacency(f"The initval of {self.name!r}", point[self.name], self._p)
        graph, forced = make_graph(point[self.name]), log_odds == np.inf
        if np.any(np.where(graph.adjacent, log_odds == -np.inf, forced)):
            raise ValueError(
                f"The initval of {self.name!r} breaks an edge that pi forces or forbids."
            )
        blank = [m.start(rng, point, self._chain.state, i) for i, m in enumerate(self._matrices)]
        if all(blank) and not self._given and np.array_equal(graph.adjacent, forced):
            graph = self._chain.start(rng, log_odds)
        self._chain.fit_matrices(rng, graph, np.flatnonzero(blank))
        return graph

    def update(self, rng: np.random.Generator, point: Point, sweeps: int) -> Stats:
        state, log_odds = self._chain.state, self._log_odds(point)
        if self._graph is None:
            self._graph = self._start(rng, point, log_odds)
        else:
            if not np.array_equal(self._graph.adjacent, point[self.name]):
                self._graph = make_graph(point[self.name])
            for m, matrix in enumerate(self._matrices):
                matrix.begin(point, state, m)
        short = self._matrices[0].likelihood.short_history if len(self._matrices) == 1 else None
        cycles = max((matrix.likelihood.cycles for matrix in self._matrices), default=1)
        for _ in range(sweeps * cycles):
            for m, matrix in enumerate(self._matrices):
                matrix.draw_latents(rng, state, m)
            self._chain.sweep(rng, self._graph, log_odds)
            if self.totals is not None:
                self.totals.add(self.name, "inclusion", self._chain.inclusion)
                for matrix, omega in zip(self._matrices, state.omega, strict=True):
                    self.totals.add(matrix.name, "mean", omega)
            if short is not None:
                j = short.short_columns[rng.integers(len(short.short_columns))]
                unseen = short.unseen_statistics(j)
                self._chain.move_short_history(rng, self._graph, log_odds, j, *unseen)
        if short is not None:
            self._matrices[0].draw_latents(rng, state, 0)
        point[self.name] = self._graph.adjacent.astype(np.int8)
        stats = self._edge_stats(self._graph.adjacent)
        for m, matrix in enumerate(self._matrices):
            stats |= matrix.likelihood.family(point)
            matrix.warn_about_rounding(state, m)
            matrix.write(point, state.omega[m])
        return stats


class GWishartGibbs(GraphStep):
    """Gibbs sampler for `GWishart` matrices, together with their `BernoulliGraph` if they have one.

    ``pm.sample`` picks it without being asked, and it needs no tuning. Naming a matrix or its graph
    assigns the graph and all its matrices. For a random graph ``graph``, ``sample_stats`` holds
    ``graph_n_edges`` and ``graph_n_flips``.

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

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.GWishart("omega", pg.BernoulliGraph("graph", p=4))
    ...     step = pg.GWishartGibbs([omega], normalizer="approximate")
    """

    name = "gwishart_gibbs"

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        normalizer: str = "exchange",
        sweeps: int = 1,
        *,
        aux_sweeps: int = 2,
        method: str = "auto",
        **kwargs: Any,
    ) -> None:
        check_choice("normalizer", normalizer, ("exchange", "approximate"))
        check_choice("method", method, METHODS)
        self.normalizer, self.method = normalizer, method
        self.aux_sweeps = check_count("aux_sweeps", aux_sweeps)
        super().__init__(vars, sweeps, **kwargs)

    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]:
        updaters: dict[Tensor, Updater] = {}
        aux_sweeps = self.aux_sweeps if self.normalizer == "exchange" else 0
        for rv in rvs:
            graph = random_graph(rv.owner.inputs[2] if isinstance(rv.owner.op, GWishartRV) else rv)
            if graph not in model.free_RVs:
                matrix = MatrixSlot(model, rv, point, compile_kwargs)
                if "graph" in matrix.parameters.random:
                    raise ValueError(f"The graph of {rv.name!r} must be fixed or a BernoulliGraph.")
                updaters[rv] = _KnownGraphUpdater(matrix, rv, self.method)
            elif graph not in updaters:
                updaters[graph] = _LearnedGraphUpdater(
                    model, graph, aux_sweeps, point, compile_kwargs
                )
        if self.method != "auto" and not any(
            isinstance(u, _KnownGraphUpdater) for u in updaters.values()
        ):
            raise ValueError(
                "method applies to known graphs only. Leave it out for a random graph."
            )
        return list(updaters.values())

    @classmethod
    def _suits(cls, op: Any) -> bool:
        return isinstance(op, GWishartRV | BernoulliGraphRV)
