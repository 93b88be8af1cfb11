"""Deciding what a column of text holds: numbers in some notation, truth values, dates or words."""

import re
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmoe.arrays import Array
from bayesmoe.data import dates
from bayesmoe.data.cells import BLANKS
from bayesmoe.data.columns import MOST_DIGITS, caseless
from bayesmoe.data.levels import MOST_LEVELS
from bayesmoe.errors import DataError

DECIMAL_MARKS = (".", ",")
#: What may stand between thousands: a space or an apostrophe, or the mark that is not decimal.
_GAPS = " '’\u00a0\u202f\u2009"
_THOUSANDS = {".": f"[{_GAPS},]", ",": f"[{_GAPS}.]"}
_MISSING_WORDS = ["", "na", "n/a", "nan", "null", "#n/a", "none"]
#: A spreadsheet's error, in any language: #DIV/0!, #WERT!, #NOM?, #¡VALOR!, #N/A, #NV, Err:502.
_ERROR = r"^(#[¡¿]?\p{Lu}[\p{Lu}/0_.]*[!?]|#(N/[AD]|NV|N/B|Н/Д|SAKNAS|I/T)|Err:\d{3}|#{3,})$"
#: A currency's sign before a number, where it may follow the number's sign, or after it.
_CURRENCY = r"^([-+]?)[€$£][\s\x{a0}\x{202f}]*|[\s\x{a0}\x{202f}]*[€$£]$"

#: The cells that decide whether a column repeats itself, and is worth trying as numbers.
_SAMPLE = 2000
#: A column is held as its distinct cells if less than this share of a sample is distinct.
_DISTINCT_SHARE = 0.9
#: All cells are tried as numbers if at least this share of a sample are numbers.
_WORTH_TRYING_SHARE = 0.25
#: A column with at least this share of numbers is one of numbers, with some slips.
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


def _any_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _without_currency(cells: pa.Array) -> pa.Array:
    """The cells without a currency's sign, and with an ordinary minus."""
    return pc.replace_substring_regex(pc.replace_substring(cells, "−", "-"), _CURRENCY, r"\1")


def _plain_integers(cells: pa.Array) -> Array | None:
    """The cells as whole numbers, if each is just its digits. Keys mostly are, and are many."""
    if len(cells) == 0 or not pc.all(pc.ascii_is_decimal(cells)).as_py():
        return None
    lengths = pc.binary_length(cells)
    if pc.max(lengths).as_py() > MOST_DIGITS:
        return None
    has_leading_zero = pc.and_(pc.starts_with(cells, "0"), pc.greater(lengths, 1))
    if pc.any(has_leading_zero).as_py():
        return None
    return _to_numpy(pc.cast(cells, pa.int64()))


