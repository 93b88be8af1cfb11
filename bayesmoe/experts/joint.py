"""What experts for several columns have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError
from bayesmoe.experts.base import Expert
from bayesmoe.experts.parameters import Parameter


class JointExpert(Expert, abstract=True):
    """An expert for `size` columns, which it learns from the model.

    `log_exactly` takes one argument per column, `None` where that column is missing. `guess`
    takes, and `random` returns, an array with the columns on its first axis.
    """

    joint = True
    size = 2

    def __init__(self, *values: Any, **named: Any) -> None:
        while self.size < 10 and not named.keys() <= self.parameters.keys():
            self.size += 1
        if not named.keys() <= self.parameters.keys():
            self.size = 2
        super().__init__(*values, **named)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.parameters_for(self.size)

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        """The parameters for that many columns."""
        raise NotImplementedError

    def resolve(self, columns: Sequence[str], levels: Sequence[Any] | None) -> Expert:
        resolved = self.bind({})
        resolved.size = len(columns)
        if len(columns) < 2 or not self.arguments().keys() <= resolved.parameters.keys():
            raise ModelError(f"{self!r} does not fit the columns {tuple(columns)}.")
        resolved.settings = {name: self.settings.get(name) for name in resolved.parameters}
        return resolved

    def for_values(self, values: Mapping[str, Any]) -> tuple[Expert, dict[str, Any]]:
        sizes = (n for n in range(self.size, 11) if values.keys() <= self.parameters_for(n).keys())
        return self.resolve([""] * next(sizes, self.size), None), dict(values)

    def total(self, columns: Sequence[int]) -> list[Expert]:
        """Independent one-column experts that add up to the sum of these columns."""
        raise NotImplementedError

    def covariance(self, first: int, second: int) -> Array:
        """The covariance of two different columns."""
        raise NotImplementedError
