"""Censoring and truncation: the interval that holds each value, and the window it was seen in."""

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import finite, numbers, refuse
from bayesmoe.data.columns.rows import Observations
from bayesmoe.likelihood.description.response import Bound, Response
from bayesmoe.numerics.arrays import Array


def window(frame: pd.DataFrame, response: Response, rows: Array = True) -> tuple[Array, Array]:
    """The start and the stop of each row's truncation window, infinite where it is open.

    Only the `rows` of this mask must have both ends filled in.
    """
    lower_bound, upper_bound = response.truncated
    start = _window_end(frame, lower_bound, -np.inf, rows)
    stop = _window_end(frame, upper_bound, np.inf, rows)
    refuse(frame.index, start > stop, f"The truncation window {response.truncated} is reversed")
    return start, stop


def _window_end(frame: pd.DataFrame, end: Bound, unbounded: float, required: Array) -> Array:
    """One end of each row's window, from a column, from a number, or else `unbounded`."""
    if end is None:
        return np.full(len(frame), unbounded)
    if not isinstance(end, str):
        return np.full(len(frame), end)
    values = numbers(frame, end)
    missing = np.isnan(values)
    refuse(frame.index, required & missing, f"{end} is missing", f"Write {unbounded} for no bound.")
    return np.where(missing, unbounded, values)


def read_intervals(
    frame: pd.DataFrame, name: str, response: Response, values: Array
) -> Observations:
    """The interval of each of the `values` of the column `name`, cut to its truncation window.

    An exact value has equal ends. Only `values`, `upper` and the window are set in the result.
    """
    labels = frame.index
    known = ~np.isnan(values)
    low = values
    high = _upper_ends(frame, name, response, values)
    refuse(labels, (low == np.inf) | (high == -np.inf), f"{name} is infinite")

    start, stop = window(frame, response, known)
    outside = (high < start) | (low > stop)
    refuse(labels, outside, f"{name} is outside its truncation window {response.truncated}")
    # A value that was seen at all lay in its window, so a missing one still says that much.
    low = np.fmax(low, start)
    high = np.fmin(high, stop)

    discrete = response.listed[0].discrete
    if discrete:
        for end in (low, high):
            refuse(labels, known & (end > np.floor(end)), f"{name} is a fractional count")
    if not any(expert.signed for expert in response.listed):
        refuse(labels, (high < 0) & (low < high), f"{name} lies in a negative interval")
        # No class has mass below 0, so a lower end there is no bound at all.
        low = np.where((low <= 0) & (low < high), -np.inf, low)
        start = np.where(start > 0, start, -np.inf)
    if not discrete:
        refuse(labels, start == stop, f"The truncation window {response.truncated} is empty")

    if response.is_truncated:
        return Observations((low,), high, window_start=start, window_stop=stop)
    return Observations((low,), high)


def _upper_ends(frame: pd.DataFrame, name: str, response: Response, values: Array) -> Array:
    """The upper end of each value's interval: from `upper`, infinite if `censored`, or itself."""
    labels = frame.index
    known = ~np.isnan(values)
    high = values
    if response.upper:
        high = numbers(frame, response.upper)
        if response.claims:
            high = np.where(known, high, np.nan)
        advice = f"Write {name} itself for an exact value, and inf for no bound."
        refuse(labels, known & np.isnan(high), f"{response.upper} is missing", advice)
        refuse(labels, high < values, f"The interval from {name} to {response.upper} is reversed")
    if response.censored:
        flag = finite(frame, response.censored, known)
        refuse(labels, known & ~np.isin(flag, (0, 1)), f"{response.censored} is not true or false")
        high = np.where((flag == 1) & ~(high > values), np.inf, high)
    return high
