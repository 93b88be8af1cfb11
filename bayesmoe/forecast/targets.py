"""What is forecast: a response, a sum of them, or a count of claims times their size."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import has, numbers
from bayesmoe.distributions.totals import Aggregate
from bayesmoe.errors import ModelError
from bayesmoe.forecast.ensemble import key_of
from bayesmoe.spec.description import Description
from bayesmoe.spec.pair import Pair
from bayesmoe.spec.response import Response

#: Columns to add up, or a compound total.
type Target = tuple[str, ...] | Aggregate


def response_of(model: Description, name: str) -> Response:
    """The response that holds a column."""
    return model.responses[key_of(model, name)]


def target_of(model: Description, response: Any) -> Target:
    """Checks the `response` argument."""
    outcomes = model.outcome_columns
    response = Aggregate(*outcomes) if response is None and isinstance(model, Pair) else response
    if response is None and len(outcomes) > 1:
        raise ModelError(
            f"Say which response: one of {', '.join(outcomes)}; a list, for their sum; "
            "or Aggregate(count, severity)."
        )
    if isinstance(response, Aggregate):
        names = [response.count, response.severity]
    else:
        names = list(response) if isinstance(response, list | tuple) else [response or outcomes[0]]
    experts = [response_of(model, name).listed[0] for name in names]
    if not names or len(set(names)) < len(names):
        raise ModelError(f"A total takes each response once, not {response!r}.")
    for name, expert in zip(names, experts):
        if name not in outcomes or expert.categorical:
            raise ModelError(f"{name} cannot be forecast. Choose from: {', '.join(outcomes)}.")
    if isinstance(response, Aggregate) and not experts[0].discrete:
        raise ModelError(f"Aggregate takes a count and then an amount; {names[0]} is no count.")
    if isinstance(response, Aggregate) and response_of(model, names[1]).exposure:
        raise ModelError(
            f"{names[1]} has an exposure, so it is a period's total already and not the size of a "
            f"claim. Forecast it alone, or declare it with per_claim={names[0]!r}."
        )
    return response if isinstance(response, Aggregate) else tuple(names)


def priced_targets(model: Description) -> list[Target]:
    """What a model prices: each size times its count, and each other response alone."""
    totals = [
        Aggregate(count, n) for n in model.priced_columns if (count := count_behind(model, n))
    ]
    used = {name for total in totals for name in names_of(total)}
    return [*totals, *((name,) for name in model.priced_columns if name not in used)]


def names_of(target: Target) -> tuple[str, ...]:
    """The columns that a target involves."""
    return (target.count, target.severity) if isinstance(target, Aggregate) else target


def title_of(target: Target) -> str:
    """Its name in a plot or a table."""
    return (" × " if isinstance(target, Aggregate) else " + ").join(names_of(target))


def count_behind(model: Description, name: str) -> str | None:
    """The modelled count of the claims whose size this column is."""
    count = response_of(model, name).claims
    return count if count in model.counts else None


def regressed_count(model: Description, target: Target) -> str | None:
    """The count that is forecast too, if a part of the target is regressed on it."""
    names = names_of(target)
    counts = {*names, *(count_behind(model, name) for name in names)}
    read = {c for name in names for c in model.read_by(key_of(model, name)) if c in counts}
    if len(read) > 1 or not read <= set(model.counts):
        raise ModelError(
            f"Part of this total is regressed on {' and '.join(sorted(read))}, which it also "
            "forecasts. That can be worked out for one count. Otherwise add up what `simulate` "
            "draws."
        )
    return next(iter(read), None)


def is_ground_up(model: Description, target: Target) -> bool:
    """Whether the recorded losses are what premiums are for."""
    return not any(response_of(model, name).incomplete for name in names_of(target))


def losses(model: Description, frame: pd.DataFrame, target: Target) -> Array:
    """Each row's recorded loss, NaN where it is missing or there is no claim to have a size."""
    parts = [numbers(frame, name) for name in names_of(target)]
    if isinstance(target, Aggregate):
        total = parts[1] if getattr(model, "totals", False) else parts[0] * parts[1]
        return np.where(parts[0] > 0, total, parts[0])
    claims = claims_in(model, frame, target)
    divisor = np.maximum(claims, 1) if getattr(model, "totals", False) else 1
    return np.where(claims > 0, sum(parts) / divisor, np.nan)


def claims_in(model: Description, frame: pd.DataFrame, target: Target) -> Array:
    """How many claims each row's value stands for, if it is a size; and else 1."""
    count = None if isinstance(target, Aggregate) else response_of(model, target[0]).claims
    return (
        numbers(frame, str(count))
        if len(names_of(target)) == 1 and has(frame, count)
        else np.ones(len(frame))
    )


def exposure_column(model: Description, target: Target) -> str | None:
    """The column of periods that the target is measured over."""
    return next(
        filter(None, (response_of(model, name).exposure for name in names_of(target))), None
    )


def exposures(model: Description, frame: pd.DataFrame, target: Target) -> Array:
    """Each row's period, which is 1 where the rows or the model have none."""
    name = exposure_column(model, target)
    return numbers(frame, str(name)) if has(frame, name) else np.ones(len(frame))
