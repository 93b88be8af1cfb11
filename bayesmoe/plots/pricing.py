"""Plots of premiums and of a portfolio."""

from typing import Any

import numpy as np
import pandas as pd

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
from bayesmoe.data.columns import as_frame, column, is_text
from bayesmoe.data.covariates import kind_of
from bayesmoe.data.levels import spelling
from bayesmoe.errors import DataError
from bayesmoe.forecast.cover import Cover
from bayesmoe.forecast.effects import banded, effect_draws
from bayesmoe.forecast.measures import Forecast
from bayesmoe.forecast.row_losses import RowLosses
from bayesmoe.forecast.summary import Summary
from bayesmoe.forecast.targets import target_of, title_of
from bayesmoe.plots.base import Canvas
from bayesmoe.portfolio.portfolio import Portfolio
from bayesmoe.pricing.explaining import explain
from bayesmoe.pricing.lorenz import equal_bands
from bayesmoe.pricing.policies import Policies


def _against(book: Policies, groups: Any, name: str, joined: bool, ax: Any) -> Any:
    rows = {
        "exposure": book.years,
        "actual": book.losses,
        "expected": book.premiums,
        "error": (book.losses - book.premiums) ** 2,
    }
    sums = (
        pd.DataFrame(rows)
        .mul(book.counts, axis=0)
        .groupby(groups, observed=True, dropna=False)
        .sum()
    )
    sums["error"] = 2 * np.sqrt(sums["error"])
    table = sums.div(sums["exposure"], axis=0).assign(exposure=sums["exposure"]).rename_axis(name)
    return tables.actual_against_expected(table, f"Mean {book.title}", joined, ax)


def lift(book: Policies, bands: int, ax: Any) -> Any:
    """See `PricingPlots.lift`."""
    return _against(
        book, equal_bands(book.rates, book.exposure, bands) + 1, "Band of premium", True, ax
    )


def actual_expected(book: Policies, by: str, ax: Any) -> Any:
    """See `PricingPlots.actual_expected`."""
    values = column(book.frame, by)
    return _against(
        book, banded(values).reset_index(drop=True), by, kind_of(values) != "factor", ax
    )


class PricingPlots(Canvas):
    """Bands and bars are 95% intervals."""

    def _name(self, response: Any) -> str:
        return title_of(target_of(self._estimate.model, response))

    def effect(
        self,
        covariates: Any,
        data: Any = None,
        measure: Any = "mean",
        response: Any = None,
        kind: str = "partial",
        ax: Any = None,
    ) -> Any:
        """`result.effect` for one covariate, or with a line for each value of a second."""
        if not isinstance(covariates, str | list | tuple):  # the rows first, as in other plots
            covariates, data = data, covariates
        rows = self._estimate.rows(data).expanded()
        found = effect_draws(self._estimate.draws, rows, covariates, measure, response, kind)
        table = Summary(self._estimate.is_point, 0.95).table(*found)
        what = measure.capitalize() if isinstance(measure, str) else "Measure"
        ax = labelled_axes(ax, table.index.names[0], f"{what} of {self._name(response)}")
        values = table.index.get_level_values(0).unique().sort_values()
        factor, two = kind_of(values.to_series()) == "factor", table.index.nlevels > 1
        lines = list(table.groupby(level=1, observed=True)) if two else [(None, table)]
        for k, (label, own) in enumerate(lines):
            x, colour = own.index.get_level_values(0), f"C{k}" if two else FITTED
            x = values.get_indexer(x) + 0.5 * ((k + 0.5) / len(lines) - 0.5) if factor else x
            ax.plot(
                x,
                own["estimate"],
                "o" if factor else "o-" if len(own) <= 12 else "-",
                color=colour,
                markersize=4,
                label=escaped(label),
            )
            if "lower" in own and factor:
                ax.vlines(x, own["lower"], own["upper"], color=colour)
            elif "lower" in own:
                ax.fill_between(x, own["lower"], own["upper"], color=colour, alpha=0.2, linewidth=0)
        if factor:
            label_levels(ax, values)
            ax.set_xlim(-0.5, len(values) - 0.5)
        elif not is_text(values.to_series()) and is_skewed(values.to_numpy(float)):
            ax.set_xscale("log")
        if two:
            legend(ax, title=escaped(table.index.names[1]))
        return ax

    def _book(self, data: Any, response: Any) -> Policies:
        return Policies.of(self._estimate, self._estimate.rows(data), response).observed()

    def lift(self, data: Any = None, response: Any = None, bands: int = 10, ax: Any = None) -> Any:
        """Actual and expected loss, in bands of equal exposure from the lowest rate up."""
        return lift(self._book(data, response), bands, ax)

    def actual_expected(
        self, by: str, data: Any = None, response: Any = None, ax: Any = None
    ) -> Any:
        """Actual and expected loss for each level, or band, of the column `by`."""
        if not isinstance(by, str):
            by, data = data, by
        return actual_expected(self._book(data, response), by, ax)

    def waterfall(
        self, quote: Any, policies: Any = None, response: Any = None, ax: Any = None, **terms: Any
    ) -> Any:
        """`explain` for one quote: a table of one row, or a Series."""
        row = (
            quote.to_frame().T.infer_objects() if isinstance(quote, pd.Series) else as_frame(quote)
        )
        if len(row) != 1:
            raise DataError(f"A waterfall is of one quote, not {len(row):,}.")
        book = Policies.of(self._estimate, self._estimate.rows(policies), response, terms)
        factors = explain(book, row).iloc[0]
        return tables.waterfall(
            factors, {n: spelling(column(row, n).iloc[0]) for n in factors.index[1:-1]}, ax
        )

    def portfolio(
        self, data: Any = None, response: Any = None, level: float = 0.995, ax: Any = None
    ) -> Any:
        """The distribution of the rows' total loss, with its mean, VaR and CTE."""
        from matplotlib.ticker import EngFormatter

        rows = self._estimate.rows(data)
        cover = Cover(target_of(self._estimate.model, response))
        losses = RowLosses(self._estimate.draws, rows.frame, cover)
        losses.check()
        book = Portfolio(Forecast(losses), None, 0, rows.weights)
        survival, cte = book.survival(), book.cte(level)["estimate"].iloc[-1]
        marks = {"Mean": book.mean(), f"VaR {level:.1%}": book.quantile(level)}
        x, tail = survival.index.to_numpy(), survival.to_numpy()
        stop = np.argmax(tail <= max((1 - level) / 8, tail[-1])) + 1
        start = np.argmax(tail < 0.9999)
        stride = max(1, (stop - start) // 90)
        at = np.arange(start, min(stop + stride, len(x)), stride)
        masses = -np.diff(np.r_[1.0, tail[at]])
        ax = labelled_axes(ax, f"Total {self._name(response)}", "Probability")
        ax.stairs(
            masses,
            np.r_[x[start] - stride * (x[1] - x[0]), x[at]] + (x[1] - x[0]) / 2,
            fill=True,
            color=OBSERVED,
        )
        values = {name: table["estimate"].iloc[-1] for name, table in marks.items()} | {
            f"CTE {level:.1%}": cte
        }
        for (name, value), style in zip(values.items(), ("-", "--", ":")):
            if np.isfinite(value):
                ax.axvline(
                    value,
                    color=FITTED,
                    linestyle=style,
                    label=f"{name}: {value:,.{0 if value >= 1000 else 2}f}",
                )
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        legend(ax)
        return ax
