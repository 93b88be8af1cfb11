"""A tariff's contents, and their JSON: written in the latest format, and read from any."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns.covariates import Quantity
from bayesmoe.data.columns.levels import Level, as_level
from bayesmoe.errors import ModelError
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.accuracy import CostOfLimits, TariffErrors
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.schedule import NO_PERIL, Multiplier, PerilSchedule, Schedule
from bayesmoe.tariffs.tables import COLUMNS, Curve, Table, TableLayout

FORMAT_VERSION = 3
_FORMAT = "bayesmoe tariff"

type Plain = dict[str, Any]


@dataclass(frozen=True)
class FixedRelativities:
    """What a committee had fixed when a tariff was made: its base, and rows by their titles."""

    base: bool = False
    rows: dict[str, list[list[str]]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Origin:
    """What a tariff keeps of how it was made.

    Attributes:
        fitted: Its schedule before any edit.
        exposure, weights: The names of those columns of the policies, which `impact` reads.
    """

    fitted: PerilSchedule
    errors: TariffErrors | None = None
    exposure: str | None = None
    weights: str | None = None
    limits: CostOfLimits | None = None
    kept: FixedRelativities = field(default_factory=FixedRelativities)


@dataclass(frozen=True, eq=False)
class PerilContents:
    """All that a tariff holds of one peril. `Tariff` documents the fields."""

    schedule: PerilSchedule
    origin: Origin
    title: str
    fidelity: float
    base_interval: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a tariff's file holds. Its `fidelity` and `errors` are of the sum of its perils."""

    perils: dict[str, PerilContents]
    covered: dict[str, str]
    title: str
    fidelity: float = 1.0
    errors: TariffErrors | None = None

    @classmethod
    def of_one(cls, peril: PerilContents) -> "Contents":
        """A tariff without perils, as a sum of one."""
        return cls({NO_PERIL: peril}, {}, peril.title, peril.fidelity, peril.origin.errors)

    @property
    def schedule(self) -> Schedule:
        return Schedule({name: own.schedule for name, own in self.perils.items()}, self.covered)

    @property
    def fitted(self) -> Schedule:
        """The schedule before any edit."""
        fitted = {name: own.origin.fitted for name, own in self.perils.items()}
        return Schedule(fitted, self.covered)

    @property
    def has_edits(self) -> bool:
        return any(
            _schedule_to_plain(own.schedule) != _schedule_to_plain(own.origin.fitted)
            for own in self.perils.values()
        )


def plain_values(values: pd.Series | pd.Index) -> list[Level | None]:
    """A column's values as JSON can hold them."""
    return [None if pd.isna(value) is True else as_level(value) for value in values.tolist()]


def _numbers(values: Array | Sequence[float]) -> list[Any]:
    """An array as lists, with `None` for NaN, which JSON lacks."""
    numbers = np.asarray(values, float)
    return np.where(np.isnan(numbers), np.array(None), numbers).tolist()


def _table_to_plain(table: Table) -> Plain:
    curve = table.curve and vars(table.curve) | {
        "anchors": _numbers(table.curve.anchors),
        "powers": table.curve.powers.tolist(),
        "slopes": _numbers(table.curve.slopes),
    }
    return {
        "factors": [asdict(factor) for factor in table.factors],
        "paths": table.layout.paths,
        "curve": curve,
        "relativity": _numbers(table.relativities),
        **{name: _numbers(values) for name, values in table.details.items()},
    }


def _factor_from_plain(plain: Plain) -> Factor:
    factor = replace(Factor(**plain), quantity=Quantity(**plain["quantity"]))
    if np.any(np.diff(factor.cuts) <= 0):
        raise ValueError(f"the bands of {factor.column} are out of order")
    return factor


def _table_from_plain(plain: Plain) -> Table:
    rows = TableLayout(tuple(map(_factor_from_plain, plain["factors"])), plain.get("paths"))

    def by_row(name: str) -> Array:
        return np.array(plain[name], float).reshape(len(rows))

    curve = plain.get("curve")
    if curve:
        curve = Curve(
            sides=curve["sides"],
            logarithmic=curve["logarithmic"],
            anchors=np.array(curve["anchors"], float).reshape(len(rows), -1),
            powers=np.array(curve["powers"], int),
            slopes=np.array(curve["slopes"], float).reshape(len(rows), -1),
            limits=curve["limits"],
        )
    names = [*COLUMNS[1:], *(name for name in ("frequency", "severity") if name in plain)]
    return Table(rows, by_row("relativity"), curve, {name: by_row(name) for name in names})


def _schedule_to_plain(schedule: PerilSchedule) -> Plain:
    return {
        "base": schedule.base,
        "tables": [_table_to_plain(table) for table in schedule.tables],
        "multipliers": [asdict(multiplier) for multiplier in schedule.multipliers],
    }


