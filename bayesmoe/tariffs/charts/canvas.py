"""What all plots share."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from bayesmoe.numerics.arrays import Array

#: matplotlib's axes, whose types are not checked.
type Axes = Any

# Colours, by what they show.
FITTED = "#1f5fa8"
OBSERVED = "#aab4be"
ACTUAL = "#1d2733"
CURRENT = "#c9591b"
EXPOSURE = "#e3e8ed"

#: The characters of a level's name that an axis shows.
LONGEST_LABEL = 20
#: The characters that fit side by side along the x axis. More are slanted.
_AXIS_CHARACTERS = 50
#: More labels than this are too close to be slanted, and stand upright.
_MOST_SLANTED = 16
#: Positive values are skewed if the largest is more than this many times their median.
_SKEW_RATIO = 8
#: The tallest bar of exposure, as a share of the plot's height.
_EXPOSURE_HEIGHT = 0.3


def escaped(text: object) -> str:
    """A user's text, escaped so that matplotlib does not read it as mathematics.

    It stays on one line.
    """
    return re.sub(r"[\x00-\x1f]+", " ", str(text)).replace("$", r"\$")


def labelled_axes(ax: Axes | None, x: object, y: object) -> Axes:
    """The axes `ax`, or new ones if that is `None`, with the labels `x` and `y`."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4.0), layout="constrained")
    ax.set(xlabel=escaped(x), ylabel=escaped(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def is_skewed(values: Array) -> bool:
    """Whether values read better on a logarithmic axis."""
    return bool(values.min() > 0 and values.max() > _SKEW_RATIO * np.median(values))


def _shortened(name: str) -> str:
    return name if len(name) <= LONGEST_LABEL else f"{name[: LONGEST_LABEL - 1]}…"


def _label_style(count: int, longest: int) -> dict[str, object]:
    """matplotlib's options that keep `count` labels of up to `longest` characters apart."""
    if count * (longest + 1) <= _AXIS_CHARACTERS:
        return {}
    if count <= _MOST_SLANTED:
        return {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    return {"rotation": 90, "fontsize": "x-small"}


def label_levels(ax: Axes, levels: Iterable[object], most: int = 40) -> None:
    """Name the positions 0, 1, … on the x axis. Of more than `most`, only some get a name."""
    names = [escaped(_shortened(str(level))) for level in levels]
    step = math.ceil(len(names) / most)
    shown = names[::step]
    style = _label_style(len(shown), max(map(len, names)))
    ax.set_xticks(range(0, len(names), step), shown, **style)


def legend(ax: Axes, columns: int = 4, **options: object) -> None:
    """Put a legend above the axes, where it covers nothing. `options` go to matplotlib."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0.2,
        fontsize="small",
        title_fontsize="small",
        alignment="left",
        **options,
    )


def exposure_bars(ax: Axes, x: Array, exposure: Array, width: Array = 0.8) -> None:
    """Draw pale bars at `x`, behind the lower third of a plot, with no axis of their own."""
    largest = max(np.max(exposure), np.finfo(float).tiny)
    ax.bar(
        x,
        _EXPOSURE_HEIGHT * np.asarray(exposure) / largest,
        width,
        transform=ax.get_xaxis_transform(),
        color=EXPOSURE,
        label="Exposure",
        zorder=0,
    )
