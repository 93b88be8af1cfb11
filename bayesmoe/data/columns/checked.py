"""Taking checked columns out of the caller's table, which is never changed."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmoe.errors import DataError, Problems, did_you_mean
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

#: A pandas, Polars, Arrow or Dask table, as a user passes it.
type UserTable = Any

#: Set in the `attrs` of a table read from a file: its headers match in any letter case.
FROM_FILE = "bayesmoe_from_file"
#: A message lists at most this many columns or levels, to keep to a few lines.
MOST_LISTED = 30
#: A float, and so Excel, keeps this many digits. A longer run of them is a code, to be kept whole.
MOST_DIGITS = 15

#: Older versions of pandas take two texts for one if they agree up to a NUL character.
PANDAS_STOPS_AT_NUL = len(pd.unique(np.array(["a", "a\0b"], object))) == 1

#: A number whose points could separate thousands.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_TRUTH_VALUES = {"true": 1, "false": 0}
#: What pandas calls a column of Python objects that are all numbers.
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def is_partitioned(data: UserTable) -> bool:
    """Whether this is a Dask DataFrame."""
    return hasattr(data, "map_partitions")


def without_rows(partitioned: UserTable) -> pd.DataFrame:
    """An empty frame with the columns of a Dask DataFrame, for which nothing is computed."""
    from dask.dataframe.utils import make_meta

    return make_meta(partitioned)


def as_frame(data: UserTable) -> pd.DataFrame:
    """A pandas, Polars or Arrow table as pandas."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        frame = data.to_pandas()
        if isinstance(frame, pd.DataFrame):
            return _with_exact_integers(_with_index_as_columns(frame), data)
    advice = " Call .compute() on it first." if is_partitioned(data) else ""
    raise DataError(f"Expected a pandas, Polars or Arrow table, not {type(data).__name__}.{advice}")


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the columns back that Arrow made its index, because pandas once had."""
    names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    for position, name in enumerate(names):
        frame.insert(position, name, frame.index.get_level_values(name))
    frame.index.names = [None] * frame.index.nlevels
    return frame


def _with_exact_integers(frame: pd.DataFrame, source: UserTable) -> pd.DataFrame:
    """The frame with the long integers of its `source` restored, where a blank made them floats."""
    for name, values in frame.select_dtypes(float).items():
        if values.hasnans and values.abs().max() >= 10**MOST_DIGITS:
            original = pa.chunked_array(source[name])
            if pa.types.is_integer(original.type):
                frame[name] = pd.array(original.to_pylist())
    return frame


def describe_rows(labels: pd.Index, bad: Array, detail: str = "") -> str:
    """How many rows the mask `bad` marks, and the first one's label: `3 rows (first: row 7)`.

    Any `detail` about that row follows its label.
    """
    count = int(np.sum(bad))
    noun = "row" if count == 1 else "rows"
    first = f"row {labels[int(np.argmax(bad))]}"
    if detail:
        first += f", {detail}"
    return f"{count:,} {noun} (first: {first})"


def refuse(
    labels: pd.Index, bad: Array, problem: str, advice: str = "", reason: str | None = None
) -> None:
    """Raise `<problem> in 3 rows (first: row 7). <advice>` if the mask `bad` marks any row.

    The error also carries those rows' labels, with `problem` as their reason. Where `problem`
    quotes the first row, give a `reason` that suits them all.
    """
    if np.any(bad):
        error = DataError(f"{problem} in {describe_rows(labels, bad)}. {advice}".strip())
        error.rows = [(reason or problem, labels[np.broadcast_to(bad, len(labels))])]
        raise error


def caseless(text: object) -> str:
    """Text without its letter case, and with its accents and wide letters encoded one way."""
    return unicodedata.normalize("NFKC", str(text)).casefold()


def column_label(frame: pd.DataFrame, name: str) -> Hashable | None:
    """The label under which the frame holds the column `name`, or `None` if it has none.

    A label matches as text, and in any letter case if the frame was read from a file.
    """
    if name in frame.columns:
        return name
    spell = caseless if frame.attrs.get(FROM_FILE) else str
    matches = [label for label in frame.columns if spell(label) == spell(name)]
    return matches[0] if len(matches) == 1 else None


def has_column(frame: pd.DataFrame, name: str | None) -> bool:
    return name is not None and column_label(frame, name) is not None


def with_columns(frame: pd.DataFrame, values: Mapping[str, ArrayOrScalar | str]) -> pd.DataFrame:
    """A shallow copy of the frame with these columns set. One that it has keeps its label."""
    changed = frame.copy(deep=False)
    for name, new_values in values.items():
        label = column_label(frame, name) if has_column(frame, name) else name
        changed[label] = new_values
    return changed


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column `name`, which the frame must have exactly once."""
    label = column_label(frame, name)
    if label is None:
        known = ", ".join(map(str, frame.columns[:MOST_LISTED]))
        raise DataError(
            f"The data has no column {name!r}.{did_you_mean(name, frame.columns)} It has: {known}."
        )
    values = frame[label]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The data has {values.shape[1]} columns named {name!r}.")
    return values


def is_text(values: pd.Series) -> bool:
    """Whether a column holds anything but numbers. Numbers held as objects are still numbers."""
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) not in _NUMERIC_OBJECTS
    return not pd.api.types.is_numeric_dtype(values)


