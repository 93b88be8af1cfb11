"""What each row says of a response: a value, an interval or nothing, and where it could be seen.

In `Rows`, a response's columns are keyed `(response, field)`. The fields are `0`, `1`, … for its
values (an interval's lower end; NaN where missing), `"upper"`, `"from"` and `"to"` (the window),
`"exposure"`, `"averaged"`, and the name of each parameter that is given as a column.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import codes, counted, finite, header, numbers, refuse
from bayesmoe.errors import DataError
from bayesmoe.experts import Expert
from bayesmoe.experts.univariate import is_count
from bayesmoe.spec.response import Bound, Key, Response, columns_of, label_of

type Fields = dict[Any, Array]


def adjusted(expert: Expert, fields: Fields) -> Expert:
    """A bound expert with each row's given parameters, exposure and number of claims."""
    expert = expert.bind({name: fields[name] for name in expert.settings if name in fields})
    if "exposure" in fields:
        expert = expert.exposed(fields["exposure"])
    return expert.averaged(fields["averaged"]) if "averaged" in fields else expert


def _given(frame: pd.DataFrame, response: Response) -> Fields:
    fields = {}
    for expert in response.listed:
        for name, setting in expert.settings.items():
            if expert.parameters[name].given and isinstance(setting, str):
                fields[name] = finite(frame, setting)
                refuse(frame.index, ~is_count(fields[name]), f"{setting} is not a whole number")
    return fields


def _exposure(frame: pd.DataFrame, name: str, rows: Array = True) -> Array:
    years = finite(frame, name, rows)
    refuse(frame.index, years < 0, f"The exposure {name} is negative")
    return np.where(np.isfinite(years), years, 1.0)


def _bound(frame: pd.DataFrame, end: Bound, none: float, rows: Array = True) -> Array:
    if not isinstance(end, str):
        return np.full(len(frame), none if end is None else end)
    values = numbers(frame, end)
    refuse(frame.index, rows & np.isnan(values), f"{end} is missing", f"Write {none} for no bound.")
    return np.where(np.isnan(values), none, values)


def window(frame: pd.DataFrame, response: Response, rows: Array = True) -> tuple[Array, Array]:
    """The ends of each row's truncation window."""
    low, high = map(_bound, [frame] * 2, response.truncated, (-np.inf, np.inf), [rows] * 2)
    refuse(frame.index, low > high, f"The truncation window {response.truncated} is reversed")
    return low, high


def conditions(frame: pd.DataFrame, response: Response, exposure: Any = None) -> Fields:
    """The fields that a forecast needs. An exposure or a number of claims defaults to 1."""
    fields = _given(frame, response)
    name = response.exposure if exposure is None else exposure
    if response.exposure and not isinstance(name, str):
        fields["exposure"] = np.full(len(frame), float(exposure))
    elif response.exposure and (exposure is not None or header(frame, str(name)) is not None):
        fields["exposure"] = _exposure(frame, str(name))
    if response.averaged and header(frame, response.averaged) is not None:
        claims = numbers(frame, response.averaged)
        refuse(frame.index, (claims < 0) | np.isinf(claims), f"{response.averaged} is not a count")
        fields["averaged"] = np.where(claims > 0, claims, 1.0)
    return fields


def observe(
    frame: pd.DataFrame, key: Key, response: Response, levels: Sequence[Any] | None
) -> Fields:
    """The checked fields of a response."""
    names, labels = columns_of(key), frame.index
    if levels is not None:
        found = codes(frame, names[0], levels)
        return {0: np.where(found < 0, np.nan, found)}
    fields = {k: numbers(frame, name) for k, name in enumerate(names)} | _given(frame, response)
    if response.incomplete:
        fields |= _interval(frame, names[0], response, fields[0])
    low, high = fields[0], fields.get("upper", fields[0])
    exact = ~(low < high)
    for k, name in enumerate(names):
        _require_support(labels, name, response, fields, fields[k], exact & ~np.isnan(fields[k]))
    known = ~np.isnan(low)
    if response.exposure:
        years = _exposure(frame, response.exposure, known)
        problem = f"{label_of(key)} has a claim although {response.exposure} is 0"
        refuse(labels, (years == 0) & (low > 0), problem)
        fields["exposure"] = np.where(years > 0, years, 1.0)
        for field in fields.keys() & {0, "upper", "from", "to"}:
            fields[field] = np.where(years > 0, fields[field], np.nan)
    if response.averaged:
        claims = finite(frame, response.averaged, known)
        problem = f"{label_of(key)} is a mean of {response.averaged} claims, which is not positive"
        refuse(labels, (claims < 0) | ((claims == 0) & exact & known & (low != 0)), problem)
        fields["averaged"] = np.where(claims > 0, claims, 1.0)
    return fields


