"""The levels of a factor, and how values of any type are matched to them."""

import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import FROM_FILE, column, factorized, folded, refuse, refuse_text
from bayesmoe.errors import DataError

MOST_LEVELS = 500
MISSING, UNSEEN = -1, -2
_DECIMAL = re.compile(r"(-?(?:0|[1-9]\d*))\.(\d*?)0*")


def spelling(value: Any) -> str:
    """One text for a code, whatever its type: 250, 250.0 and "250.00" agree, but not "01" and 1."""
    if isinstance(value, date | np.datetime64):
        value = pd.Timestamp(value)
    text = str(value).removesuffix(" 00:00:00")
    if found := _DECIMAL.fullmatch(text):
        return f"{found[1]}.{found[2]}".removesuffix(".")
    return text.capitalize() if text.lower() in ("true", "false") else text


def as_level(value: Any) -> Any:
    """A value as JSON can hold it."""
    if isinstance(value, Decimal):
        return int(value) if value % 1 == 0 else float(value)
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, str | int | float) else spelling(value)


def require_few_levels(name: str, count: int) -> None:
    """Refuse a factor that would exhaust memory."""
    if count > MOST_LEVELS:
        raise DataError(
            f"{name} has {count:,} levels, and a factor may have {MOST_LEVELS}. If it identifies "
            f"policies, leave it out of the model; otherwise pool its levels, as (1 | {name})."
        )


def distinct_levels(values: pd.Series, name: str, unused: bool = False) -> list[Any]:
    """A column's levels: in the order of its categories if it has them, and else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, found = values.cat.codes.to_numpy(), values.cat.categories
        used = np.bincount(codes + 1, minlength=len(found) + 1)[1:] > 0
        return [as_level(x) for x in found[used | unused]]
    levels = [as_level(x) for x in factorized(values, name)[1].tolist()]
    words = sorted(x for x in levels if isinstance(x, str))
    spelt = set(map(spelling, words))
    return sorted(x for x in levels if not isinstance(x, str) and spelling(x) not in spelt) + words


def refuse_stray_words(values: pd.Series, name: str, levels: list[Any], advice: str) -> None:
    """Numbers with a few words among them are more likely spoilt than a factor."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    listed = pd.Series(levels, dtype=object)
    words = listed[pd.to_numeric(listed, errors="coerce").isna()]
    padded = any(re.match(r"0\d", str(level)) for level in levels[:MOST_LEVELS])
    if not padded and 0 < len(words) < len(levels) / 4:
        refuse_text(values, name, values.isin(words).to_numpy(), advice)


def levels_of(frame: pd.DataFrame, name: str, unused: bool, declared: bool) -> list[Any]:
    """The levels of an ordinary factor, which may be `declared` one."""
    values = column(frame, name)
    levels = distinct_levels(values, name, unused)
    if not declared:
        advice = f"Correct it, or write C({name}) if the column is a factor."
        refuse_stray_words(values, name, levels, advice)
    require_few_levels(name, len(levels))
    return levels


class Lookup:
    """Finds values among some levels: as they are, by `spelling`, or from a file in any case."""

    def __init__(self, levels: Sequence[Any]) -> None:
        self.levels = list(levels)
        self.exact = {level: k for k, level in enumerate(levels)}
        self._spelt: dict[bool, dict[str, int]] = {}

    def position(self, value: Any, any_case: bool) -> int:
        """A value's place, or `UNSEEN`."""
        if value in self.exact:
            return self.exact[value]
        spell = (lambda x: folded(spelling(x))) if any_case else spelling
        if any_case not in self._spelt:
            self._spelt[any_case] = {spell(level): k for k, level in enumerate(self.levels)}
        return self._spelt[any_case].get(spell(value), UNSEEN)

    def __call__(self, frame: pd.DataFrame, name: str) -> Array:
        """Each row's place, or `MISSING` or `UNSEEN`."""
        own, any_case = column(frame, name), bool(frame.attrs.get(FROM_FILE))
        if len(own) == 1 and isinstance(value := own.array[0], str):  # one quote must be quick
            return np.array([self.position(value, any_case)])
        found, values = factorized(own, name)
        return np.array([*(self.position(x, any_case) for x in values.tolist()), MISSING])[found]

    def refuse_unseen(self, frame: pd.DataFrame, name: str, found: Array) -> None:
        """Raise if any row is `UNSEEN`."""
        if (bad := found == UNSEEN).any():
            reason = f"{name} has a level that the fit never saw"
            problem = f"{reason}, {str(column(frame, name).iloc[int(bad.argmax())])!r},"
            listed = ", ".join(map(str, self.levels[:30]))
            refuse(frame.index, bad, problem, f"Its levels are: {listed}.", reason)


def codes(frame: pd.DataFrame, name: str, levels: Sequence[Any]) -> Array:
    """Each row's position in `levels`, or `MISSING`. Any other level is refused."""
    lookup = Lookup(levels)
    found = lookup(frame, name)
    lookup.refuse_unseen(frame, name, found)
    return found
