"""What each row says of a response: a value, a censoring interval, or a truncation window."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import (
    column,
    describe_rows,
    finite,
    has_column,
    is_text,
    numbers,
    refuse,
)
from bayesmoe.data.columns.levels import level_positions
from bayesmoe.data.columns.rows import Key, Observations
from bayesmoe.errors import DataError, Problems
from bayesmoe.experts import Expert
from bayesmoe.experts.univariate import is_count
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.response import Bound, Response, columns_of, label_of
from bayesmoe.numerics.arrays import Array


def given_values(expert: Expert, observations: Observations) -> dict[str, Array]:
    """Each row's value of the expert's parameters that are given as columns, by parameter."""
    return {name: observations.given[source] for name, source in expert.given_columns.items()}


def adjusted(expert: Expert, observations: Observations) -> Expert:
    """A bound expert with each row's given parameters, exposure and number of claims."""
    expert = expert.bind(given_values(expert, observations))
    if observations.exposure is not None:
        expert = expert.exposed(observations.exposure)
    if observations.averaged is not None:
        expert = expert.averaged(observations.averaged)
    return expert


def upper_ends(observations: Observations) -> Array:
    """The upper end of the first column's intervals, which for exact values is the value."""
    return observations.values[0] if observations.upper is None else observations.upper


def window(
    frame: pd.DataFrame, response: Response, rows: Array | bool = True
) -> tuple[Array, Array]:
    """The start and the stop of each row's truncation window, infinite where it is open.

    Only the `rows` of this mask must have both ends filled in.
    """
    lower_bound, upper_bound = response.truncated
    start = _window_end(frame, lower_bound, -np.inf, rows)
    stop = _window_end(frame, upper_bound, np.inf, rows)
    refuse(frame.index, start > stop, f"The truncation window {response.truncated} is reversed")
    return start, stop


def _window_end(frame: pd.DataFrame, end: Bound, unbounded: float, required: Array | bool) -> Array:
    """One end of each row's window, from a column, from a number, or else `unbounded`."""
    if end is None:
        return np.full(len(frame), unbounded)
    if not isinstance(end, str):
        return np.full(len(frame), end)
    values = numbers(frame, end)
    missing = np.isnan(values)
    refuse(frame.index, required & missing, f"{end} is missing", f"Write {unbounded} for no bound.")
    return np.where(missing, unbounded, values)


def _read_intervals(
    frame: pd.DataFrame, name: str, response: Response, values: Array
) -> Observations:
    """The interval of each of the `values` of the column `name`, cut to its truncation window.

    An exact value has equal ends. Only `values`, `upper` and the window are set in the result.
    """
    labels = frame.index
    known = ~np.isnan(values)
    low = values
    high = _read_upper_ends(frame, name, response, values)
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


def _read_upper_ends(frame: pd.DataFrame, name: str, response: Response, values: Array) -> Array:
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


def conditions(
    frame: pd.DataFrame,
    response: Response,
    exposure: str | float | None = None,
    reported: bool = False,
) -> Observations:
    """What a forecast of a response needs from each row: observations with no values.

    An exposure or a number of claims that the table lacks is left unset, and so counts as 1.
    `exposure` is a column or a number, in place of the response's column of exposures. With
    `reported`, a count is of the claims inside this response's window, so that window is read too.
    """
    found = Observations(
        given=_read_given(frame, response),
        exposure=_forecast_exposure(frame, response, exposure),
    )
    if response.averaged and has_column(frame, response.averaged):
        claims = numbers(frame, response.averaged)
        refuse(frame.index, (claims < 0) | np.isinf(claims), f"{response.averaged} is not a count")
        found = replace(found, averaged=np.where(claims > 0, claims, 1.0))
    if reported and response.is_truncated:
        start, stop = window(frame, response)
        found = replace(found, window_start=start, window_stop=stop)
    return found


def _forecast_exposure(
    frame: pd.DataFrame, response: Response, exposure: str | float | None
) -> Array | None:
    """Each row's exposure: the one asked for, or else the response's column if it is there."""
    if not response.exposure:
        return None
    if isinstance(exposure, str):
        return _read_exposure(frame, exposure)
    if exposure is not None:
        return np.full(len(frame), float(exposure))
    if has_column(frame, response.exposure):
        return _read_exposure(frame, response.exposure)
    return None


