"""Plots of how well a model fits, and of how the fit was reached."""

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import DataError, ModelError
from bayesmoe.estimates.checks.goodness import GoodnessOfFit, one_count, one_response
from bayesmoe.estimates.summaries import parameters
from bayesmoe.ratemaking.plots.base import BAND_LEVELS, EstimatePlots, axis_scale, midpoints
from bayesmoe.tariffs import charts
from bayesmoe.tariffs.charts import (
    FITTED,
    OBSERVED,
    Axes,
    is_skewed,
    label_levels,
    labelled_axes,
    legend,
)

#: A histogram of n values has n to this power of bins, a little under the square-root rule's,
#: within limits that keep it readable.
_BINS_POWER = 0.45
_FEWEST_BINS, _MOST_BINS = 12, 80
#: Puts the last edge of a histogram above the largest value.
_JUST_OVER_ONE = 1.0001
#: A bin with more than this many times the median bin's rows would dwarf it on a linear axis.
_TALL_BIN = 30
#: A rootogram's last bar is for this count and all above it, so that the bars stay apart.
_LARGEST_COUNT = 60
#: A bar taller than this, the root of its rows, would dwarf the misfits on a linear axis.
_TALL_ROOT = 100
_MOST_RESIDUALS = 600  # that a QQ plot shows, to keep a vector image small
_TAIL_POINTS = 25  # from the last threshold to the largest loss, for the fit's mean excess
_STAGE_NAMES = {"ecm": "ECM", "shapes": "Shape moves"}


def density(goodness: GoodnessOfFit, ax: Axes | None) -> Axes:
    """Draw the histogram of the amounts but 0, with the fitted one. A count gets a rootogram."""
    if goodness.discrete:
        return rootogram(goodness, ax)
    values = goodness.values[goodness.values != 0]
    title = None
    if goodness.values.min() == 0:
        fitted_zeros = goodness.expected_up_to(np.zeros(1))[0] / len(goodness.values)
        title = f"Zeros: {np.mean(goodness.values == 0):.2%} observed, {fitted_zeros:.2%} fitted"
    if not values.size:
        raise DataError(f"{goodness.name} is 0 in every row.")

    logarithmic = is_skewed(values)
    bins = int(np.clip(len(values) ** _BINS_POWER, _FEWEST_BINS, _MOST_BINS))
    spaced = np.geomspace if logarithmic else np.linspace  # so that the bins look equally wide
    edges = spaced(values.min(), values.max() * _JUST_OVER_ONE, bins + 1)
    observed, _ = np.histogram(values, edges)
    expected = np.diff(goodness.expected_up_to(edges))

    ax = labelled_axes(ax, goodness.name, "Rows")
    ax.stairs(observed, edges, fill=True, color=OBSERVED, label="Observed")
    ax.stairs(expected, edges, color=FITTED, linewidth=1.6, label="Fitted")
    ax.set_xscale(axis_scale(logarithmic))
    if observed.max() > _TALL_BIN * np.median(observed):
        ax.set(yscale="log", ylim=(0.5, 2 * observed.max()))
    legend(ax, title=title)
    return ax


def rootogram(goodness: GoodnessOfFit, ax: Axes | None) -> Axes:
    """Draw the root of the rows with each count, as bars that hang from the fitted roots."""
    largest = int(min(goodness.values.max(), _LARGEST_COUNT)) if goodness.discrete else None
    table = goodness.count_table(largest)
    observed = np.sqrt(table["observed"].to_numpy())
    expected = np.sqrt(table["expected"].to_numpy())
    misfit = expected - observed
    positions = range(len(table))

    ax = labelled_axes(ax, goodness.name, "Square root of rows")
    ax.bar(positions, observed, bottom=misfit, color=OBSERVED, label="Observed")
    ax.plot(positions, expected, "o-", color=FITTED, markersize=4, label="Fitted")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    if expected.max() > _TALL_ROOT:
        ax.set_yscale("symlog", linthresh=5)
        ax.set_ylim(min(-1, 1.5 * misfit.min()), 2 * expected.max())
    label_levels(ax, table.index)
    legend(ax)
    return ax


def qq(goodness: GoodnessOfFit, ax: Axes | None) -> Axes:
    """Draw the sorted residuals against normal quantiles, with a pointwise band."""
    residuals = np.sort(special.ndtri(goodness.levels))
    count = len(residuals)
    # Evenly spaced normal quantiles keep every point of both tails, and few of the middle.
    furthest = special.ndtri(1 - 0.25 / count)
    shown_levels = special.ndtr(np.linspace(-furthest, furthest, _MOST_RESIDUALS))
    ranks = np.unique((shown_levels * count).astype(int))
    quantiles = special.ndtri((ranks + 0.5) / count)
    # The k-th smallest of n uniform values is Beta(k, n + 1 − k), and ranks count from 0.
    band = [special.ndtri(stats.beta.ppf(level, ranks + 1, count - ranks)) for level in BAND_LEVELS]

    ax = labelled_axes(ax, "Normal quantile", f"Residual of {goodness.name}")
    ax.fill_between(quantiles, *band, color=OBSERVED, alpha=0.5, linewidth=0, label="95% band")
    ax.plot(quantiles, quantiles, color="black", linewidth=0.8)
    ax.plot(quantiles, residuals[ranks], ".", color=FITTED, markersize=4, label="Residuals")
    legend(ax)
    return ax


