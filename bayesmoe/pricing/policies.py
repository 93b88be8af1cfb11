"""A book of policies under one result: its periods, weights, losses and premiums."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import counted, refuse
from bayesmoe.distributions.totals import Aggregate
from bayesmoe.errors import DataError, DataWarning, ModelError, require_choice
from bayesmoe.forecast import targets
from bayesmoe.forecast.ensemble import Ensemble
from bayesmoe.forecast.measures import Forecast
from bayesmoe.forecast.targets import Target

_VALUES = 6e7  # rows × draws in one pass: some seconds
_FEWEST_DRAWS, _MOST_DRAWS = 200, 2000
_TERMS = ("deductible", "limit", "claim_deductible", "claim_limit")


@dataclass(frozen=True, eq=False)
class Policies:
    """Rows with their `weights`, and the `terms` of cover under which the `target` is priced."""

    result: Any
    frame: pd.DataFrame
    weights: Array
    target: Target
    terms: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, result: Any, data: Any, response: Any, weights: str | None = None, **terms: Any
    ) -> "Policies":
        """By default the fitted rows, and the one thing that the model prices."""
        for name in terms:
            require_choice("term of cover", name, _TERMS)
        frame, values = result._weighted(data, weights)
        if not values.any():
            raise DataError("The data has no rows.")
        priced = targets.priced_targets(result.model)
        target = (
            priced[0]
            if response is None and len(priced) == 1
            else targets.target_of(result.model, response)
        )
        return cls(result, frame, values, target, terms)

    def take(self, rows: Array, weights: Array | None = None) -> "Policies":
        """Some of the rows."""
        return replace(
            self,
            frame=self.frame.iloc[rows],
            weights=self.weights[rows] if weights is None else weights,
        )

    def sample(self, most: int) -> "Policies":
        """At most that many rows, picked by their exposure and weighted to stand for all."""
        if len(self.frame) <= most:
            return self
        order = np.random.default_rng(0).permutation(len(self.frame))
        marks = (np.arange(most) + 0.5) / most * self.exposure.sum()
        rows, picks = np.unique(
            order[np.searchsorted(self.exposure[order].cumsum(), marks)], return_counts=True
        )
        return self.take(rows, picks * self.exposure.sum() / most / self.years[rows])

    @property
    def title(self) -> str:
        """What is priced."""
        return targets.title_of(self.target)

    @property
    def exposure_column(self) -> str | None:
        """The column of periods, if the model has one."""
        return targets.exposure_column(self.result.model, self.target)

    @cached_property
    def years(self) -> Array:
        """Each row's period."""
        years = targets.exposures(self.result.model, self.frame, self.target)
        refuse(self.frame.index, ~(years >= 0), f"{self.exposure_column} is missing or negative")
        return years

    @cached_property
    def exposure(self) -> Array:
        """Each row's period times its weight; for the size of a claim, its claims."""
        return (
            self.years
            * self.weights
            * np.nan_to_num(targets.claims_in(self.result.model, self.frame, self.target))
        )

    @property
    def ensemble(self) -> Ensemble:
        """As many of the draws as these rows can afford."""
        return self.result._ensemble.thinned(
            int(np.clip(_VALUES / len(self.frame), _FEWEST_DRAWS, _MOST_DRAWS))
        )

    @property
    def typical(self) -> Ensemble:
        """A cheap stand-in for the draws: the mode, or a few of a stack's."""
        if len(self.result._ensemble.members) > 1:
            return self.result._ensemble.thinned(20)
        return getattr(self.result, "map", self.result)._ensemble

    def forecast(
        self, ensemble: Ensemble, annual: bool = False, frame: pd.DataFrame | None = None
    ) -> Forecast:
        """Of these rows or others, over their own period or one unit of exposure."""
        layers = {
            level: (self.terms.get(f"{prefix}deductible", 0), self.terms.get(f"{prefix}limit"))
            for level, prefix in (("claim", "claim_"), ("total", ""))
            if self.terms.keys() & {f"{prefix}deductible", f"{prefix}limit"}
        }
        if "claim" in layers and not isinstance(self.target, Aggregate):
            raise ModelError("A deductible or limit per claim needs Aggregate(count, severity).")
        exposure = 1.0 if annual and self.exposure_column else None
        return Forecast(
            ensemble,
            self.frame if frame is None else frame,
            self.target,
            (),
            exposure,
            _layers=layers,
        )

    def means(
        self, ensemble: Ensemble, annual: bool = False, frame: pd.DataFrame | None = None
    ) -> Array:
        """Each row's pure premium. Rows that were made up for a calculation raise no warning."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if frame is not None else "default", DataWarning)
            return self.forecast(ensemble, annual, frame).mean()["estimate"].to_numpy()

    def sums(self, codes: Array | None = None) -> Array:
        """The total premium of each group of rows, (draws, groups)."""
        codes = np.zeros(len(self.frame), int) if codes is None else codes
        book, values, size = self.forecast(self.ensemble)._means_by_chunk()
        return book.sums(values, book.membership(codes, codes.max() + 1, self.weights), size)[:, 0]

    @cached_property
    def premiums(self) -> Array:
        """Each row's pure premium for its own period."""
        return self.means(self.ensemble)

    @cached_property
    def rates(self) -> Array:
        """Each row's premium over one common period, by which rows are ranked."""
        if np.ptp(self.years) == 0:
            return self.premiums
        return (
            replace(self.forecast(self.typical), _exposure=float(self.years.max()))
            .mean()["estimate"]
            .to_numpy()
        )

    @cached_property
    def losses(self) -> Array:
        """Each row's recorded loss."""
        if not targets.is_ground_up(self.result.model, self.target):
            raise ModelError(
                "Premiums are for the ground-up loss, and these losses are censored or truncated. "
                "Use plot.density or plot.qq, which compare like with like."
            )
        return targets.losses(self.result.model, self.frame, self.target)

    def observed(self) -> "Policies":
        """The rows that have an exposure and a recorded loss. A size counts once for each claim."""
        rows = np.flatnonzero(~np.isnan(self.losses) & (self.exposure > 0))
        if not len(rows):
            raise DataError(f"{self.title} has no observed value.")
        return self if len(rows) == len(self.frame) else self.take(rows)

    @property
    def counts(self) -> Array:
        """How many times each row's loss and premium count."""
        return self.exposure / np.where(self.years > 0, self.years, 1.0)

    def require_positive(self, premiums: Array, labels: pd.Index) -> None:
        """Factors multiply, so they cannot make 0 or infinity."""
        if np.isinf(premiums).any():
            raise ModelError(
                f"The mean of {self.title} is infinite under some parameters. Price it with a "
                "`claim_limit` or a `limit`."
            )
        if (bad := ~(premiums > 0)).any():
            raise ModelError(
                f"The premium is 0 or negative in {counted(labels, bad)}, which no factors can "
                "give."
            )
