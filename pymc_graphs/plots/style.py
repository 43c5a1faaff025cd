"""Colours, axes and label handling that all plots share."""

from collections.abc import Hashable, Iterable
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct under colour blindness.
POSITIVE, NEGATIVE, NEUTRAL = "#0072B2", "#D55E00", "#999999"
_LONGEST_LABEL = 24


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None:
        return ax
    # Imported late so that importing the package chooses no backend.
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def legend_above(ax: Axes, columns: int, **kwargs: Any) -> None:
    ax.legend(
        ncols=columns, frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 1), **kwargs
    )


def short(label: Hashable, longest: int = _LONGEST_LABEL) -> str:
    """Return a label as text, without its middle if it is long."""
    text = " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    half = longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"


@cache
def _characters(path: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(path).get_charmap())


def text_style(labels: Iterable[str]) -> dict[str, Any]:
    """Return text properties that keep ``$`` literal and add installed fonts for other scripts."""
    families = list(rcParams["font.family"])
    missing = {ord(character) for label in labels for character in label if character.isprintable()}
    missing -= _characters(font_manager.findfont(font_manager.FontProperties()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if not missing:
            break
        usable = font.style == "normal" and not font.name.startswith("Last Resort")
        if usable and missing & _characters(font.fname):
            missing -= _characters(font.fname)
            families.append(font.name)
    return {"parse_math": False, "usetex": False, "fontfamily": families}
