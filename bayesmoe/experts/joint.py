"""What experts for several columns have in common."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Self

from bayesmoe.errors import ModelError
from bayesmoe.experts.base import Expert
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.experts.univariate import Univariate
from bayesmoe.numerics.arrays import Array

#: The most columns that are inferred from the names of parameters alone. It ends the search.
_MOST_NAMED_COLUMNS = 10


class JointExpert(Expert, abstract=True):
    """An expert for `size` columns, which it learns from the model.

    `log_exactly` takes one argument per column, `None` where that column is missing. `guess`
    takes, and `random` returns, an array with the columns on its first axis.
    """

    joint = True
    size = 2

    def __init__(self, *values: Any, **named: Any) -> None:
        size = self._size_for(named)
        if size != self.size:
            self.size = size
        super().__init__(*values, **named)

    def _size_for(self, names: Collection[str]) -> int:
        """The fewest columns from `size` up that have all these parameters, or else `size`."""
        for size in range(self.size, _MOST_NAMED_COLUMNS + 1):
            if set(names) <= self.parameters_for(size).keys():
                return size
        return self.size

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.parameters_for(self.size)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (self.size,)

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        """The parameters for that many columns."""
        raise NotImplementedError

    def resolve(self, columns: Sequence[str], levels: Sequence[Hashable] | None) -> Self:
        resolved = self.bind({})
        resolved.size = len(columns)
        if len(columns) < 2 or not self.arguments().keys() <= resolved.parameters.keys():
            raise ModelError(f"{self!r} does not fit the columns {tuple(columns)}.")
        resolved.settings = {name: self.settings.get(name) for name in resolved.parameters}
        return resolved

    def for_values(self, values: Mapping[str, Value]) -> tuple[Self, dict[str, Value]]:
        unnamed_columns = [""] * self._size_for(values)
        return self.resolve(unnamed_columns, None), dict(values)

    def total(self, columns: Sequence[int]) -> list[Univariate]:
        """Independent one-column experts that add up to the sum of the columns at these places."""
        raise NotImplementedError

    def covariance(self, first: int, second: int) -> Array:
        """The covariance of two different columns."""
        raise NotImplementedError


def present_columns(y: Sequence[object]) -> list[int]:
    """The positions of the arguments of a joint `log_exactly` that are not missing."""
    return [column for column, value in enumerate(y) if value is not None]
