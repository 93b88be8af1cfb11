"""The public forecast of a loss, with its risk measures and premium principles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesmoe.errors import ModelError, require_choice, require_level
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.mixture import limited, tail_expectation
from bayesmoe.forecasts.cover import Amount, LayerTerms, amount_by_row
from bayesmoe.forecasts.row_losses import Measure, RowLosses, expected_value
from bayesmoe.forecasts.targets import title_of
from bayesmoe.numerics.arrays import Array

_OF_MOMENTS = ("pure", "expected_value", "variance", "standard_deviation")
_OF_QUANTILES = ("value_at_risk", "cte")
_ALIASES = {"std": "standard_deviation", "sd": "standard_deviation", "tvar": "cte"}

#: What a measure returns: a DataFrame, or with `draws=True` a DataArray.
type Measured = Any


@dataclass(frozen=True)
class Principle:
    """How a premium follows from the payment's distribution. `Fit.premium` has the formulas."""

    name: str
    loading: float
    level: float

    @classmethod
    def named(cls, name: str, loading: float, level: float) -> "Principle":
        """The checked principle, from any usual spelling of its name."""
        spelt = str(name).lower().replace(" ", "_").replace("-", "_")
        spelt = "value_at_risk" if name == "VaR" else _ALIASES.get(spelt, spelt)
        if spelt == "var":
            raise ModelError(f"The principle {name!r} could be 'variance' or 'value_at_risk'.")
        known = (*_OF_MOMENTS, *_OF_QUANTILES)
        if spelt not in known:
            require_choice("principle", name, known)
        require_level("`level`", level)
        if not 0 <= loading < np.inf:
            raise ModelError(f"`loading` must be a number from 0, not {loading!r}.")
        if loading and spelt == "pure":
            raise ModelError("The pure premium has no loading. Use `principle='expected_value'`.")
        return cls(spelt, loading, level)

    @property
    def needs_quantiles(self) -> bool:
        return self.name in _OF_QUANTILES

    def premium(self, payment: Distribution) -> Array:
        """The premium for each of an array of payments."""
        if self.name == "value_at_risk":
            return (1 + self.loading) * payment.quantile(self.level)
        if self.name == "cte":
            return (1 + self.loading) * tail_expectation(payment, self.level)
        if self.name == "expected_value" or not self.loading:
            return (1 + self.loading) * payment.cumulants(1)[0]
        mean, variance = payment.cumulants(2)
        spread = variance if self.name == "variance" else variance**0.5
        return mean + self.loading * spread


@np.errstate(all="ignore")
def _standardised_cumulant(order: int, loss: Distribution) -> Array:
    """The cumulant of that order, over the standard deviation to that power."""
    cumulants = loss.cumulants(order)
    ratio = cumulants[-1] / cumulants[1] ** (order / 2)
    return np.where(np.isinf(cumulants[-1]), np.inf, ratio)


def _cdf(loss: Distribution, y: Array) -> Array:
    """P(Y ≤ y), where y may be infinite."""
    infinite = np.isinf(y)
    return np.where(infinite, y > 0, loss.cdf(np.where(infinite, 0.0, y)))


