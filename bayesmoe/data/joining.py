"""Matching a table of claims to a table of policies, and saying where they disagree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array, distinct
from bayesmoe.data import columns as checked
from bayesmoe.data.levels import spelling
from bayesmoe.errors import DataError, Problems, require_choice, warn


@dataclass(frozen=True)
class Matching:
    """The key, and what settles each kind of mismatch. See `FrequencySeverity.fit`."""

    key: Sequence[str] = ()
    orphans: str = "error"
    counts: str = "error"
    non_positive: str = "error"

    def __post_init__(self) -> None:
        names = (self.key,) if isinstance(self.key, str) else tuple(self.key or ())
        object.__setattr__(self, "key", names)
        require_choice("`orphans`", self.orphans, ("error", "drop"))
        require_choice("`counts`", self.counts, ("error", "claims", "policies"))
        require_choice("`non_positive`", self.non_positive, ("error", "drop"))


@dataclass(frozen=True)
class Matched:
    """Claims that are tied to their policies.

    Attributes:
        claims: The claims that are kept.
        owner: For each of those, its policy's position in the table of policies.
        count: For each policy, its number of claims.
        notes: A sentence on each kind of mismatch that was settled.
    """

    claims: pd.DataFrame
    owner: Array
    count: Array
    notes: list[str]


def _numeric_codes(policy_keys: pd.Series, claim_keys: pd.Series) -> Array:
    """`_key_codes` of numbers. Integers stay integers, since a float cannot hold a long one."""
    both = (policy_keys, claim_keys)
    if all(keys.dtype.kind in "iu" and not keys.hasnans for keys in both):
        arrays = [keys.to_numpy(np.int64) for keys in both]
    else:
        arrays = [keys.to_numpy(float, na_value=np.nan) for keys in both]
    codes, _ = pd.factorize(np.concatenate(arrays))
    return codes


def _text_codes(policy_keys: pd.Series, claim_keys: pd.Series, name: str) -> Array:
    """`_key_codes` of values of any type, which are equal if their `spelling` is."""
    policy_codes, policy_values = checked.factorized(policy_keys, name)
    claim_codes, claim_values = checked.factorized(claim_keys, name)
    spellings = [spelling(value) for value in policy_values.tolist() + claim_values.tolist()]
    common_codes, _ = pd.factorize(np.array(spellings, object))
    of_policies, of_claims = np.split(common_codes, [len(policy_values)])
    return np.concatenate(
        [
            checked.per_row(of_policies, policy_codes, missing=-1),
            checked.per_row(of_claims, claim_codes, missing=-1),
        ]
    )


def _key_codes(policies: pd.DataFrame, claims: pd.DataFrame, name: str) -> Array:
    """Codes for one column of the key: the policies' rows, then the claims'. −1 is missing."""
    policy_keys = checked.column(policies, name)
    claim_keys = checked.column(claims, name)
    text_in_policies = checked.is_text(policy_keys)
    text_in_claims = checked.is_text(claim_keys)
    if not text_in_policies and not text_in_claims:
        return _numeric_codes(policy_keys, claim_keys)
    if text_in_policies != text_in_claims and len(claims) > 0:
        warn(
            f"{name} is text in one table and numbers in the other. They are matched as written: "
            "7 is '7', but not '007'."
        )
    return _text_codes(policy_keys, claim_keys, name)


def _owners(
    policies: pd.DataFrame, claims: pd.DataFrame, key: Sequence[str]
) -> tuple[Array, Array]:
    """Each claim's policy by position, or −1; and which policies' keys are missing or shared."""
    codes = [_key_codes(policies, claims, name) for name in key]
    groups, first_rows = distinct(codes, len(policies) + len(claims))
    policy_groups, claim_groups = np.split(groups, [len(policies)])
    incomplete = np.any(np.array(codes) < 0, axis=0)
    incomplete_policies, incomplete_claims = np.split(incomplete, [len(policies)])

    policy_of_group = np.full(len(first_rows), -1)
    policy_of_group[policy_groups] = np.arange(len(policies))
    owners = np.where(incomplete_claims, -1, policy_of_group[claim_groups])
    repeated = np.bincount(policy_groups, minlength=len(first_rows))[policy_groups] > 1
    return owners, incomplete_policies | repeated


def _require_columns(title: str, table: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse a table that lacks any of these columns, calling it by its `title`."""
    try:
        checked.require_columns(table, names)
    except DataError as error:
        raise DataError(str(error).replace("The data has", f"The {title} have")) from None


