"""Deciding what a column of text holds: numbers in some notation, truth values, dates or words."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmoe.arrays import Array
from bayesmoe.data import dates
from bayesmoe.data.cells import BLANKS
from bayesmoe.data.columns import folded
from bayesmoe.data.levels import MOST_LEVELS
from bayesmoe.errors import DataError

_MISSING = ["", "na", "n/a", "nan", "null", "#n/a", "none"]
#: A spreadsheet's error, in any language: #DIV/0!, #WERT!, #NOM?, #¡VALOR!, #N/A, #NV, Err:502.
_ERROR = r"^(#[¡¿]?\p{Lu}[\p{Lu}/0_.]*[!?]|#(N/[AD]|NV|N/B|Н/Д|SAKNAS|I/T)|Err:\d{3}|#{3,})$"
_GAPS = " '’\u00a0\u202f\u2009"
_SAMPLE = 2000  # cells that decide whether the rest are worth trying as numbers


def _pattern(decimal: str) -> str:
    group = f"[{_GAPS}{',' if decimal == '.' else '.'}]"
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}|[1-9]\d{{0,14}}|0"
    point = re.escape(decimal)
    return rf"(?i)^[-+]?(?:(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|inf(?:inity)?)$"


def _mask(values: Any) -> Array:
    return values.to_numpy(zero_copy_only=False)


def _bare(cells: Any) -> Any:
    """Without a currency's sign, and with an ordinary minus."""
    return pc.replace_substring_regex(
        pc.replace_substring(cells, "−", "-"),
        r"^([-+]?)[€$£][\s\x{a0}\x{202f}]*|[\s\x{a0}\x{202f}]*[€$£]$",
        r"\1",
    )


def _plain_integers(cells: Any) -> Any:
    """The cells as whole numbers, if each is just its digits. Keys mostly are, and are many."""
    if not len(cells) or not pc.all(pc.ascii_is_decimal(cells)).as_py():
        return None
    lengths = pc.binary_length(cells)
    if (
        pc.max(lengths).as_py() > 15
        or pc.any(pc.and_(pc.starts_with(cells, "0"), pc.greater(lengths, 1))).as_py()
    ):
        return None
    return _mask(pc.cast(cells, pa.int64()))


