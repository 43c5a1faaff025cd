"""What the user sees of a run: a progress bar, and the calls of a callback."""

from collections.abc import Callable, Sequence

import pymc as pm
from pymc.step_methods.compound import BlockedStep
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from pymc_graphs.backend.aliases import Point
from pymc_graphs.backend.private import CallbackDraw, NDArray
from pymc_graphs.sampling.chains import Draw, Leg
from pymc_graphs.sampling.options import Options


class Bars(Progress):
    """Counts the iterations of each chain, or of all together."""

    def __init__(self, chains: int, options: Options) -> None:
        columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
        console = Console(theme=options.progressbar_theme)
        super().__init__(
            "{task.description}", *columns, console=console, disable=not options.progressbar
        )
        is_combined = "combined" in str(options.progressbar)
        names = ["All chains"] if is_combined else [f"Chain {chain}" for chain in range(chains)]
        tasks = [self.add_task(name, total=0) for name in names]
        self._task_of = tasks * chains if is_combined else tasks
        self._iterations = 0

    def expect(self, legs: Sequence[Leg]) -> None:
        self._iterations += sum(leg.draws * leg.thinning for leg in legs)
        for task in set(self._task_of):
            self.update(task, total=self._iterations * self._task_of.count(task))

    def count(self, draw: Draw) -> None:
        self.advance(self._task_of[draw.chain], draw.iterations)


class Callback:
    """Calls a callback as ``pm.sample`` does. Each further run starts its traces anew."""

    def __init__(
        self,
        function: Callable[..., None],
        model: pm.Model,
        example: Point,
        steps: Sequence[BlockedStep],
    ) -> None:
        self._function, self._model, self._example = function, model, example
        named = {variable.name: variable for variable in model.unobserved_value_vars}
        self._variables = [named[name] for name in example]
        self._stats_dtypes = [dtypes for step in steps for dtypes in step.stats_dtypes]

    def expect(self, legs: Sequence[Leg]) -> None:
        self._length = sum(leg.draws for leg in legs)
        self._traces: dict[int, NDArray] = {}

    def count(self, draw: Draw) -> None:
        if draw.chain not in self._traces:
            self._traces[draw.chain] = self._new_trace(draw)
        trace = self._traces[draw.chain]
        trace.record(draw.values, draw.stats, in_warmup=draw.tuning)
        place = len(trace) - 1
        facts = draw.chain, place + 1 == self._length, place, draw.tuning, draw.stats, draw.point
        self._function(trace=trace, draw=CallbackDraw(*facts))

    def _new_trace(self, draw: Draw) -> NDArray:
        trace = NDArray(
            model=self._model,
            vars=self._variables,
            fn=lambda *values: values,
            var_shapes={name: value.shape for name, value in self._example.items()},
            var_dtypes={name: value.dtype for name, value in self._example.items()},
        )
        trace.setup(self._length, draw.chain, self._stats_dtypes)
        return trace
