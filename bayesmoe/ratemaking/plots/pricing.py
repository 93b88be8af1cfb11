"""Plots of premiums and of a portfolio."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import UserTable, as_frame, column, is_text
from bayesmoe.data.columns.covariates import kind_of
from bayesmoe.errors import DataError
from bayesmoe.forecasts.cover import Amount, Cover
from bayesmoe.forecasts.effects import EffectMeasure, effect_draws
from bayesmoe.forecasts.measures import Forecast
from bayesmoe.forecasts.portfolio.portfolio import Portfolio
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import ResponseName, target_of, title_of
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.plots.base import INTERVAL, EstimatePlots, side_step
from bayesmoe.ratemaking.pricing.challenging import equal_bands, is_factor, segments_of
from bayesmoe.ratemaking.pricing.explaining import explain
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.tariffs import charts
from bayesmoe.tariffs.charts import (
    FITTED,
    OBSERVED,
    Axes,
    escaped,
    is_skewed,
    label_levels,
    labelled_axes,
    legend,
)
from bayesmoe.tariffs.factors import cell_text

_MOST_MARKED_POINTS = 12  # on a curve; more markers would crowd it
_LEVEL_WIDTH = 0.5  # that the points of one level share, which leaves a gap to the next

# The histogram of a total has about `_TOTAL_BINS` bins. It starts where the survival function falls
# below `_FIRST_SURVIVAL`, and ends where that is `_LAST_SURVIVAL` of its value at the VaR.
# That shows the tail beyond the VaR without squeezing the body.
_TOTAL_BINS = 90
_FIRST_SURVIVAL = 0.9999
_LAST_SURVIVAL = 1 / 8


def lift(book: Policies, bands: int, ax: Axes | None) -> Axes:
    """Draw actual and expected loss in bands of equal exposure, from the lowest rate up."""
    band = equal_bands(book.rates, book.exposure, bands) + 1
    table = _losses_by_group(book, band).rename_axis("Band of premium")
    return charts.actual_against_expected(table, f"Mean {book.title}", joined=True, ax=ax)


def actual_expected(book: Policies, by: str, ax: Axes | None) -> Axes:
    """Draw actual and expected loss for each level, or band, of the column `by`."""
    table = _losses_by_group(book, segments_of(book, by)).rename_axis(by)
    is_ordered = not is_factor(book, by)
    return charts.actual_against_expected(table, f"Mean {book.title}", joined=is_ordered, ax=ax)


def _losses_by_group(book: Policies, groups: Array) -> pd.DataFrame:
    """Each group's `exposure`, and per unit of exposure its `actual` and `expected` loss.

    `error` is two standard errors of `actual`. `groups` holds each row's group, by position.
    """
    rows = pd.DataFrame(
        {
            "exposure": book.years,
            "actual": book.losses,
            "expected": book.premiums,
            "error": (book.losses - book.premiums) ** 2,
        }
    )
    sums = rows.mul(book.counts, axis=0).groupby(groups, observed=True, dropna=False).sum()
    sums["error"] = 2 * np.sqrt(sums["error"])
    return sums.div(sums["exposure"], axis=0).assign(exposure=sums["exposure"])


def _draw_effects(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a table of effects along the first level of its index, by any second level's values."""
    values = table.index.get_level_values(0).unique().sort_values()
    has_levels = kind_of(values.to_series()) == "factor"
    has_second = table.index.nlevels > 1
    lines = list(table.groupby(level=1, observed=True)) if has_second else [(None, table)]
    for position, (level, line) in enumerate(lines):
        x = line.index.get_level_values(0)
        colour = f"C{position}" if has_second else FITTED
        if has_levels:
            x = values.get_indexer(x) + side_step(position, len(lines), _LEVEL_WIDTH)
            style = "o"
        else:
            style = "o-" if len(line) <= _MOST_MARKED_POINTS else "-"
        ax.plot(x, line["estimate"], style, color=colour, markersize=4, label=escaped(level))
        if "lower" in line and has_levels:
            ax.vlines(x, line["lower"], line["upper"], color=colour)
        elif "lower" in line:
            ax.fill_between(x, line["lower"], line["upper"], color=colour, alpha=0.2, linewidth=0)

    if has_levels:
        label_levels(ax, values)
        ax.set_xlim(-0.5, len(values) - 0.5)
    elif not is_text(values.to_series()) and is_skewed(values.to_numpy(float)):
        ax.set_xscale("log")
    if has_second:
        legend(ax, title=escaped(table.index.names[1]))


