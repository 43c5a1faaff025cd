"""The moves of a latent layer: its cells, its companions, and its scales."""

from pymc_graphs.steps.moves.layer import rows

__all__ = ["rows"]
