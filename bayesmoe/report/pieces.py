"""Numbers, tables and pictures, as the page shows them."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesmoe.charts.canvas import Axes

#: The share of the draws in every interval on the page.
INTERVAL = 0.95

_LARGE_TOTAL = 10_000
_LEAST_MONEY = 10
_PICTURE_INCHES = (5.6, 3.6)
_DOTS_PER_INCH = 130


def number(value: float) -> str:
    """Money has two decimals, a large total none, and a rate four digits."""
    if np.isnan(value):
        return ""
    if np.isinf(value):
        return "infinite"
    if abs(value) >= _LARGE_TOTAL or value % 1 == 0:
        return f"{value:,.0f}"
    if abs(value) >= _LEAST_MONEY:
        return f"{value:,.2f}"
    return f"{value:.4g}"


def html(table: pd.DataFrame, max_rows: int | None = None, index: bool = True) -> str:
    """A table whose text is escaped. Past `max_rows`, the middle ones are left out."""
    return table.to_html(
        float_format=number, na_rep="", border=0, escape=True, max_rows=max_rows, index=index
    )


@dataclass(frozen=True)
class Picture:
    """A plot with its caption. `png` is the image in Base64."""

    caption: str
    png: str

    @classmethod
    def of(cls, draw: Callable[[Axes], Axes], caption: str) -> "Picture":
        """What `draw` draws on new axes."""
        figure = Figure(figsize=_PICTURE_INCHES, layout="constrained")
        draw(figure.subplots())
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        return cls(caption, base64.b64encode(buffer.getvalue()).decode())
