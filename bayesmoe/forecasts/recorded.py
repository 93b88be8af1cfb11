"""What a table has recorded of a target: its losses, claims and periods."""

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import describe_rows, has_column, numbers
from bayesmoe.errors import DataError, warn
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.targets import Target, exposure_column, names_of
from bayesmoe.likelihood.description.model import Model, response_of
from bayesmoe.likelihood.description.pair import CountAndSize
from bayesmoe.numerics.arrays import Array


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
    if isinstance(model, CountAndSize) and model.totals:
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
    """Each row's period, which is 1 where the rows or the model have none."""
    name = exposure_column(model, target)
    if name and has_column(frame, name):
        return numbers(frame, name)
    return np.ones(len(frame))
