"""A chain with steps of its own, which can stop after any draw and go on from there."""

import io
import pickle
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op

from pymc_graphs.analysis.inputs import Inputs, values_at
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.interpreter import Function, Interpreter
from pymc_graphs.backend.versions import CompiledFunction, start_chain
from pymc_graphs.step.base import GraphStep, Totals


@dataclass(frozen=True)
class Segment:
    """A part of a run: so many draws, each after ``thinning`` iterations."""

    draws: int
    thinning: int
    tuning: bool = False


@dataclass
class Draw:
    chain: int
    tuning: bool
    iterations: int
    # The variables to store, and each step's statistics.
    values: Point
    stats: list[dict[str, Any]]
    # Means over the iterations behind it, by variable: the edges' probabilities; and by variable
    # and item, what the trace keeps only for each whole chain.
    inclusion: Point
    means: dict[tuple[str, str], np.ndarray]
    # Only for a callback.
    point: Point | None


@dataclass(frozen=True)
class Recorder:
    """What a draw holds."""

    names: list[str]
    inputs: list[Tensor]
    # Gives those of the inputs that the point holds only in a transformed form.
    stacks: Inputs | None
    function: Function
    keeps_tuning: bool
    keeps_points: bool

    def __call__(self, point: Point) -> Point:
        if self.stacks is not None:
            point = point | self.stacks(point)
        values = self.function(*values_at(point, self.inputs))
        return {name: np.array(value) for name, value in zip(self.names, values, strict=True)}


class ChainRunner:
    def __init__(
        self, number: int, steps: list[BlockedStep], start: Point, recorder: Recorder
    ) -> None:
        self.number, self._point, self._recorder = number, start, recorder
        self._step, self._is_tuning = CompoundStep(steps), True
        self._updaters = [u for step in steps if isinstance(step, GraphStep) for u in step.updaters]
        # The segment of each draw that is still to come.
        self.ahead: deque[Segment] = deque()

    def start(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        start_chain(self._step, rng, tune, draws)

    def extend(self, segments: Sequence[Segment]) -> None:
        self.ahead.extend(segment for segment in segments for _ in range(segment.draws))

    def draw(self) -> Draw:
        segment, totals, diverged = self.ahead.popleft(), Totals(), set()
        if self._is_tuning and not segment.tuning:
            self._step.stop_tuning()
            self._is_tuning = False
        for updater in self._updaters:
            updater.totals = None if segment.tuning else totals
        for _ in range(segment.thinning):
            self._point, stats = self._step.step(self._point)
            diverged |= {i for i, reported in enumerate(stats) if reported.get("diverging")}
        for i in diverged:
            stats[i]["diverging"] = True
        recorder, inclusion, means = self._recorder, {}, {}
        for (name, item), mean in totals.means().items():
            if item in ("inclusion", "slab"):
                inclusion[name] = _packed(item, mean)
            else:
                means[name, item] = mean
        is_wanted = not segment.tuning or recorder.keeps_tuning or recorder.keeps_points
        return Draw(
            self.number,
            segment.tuning,
            segment.thinning,
            recorder(self._point) if is_wanted else {},
            stats,
            inclusion,
            means,
            dict(self._point) if recorder.keeps_points else None,
        )


def _packed(item: str, probabilities: np.ndarray) -> np.ndarray:
    """Keep the upper triangle of a graph's probabilities, and all of those of coefficients."""
    if item == "inclusion":
        upper = ~np.tri(probabilities.shape[-1], dtype=bool)
        is_alone = probabilities.ndim == 2  # then a plain mask is much quicker
        probabilities = probabilities[upper] if is_alone else probabilities[..., upper]
    return probabilities.astype(np.float32)


def advance(chains: Sequence[ChainRunner], in_turns: bool = True) -> Iterator[Draw]:
    """Yield all the draws ahead: in turns, which keeps the chains level, or chain after chain."""
    while unfinished := [chain for chain in chains if chain.ahead]:
        chain = max(unfinished, key=lambda chain: len(chain.ahead)) if in_turns else unfinished[0]
        yield chain.draw()


def copy_steps(steps: list[BlockedStep]) -> list[BlockedStep]:
    """Copy all that steps remember. Graphs and compiled functions are shared, as they cost most."""
    shared: list[object] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if not _is_shared(part):
                return None
            shared.append(part)
            return len(shared) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return shared[place]

    file = io.BytesIO()
    Pickler(file).dump(steps)
    file.seek(0)
    return Unpickler(file).load()


def _is_shared(part: object) -> bool:
    if isinstance(part, Variable | Op | CompiledFunction | Interpreter | pm.Model | type):
        return True
    if isinstance(part, FunctionType):
        return part.__closure__ is None
    if type(part).__module__.partition(".")[0] in ("builtins", "numpy", "pymc_graphs"):
        return False
    # Another library's step may hold what cannot be copied. PyMC's chains share it too.
    try:
        part.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except (TypeError, ValueError):
        return True
    return False
