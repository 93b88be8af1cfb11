"""How premiums move: under a cap on each renewal's change, and by the edits to a tariff."""

from numbers import Real

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import describe_rows, numbers, refuse
from bayesmoe.data.columns.lenient import skipping_bad_rows
from bayesmoe.errors import ModelError, already_checked, warn
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.schedule import AnySchedule

#: A premium that changes by less than this share has moved only by rounding.
_ROUNDING = 1e-12


def capped(rates: Array, frame: pd.DataFrame, current: str, cap: float) -> Array:
    """Rates that lie within a share `cap` of those in the column `current`, where it has any.

    A row that covers no peril goes on paying nothing.
    """
    if isinstance(cap, bool) or not (isinstance(cap, Real) and 0 <= float(cap) <= 1):
        raise ModelError(f"`cap` is a share from 0 to 1, such as 0.15, not {cap!r}.")
    in_force = np.where(rates > 0, numbers(frame, current), np.nan)
    is_no_rate = (in_force <= 0) | np.isinf(in_force)
    refuse(
        frame.index,
        is_no_rate,
        f"{current} is no positive rate",
        "Leave it empty for new business.",
    )
    within_cap = np.clip(rates, in_force * (1 - cap), in_force * (1 + cap))
    return np.where(np.isnan(in_force), rates, within_cap)


def impact(
    fitted: AnySchedule, edited: AnySchedule, frame: pd.DataFrame, counts: Array, years: Array
) -> pd.Series:
    """See `Tariff.impact`. Each row stands for `counts` policies, each of so many `years`."""
    exposure = counts * years
    after = edited.rates(frame)
    before = _rates_or_else(fitted, frame, after)
    is_priced = (counts > 0) & (before > 0)
    change = np.divide(after, before, out=np.ones(len(frame)), where=is_priced) - 1
    return pd.Series(
        {
            "premium before": exposure @ before,
            "premium after": exposure @ after,
            "change": (exposure @ after) / (exposure @ before) - 1,
            "policies that pay more": counts @ (change > _ROUNDING),
            "policies that pay less": counts @ (change < -_ROUNDING),
            "largest rise": change.max(initial=0),
            "largest fall": change.min(initial=0),
        }
    )


def _rates_or_else(fitted: AnySchedule, frame: pd.DataFrame, edited: Array) -> Array:
    """The rates before any edit. A level that was added since has just its `edited` rate."""
    with already_checked():
        rates = skipping_bad_rows(
            lambda rows: pd.DataFrame({"rate": fitted.rates(rows)}, rows.index), frame
        )["rate"].to_numpy()
    is_new = np.isnan(rates)
    if is_new.any():
        rows = describe_rows(frame.index, is_new)
        warn(f"The tariff had no price for {rows} before it was edited, so those count as unmoved.")
    return np.where(is_new, edited, rates)
