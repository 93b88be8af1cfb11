"""Matching a table of claims to a table of policies, and saying where they disagree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.claims.keys import key_codes, policyholder_among, shared_keys
from bayesmoe.data.claims.perils import UNMODELLED, Peril, covering, peril_codes
from bayesmoe.data.claims.periods import Periods, days_of
from bayesmoe.data.claims.reading import Reading
from bayesmoe.data.columns import checked
from bayesmoe.data.columns.checked import numbers, refuse
from bayesmoe.data.columns.levels import spelling
from bayesmoe.errors import DataError, Problems
from bayesmoe.numerics.arrays import Array, distinct

#: A sum below this share of a claim's absolute payments is 0: it allows ε for thousands of them.
_ROUNDING = 1e-12
#: What each setting of `Reading.counts` does about a policy whose count disagrees.
_COUNT_RESOLUTIONS = {
    "claims": "They are counted from the claims.",
    "policies": "Their counts are kept.",
}

#: Masks of the policies that cannot be told apart, by the problem and its remedy.
type _Doubts = dict[tuple[str, str], Array]


@dataclass(frozen=True)
class ClaimColumns:
    """What one frequency–severity model reads of the two tables.

    Attributes:
        count: The policies' column of numbers of claims, which the policies need not have.
        amount: The claims' column of amounts.
        positive: Whether an amount of 0 or less is a mismatch.
        peril: Which claims it takes, if it is one of several.
    """

    count: str
    amount: str
    positive: bool
    reading: Reading
    peril: Peril


@dataclass(frozen=True)
class Matched:
    """Claims that are tied to their policies.

    Attributes:
        claims: The claims that are kept.
        owner: For each claim, its policy's position in the table of policies.
        count: For each policy, its number of claims.
        notes: A sentence on each kind of mismatch that was resolved.
    """

    claims: pd.DataFrame
    owner: Array
    count: Array
    notes: list[str]

    def among(self, policies: Array) -> "Matched":
        """The matches of the policies at some sorted positions, which own all the claims."""
        owner = np.searchsorted(policies, self.owner)
        return Matched(self.claims, owner, self.count[policies], self.notes)


def _require_columns(title: str, table: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse a table that lacks any of these columns, calling it by its `title`."""
    try:
        checked.require_columns(table, names)
    except DataError as error:
        raise DataError(str(error).replace("The data has", f"The {title} have")) from None


def match_claims(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    wanted: Sequence[ClaimColumns],
    by: str | None = None,
) -> list[Matched]:
    """Tie each claim to its policy, and raise every mismatch that is not resolved.

    `claims` has a row for each claim, or with `reading.claim` for each payment. `wanted` has an
    entry for each peril, and the first says how all read the tables. If there are several, `by` is
    the claims' column of perils.
    """
    reading, amount = wanted[0].reading, wanted[0].amount
    if not reading.key:
        raise DataError("Name the `key`: the column, or columns, that tie a claim to its policy.")
    cover_columns = [each.peril.covered for each in wanted if by and each.peril.covered]
    with Problems() as problems:
        with problems.noted():
            names = [*reading.key, *reading.period, *cover_columns]
            _require_columns("policies", policies, names)
        with problems.noted():
            optional = filter(None, [reading.date, *reading.claim, by])
            _require_columns("claims", claims, [*reading.key, amount, *optional])
    claims = _without_joined_blanks(policies, claims, wanted[0])
    if reading.claim:
        claims = _netted(claims, reading, by, amount)

    matcher = _Matcher(policies, claims, wanted, by)
    matcher.check_policies()
    if by:
        matcher.check_perils(by)
    matcher.check_amounts()
    matches = [matcher.matched(position) for position in range(len(wanted))]
    if matcher.faults:
        faults = dict.fromkeys(matcher.faults)
        raise DataError("\n".join(["The policies and the claims disagree.", *faults]))
    return matches


