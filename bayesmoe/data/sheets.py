"""Cells of a worksheet in which a user's text stays text."""

from typing import Any

import numpy as np
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell


def inert(sheet: Any, value: Any) -> Any:
    """What to append for a value, so that nothing is taken for a formula."""
    if pd.isna(value):
        return None
    if not isinstance(value, str) and value not in (np.inf, -np.inf):
        return value.replace(tzinfo=None) if isinstance(value, pd.Timestamp) else value
    text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
    text.data_type = "s"
    return text
