"""Distributions made of others: a mixture, a constant, and a layer."""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.distributions.lattice import OnLattice, lattice_masses, transformed
from bayesmoe.experts.distribution import (
    Distribution,
    cumulants_from_moments,
    moments_from_cumulants,
    times,
)


class Mixture(OnLattice):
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

    def masses(self, step: Array, points: int) -> Array:
        return self.average(lambda component: lattice_masses(component, step, points))

    def transform(self, step: Array, points: int, lowest: int | None) -> Array:
        return self.average(lambda component: transformed(component, step, points, lowest))

    def stop_loss(self, retention: Array) -> Array:
        return self.average(lambda component: component.stop_loss(retention))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        chance, chosen = rng.random(size), np.zeros(size)
        for weights, component in self.components:
            if self.axes and size[-2] > 1:  # one claim's size, for each class of a count
                return np.concatenate(
                    [self.random(rng, (*size[:-2], 1, size[-1])) for _ in range(size[-2])], -2
                )
            values = component.random(rng, np.broadcast_shapes(size, weights.shape))
            for j in range(weights.shape[-2] if self.axes else 1):
                at = (..., slice(j, j + 1), slice(None)) if self.axes else ...
                chosen = np.where(chance >= 0, values[at], chosen)
                chance = chance - weights[at]
        return chosen


@dataclass
class Fixed(Distribution):
    """Always one whole number."""

    value: float = 0.0
    discrete = True

    def cumulants(self, order: int) -> list[Array]:
        return [np.float64(self.value), *[np.float64(0.0)] * (order - 1)]

    def cdf(self, y: Array) -> Array:
        return np.asarray(y >= self.value, float)

    def limited_moment(self, k: int, limit: Array) -> Array:
        return np.minimum(limit, self.value) ** k

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.full(size, self.value)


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

    def __post_init__(self) -> None:
        ends = np.r_[np.ravel(self.deductible), np.ravel(self.limit)]
        self.discrete = self.loss.discrete and bool(np.all(ends == np.floor(ends)))

    @np.errstate(invalid="ignore")
    def _moments(self, order: int, limit: Array) -> list[Array]:
        """The limited moments from the first up to `order`."""
        low, high = self.deductible, self.deductible + np.clip(limit, 0, self.limit)
        endless, between, moments = np.isinf(high), [], []
        for k in range(1, order + 1):
            if k == 1 and np.all(endless):  # a tail area keeps the digits that a difference loses
                own = self.loss.stop_loss(low + 0 * endless)
            else:
                own = limited(self.loss, k, high) - limited(self.loss, k, low)
                if k == 1 and np.any(endless):
                    own = np.where(endless, self.loss.stop_loss(low), own)
            between.append(own)
            moment = sum(comb(k, n) * (-low) ** (k - n) * m for n, m in enumerate(between, 1))
            moments.append(np.where(np.isinf(own), np.inf, np.maximum(moment, 0.0)))
        return moments

    def limited_moment(self, k: int, limit: Array) -> Array:
        return self._moments(k, limit)[-1]

    def cumulants(self, order: int) -> list[Array]:
        moments = self._moments(order, np.float64(np.inf))
        mean, *rest = cumulants_from_moments(moments)
        return [mean, *(np.maximum(variance, 0.0) for variance in rest[:1]), *rest[1:]]

    def cdf(self, y: Array) -> Array:
        return np.where(y >= self.limit, 1.0, (y >= 0) * self.loss.cdf(y + self.deductible))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.clip(self.loss.random(rng, size) - self.deductible, 0, self.limit)

    def quantile(self, level: Array) -> Array:
        return np.clip(self.loss.quantile(level) - self.deductible, 0, self.limit)

    def stop_loss(self, retention: Array) -> Array:
        return Layer(
            self.loss, self.deductible + retention, np.maximum(self.limit - retention, 0)
        ).cumulants(1)[0]
