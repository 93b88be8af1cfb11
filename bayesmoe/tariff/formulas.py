"""The calculator's formulas, by which a spreadsheet finds a quote's row of a table."""

from bayesmoe.data.levels import spelling
from bayesmoe.tariff.factors import Factor

#: Excel's number for 1 January 1970. It counts dates and durations in days.
_EXCEL_1970 = 25569
_DAYS_PER_YEAR = 365.25
#: Example quotes step through a factor's rows by this prime, so that neighbours differ widely.
_EXAMPLE_STRIDE = 7


def keys(factor: Factor) -> list[float] | list[str]:
    """What a quote is compared with: the cuts between bands, or the levels as Excel spells them."""
    if factor.levels is None:
        return factor.cuts
    return [
        str(level).upper() if isinstance(level, bool) else spelling(level)
        for level in factor.levels
    ]


def _in_units_of_cuts(factor: Factor, cell: str) -> str:
    """A formula for the number in `cell`, which turns Excel's days into the years of the bands."""
    if factor.kind == "date":
        return f"(1970+({cell}-{_EXCEL_1970})/{_DAYS_PER_YEAR})"
    if factor.kind == "duration":
        return f"({cell}/{_DAYS_PER_YEAR})"
    return cell


def _band_formula(factor: Factor, key_range: str, cell: str) -> str:
    """A formula for the band, from 1, of the number in `cell`."""
    band = "1"
    if factor.cuts:
        band = f"1+SUMPRODUCT(--({key_range}<={_in_units_of_cuts(factor, cell)}))"
    return f"IF(ISNUMBER({cell}),{band},NA())"


def _level_formula(factor: Factor, key_range: str, cell: str) -> str:
    """A formula for the row, from 1, of the level in `cell`."""
    listed_row = f'SUMPRODUCT(EXACT({key_range},{cell}&"")*(ROW({key_range})-1))'
    unlisted_row = len(factor) if factor.other else "NA()"
    return f"IF({listed_row}=0,{unlisted_row},{listed_row})"


def row_formula(factor: Factor, key_column: str, cell: str) -> str:
    """A formula for the factor's row, from 1. It is #N/A where the tariff has none.

    `cell` holds the quote's value, and `key_column` is the letter of the factor's column in `Keys`.
    """
    key_range = f"Keys!${key_column}$2:${key_column}${len(keys(factor)) + 1}"
    if factor.levels is None:
        row = _band_formula(factor, key_range, cell)
    else:
        row = _level_formula(factor, key_range, cell)
    row_if_empty = factor.listed + 1 if factor.missing or factor.other else "NA()"
    return f'IF({cell}="",{row_if_empty},{row})'


def relativity_formula(factors: tuple[Factor, ...], relativities: str, rows: list[str]) -> str:
    """A formula that picks from the range `relativities`, given each factor's `row_formula`."""
    if len(factors) == 1:
        return f"=INDEX({relativities},{rows[0]})"
    return f"=INDEX({relativities},({rows[0]}-1)*{len(factors[1])}+{rows[1]})"


def example_value(factor: Factor, quote: int) -> float | str:
    """A value of the factor, as a user would type it, for the example quote of this number."""
    options = keys(factor) or [factor.quantity.get("low") or 0]
    value = options[(_EXAMPLE_STRIDE * quote + len(options) // 2) % len(options)]
    if factor.kind == "date":
        return round((float(value) - 1970) * _DAYS_PER_YEAR + _EXCEL_1970)
    if factor.kind == "duration":
        return round(float(value) * _DAYS_PER_YEAR)
    return value