def _without_joined_blanks(
    policies: pd.DataFrame, claims: pd.DataFrame, wanted: ClaimColumns
) -> pd.DataFrame:
    """The claims, less the empty rows that a left join gives the policies that had none.

    They are told from claims of an unknown amount only by `blanks`, which is needed if every policy
    has a row.
    """
    blank = np.isnan(numbers(claims, wanted.amount))
    if wanted.reading.blanks == "unknown" or not blank.any():
        return claims
    if wanted.reading.blanks == "zero":
        return claims[~blank]
    groups, claim_groups = shared_keys(policies, claims, wanted.reading.key)
    all_have_rows = np.isin(groups, claim_groups).all()
    if all_have_rows and not np.isin(claim_groups[blank], claim_groups[~blank]).any():
        problem = f"Every policy has a row among the claims, but {wanted.amount} is empty"
        advice = "`blanks='zero'` reads those as no claim, and `blanks='unknown'` as claims."
        refuse(claims.index, blank, problem, advice)
    return claims


def _netted(ledger: pd.DataFrame, reading: Reading, peril: str | None, amount: str) -> pd.DataFrame:
    """Each claim's earliest row, with the sum of its rows as its `amount`.

    Rows are one claim's if they share the columns `claim`, the `key` and any `peril`: claims may be
    numbered within each policy, and one accident may be a claim under several perils. A row that
    lacks part of `claim` stands alone. If any amount is missing, so is the sum.
    """
    key, claim, date = reading.key, reading.claim, reading.date
    codes = {name: key_codes(ledger, name)[0] for name in [*key, *claim, *filter(None, [peril])]}
    is_numbered = np.all([codes[name] >= 0 for name in claim], axis=0)
    unnumbered = np.where(is_numbered, -1, np.arange(len(ledger)))
    claims, first_rows = distinct([*codes.values(), unnumbered], len(ledger))
    amounts = numbers(ledger, amount)
    if date:
        days = days_of(ledger, date)
        by_date = np.argsort(days, kind="stable")
        first_rows = by_date[np.unique(claims[by_date], return_index=True)[1]]
        # A user who names several columns has said which rows are one claim's.
        holder = str(policyholder_among(ledger, key))
        if len(claim) == 1 and _are_reused(codes[claim[0]], codes[holder]):
            (name,) = claim
            advice = (
                f"If the numbers start again, as each year, give `claim` as {name} and {date}. If "
                f"{date} is the day of each payment, give it as {name} and {holder}."
            )
            problem = f"One policy's {name} comes again with a later {date}"
            is_later_payment = (days > days[first_rows][claims]) & (amounts > 0)
            refuse(ledger.index, is_later_payment, problem, advice)
    sums = np.bincount(claims, amounts)
    turnover = np.bincount(claims, np.abs(amounts))
    sums = np.where(np.abs(sums) < _ROUNDING * turnover, 0.0, sums)
    in_order = np.argsort(first_rows)
    return checked.with_columns(ledger.iloc[first_rows[in_order]], {amount: sums[in_order]})


def _are_reused(claims: Array, policies: Array) -> bool:
    """Whether several policies have a claim of one number, given the codes of both."""
    numbered = claims >= 0
    pairs = distinct([claims[numbered], policies[numbered]], int(numbered.sum()))[1]
    return len(pairs) > len(np.unique(claims[numbered]))


