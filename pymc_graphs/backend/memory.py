"""Refusing a problem that cannot fit, before any of it is allocated."""

from contextlib import suppress
from pathlib import Path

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
