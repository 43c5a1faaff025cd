"""The moves of a graph's chain. Importing a module here registers its moves with the driver."""

from pymc_graphs.steps.moves import (
    absent_nodes,
    effects,
    imputation,
    layer,
    members,
    monitors,
    partners,
    scores,
    series,
    shared_scales,
    short_history,
    sweeps,
)
from pymc_graphs.steps.moves.base import MOVES, Stage

__all__ = [
    "MOVES",
    "Stage",
    "absent_nodes",
    "effects",
    "imputation",
    "layer",
    "members",
    "monitors",
    "partners",
    "scores",
    "series",
    "shared_scales",
    "short_history",
    "sweeps",
]
