"""What the page says of one priced target. Figures are formatted text, and tables are HTML."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.checks.goodness import POOLED_DRAWS, GoodnessOfFit
from bayesmoe.data.columns import column, has_column
from bayesmoe.data.experience import Experience
from bayesmoe.distributions.totals import Aggregate
from bayesmoe.errors import ModelError
from bayesmoe.forecast.cover import Cover
from bayesmoe.forecast.recorded import is_ground_up
from bayesmoe.forecast.summary import Summary
from bayesmoe.forecast.targets import Target, names_of
from bayesmoe.plots.fit import mean_excess
from bayesmoe.plots.pricing import actual_expected, lift
from bayesmoe.pricing import layers
from bayesmoe.pricing.challenging import Current, challenge
from bayesmoe.pricing.distilling import distil
from bayesmoe.pricing.lorenz import gini_of_ranks, ranks
from bayesmoe.pricing.policies import Policies
from bayesmoe.report.pieces import INTERVAL, Picture, html, number
from bayesmoe.spec.model import response_of
from bayesmoe.tariff.tariff import Tariff, factors_of
from bayesmoe.tree.estimate import Estimate

_LIFT_BANDS = 10
_TWO_WAY_TABLES = 5
_LISTED_ROWS = 200  # of a table of relativities; the workbook has them all
_LEAST_DISTINCT_LOSSES = 30  # for the page to speak of large ones
_LISTED_LOSSES = 5
_LISTED_LIMITS = 6
_SAMPLE_PREMIUMS = 8
#: 1, 2 and 5 times the powers of ten.
_ROUND_AMOUNTS = np.outer(10.0 ** np.arange(-3, 15), [1, 2, 5]).ravel()


@dataclass(frozen=True)
class Headline:
    """The book's pure premium.

    Attributes:
        rate: The premium per `unit` of exposure.
        interval: The two ends of the rate's interval. It is empty for a point estimate.
        infinite: The share of the draws under which the ground-up premium is infinite.
        cap: The limit that every premium has, if that share is above 0.
    """

    rate: str
    interval: list[str]
    unit: str
    total: str
    infinite: float
    cap: str | None = None

    @classmethod
    def of(cls, book: Policies) -> "Headline":
        totals = replace(book, weights=book.counts).totals()[:, None]
        summary = Summary(book.estimate.draws.point, INTERVAL)
        rate, *interval = summary(totals / book.exposure.sum())[:, 0]
        return cls(
            rate=number(rate),
            interval=[number(end) for end in interval],
            unit=f"unit of {book.exposure_column}" if book.exposure_column else "row",
            total=number(float(totals.mean())),
            infinite=float(np.isinf(totals).mean()),
        )


@dataclass(frozen=True)
class LiftCheck:
    """How the premiums of observed policies compare with their losses, in total and in order."""

    rows: str
    actual: str
    expected: str
    gini: str
    picture: Picture

    @classmethod
    def of(cls, book: Policies) -> "LiftCheck":
        gini = gini_of_ranks(ranks(book.rates), book.counts * book.losses, book.exposure)
        caption = "Policies in order of their rate, in ten bands of equal exposure."
        return cls(
            rows=number(float(book.weights.sum())),
            actual=number(book.counts @ book.losses),
            expected=number(book.counts @ book.premiums),
            gini=f"{gini:.3f}",
            picture=Picture.of(partial(lift, book, _LIFT_BANDS), caption),
        )


@dataclass(frozen=True)
class AgainstCurrent:
    """A `Challenge` of the premiums in force, which documents these fields."""

    scale: float
    picture: Picture
    scores: str
    movements: str
    segments: str

    @classmethod
    def of(cls, book: Policies, current: Current) -> "AgainstCurrent":
        outcome = challenge(book, current, INTERVAL, seed=0)
        caption = "Double lift: the better premiums follow the actual losses."
        return cls(
            scale=outcome.scale,
            picture=Picture.of(outcome.plot, caption),
            scores=html(outcome.scores),
            movements=html(_with_percentages(outcome.movements)),
            segments=html(_with_percentages(outcome.segments)),
        )


def _with_percentages(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its column `change` as signed percentages."""
    return table.assign(change=table["change"].map("{:+.1%}".format))


@dataclass(frozen=True)
class ShownTable:
    """One table of a tariff, with its pictures."""

    name: str
    pictures: list[Picture]
    table: str

    @classmethod
    def of(cls, tariff: Tariff, name: str, observed: Policies | None) -> "ShownTable":
        """A one-way table also shows the losses of any `observed` policies."""
        factors = factors_of(tariff)[name]
        pictures = []
        if observed and len(factors) == 1:
            draw = partial(actual_expected, observed, name)
            pictures.append(Picture.of(draw, "Actual against expected."))
        pictures.append(Picture.of(partial(tariff.plot, name), "Relativities, with all else held."))

        table = tariff.tables[name]
        titles = [factor.titles for factor in factors]
        index = pd.MultiIndex.from_product(titles, names=table.index.names)
        return cls(name, pictures, html(table.set_axis(index), _LISTED_ROWS))


