"""The Weibull count, by convolving its waiting times numerically.

The usual power series alternates, and loses every digit at rates that are common in claims.
Each convolution here has positive terms only. A function of time t is held as tᵉ · exp(h(tᶜ)),
with c the shape: h is smooth, so a short Chebyshev series in log(1 + tᶜ) carries it.
Time is in units of the waiting times' scale, so tᶜ is the cumulative hazard.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev

from bayesmoe.experts.counts import mean_and_dispersion
from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.quadrature import UnitNodes, unit_nodes
from bayesmoe.experts.special import with_numerical_partials
from bayesmoe.experts.univariate import CountExpert
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.numerics.vectorised import normalise

#: Outside these limits the formulas are NaN. They bound the numbers of terms and of nodes.
_LARGEST_HAZARD = 1e7
_LEAST_SHAPE = 0.02
_LARGEST_SHAPE = 50
#: A series has the first many terms, and the second more for each unit of log(1 + tᶜ) it spans.
_LEAST_TERMS = 12
_TERMS_PER_UNIT = 7
#: Convolutions share grids, each for a peak this many times as sharp as the last.
_SHARPNESS_STEP = 4.0
#: Below this log, a cdf is summed from its masses, as 1 less the upper tail has lost digits.
_LOG_SMALL_CDF = -3


@dataclass(frozen=True, slots=True)
class _TimeFunction:
    """tᵉ · exp(h(tᶜ)), by its `exponent` e and the Chebyshev `coefficients` of h."""

    exponent: float
    coefficients: Array


class _Renewals:
    """Weibull renewals of one shape, for times up to `horizon`."""

    def __init__(self, shape: float, horizon: float) -> None:
        self._shape = shape
        self._span = np.log1p(max(horizon**shape, 1.0))
        self._terms = int(_LEAST_TERMS + _TERMS_PER_UNIT * self._span)
        points = chebyshev.chebpts1(self._terms)
        #: The values of tᶜ at which each h is worked out, and the map from those to its series.
        self._hazards = np.expm1((points + 1) / 2 * self._span)
        self._to_series = np.linalg.inv(chebyshev.chebvander(points, self._terms - 1))
        self._survival = _TimeFunction(0.0, self._to_series @ -self._hazards)
        density = _TimeFunction(shape - 1, self._to_series @ (np.log(shape) - self._hazards))
        self._arrivals = {1: density}
        self._grids: dict[int, tuple[UnitNodes, Array, Array]] = {}

    def log_mass(self, count: int, time: Array) -> Array:
        """log P(N = count), for the number N of renewals up to each time."""
        if count == 0:
            return -(time**self._shape)
        return self._log_at(self._convolve(self._arrival(count), self._survival), time)

    def log_sf(self, count: int, time: Array) -> Array:
        """log P(N > count): the integral of the density of the next renewal's time."""
        one = _TimeFunction(0.0, np.zeros(self._terms))
        return np.minimum(self._log_at(self._convolve(self._arrival(count + 1), one), time), 0.0)

    def log_cdf(self, count: int, time: Array) -> Array:
        """log P(N ≤ count)."""
        logs = np.log(-np.expm1(self.log_sf(count, time)))
        small = logs < _LOG_SMALL_CDF
        if small.any():
            log_masses = [self.log_mass(lower, time[small]) for lower in range(count + 1)]
            _, logs[small] = normalise(np.array(log_masses), 0)
        return logs

    def _basis(self, hazards: Array) -> Array:
        """The Chebyshev polynomials at these values of tᶜ, along a new last axis."""
        return chebyshev.chebvander(2 * np.log1p(hazards) / self._span - 1, self._terms - 1)

    def _log_at(self, function: _TimeFunction, time: Array) -> Array:
        series = self._basis(time**self._shape) @ function.coefficients
        return function.exponent * np.log(time) + series

    def _arrival(self, count: int) -> _TimeFunction:
        """The density of the time of renewal number `count`. Halving keeps a huge count cheap."""
        if count not in self._arrivals:
            part = 1 if count - 1 in self._arrivals else count // 2
            self._arrivals[count] = self._convolve(self._arrival(part), self._arrival(count - part))
        return self._arrivals[count]

    def _convolve(self, f: _TimeFunction, g: _TimeFunction) -> _TimeFunction:
        """The function t ∫₀¹ f(v t) g((1 − v) t) dv of t."""
        shape = self._shape
        # The curvature in logit v of tᶜ (vᶜ + (1 − v)ᶜ), at v = ½ and the latest time.
        curvature = self._hazards[-1] * max(shape - 1, 0) * shape * 2.0 ** (-shape - 1)
        sharpness = max(min(f.exponent, g.exponent) + 1 + curvature, shape**2, _SHARPNESS_STEP)
        level = int(np.ceil(np.log2(sharpness) / np.log2(_SHARPNESS_STEP)))
        nodes, left_basis, right_basis = self._grid(level)
        log_powers = (f.exponent + 1) * nodes.log_v + (g.exponent + 1) * nodes.log_complement
        series = left_basis @ f.coefficients + right_basis @ g.coefficients
        _, log_integrals = normalise(series + (log_powers + nodes.log_weights), 1)
        return _TimeFunction(f.exponent + g.exponent + 1, self._to_series @ log_integrals)

    def _grid(self, level: int) -> tuple[UnitNodes, Array, Array]:
        """Nodes v, and the Chebyshev basis at v · t and at (1 − v) · t: (times t, nodes, terms).

        They serve peaks as sharp as `_SHARPNESS_STEP` to the power `level`.
        """
        if level not in self._grids:
            sharpness = _SHARPNESS_STEP**level
            power = min(self._shape, 1)
            reach = np.log(sharpness) + self._span / power
            nodes = unit_nodes(sharpness, (reach, reach), (power, power))
            left = np.outer(self._hazards, np.exp(self._shape * nodes.log_v))
            right = np.outer(self._hazards, np.exp(self._shape * nodes.log_complement))
            self._grids[level] = (nodes, self._basis(left), self._basis(right))
        return self._grids[level]


