"""Experts made from another: with a mass at zero, or rounded down."""

from collections.abc import Mapping
from math import comb
from numbers import Real
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError
from bayesmoe.experts.base import Expert
from bayesmoe.experts.distribution import times
from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.special import log_add
from bayesmoe.experts.univariate import Univariate, is_count, summed_moment


class Wrapper(Univariate, abstract=True):
    """Has its own parameters and those of the `expert` inside, side by side."""

    def __init__(self, expert: Univariate, *values: Any, **named: Any) -> None:
        if not isinstance(expert, Univariate) or self.declared.keys() & expert.parameters.keys():
            raise ModelError(
                f"{type(self).__name__} wraps one count or amount expert, such as LogNormal(), "
                f"not {expert!r}."
            )
        if expert.massed:
            raise ModelError(f"{expert.name} has a mass at 0 already, so it takes no wrapper.")
        self.expert = expert
        super().__init__(*values, **(expert.settings | named))
        self.expert = expert.bind(self.settings)
        self.discrete, self.signed = self.discrete or expert.discrete, expert.signed

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.expert.name})"

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.declared | self.expert.parameters

    def arguments(self) -> dict[str, Any]:
        own = {name: value for name, value in super().arguments().items() if name in self.declared}
        return {"expert": self.expert} | own

    def bind(self, values: Mapping[str, Any]) -> Self:
        bound = super().bind(values)
        bound.expert = self.expert.bind(values)
        return bound

    def around(self, expert: Any) -> Self:
        """The same wrapper around another expert."""
        bound = super().bind({})
        own = {name: self.settings[name] for name in self.declared}
        bound.expert, bound.settings = expert, own | expert.settings
        return bound

    @property
    def rate_parameter(self) -> str | None:
        return self.expert.rate_parameter

    def measured(self, period: float, papers: bool) -> Expert:
        return self.around(self.expert.measured(period, papers))

    def exposed(self, years: Array) -> Expert:
        return self.around(self.expert.exposed(years))

    def averaged(self, claims: Array) -> Expert:
        return self.around(self.expert.averaged(claims))


class ZeroInflated(Wrapper):
    """With probability `zero` the value is 0; otherwise it comes from `expert`."""

    zero = Parameter("logit")
    atom = "zero"
    #: The exposure over which `zero` is the chance of no claim, where exposure reaches it.
    period = 1.0

    @property
    def support(self) -> str:  # type: ignore[override]
        return self.expert.support if self.discrete else f"0 and {self.expert.support}"

    @property
    def hurdle(self) -> bool:  # type: ignore[override]
        return not self.discrete

    @property
    def per_period(self) -> str | None:
        return None if self.rate_parameter else "zero"

    def measured(self, period: float, papers: bool) -> Expert:
        changed: Any = super().measured(period, papers)
        if changed.per_period and period != 1:
            changed.period = period
        return changed

    def published(self, values: dict[str, Array]) -> dict[str, Array]:
        """A constant `zero` is per unit of exposure. A regression's stays per `period`."""
        if self.period == 1:
            return values
        if "zero" in values:
            return values | {"zero": values["zero"] ** (1 / self.period)}
        return values | {"period": self.period}

    def unpublished(self, values: dict[str, Any]) -> dict[str, Any]:
        own = dict(values)
        power = self.period / own.pop("period", 1.0)
        if isinstance(own.get("zero"), Real) and 0 <= own["zero"] <= 1:
            own["zero"] **= power
        return own

    def covers(self, y: Array) -> Array:
        return (y == 0) | self.expert.covers(y)

    def _log_rest(self) -> Tensor:
        """The log of what the inner expert's probabilities are multiplied by."""
        return pt.log1p(-self.zero)

    def _rest(self) -> Array:
        return 1 - self.zero

    def _join(self, holds_zero: Tensor, inner: Tensor) -> Tensor:
        rest = self._log_rest() + inner
        return pt.switch(holds_zero, log_add(pt.log(self.zero), rest), rest)

    def log_exactly(self, *y: Tensor) -> Tensor:
        inner = self.expert.log_exactly(*y)
        if self.hurdle:
            return pt.switch(pt.eq(y[0], 0), pt.log(self.zero), self._log_rest() + inner)
        return self._join(pt.eq(y[0], 0), inner)

    def log_at_most(self, y: Tensor) -> Tensor:
        return self._join(y >= 0, self.expert.log_at_most(y))

    def log_below(self, y: Tensor) -> Tensor:
        return self._join(y > 0, self.expert.log_below(y))

    def log_at_least(self, y: Tensor) -> Tensor:
        return self._join(y <= 0, self.expert.log_at_least(y))

    def log_above(self, y: Tensor) -> Tensor:
        return self._join(y < 0, self.expert.log_above(y))

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        return self._join((low <= 0) & (high >= 0), self.expert.log_between(low, high))

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        share = (weights @ (y == 0) + 0.5) / (weights.sum() + 1)
        zero = share if self.hurdle else share / 2
        kept = np.where(y == 0, weights * (1 - zero / share), weights)
        if not kept.any():
            y, kept = np.ones(1), np.ones(1)
        return {"zero": zero} | self.expert.guess(y[kept > 0], kept[kept > 0])

    def _timed(self, years: Array, power: Array) -> Expert:
        changed = super().exposed(years) if self.rate_parameter else self
        return changed.bind({"zero": self.zero**power}) if self.per_period else changed

    def exposed(self, years: Array) -> Expert:
        return self._timed(years, years if self.period == 1 else years / self.period)

    def unexposed(self, years: Array) -> Expert:
        return self._timed(1 / years, self.period / years)

    def thinned(self, share: Array) -> Expert:
        return super().thinned(share) if self.hurdle else self.around(self.expert.thinned(share))

    def moment(self, k: int) -> Array:
        return times(self._rest(), self.expert.moment(k))

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        below, above = self.expert.moment_split(k, cut)
        return times(self._rest(), below), times(self._rest(), above)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.where(rng.random(size) < self.zero, 0.0, self.expert.random(rng, size))


