"""The values of ``prior``, each with the default hyperpriors of `learn_graph`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.distributions.gwishart import BernoulliGraph, GWishart
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoe
from pymc_graphs.distributions.lasso import AdaptiveGraphicalLasso, CovarianceLasso, GraphicalLasso
from pymc_graphs.distributions.parameters import default_pi
from pymc_graphs.distributions.spike_slab import SpikeSlabCovariance, SpikeSlabPrecision
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.priors import SizedSlab
from pymc_graphs.kernels.columns.sizes import RELATIVE_WIDTH, Hyperpriors, folding
from pymc_graphs.study.study import NODES, Level, Network, Prior, Study

SPIKE = 0.005
# The inverse Gamma prior on the variance of an edge's partial correlation.
SLAB_SHAPE, SLAB_RATE = 1.0, 0.08
# The sum of the parameters of each edge's Beta prior. Its presence in two groups then has the
# prior correlation 1 / (1 + this).
_SHARING = 1.0


def least_slab_variance(n: float, errors: float = 3.5, narrowest: float = 0.05) -> float:
    """Keep the slab so many sampling errors wide, and well clear of the spike.

    A narrower one could pass for the spike, and dense graphs would then come out complete.
    """
    return float(np.clip(errors / np.sqrt(n), narrowest, 0.4) ** 2)


def slab_variance(level: Level) -> float:
    """Return the variance that suits the level's edges."""
    variance = (SLAB_RATE + level.squares / 2) / (SLAB_SHAPE + level.edges / 2)
    return max(variance, least_slab_variance(level.n))


def declare_pi(network: Network, first_shape: float = 1.0) -> TensorLike:
    """Return ``pi``. Groups share one for each edge, and so their evidence about it.

    A ``first_shape`` of its Beta prior below 1 leaves more room for a graph without edges.
    """
    level, known = network.level, network.pi
    if network.together is not None and known is None:
        inside, across = pm.Beta("pi", 2 * first_shape, 1), pm.Beta("pi_across", first_shape, 1)
        return pt.where(network.together, inside, across)
    if network.groups is None:
        return pm.Beta(f"pi{network.suffix}", first_shape, 1) if known is None else known
    p = level.scale.shape[-1]
    density = np.clip((level.edges + 1) / (p * (p - 1) / 2 + 2), 0.001, 0.9)
    mean = np.broadcast_to(density if known is None else known, (p, p))
    pm.Data(f"{network.name}__mean_pi", mean.copy(), dims=NODES)
    i, j = np.nonzero(np.triu((mean > 0) & (mean < 1), 1))
    if not len(i):
        return mean
    shared = pm.Beta("pi", _SHARING * mean[i, j], _SHARING * (1 - mean[i, j]))
    # The edges that are forbidden or forced point behind the shared ones, at 0 or at 1.
    places = len(i) + (mean == 1)
    places[i, j] = places[j, i] = np.arange(len(i))
    return pt.concatenate([shared, np.array([0, 1], shared.dtype)])[places]


# A point mass, and a slab that learns the sizes of the edges, for a precision matrix.
#
# The constants were chosen on simulated graphs and on questionnaires other than those in the
# manual's tables. Smaller sizes, or more weight on the smallest, estimate a questionnaire's edges
# better, but give absent pairs too high a probability.


# The smallest size in sampling errors, and its bounds; the ratio of two sizes; and their limit.
_SMALLEST, _BOUNDS, _RATIO, _LARGEST = 1.5, (0.015, 0.3), 1.7, 1.0
# Beyond so many nodes or rows, that number of errors grows, up to a limit.
_FEW_NODES, _FEW_ROWS, _MOST_ERRORS = 20, 1200, 2.6
# The Dirichlet prior is worth so many edges, of which this share have the indirect sign.
_PRIOR_EDGES, _AGREEING = 5.0, 0.75
# The normal about 0 has so many edges in that prior. Among collinear nodes an edge can leave only
# by shrinking together with others, and a slab with no mass near 0 would hold it for thousands of
# sweeps. So at this variance inflation that normal gains as many edges as the pilot has, and
# steeply more beyond it, up to a limit.
_WIDE_EDGES, _COLLINEAR, _STEEPNESS, _MOST_GAIN = 0.3, 4.0, 6, 20.0
_FIRST_SHAPE = 0.5
# Across communities, each size is expected to be rarer than the one below it, by this factor.
_FALL_ACROSS = 0.3


