"""The query: a CASE for each table, or for one of many levels, a join to a list of its rows."""

import unicodedata
from collections.abc import Callable, Iterable
from itertools import product

import numpy as np

from bayesmoe.data.columns.covariates import Quantity
from bayesmoe.data.columns.levels import AMBIGUOUS, UNSEEN, Level, loose_spelling, spelling
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.factors import Factor, just_over
from bayesmoe.tariffs.schedule import NO_PERIL, PerilSchedule, Schedule
from bayesmoe.tariffs.sql.dialects import Dialect, dialect_named
from bayesmoe.tariffs.tables import Table

_MOST_CASES = 500  # levels in a CASE, past which a join is quicker
_LARGEST = 1e308  # near float64's largest, beyond which a number counts as infinite
_TYPED_DIGITS = 5  # an edge with no more may be a value that a column holds as float32
#: Zeros that a column of decimals may put after a number. A join has a row for each spelling.
_MOST_ZEROS, _MOST_ZEROS_IN_A_JOIN = 6, 4
#: Stands for a missing level. No loose text has a blank inside it.
_NO_LEVEL = "(no level)"


def select(schedule: Schedule, table: str, dialect: str) -> str:
    """The SELECT that prices a table of quotes. `Tariff.to_sql` documents the arguments."""
    query = _Query(dialect_named(dialect))
    if not schedule.has_perils:
        return query.select({"premium": query.rate(schedule.perils[NO_PERIL])}, table)
    by_peril = {}
    for name, peril in schedule.perils.items():
        alias = query.dialect.identifier(f"premium_{name}")
        by_peril[alias] = query.if_covered(query.rate(peril), schedule.covered.get(name))
    total = " + ".join(f"p.{alias}" for alias in by_peril)
    return f"SELECT p.*, {total} AS premium\nFROM (\n{query.select(by_peril, table)}\n) AS p"


def _spellings(level: Level, most_zeros: int) -> list[str]:
    """The texts that a database may make of a value which is this level."""
    plain = spelling(level)
    if plain in ("True", "False"):
        as_number = [] if isinstance(level, str) else [str(int(level))]
        return [str(level), plain, plain.lower(), plain.upper(), *as_number]
    if plain == "inf":
        return [plain, "Inf", "Infinity"]
    point = "" if "." in plain else "."
    with_zeros = [f"{plain}{point}{'0' * zeros}" for zeros in range(1, most_zeros + 1)]
    at_midnight = [f"{plain} 00:00:00"] if plain.count("-") == 2 else []
    return [str(level), plain, *with_zeros, *at_midnight]


def _ambiguous_keys(factor: Factor) -> list[str]:
    """The loose spellings that several of a factor's levels share."""
    return [key for key, row in factor.lookup.by_loose_spelling.items() if row == AMBIGUOUS]


def _loose_texts(text: str) -> list[str]:
    """What `Dialect.loosened` may make of a text in any letter case.

    Some databases lower only the letters of ASCII.
    """
    compact = "".join(text.split())
    cased = [compact.lower()]
    for typed in (compact, compact.upper(), compact.title(), "".join(text.title().split())):
        cased.append("".join(letter.lower() if letter.isascii() else letter for letter in typed))
    cased += [unicodedata.normalize("NFD", own).lower() for own in cased]  # accents on their own
    return [own.lstrip("0") for own in cased] if compact else [" "]


def _texts_by_row(factor: Factor, most_zeros: int) -> list[list[str]]:
    """For each level, the values of `_Query._key` that `Tariff.price` would take for it."""
    ambiguous = set(_ambiguous_keys(factor))
    texts = []
    for row, level in enumerate(factor.levels or []):
        # Text such as 1.10 may be a level of its own, or belong to none, as 1e-07.0 does.
        allowed = [row] if isinstance(level, str) else [row, UNSEEN]
        own = [
            text
            for text in _spellings(level, most_zeros)
            if factor.lookup.position(text) in allowed
        ]
        if loose_spelling(level) not in ambiguous:
            own = [loose for text in own for loose in _loose_texts(text)]
        texts.append(list(dict.fromkeys(own)))
    return texts


