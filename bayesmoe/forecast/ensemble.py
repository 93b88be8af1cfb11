"""The draws that forecasts run over, and their summary as an estimate with an interval."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError, require_choice, require_level, warn
from bayesmoe.likelihood.layout import Layout
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Key, columns_of, label_of


@dataclass(frozen=True, eq=False)
class Member:
    """Draws of one model's θ, (draws, entries)."""

    layout: Layout
    theta: Array

    @property
    def model(self) -> Any:
        """The model that forecasts are asked of."""
        return self.layout.model


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Equally likely draws, from one model or from a stack of several. A fit is a `point`."""

    members: tuple[Member, ...]
    chains: int = 1
    point: bool = False

    @classmethod
    def at(cls, layout: Layout, theta: Array) -> "Ensemble":
        """The ensemble of one θ."""
        return cls((Member(layout, theta[None]),), point=True)

    def __len__(self) -> int:
        return sum(len(member.theta) for member in self.members)

    @property
    def model(self) -> Description:
        """The first member's model. All have the same responses."""
        return self.members[0].model

    def take(self, chosen: Array) -> "Ensemble":
        """Some of the draws, by sorted position."""
        ends = np.cumsum([0, *(len(member.theta) for member in self.members)])
        members = [
            replace(member, theta=member.theta[chosen[(chosen >= a) & (chosen < b)] - a])
            for member, a, b in zip(self.members, ends, ends[1:])
        ]
        return Ensemble(tuple(m for m in members if len(m.theta)), point=self.point)

    def thinned(self, most: int) -> "Ensemble":
        """At most that many draws, evenly spaced."""
        return self if len(self) <= most else self.take(np.arange(most) * len(self) // most)

    def labelled(self, values: Array, index: pd.Index, dimension: str = "row") -> Any:
        """Values (draws, rows) as a DataArray over (chain, draw, row)."""
        import xarray as xr

        shaped = values.reshape(self.chains, len(values) // self.chains, len(index))
        coords = {dimension: index.to_flat_index().rename(None)}
        return xr.DataArray(shaped, dims=("chain", "draw", dimension), coords=coords)


class Summary:
    """Collects `estimate`, and unless `point` the interval, for rows that arrive in chunks."""

    def __init__(self, point: bool, interval: float) -> None:
        require_level("`interval`", interval)
        self.columns = ["estimate"] if point else ["estimate", "lower", "upper"]
        self.levels = np.array([1 - interval, 1 + interval]) / 2
        self.partly_infinite = 0.0

    def __call__(self, values: Array) -> Array:
        """(columns, rows) from (draws, rows)."""
        estimate = values.mean(0)
        if not np.isfinite(estimate).all():
            if np.isnan(values).any():
                raise ModelError("This measure is undefined, or overflows, at some parameters.")
            shares = np.isinf(values).mean(0)
            self.partly_infinite = max(self.partly_infinite, shares[shares < 1].max(initial=0))
        if len(self.columns) == 1:
            return estimate[None]
        # NumPy's quantile is several times slower than its sort, and turns inf into NaN.
        ordered = np.ascontiguousarray(values.T)
        ordered.sort(axis=1)
        position = self.levels * (len(values) - 1)
        below, above = (
            ordered[:, np.floor(position).astype(int)],
            ordered[:, np.ceil(position).astype(int)],
        )
        with np.errstate(invalid="ignore"):
            ends = np.where(below == above, below, below + (above - below) * (position % 1))
        return np.vstack([estimate, ends.T])

    def frame(self, summarised: Array, index: pd.Index) -> pd.DataFrame:
        """The result, with a warning if only some draws were infinite."""
        if self.partly_infinite:
            warn(
                f"This measure is infinite in up to {self.partly_infinite:.2%} of the draws, so "
                "its estimate is inf. A limit or a quantile is always finite.",
                UserWarning,
            )
        return pd.DataFrame(summarised.T, index=index, columns=self.columns)


def key_of(model: Description, name: Any) -> Key:
    """The response that holds a column."""
    keys = {
        column: key for key in model.responses for column in (*columns_of(key), key, label_of(key))
    }
    if not isinstance(name, str | tuple) or name not in keys:
        require_choice("response", name, [c for key in model.responses for c in columns_of(key)])
    return keys[name]
