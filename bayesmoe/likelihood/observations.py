"""What each row says of a response: a value, an interval or nothing, and where it could be seen.

In `Rows`, a response's columns are keyed `(response, field)`. The fields are `0`, `1`, … for its
values (an interval's lower end; NaN where missing), `"upper"`, `"from"` and `"to"` (the window),
`"exposure"`, `"averaged"`, `"void"` (no exposure, or no claim to have a size), and `"column x"`
for each column x that gives a parameter.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column, counted, finite, has, is_text, numbers, refuse
from bayesmoe.data.levels import codes
from bayesmoe.data.rows import Rows
from bayesmoe.errors import DataError, Problems
from bayesmoe.experts import Expert
from bayesmoe.experts.univariate import is_count
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Bound, Key, Response, columns_of, label_of

type Fields = dict[Any, Array]


def given_values(expert: Expert, fields: Fields) -> dict[str, Array]:
    """Each row's value of the parameters that are given as columns."""
    return {name: fields[f"column {own}"] for name, own in expert.given_columns.items()}


def adjusted(expert: Expert, fields: Fields) -> Expert:
    """A bound expert with each row's given parameters, exposure and number of claims."""
    expert = expert.bind(given_values(expert, fields))
    if "exposure" in fields:
        expert = expert.exposed(fields["exposure"])
    return expert.averaged(fields["averaged"]) if "averaged" in fields else expert


def _given(frame: pd.DataFrame, response: Response) -> Fields:
    fields = {}
    for name in (name for expert in response.listed for name in expert.given_columns.values()):
        fields[f"column {name}"] = values = finite(frame, name)
        refuse(frame.index, ~is_count(values), f"{name} is not a whole number")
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


def conditions(
    frame: pd.DataFrame, response: Response, exposure: Any = None, reported: bool = False
) -> Fields:
    """The fields that a forecast needs. An exposure or a number of claims defaults to 1.

    If a count is of the claims `reported` inside this response's window, they hold that too.
    """
    fields = _given(frame, response)
    name = response.exposure if exposure is None else exposure
    if response.exposure and not isinstance(name, str):
        fields["exposure"] = np.full(len(frame), float(exposure))
    elif response.exposure and (exposure is not None or has(frame, str(name))):
        fields["exposure"] = _exposure(frame, str(name))
    if response.averaged and has(frame, response.averaged):
        claims = numbers(frame, response.averaged)
        refuse(frame.index, (claims < 0) | np.isinf(claims), f"{response.averaged} is not a count")
        fields["averaged"] = np.where(claims > 0, claims, 1.0)
    if reported and "truncated" in response.options:
        fields["from"], fields["to"] = window(frame, response)
    return fields


def observe(
    frame: pd.DataFrame,
    key: Key,
    response: Response,
    levels: Sequence[Any] | None,
    selected: bool = True,
) -> Fields:
    """The checked fields of a response. See `Schema.read` for `selected`."""
    names, labels = columns_of(key), frame.index
    if levels is not None:
        found = codes(frame, names[0], levels)
        return {0: np.where(found < 0, np.nan, found)}
    with Problems() as problems:
        for name in (*names, *response.columns):
            with problems.noted():
                numbers(frame, name)
    fields = {k: numbers(frame, name) for k, name in enumerate(names)} | _given(frame, response)
    if response.claims:
        fields["void"] = _claimless(frame, names, response.claims, fields)
        fields |= {k: np.where(fields["void"], np.nan, fields[k]) for k in range(len(names))}
    recorded = np.any([~np.isnan(fields[k]) for k in range(len(names))], axis=0)
    if response.incomplete:
        fields |= _interval(frame, names[0], response, fields[0])
        if response.claims or not selected:
            _blank(fields, ~recorded)
    low, high = fields[0], fields.get("upper", fields[0])
    exact = ~(low < high)
    with Problems() as problems:
        for k, name in enumerate(names):
            with problems.noted():
                seen = exact & ~np.isnan(fields[k])
                _require_support(labels, name, response, fields, fields[k], seen)
        with problems.noted():
            fields |= _periods(frame, key, response, fields, recorded)
    return fields


def _blank(fields: Fields, rows: Array) -> None:
    """Makes these rows say nothing."""
    for field in fields.keys() & {0, "upper", "from", "to"} if rows.any() else ():
        fields[field] = np.where(rows, np.nan, fields[field])


