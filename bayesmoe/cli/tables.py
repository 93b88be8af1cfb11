"""The tables that commands read and write. Results go to stdout, and all else to stderr."""

import io
import sys
import zipfile
from pathlib import Path

import click
import numpy as np
import pandas as pd

from bayesmoe.cli.options import Flags, as_flags
from bayesmoe.data.files.atomic import require_writable
from bayesmoe.data.files.reading import FileTable, read
from bayesmoe.data.files.writing import require_table_format, write_csv, write_table
from bayesmoe.errors import DataError

_MONEY_DECIMALS = 2
_SIGNIFICANT_DIGITS = 6  # as in the format `%g`
#: Keeps the power of ten that a tiny number is rounded by from overflowing.
_MOST_DECIMALS = 20


def read_rows(path: str, flags: Flags) -> pd.DataFrame:
    """A file's values, indexed by the rows' numbers in it."""
    return read(path, **flags.file_form).values


def read_rows_if_named(path: str | None, flags: Flags) -> pd.DataFrame | None:
    return read_rows(path, flags) if path else None


def read_quotes(flags: Flags) -> FileTable:
    """DATA, to be written again with more columns. An `--out` that cannot hold it is refused."""
    quotes = read(flags.data, **flags.file_form, with_text=True)
    if flags.out:
        require_table_format(flags.out, len(quotes.values))
    return quotes


def tell(message: object) -> None:
    """Write progress or a remark to standard error, with hints in terms of flags."""
    commands = click.get_current_context().find_root().command
    assert isinstance(commands, click.Group)
    click.echo(as_flags(str(message), commands), err=True)


def require_output(flags: Flags, *inputs: str | Path | None) -> None:
    """Refuse an `--out` that cannot be written, is an input, or is someone's edited workbook."""
    out = flags.out
    if not out:
        return
    require_writable(out)
    if not Path(out).exists():
        return
    if any(path and Path(path).exists() and Path(path).samefile(out) for path in inputs):
        raise DataError(f"--out would overwrite the input {out}. Choose another name.")
    if not flags.force and (Path(out).suffix.lower() == ".xlsx" or zipfile.is_zipfile(out)):
        from bayesmoe.data.files.workbooks import is_replaceable  # openpyxl is slow to import

        if Path(out).stat().st_size and not is_replaceable(Path(out)):
            raise DataError(
                f"{out} may hold edits: it is not as a command of this release wrote it. Choose "
                "another --out, or replace it with --force."
            )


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


def write_beside(quotes: FileTable, columns: pd.DataFrame, flags: Flags) -> None:
    """Write the `quotes` with more `columns`: to `--out`, or to standard output."""
    for name in columns:
        if name in quotes.values.columns:
            raise DataError(
                f"{flags.data} already has a column {name!r}. Rename it, so that it is not lost."
            )
    table = quotes.beside(columns)
    if flags.out:
        write_table(table, flags.out)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(table.text, sys.stdout)
