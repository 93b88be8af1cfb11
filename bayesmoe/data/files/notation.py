"""Deciding what a column of text holds: numbers in some notation, truth values, dates or words."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmoe.data.columns import dates
from bayesmoe.data.columns.checked import MOST_DIGITS, caseless, could_be_grouped
from bayesmoe.data.columns.levels import MOST_LEVELS, spelling
from bayesmoe.data.files.cells import BLANKS
from bayesmoe.data.files.totals import TOTAL_WORD, Column
from bayesmoe.errors import DataError, warn
from bayesmoe.numerics.arrays import Array

DECIMAL_MARKS = (".", ",")
#: What may stand between thousands: a space or an apostrophe, or the mark that is not decimal.
_GAPS = " '’\u00a0\u202f\u2009"
_THOUSANDS = {".": f"[{_GAPS},]", ",": f"[{_GAPS}.]"}
_MISSING_WORD = r"(?i)^(|na|n/a|nan|null|#n/a|none)$"
_LONGEST_MISSING_WORD = len("null")
#: A spreadsheet's error, in any language: #DIV/0!, #WERT!, #NOM?, #¡VALOR!, #N/A, #NV, Err:502.
_ERROR = r"^(#[¡¿]?\p{Lu}[\p{Lu}/0_.]*[!?]|#(N/[AD]|NV|N/B|Н/Д|SAKNAS|I/T)|Err:\d{3}|#{3,})$"
#: A currency's sign before a number, where it may follow the number's sign, or after it.
_CURRENCY = r"^([-+]?)[€$£][\s\x{a0}\x{202f}]*|[\s\x{a0}\x{202f}]*[€$£]$"

#: A negative amount as ledgers write it: in brackets, or with its sign after it. It has a mark or
#: three digits, unlike a band such as `17-` or a code such as `(2)`.
_AMOUNT = r"[^()]*(?:[.,€$£]\d|\d{3})[^()]*"
_LEDGERS_MINUS = rf"^\(({_AMOUNT})\)$|^({_AMOUNT})-$"

# The next three trade the cost of judging a sample against that of judging every row.
#: The cells that decide whether a column repeats itself, and is worth trying as numbers.
_SAMPLE = 2000
#: A column is held as its distinct cells if less than this share of a sample is distinct.
_DISTINCT_SHARE = 0.9
#: All cells are tried as numbers if at least this share of a sample are numbers.
_WORTH_TRYING_SHARE = 0.25

#: A column with this share of numbers is numeric, with some slips. It balances those against a
#: factor whose levels are partly numbers.
_NUMERIC_SHARE = 0.75
#: So is a column with any number and at most this many words, such as its unit and "Total".
_STRAY_WORDS = 2
#: Spellings are compared one by one in Python, so only in a column that could be a factor.
_MOST_SPELLINGS = 20 * MOST_LEVELS


def _number_pattern(decimal: str) -> str:
    """A regular expression for a number with this decimal mark.

    A leading zero makes it a code, and so do more than `MOST_DIGITS`, in groups or not.
    """
    thousands = _THOUSANDS[decimal]
    grouped = rf"[1-9]\d{{0,2}}(?:{thousands}\d{{2,3}}){{0,3}}{thousands}\d{{3}}"
    whole = rf"{grouped}|[1-9]\d{{0,{MOST_DIGITS - 1}}}|0"
    point = re.escape(decimal)
    digits = rf"(?:{whole})(?:{point}\d*)?|{point}\d+"
    return rf"(?i)^[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf(?:inity)?)$"


def _to_numpy(values: pa.Array) -> Array:
    return values.to_numpy(zero_copy_only=False)


def _matches(cells: pa.Array, pattern: str) -> Array:
    """Whether each cell holds a match of the regular expression."""
    return _to_numpy(pc.match_substring_regex(cells, pattern))


def _matches_among(cells: pa.Array, among: Array, pattern: str) -> Array:
    """`_matches`, where only the cells that the mask `among` marks can match."""
    matches = among.copy()
    if among.any():
        matches[among] = _matches(cells.filter(among), pattern)
    return matches


def _any_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _without_currency(cells: pa.Array) -> pa.Array:
    """The cells without a currency's sign, and with an ordinary minus in front."""
    with_minus = pc.replace_substring_regex(cells, _LEDGERS_MINUS, r"-\1\2")
    return pc.replace_substring_regex(pc.replace_substring(with_minus, "−", "-"), _CURRENCY, r"\1")


