"""Experts made from another: with a mass at zero, or rounded down."""

from collections.abc import Mapping
from math import comb
from numbers import Real
from typing import Any, Self, cast

import numpy as np
import pytensor.tensor as pt

from bayesmoe.errors import ModelError
from bayesmoe.experts.distribution import times
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.experts.special import log_add
from bayesmoe.experts.univariate import Univariate, is_count, summed_moment
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor

#: A discretised amount's moments are summed over the counts below this, and integrated beyond.
#: It trades the sum's time against the error of the Euler-Maclaurin formula.
_SUMMED_COUNTS = 2048


class Wrapper(Univariate, abstract=True):
    """Has its own parameters and those of the `expert` inside, side by side."""

    expert: Univariate

    def __init__(self, expert: Univariate, *values: Any, **named: Any) -> None:
        if not isinstance(expert, Univariate) or self.declared.keys() & expert.parameters.keys():
            raise ModelError(
                f"{type(self).__name__} wraps one count or amount expert, such as LogNormal(), "
                f"not {expert!r}."
            )
        if expert.has_zero_mass:
            raise ModelError(f"{expert.name} has a mass at 0 already, so it takes no wrapper.")
        self.expert = expert
        super().__init__(*values, **(expert.settings | named))
        self.expert = expert.bind(self.settings)
        self.discrete = self.discrete or expert.discrete
        self.signed = expert.signed

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.expert.name})"

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.declared | self.expert.parameters

    def arguments(self) -> dict[str, Any]:
        outer = {
            name: value for name, value in super().arguments().items() if name in self.declared
        }
        return {"expert": self.expert} | outer

    def bind(self, values: Mapping[str, Any]) -> Self:
        bound = super().bind(values)
        bound.expert = self.expert.bind(values)
        return bound

    def around(self, expert: Univariate) -> Self:
        """The same wrapper around another expert."""
        bound = super().bind({})
        outer = {name: self.settings[name] for name in self.declared}
        bound.expert = expert
        bound.settings = outer | expert.settings
        return bound

    @property
    def rate_parameter(self) -> str | None:
        return self.expert.rate_parameter

    def measured(self, period: float, papers: bool) -> Self:
        return self.around(self.expert.measured(period, papers))

    def exposed(self, years: ArrayOrScalar) -> Self:
        return self.around(self.expert.exposed(years))

    def averaged(self, claims: ArrayOrScalar) -> Self:
        return self.around(cast(Univariate, self.expert.averaged(claims)))


class ZeroInflated(Wrapper):
    """With probability `zero` the value is 0; otherwise it comes from `expert`."""

    zero = Parameter("logit")
    atom = "zero"
    #: The exposure over which `zero` is the probability of no claim, where exposure reaches it.
    period = 1.0

    @property
    def support(self) -> str:
        return self.expert.support if self.discrete else f"0 and {self.expert.support}"

    @property
    def hurdle(self) -> bool:
        return not self.discrete

    @property
    def per_period(self) -> str | None:
        return None if self.rate_parameter else "zero"

    def measured(self, period: float, papers: bool) -> Self:
        changed = super().measured(period, papers)
        if changed.per_period and period != 1:
            changed.period = period
        return changed

    def published(self, values: dict[str, Value]) -> dict[str, Value]:
        """A constant `zero` is per unit of exposure. A regression's stays per `period`."""
        if self.period == 1:
            return values
        if "zero" in values:
            return values | {"zero": values["zero"] ** (1 / self.period)}
        return values | {"period": self.period}

    def unpublished(self, values: dict[str, Any]) -> dict[str, Any]:
        held = dict(values)
        given_period = held.pop("period", 1.0)
        if isinstance(held.get("zero"), Real) and 0 <= held["zero"] <= 1:
            held["zero"] **= self.period / given_period
        return held

    def covers(self, y: Array) -> Array:
        return (y == 0) | self.expert.covers(y)

    def _log_inner_weight(self) -> Tensor:
        return pt.log1p(-self.zero)

    def _inner_weight(self) -> Array:
        """What the inner expert's probabilities are multiplied by."""
        return 1 - self.zero

    def _with_atom(self, holds_zero: Tensor, log_inner: Tensor) -> Tensor:
        """The log probability of a set, from the inner expert's, and whether 0 is in the set."""
        without_atom = self._log_inner_weight() + log_inner
        return pt.switch(holds_zero, log_add(pt.log(self.zero), without_atom), without_atom)

    def log_exactly(self, *y: Tensor) -> Tensor:
        is_zero = pt.eq(y[0], 0)
        log_inner = self.expert.log_exactly(*y)
        if self.hurdle:
            return pt.switch(is_zero, pt.log(self.zero), self._log_inner_weight() + log_inner)
        return self._with_atom(is_zero, log_inner)

    def log_at_most(self, y: Tensor) -> Tensor:
        return self._with_atom(y >= 0, self.expert.log_at_most(y))

    def log_below(self, y: Tensor) -> Tensor:
        return self._with_atom(y > 0, self.expert.log_below(y))

    def log_at_least(self, y: Tensor) -> Tensor:
        return self._with_atom(y <= 0, self.expert.log_at_least(y))

    def log_above(self, y: Tensor) -> Tensor:
        return self._with_atom(y < 0, self.expert.log_above(y))

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        return self._with_atom((low <= 0) & (high >= 0), self.expert.log_between(low, high))

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """The atom gets all the zeros of a hurdle, and else half. `expert` gets the rest."""
        # Half a row of each kind keeps the share off 0 and 1.
        share_of_zeros = (weights @ (y == 0) + 0.5) / (weights.sum() + 1)
        zero = share_of_zeros if self.hurdle else share_of_zeros / 2
        inner_weights = np.where(y == 0, weights * (1 - zero / share_of_zeros), weights)
        if not inner_weights.any():
            return {"zero": zero} | self.expert.guess(np.ones(1), np.ones(1))
        kept = inner_weights > 0
        return {"zero": zero} | self.expert.guess(y[kept], inner_weights[kept])

    def _scaled(self, years: ArrayOrScalar, periods: ArrayOrScalar) -> Self:
        """With a rate multiplied by `years`, and a probability per period raised to `periods`."""
        changed = super().exposed(years) if self.rate_parameter else self
        if self.per_period:
            return changed.bind({"zero": self.zero**periods})
        return changed

    def exposed(self, years: ArrayOrScalar) -> Self:
        periods = years if self.period == 1 else years / self.period
        return self._scaled(years, periods)

    def unexposed(self, years: ArrayOrScalar) -> Self:
        return self._scaled(1 / years, self.period / years)

    def thinned(self, share: ArrayOrScalar) -> Self:
        if self.hurdle:
            return super().thinned(share)
        return self.around(self.expert.thinned(share))

    def moment(self, k: int) -> Array:
        return times(self._inner_weight(), self.expert.moment(k))

    def generating(self, z: Array) -> Array | None:
        inner = self.expert.generating(z)
        return None if inner is None else 1 - self._inner_weight() * (1 - inner)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        below, above = self.expert.moment_split(k, cut)
        weight = self._inner_weight()
        return times(weight, below), times(weight, above)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        from_atom = rng.random(size) < self.zero
        return np.where(from_atom, 0.0, self.expert.random(rng, size))


