"""What is forecast (a response, a sum, or count × size), and what a table has recorded of it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import describe_rows, has_column, numbers
from bayesmoe.errors import DataError, ModelError, warn
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.likelihood.description.model import CountAndSize, Model, key_of, response_of
from bayesmoe.numerics.arrays import Array

#: Columns to add up, or a compound total.
type Target = tuple[str, ...] | Aggregate
#: A target as a user names it: a column, a list for their sum, an `Aggregate`, or the default.
type ResponseName = str | Sequence[str] | Aggregate | None


def target_of(model: Model, response: ResponseName) -> Target:
    """The checked target that `response` names. By default a pair's total, or a lone response."""
    if response is None:
        if isinstance(model, CountAndSize):
            return _checked(model, Aggregate(model.count, model.amount))
        if len(model.outcome_columns) > 1:
            raise ModelError(
                f"Say which `response`: one of {', '.join(model.outcome_columns)}; a list, for "
                "their sum; or Aggregate(count, severity)."
            )
        response = model.outcome_columns[0]
    if isinstance(response, Aggregate):
        return _checked(model, response)
    if isinstance(response, str) or not isinstance(response, Sequence):
        return _checked(model, (response,))
    if not response or len(set(response)) < len(response):
        raise ModelError(f"A total takes each response once, not {response!r}.")
    return _checked(model, tuple(response))


def priced_target(model: Model, response: ResponseName) -> Target:
    """As `target_of`, but by default the one thing that the model prices, such as count × size."""
    priced = priced_targets(model)
    if response is None and len(priced) == 1:
        return priced[0]
    return target_of(model, response)


def _checked(model: Model, target: Target) -> Target:
    """The target, unless the model cannot forecast it."""
    outcomes = model.outcome_columns
    for name in names_of(target):
        if response_of(model, name).listed[0].categorical or name not in outcomes:
            raise ModelError(f"{name} cannot be forecast. Choose from: {', '.join(outcomes)}.")
    if not isinstance(target, Aggregate):
        return target
    if target.count == target.severity:
        raise ModelError(f"A total takes each response once, not {target!r}.")
    if not response_of(model, target.count).listed[0].discrete:
        raise ModelError(f"Aggregate takes a count and then an amount; {target.count} is no count.")
    if response_of(model, target.severity).exposure:
        raise ModelError(
            f"{target.severity} has an exposure, so it is a period's total already and not the "
            f"size of a claim. Forecast it alone, or declare it with per_claim={target.count!r}."
        )
    return target


def priced_targets(model: Model) -> list[Target]:
    """What a model prices: each size times its count, and each other response alone."""
    totals = []
    for name in model.priced_columns:
        count = count_behind(model, name)
        if count:
            totals.append(Aggregate(count, name))
    in_totals = {name for total in totals for name in names_of(total)}
    alone = [(name,) for name in model.priced_columns if name not in in_totals]
    return [*totals, *alone]


def names_of(target: Target) -> tuple[str, ...]:
    """The columns that a target involves."""
    return (target.count, target.severity) if isinstance(target, Aggregate) else target


def title_of(target: Target) -> str:
    """A target's name in a plot or a table."""
    joint = " × " if isinstance(target, Aggregate) else " + "
    return joint.join(names_of(target))


def count_behind(model: Model, name: str) -> str | None:
    """The modelled count of the claims whose size the column `name` is, if there is one."""
    count = response_of(model, name).claims
    return count if count in model.counts else None


def regressed_count(model: Model, target: Target) -> str | None:
    """The count that is forecast too, if a part of the target is regressed on it."""
    names = names_of(target)
    forecast = {*names, *(count_behind(model, name) for name in names)}
    read = {column for name in names for column in model.read_by(key_of(model, name))}
    regressors = {column for column in read if column in forecast}
    if len(regressors) > 1 or not regressors <= set(model.counts):
        raise ModelError(
            f"Part of this total is regressed on {' and '.join(sorted(regressors))}, which it also "
            "forecasts. That can be worked out for one count. Otherwise add up what `simulate` "
            "draws."
        )
    return next(iter(regressors), None)


def exposure_column(model: Model, target: Target) -> str | None:
    """The target's exposure column, if it has one."""
    columns = (response_of(model, name).exposure for name in names_of(target))
    return next(filter(None, columns), None)


def is_ground_up(model: Model, target: Target) -> bool:
    """Whether the recorded losses are what premiums are for: neither censored nor truncated."""
    if isinstance(model, CountAndSize) and model.size.is_truncated:
        return False  # its count is of reported claims
    return not any(response_of(model, name).incomplete for name in names_of(target))


def losses(model: Model, frame: pd.DataFrame, target: Target) -> Array:
    """Each row's recorded loss, NaN where it is missing or there is no claim to have a size."""
    frame = model.with_blanks_read(frame)
    if isinstance(target, Aggregate):
        if isinstance(model, CountAndSize):
            return model.total_losses(frame)
        counts = numbers(frame, target.count)
        return np.where(counts > 0, counts * numbers(frame, target.severity), counts)
    values = sum(numbers(frame, name) for name in target)
    claims = claims_in(model, frame, target)
    if model.totals:
        values = values / np.maximum(claims, 1)
    return np.where(claims > 0, values, np.nan)


def weights_for_known(model: Model, frame: pd.DataFrame, target: Target, weights: Array) -> Array:
    """The weights under which the rows whose total is known stand for all the rows.

    Only a policy with claims can have an unknown total. To leave it out and keep all those with
    none would understate the losses, so the other claimants take its place, with a warning.
    """
    if not isinstance(target, Aggregate):
        return weights
    frame = model.with_blanks_read(frame)
    claims = np.nan_to_num(numbers(frame, target.count))
    unknown = (claims > 0) & np.isnan(losses(model, frame, target))
    known_claims = weights[~unknown] @ claims[~unknown]
    if not unknown.any():
        return weights
    if not known_claims:
        raise DataError(f"{target.severity} is not known for any policy with claims.")
    warn(
        f"{target.severity} is not known in {describe_rows(frame.index, unknown)}, although there "
        "were claims. The other policies with claims stand in for those."
    )
    return np.where(claims > 0, weights * (weights @ claims) / known_claims, weights)


def claims_in(model: Model, frame: pd.DataFrame, target: Target) -> Array:
    """How many claims each row's value stands for, if the target is a claim's size; and else 1."""
    names = names_of(target)
    count = response_of(model, names[0]).claims if len(names) == 1 else None
    if count and has_column(frame, count):
        return numbers(frame, count)
    return np.ones(len(frame))


def exposures(model: Model, frame: pd.DataFrame, target: Target) -> Array:
    """Each row's exposure: 1 if the model has no exposure column, or the rows lack it."""
    name = exposure_column(model, target)
    if name and has_column(frame, name):
        return numbers(frame, name)
    return np.ones(len(frame))
