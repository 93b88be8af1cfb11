"""What the page says of actual against expected losses: in all, by period and by peril."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.claims.periods import periods_of
from bayesmoe.data.columns.checked import column, has_column
from bayesmoe.likelihood.description.pair import CountAndSize
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.segments import errors_of_totals
from bayesmoe.ratemaking.report.pieces import INTERVAL, html, number

_SAMPLED_POLICIES = 500  # for how far the draws move a total
_MOST_PERIODS = 60


@dataclass(frozen=True, eq=False)
class Judged:
    """Policies with their recorded losses: those that were `fitted`, and any `held_out`."""

    fitted: Policies
    held_out: Policies | None

    @property
    def books(self) -> list[tuple[Policies, bool]]:
        """Each, and whether it is new to the fit."""
        return [(self.fitted, False), *([(self.held_out, True)] if self.held_out else [])]

    @property
    def period_column(self) -> str | None:
        """That by which claims found their policies, or else a trend's, if every row has it."""
        model = self.fitted.model
        matched_by = model.matching.period if isinstance(model, CountAndSize) else ()
        candidates = [*matched_by[:1], *self.fitted.estimate.trends]
        return next(filter(self._is_complete, candidates), None)

    def _is_complete(self, name: str) -> bool:
        frames = [book.frame for book, _ in self.books]
        return all(has_column(rows, name) and column(rows, name).notna().all() for rows in frames)

    def totals(self, names: tuple[str, str]) -> pd.DataFrame:
        """A row of `outturn` for the fitted policies and for any held out, under these names."""
        tables = [
            outturn(book, np.full(len(book.frame), name), is_new)
            for name, (book, is_new) in zip(names, self.books)
        ]
        return pd.concat(tables)

    def by_period(self, name: str) -> pd.DataFrame:
        """The `outturn` of each period, with a column that says whether it was `held out`."""
        tables = [
            outturn(book, np.floor(periods_of(book.frame, name)).astype(int), is_new)
            for book, is_new in self.books
        ]
        return pd.concat(tables).rename_axis(name)


def outturn(book: Policies, groups: Array, is_new: bool) -> pd.DataFrame:
    """For each group of some observed policies: `rows`, `actual`, `premiums` and their `ratio`.

    By chance, the ratio would lie within `reach` of 1 if the model were right. For policies that
    are new to the fit, that allows for the premiums' own uncertainty, and for their period's shock.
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
    variances = (errors_of_totals(book, book.premiums, codes) / table["premiums"]) ** 2
    if is_new:
        for code in range(len(labels)):
            totals = book.take(np.flatnonzero(codes == code)).sample(_SAMPLED_POLICIES).totals()
            variances.iloc[code] += totals.var() / totals.mean() ** 2
    return table.assign(
        ratio=table["actual"] / table["premiums"],
        reach=special.ndtri((1 + INTERVAL) / 2) * np.sqrt(variances),
        held_out=is_new,
    )


def _marked_labels(table: pd.DataFrame) -> list[str]:
    """Those of a table of `outturn`, which say what was held out."""
    return [
        f"{label} (held out)" if is_new else str(label)
        for label, is_new in table["held_out"].items()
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
            f"{max(1 - reach, 0):.1%} to {1 + reach:.1%}" for reach in table["reach"]
        ],
    }
    return html(
        pd.DataFrame({name: list(cells) for name, cells in shown.items()}, labels), _MOST_PERIODS
    )


def ratios_as_html(by_peril: dict[str, pd.DataFrame]) -> str:
    """Losses over premiums, with a row for each period and a column for each peril."""
    columns = {}
    for peril, table in by_peril.items():
        stars = np.where(np.abs(table["ratio"] - 1) > table["reach"], "*", "")
        cells = [f"{star}{ratio:.0%}" for star, ratio in zip(stars, table["ratio"])]
        columns[peril] = pd.Series(cells, _marked_labels(table))
    return html(pd.DataFrame(columns).fillna(""), _MOST_PERIODS)
