"""Cells of a worksheet in which a user's text stays text."""

from typing import Any

import numpy as np
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
from openpyxl.worksheet.worksheet import Worksheet


def safe_cell(sheet: Worksheet | None, value: Any) -> Any:
    """What to append to a sheet for a value, so that nothing is taken for a formula.

    Text becomes a cell that is marked as text. Excel has no infinity, which becomes text too, and
    no time zones, which are dropped.
    """
    if pd.isna(value):
        return None
    if isinstance(value, str) or value in (np.inf, -np.inf):
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        cell.data_type = "s"
        return cell
    if isinstance(value, pd.Timestamp):
        return value.replace(tzinfo=None)
    return value
