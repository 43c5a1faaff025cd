"""The joint moves of a matrix and of the variables that share a covariance with it."""

from pymc_graphs.steps.moves.partners import move

__all__ = ["move"]
