"""From a result's premiums to a tariff: its tables' relativities, intervals and errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, require_columns
from bayesmoe.errors import DataError, ModelError, already_checked, require_count, warn
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.summary import Summary
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.limits import Fixed, Limits, base_rows_of
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.probing import copies_with, narrowed
from bayesmoe.ratemaking.pricing.projection import sum_of_squares
from bayesmoe.ratemaking.pricing.reading_off import TableLogs
from bayesmoe.ratemaking.pricing.refitting import cost_of_limits, within_limits
from bayesmoe.ratemaking.pricing.relativities import TableFitter
from bayesmoe.ratemaking.pricing.structure import ChosenBands, Structure, choose_structure
from bayesmoe.tariffs.accuracy import TariffErrors
from bayesmoe.tariffs.files import Contents, Kept, Origin
from bayesmoe.tariffs.quotes import Quotes
from bayesmoe.tariffs.schedule import Schedule
from bayesmoe.tariffs.tables import Table

_NO_VARIANCE = 1e-18  # log premiums with a variance below this differ only by rounding
_PROBED_POLICIES = 20
_PROPORTIONAL = 0.01  # the share by which rates times periods may miss the premiums, unremarked
_TESTED_POLICIES = 20_000
#: Beyond a number's fitted range by these multiples of it, the tariff is held against the model.
_BEYOND = np.array([0.01, 0.2, 1.0])
_FOLLOWING = 1e-6


@dataclass(frozen=True, eq=False)
class Distilled:
    """One peril's tariff before any limits.

    Attributes:
        rates: The model's, for each of the book's policies.
        directions: Which way each monotone table goes.
    """

    book: Policies
    schedule: Schedule
    rates: Array
    base_interval: Array
    directions: Mapping[str, int]

    @classmethod
    def of(
        cls,
        book: Policies,
        bands: ChosenBands,
        pairs: int | None,
        interval: float,
        fixed: Fixed | None,
    ) -> "Distilled":
        """`Fit.tariff` documents the arguments. It warns if the tables are far from the model."""
        _require_priceable(book, pairs)
        summary = Summary(point=False, interval=interval)
        with already_checked():
            structure = choose_structure(book, bands, pairs)
            fitter = TableFitter.of(structure, base_rows_of(fixed))
            logs, rates = fitter.fit()
            schedule = _with_ranges_checked(_schedule(fitter, logs, summary), structure)
        distilled = cls(
            book, schedule, rates, _bounds(logs.base, summary)[:, 0], structure.directions
        )
        complaint = distilled._errors_of(schedule, distilled._charged(schedule)).complaint
        if complaint:
            warn(complaint, UserWarning)
        _warn_unless_proportional(book)
        return distilled

    @already_checked()
    def _charged(self, schedule: Schedule) -> Array:
        return schedule.rates(self.book.frame)

    def _factors(self, schedule: Schedule) -> pd.DataFrame:
        return factors_of(self.book, [factor.column for factor in schedule.inputs])

    def _errors_of(self, schedule: Schedule, charged: Array) -> TariffErrors:
        return TariffErrors.of(self._factors(schedule), self.rates, charged, self.book.exposure)

    @property
    def total(self) -> float:
        """The model's rates over the book."""
        return float(self.book.exposure @ self.rates)

    def total_under(self, schedule: Schedule) -> float:
        """What a schedule brings in over the book."""
        return float(self.book.exposure @ self._charged(schedule))

    def with_flat_table(self, others: list[Table]) -> "Distilled":
        """With a table of ones for limits to act on, like the first of `others` that suits it."""
        quotes = Quotes(self.book.frame)
        for table in others:
            try:
                table.layout.check(quotes)
            except DataError:
                continue
            ones = np.ones(len(table.layout))
            unknown = dict.fromkeys(("lower", "upper"), np.full(len(ones), np.nan))
            flat = Table(table.layout, ones, None, dict.fromkeys(table.details, ones) | unknown)
            tables = (*self.schedule.tables, flat)
            return replace(self, schedule=replace(self.schedule, tables=tables))
        raise ModelError(
            f"It has no table of {others[0].name}, and no other peril's has a row for each of its "
            "policies. Put that limit under the names of the perils that it is for."
        )

    def within(self, limits: Limits) -> Contents:
        """The tariff under a committee's limits, if there are any."""
        book, schedule = self.book, self.schedule
        cost = None
        kept = Kept()
        if limits.are_set:
            kept = limits.kept(self.schedule)
            with already_checked():
                schedule = within_limits(self.schedule, limits, self.directions, book, self.rates)
                cost = cost_of_limits(self.schedule, schedule, book, self.rates)
        charged = self._charged(schedule)
        origin = Origin(
            fitted=schedule,
            errors=self._errors_of(schedule, charged),
            exposure=book.exposure_column,
            weights=book.weight_column,
            limits=cost,
            kept=kept,
        )
        lower, upper = (self.base_interval * (schedule.base / self.schedule.base)).tolist()
        fidelity = fidelity_of(self.rates, charged, book.exposure)
        return Contents(schedule, origin, book.title, fidelity, (lower, upper))