def _stop_loss(loss: Distribution, deductible: Array) -> Array:
    """E[max(Y − deductible, 0)], where the deductible may be infinite."""
    infinite = np.isinf(deductible)
    return np.where(infinite, 0.0, loss.stop_loss(np.where(infinite, 0.0, deductible)))


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The ground-up loss of each row, as `predict` returns it.

    Every measure returns a DataFrame indexed like the rows. It has `estimate`, the mean over draws
    of the measure, and from a posterior `lower` and `upper`, which hold `interval` of the draws.
    With `draws=True` it returns a DataArray over (chain, draw, row) instead. An amount that a
    measure takes is one number, one per row, or the name of a column.
    """

    _losses: RowLosses

    def __repr__(self) -> str:
        losses = self._losses
        return f"Forecast of {title_of(losses.cover.target)} for {len(losses.frame):,} rows"

    def _measure(
        self,
        measure: Measure,
        interval: float,
        draws: bool,
        amounts: Sequence[Array] = (),
        moments_only: bool = False,
    ) -> Measured:
        """A measure as users get it. See `RowLosses.evaluate`."""
        require_level("`interval`", interval)
        evaluation = self._losses.evaluate(measure, amounts, moments_only)
        if draws:
            return evaluation.draws.labelled(evaluation.every_draw(), self._losses.frame.index)
        return evaluation.summary(interval)

    def mean(self, interval: float = 0.95, draws: bool = False) -> Measured:
        """E[Y]. Like every moment, it is `inf` where it does not exist."""
        return self._measure(expected_value, interval, draws, moments_only=True)

    def variance(self, interval: float = 0.95, draws: bool = False) -> Measured:
        """Var[Y]."""
        return self._measure(lambda y: y.cumulants(2)[1], interval, draws, moments_only=True)

    def std(self, interval: float = 0.95, draws: bool = False) -> Measured:
        """The standard deviation."""
        return self._measure(lambda y: y.cumulants(2)[1] ** 0.5, interval, draws, moments_only=True)

    def skewness(self, interval: float = 0.95, draws: bool = False) -> Measured:
        """The third standardised moment."""
        return self._measure(partial(_standardised_cumulant, 3), interval, draws, moments_only=True)

    def kurtosis(self, interval: float = 0.95, draws: bool = False) -> Measured:
        """The excess kurtosis, which is 0 for a normal."""
        return self._measure(partial(_standardised_cumulant, 4), interval, draws, moments_only=True)

    def cdf(self, y: Amount, interval: float = 0.95, draws: bool = False) -> Measured:
        """P(Y ≤ y)."""
        values = amount_by_row(self._losses.frame, "y", y, signed=True)
        return self._measure(_cdf, interval, draws, [values])

    def quantile(self, level: float, interval: float = 0.95, draws: bool = False) -> Measured:
        """The value at risk: the least y with P(Y ≤ y) ≥ `level`."""
        require_level("`level`", level)
        return self._measure(lambda y: y.quantile(level), interval, draws)

    def cte(self, level: float, interval: float = 0.95, draws: bool = False) -> Measured:
        """The conditional tail expectation: the mean of the quantiles above `level`."""
        require_level("`level`", level)
        return self._measure(lambda y: tail_expectation(y, level), interval, draws)

    def limited_mean(self, limit: Amount, interval: float = 0.95, draws: bool = False) -> Measured:
        """The limited expected value, E[min(Y, limit)]."""
        limits = amount_by_row(self._losses.frame, "limit", limit)
        return self._measure(lambda y, cap: limited(y, 1, cap), interval, draws, [limits])

    def stop_loss(
        self, deductible: Amount, interval: float = 0.95, draws: bool = False
    ) -> Measured:
        """The stop-loss premium, E[max(Y − deductible, 0)]."""
        deductibles = amount_by_row(self._losses.frame, "deductible", deductible)
        return self._measure(_stop_loss, interval, draws, [deductibles])

    def premium(
        self,
        principle: str = "pure",
        loading: float = 0,
        deductible: Amount = 0,
        limit: Amount | None = None,
        level: float = 0.99,
        interval: float = 0.95,
        draws: bool = False,
    ) -> Measured:
        """The premium for the payment min(max(Y − deductible, 0), limit). See `Fit.premium`."""
        chosen = Principle.named(principle, loading, level)
        layer = LayerTerms(deductible, limit)
        losses = self._losses
        if layer.is_set:
            losses = replace(losses, cover=replace(losses.cover, per_period=layer))
        return replace(self, _losses=losses).premium_by(chosen, interval, draws)

    def premium_by(self, principle: Principle, interval: float, draws: bool) -> Measured:
        """`premium`, given its principle as one object."""
        moments_only = not principle.needs_quantiles
        return self._measure(principle.premium, interval, draws, moments_only=moments_only)


@dataclass(frozen=True, eq=False, repr=False)
class GroupedForecast(Forecast):
    """A forecast whose measures give their mean over each group of rows, as (draws, groups).

    `_codes` number each row's group from 0.
    """

    _codes: Array

    def _measure(
        self,
        measure: Measure,
        interval: float,
        draws: bool,
        amounts: Sequence[Array] = (),
        moments_only: bool = False,
    ) -> Array:
        sizes = np.bincount(self._codes)
        evaluation = self._losses.evaluate(measure, amounts, moments_only)
        return evaluation.sums(self._codes, len(sizes), 1 / sizes[self._codes])[:, 0]


def losses_of(forecast: Forecast) -> RowLosses:
    """What a forecast holds, for the rest of the package."""
    return forecast._losses  # noqa: SLF001  (the one door into the public class)
