"""Cores, threads and memory: independent jobs through joblib, and what each may use."""

import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from multiprocessing.context import SpawnContext
from pathlib import Path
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


# Refusing a problem that cannot fit, before any of it is allocated.


# The most p x p arrays that a chain holds at once, counting its share of the model.
_ARRAYS_A_CHAIN = 40
_COPIES_OF_A_DESIGN = 8
# A container's limit, which psutil does not report, under versions 2 and 1 of Linux's cgroups.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _available() -> float:
    """Return the bytes that the machine, its container and any ``ulimit`` allow this process."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        for resource in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA):
            limit, _ = process.rlimit(resource)
            if limit != psutil.RLIM_INFINITY:
                limits.append(limit - process.memory_info().data)
    return min(limits)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise ``MemoryError`` if so many bytes cannot be had."""
    if needed > (available := _available()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and this process may use "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


def check_memory(p: int, chains: int = 1, stored: float = 0.0) -> None:
    """Raise ``MemoryError`` if chains on ``p`` nodes and ``stored`` bytes of draws cannot fit."""
    require_memory(
        8.0 * _ARRAYS_A_CHAIN * p * p * chains + stored,
        f"A graph on {p} variables",
        "Use fewer variables or chains, or a smaller max_memory. If the table is transposed, put "
        "the observations in rows.",
    )


def check_design_memory(rows: int, columns: int, what: str, remedy: str) -> None:
    """Raise ``MemoryError`` if least squares on such a design matrix cannot fit."""
    require_memory(8.0 * _COPIES_OF_A_DESIGN * (rows + columns) * columns, what, remedy)
