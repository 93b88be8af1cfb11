"""Plots of the latent classes, and of where the rows lie on two columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import UserTable, numbers
from bayesmoe.errors import ModelError
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.forecasts.cover import ForecastRequest
from bayesmoe.forecasts.distinct_rows import DistinctRows, class_probabilities
from bayesmoe.likelihood.description.response import Key
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.plots.base import EstimatePlots, axis_scale, midpoints
from bayesmoe.tariffs.charts import (
    FITTED,
    OBSERVED,
    Axes,
    escaped,
    is_skewed,
    labelled_axes,
    legend,
)

_BAR_WIDTH = 0.4  # of each of a class's two bars, which leaves a gap between classes
_MOST_ROWS = 100_000  # that a plot of two columns reads, to bound its time
# More points than these would hide one another, or the contours.
_CLUSTER_POINTS = 5000
_CONTOUR_POINTS = 3000

# Contours are those of a smoothed histogram of simulated rows. More rows cost time, and more
# smoothing costs detail; both steady the lines.
_SIMULATED_ROWS = 200_000
_BINS = 140  # on each side
_SMOOTHING = 2.0  # the standard deviation of the kernel, in bins
_MARGIN = 0.1  # beyond the observed values, as a share of their range
_CONTOUR_SHARES = (0.95, 0.8, 0.5)


@dataclass(frozen=True)
class _ScatterAxis:
    """The column that runs along one side of a scatter plot, and its scale."""

    column: str
    logarithmic: bool

    def values(self, rows: pd.DataFrame) -> Array:
        return numbers(rows, self.column)

    def can_show(self, rows: pd.DataFrame) -> Array:
        """Which rows have a place on the axis."""
        values = self.values(rows)
        finite = np.isfinite(values)
        return finite & (values > 0) if self.logarithmic else finite

    @np.errstate(divide="ignore")
    def positions(self, rows: pd.DataFrame) -> Array:
        """Where the rows lie along the axis: their values, or the values' logarithms."""
        values = self.values(rows)
        return np.log(values) if self.logarithmic else values

    def values_at(self, positions: Array) -> Array:
        """The values that lie at some positions along the axis."""
        return np.exp(positions) if self.logarithmic else positions

    def extent(self, rows: pd.DataFrame) -> tuple[float, float]:
        """The least and the greatest of the rows' positions, with a margin that is never 0."""
        positions = self.positions(rows)
        margin = _MARGIN * np.ptp(positions) + 1e-9
        return positions.min() - margin, positions.max() + margin


@dataclass(frozen=True, eq=False)
class _Scatter:
    """Two columns, and in random order the `rows` that can be shown on both."""

    x: _ScatterAxis
    y: _ScatterAxis
    rows: pd.DataFrame

    @classmethod
    def of(
        cls, estimate: Estimate, data: UserTable | None, columns: Sequence[str] | None
    ) -> "_Scatter":
        """By default the columns are the first two of a modelled covariate and the responses."""
        model = estimate.model
        rows = estimate.user_rows(data).expanded()
        names = list(columns or (model.covariate_columns[:1] + model.outcome_columns)[:2])
        if len(names) != 2:
            raise ModelError("This plot needs two `columns`.")
        rows = rows.iloc[np.random.default_rng(0).permutation(len(rows))[:_MOST_ROWS]]
        x, y = (_ScatterAxis(name, _needs_log_axis(numbers(rows, name))) for name in names)
        return cls(x, y, rows[x.can_show(rows) & y.can_show(rows)])

    def axes(self, ax: Axes | None) -> Axes:
        """The axes `ax`, or new ones, with the columns' names and scales."""
        ax = labelled_axes(ax, self.x.column, self.y.column)
        ax.set(xscale=axis_scale(self.x.logarithmic), yscale=axis_scale(self.y.logarithmic))
        return ax

    def points(self, rows: pd.DataFrame) -> tuple[Array, Array]:
        return self.x.values(rows), self.y.values(rows)


def _needs_log_axis(values: Array) -> bool:
    """Whether the values are skewed. Zeros among amounts are overlooked, but not among counts."""
    are_amounts = np.nanmin(values) >= 0 and np.any(values % 1 > 0)
    return is_skewed(values[values > 0] if are_amounts else values)


