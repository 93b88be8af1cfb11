"""From a result's premiums to a tariff: each peril's relativities, intervals and errors."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, require_columns
from bayesmoe.errors import (
    DataError,
    ModelError,
    already_checked,
    each_warning_once,
    require_choice,
    require_count,
    warn,
)
from bayesmoe.estimates.nodes.perils import PerilSum, naming_peril
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.summary import Summary
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.limits import (
    Fixed,
    Limits,
    base_rows_of,
    cost_of_limits,
    within_limits,
)
from bayesmoe.ratemaking.pricing.margins import sum_of_squares
from bayesmoe.ratemaking.pricing.policies import Policies, copies_with, narrowed
from bayesmoe.ratemaking.pricing.reading_off import TableLogs
from bayesmoe.ratemaking.pricing.relativities import TableFitter
from bayesmoe.ratemaking.pricing.structure import ChosenBands, Structure, choose_structure
from bayesmoe.tariffs.accuracy import TariffErrors
from bayesmoe.tariffs.files import Contents, FixedRelativities, Origin, PerilContents
from bayesmoe.tariffs.schedule import PerilSchedule
from bayesmoe.tariffs.tables import Quotes, Table
from bayesmoe.tariffs.tariff import Tariff

_NO_VARIANCE = 1e-18  # log premiums with a variance below this differ only by rounding
_PROPORTIONAL = 0.01  # the share by which rates times periods may miss the premiums, unremarked
# Samples that bound the time of two checks: beyond the fitted range, and of proportionality.
_PROBED_POLICIES, _TESTED_POLICIES = 20, 20_000
#: Beyond a number's fitted range by these multiples of it, the tariff is held against the model.
_BEYOND = np.array([0.01, 0.2, 1.0])
_FOLLOWING = 1e-6  # the gap in log rates up to which the tariff counts as following it there


@dataclass(frozen=True, eq=False)
class _Distilled:
    """One peril's tariff before any limits.

    Attributes:
        rates: The model's, for each of the book's policies.
        directions: Which way each monotone table goes.
    """

    book: Policies
    schedule: PerilSchedule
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
    ) -> "_Distilled":
        """`Fit.tariff` documents the arguments. It warns if the tables are far from the model."""
        _require_priceable(book, pairs)
        summary = Summary(point=False, interval=interval)
        with already_checked():
            structure = choose_structure(book, bands, pairs)
            fitter = TableFitter.of(structure, base_rows_of(fixed))
            logs, rates = fitter.fit()
            schedule = _with_ranges_checked(_schedule(fitter, logs, summary), structure)
        base_interval = _bounds(logs.base, summary)[:, 0]
        distilled = cls(book, schedule, rates, base_interval, structure.directions)
        complaint = distilled._errors_of(schedule, distilled._charged(schedule)).complaint
        if complaint:
            warn(complaint, UserWarning)
        _warn_unless_proportional(book)
        return distilled

    @already_checked()
    def _charged(self, schedule: PerilSchedule) -> Array:
        return schedule.rates(self.book.frame)

    def _errors_of(self, schedule: PerilSchedule, charged: Array) -> TariffErrors:
        factors = _factors_of(self.book, [factor.column for factor in schedule.inputs])
        return TariffErrors.of(factors, self.rates, charged, self.book.exposure)

    @property
    def total(self) -> float:
        """The model's premium for the whole book."""
        return float(self.book.exposure @ self.rates)

    def total_under(self, schedule: PerilSchedule) -> float:
        """What a schedule brings in over the book."""
        return float(self.book.exposure @ self._charged(schedule))

    def with_flat_table(self, others: list[Table]) -> "_Distilled":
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

    def within(self, limits: Limits) -> PerilContents:
        """The tariff under a committee's limits, if there are any."""
        book, schedule = self.book, self.schedule
        cost = None
        kept = FixedRelativities()
        if limits.fixed or limits.bounds or limits.total:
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
        fidelity = _fidelity_of(self.rates, charged, book.exposure)
        return PerilContents(schedule, origin, book.title, fidelity, (lower, upper))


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


def _schedule(fitter: TableFitter, logs: TableLogs, summary: Summary) -> PerilSchedule:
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
    return PerilSchedule(float(np.exp(logs.base[0, 0])), tuple(tables), read_off.multipliers)


def _with_ranges_checked(schedule: PerilSchedule, structure: Structure) -> PerilSchedule:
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
            limits = [ranges.get(factors[side].column) for side in curve.sides]
            curve = replace(curve, limits=limits)
        tables.append(replace(table, layout=replace(table.layout, factors=factors), curve=curve))
    return replace(schedule, tables=tuple(tables))


def _follows(schedule: PerilSchedule, structure: Structure, name: str) -> bool:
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


def _factors_of(book: Policies, names: list[str]) -> pd.DataFrame:
    """These columns of a book, under just these names."""
    return pd.DataFrame({name: column(book.frame, name).array for name in names}, book.frame.index)


def _fidelity_of(model_rates: Array, tariff_rates: Array, exposure: Array) -> float:
    """The share of the variance of the model's log rates that the tariff's hold."""
    model_logs, tariff_logs = np.log(model_rates), np.log(tariff_rates)
    variation = sum_of_squares(model_logs, exposure)
    if variation > _NO_VARIANCE * exposure.sum():
        return float(1 - sum_of_squares(model_logs - tariff_logs, exposure) / variation)
    return 1.0