def edge_sizes(level: Level) -> tuple[Array, Array]:
    """Return the signed sizes, and the Dirichlet parameter of each.

    With many rows or nodes, the smallest is more sampling errors. Edges of no interest would
    otherwise fill the graph, and the square of a node's neighbours is the cost of a sweep.
    """
    n, p = level.n, level.scale.shape[-1]
    growth = max(1.0, np.cbrt(p / _FEW_NODES), np.sqrt(n / _FEW_ROWS))
    errors = min(_SMALLEST * growth, _MOST_ERRORS)
    sizes = np.clip(errors / np.sqrt(n), *_BOUNDS) * _RATIO ** np.arange(10)
    sizes = sizes[sizes < _LARGEST].round(4)
    counts = np.full(len(sizes), _PRIOR_EDGES / len(sizes))
    gain = min((level.inflation / _COLLINEAR) ** _STEEPNESS, _MOST_GAIN)
    wide = _WIDE_EDGES + gain * level.edges
    counts = np.r_[(1.0 - _AGREEING) * counts[::-1], wide, _AGREEING * counts]
    return np.r_[-sizes[::-1], 0.0, sizes], counts


def default_law(level: Level) -> SizedSlab:
    """Return the prior of a lone network as the sweeps take it, at a sparse start."""
    assert level.signs is not None
    p, signs, (sizes, counts) = len(level.scale), level.signs, edge_sizes(level)
    pi, first = default_pi(p), np.zeros((p, p), np.int64)
    dirichlet, beta = counts[None] @ folding(tuple(sizes))[1], np.array([[_FIRST_SHAPE, 1.0]])
    hyperpriors = Hyperpriors(dirichlet, beta, np.array([pi / (1.0 - pi)]), first)
    v0, v1, start = (np.full((p, p), value) for value in (0.0, np.sqrt(slab_variance(level)), pi))
    weights = counts[None] / counts.sum()
    return SizedSlab(p, 1.0, v0, v1, start, signs, np.zeros((p, p)), sizes, weights, hyperpriors)


