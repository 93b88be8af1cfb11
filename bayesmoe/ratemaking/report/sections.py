"""What the page says of one priced target. Figures are formatted text, and tables are HTML."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.bad_rows import skipping_bad_rows
from bayesmoe.data.columns.checked import column
from bayesmoe.data.columns.privacy import rough, without_rows_named
from bayesmoe.errors import ModelError, already_checked, warn
from bayesmoe.estimates.checks.goodness import GoodnessOfFit
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import Target, claims_in, names_of
from bayesmoe.likelihood.description.model import response_of
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.plots.base import INTERVAL
from bayesmoe.ratemaking.plots.fit import mean_excess
from bayesmoe.ratemaking.plots.pricing import lift
from bayesmoe.ratemaking.pricing import layers
from bayesmoe.ratemaking.pricing.challenging import LIFT_BANDS, Current, gini_of_ranks, ranks
from bayesmoe.ratemaking.pricing.distilling import tariff_of
from bayesmoe.ratemaking.pricing.explaining import usual_value
from bayesmoe.ratemaking.pricing.limits import Limits
from bayesmoe.ratemaking.pricing.policies import Policies, typical_draws
from bayesmoe.ratemaking.report.outturn import (
    ByPeril,
    ByPeriod,
    TrendInTime,
    observed_books,
    outturn_as_html,
)
from bayesmoe.ratemaking.report.pieces import Picture, html, number
from bayesmoe.ratemaking.report.rating import AgainstCurrent, RatingFactors, UnderCap
from bayesmoe.tariffs import charts
from bayesmoe.tariffs.charts import Axes
from bayesmoe.tariffs.factors import cell_text
from bayesmoe.tariffs.schedule import NO_PERIL
from bayesmoe.tariffs.tariff import Tariff, tariff_examples

# Increased-limit factors are ratios of totals, which a sample gives closely in far less time.
_POLICIES_OF_LIMITS = 500  # evenly from cheap to dear
_DRAWS_OF_LIMITS = 200
_LEAST_DISTINCT_LOSSES = 30  # for the page to speak of large ones; fewer show no tail
# The rows of two tables that are read at a glance.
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
        if book.is_sum_of_perils:
            totals = np.sum(list(book.totals_by_peril.values()), axis=0)[:, None]
        else:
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
    """How well the premiums of observed policies rank their losses."""

    gini: str
    picture: Picture

    @classmethod
    def of(cls, book: Policies) -> "LiftCheck":
        gini = gini_of_ranks(ranks(book.rates), book.counts * book.losses, book.exposure)
        caption = "Policies in order of their rate, in ten bands of equal exposure."
        return cls(f"{gini:.3f}", Picture.of(partial(lift, book, LIFT_BANDS), caption))


@dataclass(frozen=True, eq=False)
class _Amounts:
    """The recorded `values` of a target's amounts, and what draws their mean excess.

    Attributes:
        are_single: Whether each is one loss, and not the mean of several claims.
    """

    values: Array
    are_single: bool
    draw: Callable[[Axes], Axes]

    @classmethod
    def of(cls, book: Policies, experience: Experience) -> "_Amounts":
        name = names_of(book.target)[-1]
        are_means = bool(response_of(book.model, name).averaged)
        if book.has_perils:
            amounts, weights = layers.claims_of(book.estimate, experience)
            values = Experience(pd.DataFrame({name: amounts}), weights).expanded()[name].to_numpy()
            return cls(values, not are_means, lambda ax: charts.mean_excess(values, ax=ax))
        part, rows = book.estimate.part_modelling(name, experience)
        frame = rows.expanded()
        are_means = are_means and bool(np.any(claims_in(book.model, rows.frame, (name,)) > 1))

        def draw(ax: Axes) -> Axes:
            return mean_excess(GoodnessOfFit(typical_draws(part), Experience.of(frame), name), ax)

        return cls(pd.to_numeric(column(frame, name)).to_numpy(float), not are_means, draw)


@dataclass(frozen=True)
class LargeLosses:
    """The tail of the recorded amounts.

    Attributes:
        share: The share of the total that the largest 1% of the losses make up.
        start, largest: Roughly where those losses begin and end.
        limits: A table of increased-limit factors.
    """

    share: str
    start: str
    largest: str
    picture: Picture
    limits: str

    @classmethod
    def of(cls, book: Policies, amounts: _Amounts) -> "LargeLosses | None":
        """There is none for a count, a signed response, means of claims, or few distinct losses."""
        expert = response_of(book.model, names_of(book.target)[-1]).listed[0]
        losses = np.sort(amounts.values[amounts.values > 0])
        if (
            not amounts.are_single
            or expert.discrete
            or expert.signed
            or len(np.unique(losses)) < _LEAST_DISTINCT_LOSSES
        ):
            return None
        thinned = book.sample(_POLICIES_OF_LIMITS, book.rates)
        if not book.estimate.is_point:
            thinned = replace(thinned, estimate=book.estimate.thinned(_DRAWS_OF_LIMITS))
        factors = layers.limit_factors(thinned, _round_limits(losses), (), INTERVAL).loc["limit"]
        top_percent = losses[-max(1, len(losses) // 100) :]
        return cls(
            share=f"{top_percent.sum() / losses.sum():.0%}",
            start=number(rough(top_percent[0])),
            largest=number(rough(losses[-1])),
            picture=Picture.of(amounts.draw, "The mean excess over each threshold."),
            limits=html(factors.rename(index=number).rename_axis("limit")),
        )


def _round_limits(losses: Array) -> list[float]:
    """Round amounts from about the median loss to about the largest."""
    wanted = np.geomspace(np.median(losses), losses.max(), _LISTED_LIMITS)
    distances = np.abs(np.log(_ROUND_AMOUNTS[:, None] / wanted))
    return np.unique(_ROUND_AMOUNTS[distances.argmin(0)]).tolist()


@already_checked()
def _sample_premiums(book: Policies, tariff: Tariff | None) -> str:
    """A table of quotes that are made up from any tariff's tables, with the model's premiums.

    In a column that has no table, they all have the book's usual value.
    """
    quotes = tariff_examples(tariff, _SAMPLE_PREMIUMS) if tariff else pd.DataFrame(index=[0])
    names = list(dict.fromkeys([*book.rating_factors, *book.cover_flags]))
    for name in names:
        if name not in quotes:
            quotes[name] = usual_value(book, name).repeat(len(quotes)).array

    def price(rows: pd.DataFrame) -> pd.DataFrame:
        return book.forecast(book.draws, annual=True, frame=rows).means().summary(INTERVAL)

    premiums = skipping_bad_rows(price, quotes).drop(columns="reason").dropna()
    table = pd.concat([quotes[names].map(cell_text), premiums], axis=1, join="inner")
    return html(table, index=False)


@dataclass(frozen=True)
class Request:
    """What a user asks of a report, beside its rows. `Fit.report` documents the fields."""

    current: Current | None = None
    tariff: Tariff | None = None
    cap: float | None = None

    def __post_init__(self) -> None:
        if self.cap is not None and not isinstance(self.current, str):
            raise ModelError("`cap` needs `current`, as the column of the premiums in force.")


@dataclass(frozen=True)
class Section:
    """Everything on one target, in the order of the page's headings. A new table is a field here.

    What is `None` is left off the page. Censored or truncated losses have no `totals` or `lift`.
    """

    title: str
    totals: str | None
    headline: Headline
    adjustments: tuple[str, ...]  # what `at` and `averaged` did to the premiums
    by_peril: ByPeril | None
    by_period: ByPeriod | None
    trend: TrendInTime | None
    lift: LiftCheck | None
    against_current: AgainstCurrent | None
    under_cap: UnderCap | None
    refusal: str | None  # why there is no tariff, and so no `rating_factors`
    rating_factors: dict[str, RatingFactors]  # by peril; without perils, one entry with no name
    large_losses: LargeLosses | None
    sample_premiums: str

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        target: Target,
        experience: Experience,
        held_out: Experience | None,
        request: Request,
    ) -> "Section":
        """If the target's mean may be infinite, it is capped at about the largest loss.

        Recorded losses are held against each policy's own premium, from before `at` or `averaged`.
        """
        book = Policies.of(estimate, experience, target)
        tariff = request.tariff
        if tariff and tariff.title != book.title:
            warn(f"The tariff is of {tariff.title}, and the report of {book.title}.", UserWarning)
        amounts = _Amounts.of(book, experience)
        headline = Headline.of(book)
        if headline.infinite:
            cap = rough(np.nanmax(amounts.values))
            book = book.up_to(cap)
            headline = replace(Headline.of(book), infinite=headline.infinite, cap=number(cap))
        holdout = None if held_out is None else book.with_rows(held_out)
        is_adjusted = estimate.unadjusted is not estimate
        as_fitted = replace(book, estimate=estimate.unadjusted) if is_adjusted else book
        observed, perils = observed_books(as_fitted, experience, held_out)

        refusal = None
        try:
            tariff = tariff or tariff_of(book, {}, None, INTERVAL, Limits())
        except ModelError as error:  # such as premiums of 0, which no relativities give
            refusal = without_rows_named(str(error))
        fitted = {name: peril.fitted for name, peril in perils.items()}
        totals = against_current = under_cap = None
        if observed:
            fitted[NO_PERIL] = observed.fitted
            table = observed.totals(("These policies", "Held out of the fit"))
            totals = outturn_as_html(table, marks_held_out=False)
        if request.current is not None:
            against_current = AgainstCurrent.of(holdout or book, request.current, tariff)
        if request.cap is not None and tariff is not None:
            renewals = book if holdout is None else book.joined_with(holdout)
            under_cap = UnderCap.of(renewals, tariff, str(request.current), request.cap)

        return cls(
            title=book.title,
            totals=totals,
            headline=headline,
            adjustments=estimate.notes[len(as_fitted.estimate.notes) :],
            by_peril=ByPeril.of(book, perils) if book.has_perils else None,
            by_period=ByPeriod.of(observed, perils) if observed else None,
            trend=TrendInTime.of(as_fitted, observed),
            lift=LiftCheck.of(observed.held_out or observed.fitted) if observed else None,
            against_current=against_current,
            under_cap=under_cap,
            refusal=refusal,
            rating_factors=RatingFactors.by_peril(tariff, fitted) if tariff else {},
            large_losses=LargeLosses.of(book, amounts),
            sample_premiums=_sample_premiums(book, tariff),
        )
