"""The Weibull count, by convolving its waiting times numerically.

The usual power series alternates, and loses every digit at rates that are common in claims.
Each convolution here has positive terms only. A function of time t is held as tᵉ · exp(h(tᶜ)),
with c the shape: h is smooth, so a short Chebyshev series in log(1 + tᶜ) carries it.
"""

from functools import cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev

from bayesmoe.arrays import Array, Tensor
from bayesmoe.experts.counts import mean_and_dispersion
from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.program import Primitive
from bayesmoe.experts.quadrature import unit_nodes
from bayesmoe.experts.special import numerical_slope
from bayesmoe.experts.univariate import CountExpert
from bayesmoe.vectorised import normalise

type Curve = tuple[float, Array]  # e, and the Chebyshev coefficients of h
_LARGEST_HAZARD = 1e7


class _Renewals:
    """Weibull renewals of one shape, for times up to `horizon`."""

    def __init__(self, shape: float, horizon: float) -> None:
        self.shape, self.horizon = shape, horizon
        self.span = np.log1p(max(horizon**shape, 1.0))
        points = chebyshev.chebpts1(int(12 + 7 * self.span))
        self.hazards = np.expm1((points + 1) / 2 * self.span)
        self.fit = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))
        self.survival: Curve = (0.0, self.fit @ -self.hazards)
        self.arrivals = {1: (shape - 1, self.fit @ (np.log(shape) - self.hazards))}
        self.grid = cache(self._grid)

    def _basis(self, hazards: Array) -> Array:
        return chebyshev.chebvander(2 * np.log1p(hazards) / self.span - 1, len(self.fit) - 1)

    def _grid(self, level: int) -> tuple[Array, ...]:
        sharpness = 4.0**level
        reach = np.log(sharpness) + self.span / min(self.shape, 1)
        log_v, log_w, weights = unit_nodes(sharpness, (reach, reach), (min(self.shape, 1),) * 2)
        left, right = (
            self._basis(np.outer(self.hazards, np.exp(self.shape * x))) for x in (log_v, log_w)
        )
        return log_v, log_w, weights, left, right

    def convolve(self, f: Curve, g: Curve) -> Curve:
        bend = self.hazards[-1] * max(self.shape - 1, 0) * self.shape * 2.0 ** (-self.shape - 1)
        sharpness = max(min(f[0], g[0]) + 1 + bend, self.shape**2, 4)
        log_v, log_w, weights, left, right = self.grid(int(np.ceil(np.log2(sharpness) / 2)))
        logs = left @ f[1] + right @ g[1] + ((f[0] + 1) * log_v + (g[0] + 1) * log_w + weights)
        return f[0] + g[0] + 1, self.fit @ normalise(logs, 1)[1]

    def arrival(self, n: int) -> Curve:
        """The density of the n-th renewal's time. Halving keeps a huge count cheap."""
        if n not in self.arrivals:
            part = 1 if n - 1 in self.arrivals else n // 2
            self.arrivals[n] = self.convolve(self.arrival(part), self.arrival(n - part))
        return self.arrivals[n]

    def _at(self, curve: Curve, time: Array) -> Array:
        return curve[0] * np.log(time) + self._basis(time**self.shape) @ curve[1]

    def log_mass(self, n: int, time: Array) -> Array:
        if n == 0:
            return -(time**self.shape)
        return self._at(self.convolve(self.arrival(n), self.survival), time)

    def log_sf(self, n: int, time: Array) -> Array:
        one = (0.0, np.zeros(len(self.fit)))
        return np.minimum(self._at(self.convolve(self.arrival(n + 1), one), time), 0.0)

    def log_cdf(self, n: int, time: Array) -> Array:
        logs = np.log(-np.expm1(self.log_sf(n, time)))
        small = logs < -3
        if small.any():
            masses = [self.log_mass(k, time[small]) for k in range(n + 1)]
            logs[small] = normalise(np.array(masses), 0)[1]
        return logs


def _evaluate(formula: str, *inputs: Array) -> Array:
    y, shape, rate = np.broadcast_arrays(*inputs)
    out = np.full(y.shape, np.nan)
    usable = (rate**shape < _LARGEST_HAZARD) & (shape > 0.02) & (shape < 50)
    for c in np.unique(shape[usable]):
        rows = usable & (shape == c)
        renewals, counts, times = _Renewals(c, rate[rows].max()), y[rows], rate[rows]
        logs = np.empty(len(counts))
        for n in np.unique(counts):
            logs[counts == n] = getattr(renewals, formula)(int(n), times[counts == n])
        out[rows] = logs
    return out


def _primitive(formula: str) -> Primitive:
    function = partial(_evaluate, formula)
    return Primitive(
        function, lambda _, *x: [None, *(numerical_slope(function, i, *x) for i in (1, 2))]
    )


_LOG_MASS, _LOG_CDF, _LOG_SF = map(_primitive, ("log_mass", "log_cdf", "log_sf"))


class WeibullCount(CountExpert):
    """Renewals whose waits survive as exp(−(`rate` · t)^`shape`)."""

    shape = Parameter(width=1)
    rate = Parameter()
    timed = "rate"

    def log_density(self, y: Tensor) -> Tensor:
        return _LOG_MASS(pt.floor(y), self.shape, self.rate)

    def log_cdf(self, y: Tensor) -> Tensor:
        return _LOG_CDF(y, self.shape, self.rate)

    def log_sf(self, y: Tensor) -> Tensor:
        return _LOG_SF(y, self.shape, self.rate)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        mean, dispersion = mean_and_dispersion(y, weights)
        return {"shape": np.clip(dispersion**-0.5, 0.5, 2) if mean > 1 else 1.0, "rate": mean}

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        shape, left = (np.broadcast_to(x, size).flatten() for x in (self.shape, self.rate))
        counts, running = np.zeros(len(left)), np.arange(len(left))
        while len(running):
            left[running] -= rng.weibull(shape[running])
            running = running[left[running] >= 0]
            counts[running] += 1
        return counts.reshape(size)
