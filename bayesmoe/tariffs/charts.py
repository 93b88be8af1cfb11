"""Charts of plain tables of rates and relativities, and the style that all plots share."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmoe.errors import DataError
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

#: matplotlib's axes, whose types are not checked.
type Axes = Any

# Colours, by what they show.
FITTED = "#1f5fa8"
OBSERVED = "#aab4be"
ACTUAL = "#1d2733"
CURRENT = "#c9591b"
EXPOSURE = "#e3e8ed"

# The sizes and ratios below are choices of layout, for a figure of matplotlib's default width.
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

#: The most levels that a chart can name. It shows those with the most exposure.
MOST_LEVELS = 40
#: For an axis of money: with commas, and with no power of ten above it.
_PLAIN_NUMBERS = "{x:,.10g}"
#: The top of an axis, as a multiple of the highest value that it shows.
_HEADROOM = 1.05
#: Error bars are cut off at this multiple of the highest point, so as not to flatten the rest.
_ERROR_BAR_REACH = 1.5
#: Relativities that span more than this ratio go on a logarithmic axis.
_WIDEST_LINEAR_RANGE = 40
#: The least log relativity at the ends of a colour scale, so that a flat table stays pale.
_LEAST_COLOUR_REACH = 0.01
#: The characters of `name = value` beside a step of a waterfall.
_LONGEST_STEP_LABEL = 34

# A mean excess is drawn from this many amounts or more, at this many thresholds, each of which has
# this many amounts above it unless they tie.
_LEAST_AMOUNTS = 20
_THRESHOLDS = 80
_LEAST_EXCESSES = 10


def escaped(text: object) -> str:
    """A user's text on one line, escaped so that matplotlib does not read it as mathematics."""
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


