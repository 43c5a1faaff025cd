"""The public step methods of the graph priors. Each picks a sampler and hands it to the driver."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraphRV
from pymc_graphs.distributions.gwishart import GWishartRV, random_graph
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.kernels.columns.chain import METHODS as COLUMN_METHODS
from pymc_graphs.kernels.gwishart.chain import METHODS as GWISHART_METHODS
from pymc_graphs.steps.base import GraphStep, Updater
from pymc_graphs.steps.driver import Driver
from pymc_graphs.steps.samplers.base import Sampler
from pymc_graphs.steps.samplers.known_graph import KnownGraphSampler
from pymc_graphs.steps.samplers.learned_graph import LearnedGraphSampler
from pymc_graphs.steps.samplers.shrinkage import ShrinkageSampler
from pymc_graphs.tables.checks import check_choice, check_count


class _ShrinkageGibbs(GraphStep):
    _kind: ClassVar[str]

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        method: str = "auto",
        sweeps: int = 1,
        **kwargs: Any,
    ) -> None:
        check_choice("method", method, COLUMN_METHODS)
        self.method = method
        super().__init__(vars, sweeps, **kwargs)

    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]:
        samplers = (ShrinkageSampler(model, rv, self.method, point, compile_kwargs) for rv in rvs)
        return [
            Driver(model, sampler, point, compile_kwargs, self._may_move) for sampler in samplers
        ]

    @classmethod
    def _suits(cls, op: Any) -> bool:
        return isinstance(op, ShrinkageRV) and op.kind == cls._kind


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
    _kind = "precision"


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
    _kind = "covariance"


class GWishartGibbs(GraphStep):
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
        check_choice("method", method, GWISHART_METHODS)
        self.normalizer, self.method = normalizer, method
        self.aux_sweeps = check_count("aux_sweeps", aux_sweeps)
        super().__init__(vars, sweeps, **kwargs)

    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]:
        samplers: dict[Tensor, Sampler[Any]] = {}
        aux_sweeps = self.aux_sweeps if self.normalizer == "exchange" else 0
        for rv in rvs:
            graph = random_graph(rv.owner.inputs[2] if isinstance(rv.owner.op, GWishartRV) else rv)
            if graph not in model.free_RVs:
                samplers[rv] = KnownGraphSampler(model, rv, self.method, point, compile_kwargs)
            elif graph not in samplers:
                samplers[graph] = LearnedGraphSampler(
                    model, graph, aux_sweeps, point, compile_kwargs
                )
        if (
            self.method != "auto"
            and rvs
            and all(sampler.has_edges for sampler in samplers.values())
        ):
            raise ValueError(
                "method applies to known graphs only. Leave it out for a random graph."
            )
        return [
            Driver(model, sampler, point, compile_kwargs, self._may_move)
            for sampler in samplers.values()
        ]

    @classmethod
    def _suits(cls, op: Any) -> bool:
        return isinstance(op, GWishartRV | BernoulliGraphRV)
