"""A response: its experts, and how it was observed."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from bayesmoe.data.rows import Key as Key
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts import Expert

type Bound = str | float | None


@dataclass(frozen=True)
class Response:
    """A response that is exposed, censored, truncated, or measured per claim.

    Attributes:
        experts: One expert for all classes, or a list with one per class.
        exposure: A column of periods. A count's mean or rate is multiplied by it; for a
            zero-inflated amount or a hurdle count, the chance of no claim is `zero ** exposure`.
        censored: A column that is true where the value is at least the one recorded.
        upper: A column such that the value lies between the response and it, ends included.
        truncated: Rows were seen only inside this window, ends included. Each end is a column,
            a number or `None`.
        averaged: A column of claim counts. The amount is a mean of that many claims.
        per_claim: A column of claim counts. The amount is the size of one claim, and says nothing
            where the count is 0. `averaged` implies it.
        convention: `"papers"` keeps three of their rules: exposure leaves a hurdle count's `zero`
            as it is, an averaged lognormal is a geometric mean, and nothing is taken to be per
            claim unless `per_claim` says so.
    """

    experts: Any
    exposure: str | None = None
    censored: str | None = None
    upper: str | None = None
    truncated: tuple[Bound, Bound] = (None, None)
    averaged: str | None = None
    per_claim: str | None = None
    convention: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.experts, Sequence) and not isinstance(self.experts, str | tuple):
            object.__setattr__(self, "experts", tuple(self.experts))
        if not self.listed or not all(isinstance(expert, Expert) for expert in self.listed):
            raise ModelError(
                f"Expected an expert such as LogNormal(), or a list of them, not {self.experts!r}."
            )
        for option in ("exposure", "censored", "upper", "averaged", "per_claim"):
            if not isinstance(getattr(self, option), str | None):
                raise ModelError(f"`{option}` names a column; {getattr(self, option)!r} does not.")
        if self.convention is not None:
            require_choice("convention", self.convention, ["papers"])
        if self.averaged and self.per_claim not in (None, self.averaged):
            raise ModelError(
                "`averaged` and `per_claim` name different counts. Give just the first."
            )
        window = self.truncated
        if not (isinstance(window, tuple | list) and len(window) == 2) or not all(
            isinstance(end, str | Real | None) for end in window
        ):
            raise ModelError(f"`truncated` is a pair of columns, numbers or None, not {window!r}.")
        ends = tuple(float(end) if isinstance(end, Real) else end for end in window)
        object.__setattr__(self, "truncated", ends)

    @property
    def listed(self) -> tuple[Expert, ...]:
        """The experts as given: one, or one per class."""
        return self.experts if isinstance(self.experts, tuple) else (self.experts,)

    @property
    def options(self) -> dict[str, Any]:
        """The options that are set."""
        given = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {name: value for name, value in given.items() if value not in (None, (None, None))}

    @property
    def claims(self) -> str | None:
        """The count of claims, if the response is measured per claim and not per period."""
        return self.per_claim or (None if self.convention else self.averaged)

    @property
    def columns(self) -> list[str]:
        """The columns that its options and its experts' given parameters name."""
        given = [name for expert in self.listed for name in expert.given_columns.values()]
        named = [self.exposure, self.censored, self.upper, self.averaged, self.per_claim]
        return [name for name in (*named, *self.truncated, *given) if isinstance(name, str)]

    @property
    def is_truncated(self) -> bool:
        """Whether rows were seen only inside a window."""
        return self.truncated != (None, None)

    @property
    def incomplete(self) -> bool:
        """Whether any value may be censored or truncated."""
        return bool(self.options.keys() & {"censored", "upper", "truncated"})

    def expert(self, j: int) -> Expert:
        """The expert of class `j`."""
        return self.experts[j] if isinstance(self.experts, tuple) else self.experts

    def inflated(self, classes: int) -> list[int]:
        """The classes whose expert is a zero-inflated count."""
        experts = map(self.expert, range(classes))
        return [j for j, e in enumerate(experts) if e.atom and not e.hurdle]

    def deflated(self, classes: int, chosen: Sequence[int]) -> "Response":
        """The response without the inflation of the `chosen` classes."""
        experts: list[Any] = [self.expert(j) for j in range(classes)]
        return replace(
            self, experts=[e.expert if j in chosen else e for j, e in enumerate(experts)]
        )


def columns_of(key: Key) -> tuple[str, ...]:
    """The columns that a response's key names."""
    return key if isinstance(key, tuple) else (key,)


def label_of(key: Key) -> str:
    """A response's name in tables and priors: `amount`, or `y1,y2`."""
    return ",".join(columns_of(key))
