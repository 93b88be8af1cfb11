"""How an expert declares its parameters, and how a user sets them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError


class Link(NamedTuple):
    """A map from the real line onto (low, high). Given its value, `slope` is its derivative.

    `bend` is the derivative of the slope's logarithm.
    """

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    bend: Callable[[Array], Array]
    low: float
    high: float


def _probability(eta: Array) -> Array:
    """Stops one rounding error short of 1, so that log(1 − p) stays finite."""
    return np.minimum(special.expit(eta), 1 - 2.0**-53)


LINKS = {
    "identity": Link(np.positive, np.positive, np.ones_like, np.zeros_like, -np.inf, np.inf),
    "log": Link(np.log, np.exp, np.positive, np.ones_like, 0, np.inf),
    "logit": Link(special.logit, _probability, lambda p: p * (1 - p), lambda p: 1 - 2 * p, 0, 1),
    "tanh": Link(np.arctanh, np.tanh, lambda r: 1 - r * r, lambda r: -2 * r, -1, 1),
    "integer": Link(np.positive, np.rint, np.zeros_like, np.zeros_like, 0, np.inf),
    # The logit of the part above 1, for a Tweedie's power.
    "power": Link(
        lambda p: special.logit(p - 1),
        lambda eta: 1 + special.expit(eta),
        lambda p: (p - 1) * (2 - p),
        lambda p: 3 - 2 * p,
        1,
        2,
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
    """

    link: str = "log"
    width: float = 2.5
    unit: str | None = None
    spread: int = 0
    given: bool = False
    additive: bool = False

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, expert: Any, owner: type) -> Any:
        return self if expert is None else expert.settings[self.name]

    def admits(self, value: float) -> bool:
        """Whether the parameter can take this value."""
        link = LINKS[self.link]
        if self.link == "logit":
            return bool(0 <= value <= 1)
        return bool(link.low < value < link.high and (self.link != "integer" or value % 1 == 0))

    @property
    def domain(self) -> str:
        """The values it admits, in words."""
        link = LINKS[self.link]
        kind = "whole number" if self.link == "integer" else "number"
        return f"a {kind} between {link.low} and {link.high}"
