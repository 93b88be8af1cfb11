"""Charts of rates, relativities and factors."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.charts.canvas import (
    ACTUAL,
    CURRENT,
    FITTED,
    axes,
    exposure_bars,
    label_levels,
    legend,
    plain,
)
from bayesmoe.errors import DataError

MOST_LEVELS = 40  # that a chart can name; it shows those with the most exposure


def _largest(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[
        np.sort(np.argsort(-table["exposure"].to_numpy(), kind="stable")[:MOST_LEVELS])
    ]


def _title(name: Any, shown: int, levels: int) -> str:
    return str(name) if shown == levels else f"{name}: the {shown} largest of {levels:,}"


def against(table: pd.DataFrame, y: str, joined: bool, ax: Any) -> Any:
    """`actual` ± `error` and `expected`, over bars of `exposure`."""
    shown = _largest(table)
    ax, x = axes(ax, _title(table.index.name, len(shown), len(table)), y), np.arange(len(shown))
    exposure_bars(ax, x, shown["exposure"])
    ax.errorbar(
        x,
        shown["actual"],
        shown["error"],
        fmt="o",
        color=ACTUAL,
        markersize=4,
        elinewidth=0.8,
        label="Actual ± 2 s.e.",
    )
    ax.plot(
        x,
        shown["expected"],
        "D-" if joined else "D",
        color=FITTED,
        markersize=4,
        label="Expected",
        zorder=3,
    )
    label_levels(ax, [f"{v:.6g}" if isinstance(v, float) else v for v in shown.index])
    top = min(
        (shown["actual"] + shown["error"]).max(), 1.5 * shown[["actual", "expected"]].max(axis=None)
    )
    ax.set_ylim(min(0, shown["actual"].min()), 1.05 * max(top, shown["expected"].max()))
    legend(ax)
    return ax


def double_lift(table: pd.DataFrame, ax: Any) -> Any:
    """`actual`, `new` and `current` by band."""
    ax, x = (
        axes(ax, "Band of new premium over current", "Per unit of exposure"),
        table.index.to_numpy(),
    )
    for name, colour, style in (
        ("actual", ACTUAL, "o:"),
        ("new", FITTED, "D-"),
        ("current", CURRENT, "s-"),
    ):
        ax.plot(x, table[name], style, color=colour, markersize=4, label=name.capitalize())
    ax.set(xticks=x, ylim=(0, None))
    legend(ax)
    return ax


def _two_way(table: pd.DataFrame, titles: list[list[str]], ax: Any) -> Any:
    values = (
        np.where(table["exposure"] > 0, table["relativity"], np.nan).reshape(len(titles[0]), -1).T
    )
    ax, reach = axes(ax, *table.index.names), max(np.nanmax(np.abs(np.log(values))), 0.01)
    from matplotlib.colors import LogNorm

    image = ax.imshow(
        values, cmap="RdBu_r", norm=LogNorm(*np.exp([-reach, reach])), aspect="auto", origin="lower"
    )
    bar = ax.figure.colorbar(
        image, ax=ax, label="Relativity", ticks=np.exp([-reach, 0, reach]), format="{x:.2f}"
    )
    bar.minorticks_off()
    label_levels(ax, titles[0])
    ax.set_yticks(
        range(len(titles[1])), [plain(name[:20]) for name in titles[1]], fontsize="x-small"
    )
    return ax


def relativities(table: pd.DataFrame, titles: list[list[str]], banded: bool, ax: Any) -> Any:
    """A tariff's table, whose sides have these `titles`."""
    if len(titles) > 1:
        return _two_way(table, titles, ax)
    named = table.set_axis(titles[0])
    shown = named if banded else _largest(named)
    title = _title(table.index.name, len(shown), len(table))
    ax = axes(ax, f"{title}: bands, by their start" if banded else title, "Relativity")
    x = np.arange(len(shown))
    exposure_bars(ax, x, shown["exposure"])
    ax.axhline(1, color="black", linewidth=0.6)
    if shown["lower"].notna().any():
        ax.vlines(x, shown["lower"], shown["upper"], color=FITTED, linewidth=0.8, label="Interval")
    ax.plot(
        x,
        shown["relativity"],
        "o-" if banded else "o",
        color=FITTED,
        markersize=3.5,
        linewidth=1,
        label="Relativity",
    )
    label_levels(
        ax, [name.split(" to under")[0] for name in shown.index] if banded else shown.index
    )
    upper = shown["upper"].where(shown["exposure"] > 0)  # an unseen level's would flatten the rest
    ax.set_ylim(0, 1.05 * np.nanmax([*shown["relativity"], *upper]))
    legend(ax)
    return ax


def waterfall(factors: pd.Series, values: dict[str, Any], ax: Any) -> Any:
    """From `base` to `premium` by each factor, the largest first."""
    steps = factors.drop(["base", "premium"])
    steps = steps.iloc[np.argsort(-np.abs(np.log(steps.to_numpy() + 1e-300)), kind="stable")]
    levels, ax = factors["base"] * np.r_[1, steps.cumprod()], axes(ax, "Premium", "")
    starts, ends = np.r_[0, levels[:-1], 0], np.r_[levels, levels[-1]]
    colours = [ACTUAL, *(CURRENT if step > 1 else FITTED for step in steps), ACTUAL]
    ax.barh(range(len(ends)), ends - starts, left=starts, color=colours)
    money = [f"{own:,.2f}" if own >= 1 else f"{own:.3g}" for own in levels[[0, -1]]]
    for k, text in enumerate([money[0], *(f"× {step:.3f}" for step in steps), money[1]]):
        ax.annotate(
            text, (max(starts[k], ends[k]), k), (4, 0), textcoords="offset points", va="center"
        )
    names = [plain(f"{name} = {values[name]}"[:34]) for name in steps.index]
    ax.set_yticks(range(len(ends)), ["Base", *names, "Premium"])
    ax.set(xlim=(0, 1.2 * levels.max()), ylim=(len(ends) - 0.5, -0.5))
    return ax


def excesses(values: Array) -> tuple[Array, Array, Array]:
    """Thresholds with ten values or more above, each one's mean excess, and its standard error."""
    ordered = np.sort(values[np.isfinite(values) & (values > 0)])
    if len(ordered) < 20:
        raise DataError(f"A mean excess needs 20 positive amounts, not {len(ordered)}.")
    thresholds = np.geomspace(ordered[len(ordered) // 4], ordered[-11], 80)
    tails = [ordered[ordered > own] - own for own in thresholds[thresholds < ordered[-1]]]
    means, errors = (
        np.array([[t.mean(), t.std() / np.sqrt(len(t))] for t in tails]).reshape(-1, 2).T
    )
    return thresholds[: len(tails)], means, errors


def mean_excess(amounts: Any, ax: Any = None) -> Any:
    """Plot the mean excess of some claims over each threshold, to choose one for `Spliced`.

    A Pareto tail begins where the curve starts to rise steadily. Returns the matplotlib axes.
    """
    x, mean, error = excesses(np.asarray(amounts, float))
    ax = axes(ax, f"Threshold of {getattr(amounts, 'name', None) or 'the amount'}", "Mean excess")
    ax.fill_between(
        x,
        mean * np.exp(-2 * error / mean),
        mean * np.exp(2 * error / mean),
        color="#d5dbe1",
        linewidth=0,
        label="± 2 s.e.",
    )
    ax.plot(x, mean, color=ACTUAL, linewidth=1.2, label="Observed")
    ax.set(xscale="log", yscale="log")
    legend(ax)
    return ax
