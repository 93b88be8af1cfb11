"""How well premiums rank losses."""

from typing import Any

import numpy as np

from bayesmoe.arrays import Array


def ranks(predicted: Any) -> Array:
    """Each row's place among the distinct predictions. Those that differ by rounding are one."""
    values, group = np.unique(np.asarray(predicted, float), return_inverse=True)
    with np.errstate(invalid="ignore"):
        return np.r_[0, np.cumsum(~(np.diff(values) <= 1e-12 * np.abs(values[:-1])))][group]


def gini_of(group: Array, losses: Array, weights: Array) -> float:
    """From each row's rank, its total loss and its weight."""
    x, y = (np.r_[0, np.bincount(group, own).cumsum()] for own in (weights, losses))
    return float(1 - 2 * np.trapezoid(y / y[-1], x / x[-1])) if y[-1] else 0.0


def gini(actual: Any, predicted: Any, weights: Any = None, *, exposure: Any = None) -> float:
    """Twice the area between the diagonal and the losses' Lorenz curve, in order of prediction.

    It is 0 for predictions that rank no better than chance. Equal predictions count together.
    Given each row's `exposure`, rows are ranked by their rate, and the curve cumulates exposure.
    """
    actual, predicted = np.asarray(actual, float), np.asarray(predicted, float)
    weights, years = (
        np.ones(len(actual)) if x is None else np.asarray(x, float) for x in (weights, exposure)
    )
    return gini_of(
        ranks(predicted / np.where(years > 0, years, 1.0)), weights * actual, weights * years
    )


def equal_bands(values: Array, weights: Array, bands: int) -> Array:
    """Bands from 0 of about equal weight, in order of value. Equal values share a band."""
    group = ranks(values)
    totals = np.bincount(group, weights)
    return np.minimum((totals.cumsum() - totals / 2) / totals.sum() * bands, bands - 1).astype(int)[
        group
    ]