class ZeroModified(ZeroInflated):
    """The value is 0 with probability exactly `zero`; otherwise it is `expert`'s, given not 0."""

    hurdle = True
    #: Whether exposure leaves a count's `zero` as it is, as in the papers.
    fixed_zero = False

    @property
    def per_period(self) -> str | None:
        return None if self.fixed_zero else "zero"

    def measured(self, period: float, papers: bool) -> Expert:
        changed = self.bind({})
        if papers and self.rate_parameter:
            changed.fixed_zero = True
        return ZeroInflated.measured(changed, period, papers)

    def _log_rest(self) -> Tensor:
        positive = self.expert.log_at_least(pt.constant(1.0, dtype="float64"))
        return super()._log_rest() - (positive if self.discrete else 0.0)

    def _rest(self) -> Array:
        positive = np.exp(self.expert.evaluate("log_at_least", 1.0)) if self.discrete else 1.0
        return super()._rest() / positive

    def log_at_most(self, y: Tensor) -> Tensor:
        return self.log_between(pt.zeros_like(y), y) if self.discrete else super().log_at_most(y)

    def log_below(self, y: Tensor) -> Tensor:
        return self.log_at_most(pt.ceil(y) - 1) if self.discrete else super().log_below(y)

    def log_at_least(self, y: Tensor) -> Tensor:
        logs = super().log_at_least(y)
        return pt.switch(y <= 0, 0.0, logs) if self.discrete else logs

    def log_above(self, y: Tensor) -> Tensor:
        return self.log_at_least(pt.floor(y) + 1) if self.discrete else super().log_above(y)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        if not self.discrete:
            return super().log_between(low, high)
        inner = self.expert.log_between(pt.maximum(low, 1.0), pt.maximum(high, 1.0))
        return self._join((low <= 0) & (high >= 0), pt.switch(high >= 1, inner, -np.inf))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return self.quantile(rng.random(size)) if self.discrete else super().random(rng, size)


class Discretised(Wrapper):
    """The floor of an amount from `expert`: P(N = n) = P(n ≤ Y < n + 1)."""

    discrete = True
    support = "whole numbers from 0"
    _SUMMED = 2048

    def __init__(self, expert: Univariate) -> None:
        super().__init__(expert)
        if expert.discrete or expert.signed:
            raise ModelError(f"Discretised wraps an expert for positive amounts, not {expert!r}.")

    def covers(self, y: Array) -> Array:
        return is_count(y)

    def log_exactly(self, *y: Tensor) -> Tensor:
        return self.log_between(y[0], y[0])

    def log_at_most(self, y: Tensor) -> Tensor:
        return self.expert.log_below(pt.floor(y) + 1)

    def log_at_least(self, y: Tensor) -> Tensor:
        return self.expert.log_at_least(pt.ceil(y))

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        return self.expert.log_between(pt.ceil(low), pt.floor(high) + 1)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        return self.expert.guess(np.r_[y + 0.25, y + 0.75], np.r_[weights, weights] / 2)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        below, above = summed_moment(self, k, cut, stop=self._SUMMED)
        start, edge = np.float64(self._SUMMED), np.maximum(np.floor(cut) + 1, self._SUMMED)
        (before, _), (up_to, beyond) = self._smooth_split(k, start), self._smooth_split(k, edge)
        return below + up_to - before, above + beyond

    def _smooth_split(self, k: int, edge: Array) -> tuple[Array, Array]:
        """Far out the floor is Y less a uniform, so a heavy tail needs no endless sum."""
        above = np.exp(self.expert.evaluate("log_at_least", edge))
        splits = [(-above, above), *(self.expert.moment_split(n, edge) for n in range(1, k + 1))]
        factors = [comb(k + 1, n) * (-1) ** (k - n) / (k + 1) for n in range(k + 1)]
        seam = k * edge ** (k - 1) * np.exp(self.expert.evaluate("log_exactly", edge)) / 12
        lower, upper = (sum(f * s[side] for f, s in zip(factors, splits)) for side in (0, 1))
        return lower - seam, np.where(np.isfinite(splits[-1][1]), upper + seam, np.inf)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.floor(self.expert.random(rng, size))
