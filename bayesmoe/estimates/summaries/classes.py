"""What kind of rows each latent class holds."""

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, is_text
from bayesmoe.data.columns.levels import MOST_LEVELS
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.likelihood.description.response import columns_of
from bayesmoe.numerics.arrays import Array


def class_profiles(leaf: MixtureEstimate) -> pd.DataFrame:
    """Each class's size, and its columns' means and deviations or their levels' shares.

    It is over the rows that the estimate holds, and has one column, `estimate`.
    """
    rows = leaf.require_rows()
    probabilities = leaf.responsibilities(rows.frame)
    class_weights = probabilities * rows.weights
    profiles = {
        ("size", "rows"): np.bincount(probabilities.argmax(0), rows.weights, len(probabilities)),
        ("size", "share"): class_weights.sum(1) / rows.weights.sum(),
    }
    responses = [name for key in leaf.model.responses for name in columns_of(key)]
    for name in dict.fromkeys([*responses, *leaf.model.columns]):
        values = column(rows.frame, name)
        describe = _level_shares if is_text(values) else _moments
        for statistic, by_class in describe(values, class_weights).items():
            profiles[name, statistic] = by_class
    table = pd.DataFrame(profiles).rename_axis(index="class", columns=["parameter", "term"])
    return table.stack(["parameter", "term"], future_stack=True).to_frame("estimate")


def _level_shares(values: pd.Series, class_weights: Array) -> dict[str, Array]:
    """Each class's share of the commonest levels, under weights (classes, rows)."""
    codes, levels = pd.factorize(values, sort=True)
    present = codes >= 0
    commonest = np.argsort(-np.bincount(codes[present]), kind="stable")[:MOST_LEVELS]
    totals = np.array([np.bincount(codes[present], weights[present]) for weights in class_weights])
    shares = totals / class_weights.sum(1, keepdims=True)
    return {f"share {levels[k]}": shares[:, k] for k in np.sort(commonest)}


def _moments(values: pd.Series, class_weights: Array) -> dict[str, Array]:
    """Each class's mean and standard deviation of a number, under weights (classes, rows)."""
    numbers = values.to_numpy(float, na_value=np.nan)
    known = np.isfinite(numbers)
    shares = class_weights[:, known] / (class_weights[:, known].sum(1, keepdims=True) + 1e-300)
    means = shares @ numbers[known]
    variances = (shares * (numbers[known] - means[:, None]) ** 2).sum(1)
    return {"mean": means, "sd": np.sqrt(variances)}
