"""`bayesmoe price` with a saved tariff. It only looks rates up, so it imports no model."""

import pandas as pd

from bayesmoe.cli.options import Flags
from bayesmoe.cli.tables import read_quotes, require_output, rounded, tell, write_beside
from bayesmoe.data.columns.checked import has_column
from bayesmoe.errors import ModelError
from bayesmoe.tariffs.tariff import Tariff, origin_of


def price(flags: Flags) -> None:
    """Write the quotes with the tariff's rates."""
    require_output(flags, flags.model, flags.data)
    quotes = read_quotes(flags)
    terms = [flags.cover, flags.response, flags.given, flags.exposure, flags.loading]
    if any(terms) or flags.at or flags.average_out or flags.principle != "pure":
        raise ModelError(
            "A tariff gives the rate that it was made for. For other terms, price with the model."
        )

    tariff = Tariff.load(flags.model)
    exposure = origin_of(tariff).exposure
    if has_column(quotes.values, exposure):
        tell(f"A tariff's premiums are for one unit of {exposure}, whatever each quote has.")
    rates = tariff.price(
        quotes.values,
        flags.on_error,
        current=flags.current,
        cap=flags.cap,
        extrapolate=flags.extrapolate,
    )
    write_beside(quotes, rounded(pd.DataFrame(rates), money=True), flags)
