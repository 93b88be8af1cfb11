"""A table after it is checked: plain arrays in named fields."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayesmoe.numerics.arrays import Array, distinct

#: A response: the name of its column, or a tuple of names for a joint one.
type Key = str | tuple[str, ...]


class AxisKey(NamedTuple):
    """Names the cells of a term's axis among the covariates, apart from any column's name."""

    name: str


#: A column that ordinary terms read, or the axis of another term.
type CovariateKey = str | AxisKey


@dataclass(frozen=True)
class Observations:
    """What some rows say of one response. Each array has a value per row.

    A field is `None` where the response has no such option. The conditions of a forecast are
    observations with no `values`.

    Attributes:
        values: One array for each of the response's columns, NaN where it is missing. Of a censored
            value, the lower end of its interval.
        upper: The upper end of that interval.
        window_start, window_stop: The truncation window, ends included.
        exposure: The length of the period.
        averaged: The number of claims of which the value is the mean.
        void: True where there was nothing to observe: no exposure, or no claim to have a size.
        given: The columns that give an expert's parameters, such as a binomial's trials, by name.
    """

    values: tuple[Array, ...] = ()
    upper: Array | None = None
    window_start: Array | None = None
    window_stop: Array | None = None
    exposure: Array | None = None
    averaged: Array | None = None
    void: Array | None = None
    given: dict[str, Array] = field(default_factory=dict)

    def _options(self) -> dict[str, Array]:
        """The optional fields that are set, by name."""
        optional = {
            "upper": self.upper,
            "window_start": self.window_start,
            "window_stop": self.window_stop,
            "exposure": self.exposure,
            "void": self.void,
            "averaged": self.averaged,
        }
        return {name: array for name, array in optional.items() if array is not None}

    def arrays(self) -> list[Array]:
        """Every array. Rows that are equal in all of them are alike."""
        return [*self.values, *self.given.values(), *self._options().values()]

    def map(self, function: Callable[[Array], Array]) -> "Observations":
        return Observations(
            values=tuple(function(column) for column in self.values),
            given={name: function(column) for name, column in self.given.items()},
            **{name: function(array) for name, array in self._options().items()},
        )

    def take(self, index: Array | slice) -> "Observations":
        return self.map(lambda array: array[index])


@dataclass(frozen=True)
class Rows:
    """The checked rows of a table. Each array has a value per row.

    Attributes:
        weights: How many identical rows each stands for.
        covariates: Numbers as they are, and factors and axes as the position of each row's cell.
        responses: What the rows say of each response that was read.
        policyholder: An integer that the rows of one policyholder share. It is `None` where
            that is not known, and each row then counts as a policyholder of its own.
    """

    weights: Array
    covariates: dict[CovariateKey, Array] = field(default_factory=dict)
    responses: dict[Key, Observations] = field(default_factory=dict)
    policyholder: Array | None = None

    def __len__(self) -> int:
        return len(self.weights)

    def arrays(self) -> list[Array]:
        """Every array that a likelihood reads. Rows that are equal in all of them are alike."""
        observed = [array for seen in self.responses.values() for array in seen.arrays()]
        return [*observed, *self.covariates.values()]

    def take(self, index: Array | slice, weights: Array | None = None) -> "Rows":
        """Some of the rows, with their own weights or with new ones."""
        return Rows(
            self.weights[index] if weights is None else weights,
            {key: column[index] for key, column in self.covariates.items()},
            {key: seen.take(index) for key, seen in self.responses.items()},
            None if self.policyholder is None else self.policyholder[index],
        )

    def groups(self, keys: Iterable[CovariateKey]) -> tuple[Array, Array]:
        """Groups rows that are equal in some covariates: each row's group, and each one's first."""
        return distinct([self.covariates[key] for key in keys], len(self))

    def merged(self) -> tuple["Rows", Array]:
        """The distinct rows with their total weights, and each row's place among them.

        A distinct row may stand for several policyholders, so it names none.
        """
        group, first = distinct(self.arrays(), len(self))
        weights = np.bincount(group, self.weights, len(first))
        return replace(self, policyholder=None).take(first, weights), group

    def without(self, keys: Iterable[CovariateKey]) -> "Rows":
        dropped = set(keys)
        kept = {key: column for key, column in self.covariates.items() if key not in dropped}
        return replace(self, covariates=kept)