def shows_decimal_point(cells: pa.Array) -> bool:
    """Whether some number has a point that cannot separate thousands, as 0.125 and 1.5 do."""
    return _any_match(cells, r"^[-+]?(0?\.\d+|\d+\.(\d{1,2}|\d{4,}))$")


@dataclass(frozen=True, eq=False)
class NumberColumn:
    """A column whose cells are all plain numbers or empty, so that none needs judging.

    It answers as `TextColumn` does. `text` has the cells as they were written, unless the parser
    has made numbers of them.
    """

    name: str
    plain: Array
    marks: Sequence[str]
    text: pa.ChunkedArray | None = None

    @classmethod
    def of(
        cls, name: str, numbers: pa.ChunkedArray, text: pa.ChunkedArray | None = None
    ) -> "NumberColumn":
        """From Arrow's integers, or from its floats where the decimal mark is surely a point."""
        marks = DECIMAL_MARKS if pa.types.is_integer(numbers.type) else ["."]
        return cls(name, np.require(numbers.to_numpy(), requirements="W"), marks, text)

    @property
    def blank_rows(self) -> Array:
        return np.isnan(self.plain)

    def text_at(self, row: int) -> str:
        return "" if np.isnan(self.plain[row]) else spelling(self.plain[row])

    def take(self, kept: Array) -> "NumberColumn":
        plain = self.plain[kept]
        if len(self.marks) > 1 and not np.isnan(plain).any():
            plain = plain.astype(np.int64)
        return replace(self, plain=plain, text=self.text and self.text.filter(kept))

    def for_totals(self, numbers: Array | None) -> Column:
        is_key_with_gaps = len(self.marks) > 1 and self.plain.dtype.kind == "f"
        return Column(self.text_at, numbers, self.blank_rows if is_key_with_gaps else None)

    def decimal_mark(self, file_marks: set[str]) -> str:
        return "."

    def numbers_if_numeric(self, file_marks: set[str]) -> Array:
        return self.plain

    def values(self, decimal: str, day_first: bool | None) -> pd.Series:
        return pd.Series(self.plain, copy=False)

    def plain_text(self, decimal: str) -> pd.Series:
        assert self.text is not None, "read the file `with_text`"
        return self.text.to_pandas().astype(object)


def has_long_numbers(numbers: pa.ChunkedArray) -> bool:
    """Whether any number has more digits than a float keeps, and so is a code."""
    chunks = (np.abs(_to_numpy(chunk)) for chunk in numbers.chunks)
    return any(np.fmax.reduce(sizes, initial=0) >= 10**MOST_DIGITS for sizes in chunks)


