"""A covariate's type, which is decided once, and its values as numbers."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from bayesmoe.data.columns import dates
from bayesmoe.data.columns.checked import (
    column,
    describe_rows,
    factorized,
    is_text,
    numbers,
    per_row,
    refuse,
)
from bayesmoe.errors import rows_are_checked, warn
from bayesmoe.numerics.arrays import Array

#: About this many rows, evenly spread, decide a column's kind, at a cost that does not grow.
_SAMPLE_ROWS = 1000
#: A column holds dates if more than this share of its distinct values do, which leaves room for
#: slips. Those are refused.
_DATE_SHARE = 0.75
#: Up to this many texts such as "30 days" are the options of a cover, which is a factor.
_MOST_OPTIONS = 12
_FLOAT32_DIGITS = 7  # 24 bits × log₁₀ 2

#: Whether far numbers are priced in the quotes that are being read; `None` if no quotes are.
_extrapolating: ContextVar[bool | None] = ContextVar("extrapolating", default=None)


def _is_date_object(value: object) -> bool:
    return isinstance(value, date | np.datetime64)


def _is_duration(value: object) -> bool:
    """Whether a value is a duration, as an object or as text."""
    return isinstance(value, timedelta | np.timedelta64) or dates.is_duration(value)


def kind_of(values: pd.Series) -> str:
    """What a column holds: `"number"`, `"date"`, `"duration"` or `"factor"`."""
    if not is_text(values):
        return "number"
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "factor"
    sample = values.iloc[:: len(values) // _SAMPLE_ROWS + 1]
    _, distinct = factorized(sample, str(values.name))
    cells = distinct.tolist()
    date_count = sum(_is_date_object(cell) or dates.is_date(cell) for cell in cells)
    if date_count > _DATE_SHARE * len(cells):
        return "date"
    if len(cells) <= _MOST_OPTIONS and all(isinstance(cell, str) for cell in cells):
        return "factor"
    return "duration" if all(map(_is_duration, cells)) else "factor"


def is_float32(dtype: np.dtype) -> bool:
    """Whether a column's type is float32, in NumPy, pandas or Arrow."""
    return dtype.kind == "f" and dtype.itemsize == np.dtype(np.float32).itemsize


@np.errstate(all="ignore")
def _as_typed(values: Array) -> Array:
    """Numbers that were held as float32, as the decimals that they stood for: 1.4, not 1.39999998.

    Otherwise such a value would fall short of a band that begins at 1.4.
    """
    scale = 10.0 ** np.maximum(_FLOAT32_DIGITS - 1 - np.floor(np.log10(np.abs(values))), 0)
    rounded = np.round(values * scale) / scale
    return np.where(rounded.astype(np.float32) == values, rounded, values)


def as_numbers(frame: pd.DataFrame, name: str, kind: str) -> Array:
    """A column as floats: a date as its year with a fraction, and a duration in years."""
    if kind == "number":
        values = numbers(frame, name)
        return _as_typed(values) if is_float32(column(frame, name).dtype) else values
    codes, distinct = factorized(column(frame, name), name)
    cells = distinct.tolist()
    if kind == "date":
        texts = [
            pd.Timestamp(cell).isoformat() if _is_date_object(cell) else str(cell) for cell in cells
        ]
        years = dates.calendar_years(dates.parse_dates(texts, name))
    else:
        years = np.array(
            [pd.Timedelta(cell) / dates.YEAR if _is_duration(cell) else np.nan for cell in cells]
        )
    values = per_row(years, codes, missing=np.nan)
    advice = f"It held {kind}s when the model was fitted."
    refuse(frame.index, np.isnan(values) & (codes >= 0), f"{name} is not a {kind}", advice)
    return values


def from_numbers(values: Array, kind: str) -> Array:
    """The inverse of `as_numbers`: dates or durations from years, and numbers as they are."""
    if kind == "number":
        return np.asarray(values, float)
    if kind == "date":
        return dates.timestamps_at(values).tz_localize(None).to_numpy()
    return dates.durations_of(values).to_numpy()


@dataclass(frozen=True)
class Quantity:
    """A covariate that is read as a number: its kind, and the range that was fitted.

    Attributes:
        horizon: How far beyond that range it is meant to be used, as a trend's time is.
        exempt: Whether no number is too far beyond it, as in an offset.
    """

    kind: str = "number"
    low: float | None = None
    high: float | None = None
    horizon: float = 0.0
    exempt: bool = False

    @classmethod
    def learn(cls, frame: pd.DataFrame, name: str) -> "Quantity":
        """The kind and range of a fitted column. Text that is no date is tried as numbers."""
        kind = kind_of(column(frame, name))
        if kind == "factor":
            kind = "number"
        values = as_numbers(frame, name, kind)
        known = values[np.isfinite(values)]
        if len(known) == 0:
            return cls(kind)
        return cls(kind, float(known.min()), float(known.max()))

    def including(self, values: Iterable[float | None]) -> "Quantity":
        """The quantity with a range that also holds these values."""
        if self.low is None or self.high is None:
            return self
        known = [self.low, self.high, *(value for value in values if value is not None)]
        return replace(self, low=min(known), high=max(known))

    @property
    def reach(self) -> tuple[float, float]:
        """The fitted range, with its own width added on either side. Numbers beyond it are far."""
        if self.low is None or self.high is None or self.exempt:
            return -np.inf, np.inf
        width = max(self.high - self.low, self.horizon) or np.inf
        return self.low - width, self.high + width

    def read(self, frame: pd.DataFrame, name: str) -> Array:
        """The column as floats. Far ones are refused while `quoting`, and else get a warning."""
        values = as_numbers(frame, name, self.kind)
        least, most = self.reach
        far = np.isfinite(values) & ((values < least) | (values > most))
        if not far.any() or _extrapolating.get():
            return values
        low, high, first = (_shown(own, self.kind) for own in (self.low, self.high, values[far][0]))
        reason = f"{name} is far outside the fitted range of {low} to {high}"
        is_quote = _extrapolating.get() is not None and not rows_are_checked()
        if is_quote and not self.horizon:
            advice = (
                "Correct it, or price it as it is with `extrapolate=True`. A column of time "
                "belongs in a `trend`."
            )
            refuse(frame.index, far, f"{reason}, as at {first},", advice, reason)
        warn(f"{reason}, as at {first}, in {describe_rows(frame.index, far)}. Check its units.")
        return values


def _shown(value: float | None, kind: str) -> str:
    """A number as a message gives it, with a date as one."""
    if kind == "date":
        return f"{dates.timestamps_at(np.array([value]))[0]:%Y-%m-%d}"
    return f"{value:.10g}"


@contextmanager
def quoting(extrapolate: bool) -> Iterator[None]:
    """While it lasts, rows are quotes: a far number makes a bad one, unless `extrapolate`."""
    token = _extrapolating.set(bool(extrapolate))
    try:
        yield
    finally:
        _extrapolating.reset(token)
