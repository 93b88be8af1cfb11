"""Asking a model for the rates of policies that are made up."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, has_column, with_columns
from bayesmoe.data.columns.lenient import skipping_bad_rows
from bayesmoe.errors import already_checked
from bayesmoe.forecasts.draws import Draws
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.tariffs.quotes import Quotes
from bayesmoe.tariffs.schedule import Multiplier


@dataclass(frozen=True, eq=False)
class Prober:
    """Varies one `reference` policy. Its log rates are for a period of 1, less any offsets."""

    book: Policies
    reference: pd.DataFrame
    multipliers: tuple[Multiplier, ...]

    @classmethod
    def of(cls, book: Policies, multipliers: tuple[Multiplier, ...]) -> "Prober":
        """With the most exposed of a book's policies as its reference."""
        return cls(book, narrowed(book).iloc[[int(book.exposure.argmax())]], multipliers)

    def around(self, values: Mapping[str, Array]) -> "Prober":
        """With a reference that has these values, each given as an array of one."""
        return replace(self, reference=with_values(self.reference, values))

    def policies(self, values: Mapping[str, Array]) -> pd.DataFrame:
        """Copies of the reference, with these columns set."""
        return copies_with(self.reference, values)

    @already_checked()
    def offsets(self, frame: pd.DataFrame) -> Array:
        """The sum of each policy's offsets."""
        quotes = Quotes(frame)
        return sum((each.logs(quotes) for each in self.multipliers), np.zeros(len(frame)))

    @already_checked()
    def accepts(self, values: Mapping[str, Array]) -> Array:
        """Whether the model would price the reference with each of these values."""

        def checked(rows: pd.DataFrame) -> pd.DataFrame:
            self.book.forecast(self.book.typical, annual=True, frame=rows).check()
            return pd.DataFrame(index=rows.index)

        return (skipping_bad_rows(checked, self.policies(values))["reason"] == "").to_numpy()

    @already_checked()
    @np.errstate(all="ignore")
    def logs(self, frame: pd.DataFrame, draws: Draws | None = None) -> Array:
        """The log rates of policies, (1 + draws, policies), or NaN for one that has none.

        The first is that of the mean over the draws. Without `draws` it is the only one, and is the
        mode's.
        """

        def of_rows(rows: pd.DataFrame) -> pd.DataFrame:
            losses = self.book.forecast(draws or self.book.typical, annual=True, frame=rows)
            rates = losses.means().every_draw()
            rates = np.vstack([rates.mean(0), rates]) if draws else rates.mean(0, keepdims=True)
            return pd.DataFrame((np.log(rates) - self.offsets(rows)).T, rows.index)

        logs = skipping_bad_rows(of_rows, frame).drop(columns="reason").to_numpy(float).T
        return np.where(np.isfinite(logs), logs, np.nan)


def narrowed(book: Policies) -> pd.DataFrame:
    """A book's policies, with just the columns that pricing them reads."""
    frame = pd.DataFrame(
        {name: column(book.frame, name) for name in book.columns if has_column(book.frame, name)},
        copy=False,
    )
    frame = frame if len(frame.columns) else pd.DataFrame(index=book.frame.index)
    frame.attrs = book.frame.attrs
    return frame


def copies_with(originals: pd.DataFrame, values: Mapping[str, Array]) -> pd.DataFrame:
    """Copies of all the `originals` for the first of some values of each column, and so on."""
    count = len(next(iter(values.values())))
    copies = originals.iloc[np.tile(np.arange(len(originals)), count)].reset_index(drop=True)
    return with_values(copies, {name: each.repeat(len(originals)) for name, each in values.items()})


def with_values(frame: pd.DataFrame, values: Mapping[str, Array]) -> pd.DataFrame:
    """A copy with these columns set, which keep their types: no number becomes another's float."""
    columns = {name: pd.Series(each, frame.index, each.dtype) for name, each in values.items()}
    return with_columns(frame, columns)
