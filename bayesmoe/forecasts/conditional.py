"""A model conditional on some checked rows, ready to give their losses under any draws."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.forecasts.cover import Cover, ForecastRequest
from bayesmoe.forecasts.targets import Target, count_behind, exposure_column, names_of
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Key
from bayesmoe.numerics.arrays import Array


class ImpossibleRows(Exception):
    """Raised by a calculation that finds a row whose history has probability 0."""


class Conditional(ABC):
    """Each kind of model has its own subclass. Every `theta` is (draws, entries).

    Attributes:
        given: The responses that are conditioned on.
        classes: The number of latent classes.
    """

    given: list[Key]
    classes: int

    @property
    def width(self) -> int:
        """About how many values a forecast holds for each row and draw, which sizes the chunks."""
        return self.classes

    @property
    def scenarios(self) -> list[tuple[float, "Conditional"]]:
        """If it is an average over scenarios, each one's share and model."""
        return []

    @abstractmethod
    def __len__(self) -> int:
        """The number of rows."""

    @abstractmethod
    def arrays(self) -> list[Array]:
        """All the per-row data. Rows that are equal in these arrays have the same forecast."""

    @abstractmethod
    def take(self, index: Array | slice) -> Self:
        """The same for some of the rows."""

    @abstractmethod
    def class_probabilities(self, theta: Array) -> Array:
        """(draws, classes, rows). Raises `ImpossibleRows` if the model rules a history out."""

    @abstractmethod
    def impossible(self, theta: Array) -> Array:
        """Which rows have a history that the first draw rules out."""

    @abstractmethod
    def log_history(self, theta: Array) -> Array:
        """The log-likelihood of what is `given`, but for the covariates, (draws, rows)."""

    @abstractmethod
    def forecast(self, theta: Array, target: Target) -> Mixture:
        """The distribution of what is paid of `target` in a new period, (draws, 1, rows)."""

    @abstractmethod
    def varies(self, target: Target) -> bool:
        """Whether the target's experts differ from row to row, and not only their weights."""

    @abstractmethod
    def gaps(self) -> Gaps:
        """The rows that have a missing value or a new level, in a term that allows it."""


def counting(model: Model, request: ForecastRequest) -> ForecastRequest | None:
    """If a claim's size is asked for, the request for the number of such claims in a period of 1.

    A claim is likelier to come from a case that has many, so cases weigh by that number.
    """
    names = names_of(request.cover.target)
    count = count_behind(model, names[0]) if len(names) == 1 else None
    if count is None:
        return None
    period = 1.0 if exposure_column(model, (count,)) else None
    return replace(request, cover=Cover((count,), period))


def expected_claims(counts: Conditional, theta: Array, count: str) -> Array:
    """The mean of a count, (draws, 1, rows)."""
    return counts.forecast(theta, (count,)).cumulants(1)[0]


def mixed(weights: Sequence[Array], losses: Sequence[Mixture]) -> Mixture:
    """The mixture of some losses, in proportion to their weights, (draws or 1, 1, rows or 1)."""
    total = sum(weights)
    return Mixture(
        [
            (weight / total * of_classes, part)
            for weight, loss in zip(weights, losses)
            for of_classes, part in loss.components
        ]
    )
