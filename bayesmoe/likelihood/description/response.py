"""A response: its experts, and how it was observed."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, has_column, numbers, refuse
from bayesmoe.data.columns.rows import Key as Key
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts import Expert, Spliced, Wrapper

#: One expert for all classes, or one for each class.
type Experts = Expert | Sequence[Expert]

#: An end of a window: a column, a number, or `None` where the window is open.
type Bound = str | float | None

_NO_WINDOW = (None, None)
#: Beside this many times as many blanks, zeros may be just the claims that were settled at nil.
#: An order of magnitude, since nil claims are a small share of all policies.
_BLANKS_PER_NIL_CLAIM = 10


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
        blanks: What an empty count or total means: `"zero"` or `"unknown"`. By default it is
            unknown, but a column that has blanks in place of zeros is refused.
    """

    experts: Experts
    exposure: str | None = None
    censored: str | None = None
    upper: str | None = None
    truncated: tuple[Bound, Bound] = (None, None)
    averaged: str | None = None
    per_claim: str | None = None
    convention: str | None = None
    blanks: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.experts, Sequence) and not isinstance(self.experts, str | tuple):
            object.__setattr__(self, "experts", tuple(self.experts))
        if not self.listed or not all(isinstance(expert, Expert) for expert in self.listed):
            raise ModelError(
                f"Expected an expert such as LogNormal(), or a list of them, not {self.experts!r}."
            )

        for option, name in self._column_options.items():
            if not isinstance(name, str | None):
                raise ModelError(f"`{option}` names a column; {name!r} does not.")
        if self.convention is not None:
            require_choice("convention", self.convention, ["papers"])
        if self.blanks is not None:
            require_choice("`blanks`", self.blanks, ["zero", "unknown"])
        if self.averaged and self.per_claim not in (None, self.averaged):
            raise ModelError(
                "`averaged` and `per_claim` name different counts. Give just the first."
            )

        window = self.truncated
        if (
            not isinstance(window, tuple | list)
            or len(window) != 2
            or not all(isinstance(end, str | Real | None) for end in window)
        ):
            raise ModelError(f"`truncated` is a pair of columns, numbers or None, not {window!r}.")
        ends = tuple(float(end) if isinstance(end, Real) else end for end in window)
        object.__setattr__(self, "truncated", ends)

    @property
    def _column_options(self) -> dict[str, str | None]:
        """The options that name one column each, whether they are set or not."""
        options = ("exposure", "censored", "upper", "averaged", "per_claim")
        return {option: getattr(self, option) for option in options}

    @property
    def listed(self) -> tuple[Expert, ...]:
        """The experts as given: one, or one per class."""
        if isinstance(self.experts, tuple):
            return self.experts
        return (cast(Expert, self.experts),)  # any other sequence was made a tuple

    @property
    def has_expert_list(self) -> bool:
        """Whether the experts are listed class by class. A `Spliced` suits any number of them."""
        return isinstance(self.experts, tuple) and not isinstance(self.experts, Spliced)

    @property
    def options(self) -> dict[str, str | tuple[Bound, Bound]]:
        """The options that are set, by name."""
        values = {name: getattr(self, name) for name in OPTIONS}
        return {name: value for name, value in values.items() if value not in (None, _NO_WINDOW)}

    @property
    def claims(self) -> str | None:
        """The count of claims, if the response is measured per claim and not per period."""
        if self.per_claim:
            return self.per_claim
        return None if self.convention == "papers" else self.averaged

    @property
    def may_be_claimless(self) -> bool:
        """Whether the response is a period's count or total, which is 0 without a claim."""
        return not self.claims and any(
            (expert.discrete and not expert.categorical) or expert.atom or expert.has_zero_mass
            for expert in self.listed
        )

    def refuse_blanks_for_zeros(self, frame: pd.DataFrame, name: str, fewest: int) -> None:
        """Refuse `fewest` or more blanks that may stand for no claim, as after a left join."""
        if (
            self.blanks
            or self.incomplete
            or not self.may_be_claimless
            or not column(frame, name).hasnans
        ):
            return
        values = numbers(frame, name)
        blank = np.isnan(values)
        if self.exposure and has_column(frame, self.exposure):
            blank &= numbers(frame, self.exposure) > 0
        zeros = np.sum(values == 0)
        if np.any(values > 0) and blank.sum() >= max(fewest, _BLANKS_PER_NIL_CLAIM * zeros):
            advice = (
                "Fill them with 0. Or in `fit`, `blanks='zero'` reads them as no claim, and "
                "`blanks='unknown'` as not known."
            )
            problem = f"{name} is {'seldom' if zeros else 'never'} 0, but empty"
            refuse(frame.index, blank, problem, advice)

    @property
    def columns(self) -> list[str]:
        """The columns that its options and its experts' given parameters name."""
        given = [name for expert in self.listed for name in expert.given_columns.values()]
        candidates = [*self._column_options.values(), *self.truncated, *given]
        return [name for name in candidates if isinstance(name, str)]

    @property
    def is_truncated(self) -> bool:
        """Whether rows were seen only inside a window."""
        return self.truncated != _NO_WINDOW

    @property
    def incomplete(self) -> bool:
        """Whether any value may be censored or truncated."""
        return self.censored is not None or self.upper is not None or self.is_truncated

    def expert(self, j: int) -> Expert:
        """The expert of class `j`."""
        return self.listed[j if isinstance(self.experts, tuple) else 0]

    def inflated(self, classes: int) -> list[int]:
        """The classes whose expert is a zero-inflated count."""
        experts = [self.expert(number) for number in range(classes)]
        return [
            number for number, expert in enumerate(experts) if expert.atom and not expert.hurdle
        ]

    def deflated(self, classes: int, chosen: Sequence[int]) -> "Response":
        """The response without the inflation of the `chosen` classes, which are `inflated` ones."""
        experts = [self.expert(number) for number in range(classes)]
        for number in chosen:
            inflated = self.expert(number)
            assert isinstance(inflated, Wrapper)
            experts[number] = inflated.expert
        return replace(self, experts=experts)


#: The names of a response's options, in the order in which they are printed and saved.
OPTIONS = tuple(field.name for field in fields(Response) if field.name != "experts")


def columns_of(key: Key) -> tuple[str, ...]:
    """The columns that a response's key names."""
    return key if isinstance(key, tuple) else (key,)


def label_of(key: Key) -> str:
    """A response's name in tables and priors: `amount`, or `y1,y2`."""
    return ",".join(columns_of(key))