def _compact(text: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column's text in one array, which is a dictionary if the text repeats itself."""
    if isinstance(text, pa.Array):
        text = pa.chunked_array([text])
    if not pa.types.is_dictionary(text.type):
        distinct = pc.count_distinct(text[:_SAMPLE]).as_py()
        if distinct < _DISTINCT_SHARE * _SAMPLE:
            text = pc.dictionary_encode(text)
    return text.combine_chunks()


class TextColumn:
    """One column of a file, judged cell by cell.

    Where the column repeats itself, each distinct text is one cell, and is judged only once. The
    masks have an entry for each cell, and `mask[codes]` has one for each row.

    Attributes:
        name: The column's name.
        cells: The texts, without blanks at their ends.
        codes: Each row's position in `cells`, or the whole slice if each row has a cell.
        is_blank: Which cells are empty.
        is_error: Which cells hold a spreadsheet's error.
        is_missing: Which cells are empty, an error, or a word such as `NA`.
        is_number: For each decimal mark, which cells are numbers when read with it.
        marks: The decimal marks under which some cell is a number, and all others are missing.
    """

    def __init__(
        self, name: str, text: pa.Array | pa.ChunkedArray, stored: Array | None = None
    ) -> None:
        """`stored` marks the rows that hold a `StoredFloat`, which is one under either mark."""
        self.name = name
        self._text = _compact(text)
        self._repeats = pa.types.is_dictionary(self._text.type)
        self.codes: Array = _to_numpy(self._text.indices) if self._repeats else slice(None)
        self.cells = self._text.dictionary if self._repeats else self._text
        self._is_stored = np.zeros(len(self.cells), bool)
        if stored is not None:
            cell_of_each_row = np.arange(len(self.cells))[self.codes]
            self._is_stored[cell_of_each_row[stored]] = True
        self._integers = _plain_integers(self.cells)
        if self._integers is None:
            self.cells = pc.utf8_trim(self.cells, BLANKS)
            self.is_blank = _to_numpy(pc.equal(self.cells, ""))
            self.is_error = _matches(self.cells, _ERROR)
            says_missing = pc.is_in(pc.ascii_lower(self.cells), pa.array(_MISSING_WORDS))
            self.is_missing = self.is_error | _to_numpy(says_missing)
            self.is_number = self._find_numbers()
        else:
            no_cell = np.zeros(len(self.cells), bool)
            self.is_blank = self.is_error = self.is_missing = no_cell
            self.is_number = dict.fromkeys(DECIMAL_MARKS, ~no_cell)
        self.marks = [
            mark
            for mark, is_number in self.is_number.items()
            if is_number.any() and (is_number | self.is_missing).all()
        ]

    def _find_numbers(self) -> dict[str, Array]:
        """`is_number`. A long column whose sample has few numbers is taken to have none."""
        count = len(self.cells)
        sample = _without_currency(self.cells[:: count // _SAMPLE + 1])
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
        """The cells without signs of currency."""
        if self._integers is None and _any_match(self.cells, "[−€$£]"):
            return _without_currency(self.cells)
        return self.cells

    def cell_of(self, row: int) -> int:
        """A row's position in `cells`."""
        return self.codes[row] if self._repeats else row

    def take(self, kept: Array) -> "TextColumn":
        """The column of the rows that the mask `kept` marks, judged afresh."""
        text = self._text.filter(kept)
        if self._repeats:
            text = text.dictionary_decode()  # so that the other rows' cells go too
        return TextColumn(self.name, text, self._is_stored[self.codes][kept])

    def first_cell_with(self, signs: str) -> str | None:
        """The first cell in which one of these punctuation marks was written, if any."""
        if self._integers is not None:
            return None
        positions = np.flatnonzero(_matches(self._bare_cells, f"[{signs}]") & ~self._is_stored)
        if len(positions) == 0:
            return None
        return self._bare_cells[positions[0]].as_py()

    def decimal_mark(self, file_marks: set[str]) -> str:
        """The mark that the column shows; or where both fit, as in 1,234, the one the file does."""
        if len(self.marks) == 1:
            return self.marks[0]
        if len(file_marks) == 1:
            (mark,) = file_marks
            return mark
        if self.marks:
            doubtful = self.first_cell_with(".,")
            if doubtful:
                raise DataError(
                    f"{doubtful!r} in {self.name} could have a decimal mark or a thousands "
                    "separator. Say which mark is `decimal`: '.' or ','."
                )
        return "."

    def _in_plain_notation(self, decimal: str) -> pa.Array:
        """The cells, with each that is a number written as 1234.5."""
        if self._integers is not None:
            return self.cells
        ungrouped = pc.replace_substring_regex(self._bare_cells, _THOUSANDS[decimal], "")
        with_point = pc.replace_substring(ungrouped, decimal, ".")
        return pc.if_else(self.is_number[decimal] & ~self._is_stored, with_point, self.cells)

    def is_numeric(self, decimal: str) -> bool:
        """Whether most of the cells that are not missing are numbers."""
        numbers = self.is_number[decimal].sum()
        present = (~self.is_missing).sum()
        enough = min(_NUMERIC_SHARE * present, present - _STRAY_WORDS)
        return bool(numbers > 0 and numbers >= enough)

    def numbers(self, decimal: str) -> Array:
        """Each row's number, or NaN; as integers if all are written as such."""
        if self._integers is not None:
            return self._integers[self.codes]
        is_number = self.is_number[decimal]
        plain = self._in_plain_notation(decimal)
        values = _to_numpy(pc.cast(pc.if_else(is_number, plain, "nan"), pa.float64()))
        if is_number.all() and not _any_match(plain, r"[^-+\d]"):
            values = values.astype(np.int64)
        return values[self.codes]

    def _by_row(self, cells: pa.Array) -> pd.Series:
        """A text for each row, from a text for each cell."""
        if self._repeats:
            cells = cells.take(self.codes)
        return cells.to_pandas()

    def _readable_cells(self, decimal: str) -> pa.Array:
        """The cells: in plain notation if most are numbers, and otherwise as they are written."""
        is_number = self.is_number[decimal]
        if decimal in self.marks or is_number.sum() >= _NUMERIC_SHARE * len(is_number):
            return self._in_plain_notation(decimal)
        return self.cells

    def plain_text(self, decimal: str) -> pd.Series:
        """Each row's text, with only the notation of numbers changed."""
        return self._by_row(self._readable_cells(decimal)).astype(object)

    def _are_dates(self, cells: pa.Array) -> bool:
        """Whether some cell is a date, and all others are missing."""
        present = cells.filter(~self.is_missing).to_pylist()
        return len(present) > 0 and all(map(dates.is_date, present))

    def _as_levels(self, cells: pa.Array) -> pd.Series:
        """Each row's truth value, or its word in the commonest of that word's letter cases."""
        words = cells.to_pylist()
        folded = [caseless(word) if word else word for word in words]
        levels = set(folded)
        if levels and levels <= {"true", "false"}:
            is_true = np.array(folded) == "true"
            return pd.Series(is_true[self.codes])
        if len(levels) < len(set(words)) and len(levels) <= MOST_LEVELS:
            rarest_first = np.argsort(np.bincount(self.codes), kind="stable")
            commonest = {folded[cell]: words[cell] for cell in rarest_first}  # the last one stays
            cells = pa.array([commonest[word] for word in folded], pa.string())
        return self._by_row(cells)

    def values(self, decimal: str, day_first: bool | None) -> pd.Series:
        """Each row's number, date, truth value or text. Dates stay text without `day_first`."""
        if decimal in self.marks:
            return pd.Series(self.numbers(decimal), copy=False)
        cells = pc.if_else(self.is_blank | self.is_error, None, self._readable_cells(decimal))
        if day_first is not None and self._are_dates(cells):
            moments = dates.parse_dates(cells.to_pylist(), self.name, day_first)
            return pd.Series(moments.tz_localize(None)[self.codes])
        if self._repeats and len(cells) <= _MOST_SPELLINGS:
            return self._as_levels(cells)
        return self._by_row(cells)
