"""Bayesian graphical models for PyMC.

The names in ``__all__`` are the public API. The subpackages behind them are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from pymc.step_methods import STEP_METHODS as _STEP_METHODS

from pymc_graphs import datasets, simulate
from pymc_graphs.components.copula import GaussianCopula
from pymc_graphs.components.gwishart import GWishartGibbs
from pymc_graphs.components.partition import Partition
from pymc_graphs.components.partition import PartitionGibbs as _PartitionGibbs
from pymc_graphs.components.regression import SpikeSlabCoefficients
from pymc_graphs.components.regression.step import CoefficientGibbs
from pymc_graphs.components.scatter import ScatterMatrix
from pymc_graphs.components.shrinkage import CovarianceGibbs, PrecisionGibbs
from pymc_graphs.components.varying import VaryingPrecision
from pymc_graphs.distributions.gwishart import BernoulliGraph, GWishart
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoe
from pymc_graphs.distributions.lasso import AdaptiveGraphicalLasso, CovarianceLasso, GraphicalLasso
from pymc_graphs.distributions.spike_slab import SpikeSlabCovariance, SpikeSlabPrecision
from pymc_graphs.finance import fund_alphas, sparse_sur
from pymc_graphs.sampling.entry import sample
from pymc_graphs.sampling.prior import sample_prior_predictive
from pymc_graphs.stats.communities import communities
from pymc_graphs.stats.edges import edge_probabilities, edge_summary
from pymc_graphs.stats.estimates import partial_correlations, predict, stein_estimate
from pymc_graphs.stats.prior_odds import calibrate_pi
from pymc_graphs.study.learn import graph_model, learn_graph
from pymc_graphs.study.rolling import rolling_graphs
from pymc_graphs.study.sample_size import plan_sample
from pymc_graphs.study.sensitivity import prior_sensitivity
from pymc_graphs.tables.reading import DataWarning

if TYPE_CHECKING:
    from pymc_graphs.estimator import GraphCovariance
    from pymc_graphs.modes.fit import ecm
    from pymc_graphs.modes.path import ecm_cv, ecm_path
    from pymc_graphs.plots.charts import (
        plot_centrality,
        plot_edge_intervals,
        plot_graph_size,
        plot_inclusion,
        plot_path,
        plot_prior_sensitivity,
        plot_rolling,
        plot_sample_plan,
        plot_validation,
    )
    from pymc_graphs.plots.network import plot_graph
    from pymc_graphs.stats.centrality import centrality
    from pymc_graphs.stats.differences import compare_graphs
    from pymc_graphs.stats.normalizer import graph_log_marginal_likelihood, gwishart_log_normalizer
    from pymc_graphs.stats.selection import select_graph, top_graphs

# These need libraries that are slow to import, so each is loaded when it is first used.
_LAZY = {
    "GraphCovariance": "estimator",
    "centrality": "stats.centrality",
    "compare_graphs": "stats.differences",
    "ecm": "modes.fit",
    "ecm_cv": "modes.path",
    "ecm_path": "modes.path",
    "graph_log_marginal_likelihood": "stats.normalizer",
    "gwishart_log_normalizer": "stats.normalizer",
    "plot_centrality": "plots.charts",
    "plot_edge_intervals": "plots.charts",
    "plot_graph": "plots.network",
    "plot_graph_size": "plots.charts",
    "plot_inclusion": "plots.charts",
    "plot_path": "plots.charts",
    "plot_prior_sensitivity": "plots.charts",
    "plot_rolling": "plots.charts",
    "plot_sample_plan": "plots.charts",
    "plot_validation": "plots.charts",
    "select_graph": "stats.selection",
    "top_graphs": "stats.selection",
}

__all__ = [
    "AdaptiveGraphicalLasso",
    "BernoulliGraph",
    "CoefficientGibbs",
    "CovarianceGibbs",
    "CovarianceLasso",
    "DataWarning",
    "GWishart",
    "GWishartGibbs",
    "GaussianCopula",
    "GraphCovariance",
    "GraphicalHorseshoe",
    "GraphicalLasso",
    "Partition",
    "PrecisionGibbs",
    "ScatterMatrix",
    "SpikeSlabCoefficients",
    "SpikeSlabCovariance",
    "SpikeSlabPrecision",
    "VaryingPrecision",
    "calibrate_pi",
    "centrality",
    "communities",
    "compare_graphs",
    "datasets",
    "ecm",
    "ecm_cv",
    "ecm_path",
    "edge_probabilities",
    "edge_summary",
    "fund_alphas",
    "graph_log_marginal_likelihood",
    "graph_model",
    "gwishart_log_normalizer",
    "learn_graph",
    "partial_correlations",
    "plan_sample",
    "plot_centrality",
    "plot_edge_intervals",
    "plot_graph",
    "plot_graph_size",
    "plot_inclusion",
    "plot_path",
    "plot_prior_sensitivity",
    "plot_rolling",
    "plot_sample_plan",
    "plot_validation",
    "predict",
    "prior_sensitivity",
    "rolling_graphs",
    "sample",
    "sample_prior_predictive",
    "select_graph",
    "simulate",
    "sparse_sur",
    "stein_estimate",
    "top_graphs",
]

# This is how pm.sample comes to pick these steps. PyMC holds on to the list, so extend it in place.
_STEP_METHODS.extend(
    [PrecisionGibbs, CovarianceGibbs, GWishartGibbs, CoefficientGibbs, _PartitionGibbs]
)


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"{__name__}.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
