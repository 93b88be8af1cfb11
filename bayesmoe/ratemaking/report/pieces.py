"""Numbers, tables and pictures, as the page shows them."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from bayesmoe.errors import ignoring
from bayesmoe.tariffs.charts import Axes
from bayesmoe.tariffs.factors import cell_text

# Where `number` changes its format, so that it keeps three significant digits or more.
_LARGE_TOTAL = 1000
_LEAST_MONEY = 10
_LEAST_PLAIN = 1e-4

_PICTURE_INCHES = (5.6, 3.6)  # two fit side by side on the page
#: Text stays text, so that the browser draws it, in any script that the reader has a font for.
_SVG_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "bayesmoe", "font.size": 9}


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
    return f"{value:.4g}" if abs(value) >= _LEAST_PLAIN else f"{value:.2e}"


def html(table: pd.DataFrame, max_rows: int | None = None, index: bool = True) -> str:
    """A table whose text is escaped. Past `max_rows`, the middle ones are left out."""
    counts = table.select_dtypes("integer").columns
    shown = table.astype(dict.fromkeys(counts, float)).rename(index=cell_text)
    return shown.to_html(
        float_format=number, na_rep="", border=0, escape=True, max_rows=max_rows, index=index
    )


@dataclass(frozen=True)
class Picture:
    """A plot with its caption. `svg` is the image in Base64."""

    caption: str
    svg: str

    @classmethod
    def of(cls, draw: Callable[[Axes], Axes], caption: str) -> "Picture":
        """What `draw` draws on new axes."""
        buffer = io.BytesIO()
        # matplotlib's own font only measures the text.
        missing_letters = "Glyph .* missing from|Matplotlib currently does not"
        with ignoring(missing_letters), matplotlib.rc_context(_SVG_SETTINGS):
            figure = Figure(figsize=_PICTURE_INCHES, layout="constrained")
            draw(figure.subplots())
            ConstrainedLayoutEngine().execute(figure)
            figure.set_layout_engine(None)  # or saving would draw it twice
            figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        return cls(caption, base64.b64encode(buffer.getvalue()).decode())
