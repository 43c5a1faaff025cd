"""A run from its first draw to its result: its length, and what the user sees of it."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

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

from pymc_graphs.backend.aliases import Point, Trace
from pymc_graphs.backend.private import CallbackDraw, NDArray
from pymc_graphs.backend.resources import ignoring_ctrl_c, inside_job, one_blas_thread
from pymc_graphs.distributions import trace_format
from pymc_graphs.sampling.chains import ChainRunner, Draw, Segment
from pymc_graphs.sampling.result import Labeller, Store
from pymc_graphs.sampling.setup import Options
from pymc_graphs.sampling.workers import Workers
from pymc_graphs.stats.convergence import Accuracy, measure_accuracy
from pymc_graphs.step.base import log

# An error up to this multiple of mcse will do.
_SLACK = 1.1
# Both the error and ``sqrt(R-hat**2 - 1)`` fall as the root of the length. In this proportion, the
# default mcse goes with an R-hat of 1.05, and no mcse asks for less than that.
_PROPORTION, _LEAST_R_HAT = 16.0, 1.05
# Without max_draws, a run is doubled only while it stays within both of these.
_MOST_DRAWS, _MOST_SECONDS = 64_000, 1500.0


@dataclass(frozen=True)
class Goal:
    mcse: float
    max_draws: int | None

    def shortfall(self, accuracy: Accuracy, stored: int) -> str | None:
        """Say what a run with this many ``stored`` draws of each chain lacks, if anything."""
        if math.isnan(accuracy.error):
            return "the error of the edges cannot be estimated"
        if accuracy.error > _SLACK * self.mcse:
            return (
                f"the uncertain edges have a Monte Carlo error of {accuracy.error:.2g}, not the "
                f"mcse of {self.mcse:g}"
            )
        # The largest of many R-hats from few draws is well above 1 by chance.
        limit = max(_LEAST_R_HAT, 1.0 + 15.0 / stored, math.hypot(1.0, _PROPORTION * self.mcse))
        if accuracy.r_hat > limit:
            return f"{accuracy.slowest!r} has an R-hat of {accuracy.r_hat:.2f}"
        return None

    def allows_doubling(self, accuracy: Accuracy, length: int, seconds: float) -> bool:
        if self._needs_more_stored(accuracy):
            return False
        if self.max_draws is not None:
            return 2 * length <= self.max_draws
        return 2 * length <= _MOST_DRAWS and 2 * seconds <= _MOST_SECONDS

    def remedies(self, accuracy: Accuracy, length: int) -> str:
        if self._needs_more_stored(accuracy):
            return "Too few draws are stored for that. Raise draws, and any max_memory that binds."
        by_r_hat = math.sqrt(max(accuracy.r_hat**2 - 1.0, 0.0)) / _PROPORTION
        reached = max(accuracy.error, by_r_hat if accuracy.r_hat > _LEAST_R_HAT else 0.0)
        wanted = math.ceil(16 * length * max(1.0, reached / self.mcse) ** 2)
        accepted = min(0.999, math.ceil(1000 * reached) / 1000)
        return f"To go on, pass max_draws={wanted}. To accept this, pass mcse={accepted}."

    def _needs_more_stored(self, accuracy: Accuracy) -> bool:
        return math.isnan(accuracy.error) or accuracy.least_error > self.mcse


# What the user sees of a run: a progress bar, and the calls of a callback.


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

    def expect(self, segments: Sequence[Segment]) -> None:
        self._iterations += sum(segment.draws * segment.thinning for segment in segments)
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

    def expect(self, segments: Sequence[Segment]) -> None:
        self._length = sum(segment.draws for segment in segments)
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


# A run from its first draw to its result, which no interruption or error can take away.


@dataclass(frozen=True)
class RunResult:
    idata: Trace
    # Why the run is not what was asked for; or the error that ended it.
    problem: str | None = None
    error: Exception | None = None


def first_segments(draws: int, tune: int, most_stored: int) -> list[Segment]:
    """Tuning is thinned too, since the user may keep it."""
    thinning = math.ceil(draws / min(draws, most_stored))
    sampling = Segment(math.ceil(draws / thinning), thinning)
    if tune == 0:
        return [sampling]
    stored = min(tune, math.ceil(sampling.draws / 4))
    each, spare = divmod(tune, stored)
    return [
        Segment(spare, each + 1, tuning=True),
        Segment(stored - spare, each, tuning=True),
        sampling,
    ]


class Run:
    def __init__(
        self,
        segments: list[Segment],
        tune: int,
        goal: Goal | None,
        labeller: Labeller,
        options: Options,
    ) -> None:
        self._segments, self._tune, self._goal = segments, tune, goal
        self._labeller, self._options = labeller, options
        self._say: Callable[[str], None] = (lambda text: None) if options.quiet else log.info
        self._accuracy: Accuracy | None = None

    def __call__(
        self, chains: list[ChainRunner], cores: int, callback: Callback | None
    ) -> RunResult:
        options, error, problem = self._options, None, None
        self._store = store = Store(len(chains), self._segments[-1].thinning, options.keeps_tuning)
        self._started = time.perf_counter()
        try:
            # The processes are forked before the bars start their thread.
            with (
                one_blas_thread(),
                closing(Workers(chains, cores, options.forks)) as workers,
                Bars(len(chains), options) as bars,
            ):
                problem = self._sample(workers, [bars] if callback is None else [bars, callback])
        except KeyboardInterrupt:
            if inside_job.get():
                raise
            if not (kept := store.level_chains()):
                raise KeyboardInterrupt("Sampling was interrupted during tuning.") from None
            problem = (
                f"Sampling was interrupted. The result holds {len(kept[0])} draws of {len(kept)} "
                f"of the {len(chains)} chains."
            )
        except Exception as caught:
            if not store.level_chains():
                raise
            error = caught
        with ignoring_ctrl_c():
            idata = self._trace(is_last=True)
            if self._goal is not None:
                accuracy = self._accuracy or measure_accuracy(idata)
                idata["posterior"].attrs["edge_mcse"] = accuracy.error
        sizes, seconds = idata["posterior"].sizes, time.perf_counter() - self._started
        self._say(
            f"Sampling {sizes['chain']} chains for {self._tune} tune and "
            f"{sizes['draw'] * store.thinning} draw iterations took {seconds:.0f} seconds."
        )
        return RunResult(idata, problem, error)

    def _sample(self, workers: Workers, watchers: Sequence[Bars | Callback]) -> str | None:
        """Return what the run still lacks when its budget is spent."""
        store, goal, stored = self._store, self._goal, self._segments[-1].draws
        self._collect(workers, self._segments, watchers)
        while goal is not None:
            self._accuracy = accuracy = measure_accuracy(self._trace())
            if (shortfall := goal.shortfall(accuracy, stored)) is None:
                break
            length, seconds = stored * store.thinning, time.perf_counter() - self._started
            state = f"After {length} draws of each chain, {shortfall}."
            if not goal.allows_doubling(accuracy, length, seconds):
                return f"{state} {goal.remedies(accuracy, length)}"
            self._say(f"{state} As many again follow.")
            self._accuracy = None
            self._collect(workers, [Segment(stored, store.thinning)], watchers)
            store.halve()
        return None

    def _collect(
        self, workers: Workers, segments: list[Segment], watchers: Sequence[Bars | Callback]
    ) -> None:
        for watcher in watchers:
            watcher.expect(segments)
        for draw in workers.run(segments):
            self._store.add(draw)
            for watcher in watchers:
                watcher.count(draw)

    def _trace(self, is_last: bool = False) -> Trace:
        attributes = {
            "sampling_time": time.perf_counter() - self._started,
            "tuning_steps": self._tune,
            "thinning": self._store.thinning,
            "pymc_graphs_format": trace_format.FORMAT_VERSION,
        }
        return self._labeller.trace(self._store, attributes, is_last)
