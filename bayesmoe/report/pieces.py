"""Numbers, tables and pictures, as the page shows them."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def number(value: float) -> str:
    """Money has two decimals, a large total none, and a rate four digits."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "infinite"
    whole = abs(value) >= 10_000 or value % 1 == 0
    return f"{value:,.0f}" if whole else f"{value:,.2f}" if abs(value) >= 10 else f"{value:.4g}"


def html(table: pd.DataFrame, **options: Any) -> str:
    """A table whose text is escaped."""
    return table.to_html(float_format=number, na_rep="", border=0, escape=True, **options)


def picture(
    caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any
) -> dict[str, str]:
    """A plot as a PNG in text."""
    figure, buffer = Figure(figsize=(5.6, 3.6), layout="constrained"), io.BytesIO()
    draw(*arguments, ax=figure.subplots(), **options)
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return {"caption": caption, "png": base64.b64encode(buffer.getvalue()).decode()}
