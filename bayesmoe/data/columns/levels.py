"""The levels of a factor, and how values of any type are matched to them."""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import (
    MOST_LISTED,
    caseless,
    column,
    factorized,
    refuse,
    refuse_text,
)
from bayesmoe.errors import DataError
from bayesmoe.numerics.arrays import Array

#: A level, in one of the types that JSON can hold.
type Level = str | int | float

#: The most levels that a factor may have unless they are pooled. It bounds the design matrix.
MOST_LEVELS = 500
#: In place of a position among the levels, for a row that has no value.
MISSING = -1
#: In place of a position among the levels, for a value that is not one of them.
UNSEEN = -2
#: For one that is none of them, and differs from several only in its `loose_spelling`.
AMBIGUOUS = -3
#: Words that are less than this share of a column's levels look like slips among numbers.
_STRAY_SHARE = 0.25
#: A number with a decimal point. `fraction` leaves out the zeros at its end.
_DECIMAL = re.compile(r"(?P<whole>-?(?:0|[1-9]\d*))\.(?P<fraction>\d*?)0*")
_LEADING_ZEROS = re.compile(r"^0+(?=\d)")


def spelling(value: object) -> str:
    """One text for a code, whatever its type: 250, 250.0 and "250.00" agree, but not "01" and 1."""
    if isinstance(value, date | np.datetime64):
        value = pd.Timestamp(value)
    text = str(value).removesuffix(" 00:00:00")
    number = _DECIMAL.fullmatch(text)
    if number:
        return f"{number['whole']}.{number['fraction']}".removesuffix(".")
    if text.lower() in ("true", "false"):
        return text.capitalize()
    return text


def loose_spelling(value: object) -> str:
    """`spelling` without letter case, blanks or leading zeros, which do not make a level another.

    Text that is all blanks gives one blank, which tells it from a 0.
    """
    compact = "".join(spelling(value).split())
    plain = spelling(_LEADING_ZEROS.sub("", compact))
    return caseless(plain).lstrip("0") if compact else " "


def as_level(value: object) -> Level:
    """A value as JSON can hold it."""
    if isinstance(value, Decimal):
        return int(value) if value % 1 == 0 else float(value)
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    return spelling(value)


def require_few_levels(name: str, count: int) -> None:
    """Refuse a factor that would exhaust memory."""
    if count > MOST_LEVELS:
        raise DataError(
            f"{name} has {count:,} levels, and a factor may have {MOST_LEVELS}. If it identifies "
            f"policies, leave it out of the model; otherwise pool its levels, as (1 | {name})."
        )


def distinct_levels(values: pd.Series, name: str, unused: bool = False) -> list[Level]:
    """A column's levels: its categories in their order, or else its numbers and words, sorted.

    A number that also occurs as text is listed once, as text. Categories that no row has are
    listed only if `unused` is set.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = values.cat.categories
        if not unused:
            # The first count is of the missing rows, whose code is −1.
            counts = np.bincount(values.cat.codes.to_numpy() + 1, minlength=len(categories) + 1)
            categories = categories[counts[1:] > 0]
        return [as_level(category) for category in categories]
    _, distinct = factorized(values, name)
    levels = [as_level(value) for value in distinct.tolist()]
    words = [level for level in levels if isinstance(level, str)]
    spellings = set(map(spelling, words))
    numbers = [
        level for level in levels if not isinstance(level, str) and spelling(level) not in spellings
    ]
    return [*sorted(numbers), *sorted(words)]


def refuse_stray_words(values: pd.Series, name: str, levels: Sequence[Level], advice: str) -> None:
    """Refuse numbers with a few words among them, which are more likely spoilt than a factor."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    if any(re.match(r"0\d", str(level)) for level in levels[:MOST_LEVELS]):
        return  # leading zeros mark codes, not numbers
    listed = pd.Series(levels, dtype=object)
    words = listed[pd.to_numeric(listed, errors="coerce").isna()]
    if 0 < len(words) < _STRAY_SHARE * len(levels):
        refuse_text(values, name, values.isin(words).to_numpy(), advice)


