"""Keeping policyholders out of what is handed round: saved models, tariffs and reports."""

import re

import numpy as np

#: How `describe_rows` names the first of some rows, and any sum of claims that a note adds.
_FIRST_ROW = re.compile(
    r" \(first: row (?:.*?\), with (?P<claims>[-\d,.]+) of claims|.*?\)(?=[.;,]|$))", re.DOTALL
)


def rough(amount: float) -> float:
    """An amount to two significant digits, which no longer identify a claim."""
    return float(f"{amount:.2g}") if np.isfinite(amount) else amount


def without_rows_named(message: str) -> str:
    """A note or an error without its first row and key, and with its sum of claims `rough`."""

    def summary(match: re.Match[str]) -> str:
        claims = match["claims"] and rough(float(match["claims"].replace(",", "")))
        return "" if claims is None else f", with about {claims:,.12g} of claims"

    return _FIRST_ROW.sub(summary, message)
