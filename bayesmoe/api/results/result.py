"""What every result has: its model, its parts and its file."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import pandas as pd

from bayesmoe.data.columns.checked import UserTable
from bayesmoe.data.files.atomic import PathLike
from bayesmoe.errors import ModelError, NoSuchPart
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.pair import FREQUENCY, SEVERITY
from bayesmoe.estimates.storage import save
from bayesmoe.estimates.summaries import parameters
from bayesmoe.likelihood.description.model import Model
from bayesmoe.ratemaking.plots import Plots


class Result(ABC):
    """A model with its parameters.

    Wherever `data` may be left out, it defaults to the rows that were fitted, which a result from
    a file does not hold. Where a method reads recorded losses, a `FrequencySeverity` result takes
    the policies with their `claims`. The one table that `join` makes of them serves too, wherever
    single claims are not needed. `weights` names a column of frequency weights, and defaults to the
    fit's column if the rows have it.
    """

    _estimate: Estimate

    def __init__(self, estimate: Estimate) -> None:
        vars(self)["_estimate"] = estimate

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A result cannot be changed.")

    def __repr__(self) -> str:
        return parameters.described(self._estimate)

    @abstractmethod
    def _result_of(self, part: Estimate) -> Self:
        """A part of the estimate, as a result."""

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._estimate.model

    @property
    def notes(self) -> tuple[str, ...]:
        """How mismatches in the tables were settled, what was chosen by the data, and why."""
        return self._estimate.notes

    @cached_property
    def _parts(self) -> dict[str, Self]:
        return {name: self._result_of(part) for name, part in self._estimate.parts.items()}

    @property
    def parts(self) -> dict[str, Self]:
        """The ordinary result of each part by name, such as `"frequency"` or a peril's."""
        return dict(self._parts)

    def _part(self, name: str) -> Self:
        if name not in self._parts:
            where = " Of several perils, each of `parts` has one." if self._parts else ""
            raise NoSuchPart(f"Only the result of a FrequencySeverity has a `{name}`.{where}")
        return self._parts[name]

    @property
    def frequency(self) -> Self:
        """The same as `parts["frequency"]`."""
        return self._part(FREQUENCY)

    @property
    def severity(self) -> Self:
        """The same as `parts["severity"]`."""
        return self._part(SEVERITY)

    def join(self, policies: UserTable, claims: UserTable | None) -> pd.DataFrame:
        """The policies with their count and amount, matched to the claims as in the fit."""
        return self._estimate.split_if_claims(policies, claims).frame

    def terms(
        self,
        data: UserTable | None = None,
        weights: str | None = None,
        *,
        claims: UserTable | None = None,
    ) -> pd.DataFrame:
        """A row per term: its `effective` parameters, and the `sd` of its effect over the rows.

        The effect is at the mode, on the link scale. Where classes differ, `sd` is their root mean
        square.
        """
        estimate = self._estimate.at_mode().with_user_rows(data, claims, weights)
        return parameters.by_part(estimate, parameters.terms)

    def class_table(
        self,
        data: UserTable | None = None,
        weights: str | None = None,
        interval: float = 0.95,
        *,
        claims: UserTable | None = None,
    ) -> pd.DataFrame:
        """Per class: its size, its covariates' summaries, and its parameters with intervals.

        A fit's intervals are from the curvature at its estimate. A posterior's are its own.
        """
        estimate = self._estimate.lead.with_user_rows(data, claims, weights)
        return parameters.by_part(estimate, lambda leaf: parameters.classes(leaf, interval))

    @property
    def plot(self) -> Plots:
        """The pictures, such as `plot.qq()`."""
        return Plots(self._estimate)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which holds no policy rows. `bayesmoe.load` reads it."""
        save(self._estimate, path)


def estimate_of(result: object) -> Estimate:
    """What a result holds, for the rest of the package. Anything but a result is refused."""
    if not isinstance(result, Result):
        raise ModelError(f"Expected a fit or a posterior, not a {type(result).__name__}.")
    return result._estimate  # noqa: SLF001  (the one door into the public classes)
