"""The parameter that sets how large a response is, and the direction in θ that raises it."""

import numpy as np

from bayesmoe.data.columns.rows import Key
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.numerics.arrays import Array

#: What experts call that parameter. If an expert has several of these, the first counts.
_NAMES = ("mean", "mu", "rate", "scale", "p")


def locations(layout: Layout, key: Key) -> list[Predictor]:
    """That parameter of each of a response's experts, where it is estimated."""
    found = []
    for component in layout.components_of(key):
        found += [component.free[name] for name in _NAMES if name in component.free][:1]
    return found


def raising_step(layout: Layout, key: Key) -> Array:
    """The step in θ that adds one unit to those parameters' linear predictors, in every row."""
    direction = np.zeros(layout.size)
    for predictor in locations(layout, key):
        direction[predictor.index] = predictor.design.ones
    return direction