def _require_priceable(book: Policies, pairs: int | None) -> None:
    if pairs is not None:
        require_count("`pairs`", pairs, least=0)
    if not (book.cover.per_claim.follows_rows and book.cover.per_period.follows_rows):
        raise ModelError("In a tariff, a deductible or a limit is one number, or a column's name.")
    book.require_fixed_time()
    require_columns(book.frame, [*book.rating_factors, *book.cover.columns])
    losses = book.forecast(book.typical, annual=True)
    losses.check()
    with already_checked():
        book.require_positive(losses.estimates(), book.frame.index)
    if not book.exposure.any():
        raise DataError("The policies have no exposure.")


def _bounds(logs: Array, summary: Summary) -> Array:
    """The intervals' ends (2, rows) for an array of `TableLogs`. Without draws they are NaN."""
    draws = np.exp(logs[1:])
    return summary(draws)[1:] if len(draws) else np.full((2, logs.shape[1]), np.nan)


def _schedule(fitter: TableFitter, logs: TableLogs, summary: Summary) -> Schedule:
    """The tables with their fitted relativities, intervals and other details."""
    read_off = fitter.structure.schedule
    severities = fitter.severities() if isinstance(fitter.book.target, Aggregate) else None
    tables = []
    for position, (table, margin) in enumerate(zip(read_off.tables, fitter.margins)):
        relativities = np.exp(logs.tables[position][0])
        lower, upper = _bounds(logs.tables[position], summary)
        details = {"lower": lower, "upper": upper, "exposure": fitter.exposure_in(margin)}
        if severities:
            severity = np.exp(severities.tables[position][0])
            details |= {"frequency": relativities / severity, "severity": severity}
        tables.append(replace(table, relativities=relativities, details=details))
    return Schedule(float(np.exp(logs.base[0, 0])), tuple(tables), read_off.multipliers)


def _with_ranges_checked(schedule: Schedule, structure: Structure) -> Schedule:
    """The schedule, knowing for which numbers it parts from the model beyond the fitted range."""
    numbers = [factor.column for factor in schedule.inputs if factor.is_banded]
    lost = [name for name in numbers if not _follows(schedule, structure, name)]
    ranges = {name: structure.reader.columns[name].numbers[[0, -1]].tolist() for name in lost}
    tables = []
    for table in schedule.tables:
        factors = tuple(
            replace(factor, follows=factor.column not in lost) for factor in table.factors
        )
        curve = table.curve
        if curve:  # a cubic that is not the model's may run anywhere
            curve = replace(
                curve, limits=[ranges.get(factors[side].column) for side in curve.sides]
            )
        tables.append(replace(table, layout=replace(table.layout, factors=factors), curve=curve))
    return replace(schedule, tables=tuple(tables))


def _follows(schedule: Schedule, structure: Structure, name: str) -> bool:
    """Whether a few policies' rates move as the mode's do, as a number leaves its fitted range."""
    prober, of_name = structure.reader.prober, structure.reader.columns[name]
    low, high = of_name.numbers[[0, -1]]
    originals = narrowed(prober.book.sample(_PROBED_POLICIES))
    for end, outwards in ((low, -1), (high, 1)):
        numbers = end + outwards * (high - low) * np.append(0, _BEYOND)
        if low > 0 and of_name.factor.quantity.kind == "number":
            numbers = np.append(numbers, end * 10.0**outwards)  # a logarithm moves by ratios
        numbers = numbers[prober.accepts({name: of_name.as_column(numbers)})]
        copies = copies_with(originals, {name: of_name.as_column(numbers)})
        with np.errstate(all="ignore"):
            gaps = np.log(schedule.rates(copies)) - prober.logs(copies)[0] - prober.offsets(copies)
        gaps = gaps.reshape(len(numbers), len(originals))
        if np.any(np.abs(gaps - gaps[:1]) > _FOLLOWING):
            return False
    return True


def _warn_unless_proportional(book: Policies) -> None:
    """As with a deductible on a period's total, which takes more of a short period's losses."""
    if np.all(book.years == 1):
        return
    sample = book.sample(_TESTED_POLICIES)
    with already_checked():
        by_rate = sample.exposure @ sample.means(book.typical, annual=True)
        ratio = by_rate / (sample.counts @ sample.means(book.typical))
    if abs(ratio - 1) > _PROPORTIONAL:
        warn(
            f"These premiums are not in proportion to {book.exposure_column}. The tariff's rates "
            f"are for a period of 1. Pro rata, they bring in {ratio:.2f} times the model's total.",
            UserWarning,
        )


def factors_of(book: Policies, names: list[str]) -> pd.DataFrame:
    """These columns of a book, under just these names."""
    return pd.DataFrame({name: column(book.frame, name).array for name in names}, book.frame.index)


def fidelity_of(model_rates: Array, tariff_rates: Array, exposure: Array) -> float:
    """The share of the variance of the model's log rates that the tariff's hold."""
    model_logs, tariff_logs = np.log(model_rates), np.log(tariff_rates)
    variation = sum_of_squares(model_logs, exposure)
    if variation > _NO_VARIANCE * exposure.sum():
        return float(1 - sum_of_squares(model_logs - tariff_logs, exposure) / variation)
    return 1.0
