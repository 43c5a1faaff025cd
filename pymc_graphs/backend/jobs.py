"""Independent jobs through joblib, and the threads that each may use."""

import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from multiprocessing.context import SpawnContext
from typing import Any, NamedTuple

import numpy as np
from rich.progress import track
from threadpoolctl import ThreadpoolController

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
# PyTensor compiles under changed global settings, which it then restores. Two threads that did so
# at once would leave each other's changes in place. So threads hold this to build or compile.
PYTENSOR_LOCK = threading.RLock()
# Time enough to stop the chains, after which `ignoring_ctrl_c` protects their draws.
_SECONDS_BETWEEN_PRESSES = 5.0


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep chains from competing for cores, and draws from depending on the thread count.

    PyMC's own ``blas_cores`` has no effect under fork.
    """
    libraries = _blas_libraries()
    # Every draw asks for this, and looking costs far less than setting a limit.
    if all(library.num_threads == 1 for library in libraries.lib_controllers):
        return nullcontext()
    return libraries.limit(limits=1)


@contextmanager
def _on_ctrl_c(handler: Callable[[int, Any], None]) -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def ignoring_ctrl_c() -> AbstractContextManager[None]:
    """Protect the short work that turns finished draws into a result."""
    return _on_ctrl_c(lambda number, frame: None)


@contextmanager
def one_ctrl_c() -> Iterator[None]:
    """Count presses in quick succession as one, so that a second cannot lose the draws."""
    previous, last_press = signal.getsignal(signal.SIGINT), -math.inf

    def handler(number: int, frame: Any) -> None:
        nonlocal last_press
        if time.monotonic() > last_press + _SECONDS_BETWEEN_PRESSES and callable(previous):
            last_press = time.monotonic()
            previous(number, frame)

    with _on_ctrl_c(handler):
        yield


def usable_cores() -> int:
    """Return the cores that this process may use, which in a container are not all that it sees."""
    from joblib import cpu_count

    return cpu_count()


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
