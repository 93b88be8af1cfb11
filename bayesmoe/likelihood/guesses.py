"""Rough facts of a response's values, which centre its priors and start its fit."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.experts import Expert
from bayesmoe.likelihood.observations import Fields, given_values, representative


def guess(expert: Expert, fields: Fields, weights: Array, columns: int) -> dict[str, Any] | None:
    """The expert's rough parameters per unit of exposure, or `None` if it covers no row."""
    y, given = representative(fields, columns), given_values(expert, fields)
    y = np.floor(y) if expert.discrete else y
    usable = expert.bind(given).covers(y).all(0) & (weights > 0)
    if not usable.any():
        return None
    w, expert = weights[usable], expert.bind({name: v[usable] for name, v in given.items()})
    bound = expert.bind(expert.guess(y[:, usable] if expert.joint else y[0, usable], w))
    if "exposure" in fields:
        bound = bound.unexposed(np.average(fields["exposure"][usable], weights=w))
    return {name: bound.settings[name] for name, p in expert.parameters.items() if not p.given}


def largest_tie(fields: Fields, weights: Array, columns: int) -> float:
    """The largest share of the rows that have one non-zero value."""
    shares = [0.0]
    for y in representative(fields, columns):
        kept = np.isfinite(y) & (y != 0)
        if kept.any():
            totals = np.bincount(pd.factorize(y[kept])[0], weights[kept])
            shares.append(totals.max() / totals.sum())
    return float(max(shares))