def _interval(frame: pd.DataFrame, name: str, response: Response, value: Array) -> Fields:
    labels, known = frame.index, ~np.isnan(value)
    low, high = value, value
    if response.upper:
        high = numbers(frame, response.upper)
        advice = f"Write {name} itself for an exact value, and inf for no bound."
        refuse(labels, known & np.isnan(high), f"{response.upper} is missing", advice)
        refuse(labels, high < low, f"The interval from {name} to {response.upper} is reversed")
    if response.censored:
        flag = finite(frame, response.censored, known)
        refuse(labels, known & ~np.isin(flag, (0, 1)), f"{response.censored} is not true or false")
        high = np.where((flag == 1) & ~(high > low), np.inf, high)
    refuse(labels, (low == np.inf) | (high == -np.inf), f"{name} is infinite")
    start, stop = window(frame, response, known)
    outside = (high < start) | (low > stop)
    refuse(labels, outside, f"{name} is outside its truncation window {response.truncated}")
    # A value that was seen at all lay in its window, so a missing one still says that much.
    low, high = np.fmax(low, start), np.fmin(high, stop)
    experts = response.listed
    if experts[0].discrete:
        for end in (low, high):
            refuse(labels, known & (end > np.floor(end)), f"{name} is a fractional count")
    if not any(expert.signed for expert in experts):
        refuse(labels, (high < 0) & (low < high), f"{name} lies in a negative interval")
        low, start = (
            np.where((low <= 0) & (low < high), -np.inf, low),
            np.where(start > 0, start, -np.inf),
        )
    if not experts[0].discrete:
        refuse(labels, start == stop, f"The truncation window {response.truncated} is empty")
    fields = {0: low, "upper": high}
    return fields | ({"from": start, "to": stop} if "truncated" in response.options else {})


def _require_support(
    labels: pd.Index, name: str, response: Response, fields: Fields, y: Array, exact: Array
) -> None:
    experts = [
        expert.bind({n: fields[n] for n in expert.settings if n in fields})
        for expert in dict.fromkeys(response.listed)
    ]
    bad = exact & ~np.any([expert.covers(y) for expert in experts], axis=0)
    if bad.any():
        first, expert = y[bad][0], experts[0]
        advice = "Correct or remove those rows."
        if first == 0 and expert.joint:
            advice = "Keep the rows where every amount is positive, or mark a 0 as missing."
        elif first == 0:
            advice = f"Use ZeroInflated({expert.name}()), or keep the positive rows."
        shown = f"{first:g}" if (y[bad] == first).all() else f"{first:g} or the like"
        raise DataError(
            f"{name} is {shown} in {counted(labels, bad)}, where {expert.name} has no mass: "
            f"it covers {expert.support}. {advice}"
        )
    # Beside a class with a mass at 0, a plain density there would be counted as a mass too.
    if any(e.signed and not hasattr(e, "zero") for e in experts) and any(
        hasattr(e, "zero") for e in experts
    ):
        refuse(labels, exact & (y == 0), f"{name} is 0", "Make every class ZeroInflated.")


def representative(fields: Fields, columns: int) -> Array:
    """One value per row and column to guess parameters from, NaN where there is none."""
    values = np.array([fields[k] for k in range(columns)])
    if "upper" not in fields:
        return values
    low, high = values[0], fields["upper"]
    with np.errstate(invalid="ignore"):
        middle = np.where(np.isinf(high), low, np.where(np.isinf(low), high, (low + high) / 2))
    return np.where(np.isfinite(middle), middle, np.nan)[None]
