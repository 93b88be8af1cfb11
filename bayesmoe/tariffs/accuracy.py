"""How far a tariff is from its model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.numerics.arrays import Array, weighted_quantile
from bayesmoe.tariffs.factors import cell_text

#: A rate is far off if it is over this many times the model's, or the model's over this many of it.
_FAR_OFF = 1.25
_TOLERATED_SHARE = 0.01  # of the exposure or the premium, that may be far off without a warning
_LEVELS = [0.0, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1.0]
_NO_SUBSIDY = 1e-6  # a share of a row's premium that is only the refit's tolerance
_WORST_ROWS = 10  # few enough to read in a table
_NAMED_ROWS = 3  # and in a warning


@dataclass(frozen=True, eq=False, repr=False)
class CostOfLimits:
    """What a committee's limits did to a tariff. Any `total` is left aside: it moves all alike.

    Attributes:
        deviance: How much they add to the Poisson deviance of its premiums from the model's.
        subsidies: For each row of each one-way table: its `exposure`, its premium by the `model`
            and by the `tariff`, and what it `pays over`. That is negative where others pay for it.
    """

    deviance: float
    subsidies: pd.DataFrame

    @classmethod
    def of_perils(cls, costs: dict[str, "CostOfLimits"]) -> "CostOfLimits":
        """The costs of several perils together. Their subsidies get a first level `peril`."""
        by_peril = {name: cost.subsidies for name, cost in costs.items()}
        subsidies = pd.concat(by_peril, names=["peril"])
        return cls(sum(cost.deviance for cost in costs.values()), subsidies)

    @property
    def largest(self) -> pd.DataFrame:
        """The ten largest `subsidies`, either way. It is empty if the limits moved nothing."""
        is_moved = ~np.isclose(self.subsidies["tariff"], self.subsidies["model"], _NO_SUBSIDY, 0)
        by_size = self.subsidies[is_moved].sort_values("pays over", key=np.abs, ascending=False)
        return by_size.head(_WORST_ROWS)

    def __repr__(self) -> str:
        if self.largest.empty:
            return "The limits leave every row of a one-way table with the model's premium."
        table = self.largest.to_string(float_format="{:,.2f}".format)
        return (
            f"The limits add {self.deviance:,.6g} to the deviance. The largest subsidies:\n{table}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class TariffErrors:
    """The tariff's rates over the model's, on the policies that it was made for, before any edit.

    Attributes:
        quantiles: Of that ratio, by exposure.
        worst: The policies furthest off: their rating factors, `model`, `tariff` and `ratio`.
            They are not saved, so a loaded tariff lists none.
        exposure_off, premium_off: The shares whose ratio lies outside 0.8 to 1.25 times the
            whole book's, which a `total` may have moved from 1.
    """

    quantiles: pd.Series
    worst: pd.DataFrame
    exposure_off: float
    premium_off: float

    @classmethod
    def of(
        cls, factors: pd.DataFrame, model: Array, tariff: Array, exposure: Array
    ) -> "TariffErrors":
        """From each policy's rating `factors`, two rates and exposure."""
        exposed = np.flatnonzero(exposure > 0)
        ratios = tariff / model
        loading = (exposure @ tariff) / (exposure @ model)
        distances = np.abs(np.log(ratios / loading))
        quantiles = weighted_quantile(ratios[exposed], exposure[exposed], np.array(_LEVELS))
        # Policies that are alike are listed once.
        _, unlike = np.unique(-distances[exposed], return_index=True)
        rows = exposed[unlike[:_WORST_ROWS]]
        rates = {"model": model[rows], "tariff": tariff[rows], "ratio": ratios[rows]}
        worst = pd.concat([factors.iloc[rows], pd.DataFrame(rates, factors.index[rows])], axis=1)
        is_off = distances > np.log(_FAR_OFF)
        return cls(
            quantiles=pd.Series(quantiles, pd.Index(_LEVELS, name="quantile"), name="ratio"),
            worst=worst,
            exposure_off=float(np.average(is_off, weights=exposure)),
            premium_off=float(np.average(is_off, weights=exposure * np.maximum(model, tariff))),
        )

    @property
    def summary(self) -> str:
        """How much of the book is far off, as a sentence."""
        return (
            f"The tariff is over 25% from the model for {self.exposure_off:.1%} of the exposure "
            f"and {self.premium_off:.1%} of the premium."
        )

    @property
    def complaint(self) -> str | None:
        """What to warn of, if too much of the book is far off."""
        if max(self.exposure_off, self.premium_off) <= _TOLERATED_SHARE:
            return None
        named = []
        for label, row in self.worst.head(_NAMED_ROWS).iterrows():
            values = ", ".join(
                f"{name} {cell_text(value)}" for name, value in row.iloc[:-3].items()
            )
            named.append(f"row {label} ({values}) at {row.iloc[-1]:.2f} times")
        return (
            f"{self.summary} The worst are {'; '.join(named)}. See `tariff.errors`, and allow more "
            "`pairs` or finer `bands`."
        )

    def __repr__(self) -> str:
        quantiles = self.quantiles.rename("{:.0%}".format).to_frame().T.round(3)
        text = f"Tariff over model, by exposure\n{quantiles.to_string(index=False)}"
        if self.worst.empty:
            return text
        return f"{text}\n\nThe worst rows\n{self.worst.to_string(float_format='{:,.5g}'.format)}"
