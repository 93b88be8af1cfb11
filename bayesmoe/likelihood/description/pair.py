"""The description of a count and of its claims' size, as two models."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.matching import Matched, Matching, Sought, match_claims
from bayesmoe.data.claims.perils import covering, peril_codes
from bayesmoe.data.columns.checked import (
    column,
    describe_rows,
    has_column,
    numbers,
    refuse,
    require_columns,
    with_columns,
)
from bayesmoe.errors import DataError, ModelError, require_choice
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Key, Response
from bayesmoe.numerics.arrays import Array

FREQUENCY, SEVERITY = "frequency", "severity"


class CountAndSize(Model):
    """A model of a period's number of claims and of their size, which prices their total.

    Attributes:
        matching: How claims are matched to policies.
        totals: Whether a policy's amount is its total, and not its mean per claim.
    """

    matching: Matching
    totals: bool

    covariates = ()

    @property
    @abstractmethod
    def count(self) -> str:
        """The column of counts."""

    @property
    @abstractmethod
    def amount(self) -> str:
        """The column of amounts."""

    @property
    @abstractmethod
    def size(self) -> Response:
        """The response of one claim's amount."""

    @property
    def counts(self) -> list[str]:
        """The count alone, even if amounts are whole numbers too."""
        return [self.count]

    def total_losses(self, policies: pd.DataFrame) -> Array:
        """Each policy's, from its recorded count and amount."""
        counts = numbers(policies, self.count)
        amounts = numbers(policies, self.amount)
        return np.where(counts > 0, amounts if self.totals else counts * amounts, counts)


