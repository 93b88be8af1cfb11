"""Columns that identify a policy or a claim, whose values must be compared exactly."""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np
import pandas as pd

from bayesmoe.data.claims.periods import are_periods
from bayesmoe.data.columns.checked import (
    MOST_DIGITS,
    column,
    factorized,
    is_text,
    per_row,
    refuse,
    require_columns,
)
from bayesmoe.data.columns.levels import spelling
from bayesmoe.errors import DataError
from bayesmoe.numerics.arrays import Array, distinct

#: One table's keys are taken to be rounded if they would all look so by less than this chance.
#: It bounds how often sound keys are refused.
_LEAST_CHANCE = 1e-3

#: The end of the name of a column of periods, whose values may be numbered like any ids.
_PERIOD = re.compile(r"(year|quarter|month|week|period|date|term)$", re.IGNORECASE)


def key_codes(frame: pd.DataFrame, name: str) -> tuple[Array, pd.Index]:
    """`factorized` of a column of keys. It refuses floats that have lost their last digits."""
    values = column(frame, name)
    codes, keys = factorized(values, name)
    if keys.dtype.kind == "O":  # empty text is no key
        codes = np.where(per_row(keys.isin(["", " "]), codes, missing=False), -1, codes)
    floats = _floats_among(keys)
    if floats is not None:
        is_rounded = np.spacing(np.abs(floats)) > 1
        refuse(
            frame.index,
            per_row(is_rounded, codes, missing=False),
            f"{name} is a float that is too long to hold its last digits",
            "Read the column again as text, or as pandas' Int64.",
        )
    return codes, keys


def policyholder_among(policies: pd.DataFrame, key: Sequence[str]) -> str | None:
    """The column of a key that names the policyholder, whatever the key's order.

    It is the one with the most values, of those that are no period. But where each of those values
    belongs to one of another column's, as vehicles do to fleets, it is that column; unless that has
    fewer values than each has rows, as branches do.
    """
    if len(key) < 2:
        return next(iter(key), None)
    require_columns(policies, key)
    coded = {name: key_codes(policies, name) for name in sorted(key)}
    timeless = [name for name in coded if not (_PERIOD.search(name) or are_periods(coded[name][1]))]
    counts = {name: len(coded[name][1]) for name in timeless or coded}
    finest = max(counts, key=counts.__getitem__)

    def owns_finest(name: str) -> bool:
        pairs = pd.DataFrame({"finest": coded[finest][0], "owner": coded[name][0]})
        is_nested = pairs.drop_duplicates()["finest"].is_unique
        return is_nested and counts[name] ** 2 > len(policies)

    owners = [name for name in counts if name != finest and owns_finest(name)]
    return min(owners, key=counts.__getitem__, default=finest)


def _floats_among(keys: pd.Index) -> Array | None:
    """Each key that is a float, and 0 for any other; or `None` if no key can be one."""
    plain = keys.to_numpy()  # a category's too
    if plain.dtype.kind == "f":
        return plain
    if pd.api.types.infer_dtype(plain) in ("integer", "string"):
        return None
    return np.array([key if isinstance(key, float) else 0.0 for key in plain])


def shared_keys(policies: pd.DataFrame, claims: pd.DataFrame, key: Sequence[str]) -> list[Array]:
    """A number for each policy's key and for each claim's, which is −1 if any of it is missing."""
    codes = [_shared_codes(policies, claims, name) for name in key]
    groups, _ = distinct(codes, len(policies) + len(claims))
    is_incomplete = np.any(np.array(codes) < 0, axis=0)
    return np.split(np.where(is_incomplete, -1, groups), [len(policies)])


def _ends_in_zeros(keys: pd.Index) -> Array:
    """For each key of more digits than Excel keeps, whether all the further ones are 0."""
    if keys.dtype.kind in "iuf" and not (keys >= 10**MOST_DIGITS).any():
        return np.zeros(0, bool)
    long_keys = [key for key in keys.tolist() if len(str(key)) > MOST_DIGITS]  # spelling is slow
    endings = [text[MOST_DIGITS:] for text in map(spelling, long_keys) if text.isdigit()]
    return np.array([not ending.strip("0") for ending in endings if ending], bool)


def _refuse_if_one_is_rounded(name: str, policy_keys: pd.Index, claim_keys: pd.Index) -> None:
    """Refuse long keys that passed through Excel as numbers. They would match their neighbours."""
    zeros = {"policies": _ends_in_zeros(policy_keys), "claims": _ends_in_zeros(claim_keys)}
    for table, other in permutations(zeros):
        if len(zeros[other]) == 0 or not zeros[table].all():
            continue
        chance = max(zeros[other].mean(), 0.1) ** len(zeros[table])  # a digit is 0 once in ten
        if chance < _LEAST_CHANCE:
            raise DataError(
                f"In the {table}, every {name} has only zeros after {MOST_DIGITS} digits, "
                f"unlike in the {other}. Excel rounds numbers so. Export the column again as text."
            )


def _shared_codes(policies: pd.DataFrame, claims: pd.DataFrame, name: str) -> Array:
    """Codes for one column of the key: the policies' rows, then the claims'. −1 is missing."""
    policy_codes, policy_keys = key_codes(policies, name)
    claim_codes, claim_keys = key_codes(claims, name)
    _refuse_if_one_is_rounded(name, policy_keys, claim_keys)
    text_in_policies = is_text(column(policies, name))
    text_in_claims = is_text(column(claims, name))
    # As Python's numbers, an integer and a float are compared without rounding either.
    keys = policy_keys.tolist() + claim_keys.tolist()
    if text_in_policies or text_in_claims:
        keys = [spelling(key) for key in keys]
    if text_in_policies != text_in_claims:  # the numbers have lost any leading zeros
        as_text = keys[: len(policy_keys)] if text_in_policies else keys[len(policy_keys) :]
        if len({key.lstrip("0") for key in as_text}) < len(set(as_text)):
            raise DataError(
                f"{name} is numbers in one table. In the other it is text, with keys that differ "
                "only by leading zeros. Export both as text."
            )
        keys = [key.lstrip("0") for key in keys]
    shared, _ = pd.factorize(np.array(keys, object))
    of_policies, of_claims = np.split(shared, [len(policy_keys)])
    by_policy = per_row(of_policies, policy_codes, missing=-1)
    by_claim = per_row(of_claims, claim_codes, missing=-1)
    return np.concatenate([by_policy, by_claim])
