"""Taking checked columns out of the caller's table, which is never changed."""

import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.errors import DataError, Problems, nearest, warn

#: A pandas, Polars, Arrow or Dask table, as a user passes it.
type UserTable = Any

#: Set in the `attrs` of a table read from a file: its headers and levels match in any letter case.
FROM_FILE = "bayesmoe_from_file"
_TRUTH = {"true": 1, "false": 0}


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


def refuse(
    labels: pd.Index, bad: Array, problem: str, advice: str = "", reason: str | None = None
) -> None:
    """Raise if any row is `bad`. Where `problem` quotes the first row, `reason` suits them all."""
    if np.any(bad):
        error = DataError(f"{problem} in {counted(labels, bad)}. {advice}".strip())
        error.rows = [(reason or problem, labels[np.broadcast_to(bad, len(labels))])]
        raise error


def folded(text: Any) -> str:
    """Text without its letter case, and with its accents encoded one way."""
    return unicodedata.normalize("NFC", str(text)).casefold()


def header(frame: pd.DataFrame, name: str) -> Hashable | None:
    """The frame's own spelling of a column's name, if it has that column."""
    if name in frame.columns:
        return name
    spell = folded if frame.attrs.get(FROM_FILE) else str
    matches = [c for c in frame.columns if spell(c) == spell(name)]
    return matches[0] if len(matches) == 1 else None


def has(frame: pd.DataFrame, name: str | None) -> bool:
    """Whether the frame has this column."""
    return name is not None and header(frame, name) is not None


def with_columns(frame: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
    """The frame with these columns set, under its own spelling of their names."""
    changed = frame.copy(deep=False)
    for name, own in values.items():
        changed[header(frame, name) if has(frame, name) else name] = own
    return changed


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
    """Whether a column holds anything but numbers. Numbers held as objects are still numbers."""
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values)
        return kind not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return not pd.api.types.is_numeric_dtype(values)


def numbers(frame: pd.DataFrame, name: str) -> Array:
    """A column as floats, with NaN where it is missing."""
    values = column(frame, name)
    if values.dtype.kind in "mM" or (
        values.dtype == object and pd.api.types.infer_dtype(values).startswith(("date", "time"))
    ):
        raise DataError(f"{name} holds dates or durations. Convert it to a number, such as years.")
    if not pd.api.types.is_numeric_dtype(values):
        codes, cells = factorized(values, name)
        words = [_TRUTH.get(x.lower(), x) if isinstance(x, str) else x for x in cells]
        parsed = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce")
        read = np.append(parsed.to_numpy(dtype=float, na_value=np.nan), np.nan)[codes]
        refuse_text(values, name, np.isnan(read) & (codes >= 0))
        return read
    if values.dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers.")
    return values.to_numpy(dtype=float, na_value=np.nan)


def factorized(values: pd.Series, name: str) -> tuple[Array, Any]:
    """Each row's place among the column's distinct values, or −1 if it is missing; and those."""
    try:
        return pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name} holds lists or the like. Give each cell one value.") from None


def refuse_text(values: pd.Series, name: str, bad: Array, advice: str = "") -> None:
    """Raise if any row has a word where a number belongs."""
    if bad.any():
        problem = f"{name} has text such as {values[bad].iloc[0]!r} in place of a number"
        refuse(values.index, bad, problem, advice, f"{name} is not a number")


def finite(frame: pd.DataFrame, name: str, rows: Array = True) -> Array:
    """A column of numbers that is neither missing nor infinite in `rows`."""
    values = numbers(frame, name)
    bad = rows & ~np.isfinite(values)
    refuse(frame.index, bad, f"{name} is missing or infinite", "Fill in or remove those rows.")
    return values


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse a table that lacks any of these, and name them all."""
    with Problems() as problems:
        for name in names:
            with problems.noted():
                column(frame, name)


def weighted(
    frame: pd.DataFrame, names: Sequence[str], weights: str | None, required: bool = True
) -> tuple[pd.DataFrame, Array]:
    """A copy of these columns, and the weights. A row of weight 0 is no row at all."""
    require_columns(frame, names if required else ())
    values = frequency_weights(frame, weights)
    found = [header(frame, name) for name in [*names, weights] if name is not None]
    own = frame.loc[:, frame.columns.isin(found)]
    return (own.copy(), values) if values.all() else (own[values > 0].copy(), values[values > 0])


def frequency_weights(frame: pd.DataFrame, name: str | None) -> Array:
    """How many rows each row stands for."""
    if name is None:
        return np.ones(len(frame))
    if not isinstance(name, str):
        raise DataError("`weights` is the name of a column. Add the weights to the data first.")
    weights = finite(frame, name)
    refuse(frame.index, weights < 0, f"The weight {name} is negative")
    return weights


def warn_of_shares(name: str | None, weights: Array) -> None:
    """Weights count rows, so shares leave the prior all but alone."""
    total = weights.sum()
    if len(weights) > 1 and (total < 0.2 * len(weights) or np.isclose(total, 1)):
        warn(
            f"The weights {name} add up to {total:.3g} over {len(weights):,} rows, so they look "
            "like shares. A weight is a count of rows: the fit has as much evidence as "
            f"{total:.3g} rows. Scale them to the number of policies, or if they are periods, "
            "pass them as `exposure`."
        )