@dataclass(frozen=True, repr=False)
class Pair(CountAndSize):
    """Independent models of the number of claims and of their size."""

    frequency: Description
    severity: Description
    matching: Matching = field(default_factory=Matching, kw_only=True)
    totals: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for name, part in self.parts.items():
            one_response = isinstance(part, Description) and len(part.responses) == 1
            if not one_response or len(part.priced_columns) != 1:
                raise ModelError(
                    f"The {name} is a model of one response, such as LRMoE({{'y': Gamma()}})."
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

    def __repr__(self) -> str:
        return f"Frequency: {self.frequency}\nSeverity: {self.severity}"

    @property
    def parts(self) -> dict[str, Model]:
        return {FREQUENCY: self.frequency, SEVERITY: self.severity}

    @property
    def count(self) -> str:
        return self.frequency.outcome_columns[0]

    @property
    def amount(self) -> str:
        return self.severity.outcome_columns[0]

    @property
    def size(self) -> Response:
        return self.severity.responses[self.amount]

    @property
    def responses(self) -> dict[Key, Response]:
        """The count, and the amount as per claim."""
        size = replace(self.size, per_claim=self.count)
        if self.totals:
            size = replace(size, blanks=self.frequency.responses[self.count].blanks)
        return self.frequency.responses | {self.amount: size}

    @property
    def rating_factors(self) -> list[str]:
        factors = dict.fromkeys(self.frequency.rating_factors + self.severity.rating_factors)
        return [name for name in factors if name != self.count]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.frequency.columns + self.severity.columns))

    def read_by(self, key: Key) -> list[str]:
        part = self.frequency if key == self.count else self.severity
        return part.rating_factors

    def replace(self, **changes: Description) -> Self:
        """A model like this one, with another `frequency` or `severity`."""
        for name in changes:
            require_choice("part of a model", name, self.parts)
        frequency = changes.get(FREQUENCY, self.frequency)
        severity = changes.get(SEVERITY, self.severity)
        return replace(self, frequency=frequency, severity=severity)

    def with_part(self, name: str, part: Model) -> Self:
        assert isinstance(part, Description)
        return self.replace(**{name: part})

    def split(self, policies: Experience, claims: pd.DataFrame | None) -> Experience:
        """The policies with their count and amount, and the rows of the two parts.

        The severity's rows are the claims. Where it is `averaged`, or there is no table of claims,
        they are the policies that have any.
        """
        self._require_covered(policies.frame)
        if claims is None:
            policies = replace(policies, frame=self.with_blanks_read(policies.frame))
            return self._split_one_table(self._without_nil_claims(policies))
        (found,) = match_claims(policies.frame, self._of_its_peril(claims), [self.sought])
        return self.with_claims(policies.grouped_by(self.matching.key[0]), found)

    @property
    def sought(self) -> Sought:
        """What it wants of a table of claims."""
        blanks = self.frequency.responses[self.count].blanks
        return Sought(self.count, self.amount, self._must_be_positive, self.matching, blanks)

    def _require_covered(self, policies: pd.DataFrame) -> None:
        """Refuses policies without its peril, whose lack of claims would say nothing."""
        name = self.matching.covered
        if has_column(policies, name):
            problem = f"{self.matching.peril} is not covered"
            advice = f"Pass just the policies where {name} is true or positive."
            refuse(policies.index, ~covering(policies, name), problem, advice)

    def _of_its_peril(self, claims: pd.DataFrame) -> pd.DataFrame:
        """The claims, less those of other perils, if it is one of several and they say which."""
        by, peril = self.matching.by, self.matching.peril
        if by and peril and has_column(claims, by):
            return claims[peril_codes(claims, by, [peril]) == 0]
        return claims

    def with_claims(self, policies: Experience, found: Matched) -> Experience:
        """The same as `split`, given the claims that were `found` for these policies."""
        recorded = {self.count: found.count, self.amount: self._amounts_by_policy(found)}
        policies = replace(policies.with_columns(recorded), notes=tuple(found.notes))
        if self.size.averaged:
            return self._split_one_table(policies)
        sizes = policies.as_part(found.owner, self._claims_with_covariates(policies, found))
        return replace(policies, parts={FREQUENCY: policies.as_part(), SEVERITY: sizes})

    @property
    def _must_be_positive(self) -> bool:
        return not any(expert.covers(np.zeros(1))[0] for expert in self.size.listed)

    def _without_nil_claims(self, policies: Experience) -> Experience:
        """One table's policies, less the claims of those that were paid nothing."""
        require_columns(policies.frame, self.outcome_columns)
        counts = numbers(policies.frame, self.count)
        amounts = numbers(policies.frame, self.amount)
        nil = (counts > 0) & (amounts <= 0) & self._must_be_positive
        if not nil.any():
            return policies
        problem = f"{self.amount} is 0 or negative although {self.count} is not 0"
        if self.matching.non_positive != "drop":
            advice = "`non_positive='drop'` does not count those claims."
            refuse(policies.frame.index, nil, problem, advice)
        note = (
            f"{problem} in {describe_rows(policies.frame.index, nil)}, with "
            f"{amounts[nil].sum():,.2f} of claims. They are not counted as claims."
        )
        settled = {self.count: np.where(nil, 0, counts), self.amount: np.where(nil, 0, amounts)}
        return replace(policies.with_columns(settled), notes=(note,))

    def rows_of(self, name: str, rows: Experience) -> Experience:
        """The rows of one part.

        Rows that were never split may be quotes, claims or policies. Each is then a row of either
        part, and a policy's total is turned into its mean claim.
        """
        if rows.parts:
            return rows.parts[name]
        recorded = has_column(rows.frame, self.count) and has_column(rows.frame, self.amount)
        if name == SEVERITY and recorded:
            of_policies = self.totals or np.any(numbers(rows.frame, self.count) == 0)
            if of_policies:
                rows = rows.with_columns({self.amount: self._mean_claims(rows.frame)})
        return rows.as_part()

    def _amounts_by_policy(self, found: Matched) -> Array:
        """Each policy's total if `totals`, and else its mean claim, which is NaN without one."""
        policy_count = len(found.count)
        paid = np.bincount(found.owner, numbers(found.claims, self.amount), policy_count)
        with np.errstate(invalid="ignore"):
            means = paid / np.bincount(found.owner, minlength=policy_count)
        if self.totals:
            return np.where(found.count == 0, 0.0, means * found.count)
        return np.where(found.count == 0, np.nan, means)

    def _claims_with_covariates(self, policies: Experience, found: Matched) -> pd.DataFrame:
        """The claims with their policies' columns.

        What describes the observation, such as a deductible, is the claim's own where it has one.
        What rates it is the policy's.
        """
        inherited = policies.frame.iloc[found.owner].set_axis(found.claims.index)
        inherited.attrs = policies.frame.attrs | found.claims.attrs
        of_observation = {self.amount, *self.size.columns} - {self.count}
        claims_own = {
            name: column(found.claims, name).array
            for name in [*self.severity.columns, self.amount]
            if has_column(found.claims, name)
            and (name in of_observation or not has_column(inherited, name))
        }
        return with_columns(inherited, claims_own)

    def _split_one_table(self, policies: Experience) -> Experience:
        """The same as `split`, for policies that hold their own count and amount."""
        means = self._mean_claims(policies.frame)
        owner = np.flatnonzero(numbers(policies.frame, self.count) > 0)
        sizes = policies.as_part(owner).with_columns({self.amount: means[owner]})
        return replace(policies, parts={FREQUENCY: policies.as_part(), SEVERITY: sizes})

    def _mean_claims(self, policies: pd.DataFrame) -> Array:
        """Each policy's mean claim, or NaN without one. The severity must be able to read it."""
        counts = numbers(policies, self.count)
        amounts = numbers(policies, self.amount)
        paid_without_claim = (counts == 0) & (np.abs(amounts) > 0)
        refuse(
            policies.index, paid_without_claim, f"{self.amount} is not 0 although {self.count} is"
        )
        if not (self.size.averaged or self.size.per_claim) and np.any(counts > 1):
            raise DataError(
                f"Some policies have several claims, so say what {self.amount} holds: pass the "
                "`claims` themselves, or `totals=True`, or declare it with "
                f"averaged={self.count!r}."
            )
        claims = np.where(counts == 0, np.nan, counts)
        if self.totals:
            return amounts / claims
        return np.where(counts == 0, np.nan, amounts)
