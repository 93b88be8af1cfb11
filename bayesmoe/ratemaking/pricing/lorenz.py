"""How well premiums rank losses."""

import numpy as np

from bayesmoe.numerics.arrays import Array

#: Predictions that differ by less than this share differ only by rounding.
_ROUNDING = 1e-12


def ranks(predicted: Array) -> Array:
    """Each row's place among the distinct predictions. Those that differ by rounding are one."""
    values, position = np.unique(np.asarray(predicted, float), return_inverse=True)
    with np.errstate(invalid="ignore"):
        ties_with_previous = np.diff(values) <= _ROUNDING * np.abs(values[:-1])
    rank_of_value = np.r_[0, np.cumsum(~ties_with_previous)]
    return rank_of_value[position]


def gini_of_ranks(rank: Array, losses: Array, weights: Array) -> float:
    """The Gini index, from each row's `rank` among the predictions, total loss and weight."""
    weight_up_to = np.r_[0, np.bincount(rank, weights).cumsum()]
    loss_up_to = np.r_[0, np.bincount(rank, losses).cumsum()]
    if not loss_up_to[-1]:
        return 0.0
    area_under_curve = np.trapezoid(loss_up_to / loss_up_to[-1], weight_up_to / weight_up_to[-1])
    return float(1 - 2 * area_under_curve)


def gini(
    actual: Array, predicted: Array, weights: Array | None = None, *, exposure: Array | None = None
) -> float:
    """Twice the area between the diagonal and the losses' Lorenz curve, in order of prediction.

    It is 0 for predictions that rank no better than chance. Equal predictions count together.
    Given each row's `exposure`, rows are ranked by their rate, and the curve cumulates exposure.
    """
    actual = np.asarray(actual, float)
    weights = np.ones(len(actual)) if weights is None else np.asarray(weights, float)
    years = np.ones(len(actual)) if exposure is None else np.asarray(exposure, float)
    rates = np.asarray(predicted, float) / np.where(years > 0, years, 1.0)
    return gini_of_ranks(ranks(rates), weights * actual, weights * years)


def equal_bands(values: Array, weights: Array, bands: int) -> Array:
    """Each row's band, from 0 in order of value. Bands have about equal weight, and keep ties."""
    rank = ranks(values)
    totals = np.bincount(rank, weights)
    share_below = (totals.cumsum() - totals / 2) / totals.sum()
    band_of_rank = np.minimum(share_below * bands, bands - 1).astype(int)
    return band_of_rank[rank]
