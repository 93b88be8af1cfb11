"""Rough facts of a response's values, which centre its priors and start its fit."""

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import Observations
from bayesmoe.experts import Expert
from bayesmoe.likelihood.schema.observations import given_values
from bayesmoe.numerics.arrays import Array


def representative(observations: Observations) -> Array:
    """Values to guess parameters from, (columns, rows), with NaN where a row has none.

    An interval is represented by its middle, or by its finite end if it has just one.
    """
    if observations.upper is None:
        return np.array(observations.values)
    low = observations.values[0]
    high = observations.upper
    with np.errstate(invalid="ignore"):
        middle = (low + high) / 2
    middle = np.where(np.isinf(low), high, middle)
    middle = np.where(np.isinf(high), low, middle)
    return np.where(np.isfinite(middle), middle, np.nan)[None]


def guess(expert: Expert, observations: Observations, weights: Array) -> dict[str, Array] | None:
    """The expert's rough parameters per unit of exposure, or `None` if it covers no row."""
    values = representative(observations)
    if expert.discrete:
        values = np.floor(values)
    given = given_values(expert, observations)
    usable = expert.bind(given).covers(values).all(0) & (weights > 0)
    if not usable.any():
        return None

    weights = weights[usable]
    values = values[:, usable] if expert.joint else values[0, usable]
    expert = expert.bind({name: column[usable] for name, column in given.items()})
    guessed = expert.bind(expert.guess(values, weights))
    if observations.exposure is not None:
        guessed = guessed.unexposed(np.average(observations.exposure[usable], weights=weights))
    estimated = [name for name, parameter in expert.parameters.items() if not parameter.given]
    return {name: guessed.settings[name] for name in estimated}


def largest_tie(observations: Observations, weights: Array) -> float:
    """The largest share of a column's non-zero values, by weight, that are all one number."""
    shares = [0.0]
    for values in representative(observations):
        kept = np.isfinite(values) & (values != 0)
        if kept.any():
            totals = np.bincount(pd.factorize(values[kept])[0], weights[kept])
            shares.append(totals.max() / totals.sum())
    return float(max(shares))