def _plain_numbers(text: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray | None:
    """The cells as numbers, if Arrow's quick cast reads them all as `TextColumn` would."""
    sample = text[:_SAMPLE]
    has_point = decimal != "," and shows_decimal_point(sample)
    if not (has_point or pc.all(pc.ascii_is_decimal(sample)).as_py()):
        return None
    is_blank = pc.equal(pc.binary_length(text), 0)
    filled = pc.if_else(is_blank, None, text) if pc.any(is_blank).as_py() else text
    try:
        numbers = pc.cast(filled, pa.float64() if has_point else pa.int64())
    except pa.ArrowInvalid:
        return None
    with_zero = text.filter(pc.and_not(pc.starts_with(text, "0"), pc.starts_with(text, "0.")))
    is_code = _any_match(with_zero, "^0.") or has_long_numbers(numbers)
    return None if is_code else numbers


def column_of(
    name: str, cells: pa.ChunkedArray, stored: Array | None, decimal: str | None
) -> "FileColumn":
    """One column of a `TextGrid`, ready to be typed."""
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return NumberColumn.of(name, cells)
    if stored is None:
        numbers = _plain_numbers(cells, decimal)
        if numbers is not None:
            return NumberColumn.of(name, numbers, cells)
    return TextColumn(name, cells, stored)


class TextColumn:
    """One column of a file, judged cell by cell.

    Where the column repeats itself, each distinct text is one cell, and is judged only once. The
    masks have an entry for each cell, and `mask[codes]` has one for each row.

    Attributes:
        cells: The texts, without blanks at their ends.
        is_error: Which cells hold a spreadsheet's error.
        is_missing: Which cells are empty, an error, or a word such as `NA`.
        is_number: For each decimal mark, which cells are numbers when read with it.
        marks: The decimal marks under which some cell is a number, and all others are missing.
    """

    def __init__(self, name: str, text: pa.ChunkedArray, stored: Array | None = None) -> None:
        """`stored` marks the rows that hold a `StoredFloat`, a number under either mark."""
        self.name = name
        self._text = text
        self._repeats = pc.count_distinct(text[:_SAMPLE]).as_py() < _DISTINCT_SHARE * _SAMPLE
        self._written = pc.unique(text) if self._repeats else text.combine_chunks()
        self.cells = pc.utf8_trim(self._written, BLANKS)
        self._is_stored = np.zeros(len(self.cells), bool)
        if stored is not None:
            cell_of_each_row = np.arange(len(self.cells))[self.codes]
            self._is_stored[cell_of_each_row[stored]] = True

        # The regular expressions run only on the few cells that could match them.
        lengths = _to_numpy(pc.binary_length(self.cells))
        starts_oddly = pc.or_(pc.starts_with(self.cells, "#"), pc.starts_with(self.cells, "Err:"))
        self.is_blank = lengths == 0
        self.is_error = _matches_among(self.cells, _to_numpy(starts_oddly), _ERROR)
        is_short = lengths <= _LONGEST_MISSING_WORD
        self.is_missing = self.is_error | _matches_among(self.cells, is_short, _MISSING_WORD)
        self.is_number = self._find_numbers()
        self._numbers: dict[str, Array] = {}
        self.marks = [
            mark
            for mark, is_number in self.is_number.items()
            if is_number.any() and (is_number | self.is_missing).all()
        ]

    @cached_property
    def codes(self) -> Array | slice:
        """Each row's position in `cells`, or the whole slice if each row has a cell."""
        return pc.index_in(self._text, self._written).to_numpy() if self._repeats else slice(None)

    def _find_numbers(self) -> dict[str, Array]:
        """`is_number`. A long column whose sample has few numbers is taken to have none."""
        count = len(self.cells)
        sample = _without_currency(self.cells.take(np.arange(0, count, count // _SAMPLE + 1)))
        is_number = {}
        for mark in DECIMAL_MARKS:
            pattern = _number_pattern(mark)
            promising = _matches(sample, pattern).sum() >= _WORTH_TRYING_SHARE * len(sample)
            if promising or count < _SAMPLE:
                is_number[mark] = self._is_stored | _matches(self._bare_cells, pattern)
            else:
                is_number[mark] = self._is_stored
        return is_number

    @cached_property
    def _bare_cells(self) -> pa.Array:
        if _any_match(self.cells, r"[−€$£(]|-$"):
            return _without_currency(self.cells)
        return self.cells

    @property
    def blank_rows(self) -> Array:
        if not self.is_blank.any():
            return np.zeros(len(self._text), bool)
        return self.is_blank[self.codes]

    def text_at(self, row: int) -> str:
        """A row's text, which is empty if it is missing."""
        text = self._text[row].as_py().strip(BLANKS)
        return "" if text in self._missing_texts else text

    @cached_property
    def _missing_texts(self) -> set[str]:
        return set(pc.unique(self.cells.filter(self.is_missing)).to_pylist())

    def for_totals(self, numbers: Array | None) -> Column:
        """The column as the search for totals reads it. Keys are not searched for words."""
        is_named = np.zeros(1, bool)
        if self._repeats or numbers is not None:
            is_named = _matches_among(self.cells, ~self.is_number["."], TOTAL_WORD)
        blank = self.blank_rows if self.is_blank.any() else None
        named_total = is_named[self.codes] if is_named.any() else None
        return Column(self.text_at, numbers, blank, named_total)

    def take(self, kept: Array) -> "TextColumn":
        """The column of the rows that the mask `kept` marks, judged afresh."""
        return TextColumn(self.name, self._text.filter(kept), self._is_stored[self.codes][kept])

    def first_cell_with(self, signs: str) -> str | None:
        """The first cell in which one of these punctuation marks was written, if any."""
        positions = np.flatnonzero(_matches(self._bare_cells, f"[{signs}]") & ~self._is_stored)
        return self._bare_cells[positions[0]].as_py() if len(positions) else None

    def decimal_mark(self, file_marks: set[str]) -> str:
        """The mark that the column shows; or where both fit, as in 1,234, the one the file does."""
        if len(self.marks) == 1:
            return self.marks[0]
        if not self.marks:
            return min(file_marks) if len(file_marks) == 1 else "."
        if len(file_marks) != 1:
            doubtful = self.first_cell_with(".,")
        elif file_marks == {"."} and self.first_cell_with("."):
            doubtful = could_be_grouped(self._bare_cells.filter(~self._is_stored).to_pylist())
        else:
            doubtful = None
        if doubtful:
            raise DataError(
                f"{doubtful!r} in {self.name} could have a decimal mark or a thousands separator. "
                "Say which mark is `decimal`: '.' or ','."
            )
        return min(file_marks, default=".")

    def _in_plain_notation(self, decimal: str) -> pa.Array:
        """The cells, with each that is a number written as 1234.5."""
        ungrouped = pc.replace_substring_regex(self._bare_cells, _THOUSANDS[decimal], "")
        with_point = pc.replace_substring(ungrouped, decimal, ".")
        return pc.if_else(self.is_number[decimal] & ~self._is_stored, with_point, self.cells)

    def numbers_if_numeric(self, file_marks: set[str]) -> Array | None:
        """`numbers` under the likeliest mark, if most cells that are not missing are numbers."""
        mark = max(DECIMAL_MARKS, key=lambda mark: (self.is_number[mark].sum(), mark in file_marks))
        count = self.is_number[mark].sum()
        present = (~self.is_missing).sum()
        enough = min(_NUMERIC_SHARE * present, present - _STRAY_WORDS)
        return self.numbers(mark) if count > 0 and count >= enough else None

    def numbers(self, decimal: str) -> Array:
        """Each row's number, or NaN; as integers if all are written as such."""
        if decimal not in self._numbers:
            is_number = self.is_number[decimal]
            plain = self._in_plain_notation(decimal)
            values = _to_numpy(pc.cast(pc.if_else(is_number, plain, "nan"), pa.float64()))
            if is_number.all() and not _any_match(plain, r"[^-+\d]"):
                values = values.astype(np.int64)
            self._numbers[decimal] = np.require(values[self.codes], requirements="W")
        return self._numbers[decimal]

    def _by_row(self, cells: pa.Array) -> pd.Series:
        """A text for each row, from a text for each cell."""
        if cells.equals(self._written):
            return self._text.to_pandas()
        return (cells.take(self.codes) if self._repeats else cells).to_pandas()

    def _readable_cells(self, decimal: str) -> pa.Array:
        """The cells: in plain notation if most are numbers, and otherwise as they are written."""
        is_number = self.is_number[decimal]
        if decimal in self.marks or is_number.sum() >= _NUMERIC_SHARE * len(is_number):
            return self._in_plain_notation(decimal)
        return self.cells

    def plain_text(self, decimal: str) -> pd.Series:
        """Each row's text, with only the notation of numbers changed."""
        return self._by_row(self._readable_cells(decimal)).astype(object)

    def _as_levels(self, cells: pa.Array) -> pd.Series:
        """Each row's truth value, or its word in the commonest of that word's letter cases."""
        words = cells.to_pylist()
        folded = [caseless(word) if word else word for word in words]
        levels = set(folded)
        if levels and levels <= {"true", "false"}:
            is_true = np.array(folded) == "true"
            return pd.Series(is_true[self.codes])
        if len(levels) < len(set(words)) and len(levels) <= min(MOST_LEVELS, len(self._text) / 2):
            assert not isinstance(self.codes, slice), "only a column that repeats has levels"
            rarest_first = np.argsort(np.bincount(self.codes), kind="stable")
            commonest = {folded[cell]: words[cell] for cell in rarest_first}  # the last one stays
            spelt = [commonest[word] for word in folded]
            rare, usual = next(pair for pair in zip(words, spelt) if pair[0] != pair[1])
            warn(
                f"{self.name} has levels that differ only in case, such as {rare!r} and {usual!r}. "
                "They are read as one. If they are different codes, read the file with pandas."
            )
            cells = pa.array(spelt, pa.string())
        return self._by_row(cells)

    def values(self, decimal: str, day_first: bool | None) -> pd.Series:
        """Each row's number, date, truth value or text. Dates stay text without `day_first`."""
        if decimal in self.marks:
            return pd.Series(self.numbers(decimal), copy=False)
        cells = self._readable_cells(decimal)
        is_empty = self.is_blank | self.is_error
        if is_empty.any():
            cells = pc.if_else(is_empty, None, cells)
        present = [] if day_first is None else cells.filter(~self.is_missing).to_pylist()
        if present and all(map(dates.is_date, present)):
            moments = dates.parse_dates(cells.to_pylist(), self.name, day_first)
            return pd.Series(moments.tz_localize(None)[self.codes])
        if self._repeats and len(cells) <= _MOST_SPELLINGS:
            return self._as_levels(cells)
        return self._by_row(cells)


type FileColumn = NumberColumn | TextColumn
