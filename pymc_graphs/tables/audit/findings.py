"""What a check reports, and how it names things."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd


class Finding(NamedTuple):
    """One fault, in one line of text. The other fields tell whether two findings are the same."""

    kind: str
    text: str
    columns: tuple[Hashable, ...] = ()
    rows: tuple[Hashable, ...] = ()


def joined(parts: Iterable[str], most: int = 10) -> str:
    parts = list(parts)
    text = ", ".join(parts[:most])
    return f"{text} and {len(parts) - most} more" if len(parts) > most else text


def shown(label: object) -> str:
    """Return a label as the user would type it."""
    if isinstance(label, pd.Timestamp | pd.Period):
        label = str(label).removesuffix(" 00:00:00")
    return repr(label.item() if isinstance(label, np.generic) else label)


def named(noun: str, labels: Iterable[object]) -> str:
    """Return, for instance, ``columns 'a', 'b'``."""
    parts = [shown(label) for label in labels]
    return f"{noun}s {joined(parts)}" if len(parts) > 1 else f"{noun} {joined(parts)}"