class ZeroModified(ZeroInflated):
    """A hurdle model: 0 with probability exactly `zero`, and otherwise `expert`, given not 0."""

    hurdle = True
    #: Whether exposure leaves a count's `zero` as it is, as in the papers.
    fixed_zero = False

    @property
    def per_period(self) -> str | None:
        return None if self.fixed_zero else "zero"

    def measured(self, period: float, papers: bool) -> Self:
        if papers and self.rate_parameter and not self.fixed_zero:
            changed = self.bind({})
            changed.fixed_zero = True
            return changed.measured(period, papers)
        return super().measured(period, papers)

    # An amount is never 0 of itself, so only a count differs from `ZeroInflated` in what follows.

    def _log_inner_weight(self) -> Tensor:
        if not self.discrete:
            return super()._log_inner_weight()
        log_positive = self.expert.log_at_least(pt.constant(1.0, dtype="float64"))
        return super()._log_inner_weight() - log_positive

    def _inner_weight(self) -> Array:
        if not self.discrete:
            return super()._inner_weight()
        return super()._inner_weight() / np.exp(self.expert.evaluate("log_at_least", 1.0))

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
        log_from_one = self.expert.log_between(pt.maximum(low, 1.0), pt.maximum(high, 1.0))
        log_inner = pt.switch(high >= 1, log_from_one, -np.inf)
        return self._with_atom((low <= 0) & (high >= 0), log_inner)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return self.quantile(rng.random(size)) if self.discrete else super().random(rng, size)


class Discretised(Wrapper):
    """The floor of an amount from `expert`: P(N = n) = P(n ≤ Y < n + 1)."""

    discrete = True
    support = "whole numbers from 0"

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

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """Each count stands for two amounts in its interval, so that equal counts differ."""
        amounts = np.concatenate([y + 0.25, y + 0.75])
        return self.expert.guess(amounts, np.concatenate([weights, weights]) / 2)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        summed_below, summed_above = summed_moment(self, k, cut, stop=_SUMMED_COUNTS)
        first_above_cut = np.maximum(np.floor(cut) + 1, _SUMMED_COUNTS)
        up_to_summed, _ = self._smooth_split(k, np.float64(_SUMMED_COUNTS))
        up_to_cut, beyond_cut = self._smooth_split(k, first_above_cut)
        return summed_below + up_to_cut - up_to_summed, summed_above + beyond_cut

    def _smooth_split(self, k: int, edge: ArrayOrScalar) -> tuple[Array, Array]:
        """E[Nᵏ; N < edge], but for a constant, and E[Nᵏ; N ≥ edge], for a large integer `edge`.

        Far out the floor N is Y less a uniform, so a heavy tail needs no endless sum: Nᵏ is on
        average (Yᵏ⁺¹ − (Y − 1)ᵏ⁺¹) / (k + 1), a polynomial in Y whose powers n are split in turn.
        """
        chance_above = np.exp(self.expert.evaluate("log_at_least", edge))
        # The chance below is held less 1, to keep its digits.
        splits = [(-chance_above, chance_above)]
        splits += [self.expert.moment_split(n, edge) for n in range(1, k + 1)]
        below = above = 0.0
        for n, (power_below, power_above) in enumerate(splits):
            coefficient = comb(k + 1, n) * (-1) ** (k - n) / (k + 1)
            below = below + coefficient * power_below
            above = above + coefficient * power_above
        # The first Euler-Maclaurin correction, for the slope of the density within a unit.
        correction = k * edge ** (k - 1) * np.exp(self.expert.evaluate("log_exactly", edge)) / 12
        _, highest_power_above = splits[-1]
        exists = np.isfinite(highest_power_above)
        return below - correction, np.where(exists, above + correction, np.inf)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.floor(self.expert.random(rng, size))
