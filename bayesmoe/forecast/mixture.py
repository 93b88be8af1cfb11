"""Distributions made of others: a mixture, no loss at all, and a layer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.experts.distribution import (
    Distribution,
    cumulants_from_moments,
    moments_from_cumulants,
    times,
)


class Mixture(Distribution):
    """Components with their weights, both (draws, classes, rows), summed over `axes`.

    Results keep those axes at length 1. Summing over draws too gives the predictive distribution.
    """

    def __init__(
        self, components: list[tuple[Array, Distribution]], axes: tuple[int, ...] = (-2,)
    ) -> None:
        self.components, self.axes = components, axes
        self.discrete = all(component.discrete for _, component in components)
        self.signed = any(component.signed for _, component in components)

    def average(self, measure: Callable[[Distribution], Array]) -> Array:
        """The weighted mean of a measure of the components."""
        return sum(self._weigh(w, measure(component)) for w, component in self.components)

    def _weigh(self, weights: Array, values: Array) -> Array:
        # Where the experts are the same in every row, the sum is a matrix product.
        same = self.axes and np.shape(values)[-3:] == (*weights.shape[:2], 1)
        if same and np.isfinite(values).all():
            if len(self.axes) == 1:
                return values.swapaxes(-1, -2) @ weights
            return np.tensordot(values[..., 0], weights, 2)[..., None, None, :]
        return times(weights, values).sum(self.axes, keepdims=True)

    def cumulants(self, order: int) -> list[Array]:
        own = [component.cumulants(order) for _, component in self.components]
        weights = [w for w, _ in self.components]
        mean: Array = sum(self._weigh(w, cumulants[0]) for w, cumulants in zip(weights, own))
        if order == 1:
            return [mean]
        # Moments about the mean keep their digits where the mean dwarfs the spread. For a variance
        # of experts that are alike in every row, one row's mean does as well, and far faster.
        alike = order == 2 and all(np.shape(c)[-1:] == (1,) for each in own for c in each)
        centre = mean[..., :1] if alike and np.isfinite(mean).all() else mean
        with np.errstate(invalid="ignore"):
            central = [moments_from_cumulants([first - centre, *rest]) for first, *rest in own]
            moments = [sum(map(self._weigh, weights, column)) for column in zip(*central)]
            return [mean, *cumulants_from_moments([mean - centre, *moments[1:]])[1:]]

    def cdf(self, y: Array) -> Array:
        return self.average(lambda component: component.cdf(y))

    def limited_moment(self, k: int, limit: Array) -> Array:
        return self.average(lambda component: component.limited_moment(k, limit))

    def stop_loss(self, retention: Array) -> Array:
        return self.average(lambda component: component.stop_loss(retention))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        chance, chosen = rng.random(size), np.zeros(size)
        for weights, component in self.components:
            values = component.random(rng, np.broadcast_shapes(size, weights.shape))
            for j in range(weights.shape[-2] if self.axes else 1):
                at = (..., slice(j, j + 1), slice(None)) if self.axes else ...
                chosen = np.where(chance >= 0, values[at], chosen)
                chance = chance - weights[at]
        return chosen


class NoLoss(Distribution):
    """Always 0."""

    discrete = True

    def cumulants(self, order: int) -> list[Array]:
        return [np.float64(0.0)] * order

    def cdf(self, y: Array) -> Array:
        return np.asarray(y >= 0, float)

    def limited_moment(self, k: int, limit: Array) -> Array:
        return np.minimum(limit, 0.0) ** k

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.zeros(size)


def limited(loss: Distribution, k: int, limit: Array) -> Array:
    """E[min(Y, limit)ᵏ], where the limit may be infinite."""
    endless = np.isinf(limit)
    whole = moments_from_cumulants(loss.cumulants(k))[-1] if np.any(endless) else 0.0
    if np.all(endless):
        return whole
    capped = loss.limited_moment(k, np.where(endless, 0.0, limit))
    return np.where(endless, whole, capped) if np.any(endless) else capped


def tail_expectation(loss: Distribution, level: float) -> Array:
    """CTE: the mean of the quantiles above `level`. This form is right at atoms too."""
    quantile = loss.quantile(level)
    return quantile + loss.stop_loss(quantile) / (1 - level)


@dataclass
class Layer(Distribution):
    """The payment min(max(Y − deductible, 0), limit)."""

    loss: Distribution
    deductible: Array
    limit: Array

    def cumulants(self, order: int) -> list[Array]:
        low, high = self.deductible, self.deductible + self.limit
        if np.all(np.isinf(high)):
            mean = self.loss.stop_loss(low)
        else:
            mean = np.maximum(limited(self.loss, 1, high) - limited(self.loss, 1, low), 0.0)
        if order == 1:
            return [mean]
        with np.errstate(invalid="ignore"):
            square = limited(self.loss, 2, high) - limited(self.loss, 2, low) - 2 * low * mean
        return [mean, np.maximum(cumulants_from_moments([mean, square])[1], 0.0)]

    def quantile(self, level: Array) -> Array:
        return np.clip(self.loss.quantile(level) - self.deductible, 0, self.limit)

    def stop_loss(self, retention: Array) -> Array:
        return Layer(self.loss, self.deductible + retention, self.limit - retention).cumulants(1)[0]
