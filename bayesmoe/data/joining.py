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
        object.__setattr__(
            self, "key", (self.key,) if isinstance(self.key, str) else tuple(self.key or ())
        )
        require_choice("`orphans`", self.orphans, ("error", "drop"))
        require_choice("`counts`", self.counts, ("error", "claims", "policies"))
        require_choice("`non_positive`", self.non_positive, ("error", "drop"))


@dataclass(frozen=True)
class Matched:
    """The `claims` that are kept, each one's `owner` by position, and each policy's `count`."""

    claims: pd.DataFrame
    owner: Array
    count: Array
    notes: list[str]


def _codes(policies: pd.DataFrame, claims: pd.DataFrame, name: str) -> Array:
    """One column of the key over both tables, with −1 where it is missing."""
    sides = [checked.column(table, name) for table in (policies, claims)]
    if not any(map(checked.is_text, sides)):
        whole = all(own.dtype.kind in "iu" and not own.hasnans for own in sides)
        return pd.factorize(
            np.concatenate(
                [
                    own.to_numpy(np.int64) if whole else own.to_numpy(float, na_value=np.nan)
                    for own in sides
                ]
            )
        )[0]
    if len(claims) and not all(map(checked.is_text, sides)):
        warn(
            f"{name} is text in one table and numbers in the other. They are matched as written: "
            "7 is '7', but not '007'."
        )
    found = [checked.factorized(own, name) for own in sides]
    spelt = pd.factorize(
        np.array([spelling(x) for _, values in found for x in values.tolist()], object)
    )[0]
    parts = np.split(spelt, [len(found[0][1])])
    return np.concatenate([np.append(own, -1)[codes] for own, (codes, _) in zip(parts, found)])


def _owners(
    policies: pd.DataFrame, claims: pd.DataFrame, key: Sequence[str]
) -> tuple[Array, Array]:
    """Each claim's policy or −1, and the policies whose key is missing or not their own."""
    codes = [_codes(policies, claims, name) for name in key]
    group, first = distinct(codes, len(policies) + len(claims))
    blank, own = np.any(np.array(codes) < 0, axis=0), group[: len(policies)]
    places = np.full(len(first), -1)
    places[own] = np.arange(len(policies))
    unsure = blank[: len(policies)] | (np.bincount(own, minlength=len(first))[own] > 1)
    return np.where(blank, -1, places[group])[len(policies) :], unsure


def matched(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    count: str,
    amount: str,
    matching: Matching,
    positive: bool,
) -> Matched:
    """Raises every mismatch that `matching` does not settle. Amounts may have to be `positive`."""
    if not matching.key:
        raise DataError("Name the `key`: the column, or columns, that tie a claim to its policy.")
    with Problems() as problems:
        for title, table, names in (
            ("policies", policies, matching.key),
            ("claims", claims, [*matching.key, amount]),
        ):
            with problems.noted():
                try:
                    checked.require_columns(table, names)
                except DataError as error:
                    raise DataError(
                        str(error).replace("The data has", f"The {title} have")
                    ) from None
    (owner, unsure), money = (
        _owners(policies, claims, matching.key),
        checked.numbers(claims, amount),
    )
    notes, faults, key = list[str](), list[str](), ", ".join(matching.key)

    def report(
        table: pd.DataFrame, bad: Array, sums: Array, problem: str, done: str | None, advice: str
    ) -> None:
        if bad.any():
            first = ", ".join(
                spelling(checked.column(table, n).iloc[int(bad.argmax())]) for n in matching.key
            )
            where = f"{checked.counted(table.index, bad)[:-1]}, {key} {first})"
            text = f"{problem}: {where}, with {np.nansum(sums[bad]):,.2f} of claims."
            (notes if done else faults).append(f"{text} {done or advice}")

    found = owner >= 0
    rows, paid = (
        np.bincount(owner[found], w, len(policies)) for w in (None, np.nan_to_num(money[found]))
    )
    report(
        policies,
        unsure,
        paid,
        f"Policies whose {key} is repeated or missing",
        None,
        "Add a column to `key`, such as the year, or merge those rows.",
    )
    report(
        claims,
        ~found,
        money,
        "Claims with no policy",
        "They are left out." * (matching.orphans == "drop"),
        "`orphans='drop'` leaves them out.",
    )
    void = found & (money <= 0) & positive
    report(
        claims,
        void,
        money,
        f"Claims whose {amount} is 0 or negative",
        "They are not counted as claims." * (matching.non_positive == "drop"),
        "`non_positive='drop'` does not count them as claims.",
    )
    kept = found & ~void
    number = listed = np.bincount(owner[kept], minlength=len(policies))
    if checked.has(policies, count):
        stated = checked.numbers(policies, count)
        # A stated count may or may not include the claims that cost nothing.
        differs = (stated != rows) & (stated != listed) & ~unsure
        done = {"claims": "They are counted from the claims.", "policies": "Their counts are kept."}
        report(
            policies,
            differs,
            paid,
            f"Policies whose {count} is not their number of claims",
            done.get(matching.counts),
            "`counts='claims'` counts the claims instead, and `counts='policies'` keeps the "
            "counts.",
        )
        number = np.where(differs, stated, listed) if matching.counts == "policies" else listed
    if faults:
        raise DataError("\n".join(["The policies and the claims disagree.", *faults]))
    return Matched(claims[kept], owner[kept], number, notes)
