"""Plots of premiums and of a portfolio."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column, is_text, numbers
from bayesmoe.errors import ModelError
from bayesmoe.forecast.effects import banded
from bayesmoe.forecast.ensemble import key_of
from bayesmoe.forecast.measures import Forecast
from bayesmoe.forecast.scene import names_of, target_of
from bayesmoe.plots.canvas import FITTED, OBSERVED, Canvas, axes, is_skewed, label_levels, plain


class PricingPlots(Canvas):
    """Bands and bars are 95% intervals."""

    def _name(self, response: Any) -> str:
        target = target_of(self._result.model, response)
        return (" + " if isinstance(target, tuple) else " × ").join(names_of(target))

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
        table = self._result.effect(
            self._result._rows(data), covariates, measure, response, kind=kind
        )
        what = measure.capitalize() if isinstance(measure, str) else "Measure"
        ax = axes(ax, table.index.names[0], f"{what} of {self._name(response)}")
        values = table.index.get_level_values(0).unique().sort_values()
        factor, two = is_text(values.to_series()), table.index.nlevels > 1
        lines = list(table.groupby(level=1, observed=True)) if two else [(None, table)]
        for k, (label, own) in enumerate(lines):
            x, colour = own.index.get_level_values(0), f"C{k}" if two else FITTED
            x = values.get_indexer(x) + 0.5 * ((k + 0.5) / len(lines) - 0.5) if factor else x
            ax.plot(
                x,
                own["estimate"],
                "o" if factor else "o-",
                color=colour,
                markersize=4,
                label=plain(label),
            )
            if "lower" in own and factor:
                ax.vlines(x, own["lower"], own["upper"], color=colour)
            elif "lower" in own:
                ax.fill_between(x, own["lower"], own["upper"], color=colour, alpha=0.2, linewidth=0)
        if factor:
            label_levels(ax, values)
            ax.set_xlim(-0.5, len(values) - 0.5)
        elif values.min() > 0 and is_skewed(values.to_numpy(float)):
            ax.set_xscale("log")
        if two:
            ax.legend(title=plain(table.index.names[1]), frameon=False)
        return ax

    def _actuals(self, data: Any, response: Any) -> tuple[pd.DataFrame, Array, Array]:
        """The rows with a recorded loss, that loss, and its premium."""
        result, rows = self._result, self._result._rows(data)
        target = target_of(result.model, response)
        if any(
            result.model.responses[key_of(result.model, n)].incomplete for n in names_of(target)
        ):
            raise ModelError(
                "Premiums are for the ground-up loss, and these losses are censored or truncated. "
                "Use plot.density or plot.qq, which compare like with like."
            )
        parts = [numbers(rows, name) for name in names_of(target)]
        actual: Array = (
            sum(parts)
            if isinstance(target, tuple)
            else np.where(parts[0] > 0, parts[0] * parts[1], parts[0])
        )
        rows, actual = rows[~np.isnan(actual)], actual[~np.isnan(actual)]
        return (
            rows,
            actual,
            Forecast(result._ensemble.thinned(100), rows, target).mean()["estimate"].to_numpy(),
        )

    def _against(self, ax: Any, bands: Any, actual: Array, expected: Array) -> Any:
        grouped = pd.DataFrame({"actual": actual, "expected": expected}).groupby(
            bands, observed=True
        )
        means, x = grouped.mean(), np.arange(grouped.ngroups)
        error = 2 * grouped["actual"].sem().fillna(0)
        ax.bar(
            x,
            means["actual"],
            yerr=error,
            color=OBSERVED,
            ecolor="#6b7682",
            label="Actual ± 2 s.e.",
        )
        ax.plot(x, means["expected"], "o-", color=FITTED, markersize=4, label="Expected")
        label_levels(ax, [f"{v:.4g}" if isinstance(v, float) else v for v in means.index])
        ax.margins(y=0.15)
        ax.legend(frameon=False, ncols=2, loc="upper left")
        return ax

    def lift(self, data: Any = None, response: Any = None, bands: int = 10, ax: Any = None) -> Any:
        """Actual and expected loss, in bands of rows from the lowest premium to the highest."""
        _, actual, expected = self._actuals(data, response)
        # Equal premiums share a band, so that the order of the rows cannot pass for lift.
        ranks = pd.Series(expected).rank(method="min").to_numpy() - 1
        ax = axes(ax, "Band of premium", f"Mean {self._name(response)}")
        return self._against(ax, (ranks * bands // len(ranks)).astype(int) + 1, actual, expected)

    def actual_expected(
        self, by: str, data: Any = None, response: Any = None, ax: Any = None
    ) -> Any:
        """Actual and expected loss for each level, or band, of the column `by`."""
        if not isinstance(by, str):
            by, data = data, by
        rows, actual, expected = self._actuals(data, response)
        ax = axes(ax, by, f"Mean {self._name(response)}")
        return self._against(ax, banded(column(rows, by)).reset_index(drop=True), actual, expected)

    def portfolio(
        self, data: Any = None, response: Any = None, level: float = 0.995, ax: Any = None
    ) -> Any:
        """The distribution of the rows' total loss, with its mean, VaR and CTE."""
        from matplotlib.ticker import EngFormatter

        book = self._result.portfolio(self._result._rows(data), response)
        survival, cte = book.survival(), book.cte(level)["estimate"].iloc[-1]
        marks = {"Mean": book.mean(), f"VaR {level:.1%}": book.quantile(level)}
        x, tail = survival.index.to_numpy(), survival.to_numpy()
        stop = np.argmax(tail <= max((1 - level) / 8, tail[-1])) + 1
        start = np.argmax(tail < 0.9999)
        stride = max(1, (stop - start) // 90)
        at = np.arange(start, min(stop + stride, len(x)), stride)
        masses = -np.diff(np.r_[1.0, tail[at]])
        ax = axes(ax, f"Total {self._name(response)}", "Probability")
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
        ax.legend(loc="upper right", framealpha=1, edgecolor="white")
        return ax
