"""Writing a table, so that no spreadsheet takes a user's text for a formula."""

import re
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import factorized
from bayesmoe.data.files.atomic import PathLike, atomically
from bayesmoe.data.files.reading import FileTable
from bayesmoe.errors import DataError

#: How text begins if a spreadsheet would run it. A signed number begins so too, but is harmless.
_FORMULA_START = re.compile(r"\s*[=+\-@\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]inf", re.IGNORECASE)
#: The 2²⁰ rows of a worksheet, less its header.
_EXCEL_ROWS = 1_048_575


def require_table_format(path: PathLike, rows: int) -> None:
    """Refuse a name whose format is unknown, or too small for the rows."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".txt", ".parquet", ".xlsx"):
        raise DataError(f"Cannot write {path}: end its name in .csv, .parquet or .xlsx.")
    if suffix == ".xlsx" and rows > _EXCEL_ROWS:
        raise DataError(f"Excel holds {_EXCEL_ROWS:,} rows, not {rows:,}. Write CSV or Parquet.")


def _escaped(cell: object) -> object:
    """The cell, with an apostrophe in front if it is text that starts like a formula."""
    if isinstance(cell, str) and _FORMULA_START.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def write_csv(frame: pd.DataFrame, target: Path | IO[str]) -> None:
    """Write plain CSV. Text that starts like a formula gets a leading apostrophe."""
    safe = frame.copy()
    for name in frame:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            codes, cells = factorized(frame[name], name)
            # A missing row's code, −1, takes the last entry.
            safe[name] = np.array([*map(_escaped, cells), None], object)[codes]
    safe.rename(columns=_escaped).to_csv(target, index=False, lineterminator="\n")


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook

    from bayesmoe.data.files.workbooks import safe_cell, save_workbook

    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("premiums")
    with closing(sheet):
        for row in chain([frame.columns], frame.itertuples(index=False)):
            sheet.append([safe_cell(sheet, value) for value in row])
    save_workbook(workbook, path)


def write_table(table: FileTable, path: PathLike) -> None:
    """Write CSV, Parquet or Excel, by the name's ending."""
    require_table_format(path, len(table.values))
    with atomically(path) as partial:
        if partial.suffix.lower() == ".parquet":
            table.values.to_parquet(partial, index=False)
        elif partial.suffix.lower() == ".xlsx":
            _write_excel(table.values, partial)
        else:
            write_csv(table.text, partial)