class _Matcher:
    """The steps of `match_claims`. Each check notes its mismatches, and narrows what is `kept`.

    Attributes:
        owners: The position of each claim's policy, or −1.
        has_key: Whether any policy has the claim's key.
        perils: Each claim's position among those `wanted`, or `UNMODELLED`.
        paid: What was claimed on each policy.
        notes, faults: A sentence on each mismatch that is resolved, and on each that is not.
    """

    def __init__(
        self,
        policies: pd.DataFrame,
        claims: pd.DataFrame,
        wanted: Sequence[ClaimColumns],
        by: str | None,
    ) -> None:
        self.policies = policies
        self.claims = claims
        self.wanted = wanted
        self.reading = wanted[0].reading
        self.notes: list[str] = []
        self.faults: list[str] = []

        groups, claim_groups = shared_keys(policies, claims, self.reading.key)
        self.has_key = (claim_groups >= 0) & np.isin(claim_groups, groups)
        owners, self.doubts = self._find_owners(groups, claim_groups)
        self.owners = np.where(self.has_key, owners, -1)
        self.amounts = numbers(claims, wanted[0].amount)
        self.kept = self.owners >= 0
        self.paid = self._by_policy(self.kept, np.nan_to_num(self.amounts))
        self.perils = np.zeros(len(claims), int)
        if by:
            self.perils = peril_codes(claims, by, [str(each.peril.name) for each in wanted])

    def _find_owners(self, groups: Array, claim_groups: Array) -> tuple[Array, _Doubts]:
        """Each claim's policy, by the codes of `shared_keys`, and by its date if there is one."""
        key, period = ", ".join(self.reading.key), ", ".join(self.reading.period)
        if not self.reading.date:
            policy_of_group = np.full(len(groups) + len(claim_groups) + 1, -1)
            policy_of_group[groups] = np.arange(len(groups))
            is_doubtful = (groups < 0) | pd.Series(groups).duplicated(keep=False).to_numpy()
            problem = f"Policies whose {key} is repeated or missing"
            advice = (
                "Add a column to `key`, such as the year; name each claim's `date` and each "
                "policy's `period`; or merge those rows."
            )
            return policy_of_group[claim_groups], {(problem, advice): is_doubtful}

        periods = Periods.of(self.policies, self.reading.period)
        owners = periods.holding(groups, claim_groups, days_of(self.claims, self.reading.date))
        invalid = f"Policies whose {period} is missing, or ends before it starts"
        overlapping = f"Policies whose {period} overlaps an earlier one of the same {key}"
        correct = "Correct or remove those rows."
        tell_apart = "Add a column to `key`, such as the vehicle, or merge those rows."
        return owners, {
            (f"Policies whose {key} is missing", correct): groups < 0,
            (invalid, correct): ~periods.is_valid,
            (overlapping, tell_apart): periods.overlapping(groups) & (groups >= 0),
        }

    def _by_policy(self, chosen: Array, values: Array | None = None) -> Array:
        """Each policy's number of the `chosen` claims, or the sum of their `values`."""
        weights = None if values is None else values[chosen]
        return np.bincount(self.owners[chosen], weights, len(self.policies))

    def _note(
        self, problem: str, bad: Array, advice: str, resolution: str | None, *, of_claims: bool
    ) -> None:
        """Record a problem, if the mask `bad` marks any of the claims, or of the policies.

        `resolution` says what is done about it. If nothing is, `advice` says what could be.
        """
        if not bad.any():
            return
        table, amounts = (self.claims, self.amounts) if of_claims else (self.policies, self.paid)
        key = self.reading.key
        first = int(bad.argmax())
        first_key = [spelling(checked.column(table, name).iloc[first]) for name in key]
        rows = checked.describe_rows(table.index, bad, f"{', '.join(key)} {', '.join(first_key)}")
        sentence = f"{problem}: {rows}, with {np.nansum(amounts[bad]):,.2f} of claims."
        if resolution:
            self.notes.append(f"{sentence} {resolution}")
        else:
            self.faults.append(f"{sentence} {advice}")

    def _note_orphans(self, problem: str, are_orphans: Array, remedy: str = "") -> None:
        advice = f"{remedy}`orphans='drop'` leaves them out."
        resolution = "They are left out." if self.reading.orphans == "drop" else None
        self._note(problem, are_orphans, advice, resolution, of_claims=True)
        self.kept = self.kept & ~are_orphans

    def check_policies(self) -> None:
        """Finds policies that cannot be told apart, and claims that have none."""
        for (problem, advice), is_doubtful in self.doubts.items():
            self._note(problem, is_doubtful, advice, None, of_claims=False)
        self._note_orphans("Claims with no policy", ~self.has_key)
        undated = f"Claims whose {self.reading.date} is missing, or in no period of their policy"
        self._note_orphans(undated, self.has_key & (self.owners < 0))

    def check_perils(self, by: str) -> None:
        """Finds claims of a peril that has no model, or that their policy does not cover."""
        unmodelled = self.kept & (self.perils == UNMODELLED)
        values = checked.column(self.claims, by)[unmodelled].drop_duplicates()
        listed = ", ".join(
            "missing" if pd.isna(value) else spelling(value) for value in values[:10]
        )
        problem = f"Claims whose {by} is not modelled ({listed})"
        self._note_orphans(problem, unmodelled, "Give it a model, or ")
        for position, each in enumerate(self.wanted):
            peril, name = each.peril.name, each.peril.covered
            uncovered = self.kept & (self.perils == position)
            uncovered[uncovered] = ~covering(self.policies, name)[self.owners[uncovered]]
            problem = f"Claims of {peril}, which their policy does not cover"
            self._note_orphans(problem, uncovered, f"Correct {name}, or ")

    def check_amounts(self) -> None:
        """Finds amounts of 0 or less, where the severity model has no support for them."""
        must_be_positive = np.array([each.positive for each in self.wanted])[self.perils]
        non_positive = self.kept & (self.amounts <= 0) & must_be_positive
        is_nil = "nets to 0 or less" if self.reading.claim else "is 0 or negative"
        problem = f"Claims whose {self.wanted[0].amount} {is_nil}"
        advice = "`non_positive='drop'` does not count them as claims."
        is_dropped = self.reading.non_positive == "drop"
        resolution = "They are not counted as claims." if is_dropped else None
        self._note(problem, non_positive, advice, resolution, of_claims=True)
        self.kept = self.kept & ~non_positive

    def matched(self, position: int) -> Matched:
        """One peril's claims. Any count that the policies state is checked."""
        kept = self.kept & (self.perils == position)
        counts = self._by_policy(kept)
        name = self.wanted[position].count
        if checked.has_column(self.policies, name):
            # Perils that share a count's name share the count, which is then of all their claims.
            sharing = [at for at, each in enumerate(self.wanted) if each.count == name]
            if position == sharing[0]:
                counts = self._checked_counts(name, sharing, counts)
        return Matched(self.claims[kept], self.owners[kept], counts, self.notes)

    def _checked_counts(self, name: str, perils: list[int], listed: Array) -> Array:
        """The first peril's counts: those `listed`, unless the stated ones are to be kept."""
        stated = numbers(self.policies, name)
        blanks = self.reading.blanks
        if blanks == "zero" or not (blanks or np.any(stated == 0)):  # the claims will show if not
            stated = np.nan_to_num(stated, nan=0.0)
        of_perils = np.isin(self.perils, perils) | (len(perils) == len(self.wanted))
        # A stated count may or may not include the claims that are left out.
        agrees = stated == self._by_policy(self.kept & of_perils)
        agrees |= stated == self._by_policy((self.owners >= 0) & of_perils)
        is_ambiguous = np.any(list(self.doubts.values()), axis=0)
        miscounted = ~agrees & ~is_ambiguous
        if len(self.wanted) > 1 and len(perils) == 1:  # where it is not covered, none may be stated
            cover = self.wanted[perils[0]].peril.covered
            miscounted &= covering(self.policies, cover) | (stated > 0)
        advice = "`counts='claims'` counts the claims instead"
        resolution = _COUNT_RESOLUTIONS.get(self.reading.counts or "error")
        if len(perils) == 1:
            advice += ", and `counts='policies'` keeps the counts"
        elif self.reading.counts == "policies":  # which could not say what peril they are of
            resolution = None
        problem = f"Policies whose {name} is not their number of claims"
        self._note(problem, miscounted, f"{advice}.", resolution, of_claims=False)
        return np.where(miscounted, stated, listed) if self.reading.counts == "policies" else listed
