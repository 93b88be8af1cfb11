"""Dates as people write them, and dates and durations as numbers of years."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmoe.errors import DataError
from bayesmoe.numerics.arrays import Array

DAYS_PER_YEAR = 365.25  # the Julian year
YEAR = pd.Timedelta(days=DAYS_PER_YEAR)
_MONTHS = 12
EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_TIME = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s?(?:[AP]M)?\s?(?:Z|UTC|[-+]\d\d:?\d\d)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"[12]\d{{3}}([-/.])\d\d?\1\d\d?{_TIME}", re.IGNORECASE)
_YEAR_LAST = re.compile(
    rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?:[12]\d)?\d\d{_TIME}",
    re.IGNORECASE,
)
_NAMED_MONTH = re.compile(
    rf"(?:\d\d?[- ]?{_MONTH}[-, ]*|{_MONTH} \d\d?,? )(?:[12]\d)?\d\d{_TIME}", re.IGNORECASE
)
_DURATION = re.compile(r"-?\d+ days?,?(?: \+?\d+:\d\d:\d\d(?:\.\d+)?)?")


def is_date(text: object) -> bool:
    """Whether this is text in the shape of a date."""
    shapes = (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH)
    return isinstance(text, str) and any(shape.fullmatch(text) for shape in shapes)


def is_duration(text: object) -> bool:
    """Whether this is text such as `30 days`, as pandas writes a duration."""
    return isinstance(text, str) and bool(_DURATION.fullmatch(text))


def _starts_with_day(cells: Sequence[str], name: str) -> bool:
    """Whether the dates that end in the year start with the day. A 13th settles it."""
    matches = [match for match in map(_YEAR_LAST.fullmatch, cells) if match]
    if not matches:
        return False
    first_is_day = any(int(match["first"]) > _MONTHS for match in matches)
    second_is_day = any(int(match["second"]) > _MONTHS for match in matches)
    if first_is_day != second_is_day:
        return first_is_day
    # Nobody writes the month first with points, and 03/03 is the same either way.
    if not first_is_day and all(
        match["mark"] == "." or int(match["first"]) == int(match["second"]) for match in matches
    ):
        return True
    raise DataError(
        f"{name} has dates such as {matches[0][0]!r}, which could start with the day or the month. "
        "Write them as 2024-01-31, or read the file with `dates` set to 'day-first' or "
        "'month-first'."
    )


def parse_dates(cells: Sequence[str], name: str, day_first: bool | None = None) -> pd.DatetimeIndex:
    """The texts of the column `name` as timestamps in UTC, with NaT for any that is no date.

    `day_first` says how to read 03/04/2024. If it is `None`, the other dates must settle that.
    """
    texts = pd.Index([cell if is_date(cell) else "" for cell in cells], dtype=object)
    if day_first is None:
        day_first = _starts_with_day(list(texts), name)
    iso_moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    moments = pd.Series(iso_moments.as_unit("us"), copy=True)
    for position in np.flatnonzero(moments.isna() & (texts != "")):
        text = texts[position]
        starts_with_day = day_first and not _YEAR_FIRST.fullmatch(text)
        moments.iloc[position] = pd.to_datetime(
            text, format="mixed", dayfirst=starts_with_day, utc=True, errors="coerce"
        )
    return pd.DatetimeIndex(moments)


def calendar_years(moments: pd.DatetimeIndex) -> Array:
    """Timestamps in UTC as years with a fraction, such as 2024.5 for the middle of 2024."""
    elapsed = moments.as_unit("us") - EPOCH.as_unit("us")
    return EPOCH.year + np.asarray(elapsed / YEAR, float)


def durations_of(years: Array | Sequence[float]) -> pd.TimedeltaIndex:
    """Numbers of years as durations, to the millisecond."""
    milliseconds = np.round(np.asarray(years, float) * (YEAR / pd.Timedelta(milliseconds=1)))
    return pd.TimedeltaIndex(milliseconds.astype("timedelta64[ms]"))


def timestamps_at(years: Array | Sequence[float]) -> pd.DatetimeIndex:
    """The inverse of `calendar_years`, to the millisecond."""
    return EPOCH.as_unit("ms") + durations_of(np.asarray(years, float) - EPOCH.year)
