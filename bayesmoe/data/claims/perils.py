"""Which peril each claim is of, and which policies cover a peril."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, numbers, refuse
from bayesmoe.data.columns.levels import LevelLookup, distinct_levels, spelling
from bayesmoe.numerics.arrays import Array

#: The code of a claim whose peril is missing, or is none of those that are modelled.
UNMODELLED = -1


@dataclass(frozen=True)
class Peril:
    """Which of several perils a model is of. All is `None` for a model that takes every claim.

    Attributes:
        by: The claims' column of perils.
        name: The peril's name in that column.
        covered: Any column of the policies that says where the peril is insured.
    """

    by: str | None = None
    name: str | None = None
    covered: str | None = None


def covering(policies: pd.DataFrame, name: str | None) -> Array:
    """Which policies are true or positive in the column `name`. With no column, all are."""
    if name is None:
        return np.ones(len(policies), bool)
    values = numbers(policies, name)
    advice = "It says whether a peril is insured, so put 0 or false where it is not."
    refuse(policies.index, np.isnan(values), f"{name} is missing", advice)
    return values > 0


def perils_in(claims: pd.DataFrame, by: str) -> list[str]:
    """The names of the perils that a column of the claims holds."""
    return [spelling(level) for level in distinct_levels(column(claims, by), by)]


def peril_codes(claims: pd.DataFrame, by: str, names: Sequence[str]) -> Array:
    """The position of each claim's peril among the `names`, or `UNMODELLED`."""
    return np.maximum(LevelLookup(list(names))(claims, by), UNMODELLED)
