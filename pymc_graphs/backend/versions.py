"""Differences between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.compile
import pytensor.tensor as pt
import xarray as xr
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph.op import Op
from pytensor.tensor import subtensor

from pymc_graphs.backend.aliases import Seed, Tensor, Trace
from pymc_graphs.backend.private import get_random_generator

# These ops moved between modules, so take their classes from what the public functions build.
MatrixInverse = type(pt.linalg.inv(pt.matrix()).owner.op.core_op)
Cholesky = type(pt.linalg.cholesky(pt.matrix()).owner.op.core_op)
Solve = type(pt.linalg.solve(pt.matrix(), pt.matrix()).owner.op.core_op)
SolveTriangular = type(pt.linalg.solve_triangular(pt.matrix(), pt.matrix()).owner.op.core_op)
CompiledFunction = pytensor.compile.Function
INDEXING_OPS = tuple(
    getattr(subtensor, name)
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(subtensor, name)
)

# PyMC 6 compiles forward sampling with Numba and warns about each draw written in Python. Ours
# call compiled kernels at once, so there is nothing for the user to act on.
warnings.filterwarnings("ignore", message="Numba will use object mode to run .*graphs_")


def indexed_axes(op: Op, indices: list[Tensor]) -> float:
    """Return how many leading axes an indexing op acts on; infinity if that cannot be told."""
    if any(getattr(index, "dtype", None) == "bool" and index.ndim > 1 for index in indices):
        return np.inf
    layout = list(getattr(op, "idx_list", None) or indices)

    def is_whole(entry: Any) -> bool:
        if isinstance(entry, slice):
            return entry == slice(None)
        # PyTensor 2 passes the slices of advanced indexing as inputs.
        bounds = getattr(getattr(entry, "owner", None), "inputs", ())
        return len(bounds) == 3 and all(getattr(bound, "data", 0) is None for bound in bounds)

    while layout and is_whole(layout[-1]):
        layout.pop()
    return len(layout)


class ChainStep(BlockedStep):
    """A step method that is told, on either PyMC line, when a chain starts."""

    rng: np.random.Generator

    def _start_chain(self) -> None:
        """Forget whatever the previous chain left behind."""

    def set_rng(self, rng: Seed) -> None:
        """Start a chain on PyMC 5."""
        self.rng = get_random_generator(rng, copy=False)
        self._start_chain()

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Start a chain on PyMC 6."""
        self.set_rng(rng)


def start_chain(step: CompoundStep, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Do for some steps what ``pm.sample`` does before a chain's first draw."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.reset_tuning()


def make_trace(groups: dict[str, xr.Dataset]) -> Trace:
    if int(pm.__version__.split(".")[0]) >= 6:
        return xr.DataTree.from_dict(groups)
    from arviz import InferenceData  # PyMC 5 has loaded it

    return InferenceData(**groups)


def get_group(idata: Trace, name: str) -> xr.Dataset:
    """Return a group of an ``InferenceData`` or a ``DataTree``; empty if there is none."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else xr.Dataset()
    if not callable(getattr(idata, "groups", None)):
        raise TypeError(f"idata must be the result of pm.sample, not a {type(idata).__name__}.")
    return idata[name] if name in idata.groups() else xr.Dataset()


def set_group(idata: Trace, name: str, group: xr.Dataset) -> None:
    """Replace a group that exists."""
    if isinstance(idata, xr.DataTree):
        idata[name] = group
    else:
        setattr(idata, name, group)