class Column:
    """A column as `cells`, which are distinct where it repeats itself, and each row's `codes`."""

    def __init__(self, name: str, text: Any) -> None:
        text = pa.chunked_array([text]) if isinstance(text, pa.Array) else text
        if (
            not pa.types.is_dictionary(text.type)
            and pc.count_distinct(text[:_SAMPLE]).as_py() < _SAMPLE * 0.9
        ):
            text = pc.dictionary_encode(text)
        self.name, self.text = name, text.combine_chunks()
        encoded = pa.types.is_dictionary(text.type)
        self.codes = _mask(self.text.indices) if encoded else slice(None)
        self.cells = self.text.dictionary if encoded else self.text
        self.integers = _plain_integers(self.cells)
        none = np.zeros(len(self.cells), bool)
        self.blank, self.missing, self.errors, self.fits = (
            none,
            none,
            none,
            dict.fromkeys(".,", ~none),
        )
        if self.integers is None:
            self._classify()
        #: The decimal marks under which every cell is a number.
        self.marks = [m for m, fit in self.fits.items() if fit.any() and (fit | self.missing).all()]

    def _classify(self) -> None:
        self.cells = cells = pc.utf8_trim(self.cells, BLANKS)
        self.blank, self.errors = (
            _mask(pc.equal(cells, "")),
            _mask(pc.match_substring_regex(cells, _ERROR)),
        )
        self.missing = self.errors | _mask(pc.is_in(pc.ascii_lower(cells), pa.array(_MISSING)))
        sample = _bare(cells[:: len(cells) // _SAMPLE + 1])
        for mark in self.fits:
            some = _mask(pc.match_substring_regex(sample, _pattern(mark))).sum() >= 0.25 * len(
                sample
            )
            self.fits[mark] = (
                _mask(pc.match_substring_regex(self.bare, _pattern(mark)))
                if some or len(cells) < _SAMPLE
                else np.zeros(len(cells), bool)
            )

    @cached_property
    def bare(self) -> Any:
        """The cells without signs of currency."""
        signed = (
            self.integers is None and pc.any(pc.match_substring_regex(self.cells, "[−€$£]")).as_py()
        )
        return _bare(self.cells) if signed else self.cells

    def take(self, kept: Array) -> "Column":
        """Some of the rows, judged afresh."""
        own = self.text.filter(kept)
        return Column(
            self.name, own.dictionary_decode() if pa.types.is_dictionary(own.type) else own
        )

    def example(self, signs: str) -> str | None:
        """A cell that holds one of these signs."""
        found = (
            np.flatnonzero(_mask(pc.match_substring_regex(self.bare, f"[{signs}]")))
            if self.integers is None
            else []
        )
        return self.bare[found[0]].as_py() if len(found) else None

    def decimal(self, evidence: set[str]) -> str:
        """The column's own mark; or where both fit, as in 1,234, the rest of the file's."""
        if len(self.marks) == 1:
            return self.marks[0]
        if len(evidence) == 1:
            return next(iter(evidence))
        if self.marks and (doubtful := self.example(".,")):
            raise DataError(
                f"{doubtful!r} in {self.name} could have a decimal mark or a thousands "
                "separator. Say which mark is `decimal`: '.' or ','."
            )
        return "."

    def _plain(self, decimal: str) -> Any:
        """The cells, with each that is a number in plain notation."""
        if self.integers is not None:
            return self.cells
        plain = pc.replace_substring_regex(self.bare, f"[{_GAPS}{'.,'.replace(decimal, '')}]", "")
        return pc.if_else(self.fits[decimal], pc.replace_substring(plain, decimal, "."), self.cells)

    def is_numeric(self, decimal: str) -> bool:
        """Whether most of its distinct cells are numbers."""
        fits = self.fits[decimal]
        return bool(
            fits.any()
            and fits.sum() >= min(0.75 * (~self.missing).sum(), (~self.missing).sum() - 2)
        )

    def numbers(self, decimal: str) -> Array:
        """Each row's number, or NaN; as integers if all are written as such."""
        if self.integers is not None:
            return self.integers[self.codes]
        fits, plain = self.fits[decimal], self._plain(decimal)
        values = _mask(pc.cast(pc.if_else(fits, plain, "nan"), pa.float64()))
        whole = fits.all() and not pc.any(pc.match_substring_regex(plain, r"[^-+\d]")).as_py()
        return (values.astype(np.int64) if whole else values)[self.codes]

    def _by_row(self, cells: Any) -> pd.Series:
        return (cells if isinstance(self.codes, slice) else cells.take(self.codes)).to_pandas()

    def _readable(self, decimal: str) -> Any:
        fits = self.fits[decimal]
        return (
            self._plain(decimal)
            if decimal in self.marks or fits.sum() >= 0.75 * len(fits)
            else self.cells
        )

    def plain_text(self, decimal: str) -> pd.Series:
        """Each row's text, with only the notation of numbers changed."""
        return self._by_row(self._readable(decimal)).astype(object)

    def values(self, decimal: str, day_first: bool | None) -> pd.Series:
        """The typed column."""
        if decimal in self.marks:
            return pd.Series(self.numbers(decimal), copy=False)
        cells = pc.if_else(self.blank | self.errors, None, self._readable(decimal))
        if (
            day_first is not None
            and all(map(dates.is_date, known := cells.filter(~self.missing).to_pylist()))
            and known
        ):
            return pd.Series(
                dates.parse_dates(cells.to_pylist(), self.name, day_first).tz_localize(None)[
                    self.codes
                ]
            )
        if isinstance(self.codes, slice) or len(cells) > 20 * MOST_LEVELS:
            return self._by_row(cells)
        words = cells.to_pylist()
        keys = [word and folded(word) for word in words]
        if keys and set(keys) <= {"true", "false"}:
            return pd.Series((np.array(keys) == "true")[self.codes])
        if len(set(words)) > len(set(keys)) <= MOST_LEVELS:  # a level takes its commonest spelling
            usual = {keys[k]: words[k] for k in np.argsort(np.bincount(self.codes), kind="stable")}
            cells = pa.array([usual[key] for key in keys], pa.string())
        return self._by_row(cells)
