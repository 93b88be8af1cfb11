"""What the page says of actual against expected losses: in all, by peril and by period."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.periods import periods_of
from bayesmoe.data.columns.checked import column, has_column
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import is_ground_up
from bayesmoe.likelihood.description.model import CountAndSize
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.plots.base import INTERVAL
from bayesmoe.ratemaking.pricing.challenging import standard_errors_of_totals
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.trends import BookInTime
from bayesmoe.ratemaking.report.pieces import Picture, html, number
from bayesmoe.tariffs.charts import trend

_SAMPLED_POLICIES = 500  # for the posterior variance of a total; each is priced under every draw
_MOST_PERIODS = 60  # rows of a table, to keep it to about a page
_PERIODS_AHEAD = 3  # on the plot of a trend, to reach the periods that a new tariff is for


@dataclass(frozen=True, eq=False)
class ObservedBooks:
    """Policies with their recorded losses: those that were `fitted`, and any `held_out`."""

    fitted: Policies
    held_out: Policies | None

    @property
    def books(self) -> list[tuple[Policies, bool]]:
        """Each book, and whether it was held out."""
        return [(self.fitted, False), *([(self.held_out, True)] if self.held_out else [])]

    @property
    def period_column(self) -> str | None:
        """The column that matched claims to periods, or else a trend's, if every row has it."""
        model = self.fitted.model
        matched_by = model.reading.period if isinstance(model, CountAndSize) else ()
        candidates = [*matched_by[:1], *self.fitted.estimate.trends]
        return next(filter(self._is_complete, candidates), None)

    def _is_complete(self, name: str) -> bool:
        frames = [book.frame for book, _ in self.books]
        return all(has_column(rows, name) and column(rows, name).notna().all() for rows in frames)

    def totals(self, names: tuple[str, str]) -> pd.DataFrame:
        """A row of `outturn` for the fitted policies and for any held out, under these names."""
        tables = [
            outturn(book, np.full(len(book.frame), name), is_held_out)
            for name, (book, is_held_out) in zip(names, self.books)
        ]
        return pd.concat(tables)

    def by_period(self, name: str) -> pd.DataFrame:
        """The `outturn` of each period, with a column that says whether it was `held out`."""
        tables = [
            outturn(book, np.floor(periods_of(book.frame, name)).astype(int), is_held_out)
            for book, is_held_out in self.books
        ]
        return pd.concat(tables).rename_axis(name)


def observed_books(
    book: Policies, experience: Experience, held_out: Experience | None
) -> tuple[ObservedBooks | None, dict[str, ObservedBooks]]:
    """The observed policies, and those of each peril. Losses that are not ground-up give none."""
    if not is_ground_up(book.model, book.target):
        return None, {}
    fitted = book.observed()
    whole = ObservedBooks(fitted, None if held_out is None else book.with_rows(held_out).observed())
    perils = {}
    for name in book.model.parts if book.has_perils else ():
        peril = book.of_peril(name)
        fitted = peril.with_rows(book.estimate.rows_of_part(name, experience)).observed()
        new = None if held_out is None else book.estimate.rows_of_part(name, held_out)
        perils[name] = ObservedBooks(fitted, peril.with_rows(new).observed() if new else None)
    return whole, perils


def outturn(book: Policies, groups: Array, is_held_out: bool) -> pd.DataFrame:
    """For each group of some observed policies: `rows`, `actual`, `premiums` and their `ratio`.

    If the model is right, the ratio's 95% predictive interval is 1 ± `margin`. For held-out
    policies, the margin allows for parameter uncertainty, and for their period's shock.
    """
    codes, labels = pd.factorize(groups, sort=True)
    columns = {
        "rows": book.weights,
        "actual": book.counts * book.losses,
        "premiums": book.counts * book.premiums,
    }
    table = pd.DataFrame(
        {name: np.bincount(codes, values) for name, values in columns.items()}, labels
    )
    variances = (standard_errors_of_totals(book, book.premiums, codes) / table["premiums"]) ** 2
    if is_held_out:
        for code in range(len(labels)):
            totals = book.take(np.flatnonzero(codes == code)).sample(_SAMPLED_POLICIES).totals()
            variances.iloc[code] += totals.var() / totals.mean() ** 2
    return table.assign(
        ratio=table["actual"] / table["premiums"],
        margin=special.ndtri((1 + INTERVAL) / 2) * np.sqrt(variances),
        held_out=is_held_out,
    )


def _marked_labels(table: pd.DataFrame) -> list[str]:
    """The row labels of a table of `outturn`, marked where they were held out."""
    return [
        f"{label} (held out)" if is_held_out else str(label)
        for label, is_held_out in table["held_out"].items()
    ]


def outturn_as_html(table: pd.DataFrame, marks_held_out: bool = True) -> str:
    """A table of `outturn`. Unless its labels say so already, it marks what was held out."""
    labels = _marked_labels(table) if marks_held_out else list(table.index)
    shown = {
        "Rows": table["rows"].map(number),
        "Actual losses": table["actual"].map(number),
        "Premiums": table["premiums"].map(number),
        "Losses over premiums": table["ratio"].map("{:.1%}".format),
        "What chance allows": [
            f"{max(1 - margin, 0):.1%} to {1 + margin:.1%}" for margin in table["margin"]
        ],
    }
    columns = {name: list(cells) for name, cells in shown.items()}
    return html(pd.DataFrame(columns, labels), _MOST_PERIODS)


