"""Distributions made of others: a mixture, a constant, a layer, and a truncated expert."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import comb

import numpy as np

from bayesmoe.experts import Expert
from bayesmoe.experts.distribution import (
    Distribution,
    cumulants_from_moments,
    moments_from_cumulants,
    times,
)
from bayesmoe.experts.distributions.lattice import OnLattice, lattice_masses, transformed
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, add_up


class Mixture(OnLattice):
    """Components with their weights, both (draws, classes, rows), summed over `axes`.

    Results keep those axes at length 1. Summing over draws too gives the predictive distribution.
    With no `axes`, the components are cases within each class, and are only added to each other.
    """

    def __init__(
        self, components: list[tuple[Array, Distribution]], axes: tuple[int, ...] = (-2,)
    ) -> None:
        self.components = components
        self.axes = axes
        self.discrete = all(component.discrete for _, component in components)
        self.signed = any(component.signed for _, component in components)

    def average(self, measure: Callable[[Distribution], Array]) -> Array:
        """The weighted mean of a measure of the components."""
        return self._weighted_mean(measure(component) for _, component in self.components)

    def _weighted_mean(self, by_component: Iterable[Array]) -> Array:
        """The weighted mean of some values, of which there is an array for each component."""
        pairs = zip(self.components, by_component)
        return add_up(self._weigh(weights, values) for (weights, _), values in pairs)

    def _weigh(self, weights: Array, values: Array) -> Array:
        """One component's weights × values, summed over `axes`."""
        # Where the experts are the same in every row, the sum is a matrix product.
        same_in_every_row = np.shape(values)[-3:] == (*weights.shape[:2], 1)
        if self.axes and same_in_every_row and np.isfinite(values).all():
            if len(self.axes) == 1:
                return values.swapaxes(-1, -2) @ weights
            return np.tensordot(values[..., 0], weights, 2)[..., None, None, :]
        return times(weights, values).sum(self.axes, keepdims=True)

    def cumulants(self, order: int) -> list[Array]:
        by_component = [component.cumulants(order) for _, component in self.components]
        mean = self._weighted_mean(cumulants[0] for cumulants in by_component)
        if order == 1:
            return [mean]
        # Moments about the mean keep their digits where the mean dwarfs the spread. For a variance
        # of experts that are alike in every row, one row's mean does as well, and far faster.
        alike = all(np.shape(cumulant)[-1:] == (1,) for cumulant in chain(*by_component))
        centre = mean[..., :1] if order == 2 and alike and np.isfinite(mean).all() else mean
        with np.errstate(invalid="ignore"):
            about_centre = [
                moments_from_cumulants([first - centre, *higher]) for first, *higher in by_component
            ]
            higher_moments = [
                self._weighted_mean(moments[position] for moments in about_centre)
                for position in range(1, order)
            ]
            return [mean, *cumulants_from_moments([mean - centre, *higher_moments])[1:]]

    def cdf(self, y: ArrayOrScalar) -> Array:
        return self.average(lambda component: component.cdf(y))

    def limited_moment(self, k: int, limit: Array) -> Array:
        return self.average(lambda component: component.limited_moment(k, limit))

    def masses(self, step: ArrayOrScalar, points: int) -> Array:
        return self.average(lambda component: lattice_masses(component, step, points))

    def transform(self, step: ArrayOrScalar, points: int, lowest: int | None) -> Array:
        return self.average(lambda component: transformed(component, step, points, lowest))

    def generating(self, z: Array) -> Array | None:
        by_component = [component.generating(z) for _, component in self.components]
        closed_forms = [values for values in by_component if values is not None]
        return self._weighted_mean(closed_forms) if len(closed_forms) == len(by_component) else None

    def stop_loss(self, retention: Array) -> Array:
        return self.average(lambda component: component.stop_loss(retention))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        uniform = rng.random(size)
        if self.axes and size[-2] > 1:  # one claim's size, for each class of a count
            one_class = (*size[:-2], 1, size[-1])
            return np.concatenate([self.random(rng, one_class) for _ in range(size[-2])], -2)
        # Each case in turn takes its weight off the uniform. The one that uses it up is chosen.
        chosen = np.zeros(size)
        for weights, component in self.components:
            values = component.random(rng, np.broadcast_shapes(size, weights.shape))
            for weight, value in self._cases(weights, values):
                chosen = np.where(uniform >= 0, value, chosen)
                uniform = uniform - weight
        return chosen

    def _cases(self, weights: Array, values: Array) -> list[tuple[Array, Array]]:
        """A component's weights and values for each class, or whole if classes are not summed."""
        if not self.axes:
            return [(weights, values)]
        return [
            (weights[..., position, None, :], values[..., position, None, :])
            for position in range(weights.shape[-2])
        ]


@dataclass
class PointMass(Distribution):
    """Always one integer."""

    value: float = 0.0
    discrete = True

    def cumulants(self, order: int) -> list[Array]:
        cumulants = np.zeros(order)
        cumulants[0] = self.value
        return list(cumulants)

    def cdf(self, y: ArrayOrScalar) -> Array:
        return np.asarray(y >= self.value, float)

    def limited_moment(self, k: int, limit: Array) -> Array:
        return np.minimum(limit, self.value) ** k

    def generating(self, z: Array) -> Array:
        return z**self.value

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.full(size, self.value)