@dataclass(frozen=True)
class RatingFactors:
    """The tariff that is closest to the premiums; or why it was `refused`, and no tables."""

    tables: list[ShownTable]
    base: str = ""
    fidelity: str = ""
    refused: str | None = None

    @classmethod
    def of(cls, book: Policies, observed: Policies | None) -> "RatingFactors":
        try:
            tariff = distil(book, bands={}, pairs=_TWO_WAY_TABLES, interval=INTERVAL)
        except ModelError as error:  # such as premiums of 0, which no relativities give
            return cls([], refused=str(error))
        tables = [ShownTable.of(tariff, name, observed) for name in tariff.tables]
        return cls(tables, number(tariff.base), f"{tariff.fidelity:.1%}")


@dataclass(frozen=True, eq=False)
class _Amounts:
    """The column `name` of a target's amounts, the `part` that models it, and that part's rows."""

    name: str
    part: Estimate
    rows: Experience

    @classmethod
    def of(cls, book: Policies, experience: Experience) -> "_Amounts":
        name = names_of(book.target)[-1]
        return cls(name, *book.estimate.part_modelling(name, experience))

    @property
    def values(self) -> Array:
        return pd.to_numeric(column(self.rows.frame, self.name)).to_numpy(float)

    def goodness(self) -> GoodnessOfFit:
        draws = self.part.draws.thinned(POOLED_DRAWS)
        return GoodnessOfFit(draws, Experience.of(self.rows.expanded()), self.name)


@dataclass(frozen=True)
class LargeLosses:
    """The tail of the recorded amounts.

    Attributes:
        share: That of the largest 1% of the losses in their total.
        largest: The few largest.
        limits: A table of increased-limit factors.
    """

    share: str
    largest: str
    picture: Picture
    limits: str

    @classmethod
    def of(cls, book: Policies, amounts: _Amounts) -> "LargeLosses | None":
        """There is none for a count, for a signed response, or for few distinct losses."""
        expert = response_of(book.model, amounts.name).listed[0]
        values = amounts.values
        losses = np.sort(values[values > 0])
        if expert.discrete or expert.signed or len(np.unique(losses)) < _LEAST_DISTINCT_LOSSES:
            return None
        factors = layers.limit_factors(book, _round_limits(losses), (), INTERVAL).loc["limit"]
        top_percent = losses[-max(1, len(losses) // 100) :]
        draw = partial(mean_excess, amounts.goodness())
        return cls(
            share=f"{top_percent.sum() / losses.sum():.0%}",
            largest=", ".join(number(loss) for loss in losses[::-1][:_LISTED_LOSSES]),
            picture=Picture.of(draw, "The mean excess over each threshold."),
            limits=html(factors.rename(index=number).rename_axis("limit")),
        )


def _round_limits(losses: Array) -> list[float]:
    """Round amounts from about the median loss to about the largest."""
    wanted = np.geomspace(np.median(losses), losses.max(), _LISTED_LIMITS)
    distances = np.abs(np.log(_ROUND_AMOUNTS[:, None] / wanted))
    return np.unique(_ROUND_AMOUNTS[distances.argmin(0)]).tolist()


def _sample_premiums(book: Policies) -> str:
    """A table of a few evenly spaced policies, with what prices them and their premiums."""
    positions = np.linspace(0, len(book.frame) - 1, _SAMPLE_PREMIUMS).astype(int)
    policies = book.frame.iloc[np.unique(positions)]
    names = list(book.model.rating_factors)
    if book.exposure_column:
        names.append(book.exposure_column)
    columns = {name: column(policies, name).array for name in names if has_column(policies, name)}
    inputs = pd.DataFrame(columns, range(len(policies)))
    premiums = book.forecast(book.draws, frame=policies).means().summary(INTERVAL)
    return html(pd.concat([inputs, premiums.reset_index(drop=True)], axis=1), index=False)


@dataclass(frozen=True)
class Section:
    """Everything on one target. Censored or truncated losses have no `check`."""

    title: str
    headline: Headline
    check: LiftCheck | None
    challenge: AgainstCurrent | None
    factors: RatingFactors
    large: LargeLosses | None
    examples: str

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        target: Target,
        experience: Experience,
        held_out: Experience | None,
        current: Current | None,
    ) -> "Section":
        """If the target's mean may be infinite, it is capped at the largest loss."""
        book = Policies.of(estimate, experience, target)
        holdout = None if held_out is None else Policies.of(estimate, held_out, target)
        amounts = _Amounts.of(book, experience)

        headline = Headline.of(book)
        if headline.infinite:
            cap = float(np.nanmax(amounts.values))
            cover = book.cover.with_layer(0, cap, per_claim=isinstance(book.target, Aggregate))
            book = replace(book, cover=cover)
            holdout = replace(holdout, cover=cover) if holdout else None
            headline = replace(Headline.of(book), infinite=headline.infinite, cap=number(cap))

        observed = book.observed() if is_ground_up(book.model, book.target) else None
        judged = holdout.observed() if holdout and observed else observed
        examples = _sample_premiums(book)
        check = LiftCheck.of(judged) if judged else None
        against_current = None
        if current is not None:
            uncapped = replace(judged or book, cover=Cover(book.target))
            against_current = AgainstCurrent.of(uncapped, current)
        return cls(
            title=book.title,
            headline=headline,
            check=check,
            challenge=against_current,
            factors=RatingFactors.of(book, observed),
            large=LargeLosses.of(book, amounts),
            examples=examples,
        )
