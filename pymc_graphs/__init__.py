"""Bayesian graphical models for PyMC.

The names in ``__all__`` are the public API. The subpackages behind them are private.
"""

from pymc.step_methods import STEP_METHODS as _STEP_METHODS

from pymc_graphs import datasets, simulate
from pymc_graphs.distributions.scatter import ScatterMatrix
from pymc_graphs.distributions.spike_slab import SpikeSlabPrecision
from pymc_graphs.plots.network import plot_graph
from pymc_graphs.stats.edges import edge_probabilities, edge_summary, select_graph
from pymc_graphs.steps.shrinkage import PrecisionGibbs

__all__ = [
    "PrecisionGibbs",
    "ScatterMatrix",
    "SpikeSlabPrecision",
    "datasets",
    "edge_probabilities",
    "edge_summary",
    "plot_graph",
    "select_graph",
    "simulate",
]

# This is how pm.sample comes to pick these steps. PyMC holds on to the list, so extend it in place.
_STEP_METHODS.extend([PrecisionGibbs])