def _label_style(count: int, longest: int) -> dict[str, object]:
    """matplotlib's options that keep `count` labels of up to `longest` characters apart."""
    if count * (longest + 1) <= _AXIS_CHARACTERS:
        return {}
    if count <= _MOST_SLANTED:
        return {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    return {"rotation": 90, "fontsize": "x-small"}


def label_levels(ax: Axes, levels: Iterable[object], most: int = 40) -> None:
    """Name the positions 0, 1, … on the x axis. Of more than `most`, only some get a name."""
    names = [
        escaped(name if len(name) <= LONGEST_LABEL else f"{name[: LONGEST_LABEL - 1]}…")
        for name in map(str, levels)
    ]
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


def exposure_bars(ax: Axes, x: Array, exposure: Array, width: ArrayOrScalar = 0.8) -> None:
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


def _largest(table: pd.DataFrame) -> pd.DataFrame:
    """The `MOST_LEVELS` rows with the most `exposure`, in the table's order."""
    by_exposure = np.argsort(-table["exposure"].to_numpy(), kind="stable")
    return table.iloc[np.sort(by_exposure[:MOST_LEVELS])]


def _axis_title(table: pd.DataFrame, shown: int) -> str:
    """The name of the table's index, and how many of its rows are shown if not all are."""
    if shown == len(table):
        return str(table.index.name)
    return f"{table.index.name}: the {shown} largest of {len(table):,}"


def actual_against_expected(table: pd.DataFrame, y: str, joined: bool, ax: Axes | None) -> Axes:
    """Draw the columns `actual` ± `error` and `expected`, over bars of `exposure`.

    `y` labels the vertical axis, and `joined` draws a line through the expected values.
    """
    shown = _largest(table)
    actual = shown["actual"]
    expected = shown["expected"]
    ax = labelled_axes(ax, _axis_title(table, len(shown)), y)
    positions = np.arange(len(shown))
    exposure_bars(ax, positions, shown["exposure"])
    ax.errorbar(
        positions,
        actual,
        shown["error"],
        fmt="o",
        color=ACTUAL,
        markersize=4,
        elinewidth=0.8,
        label="Actual ± 2 s.e.",
    )
    style = "D-" if joined else "D"
    ax.plot(positions, expected, style, color=FITTED, markersize=4, label="Expected", zorder=3)
    labels = [f"{level:.6g}" if isinstance(level, float) else level for level in shown.index]
    label_levels(ax, labels)
    highest_point = shown[["actual", "expected"]].max(axis=None)
    highest_bar = min((actual + shown["error"]).max(), _ERROR_BAR_REACH * highest_point)
    ax.set_ylim(min(0, actual.min()), _HEADROOM * max(highest_bar, expected.max()))
    ax.yaxis.set_major_formatter(_PLAIN_NUMBERS)
    legend(ax)
    return ax


def trend(table: pd.DataFrame, y: str, ax: Axes | None) -> Axes:
    """Draw the column `estimate` over the periods in the index, with any interval and `actual`."""
    from matplotlib.ticker import MaxNLocator

    ax = labelled_axes(ax, table.index.name, y)
    if "lower" in table:
        band = (table["lower"], table["upper"])
        ax.fill_between(table.index, *band, color=FITTED, alpha=0.2, linewidth=0)
    ax.plot(table.index, table["estimate"], color=FITTED, label="Model")
    if "actual" in table:
        ax.plot(table.index, table["actual"], "o", color=ACTUAL, markersize=4, label="Actual")
    ax.set_ylim(0, None)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(_PLAIN_NUMBERS)
    legend(ax)
    return ax


def double_lift(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the columns `actual`, `new` and `current` against the bands in the index."""
    ax = labelled_axes(ax, "Band of new premium over current", "Per unit of exposure")
    bands = table.index.to_numpy()
    ax.plot(bands, table["actual"], "o:", color=ACTUAL, markersize=4, label="Actual")
    ax.plot(bands, table["new"], "D-", color=FITTED, markersize=4, label="New")
    ax.plot(bands, table["current"], "s-", color=CURRENT, markersize=4, label="Current")
    ax.set(xticks=bands, ylim=(0, None))
    ax.yaxis.set_major_formatter(_PLAIN_NUMBERS)
    legend(ax)
    return ax


def two_way_relativities(
    table: pd.DataFrame, x_titles: list[str], y_titles: list[str], ax: Axes | None
) -> Axes:
    """Draw the relativities of two factors as colours. A cell without exposure is blank."""
    from matplotlib.colors import LogNorm

    exposed = np.where(table["exposure"] > 0, table["relativity"], np.nan)
    cells = exposed.reshape(len(x_titles), -1).T
    ax = labelled_axes(ax, *table.index.names)
    reach = max(np.nanmax(np.abs(np.log(cells))), _LEAST_COLOUR_REACH)
    low, high = np.exp([-reach, reach])
    image = ax.imshow(cells, cmap="RdBu_r", norm=LogNorm(low, high), aspect="auto", origin="lower")
    colour_bar = ax.figure.colorbar(
        image, ax=ax, label="Relativity", ticks=[low, 1, high], format="{x:.2f}"
    )
    colour_bar.minorticks_off()
    label_levels(ax, x_titles)
    y_labels = [escaped(title[:LONGEST_LABEL]) for title in y_titles]
    ax.set_yticks(range(len(y_labels)), y_labels, fontsize="x-small")
    return ax


def one_way_relativities(table: pd.DataFrame, banded: bool, ax: Axes | None) -> Axes:
    """Draw a table's relativities, with their intervals, over bars of exposure.

    Its index holds the rows' titles. If they are `banded`, all are shown, and joined by a line.
    """
    shown = table
    if banded:
        labels = [re.sub(r"(?<!^up) to .*", "", title) for title in table.index]
        are_shortened = labels != list(table.index)
        axis_title = f"{table.index.name}{': bands, by their start' if are_shortened else ''}"
    else:
        shown = _largest(shown)
        axis_title = _axis_title(table, len(shown))
        labels = list(shown.index)
    ax = labelled_axes(ax, axis_title, "Relativity")
    positions = np.arange(len(shown))
    exposure_bars(ax, positions, shown["exposure"])
    ax.axhline(1, color="black", linewidth=0.6)
    if shown["lower"].notna().any():
        ax.vlines(
            positions, shown["lower"], shown["upper"], color=FITTED, linewidth=0.8, label="Interval"
        )
    ax.plot(
        positions,
        shown["relativity"],
        "o-" if banded else "o",
        color=FITTED,
        markersize=3.5,
        linewidth=1,
        label="Relativity",
    )
    label_levels(ax, labels)
    upper = shown["upper"].where(shown["exposure"] > 0)  # an unseen level's would flatten the rest
    if shown["relativity"].max() > _WIDEST_LINEAR_RANGE * shown["relativity"].min():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    else:
        ax.set_ylim(0, _HEADROOM * np.nanmax([*shown["relativity"], *upper]))
    legend(ax)
    return ax


def _money(amount: float) -> str:
    return f"{amount:,.2f}" if amount >= 1 else f"{amount:.3g}"


def waterfall(factors: pd.Series, values: Mapping[str, object], ax: Axes | None) -> Axes:
    """Draw the way from a base rate to a premium, with the strongest multiplier first.

    `factors` holds `base`, a multiplier for each covariate, and `premium`. `values` holds the
    policy's value of each covariate.
    """
    steps = factors.drop(["base", "premium"])
    strength = np.abs(np.log(steps.to_numpy() + np.finfo(float).tiny))
    steps = steps.iloc[np.argsort(-strength, kind="stable")]
    running = factors["base"] * np.r_[1, steps.cumprod()]
    base = running[0]
    premium = running[-1]

    # A bar for the base, one for each step, and one for the premium.
    starts = np.r_[0, running[:-1], 0]
    ends = np.r_[running, premium]
    colours = [ACTUAL, *(CURRENT if step > 1 else FITTED for step in steps), ACTUAL]
    notes = [_money(base), *(f"× {step:.3f}" for step in steps), _money(premium)]
    names = [escaped(f"{name} = {values[name]}"[:_LONGEST_STEP_LABEL]) for name in steps.index]

    ax = labelled_axes(ax, "Premium", "")
    ax.barh(range(len(ends)), ends - starts, left=starts, color=colours)
    for bar, note in enumerate(notes):
        right_end = max(starts[bar], ends[bar])
        ax.annotate(note, (right_end, bar), (4, 0), textcoords="offset points", va="center")
    ax.set_yticks(range(len(ends)), ["Base", *names, "Premium"])
    ax.set(xlim=(0, 1.2 * running.max()), ylim=(len(ends) - 0.5, -0.5))
    return ax


class MeanExcesses(NamedTuple):
    """Thresholds u, the mean of x − u over the amounts x above each, and its standard error."""

    thresholds: Array
    means: Array
    errors: Array


def excesses(values: Array) -> MeanExcesses:
    """The mean excesses of the positive values, from their lower quartile to near the largest."""
    ordered = np.sort(values[np.isfinite(values) & (values > 0)])
    if len(ordered) < _LEAST_AMOUNTS:
        raise DataError(
            f"A mean excess needs {_LEAST_AMOUNTS} positive amounts, not {len(ordered)}."
        )
    lowest = ordered[len(ordered) // 4]
    highest = ordered[-_LEAST_EXCESSES - 1]
    thresholds = np.geomspace(lowest, highest, _THRESHOLDS)
    thresholds = thresholds[thresholds < ordered[-1]]
    tails = [ordered[ordered > threshold] - threshold for threshold in thresholds]
    means = np.array([tail.mean() for tail in tails])
    errors = np.array([tail.std() / np.sqrt(len(tail)) for tail in tails])
    return MeanExcesses(thresholds, means, errors)


def mean_excess(amounts: Any, ax: Axes | None = None) -> Axes:
    """Plot the mean excess of some claims over each threshold, to choose one for `Spliced`.

    A Pareto tail begins where the curve starts to rise steadily. Returns the matplotlib axes.
    """
    thresholds, means, errors = excesses(np.asarray(amounts, float))
    name = getattr(amounts, "name", None) or "the amount"  # a Series has one, and a list none
    ax = labelled_axes(ax, f"Threshold of {name}", "Mean excess")
    # The band is taken on the log scale, so that it stays above zero.
    log_margin = 2 * errors / means
    ax.fill_between(
        thresholds,
        means * np.exp(-log_margin),
        means * np.exp(log_margin),
        color="#d5dbe1",
        linewidth=0,
        label="± 2 s.e.",
    )
    ax.plot(thresholds, means, color=ACTUAL, linewidth=1.2, label="Observed")
    ax.set(xscale="log", yscale="log")
    legend(ax)
    return ax