def observe(
    frame: pd.DataFrame,
    key: Key,
    response: Response,
    levels: Sequence[Any] | None,
    selected: bool = True,
) -> Observations:
    """The checked observations of a response. Raises a `DataError` that lists what is wrong.

    A categorical response has `levels`, and its values are their positions. `selected` says that a
    row lies in its truncation window even where its value is missing.
    """
    names = columns_of(key)
    if levels is not None:
        positions = level_positions(frame, names[0], levels)
        return Observations((np.where(positions < 0, np.nan, positions),))

    with Problems() as problems:  # one error for all columns that are absent or not numeric
        for name in [*names, *response.columns]:
            with problems.noted():
                numbers(frame, name)
    seen = Observations(
        tuple(numbers(frame, name) for name in names), given=_read_given(frame, response)
    )
    if response.claims:
        seen = _void_without_claims(seen, frame, names, response.claims)
    recorded = np.any([~np.isnan(values) for values in seen.values], axis=0)
    if response.incomplete:
        intervals = _read_intervals(frame, names[0], response, seen.values[0])
        seen = replace(intervals, given=seen.given, void=seen.void)
        if response.claims or not selected:
            seen = _blanked(seen, ~recorded)

    exact = ~(seen.values[0] < upper_ends(seen))
    with Problems() as problems:
        for name, values in zip(names, seen.values):
            with problems.noted():
                _require_support(frame.index, name, response, seen, values, exact)
        with problems.noted():
            seen = _with_exposure_and_claims(seen, frame, key, response, recorded)
    return seen


def _read_given(frame: pd.DataFrame, response: Response) -> dict[str, Array]:
    """The columns that give parameters of the response's experts. All are counts."""
    given = {}
    for expert in response.listed:
        for name in expert.given_columns.values():
            given[name] = finite(frame, name)
            refuse(frame.index, ~is_count(given[name]), f"{name} is not a whole number")
    return given


def _read_exposure(frame: pd.DataFrame, name: str, required: Array | bool = True) -> Array:
    """A column of exposures, with 1 where one is missing and not `required`."""
    exposure = finite(frame, name, required)
    refuse(frame.index, exposure < 0, f"The exposure {name} is negative")
    return np.where(np.isfinite(exposure), exposure, 1.0)


def _blanked(seen: Observations, rows: Array) -> Observations:
    """The observations with NaN for the value, the interval and the window of these rows."""
    if not rows.any():
        return seen

    def blank(array: Array | None) -> Array | None:
        return None if array is None else np.where(rows, np.nan, array)

    return replace(
        seen,
        values=(np.where(rows, np.nan, seen.values[0]), *seen.values[1:]),
        upper=blank(seen.upper),
        window_start=blank(seen.window_start),
        window_stop=blank(seen.window_stop),
    )


def _void_without_claims(
    seen: Observations, frame: pd.DataFrame, names: Sequence[str], count: str
) -> Observations:
    """Marks a claim's size as void where the `count` is 0. The size must be empty or 0 there."""
    claims = numbers(frame, count)
    refuse(frame.index, claims < 0, f"The count {count} is negative")
    void = claims == 0
    for name, values in zip(names, seen.values):
        problem = f"{name} is the size of a claim, but {count} is 0, which is not positive,"
        refuse(frame.index, void & (np.abs(values) > 0), problem)
    sizes = tuple(np.where(void, np.nan, values) for values in seen.values)
    return replace(seen, values=sizes, void=void)


def _with_exposure_and_claims(
    seen: Observations, frame: pd.DataFrame, key: Key, response: Response, recorded: Array
) -> Observations:
    """Adds each row's exposure, and the number of claims of which its value is the mean.

    Either is 1 where it would be 0, so that no formula divides by it.
    """
    low = seen.values[0]
    high = upper_ends(seen)
    if response.exposure:
        exposure = _read_exposure(frame, response.exposure, ~np.isnan(low))
        unexposed = exposure == 0
        problem = f"{label_of(key)} has a claim although {response.exposure} is 0"
        refuse(frame.index, unexposed & (low > 0), problem)
        seen = replace(seen, exposure=np.where(unexposed, 1.0, exposure))
        if unexposed.any():
            void = unexposed if seen.void is None else unexposed | seen.void
            seen = _blanked(replace(seen, void=void), unexposed)
    if response.averaged:
        claims = finite(frame, response.averaged, recorded)
        has_amount = recorded & (low == high) & (low != 0)
        problem = f"{label_of(key)} is a mean of {response.averaged} claims, which is not positive"
        refuse(frame.index, (claims < 0) | ((claims == 0) & has_amount), problem)
        seen = replace(seen, averaged=np.where(claims > 0, claims, 1.0))
    return seen