def _claimless(frame: pd.DataFrame, names: Sequence[str], count: str, fields: Fields) -> Array:
    """The rows with no claim, whose size is empty or 0."""
    claims = numbers(frame, count)
    refuse(frame.index, claims < 0, f"The count {count} is negative")
    for k, name in enumerate(names):
        problem = f"{name} is the size of a claim, but {count} is 0, which is not positive,"
        refuse(frame.index, (claims == 0) & (np.abs(fields[k]) > 0), problem)
    return claims == 0


def _periods(
    frame: pd.DataFrame, key: Key, response: Response, fields: Fields, recorded: Array
) -> Fields:
    """The fields with each row's exposure and number of claims."""
    own, low = dict(fields), fields[0]
    if response.exposure:
        years = _exposure(frame, response.exposure, ~np.isnan(low))
        problem = f"{label_of(key)} has a claim although {response.exposure} is 0"
        refuse(frame.index, (years == 0) & (low > 0), problem)
        own["exposure"] = np.where(years > 0, years, 1.0)
        if not years.all():
            own["void"] = (years == 0) | own.get("void", False)
            _blank(own, years == 0)
    if response.averaged:
        claims = finite(frame, response.averaged, recorded)
        exact = recorded & (low == fields.get("upper", low)) & (low != 0)
        problem = f"{label_of(key)} is a mean of {response.averaged} claims, which is not positive"
        refuse(frame.index, (claims < 0) | ((claims == 0) & exact), problem)
        own["averaged"] = np.where(claims > 0, claims, 1.0)
    return own


def _interval(frame: pd.DataFrame, name: str, response: Response, value: Array) -> Fields:
    labels, known = frame.index, ~np.isnan(value)
    low, high = value, value
    if response.upper:
        high = numbers(frame, response.upper)
        high = np.where(known, high, np.nan) if response.claims else high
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
    experts = [own.bind(given_values(own, fields)) for own in dict.fromkeys(response.listed)]
    bad = exact & ~np.any([expert.covers(y) for expert in experts], axis=0)
    if bad.any():
        first, expert = y[bad][0], experts[0]
        advice = "Correct or remove those rows."
        if first == 0 and expert.joint:
            advice = "Keep the rows where every amount is positive, or mark a 0 as missing."
        elif first == 0:
            advice = f"Use ZeroInflated({expert.name}()), or keep the positive rows."
        shown = f"{first:g}" if (y[bad] == first).all() else f"{first:g} or the like"
        error = DataError(
            f"{name} is {shown} in {counted(labels, bad)}, where {expert.name} has no mass: "
            f"it covers {expert.support}. {advice}"
        )
        error.rows = [(f"{name} is outside what {expert.name} covers", labels[bad])]
        raise error
    # Beside a class with a mass at 0, a plain density there would be counted as a mass too.
    if any(e.signed and not e.atom for e in experts) and any(e.atom for e in experts):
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


def without_exposure(frame: pd.DataFrame, responses: dict[Key, Response]) -> Array:
    """The rows that have no exposure and no claim in any response, and so say nothing."""
    idle, silent = np.zeros(len(frame), bool), np.ones(len(frame), bool)
    for response in responses.values():
        if has(frame, response.exposure) and not is_text(column(frame, str(response.exposure))):
            idle |= numbers(frame, str(response.exposure)) == 0
    for key, response in responses.items() if idle.any() else ():
        for name in columns_of(key):
            if not has(frame, name) or is_text(column(frame, name)):
                return np.zeros(len(frame), bool)
            values, measure = numbers(frame, name), response.exposure or response.claims
            none = numbers(frame, measure) == 0 if measure and has(frame, measure) else False
            silent &= np.isnan(values) | (none & (values == 0))
    return idle & silent


def with_claims_inferred(model: Description, frame: pd.DataFrame) -> Description:
    """The model, with an amount that is empty in just the rows where a count is 0 as per claim."""
    responses = model.responses

    def read(name: str) -> Array:
        return (
            numbers(frame, name) if has(frame, name) and not is_text(column(frame, name)) else None
        )

    counts = {name: own for name in model.counts if (own := read(name)) is not None}
    for key in model.outcomes if counts else ():
        response, values = responses[key], read(columns_of(key)[0])
        said = response.claims or response.convention or response.exposure
        if not (said or response.listed[0].discrete or values is None or np.isfinite(values).all()):
            found = [n for n, own in counts.items() if np.array_equal(np.isnan(values), own == 0)]
            responses[key] = replace(response, per_claim=found[0] if len(found) == 1 else None)
    return model if responses == model.responses else model.replace(responses=responses)


def fields_of(rows: Rows, key: Key) -> Fields:
    """The fields of one response."""
    return {n[1]: v for n, v in rows.columns.items() if isinstance(n, tuple) and n[0] == key}
