"""The tariff of several perils: one for each, under the committee's limits on them all."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from bayesmoe.data.columns.checked import require_columns
from bayesmoe.errors import ModelError, already_checked, each_warning_once, require_choice
from bayesmoe.estimates.nodes.perils import naming_peril
from bayesmoe.likelihood.description.perils import PerilSum
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.distilling import Distilled, factors_of, fidelity_of
from bayesmoe.ratemaking.pricing.limits import Limits
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.structure import ChosenBands
from bayesmoe.tariffs.accuracy import TariffErrors
from bayesmoe.tariffs.files import Contents, SummedContents
from bayesmoe.tariffs.tables import Table
from bayesmoe.tariffs.tariff import SummedTariff, Tariff


def tariff_of(
    book: Policies, bands: ChosenBands, pairs: int | None, interval: float, limits: Limits
) -> Tariff:
    """The tariff of any book. `Fit.tariff` documents the arguments."""
    if isinstance(book.model, PerilSum):
        return _of_perils(book, book.model, bands, pairs, interval, limits)
    if isinstance(limits.fixed, SummedTariff):
        raise ModelError("`fixed` is a tariff of several perils. Pass one of its `parts`.")
    return Tariff(Distilled.of(book, bands, pairs, interval, limits.fixed).within(limits))


@each_warning_once()
def _of_perils(
    book: Policies,
    perils: PerilSum,
    bands: ChosenBands,
    pairs: int | None,
    interval: float,
    limits: Limits,
) -> SummedTariff:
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
            free[name] = Distilled.of(part, its_bands, pairs, interval, earlier.get(name))
    parts = _within_limits(free, limits)

    rates = np.zeros(len(book.frame))
    for name, distilled in free.items():
        rates[perils.covering(name, book.frame)] += distilled.rates
    return SummedTariff(_summed(parts, perils, book, rates))


def _summed(
    parts: dict[str, Contents], perils: PerilSum, book: Policies, rates: Array
) -> SummedContents:
    """The perils' tariffs together, with how far their sum is from the model's `rates`."""
    whole = SummedContents(parts, perils.cover_columns, book.title)
    insured = np.flatnonzero(rates > 0)
    book, rates = book.take(insured), rates[insured]
    with already_checked():
        charged = whole.schedule.rates(book.frame)
    names = [*(factor.column for factor in whole.schedule.inputs), *whole.covered.values()]
    factors = factors_of(book, names)
    return replace(
        whole,
        fidelity=fidelity_of(rates, charged, book.exposure),
        errors=TariffErrors.of(factors, rates, charged, book.exposure),
    )


def _within_limits(free: dict[str, Distilled], limits: Limits) -> dict[str, Contents]:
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
    peril: str, free: Distilled, limits: Limits, tables: Mapping[str, list[Table]]
) -> Contents:
    """One peril's tariff. Of all the perils' `tables`, it gets those that its limits need."""
    present = {table.name for table in free.schedule.tables}
    lacking = [name for name in tables if name not in present]
    with naming_peril(peril):
        limits = limits.without_bounds_met_by_one(lacking)
        for name in lacking:
            if name in limits.named_tables:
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
