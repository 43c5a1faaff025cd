"""The moves of a graph's chain. Importing a module here registers its moves with the driver."""

from pymc_graphs.steps.moves import (
    effects,
    imputation,
    layer,
    monitors,
    partners,
    scores,
    shared_scales,
    short_history,
    sweeps,
)
from pymc_graphs.steps.moves.base import MOVES, Stage

__all__ = [
    "MOVES",
    "Stage",
    "effects",
    "imputation",
    "layer",
    "monitors",
    "partners",
    "scores",
    "shared_scales",
    "short_history",
    "sweeps",
]
