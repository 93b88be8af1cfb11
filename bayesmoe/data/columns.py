"""Taking checked columns out of the caller's table, which is never changed."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array, distinct
from bayesmoe.errors import DataError, nearest

MOST_LEVELS = 500
#: Set in the `attrs` of a table read from a file: its headers and levels match in any letter case.
FROM_FILE = "bayesmoe_from_file"


def is_partitioned(data: Any) -> bool:
    """Whether this is a Dask DataFrame."""
    return hasattr(data, "map_partitions")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas, Polars or Arrow table as pandas."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    advice = " Call .compute() on it first." if is_partitioned(data) else ""
    raise DataError(f"Expected a pandas, Polars or Arrow table, not {type(data).__name__}.{advice}")


def counted(labels: pd.Index, bad: Array) -> str:
    """How many rows are `bad`, and the first: `3 rows (first: row 7)`."""
    count = int(np.sum(bad))
    return f"{count:,} row{'s' * (count != 1)} (first: row {labels[int(np.argmax(bad))]})"


def refuse(labels: pd.Index, bad: Array, problem: str, advice: str = "") -> None:
    """Raise if any row is `bad`."""
    if np.any(bad):
        raise DataError(f"{problem} in {counted(labels, bad)}. {advice}".strip())


def folded(text: Any) -> str:
    """Text without its letter case, and with its accents encoded one way."""
    return unicodedata.normalize("NFC", str(text)).casefold()


def header(frame: pd.DataFrame, name: str) -> Hashable | None:
    """The frame's own spelling of a column's name, if it has that column."""
    if name in frame.columns:
        return name
    if frame.attrs.get(FROM_FILE):
        matches = [c for c in frame.columns if folded(c) == folded(name)]
        return matches[0] if len(matches) == 1 else None
    return None


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, which must exist, once."""
    found = header(frame, name)
    if found is None:
        known = ", ".join(map(str, frame.columns[:30]))
        raise DataError(
            f"The data has no column {name!r}.{nearest(name, frame.columns)} It has: {known}."
        )
    values = frame[found]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The data has {values.shape[1]} columns named {name!r}.")
    return values


def is_text(values: pd.Series) -> bool:
    """Whether a covariate is a factor. Numbers held as objects are still numbers."""
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values)
        return kind not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return not pd.api.types.is_numeric_dtype(values)


def numbers(frame: pd.DataFrame, name: str) -> Array:
    """A column as floats, with NaN where it is missing."""
    values = column(frame, name)
    if values.dtype.kind in "mM":
        raise DataError(f"{name} holds dates or durations. Convert it to a number, such as years.")
    if not pd.api.types.is_numeric_dtype(values):
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        _refuse_text(values, name, (parsed.isna() & values.notna()).to_numpy())
        values = parsed
    return values.to_numpy(dtype=float, na_value=np.nan)


def _refuse_text(values: pd.Series, name: str, bad: Array, advice: str = "") -> None:
    if bad.any():
        problem = f"{name} has text such as {values[bad].iloc[0]!r} in place of a number"
        refuse(values.index, bad, problem, advice)


def finite(frame: pd.DataFrame, name: str, rows: Array = True) -> Array:
    """A column of numbers that is neither missing nor infinite in `rows`."""
    values = numbers(frame, name)
    bad = rows & ~np.isfinite(values)
    refuse(frame.index, bad, f"{name} is missing or infinite", "Fill in or remove those rows.")
    return values


def weighted(
    frame: pd.DataFrame, names: Sequence[str], weights: str | None, required: bool = True
) -> tuple[pd.DataFrame, Array]:
    """A copy of these columns, and the weights. A row of weight 0 is no row at all."""
    for name in names if required else ():
        column(frame, name)
    found = [header(frame, name) for name in names]
    values = _frequency_weights(frame, weights)
    return frame.loc[values > 0, frame.columns.isin([*found, weights])].copy(), values[values > 0]


def _frequency_weights(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None:
        return np.ones(len(frame))
    if not isinstance(name, str):
        raise DataError("`weights` is the name of a column. Add the weights to the data first.")
    weights = finite(frame, name)
    refuse(frame.index, weights < 0, f"The weight {name} is negative")
    return weights


def require_few_levels(name: str, count: int) -> None:
    """Refuse a factor that would exhaust memory."""
    if count > MOST_LEVELS:
        raise DataError(
            f"{name} has {count:,} levels, and a factor may have {MOST_LEVELS}. If it identifies "
            "policies, leave it out of the model; otherwise group its levels."
        )


def levels_of(frame: pd.DataFrame, name: str, unused: bool, declared: bool) -> list[Any]:
    """A factor's levels: in the order of its categories if it has them, and else sorted.

    Numbers with a few stray words are refused, unless `declared` a factor or padded like codes.
    """
    values = column(frame, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = (values if unused else values.cat.remove_unused_categories()).cat.categories
    else:
        levels = pd.factorize(values, sort=True)[1]
        words = levels[pd.isna(pd.to_numeric(levels.astype(object), errors="coerce"))]
        padded = any(re.match(r"0\d", str(level)) for level in levels[:MOST_LEVELS])
        if not (declared or padded) and 0 < len(words) < len(levels) / 4:
            advice = f"Correct it, or write C({name}) if the column is a factor."
            _refuse_text(values, name, values.isin(words).to_numpy(), advice)
    require_few_levels(name, len(levels))
    return [x if isinstance(x, str | int | float) else str(x) for x in levels.tolist()]


def codes(frame: pd.DataFrame, name: str, levels: Sequence[Any]) -> Array:
    """Each row's position in `levels`, and −1 where it is missing."""
    found, values = pd.factorize(column(frame, name))
    position = {level: k for k, level in enumerate(levels)}
    spell = folded if frame.attrs.get(FROM_FILE) else str
    spelt = {spell(level): k for k, level in enumerate(levels)}
    known = np.array([*(position.get(x, spelt.get(spell(x), -2)) for x in values), -1])
    if (known == -2).any():
        unseen = values[int(np.argmax(known == -2))]
        problem = f"{name} has a level that the fit never saw, {str(unseen)!r},"
        listed = ", ".join(map(str, levels[:30]))
        refuse(frame.index, known[found] == -2, problem, f"Its levels are: {listed}.")
    return known[found]


@dataclass(frozen=True)
class Rows:
    """Checked columns as plain arrays, with the rows' frequency weights."""

    columns: dict[Hashable, Array]
    weights: Array

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, index: Array | slice, weights: Array | None = None) -> "Rows":
        """Some of the rows, with their own weights or new ones."""
        taken = {name: values[index] for name, values in self.columns.items()}
        return Rows(taken, self.weights[index] if weights is None else weights)

    def groups(self, names: Iterable[Hashable]) -> tuple[Array, Array]:
        """Each row's group of rows that are equal in these columns, and each group's first row."""
        return distinct([self.columns[name] for name in names], len(self))

    def merged(self) -> tuple["Rows", Array]:
        """The distinct rows with their total weights, and where each row went."""
        group, first = self.groups(self.columns)
        return self.take(first, np.bincount(group, self.weights, len(first))), group

    def without(self, names: Iterable[Hashable]) -> "Rows":
        """The rows without these columns."""
        dropped = set(names)
        return Rows({k: v for k, v in self.columns.items() if k not in dropped}, self.weights)