def _require_support(
    labels: pd.Index, name: str, response: Response, seen: Observations, values: Array, exact: Array
) -> None:
    """Refuses the `exact` values of a column that none of the response's experts can produce."""
    exact = exact & ~np.isnan(values)
    experts = [expert.bind(given_values(expert, seen)) for expert in dict.fromkeys(response.listed)]
    uncovered = exact & ~np.any([expert.covers(values) for expert in experts], axis=0)
    if uncovered.any():
        raise _outside_support(labels, name, experts[0], values, uncovered)
    # Beside a class with a mass at 0, a plain density there would be counted as a mass too.
    density_at_zero = any(expert.signed and not expert.atom for expert in experts)
    if density_at_zero and any(expert.atom for expert in experts):
        refuse(labels, exact & (values == 0), f"{name} is 0", "Make every class ZeroInflated.")


def _outside_support(
    labels: pd.Index, name: str, expert: Expert, values: Array, uncovered: Array
) -> DataError:
    """The error for values where an expert has no mass, with advice that suits the first."""
    first = values[uncovered][0]
    if first != 0:
        advice = "Correct or remove those rows."
    elif expert.joint:
        advice = "Keep the rows where every amount is positive, or mark a 0 as missing."
    else:
        advice = f"Use ZeroInflated({expert.name}()), or keep the positive rows."
    shown = f"{first:g}" if (values[uncovered] == first).all() else f"{first:g} or the like"
    error = DataError(
        f"{name} is {shown} in {describe_rows(labels, uncovered)}, where {expert.name} has no "
        f"mass: it covers {expert.support}. {advice}"
    )
    error.rows = [(f"{name} is outside what {expert.name} covers", labels[uncovered])]
    return error


def _is_numeric(frame: pd.DataFrame, name: str) -> bool:
    return has_column(frame, name) and not is_text(column(frame, name))


def without_exposure(frame: pd.DataFrame, responses: dict[Key, Response]) -> Array:
    """A mask of the rows that have no exposure and no claim in any response, and so say nothing."""
    unexposed = np.zeros(len(frame), bool)
    for response in responses.values():
        if response.exposure and _is_numeric(frame, response.exposure):
            unexposed |= numbers(frame, response.exposure) == 0
    if not unexposed.any():
        return unexposed

    silent = np.ones(len(frame), bool)
    for key, response in responses.items():
        measure = response.exposure or response.claims
        for name in columns_of(key):
            if not _is_numeric(frame, name):
                return np.zeros(len(frame), bool)
            values = numbers(frame, name)
            says_nothing = np.isnan(values)
            if measure and has_column(frame, measure):
                says_nothing |= (numbers(frame, measure) == 0) & (values == 0)
            silent &= says_nothing
    return unexposed & silent


def with_claims_inferred(model: Description, frame: pd.DataFrame) -> Description:
    """The model, with `per_claim` set for each amount that is empty just where one count is 0."""
    counts = {name: numbers(frame, name) for name in model.counts if _is_numeric(frame, name)}
    if not counts:
        return model
    responses = model.responses
    for key in model.outcomes:
        response = responses[key]
        name = columns_of(key)[0]
        if not _is_numeric(frame, name):
            continue
        values = numbers(frame, name)
        declared = response.claims or response.convention or response.exposure
        if declared or response.listed[0].discrete or np.isfinite(values).all():
            continue
        empty = np.isnan(values)
        matching = [count for count, claims in counts.items() if np.array_equal(empty, claims == 0)]
        responses[key] = replace(response, per_claim=matching[0] if len(matching) == 1 else None)
    if responses == model.responses:
        return model
    return model.replace(responses=responses)