def _draw_contours(ax: Axes, scatter: _Scatter, simulated: pd.DataFrame) -> None:
    """Outline the smallest regions that hold each of `_CONTOUR_SHARES` of the simulated rows."""
    from scipy.ndimage import gaussian_filter

    x, y = scatter.x, scatter.y
    extent = [x.extent(scatter.rows), y.extent(scatter.rows)]
    counts, x_edges, y_edges = np.histogram2d(
        x.positions(simulated), y.positions(simulated), bins=_BINS, range=extent
    )
    heights = gaussian_filter(counts, _SMOOTHING)

    highest_first = np.sort(heights.ravel())[::-1]
    labels = {}
    for share in _CONTOUR_SHARES:
        last_bin = np.searchsorted(highest_first.cumsum(), share * highest_first.sum())
        labels[highest_first[last_bin]] = f"{share:.0%}"

    grid = (x.values_at(midpoints(x_edges)), y.values_at(midpoints(y_edges)))
    lines = ax.contour(*grid, heights.T, sorted(labels), colors=FITTED, linewidths=1.2, zorder=3)
    ax.clabel(lines, fmt=labels, fontsize=8)
    ax.plot([], [], color=FITTED, label="Fitted")  # contours have no entry in a legend


def _class_shares(estimate: Estimate, rows: pd.DataFrame, given: Sequence[Key]) -> pd.Series:
    """Each class's probability given the responses `given`, averaged over the rows."""
    distinct = DistinctRows.read(estimate.draws, rows, ForecastRequest(given=given))
    return class_probabilities(distinct).mean()


def _draw_shares(ax: Axes, shares: pd.Series, shift: float, colour: str, label: str) -> None:
    """Draw a bar for each class, `shift` to its right, with its height written on it."""
    bars = ax.bar(shares.index + shift, shares, _BAR_WIDTH, color=colour, label=label)
    ax.bar_label(bars, fmt="{:.2f}", fontsize=8)


class ClassPlots(EstimatePlots):
    """Rows count as often as their weights say."""

    def classes(
        self,
        data: UserTable | None = None,
        given: str | Sequence[Key] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The rows' average class probabilities, before and after their history in `given`."""
        rows = self._estimate.user_rows(data).expanded()
        if given is None:
            given = self._estimate.first_leaf().model.outcome_columns
        elif isinstance(given, str):
            given = [given]
        before = _class_shares(self._estimate, rows, ())
        after = _class_shares(self._estimate, rows, given)

        ax = labelled_axes(ax, "Class", "Probability")
        history = ", ".join(map(str, given))
        _draw_shares(ax, before, -_BAR_WIDTH / 2, OBSERVED, "From the covariates")
        _draw_shares(ax, after, _BAR_WIDTH / 2, FITTED, escaped(f"Given {history}"))
        ax.set(xticks=before.index, ylim=(0, 1.3 * max(before.max(), after.max())))
        legend(ax)
        return ax

    def clusters(
        self,
        data: UserTable | None = None,
        columns: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Up to 5,000 rows on two `columns`, coloured by their likeliest class."""
        mode = self._estimate.at_mode().lead
        if not isinstance(mode, MixtureEstimate):
            raise ModelError("Each part has classes of its own. Plot one of the result's `parts`.")
        scatter = _Scatter.of(self._estimate, data, columns)
        rows = scatter.rows.iloc[:_CLUSTER_POINTS]
        likeliest = mode.responsibilities(rows).argmax(0)

        ax = scatter.axes(ax)
        for number in np.unique(likeliest):
            points = scatter.points(rows[likeliest == number])
            label = f"Class {number}"
            ax.plot(*points, ".", color=f"C{number}", markersize=4, alpha=0.6, label=label)
        legend(ax, columns=6, markerscale=2.5)
        return ax

    def contours(
        self,
        data: UserTable | None = None,
        columns: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Rows on two `columns`, with the regions that hold 50, 80 and 95% of the fitted model."""
        scatter = _Scatter.of(self._estimate, data, columns)
        rows = scatter.rows
        repeated = rows.iloc[np.resize(np.arange(len(rows)), _SIMULATED_ROWS)]
        simulated = self._estimate.draws.simulate(repeated, seed=0)

        ax = scatter.axes(ax)
        points = scatter.points(rows.iloc[:_CONTOUR_POINTS])
        ax.plot(*points, ".", color=OBSERVED, markersize=3, label="Observed")
        _draw_contours(ax, scatter, simulated)
        legend(ax)
        return ax
