"""What all plots share."""

from typing import Any

import numpy as np

from bayesmoe.arrays import Array

#: matplotlib's axes, whose types are not checked.
type Axes = Any

FITTED, OBSERVED = "#1f5fa8", "#aab4be"
ACTUAL, CURRENT, EXPOSURE = "#1d2733", "#c9591b", "#e3e8ed"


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


def label_levels(ax: Any, levels: Any, most: int = 40) -> None:
    """Names the positions 0, 1, … on the x axis."""
    names = [plain(name if len(name) <= 20 else f"{name[:19]}…") for name in map(str, levels)]
    every = -(-len(names) // most)
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    slant = {"rotation": 90, "fontsize": "x-small"} if len(names[::every]) > 16 else slant
    slant = slant if len(names[::every]) * (1 + max(map(len, names))) > 50 else {}
    ax.set_xticks(range(0, len(names), every), names[::every], **slant)


def legend(ax: Any, columns: int = 4, **options: Any) -> None:
    """Above the axes, where it covers nothing."""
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


def exposure_bars(ax: Any, x: Array, exposure: Array, width: Array = 0.8) -> None:
    """Pale bars behind the lower third of a plot, with no axis of their own."""
    heights = 0.3 * np.asarray(exposure) / max(np.max(exposure), 1e-300)
    ax.bar(
        x,
        heights,
        width,
        transform=ax.get_xaxis_transform(),
        color=EXPOSURE,
        label="Exposure",
        zorder=0,
    )
