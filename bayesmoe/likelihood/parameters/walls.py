"""Soft walls on the parameters that set a class's width.

A mixture's likelihood is unbounded where a class closes on tied values. So the default prior of
such a parameter loses height · exp(rate · θ[at]) of its log density for each of its walls. Another
wall keeps a standard deviation from running far past the data's.
"""

from typing import NamedTuple

import numpy as np

from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.parameters.component import Component
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.likelihood.parameters.statements import Statement
from bayesmoe.likelihood.schema.schema import Schema

#: Times the root of the largest tied share, this is a class's least width, relative to the data's.
_NARROWEST = 0.2
#: A class's greatest standard deviation, as a multiple of the pooled one.
_WIDEST = 1.5


class Wall(NamedTuple):
    """A penalty of height · exp(rate · θ[at]) on the log prior."""

    at: int
    height: float
    rate: float


def walls_of(layout: Layout, statements: list[Statement]) -> list[Wall]:
    """The walls of a model, on the entries whose `statements` are defaults."""
    unwalled = set()
    for statement in statements:
        if statement.default:
            unwalled.update(statement.index.ravel().tolist())

    walls = []
    for component in layout.components:
        height = _height(component, layout.schema)
        for predictor in component.free.values():
            if not predictor.parameter.spread:
                continue
            entries = predictor.index.ravel().tolist()
            intercepts = np.broadcast_to(predictor.design.intercept, predictor.index.shape).ravel()
            for entry, is_intercept in zip(entries, intercepts):
                if entry in unwalled:
                    unwalled.remove(entry)
                    walls += _walls_on(entry, is_intercept, predictor, height)
    return walls


def _height(component: Component, schema: Schema) -> float:
    """The penalty on a class that is as wide as the data. It grows with the share that is tied."""
    tied = schema.ties.get(label_of(component.key), 0.0)
    return tied * max(_NARROWEST**2, schema.size * component.expert.blur**2 / 2)


def _walls_on(entry: int, is_intercept: bool, predictor: Predictor, height: float) -> list[Wall]:
    """The walls on one coefficient of a parameter that goes with the width to the power `spread`.

    The width relative to the data's is exp(θ / spread), so the first is height / width².
    """
    spread = predictor.parameter.spread
    narrow = Wall(entry, height, -2 / spread)
    if not is_intercept or predictor.parameter.link == "tanh":
        # A slope of either sign narrows some rows, and so does a correlation of either sign.
        return [narrow, Wall(entry, height, 2 / spread)]
    if spread == 1:
        return [narrow, Wall(entry, _WIDEST**-2, 2.0)]
    return [narrow]