def could_be_grouped(cells: Sequence[str]) -> str | None:
    """A number such as 1.200 beside one such as 850, if no other number shows the point's meaning.

    Whatever writes 850 with no decimals would write 1.2 with no zeros, so the point may separate
    thousands.
    """
    with_point = [cell for cell in cells if "." in cell]
    ending_in_zero = [cell for cell in with_point if cell.endswith("0")]
    if ending_in_zero and all(map(_GROUPED.fullmatch, with_point)):
        return ending_in_zero[0] if any(cell.isdigit() and cell != "0" for cell in cells) else None
    return None


def _parse_numbers(values: pd.Series, name: str) -> Array:
    """Text or objects as floats. `true` is 1, `false` is 0, and any other word is refused."""
    codes, cells = factorized(values, name)
    doubtful = could_be_grouped([cell for cell in cells if isinstance(cell, str)])
    if doubtful:
        raise DataError(
            f"{name} holds text, in which {doubtful!r} could have a decimal mark or a thousands "
            "separator. Convert it to numbers, or read its file with `decimal`."
        )
    readable = [
        _TRUTH_VALUES.get(cell.lower(), cell) if isinstance(cell, str) else cell for cell in cells
    ]
    parsed = pd.to_numeric(pd.Series(readable, dtype=object), errors="coerce")
    by_row = per_row(parsed.to_numpy(dtype=float, na_value=np.nan), codes, missing=np.nan)
    refuse_text(values, name, np.isnan(by_row) & (codes >= 0))
    return by_row


def numbers(frame: pd.DataFrame, name: str) -> Array:
    """A column as floats, with NaN where it is missing."""
    values = column(frame, name)
    objects = pd.api.types.infer_dtype(values) if values.dtype == object else ""
    if values.dtype.kind in "mM" or objects.startswith(("date", "time")):
        raise DataError(f"{name} holds dates or durations. Convert it to a number, such as years.")
    if not pd.api.types.is_numeric_dtype(values):
        return _parse_numbers(values, name)
    if values.dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers.")
    return values.to_numpy(dtype=float, na_value=np.nan)


def factorized(values: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """Each row's code, and the distinct values that the codes index. A missing row's code is −1."""
    if PANDAS_STOPS_AT_NUL and pd.api.types.is_string_dtype(values.dtype):
        has_nul = np.array([isinstance(cell, str) and "\0" in cell for cell in values], bool)
        advice = f"pandas {pd.__version__} confuses such texts. Remove it, or upgrade pandas."
        refuse(values.index, has_nul, f"{name} has a NUL character", advice)
    try:
        return pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name} holds lists or the like. Give each cell one value.") from None


def per_row(per_value: Array, codes: Array, missing: float) -> Array:
    """Spread one result for each distinct value over the rows, by the codes of `factorized`."""
    return np.append(per_value, missing)[codes]  # the code −1 takes the last entry


def refuse_text(values: pd.Series, name: str, bad: Array, advice: str = "") -> None:
    """Raise if the mask `bad` marks any row as having a word where a number belongs."""
    if bad.any():
        problem = f"{name} has text such as {values[bad].iloc[0]!r} in place of a number"
        refuse(values.index, bad, problem, advice, f"{name} is not a number")


def finite(frame: pd.DataFrame, name: str, rows: Array | bool = True) -> Array:
    """A column as floats, which must be neither missing nor infinite where the mask `rows` is."""
    values = numbers(frame, name)
    bad = rows & ~np.isfinite(values)
    refuse(frame.index, bad, f"{name} is missing or infinite", "Fill in or remove those rows.")
    return values


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse a table that lacks any of these columns, and name all that it lacks."""
    with Problems() as problems:
        for name in names:
            with problems.noted():
                column(frame, name)


def weighted_columns(
    frame: pd.DataFrame, names: Sequence[str], weights: str | None, required: bool = True
) -> tuple[pd.DataFrame, Array]:
    """A copy of the columns `names` and `weights`, and each row's weight.

    Rows of weight 0 are left out. Unless the columns are `required`, the frame may lack some.
    """
    if required:
        require_columns(frame, names)
    row_weights = frequency_weights(frame, weights)
    labels = [column_label(frame, name) for name in [*names, weights] if name is not None]
    selected = frame.loc[:, frame.columns.isin(labels)]
    if row_weights.all():
        return selected.copy(), row_weights
    kept = row_weights > 0
    return selected[kept].copy(), row_weights[kept]


def frequency_weights(frame: pd.DataFrame, name: str | None) -> Array:
    """How many rows each row stands for: the column `name`, or ones if that is `None`."""
    if name is None:
        return np.ones(len(frame))
    if not isinstance(name, str):
        raise DataError("`weights` is the name of a column. Add the weights to the data first.")
    weights = finite(frame, name)
    refuse(frame.index, weights < 0, f"The weight {name} is negative")
    return weights


def with_zeros_for_blanks(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The frame with 0 in the empty cells of one column."""
    values = numbers(frame, name)
    blank = np.isnan(values)
    return with_columns(frame, {name: np.where(blank, 0.0, values)}) if blank.any() else frame