class _Query:
    """Spells a schedule in a dialect. Spelling a table may add to the `joins`."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.joins: list[str] = []

    def select(self, columns: dict[str, str], table_name: str) -> str:
        """A table's own columns, and then these by their aliases."""
        source = ".".join(map(self.dialect.identifier, table_name.split(".")))
        added = ",\n".join(f"  {value} AS {alias}" for alias, value in columns.items())
        return "\n".join(["SELECT q.*,", added, f"FROM {source} AS q", *self.joins])

    def if_covered(self, rate: str, cover: str | None) -> str:
        """A rate where the column `cover` is true or positive, and 0 where it is not."""
        if cover is None:
            return rate
        flag = Factor(cover, quantity=Quantity(low=0, high=1, exempt=True))
        choice = self.dialect.choice(f"{self._number(flag)} > 0", rate, "0")
        return f"CASE WHEN {self._is_acceptable(flag)}\n  THEN {choice} END"

    def rate(self, schedule: PerilSchedule) -> str:
        """A quote's rate under one peril's tables."""
        dialect = self.dialect
        banded = [factor for factor in schedule.inputs if factor.is_banded]
        terms = [f"CAST({dialect.number(schedule.base)} AS DOUBLE PRECISION)"]
        terms += [self._relativity(table) for table in schedule.tables]
        checks = [self._is_acceptable(factor) for factor in banded]
        checks += [self._is_unambiguous(own) for own in schedule.inputs if _ambiguous_keys(own)]
        for multiplier in schedule.multipliers:
            numbers = {factor.column: self._number(factor) for factor in multiplier.factors}
            terms.append(dialect.exponential(multiplier.offset, numbers))
            checks += map(self._is_acceptable, multiplier.factors)
        premium = "\n    * ".join(terms)
        if checks:
            conditions = "\n    AND ".join(dict.fromkeys(checks))
            premium = f"CASE WHEN {conditions}\n  THEN {premium}\n  END"
        return premium

    def _column(self, factor: Factor) -> str:
        return f"q.{self.dialect.identifier(factor.column)}"

    def _text(self, factor: Factor) -> str:
        return self.dialect.text.format(self._column(factor))

    def _loose_text(self, factor: Factor) -> str:
        has_zero_or_blank = not factor.lookup.by_loose_spelling.keys().isdisjoint(["", " "])
        return self.dialect.loosened(self._text(factor), has_zero_or_blank)

    def _is_among(self, value: str, texts: Iterable[str]) -> str:
        return f"{value} IN ({', '.join(map(self.dialect.literal, dict.fromkeys(texts)))})"

    def _is_like_several(self, factor: Factor) -> str:
        """Whether a quote's text is, but for case, blanks and zeros, that of several levels."""
        keys = _ambiguous_keys(factor)
        alike = [level for level in factor.levels or [] if loose_spelling(level) in keys]
        texts = [text for level in alike for text in _spellings(level, _MOST_ZEROS)]
        loose = [
            own for text in texts if loose_spelling(text) in keys for own in _loose_texts(text)
        ]
        return self._is_among(self._loose_text(factor), loose)

    def _key(self, factor: Factor) -> str:
        """What finds a quote's level: its loose text, or its own where that would be ambiguous."""
        if not _ambiguous_keys(factor):
            return self._loose_text(factor)
        is_ambiguous = self._is_like_several(factor)
        return self.dialect.choice(is_ambiguous, self._text(factor), self._loose_text(factor))

    def _is_unambiguous(self, factor: Factor) -> str:
        """Whether a quote that is like several levels is exactly one of them."""
        keys = _ambiguous_keys(factor)
        rows = zip(factor.levels or [], _texts_by_row(factor, _MOST_ZEROS))
        exact = [text for level, own in rows if loose_spelling(level) in keys for text in own]
        is_doubtful = (
            f"{self._is_like_several(factor)} AND NOT {self._is_among(self._text(factor), exact)}"
        )
        return f"{self.dialect.choice(is_doubtful, '0', '1')} = 1"

    def _number(self, factor: Factor) -> str:
        kind = "flag" if _is_flag(factor) else factor.quantity.kind
        return self.dialect.values[kind].format(self._column(factor))

    def _is_acceptable(self, factor: Factor) -> str:
        """Whether a banded factor's column is a number that the tariff has a row for."""
        dialect = self.dialect
        least, most = map(dialect.number, np.clip(factor.ends, -_LARGEST, _LARGEST))
        column = self._column(factor)
        cases = [f"WHEN {dialect.is_missing.format(column)} THEN {int(factor.missing)}"]
        if factor.quantity.kind == "number":
            is_number = dialect.is_number.format(column)
            if _is_flag(factor):
                truths = ", ".join(map(dialect.literal, ("true", "false")))
                is_number += f" OR LOWER({self._text(factor)}) IN ({truths})"
            cases.append(f"WHEN NOT ({is_number}) THEN 0")
        cases.append(f"WHEN {self._number(factor)} BETWEEN {least} AND {most} THEN 1")
        return f"CASE {' '.join(cases)} END = 1"

    def _relativity(self, table: Table) -> str:
        """A quote's relativity in a table."""
        first = table.factors[0]
        is_long = len(table.factors) == 1 and first.listed > _MOST_CASES and not first.is_banded
        if table.layout.is_nested or is_long:
            return self._by_join(table)

        def among(side: int, position: int) -> str:
            """Given the rows of the factors before this side, which together have that position."""
            if side == len(table.factors):
                return self._in_row(table, position)
            factor = table.factors[side]
            return self._case(factor, lambda row: among(side + 1, position * len(factor) + row))

        return among(0, 0)

    def _case(self, factor: Factor, value_in: Callable[[int], str]) -> str:
        """A CASE that gives a value for each of a factor's rows."""
        if factor.is_banded:
            subject = ""
            cases = [(self._is_under(factor, cut), row) for row, cut in enumerate(factor.cuts)]
            if factor.missing:
                cases.insert(
                    0, (self.dialect.is_missing.format(self._column(factor)), factor.listed)
                )
            otherwise = value_in(factor.listed - 1)
        else:
            subject = f" {self._row_of_level(factor)}"
            cases = [(str(row), row) for row in range(factor.listed + factor.missing)]
            otherwise = value_in(len(factor) - 1) if factor.other else "NULL"
        if not cases:
            return otherwise
        whens = "".join(
            f"\n      WHEN {condition} THEN {value_in(row)}" for condition, row in cases
        )
        return f"CASE{subject}{whens}\n      ELSE {otherwise} END"

    def _row_of_level(self, factor: Factor) -> str:
        """The number of a quote's level, or of the row for a missing one. It is −1 for others."""
        *by_row, (if_missing,) = self._keys(factor, _MOST_ZEROS)
        whens = [f"WHEN {key} THEN {row}" for row, keys in enumerate(by_row) for key in keys]
        whens.append(f"WHEN {if_missing} THEN {factor.listed if factor.missing else -1}")
        return f"CASE COALESCE({self._key(factor)}, {if_missing}) {' '.join(whens)} ELSE -1 END"

    def _is_under(self, factor: Factor, cut: float) -> str:
        """Whether a number lies below a cut. As float32, one that is at it may seem not to be."""
        number = self._number(factor)
        condition = f"{number} < {self.dialect.number(cut)}"
        typed = float(f"{cut:.{_TYPED_DIGITS}g}")
        as_float32 = float(np.float32(typed))
        is_typed = cut in (typed, just_over(typed))
        if not is_typed or (typed < cut) == (as_float32 < cut) or not as_float32:
            return condition
        if typed < cut:
            return f"({condition} OR {number} = {self.dialect.number(as_float32)})"
        return f"{condition} AND {number} <> {self.dialect.number(as_float32)}"

    def _in_row(self, table: Table, row: int) -> str:
        """The relativity of a row, with any curve through it."""
        dialect, curve = self.dialect, table.curve
        relativity = dialect.number(table.relativities[row])
        if curve is None or not curve.slopes[row].any():
            return relativity
        distances = [self._distance(table, row, position) for position in range(len(curve.sides))]
        terms = []
        for slope, powers in zip(curve.slopes[row], curve.powers.tolist()):
            repeated = [
                distance for distance, power in zip(distances, powers) for _ in range(power)
            ]
            if slope:
                terms.append(" * ".join([dialect.number(slope), *repeated]))
        return f"{relativity} * EXP({' + '.join(terms)})"

    def _distance(self, table: Table, row: int, position: int) -> str:
        """That of one of a curve's numbers from a row's anchor."""
        dialect, curve = self.dialect, table.curve
        assert curve is not None
        factor = table.factors[curve.sides[position]]
        number = self._number(factor)
        limits = curve.limits[position]
        if limits:
            number = dialect.clipped(number, *map(dialect.number, limits))
        anchor = dialect.number(np.nan_to_num(curve.anchors[row, position]))
        if curve.logarithmic[position]:
            return f"{dialect.logarithm}({number} / {anchor})"
        return f"({number} - {anchor})"

    def _by_join(self, table: Table) -> str:
        """The relativity in a table of levels: its own row's, its parent's, or that for others."""
        layout = table.layout
        rows_for_others = [len(factor) - 1 if factor.other else -1 for factor in layout.factors]
        is_other = layout.combinations == rows_for_others
        # A row's depth is the number of factors whose level it names: all, or all but the last.
        depths = (~is_other).sum(1)
        found = [
            self._join(table, np.flatnonzero(depths == depth), depth)
            for depth in sorted(set(depths.tolist()) - {0}, reverse=True)
        ]
        found += [self.dialect.number(value) for value in table.relativities[is_other.all(1)]]
        return f"COALESCE({', '.join(found)})" if len(found) > 1 else found[0]

    def _join(self, table: Table, rows: Array, depth: int) -> str:
        """Joins some rows by their first `depth` factors, and gives the column of relativities."""
        dialect = self.dialect
        factors = table.factors[:depth]
        keys = [self._keys(factor, _MOST_ZEROS_IN_A_JOIN) for factor in factors]
        entries = []
        for row in rows:
            choices = [by_row[at] for by_row, at in zip(keys, table.layout.combinations[row])]
            relativity = dialect.number(table.relativities[row])
            entries += [f"({', '.join(texts)}, {relativity})" for texts in product(*choices)]
        alias = f"t{len(self.joins) + 1}"
        names = [f"column{number}" for number in range(1, depth + 2)]  # as SQLite calls them
        header = f" ({', '.join(names)})" if dialect.names_values else ""
        matches = []
        for name, factor in zip(names, factors):
            if_missing = dialect.literal(_NO_LEVEL)
            matches.append(f"{alias}.{name} = COALESCE({self._key(factor)}, {if_missing})")
        values = ",\n  ".join(entries)
        self.joins.append(
            f"LEFT JOIN (VALUES\n  {values}\n) AS {alias}{header} ON {' AND '.join(matches)}"
        )
        return f"{alias}.{names[-1]}"

    def _keys(self, factor: Factor, most_zeros: int) -> list[list[str]]:
        """The literals of each level, and then that which stands for a missing value."""
        texts = [*_texts_by_row(factor, most_zeros), [_NO_LEVEL]]
        return [list(map(self.dialect.literal, of_row)) for of_row in texts]


def _is_flag(factor: Factor) -> bool:
    """Whether its column may hold true and false."""
    quantity = factor.quantity
    return quantity.kind == "number" and {quantity.low, quantity.high} <= {0, 1}
