"""The premium principles."""

from dataclasses import dataclass

import numpy as np

from bayesmoe.errors import ModelError, require_choice, require_level
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.mixture import tail_expectation
from bayesmoe.numerics.arrays import Array

_OF_MOMENTS = ("pure", "expected_value", "variance", "standard_deviation")
_OF_QUANTILES = ("value_at_risk", "cte")
_ALIASES = {
    "std": "standard_deviation",
    "sd": "standard_deviation",
    "tvar": "cte",
}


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
            raise ModelError("The pure premium has no loading. Use principle='expected_value'.")
        return cls(spelt, loading, level)

    @property
    def needs_quantiles(self) -> bool:
        """Whether the premium takes more than the payment's moments."""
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