def _evaluate(
    formula: Callable[[_Renewals, int, Array], Array], y: Array, shape: Array, rate: Array
) -> Array:
    """A formula on arrays that broadcast. It is worked out once for each shape and count."""
    y, shape, rate = np.broadcast_arrays(y, shape, rate)
    out = np.full(y.shape, np.nan)
    usable = (rate**shape < _LARGEST_HAZARD) & (shape > _LEAST_SHAPE) & (shape < _LARGEST_SHAPE)
    for one_shape in np.unique(shape[usable]):
        rows = usable & (shape == one_shape)
        counts = y[rows]
        times = rate[rows]
        renewals = _Renewals(one_shape, times.max())
        logs = np.empty(len(counts))
        for count in np.unique(counts):
            chosen = counts == count
            logs[chosen] = formula(renewals, int(count), times[chosen])
        out[rows] = logs
    return out


#: Functions of the tensors (y, shape, rate).
_log_mass = with_numerical_partials(partial(_evaluate, _Renewals.log_mass), data=[0])
_log_cdf = with_numerical_partials(partial(_evaluate, _Renewals.log_cdf), data=[0])
_log_sf = with_numerical_partials(partial(_evaluate, _Renewals.log_sf), data=[0])


class WeibullCount(CountExpert):
    """A renewal count whose waiting times have survival function exp(−(`rate` · t)^`shape`)."""

    shape = Parameter(width=1)
    rate = Parameter()
    timed = "rate"

    def log_density(self, y: Tensor) -> Tensor:
        return _log_mass(pt.floor(y), self.shape, self.rate)

    def log_cdf(self, y: Tensor) -> Tensor:
        return _log_cdf(y, self.shape, self.rate)

    def log_sf(self, y: Tensor) -> Tensor:
        return _log_sf(y, self.shape, self.rate)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """Over many renewals, the dispersion is about 1 / shape². Over few, start at Poisson."""
        mean, dispersion = mean_and_dispersion(y, weights)
        shape = np.clip(dispersion**-0.5, 0.5, 2) if mean > 1 else 1.0
        return {"shape": shape, "rate": mean}

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        shape = np.broadcast_to(self.shape, size).flatten()
        time_left = np.broadcast_to(self.rate, size).flatten()
        counts = np.zeros(len(time_left))
        running = np.arange(len(time_left))
        while len(running):
            time_left[running] -= rng.weibull(shape[running])
            running = running[time_left[running] >= 0]
            counts[running] += 1
        return counts.reshape(size)
