"""What all plots share."""

from typing import Any

import numpy as np

from bayesmoe.arrays import Array

FITTED, OBSERVED = "#1f5fa8", "#aab4be"


class Canvas:
    """Holds the result that is drawn."""

    def __init__(self, result: Any) -> None:
        self._result = result


def plain(text: Any) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def axes(ax: Any, x: Any, y: Any) -> Any:
    """Labelled axes, new ones if `ax` is `None`."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def is_skewed(values: Array) -> bool:
    """Whether values read better on a logarithmic axis."""
    return bool(values.min() > 0 and values.max() > 8 * np.median(values))


def label_levels(ax: Any, levels: Any) -> None:
    """Names the positions 0, 1, … on the x axis."""
    names = [plain(name if len(name) <= 20 else f"{name[:19]}…") for name in map(str, levels)]
    every, crowded = -(-len(names) // 25), len(names) * max(map(len, names)) > 45
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(range(0, len(names), every), names[::every], **slant)