def mean_excess(goodness: GoodnessOfFit, ax: Axes | None) -> Axes:
    """Draw the mean excess of the recorded amounts, and that of the fit.

    The fit's at u is ∫ S(x) dx / S(u), for the survival function S, with x from u to the largest
    recorded amount.
    """
    ax = charts.mean_excess(pd.Series(goodness.values, name=goodness.name), ax)
    thresholds = charts.excesses(goodness.values).thresholds
    tail = np.geomspace(thresholds[-1], goodness.values.max(), _TAIL_POINTS)
    edges = np.unique(np.concatenate([thresholds, tail]))
    rows_above = goodness.weights.sum() - goodness.expected_up_to(edges)
    rows_above = np.maximum(rows_above, 1e-300)  # since it divides
    trapezoids = np.diff(edges) * midpoints(rows_above)
    area_above = np.cumsum(trapezoids[::-1])[::-1]
    fitted = area_above / rows_above[:-1]

    shown = edges <= thresholds[-1]
    ax.plot(edges[shown], fitted[shown[:-1]], color=FITTED, label="Fitted")
    legend(ax)
    return ax


class FitPlots(EstimatePlots):
    """The fit is truncated like the data, and a censored value is drawn in its interval."""

    def density(
        self,
        data: UserTable | None = None,
        response: str | None = None,
        ax: Axes | None = None,
        *,
        claims: UserTable | None = None,
    ) -> Axes:
        """The histogram of a response with the fitted one. Zeros are reported in the legend.

        For a `FrequencySeverity` result, `claims` are the claims of `data`.
        """
        name = one_response(self._estimate.model, response)
        return density(GoodnessOfFit.of(self._estimate, name, data, claims), ax)

    def rootogram(
        self,
        data: UserTable | None = None,
        response: str | None = None,
        ax: Axes | None = None,
        *,
        claims: UserTable | None = None,
    ) -> Axes:
        """Observed counts hung from the fitted ones: a bar that misses 0 is a misfit.

        For a `FrequencySeverity` result, `claims` are the claims of `data`.
        """
        name = one_count(self._estimate.model, response)
        return rootogram(GoodnessOfFit.of(self._estimate, name, data, claims), ax)

    def qq(
        self,
        data: UserTable | None = None,
        response: str | None = None,
        ax: Axes | None = None,
        *,
        claims: UserTable | None = None,
    ) -> Axes:
        """Randomised quantile residuals against the normal, with a pointwise 95% band.

        For a `FrequencySeverity` result, `claims` are the claims of `data`.
        """
        name = one_response(self._estimate.model, response)
        return qq(GoodnessOfFit.of(self._estimate, name, data, claims), ax)

    def mean_excess(
        self,
        data: UserTable | None = None,
        response: str | None = None,
        ax: Axes | None = None,
        *,
        claims: UserTable | None = None,
    ) -> Axes:
        """The mean excess over each threshold, of the recorded amounts and of the fit.

        The fit's is of losses up to the largest one recorded, since a heavy tail's mean lies
        beyond. For a `FrequencySeverity` result, `claims` are the claims of `data`.
        """
        name = one_response(self._estimate.model, response)
        return mean_excess(GoodnessOfFit.of(self._estimate, name, data, claims), ax)

    def history(self, ax: Axes | None = None) -> Axes:
        """How far the objective was below its final value at each step of the fit."""
        leaves = self._estimate.lead.leaves()
        if all(leaf.record.method == "given" for leaf in leaves.values()):
            raise ModelError("These parameters were given, so they have no history.")
        ax = labelled_axes(ax, "Step", "Objective still to gain")
        for path, leaf in leaves.items():
            history = parameters.history(leaf)
            if history.empty:  # only steps that gain are recorded, and there may be none
                continue
            to_gain = history.iloc[-1] - history
            for stage, of_stage in to_gain.groupby("stage", sort=False):
                label = ": ".join([*path, _STAGE_NAMES.get(stage, stage.capitalize())])
                ax.plot(of_stage.index.get_level_values("step"), of_stage, ".", label=label)
        ax.set_yscale("symlog", linthresh=1e-3)
        if ax.lines:
            legend(ax)
        return ax