def limited(loss: Distribution, k: int, limit: Array) -> Array:
    """E[min(Y, limit)ᵏ], where the limit may be infinite."""
    endless = np.isinf(limit)
    if not np.any(endless):
        return loss.limited_moment(k, np.asarray(limit, float))
    unlimited = moments_from_cumulants(loss.cumulants(k))[-1]
    if np.all(endless):
        return unlimited
    capped = loss.limited_moment(k, np.where(endless, 0.0, limit))
    return np.where(endless, unlimited, capped)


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

    def _between(self, k: int, top: Array) -> Array:
        """E[min(Y, top)ᵏ] − E[min(Y, deductible)ᵏ], where `top` may be infinite."""
        endless = np.isinf(top)
        # With no top, the mean is a tail area, which keeps the digits that a difference loses.
        if k == 1 and np.all(endless):
            return self.loss.stop_loss(self.deductible + np.zeros(np.shape(top)))
        difference = limited(self.loss, k, top) - limited(self.loss, k, self.deductible)
        if k == 1 and np.any(endless):
            return np.where(endless, self.loss.stop_loss(self.deductible), difference)
        return difference

    @np.errstate(invalid="ignore")
    def _moments(self, order: int, limit: ArrayOrScalar) -> list[Array]:
        """E[min(payment, limit)ᵏ] for k from 1 up to `order`.

        Each is the sum of C(k, n) (−deductible)ᵏ⁻ⁿ `_between`(n) over n from 1 to k.
        """
        top = self.deductible + np.clip(limit, 0, self.limit)
        between = {k: self._between(k, top) for k in range(1, order + 1)}
        moments = []
        for k in between:
            moment = sum(
                comb(k, n) * (-self.deductible) ** (k - n) * between[n] for n in range(1, k + 1)
            )
            moments.append(np.where(np.isinf(between[k]), np.inf, np.maximum(moment, 0.0)))
        return moments

    def limited_moment(self, k: int, limit: Array) -> Array:
        return self._moments(k, limit)[-1]

    def cumulants(self, order: int) -> list[Array]:
        cumulants = cumulants_from_moments(self._moments(order, np.float64(np.inf)))
        if order > 1:  # rounding can take a variance below 0
            cumulants[1] = np.maximum(cumulants[1], 0.0)
        return cumulants

    def cdf(self, y: ArrayOrScalar) -> Array:
        return np.where(y >= self.limit, 1.0, (y >= 0) * self.loss.cdf(y + self.deductible))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.clip(self.loss.random(rng, size) - self.deductible, 0, self.limit)

    def quantile(self, level: ArrayOrScalar) -> Array:
        return np.clip(self.loss.quantile(level) - self.deductible, 0, self.limit)

    def stop_loss(self, retention: Array) -> Array:
        remaining = np.maximum(self.limit - retention, 0)
        return Layer(self.loss, self.deductible + retention, remaining).cumulants(1)[0]


class Truncated(Distribution):
    """Y given low ≤ Y ≤ high. It works in log space, so the window may lie far in a tail."""

    def __init__(self, expert: Expert, low: ArrayOrScalar, high: ArrayOrScalar) -> None:
        self.expert = expert
        self.low = low
        self.high = high
        self.discrete = expert.discrete
        self.signed = expert.signed

    def _log_up_to(self, y: ArrayOrScalar) -> Array:
        """log P(low ≤ Y ≤ y), where either end may be infinite."""
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(y)
        low = np.where(has_low, self.low, 0.0)
        high = np.where(has_high, y, 0.0)
        logs = np.where(has_low, self.expert.evaluate("log_at_least", low), 0.0)
        if np.any(has_high & ~has_low):
            logs = np.where(has_high, self.expert.evaluate("log_at_most", high), logs)
        if np.any(has_high & has_low):
            between = self.expert.evaluate("log_between", low, np.maximum(high, low))
            logs = np.where(has_high & has_low, between, logs)
        return np.where((y < self.low) | (y == -np.inf), -np.inf, logs)

    @cached_property
    def log_mass(self) -> Array:
        """log P(low ≤ Y ≤ high)."""
        return self._log_up_to(self.high)

    @np.errstate(invalid="ignore")
    def cdf(self, y: ArrayOrScalar) -> Array:
        log_share = self._log_up_to(np.minimum(y, self.high)) - self.log_mass
        return np.nan_to_num(np.exp(log_share), nan=1.0)  # NaN where the window holds no mass

    def probability(self, low: Array, high: ArrayOrScalar) -> Array:
        """P(low ≤ Y ≤ high) inside the window, or the density where those ends are one value."""
        exact = low == high
        start = np.maximum(low, self.low)
        stop = np.where(exact, np.inf, np.minimum(high, self.high))
        log_between = Truncated(self.expert, start, stop).log_mass
        log_chance = np.where(exact, self.expert.evaluate("log_exactly", low), log_between)
        return np.exp(log_chance - self.log_mass)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        values = self.expert.random(rng, size)
        outside = (values < self.low) | (values > self.high)
        if not outside.any():
            return values
        # Inverting the cdf is slower than the expert's sampler, but always lands in the window.
        return np.where(outside, super().random(rng, size), values)