def _declare_sized_slab(network: Network) -> Tensor:
    """Pairs across communities have weights of their own."""
    level, suffix, model = network.level, network.suffix, pm.modelcontext(None)
    sizes, counts = edge_sizes(level)
    model.add_coord(dim := f"edge_size{suffix}", sizes)
    dims, classes = [dim], None
    if network.together is not None:
        model.add_coord("edge_class", ["across", "inside"])
        dims, classes = ["edge_class", dim], network.together
        ranks = np.abs(np.arange(len(sizes)) - len(sizes) // 2)
        across = counts * _FALL_ACROSS ** np.where(ranks, ranks, 2)
        counts = np.array([across * counts.sum() / across.sum(), counts])
    weights = pm.Dirichlet(f"slab_weights{suffix}", counts, dims=dims)
    variances = weights @ np.where(
        sizes == 0, slab_variance(level), (1.0 + RELATIVE_WIDTH**2) * sizes**2
    )
    if network.together is not None:
        pm.Deterministic("slab_variance_across", variances[0])
        variances = variances[1]
    pm.Deterministic(f"slab_variance{suffix}", variances)
    return SpikeSlabPrecision(
        network.name,
        v0=0.0,
        v1=np.sqrt(slab_variance(level)),
        pi=declare_pi(network, _FIRST_SHAPE),
        scale=level.scale,
        sizes=sizes,
        weights=weights,
        signs=level.signs,
        classes=classes,
        dims=network.dims,
    )


# A narrow spike, and a normal slab of a learned width, for a covariance matrix.


# With communities the slabs may be this few sampling errors wide. Edges across them are many and
# small. A slab as narrow inside would raise the probabilities in a table of pure noise.
_ERRORS_INSIDE, _ERRORS_ACROSS = 1.5, 0.8
_RATE_ACROSS = 0.002


def _declare_variance(name: str, rate: float, least: float) -> Tensor:
    return pm.Truncated(name, pm.InverseGamma.dist(SLAB_SHAPE, rate), lower=least)


class SpikeSlabPrior(Prior):
    name = "spike_slab"
    variables = ("pi", "slab_variance", "slab_weights", "edge_size", "edge_class")
    kinds = ("precision", "covariance")
    piloted_kinds = ("precision",)
    has_point_mass = has_edges = True

    def declare(self, study: Study, network: Network) -> Tensor:
        if study.kind == "precision":
            return _declare_sized_slab(network)
        level = network.level
        if network.together is None:
            least = least_slab_variance(level.n)
            variance = _declare_variance(f"slab_variance{network.suffix}", SLAB_RATE, least)
        else:
            least = least_slab_variance(level.n, _ERRORS_INSIDE, 4 * SPIKE)
            inside = _declare_variance("slab_variance", SLAB_RATE, least)
            least = least_slab_variance(level.n, _ERRORS_ACROSS, 4 * SPIKE)
            across = _declare_variance("slab_variance_across", _RATE_ACROSS, least)
            variance = pt.where(network.together, inside, across)
        slab, pi = pt.sqrt(variance), declare_pi(network)
        return SpikeSlabCovariance(
            network.name, v0=SPIKE, v1=slab, pi=pi, scale=level.scale, dims=network.dims
        )


class GWishartPrior(Prior):
    """The G-Wishart on a learned graph."""

    name = "gwishart"
    variables = ("pi", "graph")
    piloted_kinds = ("precision",)
    has_edges = True

    def declare(self, study: Study, network: Network) -> Tensor:
        graph = BernoulliGraph(f"graph{network.suffix}", pi=declare_pi(network), dims=network.dims)
        b = _degrees_of_freedom(network.level)
        D = (b - 2) * network.level.scale[..., None] ** 2 * np.eye(len(study.nodes))
        return GWishart(network.name, graph, b, D)

    def check_communities(self, has_pi: bool) -> None:
        if has_pi:
            raise ValueError(
                "Under prior='gwishart', communities differ only in pi, so it cannot be given. "
                "Leave it out, or use prior='spike_slab'."
            )

    def attributes(self, level: Level) -> dict[str, float]:
        return {"b": _degrees_of_freedom(level)}


def _degrees_of_freedom(level: Level) -> float:
    """Return the ``b`` that suits the level: a lone edge has the variance ``1 / (b + 1)``."""
    return max(3.0, 1.0 / slab_variance(level) - 1.0)


class LassoPrior(Prior):
    """The graphical lasso and the covariance lasso, with a learned penalty."""

    name = "lasso"
    variables = ("lam",)
    kinds = ("precision", "covariance")

    def declare(self, study: Study, network: Network) -> Tensor:
        family = GraphicalLasso if study.kind == "precision" else CovarianceLasso
        lam = pm.Gamma(f"lam{network.suffix}", 1, 0.01)
        return family(network.name, lam=lam, scale=network.level.scale, dims=network.dims)


class AdaptiveLassoPrior(Prior):
    """The adaptive graphical lasso, in which each entry has a penalty of its own."""

    name = "adaptive_lasso"

    def declare(self, study: Study, network: Network) -> Tensor:
        return AdaptiveGraphicalLasso(network.name, scale=network.level.scale, dims=network.dims)


class HorseshoePrior(Prior):
    """The graphical horseshoe, with a learned global scale."""

    name = "horseshoe"
    variables = ("tau",)

    def declare(self, study: Study, network: Network) -> Tensor:
        tau, scale = pm.HalfCauchy(f"tau{network.suffix}", 1), network.level.scale
        return GraphicalHorseshoe(network.name, tau=tau, scale=scale, dims=network.dims)


# The values of ``prior``, each with the default hyperpriors of `learn_graph`.


_ENTRIES = (SpikeSlabPrior(), GWishartPrior(), LassoPrior(), AdaptiveLassoPrior(), HorseshoePrior())
PRIORS: dict[str, Prior] = {prior.name: prior for prior in _ENTRIES}


def priors_with_edges() -> list[str]:
    return [name for name, prior in PRIORS.items() if prior.has_edges]
