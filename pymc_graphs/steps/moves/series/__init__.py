"""The move of a `Series`."""

from pymc_graphs.steps.moves.series import rows

__all__ = ["rows"]