def _histogram(survival: pd.Series, level: float) -> tuple[Array, Array]:
    """The probabilities and the edges of bins that reach past the quantile at `level`.

    `survival` holds P(total > x), and is indexed by evenly spaced x.
    """
    totals = survival.index.to_numpy()
    chances = survival.to_numpy()
    least_chance = max((1 - level) * _LAST_SURVIVAL, chances[-1])
    start = int(np.argmax(chances < _FIRST_SURVIVAL))
    stop = int(np.argmax(chances <= least_chance)) + 1
    stride = max(1, (stop - start) // _TOTAL_BINS)
    bin_ends = np.arange(start, min(stop + stride, len(totals)), stride)

    probabilities = -np.diff(chances[bin_ends], prepend=1.0)
    spacing = totals[1] - totals[0]
    edges = np.r_[totals[start] - stride * spacing, totals[bin_ends]] + spacing / 2
    return probabilities, edges


def _mark_total(ax: Axes, name: str, measure: pd.DataFrame, style: str) -> None:
    """Draw a vertical line at a portfolio's measure of its total, unless that is infinite."""
    value = measure["estimate"].iloc[-1]
    if np.isfinite(value):
        decimals = 0 if value >= 1000 else 2
        ax.axvline(value, color=FITTED, linestyle=style, label=f"{name}: {value:,.{decimals}f}")


class PricingPlots(EstimatePlots):
    """Bands and bars are 95% intervals."""

    def _title(self, response: ResponseName) -> str:
        return title_of(target_of(self._estimate.model, response))

    def _observed_policies(self, data: UserTable | None, response: ResponseName) -> Policies:
        return Policies.of(self._estimate, self._estimate.user_rows(data), response).observed()

    def effect(
        self,
        covariates: str | Sequence[str] | UserTable,
        data: UserTable = None,
        measure: EffectMeasure = "mean",
        response: ResponseName = None,
        kind: str = "partial",
        ax: Axes | None = None,
    ) -> Axes:
        """`result.effect` for one covariate, or with a line for each value of a second."""
        if not isinstance(covariates, str | list | tuple):  # the rows came first, as in other plots
            covariates, data = data, covariates
        estimate = self._estimate
        rows = estimate.user_rows(data).expanded()
        effects, labels = effect_draws(estimate.draws, rows, covariates, measure, response, kind)
        table = Summary(estimate.is_point, INTERVAL).table(effects, labels)

        measure_name = measure.capitalize() if isinstance(measure, str) else "Measure"
        ax = labelled_axes(ax, table.index.names[0], f"{measure_name} of {self._title(response)}")
        _draw_effects(ax, table)
        return ax

    def lift(
        self,
        data: UserTable | None = None,
        response: ResponseName = None,
        bands: int = 10,
        ax: Axes | None = None,
    ) -> Axes:
        """Actual and expected loss, in bands of equal exposure from the lowest rate up."""
        return lift(self._observed_policies(data, response), bands, ax)

    def actual_expected(
        self,
        by: str,
        data: UserTable | None = None,
        response: ResponseName = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Actual and expected loss for each level, or band, of the column `by`."""
        if not isinstance(by, str):  # the rows came first, as in other plots
            by, data = data, by
        return actual_expected(self._observed_policies(data, response), by, ax)

    def waterfall(
        self,
        quote: UserTable | pd.Series,
        policies: UserTable | None = None,
        response: ResponseName = None,
        ax: Axes | None = None,
        *,
        extrapolate: bool = False,
        **terms: Amount | None,
    ) -> Axes:
        """`explain` for one quote: a table of one row, or a Series."""
        if isinstance(quote, pd.Series):
            quote = quote.to_frame().T.infer_objects()
        row = as_frame(quote)
        if len(row) != 1:
            raise DataError(f"A waterfall is of one quote, not {len(row):,}.")
        book = Policies.of(self._estimate, self._estimate.user_rows(policies), response, terms)
        factors = explain(book, row, extrapolate).iloc[0]
        covariates = factors.index[1:-1]  # between the base and the premium
        values = {name: cell_text(column(row, name).iloc[0]) for name in covariates}
        return charts.waterfall(factors, values, ax)

    def portfolio(
        self,
        data: UserTable | None = None,
        response: ResponseName = None,
        level: float = 0.995,
        ax: Axes | None = None,
    ) -> Axes:
        """The distribution of the rows' total loss, with its mean, VaR and CTE."""
        from matplotlib.ticker import EngFormatter

        rows = self._estimate.user_rows(data)
        cover = Cover(target_of(self._estimate.model, response))
        losses = RowLosses(self._estimate.draws, rows.frame, cover)
        losses.check()
        total = Portfolio(Forecast(losses), None, 0, rows.weights)
        survival = total.survival()
        cte = total.cte(level)

        ax = labelled_axes(ax, f"Total {self._title(response)}", "Probability")
        ax.stairs(*_histogram(survival, level), fill=True, color=OBSERVED)
        _mark_total(ax, "Mean", total.mean(), "-")
        _mark_total(ax, f"VaR {level:.1%}", total.quantile(level), "--")
        _mark_total(ax, f"CTE {level:.1%}", cte, ":")
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        legend(ax)
        return ax
