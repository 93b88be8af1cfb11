"""How an expert declares its parameters, and how a user sets them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmoe.arrays import Array


class Link(NamedTuple):
    """A map from the real line onto (low, high). `slope` is its derivative, given its value."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    low: float
    high: float


def _probability(eta: Array) -> Array:
    """Stops one rounding error short of 1, so that log(1 − p) stays finite."""
    return np.minimum(special.expit(eta), 1 - 2.0**-53)


LINKS = {
    "identity": Link(np.positive, np.positive, np.ones_like, -np.inf, np.inf),
    "log": Link(np.log, np.exp, np.positive, 0, np.inf),
    "logit": Link(special.logit, _probability, lambda p: p * (1 - p), 0, 1),
    "tanh": Link(np.arctanh, np.tanh, lambda r: 1 - r * r, -1, 1),
    "integer": Link(np.positive, np.rint, np.zeros_like, 0, np.inf),
}


@dataclass(frozen=True)
class Shared:
    """Sets a parameter to one value, or one regression, for all classes."""

    formula: str = "1"

    def __repr__(self) -> str:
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
    """

    link: str = "log"
    width: float = 2.5
    unit: str | None = None
    spread: int = 0
    given: bool = False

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
