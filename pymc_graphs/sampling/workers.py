"""Where the chains run: in this process, or in others once that pays. The draws are the same.

A fork costs nothing. A fresh process must import everything again, which takes longer than a short
run. So without forks the chains begin here, and move only when the processes are ready for them.
"""

import gc
import multiprocessing
import pickle
import signal
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import NamedTuple

import cloudpickle

from pymc_graphs.backend.resources import fresh_processes, one_blas_thread
from pymc_graphs.sampling.chains import ChainRunner, Draw, Segment, advance
from pymc_graphs.step.base import log

# About how long a fresh process needs to get ready, and how long a worker collects draws.
_START_SECONDS, _BATCH_SECONDS = 2.5, 0.05


class _Report(NamedTuple):
    """A worker's message. An empty one says that it is ready."""

    draws: Sequence[Draw] = ()
    warnings: Sequence[tuple[str, type[Warning], str, int]] = ()
    error: BaseException | None = None
    is_done: bool = False


class Workers:
    """Runs the chains, on up to ``cores`` processes that last until `close`."""

    def __init__(self, chains: list[ChainRunner], cores: int, forks: bool) -> None:
        self._chains, self._forks = chains, forks
        # A daemon, such as a worker of a pool, may have no children.
        self._count = 1 if multiprocessing.current_process().daemon else min(cores, len(chains))
        self._processes: dict[Connection, BaseProcess] = {}
        self._has_moved, self._has_run, self._seconds_here = False, False, 0.0
        self._shown_warnings: dict[str | tuple[str, type[Warning], int], int] = {}
        if forks and self._count > 1:
            for place in range(self._count):
                self._launch(chains[place :: self._count])
            self._has_moved = True

    def run(self, segments: Sequence[Segment]) -> Iterator[Draw]:
        """Yield the draws of every chain over these segments."""
        if not self._has_moved:
            yield from self._run_here(segments)
            segments = []
        if self._has_moved:
            yield from self._run_there(segments)
        self._has_run = True

    def close(self) -> None:
        while self._processes:
            connection, process = self._processes.popitem()
            process.terminate()
            process.join()
            connection.close()

    def _run_here(self, segments: Sequence[Segment]) -> Iterator[Draw]:
        for chain in self._chains:
            chain.extend(segments)
        total, last = (
            len(self._chains) * sum(segment.draws for segment in segments),
            time.perf_counter(),
        )
        seconds = 0.0
        # On one core the first run goes chain after chain, as in PyMC.
        for count, draw in enumerate(advance(self._chains, self._count > 1 or self._has_run), 1):
            if count > len(self._chains):  # a chain's first draw also finds its start
                seconds += time.perf_counter() - last
            yield draw
            last = time.perf_counter()
            if self._count == 1 or count == total:
                continue
            # A forecast from less than this would be mostly noise.
            is_measured = self._seconds_here + seconds >= 0.2 * _START_SECONDS
            gain = (self._seconds_here + seconds * total / count) * (1.0 - 1.0 / self._count)
            if self._processes:
                if self._try_to_move():
                    return
            elif is_measured and gain >= _START_SECONDS:
                for _ in range(self._count):
                    self._launch(None)
        self._seconds_here += seconds

    def _launch(self, chains: list[ChainRunner] | None) -> None:
        context = multiprocessing.get_context("fork") if self._forks else fresh_processes()
        ours, theirs = context.Pipe()
        inherited = [ours, *self._processes] if self._forks else []
        process = context.Process(target=_serve, args=(theirs, chains, inherited), daemon=True)
        process.start()
        theirs.close()
        self._processes[ours] = process

    def _try_to_move(self) -> bool:
        """Hand the chains over if all processes are ready. If that fails, they stay for good."""
        if not all(connection.poll() for connection in self._processes):
            return False
        try:
            for place, connection in enumerate(self._processes):
                self._receive(connection)
                connection.send_bytes(cloudpickle.dumps(self._chains[place :: self._count]))
            for connection in self._processes:
                if (error := self._receive(connection).error) is not None:
                    raise error
        except Exception as error:  # pickling can fail in any way
            log.warning(f"The chains stay on one core, because they cannot be moved: {error}")
            self.close()
            self._count = 1
            return False
        self._chains, self._has_moved = [], True
        return True

    def _run_there(self, segments: Sequence[Segment]) -> Iterator[Draw]:
        busy = list(self._processes)
        for connection in busy:
            connection.send(segments)
        while busy:
            ready = wait(busy)
            for connection in [connection for connection in busy if connection in ready]:
                report = self._receive(connection)
                yield from report.draws
                for warning in report.warnings:
                    warnings.warn_explicit(*warning, registry=self._shown_warnings)
                if report.error is not None:
                    raise report.error
                if report.is_done:
                    busy.remove(connection)

    def _receive(self, connection: Connection) -> _Report:
        try:
            return pickle.loads(connection.recv_bytes())
        except (EOFError, OSError):
            raise RuntimeError(
                "The process of a chain has died, most likely for lack of memory. Lower cores."
            ) from None


def _serve(
    connection: Connection, chains: list[ChainRunner] | None, inherited: list[Connection]
) -> None:
    """Take some chains, and run them over whatever segments arrive, until the other end closes."""
    # Ctrl-C reaches every process, and the first one decides what follows.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # A collection would touch, and so copy, all the memory that a fork shares.
    gc.freeze()
    for other in inherited:
        other.close()
    draws: list[Draw] = []

    def report(error: BaseException | None = None, is_done: bool = False) -> None:
        notes = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
        connection.send_bytes(cloudpickle.dumps(_Report(draws, notes, error, is_done)))
        draws.clear()
        caught.clear()

    with warnings.catch_warnings(record=True) as caught, one_blas_thread():
        try:
            if chains is None:
                report()
                chains = pickle.loads(connection.recv_bytes())
                report()
            while True:
                segments, reported = connection.recv(), time.perf_counter()
                for chain in chains:
                    chain.extend(segments)
                for draw in advance(chains):
                    draws.append(draw)
                    if time.perf_counter() > reported + _BATCH_SECONDS:
                        report()
                        reported = time.perf_counter()
                report(is_done=True)
        except BaseException as error:
            with suppress(OSError):
                report(_portable(error))


def _portable(error: BaseException) -> BaseException:
    """Return an error that survives pickling, with its traceback as a note."""
    note = "In the chain's process:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(note)
    return error
