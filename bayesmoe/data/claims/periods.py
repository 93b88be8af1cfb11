"""Policies' periods, and the one that holds each claim's date. All are counted in whole days."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.columns import dates
from bayesmoe.data.columns.checked import column, numbers, refuse, with_columns
from bayesmoe.data.columns.covariates import as_numbers, kind_of
from bayesmoe.errors import DataError
from bayesmoe.numerics.arrays import Array

_FIRST_YEAR, _LAST_YEAR = 1800, 2200  # beyond which a number is no calendar year
_OFFSET = r"(?<=\d:\d\d)\s?(?:Z|UTC|[-+]\d\d:?\d\d)$"  # from UTC, after a time
_NEVER = r"\b9999\b"  # the year in which a period without an end is written to end


def days_of(frame: pd.DataFrame, name: str) -> Array:
    """A column of dates as days since 1970, with NaN where it is missing.

    A timestamp with a time zone is on the day that its own clock shows.
    """
    values = column(frame, name)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        frame = with_columns(frame, {name: values.dt.tz_localize(None)})
    elif kind_of(values) == "number" and values.notna().any():
        raise DataError(f"{name} holds numbers, such as {values.dropna().iloc[0]}. Make it dates.")
    elif pd.api.types.infer_dtype(values) == "string":
        local = values.str.replace(_OFFSET, "", regex=True)
        frame = with_columns(frame, {name: local.str.replace(_NEVER, "2999", regex=True)})
    moments = dates.timestamps_at(as_numbers(frame, name, "date"))
    return np.asarray((moments.floor("D") - dates.EPOCH) / pd.Timedelta(days=1), float)


def are_periods(values: pd.Index) -> bool:
    """Whether a column's distinct values are dates, or numbers such as 2024, 202403 or 20240315."""
    if isinstance(values, pd.PeriodIndex) or kind_of(values.to_series()) == "date":
        return True
    written = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)

    def within(numbers: Array, low: int, high: int) -> bool:
        return bool(np.all((numbers >= low) & (numbers <= high)))

    def are_months(numbers: Array) -> bool:
        return within(numbers // 100, _FIRST_YEAR, _LAST_YEAR) and within(numbers % 100, 1, 12)

    are_days = are_months(written // 100) and within(written % 100, 1, 31)
    return within(written, _FIRST_YEAR, _LAST_YEAR) or are_months(written) or are_days


def _first_days(years: Array) -> Array:
    """1 January of each year, in days since 1970."""
    known = np.nan_to_num(years - dates.EPOCH.year).astype("datetime64[Y]")
    return np.where(np.isnan(years), np.nan, known.astype("datetime64[D]").astype(float))


@dataclass(frozen=True, eq=False)
class Periods:
    """The first and the last day of each policy's row. Both are covered.

    Where a renewal begins on the day that the period before it ends, that day is the renewal's.
    """

    starts: Array
    ends: Array

    @classmethod
    def of(cls, policies: pd.DataFrame, names: Sequence[str]) -> "Periods":
        """From one column of calendar years, or from two of dates."""
        if len(names) == 2:
            return cls(*(days_of(policies, name) for name in names))
        (name,) = names
        advice = "`period` is a column of calendar years, or two columns of dates: start and end."
        if kind_of(column(policies, name)) == "date":
            raise DataError(f"{name} holds dates. {advice}")
        years = numbers(policies, name)
        is_no_year = (years % 1 > 0) | (years < _FIRST_YEAR) | (years > _LAST_YEAR)
        refuse(policies.index, is_no_year, f"{name} is no year", advice)
        return cls(_first_days(years), _first_days(years + 1) - 1)

    @property
    def is_valid(self) -> Array:
        """Which periods have both their ends, in order."""
        return self.starts <= self.ends

    def _in_order(self, groups: Array) -> pd.DataFrame:
        """The valid periods by their starts, with each one's `group` and its `position`."""
        positions = np.arange(len(groups))
        table = pd.DataFrame(
            {"group": groups, "start": self.starts, "end": self.ends, "position": positions}
        )
        return table[self.is_valid].sort_values(["start", "end"], kind="stable")

    def overlapping(self, groups: Array) -> Array:
        """Which periods begin before an earlier one of their group ends, or on its first day."""
        table = self._in_order(groups)
        table["latest_end"] = table.groupby("group")["end"].cummax()
        earlier = table.groupby("group")[["start", "latest_end"]].shift()
        overlaps = (table["start"] < earlier["latest_end"]) | (table["start"] == earlier["start"])
        return np.isin(np.arange(len(groups)), table["position"][overlaps])

    def holding(self, groups: Array, claim_groups: Array, days: Array) -> Array:
        """For each claim, the position of the period of its group that holds its day, or −1."""
        claims = pd.DataFrame({"group": claim_groups, "day": days, "claim": np.arange(len(days))})
        dated = claims.dropna().sort_values("day", kind="stable")
        latest = pd.merge_asof(
            dated, self._in_order(groups), left_on="day", right_on="start", by="group"
        )
        held = latest[latest["day"] <= latest["end"]]
        owners = np.full(len(days), -1)
        owners[held["claim"]] = held["position"]
        return owners


def periods_of(frame: pd.DataFrame, name: str) -> Array:
    """Each row's period, from a column of numbers as they are, or of dates by calendar year."""
    refuse(frame.index, column(frame, name).isna().to_numpy(), f"{name} is missing")
    if kind_of(column(frame, name)) == "date":
        return pd.to_datetime(days_of(frame, name), unit="D").year.to_numpy(float)
    return numbers(frame, name)


def shifted(frame: pd.DataFrame, name: str, periods: int) -> Array:
    """A column of periods or of dates, that many periods later."""
    if kind_of(column(frame, name)) == "date":
        return pd.to_datetime(days_of(frame, name), unit="D") + pd.DateOffset(years=periods)
    return numbers(frame, name) + periods
