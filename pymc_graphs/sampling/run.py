"""A run from its first draw to its result, which no interruption or error can take away."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.jobs import ignoring_ctrl_c, inside_job, one_blas_thread
from pymc_graphs.distributions import trace_format
from pymc_graphs.sampling.chains import Chain, Leg
from pymc_graphs.sampling.lengths import Goal
from pymc_graphs.sampling.options import Options
from pymc_graphs.sampling.result import Labeller
from pymc_graphs.sampling.store import Store
from pymc_graphs.sampling.watching import Bars, Callback
from pymc_graphs.sampling.workers import Workers
from pymc_graphs.stats.accuracy import Accuracy, measure_accuracy
from pymc_graphs.steps.base import log


@dataclass(frozen=True)
class Outcome:
    idata: Trace
    # Why the run is not what was asked for; or the error that ended it.
    problem: str | None = None
    error: Exception | None = None


def first_legs(draws: int, tune: int, most_stored: int) -> list[Leg]:
    """Tuning is thinned too, since the user may keep it."""
    thinning = math.ceil(draws / min(draws, most_stored))
    sampling = Leg(math.ceil(draws / thinning), thinning)
    if tune == 0:
        return [sampling]
    stored = min(tune, math.ceil(sampling.draws / 4))
    each, spare = divmod(tune, stored)
    return [Leg(spare, each + 1, tuning=True), Leg(stored - spare, each, tuning=True), sampling]


class Run:
    def __init__(
        self, legs: list[Leg], tune: int, goal: Goal | None, labeller: Labeller, options: Options
    ) -> None:
        self._legs, self._tune, self._goal = legs, tune, goal
        self._labeller, self._options = labeller, options
        self._say: Callable[[str], None] = (lambda text: None) if options.quiet else log.info
        self._accuracy: Accuracy | None = None

    def __call__(self, chains: list[Chain], cores: int, callback: Callback | None) -> Outcome:
        options, error, problem = self._options, None, None
        self._store = store = Store(len(chains), self._legs[-1].thinning, options.keeps_tuning)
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
        return Outcome(idata, problem, error)

    def _sample(self, workers: Workers, watchers: Sequence[Bars | Callback]) -> str | None:
        """Return what the run still lacks when its budget is spent."""
        store, goal, stored = self._store, self._goal, self._legs[-1].draws
        self._collect(workers, self._legs, watchers)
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
            self._collect(workers, [Leg(stored, store.thinning)], watchers)
            store.halve()
        return None

    def _collect(
        self, workers: Workers, legs: list[Leg], watchers: Sequence[Bars | Callback]
    ) -> None:
        for watcher in watchers:
            watcher.expect(legs)
        for draw in workers.run(legs):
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