@dataclass(frozen=True)
class ByPeril:
    """Each peril's `premiums`, and its `outturn` unless losses are censored or truncated."""

    premiums: str
    outturn: str | None

    @classmethod
    def of(cls, book: Policies, perils: dict[str, ObservedBooks]) -> "ByPeril":
        """The premiums are those of the `book`, under any `at` and `averaged`."""
        rows = {
            name: _premium_of(book.of_peril(name), totals)
            for name, totals in book.totals_by_peril.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index")
        table["share"] = (table["total"] / table["total"].sum()).map("{:.1%}".format)
        totals = [observed.totals((name, name)) for name, observed in perils.items()]
        return cls(html(table), outturn_as_html(pd.concat(totals)) if totals else None)


def _premium_of(peril: Policies, totals: Array) -> dict[str, float]:
    """A peril's exposure, its rate with any interval, and the mean of its `totals` by draw."""
    summary = Summary(peril.estimate.is_point, INTERVAL)
    rates = summary(totals[:, None])[:, 0] / peril.exposure.sum()
    by_name = dict(zip(("rate", "lower", "upper"), rates))
    return {"exposure": peril.exposure.sum(), **by_name, "total": totals.mean()}


def _ratios_as_html(by_peril: dict[str, pd.DataFrame]) -> str:
    """Losses over premiums, with a row for each period and a column for each peril."""
    columns = {}
    for peril, table in by_peril.items():
        stars = np.where(np.abs(table["ratio"] - 1) > table["margin"], "*", "")
        cells = [f"{star}{ratio:.0%}" for star, ratio in zip(stars, table["ratio"])]
        columns[peril] = pd.Series(cells, _marked_labels(table))
    return html(pd.DataFrame(columns).fillna(""), _MOST_PERIODS)


@dataclass(frozen=True)
class ByPeriod:
    """Actual against expected in each period; and in `by_peril`, of each peril too."""

    column: str
    table: str
    by_peril: str | None

    @classmethod
    def of(cls, whole: ObservedBooks, perils: dict[str, ObservedBooks]) -> "ByPeriod | None":
        """There is none unless the model knows a column of periods."""
        name = whole.period_column
        if name is None:
            return None
        by_peril = {peril: observed.by_period(name) for peril, observed in perils.items()}
        table = outturn_as_html(whole.by_period(name))
        return cls(name, table, _ratios_as_html(by_peril) if perils else None)


@dataclass(frozen=True)
class TrendInTime:
    """The book's cost over the periods, and a `table` of each peril's growth."""

    column: str
    picture: Picture
    table: str

    @classmethod
    def of(cls, book: Policies, observed: ObservedBooks | None) -> "TrendInTime | None":
        """The `book` reads its own times. There is none unless its model has a trend."""
        if not book.estimate.trends:
            return None
        name = book.estimate.trends[0]
        in_time = BookInTime.of(book, name)
        overall = _growth(in_time)
        perils = book.model.parts if book.has_perils else ()
        growth = {peril: _growth(BookInTime.of(book.of_peril(peril), name)) for peril in perils}
        growth["All"] = overall
        by_period = observed.by_period(name) if observed and observed.period_column else None
        levels = _levels(in_time, by_period)
        caption = (
            "The cost of the latest fitted period's policies, had they been written in each "
            "period, with its 95% interval. Actual losses are put on the same footing."
        )
        picture = Picture.of(partial(trend, levels, f"Mean {book.title}"), caption)
        return cls(name, picture, html(pd.DataFrame.from_dict(growth, orient="index")))


def _growth(in_time: BookInTime) -> dict[str, str]:
    """A row of the table: each growth with any interval, and the size of the shocks."""
    changes = in_time.changes()
    shock = changes.pop("shock")
    is_point = in_time.latest.estimate.is_point
    row = {name: _with_interval(draws, is_point) for name, draws in changes.items()}
    return row if is_point else row | {"shocks": f"{shock.std():.1%}"}


def _with_interval(draws: Array, is_point: bool) -> str:
    summary = Summary(is_point, INTERVAL)(draws[:, None])[:, 0]
    estimate, *ends = (f"{value:+.1%}" for value in summary)
    return f"{estimate} ({' to '.join(ends)})" if ends else estimate


def _levels(in_time: BookInTime, outturn: pd.DataFrame | None) -> pd.DataFrame:
    """The rate in each period that has losses, and in a few beyond. It has their `actual` too."""
    seen = [in_time.last_period] if outturn is None else outturn.index
    periods = np.arange(min(seen), max(seen) + _PERIODS_AHEAD + 1).astype(int)
    summary = Summary(in_time.latest.estimate.is_point, INTERVAL)
    levels = summary.table(in_time.rates(periods), pd.Index(periods, name=in_time.name))
    if outturn is None:
        return levels
    sums = outturn.groupby(level=0)[["actual", "premiums"]].sum()
    return levels.assign(actual=levels["estimate"] * sums["actual"] / sums["premiums"])