def levels_of(frame: pd.DataFrame, name: str, unused: bool, declared: bool) -> list[Level]:
    """The checked `distinct_levels` of a factor that is not pooled.

    One that is `declared` a factor, as by `C(name)`, may mix numbers with words.
    """
    values = column(frame, name)
    levels = distinct_levels(values, name, unused)
    if not declared:
        advice = f"Correct it, or write C({name}) if the column is a factor."
        refuse_stray_words(values, name, levels, advice)
    require_few_levels(name, len(levels))
    return levels


def _positions_by_text(texts: Iterable[str]) -> dict[str, int]:
    """The position of the level with each text, or `AMBIGUOUS` if several have it."""
    positions: dict[str, int] = {}
    for position, text in enumerate(texts):
        positions[text] = AMBIGUOUS if text in positions else position
    return positions


class LevelLookup:
    """Finds values among some levels: as they are, by `spelling`, or by `loose_spelling`."""

    def __init__(self, levels: Sequence[object]) -> None:
        self.levels = list(levels)
        #: Each level's position.
        self.exact = {level: position for position, level in enumerate(levels)}

    @cached_property
    def _by_spelling(self) -> dict[str, int]:
        return _positions_by_text(map(spelling, self.levels))

    @cached_property
    def by_loose_spelling(self) -> dict[str, int]:
        return _positions_by_text(map(loose_spelling, self.levels))

    def position(self, value: object) -> int:
        """A value's position among the levels, or `UNSEEN` or `AMBIGUOUS`."""
        if value in self.exact:
            return self.exact[value]
        if spelling(value) in self._by_spelling:
            return self._by_spelling[spelling(value)]
        return self.by_loose_spelling.get(loose_spelling(value), UNSEEN)

    def positions(self, values: pd.Series, name: str) -> Array:
        """For each row of the column `name`, its `position`, or `MISSING`."""
        if len(values) == 1 and isinstance(values.array[0], str):  # one quote must be quick
            return np.array([self.position(values.array[0])])
        row_codes, distinct = factorized(values, name)
        positions = [self.position(value) for value in distinct.tolist()]
        return np.array([*positions, MISSING])[row_codes]  # the code −1 takes the last entry

    def __call__(self, frame: pd.DataFrame, name: str) -> Array:
        """The `positions` of a table's column, of which none may be `AMBIGUOUS`."""
        positions = self.positions(column(frame, name), name)
        self.refuse_ambiguous(frame, name, positions)
        return positions

    def refuse_ambiguous(self, frame: pd.DataFrame, name: str, positions: Array) -> None:
        """Raise if any of the positions found for the column `name` is `AMBIGUOUS`."""
        ambiguous = positions == AMBIGUOUS
        if ambiguous.any():
            first = column(frame, name).iloc[int(ambiguous.argmax())]
            alike = [own for own in self.levels if loose_spelling(own) == loose_spelling(first)]
            problem = f"{name} has {str(first)!r}, which could be {' or '.join(map(repr, alike))},"
            reason = f"{name} could be several of the fitted levels"
            refuse(frame.index, ambiguous, problem, "Spell it as one of them.", reason)

    def refuse_unseen(self, frame: pd.DataFrame, name: str, positions: Array) -> None:
        """Raise if any of the positions found for the column `name` is `UNSEEN`."""
        unseen = positions == UNSEEN
        if unseen.any():
            first = str(column(frame, name).iloc[int(unseen.argmax())])
            reason = f"{name} has a level that the fit never saw"
            listed = ", ".join(map(str, self.levels[:MOST_LISTED]))
            advice = f"Its levels are: {listed}."
            refuse(frame.index, unseen, f"{reason}, {first!r},", advice, reason)


def level_positions(frame: pd.DataFrame, name: str, levels: Sequence[object]) -> Array:
    """Each row's position in `levels`, or `MISSING`. Any other level is refused."""
    lookup = LevelLookup(levels)
    positions = lookup(frame, name)
    lookup.refuse_unseen(frame, name, positions)
    return positions
