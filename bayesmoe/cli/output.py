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


def tell(message: object) -> None:
    """Progress and remarks, with hints in terms of flags."""
    click.echo(as_flags(str(message)), err=True)


def require_output(out: str | None, *inputs: str | None) -> None:
    """Refuse a file that cannot be written, or that is an input."""
    if out:
        require_writable(out)
        if any(path and Path(path).resolve() == Path(out).resolve() for path in inputs):
            raise DataError(f"--out would overwrite the input {out}. Choose another name.")


def rounded(table: pd.DataFrame, money: bool) -> pd.DataFrame:
    """Money to two decimals. A count, a factor, or a sum under 1 keeps six digits."""
    values = table.select_dtypes("number")
    with np.errstate(divide="ignore"):
        places = np.nan_to_num(5 - np.floor(np.log10(values.abs())), posinf=0, neginf=0).clip(0, 20)
    scale = 10.0 ** np.where(money & (values.abs() >= 1), 2, places)
    return table.assign(**((values * scale).round() / scale))


def write(table: FileTable, out: str | None) -> None:
    """To a file, or as CSV to standard output."""
    if out:
        write_table(table, out)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(table.text, sys.stdout)