def tariff_of(
    book: Policies, bands: ChosenBands, pairs: int | None, interval: float, limits: Limits
) -> Tariff:
    """The tariff of any book. `Fit.tariff` documents the arguments."""
    if book.has_perils:
        return _of_perils(book, bands, pairs, interval, limits)
    if isinstance(limits.fixed, Tariff) and limits.fixed.parts:
        raise ModelError("`fixed` is a tariff of several perils. Pass one of its `parts`.")
    free = _Distilled.of(book, bands, pairs, interval, limits.fixed)
    return Tariff(Contents.of_one(free.within(limits)))


@each_warning_once()
def _of_perils(
    book: Policies, bands: ChosenBands, pairs: int | None, interval: float, limits: Limits
) -> Tariff:
    perils = book.model
    assert isinstance(perils, PerilSum)
    if not book.is_sum_of_perils:
        raise ModelError(
            "This premium is not the sum of the perils' own, so it has no tariff. Price their "
            "total, with any deductible or limit on each claim."
        )
    book.require_fixed_time()
    require_columns(book.frame, perils.cover_columns.values())
    for name in bands:
        require_choice("column in `bands`", name, [*book.rating_factors, *book.cover.columns])
    earlier = limits.fixed.parts if isinstance(limits.fixed, Tariff) else {}
    free = {}
    for name in perils.parts:
        with naming_peril(name):
            part = book.of_peril(name)
            read = [*part.rating_factors, *part.cover.columns]
            its_bands = {column: cuts for column, cuts in bands.items() if column in read}
            free[name] = _Distilled.of(part, its_bands, pairs, interval, earlier.get(name))
    whole = Contents(_within_limits(free, limits), perils.cover_columns, book.title)

    # How far the sum of the perils' tariffs is from the model.
    rates = np.zeros(len(book.frame))
    for name, distilled in free.items():
        rates[perils.covering(name, book.frame)] += distilled.rates
    insured = np.flatnonzero(rates > 0)
    book, rates = book.take(insured), rates[insured]
    with already_checked():
        charged = whole.schedule.rates(book.frame)
    names = [*(factor.column for factor in whole.schedule.inputs), *whole.covered.values()]
    fidelity = _fidelity_of(rates, charged, book.exposure)
    errors = TariffErrors.of(_factors_of(book, names), rates, charged, book.exposure)
    return Tariff(replace(whole, fidelity=fidelity, errors=errors))


def _within_limits(free: dict[str, _Distilled], limits: Limits) -> dict[str, PerilContents]:
    """Each peril's tariff. All move alike to meet a total, but for those whose base was edited."""
    tables: dict[str, list[Table]] = {}
    for distilled in free.values():
        for table in distilled.schedule.tables:
            tables.setdefault(table.name, []).append(table)
    by_peril = {name: _limits_of(name, limits, list(free), tables) for name in free}

    parts = {}
    to_scale = []
    for name in free:
        if limits.total is None or by_peril[name].base is not None:
            parts[name] = _limited(name, free[name], by_peril[name], tables)
        else:
            to_scale.append(name)
    if limits.total is None:
        return parts

    rest = limits.total - sum(free[name].total_under(parts[name].schedule) for name in parts)
    if not to_scale or rest <= 0:
        raise ModelError(
            "`total` and the base rates that were edited in `fixed` contradict each other. Leave "
            "one of them out."
        )
    factor = rest / sum(free[name].total for name in to_scale)
    for name in to_scale:
        with_total = replace(by_peril[name], total=factor * free[name].total)
        parts[name] = _limited(name, free[name], with_total, tables)
    return {name: parts[name] for name in free}


def _limited(
    peril: str, free: _Distilled, limits: Limits, tables: Mapping[str, list[Table]]
) -> PerilContents:
    """One peril's tariff. Of all the perils' `tables`, it gets those that its limits need."""
    present = {table.name for table in free.schedule.tables}
    lacking = [name for name in tables if name not in present]
    with naming_peril(peril):
        limits = limits.without_bounds_met_by_one(lacking)
        for name in lacking:
            if name in limits.fixed_tables or name in (limits.bounds or ()):
                free = free.with_flat_table(tables[name])
        return free.within(limits)


def _limits_of(peril: str, limits: Limits, perils: list[str], tables: Collection[str]) -> Limits:
    """The limits on one peril: those on a table of every peril, and those under its own name."""

    def entries[T](given: Mapping[str, T], argument: str) -> dict[str, T]:
        for name in given:
            require_choice(f"table or peril in `{argument}`", name, [*tables, *perils])
        shared = {name: entry for name, entry in given.items() if name in tables}
        of_peril: object = {} if peril in tables else given.get(peril, {})
        if not isinstance(of_peril, Mapping):
            raise ModelError(f"In `{argument}`, a peril takes a dict with its tables.")
        return shared | dict(of_peril)

    bounds = entries(limits.bounds or {}, "bounds")
    if not isinstance(limits.fixed, Tariff):
        return Limits(entries(limits.fixed or {}, "fixed"), bounds)
    if not limits.fixed.parts:
        raise ModelError("`fixed` is the tariff of one peril, and this model has several.")
    for name in limits.fixed.parts:
        require_choice("peril in `fixed`", name, perils)
    return Limits(limits.fixed.parts.get(peril), bounds)
