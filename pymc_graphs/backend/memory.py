"""Refusing a problem that cannot fit, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

# The most p x p arrays that a chain holds at once, counting its share of the model.
_ARRAYS_A_CHAIN = 40


def _available() -> float:
    """Return the machine's or the container's memory in bytes; infinity where neither is known."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_memory(p: int, chains: int = 1, stored: float = 0.0) -> None:
    """Raise ``MemoryError`` if chains on ``p`` nodes and ``stored`` bytes of draws cannot fit."""
    needed, available = 8.0 * _ARRAYS_A_CHAIN * p * p * chains + stored, _available()
    if needed > available:
        raise MemoryError(
            f"A graph on {p} variables needs about {needed / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. Use fewer variables or chains, or a smaller max_memory. "
            "If the table is transposed, put the observations in rows."
        )
