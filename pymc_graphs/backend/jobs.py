"""Independent jobs through joblib, and the threads that each may use."""

import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from multiprocessing.context import SpawnContext
from typing import Any, NamedTuple

import numpy as np
from rich.progress import track
from threadpoolctl import LibController, ThreadpoolController

from pymc_graphs.backend.aliases import Seed

# How a job samples: quietly, and without processes of its own.
IN_A_JOB: dict[str, Any] = {
    "chains": 2,
    "cores": 1,
    "progressbar": False,
    "quiet": True,
    "compute_convergence_checks": False,
}
# Whether this code runs for `run_jobs`, where half a result must not pass for a whole one.
inside_job = ContextVar("inside_job", default=False)


@cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep chains from competing for cores, and draws from depending on the thread count.

    PyMC's own ``blas_cores`` has no effect under fork.
    """
    counts = [(library, library.get_num_threads()) for library in _blas_libraries()]
    threaded = [(library, count) for library, count in counts if count != 1]
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in threaded:
            library.set_num_threads(count)


@contextmanager
def ignoring_ctrl_c() -> Iterator[None]:
    """Protect the short work that turns finished draws into a result."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def fresh_processes() -> SpawnContext:
    """Return a way to start processes that, unlike Python's own, does not run the script again."""
    from joblib.externals.loky.backend import get_context

    return get_context("loky")


class Outcome(NamedTuple):
    """A job's result; or None, and the text of its error."""

    result: Any
    error: str


def _attempt(function: Callable[..., Any], arguments: tuple[Any, ...], seed: int) -> Outcome:
    token = inside_job.set(True)
    try:
        with one_blas_thread():
            return Outcome(function(*arguments, seed), "")
    except Exception as error:  # reported by run_jobs, so that the other jobs survive
        return Outcome(None, f"{type(error).__name__}: {error}")
    finally:
        inside_job.reset(token)


def run_jobs(
    function: Callable[..., Any],
    jobs: Mapping[Any, tuple[Any, ...]],
    what: str,
    *,
    n_jobs: int | None,
    progressbar: bool,
    random_seed: Seed,
) -> list[Outcome]:
    """Call ``function(*arguments, seed)`` for each job, on joblib's current backend.

    The seeds are fixed beforehand, so results do not depend on the backend. Failed jobs draw one
    warning, or an error if none succeeded.
    """
    from joblib import Parallel, delayed

    seeds = np.random.default_rng(random_seed).integers(2**31, size=len(jobs)).tolist()
    calls = (
        delayed(_attempt)(function, arguments, seed)
        for arguments, seed in zip(jobs.values(), seeds, strict=True)
    )
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend hands over its results only at the end
        parallel = Parallel(n_jobs=n_jobs)
    running = parallel(calls)
    outcomes = list(track(running, what.capitalize(), len(jobs), disable=not progressbar))
    failures = [f"{key}: {out.error}" for key, out in zip(jobs, outcomes, strict=True) if out.error]
    if len(failures) == len(jobs):
        raise ValueError(f"All {len(jobs)} {what} failed. The first was {failures[0]}")
    if failures:
        listed = "\n".join(failures[:5])
        warnings.warn(f"{len(failures)} of {len(jobs)} {what} failed.\n{listed}", stacklevel=3)
    return outcomes
