"""How an expert declares its parameters, and how a user sets them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from bayesmoe.errors import ModelError
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor

#: A parameter of a bound expert: a tensor in the `log_*` formulas, and elsewhere an array.
type Value = Tensor

_LARGEST_BELOW_ONE = 1 - 2.0**-53  # among 64-bit floats


@dataclass(frozen=True)
class Link:
    """A link function: `forward` maps a value in (`low`, `high`) to a linear predictor η.

    Attributes:
        slope: From a value to its derivative in η.
        bend: From a value to the derivative in η of the slope's logarithm.
    """

    forward: Callable[[ArrayOrScalar], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    bend: Callable[[Array], Array]
    low: float
    high: float


def _probability(eta: Array) -> Array:
    """The inverse logit, stopping one rounding error short of 1 so that log(1 − p) stays finite."""
    return np.minimum(special.expit(eta), _LARGEST_BELOW_ONE)


LINKS = {
    "identity": Link(
        forward=np.positive,
        inverse=np.positive,
        slope=np.ones_like,
        bend=np.zeros_like,
        low=-np.inf,
        high=np.inf,
    ),
    "log": Link(
        forward=np.log, inverse=np.exp, slope=np.positive, bend=np.ones_like, low=0, high=np.inf
    ),
    "logit": Link(
        forward=special.logit,
        inverse=_probability,
        slope=lambda p: p * (1 - p),
        bend=lambda p: 1 - 2 * p,
        low=0,
        high=1,
    ),
    "tanh": Link(
        forward=np.arctanh,
        inverse=np.tanh,
        slope=lambda rho: 1 - rho * rho,
        bend=lambda rho: -2 * rho,
        low=-1,
        high=1,
    ),
    "integer": Link(
        forward=np.positive,
        inverse=np.rint,
        slope=np.zeros_like,
        bend=np.zeros_like,
        low=0,
        high=np.inf,
    ),
    # The logit of the part above 1, for a Tweedie's power.
    "power": Link(
        forward=lambda power: special.logit(power - 1),
        inverse=lambda eta: 1 + special.expit(eta),
        slope=lambda power: (power - 1) * (2 - power),
        bend=lambda power: 3 - 2 * power,
        low=1,
        high=2,
    ),
}


@dataclass(frozen=True)
class Shared:
    """Sets a parameter to one value, or one regression, for all classes.

    With `own`, each class adds a regression of its own: `own="1"` gives each its own level.
    """

    formula: str = "1"
    own: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.formula, str) and isinstance(self.own, str | None)):
            raise ModelError("Shared takes formulas, such as Shared('s(age)', own='1').")

    def __repr__(self) -> str:
        if self.own is not None:
            return f"Shared({self.formula!r}, own={self.own!r})"
        return "Shared()" if self.formula == "1" else f"Shared({self.formula!r})"


#: What a user gives for a parameter: its fixed value, a formula or a column's name, a `Shared`,
#: or `None` for a constant that each class estimates.
type Setting = float | str | Shared | None


class _HasSettings(Protocol):
    @property
    def settings(self) -> Mapping[str, Value]: ...


@dataclass
class Parameter:
    """Declares a parameter of an expert. Read on an instance, it gives the parameter's value.

    Attributes:
        link: `"log"`, `"identity"`, `"logit"`, `"tanh"` or `"integer"`.
        width: The default prior's standard deviation on the link scale, around the expert's
            `guess`. For an integer, the prior's mean as a multiple of the guess.
        unit: For an identity link, the parameter whose guess gives its unit of measure.
        spread: The power of the distribution's width that this parameter goes with: 1 for a
            standard deviation, −2 for a gamma shape. It bounds the likelihood on tied values.
        given: The user supplies it, as a number or a column, and it is never estimated.
        additive: The data determine sums of such parameters, so they are sampled on their own
            scale, where those ridges are straight.
        logarithmic: It is the logarithm of a size, so its effects multiply a premium.
        reciprocal: The data determine its reciprocal, which may be near 0, so that is sampled.
    """

    link: str = "log"
    width: float = 2.5
    unit: str | None = None
    spread: int = 0
    given: bool = False
    additive: bool = False
    logarithmic: bool = False
    reciprocal: bool = False

    @property
    def straight_power(self) -> int:
        """The power of the parameter whose posterior is nearest normal; 0 for the link scale."""
        return -1 if self.reciprocal else int(self.additive)

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, expert: _HasSettings | None, owner: type) -> Value:
        return self if expert is None else expert.settings[self.name]

    def admits(self, value: float) -> bool:
        """Whether the parameter can be fixed at this value. A probability can be 0 or 1."""
        link = LINKS[self.link]
        if self.link == "logit":
            return bool(link.low <= value <= link.high)
        if self.link == "integer" and value % 1 != 0:
            return False
        return bool(link.low < value < link.high)

    def in_range(self, value: Tensor) -> Tensor:
        """Whether PyMC may give it this value. A probability or a given may be at an end."""
        link = LINKS[self.link]
        if self.link == "logit" or self.given:
            return (value >= link.low) & (value <= link.high)
        return (value > link.low) & (value < link.high)

    @property
    def domain(self) -> str:
        """The admissible values, in words."""
        link = LINKS[self.link]
        kind = "whole number" if self.link == "integer" else "number"
        return f"a {kind} between {link.low} and {link.high}"
