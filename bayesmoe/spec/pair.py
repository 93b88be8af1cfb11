"""The description of a count and of its claims' size, as two models."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data import columns as checked
from bayesmoe.data.joining import Matching, matched
from bayesmoe.errors import DataError, ModelError
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Key, Response


@dataclass(frozen=True)
class Tables:
    """The `policies` with their count and amount; the rows of `sizes`, and each one's `owner`."""

    policies: pd.DataFrame
    sizes: pd.DataFrame
    owner: Array
    notes: list[str]

    def of(self, kept: Array) -> "Tables":
        """Some of the policies, with their claims."""
        own = kept[self.owner]
        return Tables(
            self.policies[kept], self.sizes[own], (kept.cumsum() - 1)[self.owner[own]], self.notes
        )


@dataclass(frozen=True)
class Pair:
    """Answers the questions that forecasts ask of a `Description`.

    Attributes:
        frequency, severity: The two models.
        matching: How claims were matched to policies.
        totals: Whether a policy's amount is its total, and not its mean per claim.
    """

    frequency: Any
    severity: Any
    matching: Matching = field(default_factory=Matching, kw_only=True)
    totals: bool = field(default=False, kw_only=True)

    covariates = ()

    def __post_init__(self) -> None:
        for part, model in (("frequency", self.frequency), ("severity", self.severity)):
            if (
                not isinstance(model, Description)
                or len(model.responses) > 1
                or len(model.priced_columns) != 1
            ):
                raise ModelError(
                    f"The {part} is a model of one response, such as LRMoE({{'y': Gamma()}})."
                )
        if not self.frequency.counts or self.count == self.amount:
            raise ModelError(
                f"The frequency comes first, and {self.count} is no count of {self.amount}."
            )
        if self.size.exposure or self.size.claims not in (None, self.count):
            raise ModelError(
                f"{self.amount} is the size of one of {self.count}, so it takes no exposure and "
                "no other count."
            )
        if self.amount in self.frequency.columns:
            raise ModelError(
                f"The frequency cannot read {self.amount}, which a quote does not have."
            )

    @property
    def count(self) -> str:
        """The column of counts."""
        return self.frequency.outcome_columns[0]

    @property
    def amount(self) -> str:
        """The column of amounts."""
        return self.severity.outcome_columns[0]

    @property
    def size(self) -> Response:
        """The severity's response."""
        return self.severity.responses[self.amount]

    @property
    def responses(self) -> dict[Key, Response]:
        """The count, and the amount as per claim."""
        return self.frequency.responses | {self.amount: replace(self.size, per_claim=self.count)}

    @property
    def outcomes(self) -> list[str]:
        """The count and the amount."""
        return [self.count, self.amount]

    outcome_columns = priced_columns = outcomes

    @property
    def covariate_columns(self) -> list[str]:
        """None: neither part models a covariate."""
        return []

    @property
    def counts(self) -> list[str]:
        """The count."""
        return [self.count]

    @property
    def rating_factors(self) -> list[str]:
        """The covariates that move a premium."""
        both = dict.fromkeys(self.frequency.rating_factors + self.severity.rating_factors)
        return [name for name in both if name != self.count]

    @property
    def columns(self) -> list[str]:
        """Every column that either model reads."""
        return list(dict.fromkeys(self.frequency.columns + self.severity.columns))

    def read_by(self, key: Key) -> list[str]:
        """The columns that one part's formulas read."""
        return (self.frequency if key == self.count else self.severity).rating_factors

    def __repr__(self) -> str:
        return f"Frequency: {self.frequency}\nSeverity: {self.severity}"

    def _one_table(self, policies: pd.DataFrame, notes: list[str]) -> Tables:
        checked.require_columns(policies, self.outcomes)
        count, amount = (checked.numbers(policies, name) for name in self.outcomes)
        checked.refuse(
            policies.index,
            (count == 0) & (np.abs(amount) > 0),
            f"{self.amount} is not 0 although {self.count} is",
        )
        if not (self.size.averaged or self.size.per_claim) and np.any(count > 1):
            raise DataError(
                f"Some policies have several claims, so say what {self.amount} holds: pass the "
                "`claims` themselves, or `totals=True`, or declare it with "
                f"averaged={self.count!r}."
            )
        owner = np.flatnonzero(count > 0)
        sizes = policies.iloc[owner]
        if self.totals:
            sizes = checked.with_columns(sizes, {self.amount: amount[owner] / count[owner]})
        return Tables(policies, sizes, owner, notes)

    def tables(self, policies: Any, claims: Any = None, weights: str | None = None) -> Tables:
        """Both parts' rows, from one table or from two."""
        policies = checked.as_frame(policies)
        if claims is None:
            return self._one_table(policies, [])
        positive = not any(own.covers(np.zeros(1))[0] for own in self.size.listed)
        found = matched(
            policies, checked.as_frame(claims), self.count, self.amount, self.matching, positive
        )
        money, owner = checked.numbers(found.claims, self.amount), found.owner
        with np.errstate(invalid="ignore"):
            mean = np.bincount(owner, money, len(policies)) / np.bincount(
                owner, minlength=len(policies)
            )
        amount = (
            np.where(found.count == 0, 0.0, mean * found.count)
            if self.totals
            else np.where(found.count == 0, np.nan, mean)
        )
        joined = checked.with_columns(policies, {self.count: found.count, self.amount: amount})
        if self.size.averaged:
            return self._one_table(joined, found.notes)
        # What describes the observation is the claim's own. What rates it is the policy's.
        own = {self.amount, *self.size.columns} - {self.count}
        taken = [
            n
            for n in [*self.severity.columns, *filter(None, [weights])]
            if checked.has(joined, n) and not (n in own and checked.has(found.claims, n))
        ]
        sizes = checked.with_columns(
            found.claims, {n: checked.column(joined, n).array.take(owner) for n in taken}
        )
        sizes.attrs = joined.attrs | sizes.attrs
        return Tables(joined, sizes, owner, found.notes)
