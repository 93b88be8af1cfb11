"""A covariate's type, which is decided once, and its values as numbers."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data import dates
from bayesmoe.data.columns import column, counted, factorized, is_text, numbers, refuse
from bayesmoe.errors import warn


def _is_moment(value: Any) -> bool:
    return isinstance(value, date | np.datetime64)


def _is_span(value: Any) -> bool:
    return isinstance(value, timedelta | np.timedelta64) or dates.is_duration(value)


def kind_of(values: pd.Series) -> str:
    """`"number"`, `"date"`, `"duration"` or `"factor"`."""
    if not is_text(values):
        return "number"
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "factor"
    cells = factorized(values.iloc[:: len(values) // 1000 + 1], str(values.name))[1].tolist()
    if sum(_is_moment(x) or dates.is_date(x) for x in cells) > 0.75 * len(cells):
        return "date"
    # A few texts such as "30 days" are the options of a cover, which is a factor.
    timed = any(not isinstance(x, str) for x in cells) or len(cells) > 12
    return "duration" if timed and all(map(_is_span, cells)) else "factor"


def as_numbers(frame: pd.DataFrame, name: str, kind: str) -> Array:
    """A column as floats: a date as its year with a fraction, and a duration in years."""
    if kind == "number":
        return numbers(frame, name)
    codes, cells = factorized(column(frame, name), name)
    listed = cells.tolist()
    if kind == "date":
        texts = [pd.Timestamp(x).isoformat() if _is_moment(x) else str(x) for x in listed]
        years = dates.calendar_years(dates.parse_dates(texts, name))
    else:
        years = [pd.Timedelta(x) / dates.YEAR if _is_span(x) else np.nan for x in listed]
    values = np.append(years, np.nan)[codes]
    advice = f"It held {kind}s when the model was fitted."
    refuse(frame.index, np.isnan(values) & (codes >= 0), f"{name} is not a {kind}", advice)
    return values


@dataclass(frozen=True)
class Quantity:
    """A covariate that is read as a number: its kind, and the range that was fitted."""

    kind: str = "number"
    low: float | None = None
    high: float | None = None

    @classmethod
    def learn(cls, frame: pd.DataFrame, name: str) -> "Quantity":
        """From the fitted rows. Text that is no date is tried as numbers."""
        kind = kind_of(column(frame, name)).replace("factor", "number")
        values = as_numbers(frame, name, kind)
        known = values[np.isfinite(values)]
        return cls(kind, float(known.min()), float(known.max())) if len(known) else cls(kind)

    def read(self, frame: pd.DataFrame, name: str) -> Array:
        """The values, with a warning for any further outside the range than it is wide."""
        values = as_numbers(frame, name, self.kind)
        if self.low is not None and self.high is not None and self.low < self.high:
            width = self.high - self.low
            far = np.isfinite(values) & ((values < self.low - width) | (values > self.high + width))
            if far.any():
                warn(
                    f"{name} is far outside the fitted range of {self.low:g} to {self.high:g}, as "
                    f"at {values[far][0]:g}, in {counted(frame.index, far)}. Check its units."
                )
        return values
