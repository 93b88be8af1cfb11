"""Dates as people write them, and dates and durations as numbers of years."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.errors import DataError

YEAR = pd.Timedelta(days=365.25)
_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_TIME = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s?(?:[AP]M)?\s?(?:Z|UTC|[-+]\d\d:?\d\d)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"[12]\d{{3}}([-/.])\d\d?\1\d\d?{_TIME}", re.IGNORECASE)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?:[12]\d)?\d\d{_TIME}", re.IGNORECASE)
_NAMED = re.compile(
    rf"(?:\d\d?[- ]?{_MONTH}[-, ]*|{_MONTH} \d\d?,? )(?:[12]\d)?\d\d{_TIME}", re.IGNORECASE
)
_DURATION = re.compile(r"-?\d+ days?,?(?: \+?\d+:\d\d:\d\d(?:\.\d+)?)?")


def is_date(text: object) -> bool:
    """Whether this is text in the shape of a date."""
    shapes = (_YEAR_FIRST, _YEAR_LAST, _NAMED)
    return isinstance(text, str) and any(shape.fullmatch(text) for shape in shapes)


def is_duration(text: object) -> bool:
    """Whether this is text such as `30 days`, as pandas writes a duration."""
    return isinstance(text, str) and bool(_DURATION.fullmatch(text))


def _day_first(cells: Sequence[str], name: str, stated: bool | None) -> bool:
    """Whether dates that end in the year start with the day. A 13th settles it."""
    found = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
    if stated is not None or not found:
        return bool(stated)
    first, second = (max(int(match[k]) for match in found) > 12 for k in (1, 3))
    if first != second:
        return first
    if not first and all(match[2] == "." or int(match[1]) == int(match[3]) for match in found):
        return True  # nobody writes the month first with points
    raise DataError(
        f"{name} has dates such as {found[0][0]!r}, which could start with the day or the month. "
        "Write them as 2024-01-31, or read the file with `dates` set to 'day-first' or "
        "'month-first'."
    )


def parse_dates(cells: Sequence[str], name: str, day_first: bool | None = None) -> pd.DatetimeIndex:
    """Texts as moments in UTC, with NaT for any that is no date."""
    text = pd.Index([cell if is_date(cell) else "" for cell in cells], dtype=object)
    first = _day_first(list(text), name, day_first)
    moments = pd.Series(pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce"))
    moments = moments.dt.as_unit("us")
    for k in np.flatnonzero(moments.isna() & (text != "")):
        ordered = first and not _YEAR_FIRST.fullmatch(text[k])
        options = {"format": "mixed", "dayfirst": ordered, "utc": True, "errors": "coerce"}
        moments.iloc[k] = pd.to_datetime(text[k], **options)
    return pd.DatetimeIndex(moments)


def calendar_years(moments: pd.DatetimeIndex) -> Array:
    """Such as 2024.5 for the middle of 2024. A date without a zone is taken as UTC."""
    return 1970 + np.asarray((moments.as_unit("us") - _EPOCH.as_unit("us")) / YEAR, float)