class _Mismatches:
    """Sentences on where the tables disagree: `notes` if that is settled, and `faults` if not."""

    def __init__(self, key: Sequence[str]) -> None:
        self.key = key
        self.notes: list[str] = []
        self.faults: list[str] = []

    def add(
        self,
        problem: str,
        table: pd.DataFrame,
        bad: Array,
        amounts: Array,
        advice: str,
        settled: str | None = None,
    ) -> None:
        """Record a problem, if the mask `bad` marks any row of `table`.

        `amounts` is what was claimed on each row. `settled` says what is done about the problem,
        and if nothing is, `advice` says what could be.
        """
        if not bad.any():
            return
        first = int(bad.argmax())
        first_key = [spelling(checked.column(table, name).iloc[first]) for name in self.key]
        rows = checked.describe_rows(
            table.index, bad, f"{', '.join(self.key)} {', '.join(first_key)}"
        )
        sentence = f"{problem}: {rows}, with {np.nansum(amounts[bad]):,.2f} of claims."
        if settled:
            self.notes.append(f"{sentence} {settled}")
        else:
            self.faults.append(f"{sentence} {advice}")


#: What each setting of `Matching.counts` does about a policy whose count disagrees.
_COUNTS_SETTLED = {
    "claims": "They are counted from the claims.",
    "policies": "Their counts are kept.",
}


def match_claims(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    count: str,
    amount: str,
    matching: Matching,
    positive: bool,
) -> Matched:
    """Tie each claim to its policy, and raise every mismatch that `matching` does not settle.

    Args:
        policies: A row for each policy.
        claims: A row for each claim.
        count: The policies' column of numbers of claims, which they need not have.
        amount: The claims' column of amounts.
        matching: The key, and what settles each kind of mismatch.
        positive: Whether an amount of 0 or less is a mismatch.
    """
    if not matching.key:
        raise DataError("Name the `key`: the column, or columns, that tie a claim to its policy.")
    with Problems() as problems:
        with problems.noted():
            _require_columns("policies", policies, matching.key)
        with problems.noted():
            _require_columns("claims", claims, [*matching.key, amount])

    owners, ambiguous = _owners(policies, claims, matching.key)
    amounts = checked.numbers(claims, amount)
    has_policy = owners >= 0
    non_positive = has_policy & (amounts <= 0) & positive
    kept = has_policy & ~non_positive
    paid = np.bincount(owners[has_policy], np.nan_to_num(amounts[has_policy]), len(policies))
    counts = np.bincount(owners[kept], minlength=len(policies))

    mismatches = _Mismatches(matching.key)
    mismatches.add(
        f"Policies whose {', '.join(matching.key)} is repeated or missing",
        policies,
        ambiguous,
        paid,
        advice="Add a column to `key`, such as the year, or merge those rows.",
    )
    mismatches.add(
        "Claims with no policy",
        claims,
        ~has_policy,
        amounts,
        advice="`orphans='drop'` leaves them out.",
        settled="They are left out." if matching.orphans == "drop" else None,
    )
    mismatches.add(
        f"Claims whose {amount} is 0 or negative",
        claims,
        non_positive,
        amounts,
        advice="`non_positive='drop'` does not count them as claims.",
        settled="They are not counted as claims." if matching.non_positive == "drop" else None,
    )
    if checked.has_column(policies, count):
        stated = checked.numbers(policies, count)
        # A stated count may or may not include the claims that cost nothing.
        counts_with_non_positive = np.bincount(owners[has_policy], minlength=len(policies))
        miscounted = (stated != counts) & (stated != counts_with_non_positive) & ~ambiguous
        mismatches.add(
            f"Policies whose {count} is not their number of claims",
            policies,
            miscounted,
            paid,
            advice="`counts='claims'` counts the claims instead, and `counts='policies'` keeps the "
            "counts.",
            settled=_COUNTS_SETTLED.get(matching.counts),
        )
        if matching.counts == "policies":
            counts = np.where(miscounted, stated, counts)
    if mismatches.faults:
        raise DataError("\n".join(["The policies and the claims disagree.", *mismatches.faults]))
    return Matched(claims[kept], owners[kept], counts, mismatches.notes)