def _schedule_from_plain(plain: Plain) -> PerilSchedule:
    multipliers = []
    for saved in plain.get("multipliers", []):
        quantities = {name: Quantity(**fields) for name, fields in saved["quantities"].items()}
        multipliers.append(Multiplier(saved["offset"], quantities))
    tables = tuple(map(_table_from_plain, plain["tables"]))
    return PerilSchedule(float(plain["base"]), tables, tuple(multipliers))


def _errors_to_plain(errors: TariffErrors) -> Plain:
    """All but the `worst` policies, whose rows do not belong in a file that is handed round."""
    return {
        "levels": errors.quantiles.index.tolist(),
        "quantiles": errors.quantiles.tolist(),
        "exposure_off": errors.exposure_off,
        "premium_off": errors.premium_off,
    }


def _errors_from_plain(plain: Plain) -> TariffErrors:
    worst = pd.DataFrame(columns=["model", "tariff", "ratio"], dtype=float)
    if "worst" in plain:  # as in version 2
        columns = [pd.Series(own, plain["labels"], name=name) for name, own in plain["worst"]]
        worst = pd.concat(columns, axis=1)
    return TariffErrors(
        pd.Series(plain["quantiles"], pd.Index(plain["levels"], name="quantile"), name="ratio"),
        worst,
        plain["exposure_off"],
        plain["premium_off"],
    )


def _limits_to_plain(limits: CostOfLimits) -> Plain:
    return {
        "deviance": limits.deviance,
        "subsidies": limits.subsidies.reset_index().to_dict("list"),
    }


def _limits_from_plain(plain: Plain) -> CostOfLimits:
    subsidies = pd.DataFrame(plain["subsidies"]).set_index(["table", "row"])
    return CostOfLimits(plain["deviance"], subsidies)


def to_plain(contents: Contents) -> Plain:
    """A tariff as plain values. Without perils, the keys of its only one stand at the top."""
    heading = {"format": _FORMAT, "format_version": FORMAT_VERSION}
    perils = {name: _peril_to_plain(own) for name, own in contents.perils.items()}
    if not contents.schedule.has_perils:
        return heading | perils[NO_PERIL]
    return heading | {
        "title": contents.title,
        "fidelity": contents.fidelity,
        "covered": contents.covered,
        "errors": contents.errors and _errors_to_plain(contents.errors),
        "perils": perils,
    }


def plain_tables(plain: Plain, peril: str) -> list[Plain]:
    """One peril's tables, in what `to_plain` gave."""
    return (plain["perils"][peril] if "perils" in plain else plain)["tables"]


def _peril_to_plain(contents: PerilContents) -> Plain:
    origin = contents.origin
    return {
        "title": contents.title,
        "base_interval": _numbers(contents.base_interval),
        "fidelity": contents.fidelity,
        "exposure": origin.exposure,
        "weights": origin.weights,
        "errors": origin.errors and _errors_to_plain(origin.errors),
        "kept": asdict(origin.kept),
        "limits": origin.limits and _limits_to_plain(origin.limits),
        **_schedule_to_plain(contents.schedule),
        "fitted": _schedule_to_plain(origin.fitted),
    }


def from_plain(plain: Plain) -> Contents:
    """The inverse of `to_plain`, for any version up to this one."""
    if plain["format"] != _FORMAT:
        raise ValueError("it holds something else")
    version = plain["format_version"]
    if version > FORMAT_VERSION:
        raise ModelError(
            f"The tariff has format version {version}, which is newer than this bayesmoe's "
            f"{FORMAT_VERSION}. Upgrade bayesmoe."
        )
    if "perils" not in plain:
        return Contents.of_one(_peril_from_plain(plain, version))
    perils = {name: _peril_from_plain(own, version) for name, own in plain["perils"].items()}
    errors = plain["errors"] and _errors_from_plain(plain["errors"])
    return Contents(perils, plain["covered"], plain["title"], plain["fidelity"], errors)


def _peril_from_plain(plain: Plain, version: int) -> PerilContents:
    schedule = _schedule_from_plain(plain)
    if version == 1:
        # That format kept only the numbers from before any edit, since the rows could not change.
        tables = tuple(
            replace(table, relativities=np.array(saved["fitted"], float).reshape(len(table.layout)))
            for table, saved in zip(schedule.tables, plain["tables"])
        )
        fitted = PerilSchedule(float(plain["fitted_base"]), tables)
        origin = Origin(fitted, exposure=plain["exposure"])
    else:
        errors = plain["errors"] and _errors_from_plain(plain["errors"])
        limits = _limits_from_plain(plain["limits"]) if plain["limits"] else None
        fitted = _schedule_from_plain(plain["fitted"])
        kept = FixedRelativities(**plain["kept"])
        origin = Origin(fitted, errors, plain["exposure"], plain["weights"], limits, kept)
    low, high = np.array(plain["base_interval"], float).tolist()
    return PerilContents(schedule, origin, plain["title"], plain["fidelity"], (low, high))
