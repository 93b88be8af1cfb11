"""Where commands write. Results go to standard output, and all else to standard error."""

import io
import sys
from pathlib import Path

import click
import numpy as np
import pandas as pd

from bayesmoe.cli.hints import as_flags
from bayesmoe.data.files import require_writable
from bayesmoe.data.reading import FileTable
from bayesmoe.data.writing import write_csv, write_table
from bayesmoe.errors import DataError

_MONEY_DECIMALS = 2
_SIGNIFICANT_DIGITS = 6
#: Keeps the power of ten that a tiny number is rounded by from overflowing.
_MOST_DECIMALS = 20


def tell(message: object) -> None:
    """Write progress or a remark to standard error, with hints in terms of flags."""
    click.echo(as_flags(str(message)), err=True)


def require_output(out: str | None, *inputs: str | None) -> None:
    """Refuse a file that cannot be written, or that is an input."""
    if not out:
        return
    require_writable(out)
    if any(path and Path(path).resolve() == Path(out).resolve() for path in inputs):
        raise DataError(f"--out would overwrite the input {out}. Choose another name.")


def rounded(table: pd.DataFrame, money: bool) -> pd.DataFrame:
    """The table with money to two decimals. A count, a factor or a sum under 1 keeps six digits."""
    values = table.select_dtypes("number")
    with np.errstate(divide="ignore"):
        whole_digits = np.floor(np.log10(values.abs())) + 1
    decimals = np.nan_to_num(_SIGNIFICANT_DIGITS - whole_digits, posinf=0, neginf=0)
    decimals = decimals.clip(0, _MOST_DECIMALS)
    if money:
        decimals = np.where(values.abs() >= 1, _MONEY_DECIMALS, decimals)
    scale = 10.0**decimals
    return table.assign(**((values * scale).round() / scale))


def write_beside(quotes: FileTable, path: str, columns: pd.DataFrame, out: str | None) -> None:
    """Write the `quotes` from `path` with more `columns`: to `out`, or to standard output."""
    for name in columns:
        if name in quotes.values.columns:
            raise DataError(
                f"{path} already has a column {name!r}. Rename it, so that it is not lost."
            )
    table = quotes.beside(columns)
    if out:
        write_table(table, out)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(table.text, sys.stdout)
