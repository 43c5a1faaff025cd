"""Slice moves of ``nu`` and ``tau`` (Neal 2003), which `pymc_graphs.sample` uses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.steps.base import Stats, Updater
from pymc_graphs.steps.hyperparameters import HyperparameterStep
from pymc_graphs.terms.reading import read_plan
from pymc_graphs.terms.scalars import Curve, SlicedScalar

# The interval is so many mean jumps wide, which makes stepping out needless.
_JUMPS = 8.0
# By then the interval has shrunk to the present value, as far as rounding can tell.
_MOST_SHRINKS = 200


def slice_move(rng: np.random.Generator, log_density: Curve, old: float, width: float) -> float:
    """Draw from a random interval about ``old``, which shrinks until the draw is in the slice."""
    level = log_density(old) - rng.standard_exponential()
    low = old - width * rng.random()
    high = low + width
    for _ in range(_MOST_SHRINKS):
        new = low + (high - low) * rng.random()
        if log_density(new) > level:
            return new
        low, high = (new, high) if new < old else (low, new)
    return old


@dataclass
class SlicePace:
    jump: float = 0.5
    tuned: int = 0

    def move(self, rng: np.random.Generator, log_density: Curve, old: float, tune: bool) -> float:
        new = slice_move(rng, log_density, old, _JUMPS * self.jump)
        if tune:
            self.tuned += 1
            self.jump += (abs(new - old) - self.jump) / min(2 + self.tuned, 50)
        return new


class _SliceUpdater(Updater):
    state: SlicePace

    def __init__(self, scalar: SlicedScalar) -> None:
        self.name, self.variables, self.stats = scalar.rv.name, [scalar.rv], {}
        self._scalar, self.state = scalar, SlicePace()

    def start_chain(self) -> None:
        self._scalar.refresh()
        self.state = SlicePace()

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        key, log_density = self._scalar.key, self._scalar.conditional(point)
        point[key] = np.asarray(self.state.move(rng, log_density, float(point[key]), tune))
        return {}


class ScalarSlice(HyperparameterStep):
    name = "scalar_slice"

    def _make_updaters(
        self, model: pm.Model, rvs: list[Tensor], point: Point, compile_kwargs: CompileOptions
    ) -> Sequence[Updater]:
        known = {scalar.rv: scalar for scalar in read_plan(model).scalars}
        return [_SliceUpdater(known[rv].compiled(compile_kwargs)) for rv in rvs]
