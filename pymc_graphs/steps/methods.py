"""The public step methods of the graph priors. Each picks a sampler and hands it to the driver."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point, Seed, Tensor
from pymc_graphs.kernels.columns.chain import METHODS as COLUMN_METHODS
from pymc_graphs.kernels.gwishart.chain import METHODS as GWISHART_METHODS
from pymc_graphs.steps.base import GraphStep, Updater
from pymc_graphs.steps.driver import Driver
from pymc_graphs.steps.samplers.base import Sampler, SamplerState
from pymc_graphs.steps.samplers.known_graph import KnownGraphSampler
from pymc_graphs.steps.samplers.learned_graph import LearnedGraphSampler
from pymc_graphs.steps.samplers.shrinkage import ShrinkageSampler
from pymc_graphs.tables.checks import check_choice, check_count
from pymc_graphs.terms.claims import visible_model
from pymc_graphs.terms.layers.effects import Effects
from pymc_graphs.terms.layers.layer import Layer
from pymc_graphs.terms.plan import GraphPlan
from pymc_graphs.terms.reading import read_plan


class _MatrixGibbs(GraphStep):
    def __init__(
        self, vars: Sequence[Tensor] | None, sweeps: int, tempering: int | None, **kwargs: Any
    ) -> None:
        self.tempering = None if tempering is None else check_count("tempering", tempering)
        super().__init__(vars, sweeps, **kwargs)

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        plan, drivers = read_plan(model), []
        plan.raise_refusals(rvs)
        for graph in plan.graphs:
            if any(rv in graph.priors for rv in rvs):
                graph = graph.with_layers(self._may_move).compiled(compile_kwargs)
                sampler = self._sampler(graph, point)
                levels = self.tempering if sampler.has_edges else 1
                drivers.append(Driver(model, graph, sampler, point, compile_kwargs, levels))
        if (self.tempering or 1) > 1 and drivers and all(d.chain.levels == 1 for d in drivers):
            raise ValueError(
                f"tempering changes the odds of edges, and {drivers[0].name!r} has no uncertain "
                "edges. Leave it out."
            )
        return drivers

    def _may_move(self, layer: Layer | Effects) -> bool:
        """Tell whether the user left these rows to us, or could not have."""
        rv = layer.rows.variable
        return rv in self._offered or (layer.rows.root is not None and visible_model(rv) is None)

    @abstractmethod
    def _sampler(self, plan: GraphPlan, point: Point) -> Sampler[SamplerState]: ...


class _ShrinkageGibbs(_MatrixGibbs):
    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        method: str = "auto",
        sweeps: int = 1,
        *,
        tempering: int | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        check_choice("method", method, COLUMN_METHODS)
        self.method = method
        super().__init__(vars, sweeps, tempering, model=model, rng=rng, **kwargs)

    def _sampler(self, plan: GraphPlan, point: Point) -> Sampler[SamplerState]:
        return ShrinkageSampler(plan.matrices[0], self.method, point)


class PrecisionGibbs(_ShrinkageGibbs):
    """Column-wise Gibbs sampler for the continuous priors on a precision matrix.

    ``pm.sample`` picks it without being asked. Each chain starts from its own random matrix near
    the data, unless the variable has an ``initval``. For a spike-and-slab variable ``omega``,
    ``sample_stats`` holds ``omega_n_edges`` and ``omega_n_flips``, the number of edges that
    changed since the previous draw. Where a term of the likelihood is not conjugate, proposals are
    corrected by PyMC's ``logp``, and ``omega_acceptance`` is the share that passed.

    Parameters
    ----------
    vars : list of variables, optional
        The matrices to sample; by default all that it suits.
    method : {"auto", "scan", "block"}
        ``"block"`` is the sampler of Wang (2012, 2015), O(p^4) a sweep. ``"scan"`` has the same
        posterior at O(p^3), and draws each indicator with its entry integrated out. ``"auto"``
        is the scan, joined by block draws at the sizes where they pay. For a spike-and-slab
        precision it also integrates out each column's whole slab, and revisits slow nodes.
    sweeps : int, default 1
        Sweeps over all columns for each draw.
    tempering : int, optional
        For a graph with several modes. Each sweep is followed by a climb through so many levels,
        counting the posterior's own, in which edges are ever cheaper. The posterior stays exact,
        and a draw costs about ``2 * tempering - 1`` sweeps. By default a graph of up to 30 nodes
        gets 4 levels if a column is mostly missing, as a young fund's is. 1 turns it off.
    model, rng, **kwargs
        As for any step method of PyMC.

    See Also
    --------
    CovarianceGibbs, GWishartGibbs : The steps for the other matrix priors.

    References
    ----------
    Wang, H. (2012). Bayesian graphical lasso models and efficient posterior computation. *Bayesian
    Analysis* 7.

    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.

    Examples
    --------
    >>> with pm.Model():
    ...     omega = pg.SpikeSlabPrecision("omega", p=3)
    ...     step = pg.PrecisionGibbs([omega], sweeps=5)
    """

    name = "precision_gibbs"
    _family = "precision"


class CovarianceGibbs(_ShrinkageGibbs):
    """Column-wise Gibbs sampler for the continuous priors on a covariance matrix.

    ``pm.sample`` picks it without being asked. The parameters and the sampler statistics are those
    of `PrecisionGibbs`.

    See Also
    --------
    PrecisionGibbs : Has the same parameters.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.
    """

    name = "covariance_gibbs"
    _family = "covariance"


class GWishartGibbs(_MatrixGibbs):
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
