"""What the page says of the tariff: against the one in force, under a cap, and table by table."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayesmoe.data.claims.periods import periods_of
from bayesmoe.data.columns.checked import has_column
from bayesmoe.ratemaking.plots.base import INTERVAL
from bayesmoe.ratemaking.plots.pricing import actual_expected
from bayesmoe.ratemaking.pricing.challenging import Current, challenge, tariff_premiums
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.report.outturn import ObservedBooks
from bayesmoe.ratemaking.report.pieces import Picture, html, number
from bayesmoe.tariffs.schedule import NO_PERIL
from bayesmoe.tariffs.tables import Table
from bayesmoe.tariffs.tariff import Tariff, capped, peril_contents_of

_LISTED_ROWS = 200  # of a table of relativities; the workbook has them all


@dataclass(frozen=True)
class AgainstCurrent:
    """A `Challenge` of the premiums in force, which documents these fields.

    Its `segments` are just those that the losses bear out, and `None` if there are none.
    """

    verdict: str
    is_won: bool
    scale: float
    picture: Picture
    scores: str
    movements: str
    segments: str | None

    @classmethod
    def of(cls, book: Policies, current: Current, tariff: Tariff | None) -> "AgainstCurrent":
        """The challenger is the tariff as it stands, if there is one, and else the model."""
        new = tariff_premiums(tariff, book) if tariff else None
        outcome = challenge(book, current, INTERVAL, seed=0, new=new)
        mispriced = outcome.segments[outcome.segments["borne out"]].drop(columns="borne out")
        caption = "Double lift: the better premiums follow the actual losses."
        return cls(
            verdict=outcome.verdict,
            is_won=outcome.winner == "new",
            scale=outcome.scale,
            picture=Picture.of(outcome.plot, caption),
            scores=html(outcome.scores.rename(index=str.capitalize)),
            movements=html(_with_percentages(outcome.movements)),
            segments=html(_with_percentages(mispriced)) if len(mispriced) else None,
        )


def _with_percentages(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(change=table["change"].map("{:+.1%}".format))


@dataclass(frozen=True)
class UnderCap:
    """What a cap on each renewal's change does to the premium. `rows` says which policies renew."""

    cap: str
    rows: str
    forgone: str
    share: str
    table: str

    @classmethod
    def of(cls, renewals: Policies, tariff: Tariff, current: str, cap: float) -> "UnderCap":
        """The policies of the latest period renew; or all, if the model knows no periods."""
        rows = "these policies"
        name = ObservedBooks(renewals, None).period_column
        if name:
            periods = np.floor(periods_of(renewals.frame, name))
            renewals = renewals.take(np.flatnonzero(periods == periods.max()))
            rows = f"the policies of {periods.max():.0f}"
        new = tariff_premiums(tariff, renewals)
        charged = capped(new, renewals.frame, current, cap)

        kinds = {"Held down": charged < new, "Held up": charged > new, "Not capped": charged == new}
        columns = {"policies": 1.0, "tariff": new, "charged": charged, "forgone": new - charged}
        by_row = pd.DataFrame(columns).mul(renewals.counts, axis=0)
        table = pd.DataFrame({kind: by_row[mask].sum() for kind, mask in kinds.items()}).T
        table.loc["All"] = by_row.sum()
        forgone, total = table.loc["All", ["forgone", "tariff"]]
        return cls(f"{100 * cap:g}%", rows, number(forgone), f"{forgone / total:.1%}", html(table))


@dataclass(frozen=True)
class ShownTable:
    """One table of a tariff, with its pictures."""

    name: str
    pictures: list[Picture]
    table: str
    is_curved: bool

    @classmethod
    def of(cls, tariff: Tariff, table: Table, observed: Policies | None) -> "ShownTable":
        """A one-way table also shows the losses of any `observed` policies."""
        pictures = []
        if observed and len(table.factors) == 1 and has_column(observed.frame, table.name):
            draw = partial(actual_expected, observed, table.name)
            pictures.append(Picture.of(draw, "Actual against expected."))
        if len(table.layout) > 1:
            draw = partial(tariff.plot, table.name)
            pictures.append(Picture.of(draw, "Relativities, with all else held."))
        return cls(table.name, pictures, _table_as_html(table), table.curve is not None)


def _table_as_html(table: Table) -> str:
    """A two-way table as a grid of its relativities, and any other as a list with its details."""
    rows = table.layout
    if rows.is_crossed and len(rows.factors) == 2:
        down, across = (
            pd.Index(factor.titles[: factor.shown], name=factor.column) for factor in rows.factors
        )
        cells = table.relativities[rows.is_shown].reshape(len(down), len(across))
        return html(pd.DataFrame(cells, down, across).map("{:.3f}".format), _LISTED_ROWS)
    frame = table.frame(["relativity", *table.details]).dropna(axis=1, how="all")
    multiples = frame.columns.drop("exposure", errors="ignore")
    frame[multiples] = frame[multiples].map("{:.3f}".format, na_action="ignore")
    titles = np.array(rows.titles, object)[rows.is_shown]
    index = pd.MultiIndex.from_arrays(titles.T, names=rows.columns)
    return html(frame.set_axis(index), _LISTED_ROWS)


@dataclass(frozen=True)
class RatingFactors:
    """A tariff's tables.

    Attributes:
        multipliers: The offsets whose exponentials it multiplies by.
        spread: How its rates compare with the model's.
        complaint: Where too many of them are far off.
        deviance, subsidies: What a committee's limits cost, and the largest that they make.
    """

    tables: list[ShownTable]
    base: str
    multipliers: list[str]
    spread: str | None
    complaint: str | None
    deviance: str | None
    subsidies: str | None

    @classmethod
    def by_peril(cls, tariff: Tariff, observed: dict[str, Policies]) -> dict[str, "RatingFactors"]:
        """The rating factors of each of a tariff's parts, or just its own under no name."""
        parts = tariff.parts or {NO_PERIL: tariff}
        return {name: cls.of(part, observed.get(name)) for name, part in parts.items()}

    @classmethod
    def of(cls, tariff: Tariff, observed: Policies | None) -> "RatingFactors":
        schedule = peril_contents_of(tariff).schedule
        errors, limits = tariff.errors, tariff.limits
        spread = None
        if errors:
            ratios = errors.quantiles[[0.0, 0.05, 0.95, 1.0]]
            least, low, high, most = (f"{ratio:.2f}" for ratio in ratios)
            spread = (
                "As it was made, it is within 0.5% of the model for every policy."
                if least == most == "1.00"
                else f"As it was made, it charges {low} to {high} times the model's premium for "
                f"nine tenths of the exposure, and {least} to {most} times for all of it."
            )
        return cls(
            tables=[ShownTable.of(tariff, table, observed) for table in schedule.tables],
            base=number(tariff.base),
            multipliers=[multiplier.offset for multiplier in schedule.multipliers],
            spread=spread,
            complaint=errors.summary if errors and errors.complaint else None,
            deviance=number(limits.deviance) if limits else None,
            subsidies=html(limits.largest) if limits and not limits.largest.empty else None,
        )
