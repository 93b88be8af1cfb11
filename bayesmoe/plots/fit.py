"""Plots of how well a model fits, and of its classes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmoe.charts import tables
from bayesmoe.charts.canvas import (
    FITTED,
    OBSERVED,
    escaped,
    is_skewed,
    label_levels,
    labelled_axes,
    legend,
)
from bayesmoe.checks.goodness import GoodnessOfFit, one_count, one_response
from bayesmoe.data.columns import numbers
from bayesmoe.errors import DataError, ModelError
from bayesmoe.forecast.distinct_rows import DistinctRows, class_probabilities
from bayesmoe.forecast.request import ForecastRequest
from bayesmoe.plots.base import Canvas
from bayesmoe.summaries import parameters
from bayesmoe.tree.estimate import MixtureEstimate


def density(seen: GoodnessOfFit, ax: Any) -> Any:
    """See `FitPlots.density`."""
    if seen.discrete:
        return rootogram(seen, ax)
    values, title = seen.values, None
    if values.min() == 0:
        fitted = seen.expected_up_to(np.zeros(1))[0] / len(values)
        title = f"Zeros: {np.mean(values == 0):.2%} observed, {fitted:.2%} fitted"
    if not (values := values[values != 0]).size:
        raise DataError(f"{seen.name} is 0 in every row.")
    logarithmic, bins = is_skewed(values), int(np.clip(len(values) ** 0.45, 12, 80))
    edges = (np.geomspace if logarithmic else np.linspace)(
        values.min(), values.max() * 1.0001, bins + 1
    )
    ax = labelled_axes(ax, seen.name, "Rows")
    counts, expected = np.histogram(values, edges)[0], np.diff(seen.expected_up_to(edges))
    ax.stairs(counts, edges, fill=True, color=OBSERVED, label="Observed")
    ax.stairs(expected, edges, color=FITTED, linewidth=1.6, label="Fitted")
    ax.set_xscale("log" if logarithmic else "linear")
    if counts.max() > 30 * np.median(counts):
        ax.set(yscale="log", ylim=(0.5, 2 * counts.max()))
    legend(ax, title=title)
    return ax


def rootogram(seen: GoodnessOfFit, ax: Any) -> Any:
    """See `FitPlots.rootogram`."""
    table = seen.count_table(int(min(seen.values.max(), 60)) if seen.discrete else None)
    observed, expected = (
        np.sqrt(table["observed"].to_numpy()),
        np.sqrt(table["expected"].to_numpy()),
    )
    ax = labelled_axes(ax, seen.name, "Square root of rows")
    ax.bar(
        range(len(table)),
        observed,
        bottom=expected - observed,
        color=OBSERVED,
        label="Observed",
    )
    ax.plot(range(len(table)), expected, "o-", color=FITTED, markersize=4, label="Fitted")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    if expected.max() > 100:
        ax.set_yscale("symlog", linthresh=5)
        ax.set_ylim(min(-1, 1.5 * (expected - observed).min()), 2 * expected.max())
    label_levels(ax, table.index)
    legend(ax)
    return ax


def qq(seen: GoodnessOfFit, ax: Any) -> Any:
    """See `FitPlots.qq`."""
    residuals, n = np.sort(special.ndtri(seen.levels)), len(seen.levels)
    # Evenly spaced scores keep every point of both tails, and few of the middle.
    reach = special.ndtri(1 - 0.25 / n)
    ranks = np.unique((special.ndtr(np.linspace(-reach, reach, 600)) * n).astype(int))
    scores = special.ndtri((ranks + 0.5) / n)
    band = (special.ndtri(stats.beta.ppf(p, ranks + 1, n - ranks)) for p in (0.025, 0.975))
    ax = labelled_axes(ax, "Normal quantile", f"Residual of {seen.name}")
    ax.fill_between(scores, *band, color=OBSERVED, alpha=0.5, linewidth=0, label="95% band")
    ax.plot(scores, scores, color="black", linewidth=0.8)
    ax.plot(scores, residuals[ranks], ".", color=FITTED, markersize=4, label="Residuals")
    legend(ax)
    return ax


def mean_excess(seen: GoodnessOfFit, ax: Any) -> Any:
    """See `FitPlots.mean_excess`."""
    ax, x = (
        tables.mean_excess(pd.Series(seen.values, name=seen.name), ax),
        tables.excesses(seen.values)[0],
    )
    edges = np.unique(np.r_[x, np.geomspace(x[-1], seen.values.max(), 25)])
    above = np.maximum(seen.weights.sum() - seen.expected_up_to(edges), 1e-300)
    areas = np.cumsum((np.diff(edges) * (above[1:] + above[:-1]) / 2)[::-1])[::-1]
    ax.plot(
        edges[edges <= x[-1]],
        (areas / above[:-1])[edges[:-1] <= x[-1]],
        color=FITTED,
        label="Fitted",
    )
    legend(ax)
    return ax


class FitPlots(Canvas):
    """The fit is truncated like the data, and a censored value is drawn in its interval."""

    def _check(self, data: Any, claims: Any, name: str) -> GoodnessOfFit:
        return GoodnessOfFit.of(self._estimate, name, data, claims)

    def density(
        self, data: Any = None, response: str | None = None, ax: Any = None, *, claims: Any = None
    ) -> Any:
        """The histogram of a response with the fitted one. Zeros are reported in the legend."""
        return density(self._check(data, claims, one_response(self._estimate.model, response)), ax)

    def rootogram(
        self, data: Any = None, response: str | None = None, ax: Any = None, *, claims: Any = None
    ) -> Any:
        """Observed counts hung from the fitted ones: a bar that misses 0 is a misfit."""
        return rootogram(self._check(data, claims, one_count(self._estimate.model, response)), ax)

    def qq(
        self, data: Any = None, response: str | None = None, ax: Any = None, *, claims: Any = None
    ) -> Any:
        """Randomised quantile residuals against the normal, with a pointwise 95% band."""
        return qq(self._check(data, claims, one_response(self._estimate.model, response)), ax)

    def mean_excess(
        self, data: Any = None, response: str | None = None, ax: Any = None, *, claims: Any = None
    ) -> Any:
        """The mean excess over each threshold, of the recorded amounts and of the fit.

        The fit's is of losses up to the largest one recorded, since a heavy tail's mean lies
        beyond.
        """
        return mean_excess(
            self._check(data, claims, one_response(self._estimate.model, response)), ax
        )

    def classes(self, data: Any = None, given: Any = None, ax: Any = None) -> Any:
        """The rows' average class probabilities, before and after their history in `given`."""
        rows = self._estimate.rows(data).expanded()
        given = self._estimate.first_leaf().model.outcome_columns if given is None else given
        given = [given] if isinstance(given, str) else given
        ax = labelled_axes(ax, "Class", "Probability")
        before, after = (
            class_probabilities(
                DistinctRows.read(self._estimate.draws, rows, ForecastRequest(given=known))
            ).mean()
            for known in ((), given)
        )
        for shift, shares, colour, label in (
            (-0.2, before, OBSERVED, "From the covariates"),
            (0.2, after, FITTED, escaped(f"Given {', '.join(map(str, given))}")),
        ):
            bars = ax.bar(shares.index + shift, shares, 0.4, color=colour, label=label)
            ax.bar_label(bars, fmt="{:.2f}", fontsize=8)
        ax.set(xticks=before.index, ylim=(0, 1.3 * max(before.max(), after.max())))
        legend(ax)
        return ax

    def _pair(self, data: Any, columns: Any, ax: Any) -> tuple[Any, Any, list[str], list[bool]]:
        model, rows = self._estimate.model, self._estimate.rows(data).expanded()
        names = list(columns or (model.covariate_columns[:1] + model.outcome_columns)[:2])
        if len(names) != 2:
            raise ModelError("This plot needs two `columns`.")
        rows = rows.iloc[np.random.default_rng(0).permutation(len(rows))[:100_000]]
        values = [numbers(rows, name) for name in names]
        logs = [
            (is_skewed(v[v > 0]) and np.nanmin(v) >= 0 and np.any(v % 1 > 0)) or is_skewed(v)
            for v in values
        ]
        shown = np.all(
            [np.isfinite(v) & ((v > 0) | (not log)) for v, log in zip(values, logs)], axis=0
        )
        ax = labelled_axes(ax, *names)
        ax.set(xscale="log" if logs[0] else "linear", yscale="log" if logs[1] else "linear")
        return ax, rows[shown], names, logs

    def clusters(self, data: Any = None, columns: Any = None, ax: Any = None) -> Any:
        """Up to 5,000 rows on two `columns`, coloured by their likeliest class."""
        mode = self._estimate.at_mode()
        if not isinstance(mode, MixtureEstimate):
            raise ModelError("Each part has classes of its own. Plot one of the result's `parts`.")
        ax, rows, names, _ = self._pair(data, columns, ax)
        rows = rows.iloc[:5000]
        likeliest = mode.responsibilities(rows).argmax(0)
        for j in np.unique(likeliest):
            points = (numbers(rows, name)[likeliest == j] for name in names)
            ax.plot(*points, ".", color=f"C{j}", markersize=4, alpha=0.6, label=f"Class {j}")
        legend(ax, 6, markerscale=2.5)
        return ax

    def contours(self, data: Any = None, columns: Any = None, ax: Any = None) -> Any:
        """Rows on two `columns`, with the regions that hold 50, 80 and 95% of the fitted model."""
        from scipy.ndimage import gaussian_filter

        ax, rows, names, logs = self._pair(data, columns, ax)
        observed = [numbers(rows, name) for name in names]
        ax.plot(*(v[:3000] for v in observed), ".", color=OBSERVED, markersize=3, label="Observed")
        drawn = self._estimate.draws.simulate(
            rows.iloc[np.resize(np.arange(len(rows)), 200_000)], seed=0
        )
        with np.errstate(divide="ignore"):
            points, seen = (
                [np.log(v) if log else v for v, log in zip(own, logs)]
                for own in ([numbers(drawn, name) for name in names], observed)
            )
        limits = [
            (v.min() - 0.1 * np.ptp(v) - 1e-9, v.max() + 0.1 * np.ptp(v) + 1e-9) for v in seen
        ]
        counts, *edges = np.histogram2d(*points, bins=140, range=limits)
        height = gaussian_filter(counts, 2.0)
        ordered = np.sort(height.ravel())[::-1]
        held = {
            ordered[np.searchsorted(ordered.cumsum(), p * ordered.sum())]: f"{p:.0%}"
            for p in (0.95, 0.8, 0.5)
        }
        centres = [(e[1:] + e[:-1]) / 2 for e in edges]
        grid = [np.exp(c) if log else c for c, log in zip(centres, logs)]
        ax.clabel(
            ax.contour(*grid, height.T, sorted(held), colors=FITTED, linewidths=1.2, zorder=3),
            fmt=held,
            fontsize=8,
        )
        ax.plot([], [], color=FITTED, label="Fitted")
        legend(ax)
        return ax

    def history(self, ax: Any = None) -> Any:
        """How far the objective was below its final value at each step of the fit."""
        histories = {
            path: parameters.history(leaf) for path, leaf in self._estimate.lead.leaves().items()
        }
        if all(history.empty for history in histories.values()):
            raise ModelError("These parameters were given, so they have no history.")
        ax = labelled_axes(ax, "Step", "Objective still to gain")
        for path, history in histories.items():
            for stage, own in (history.iloc[-1] - history).groupby("stage", sort=False):
                label = {"ecm": "ECM", "shapes": "Shape moves"}.get(stage, stage.capitalize())
                ax.plot(
                    own.index.get_level_values("step"), own, ".", label=": ".join([*path, label])
                )
        ax.set_yscale("symlog", linthresh=1e-3)
        legend(ax)
        return ax
