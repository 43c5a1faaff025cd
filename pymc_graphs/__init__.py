"""Bayesian graphical models for PyMC.

The names in ``__all__`` are the public API. The subpackages behind them are private.
"""

from pymc.step_methods import STEP_METHODS as _STEP_METHODS

from pymc_graphs import datasets, simulate
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraph
from pymc_graphs.distributions.gwishart import GWishart
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoe
from pymc_graphs.distributions.lasso import AdaptiveGraphicalLasso, CovarianceLasso, GraphicalLasso
from pymc_graphs.distributions.scatter import ScatterMatrix
from pymc_graphs.distributions.spike_slab import SpikeSlabCovariance, SpikeSlabPrecision
from pymc_graphs.plots.network import plot_graph
from pymc_graphs.stats.calibration import calibrate_pi
from pymc_graphs.stats.edges import edge_probabilities, edge_summary, select_graph
from pymc_graphs.stats.estimates import stein_estimate
from pymc_graphs.stats.normalizer import graph_log_marginal_likelihood, gwishart_log_normalizer
from pymc_graphs.steps.gwishart import GWishartGibbs
from pymc_graphs.steps.shrinkage import CovarianceGibbs, PrecisionGibbs

__all__ = [
    "AdaptiveGraphicalLasso",
    "BernoulliGraph",
    "CovarianceGibbs",
    "CovarianceLasso",
    "GWishart",
    "GWishartGibbs",
    "GraphicalHorseshoe",
    "GraphicalLasso",
    "PrecisionGibbs",
    "ScatterMatrix",
    "SpikeSlabCovariance",
    "SpikeSlabPrecision",
    "calibrate_pi",
    "datasets",
    "edge_probabilities",
    "edge_summary",
    "graph_log_marginal_likelihood",
    "gwishart_log_normalizer",
    "plot_graph",
    "select_graph",
    "simulate",
    "stein_estimate",
]

# This is how pm.sample comes to pick these steps. PyMC holds on to the list, so extend it in place.
_STEP_METHODS.extend([PrecisionGibbs, CovarianceGibbs, GWishartGibbs])
