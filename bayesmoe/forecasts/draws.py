"""The draws of the parameters that forecasts run over."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmoe.forecasts.conditional import Conditional
from bayesmoe.forecasts.cover import ForecastRequest
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.seeds import Seed, stream

if TYPE_CHECKING:
    from xarray import DataArray


@dataclass(frozen=True, eq=False)
class ModelDraws(ABC):
    """Draws of one model's θ, (draws, entries). Each kind of model has its own subclass."""

    theta: Array

    @property
    @abstractmethod
    def model(self) -> Model:
        """The model that forecasts are asked of."""

    @property
    def rating_factors(self) -> list[str]:
        """The covariates that move its premiums."""
        return self.model.rating_factors

    @abstractmethod
    def conditional(self, frame: pd.DataFrame, request: ForecastRequest) -> Conditional:
        """The model, conditional on what the request reads of some rows."""

    @abstractmethod
    def simulate(
        self, data: pd.DataFrame | int, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        """The rows `data`, or that many new rows, with their responses drawn under the first θ."""

    @abstractmethod
    def simulate_claims(
        self, frame: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        """The single claims behind what `simulate` draws, each under its policy's label."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Equally likely draws, from one model or from each of a stack's.

    Attributes:
        chains: How many chains of equal length they came in.
        point: Whether they are a single point estimate, which gives no interval.
    """

    members: tuple[ModelDraws, ...]
    chains: int = 1
    point: bool = False

    def __len__(self) -> int:
        return sum(len(member.theta) for member in self.members)

    @property
    def model(self) -> Model:
        """The first member's model. All have the same responses."""
        return self.members[0].model

    @property
    def rating_factors(self) -> list[str]:
        """The covariates that move any member's premiums."""
        return list(dict.fromkeys(name for each in self.members for name in each.rating_factors))

    def by_member(self, positions: Array) -> list[Array]:
        """Positions among all the draws, as positions among each member's own."""
        places = []
        start = 0
        for member in self.members:
            stop = start + len(member.theta)
            places.append(positions[(positions >= start) & (positions < stop)] - start)
            start = stop
        return places

    def take(self, positions: Array) -> "Draws":
        """The draws at some sorted positions."""
        members = [
            replace(member, theta=member.theta[places])
            for member, places in zip(self.members, self.by_member(positions))
            if len(places)
        ]
        return Draws(tuple(members), point=self.point)

    def thinned(self, most: int) -> "Draws":
        """At most `most` draws, evenly spaced."""
        return self if len(self) <= most else self.take(evenly_spaced(len(self), most))

    def pick(self, rng: np.random.Generator) -> ModelDraws:
        """One draw at random."""
        return self.take(rng.integers(len(self), size=1)).members[0]

    def simulate(
        self, data: pd.DataFrame | int, seed: Seed, ground_up: bool = False
    ) -> pd.DataFrame:
        """Rows with their responses drawn, all under one draw of the parameters."""
        rng = stream(seed, "simulate")
        return self.pick(rng).simulate(data, rng, ground_up)

    def simulate_claims(self, frame: pd.DataFrame, seed: Seed, ground_up: bool) -> pd.DataFrame:
        """The single claims behind what `simulate` draws with that seed."""
        rng = stream(seed, "simulate")
        return self.pick(rng).simulate_claims(frame, rng, ground_up)

    def labelled(self, values: Array, index: pd.Index) -> "DataArray":
        """Values (draws, rows) as a DataArray over (chain, draw, row)."""
        import xarray as xr

        by_chain = values.reshape(self.chains, len(values) // self.chains, len(index))
        labels = index.to_flat_index().rename(None)
        return xr.DataArray(by_chain, dims=("chain", "draw", "row"), coords={"row": labels})


def evenly_spaced(total: int, most: int) -> Array:
    """At most `most` of the positions below `total`, evenly spaced."""
    count = min(total, most)
    return np.arange(count) * total // count
