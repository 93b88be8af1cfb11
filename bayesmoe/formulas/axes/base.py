"""What every axis has, and how a term's argument is read from a table."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import refuse
from bayesmoe.data.columns.rows import AxisKey
from bayesmoe.errors import DataError
from bayesmoe.formulas.axes.expressions import columns_read, expression
from bayesmoe.numerics.arrays import Array

#: Gives a column's values as numbers.
type Numbers = Mapping[str, Array]


def plain_column(argument: str) -> str | None:
    """The column's name, if the argument is just a column or `C` of one."""
    parsed = expression(argument)
    if parsed.bare:
        return parsed.bare
    if parsed.factors and parsed.functions == {"C"}:
        return parsed.columns[0]
    return None


def evaluated(argument: str, frame: pd.DataFrame, numbers: Numbers) -> Array:
    """An argument as floats: NaN where a column is missing, and refused where it is not finite."""
    parsed = expression(argument)
    try:
        values = np.broadcast_to(np.asarray(parsed.evaluate(numbers), float), len(frame))
    except DataError:
        raise
    except (ValueError, TypeError, ArithmeticError):
        raise DataError(f"{argument} does not give one number for each row.") from None
    missing = np.any([np.isnan(numbers[name]) for name in parsed.columns], axis=0)
    advice = f"Check {', '.join(parsed.columns)}."
    refuse(frame.index, ~np.isfinite(values) & ~missing, f"{argument} is not finite", advice)
    return np.where(missing, np.nan, values)


@dataclass(frozen=True, eq=False)
class Axis:
    """One or more arguments of a term, as one covariate of `Rows`.

    All fields are plain JSON. Files hold them, and the name of the subclass.
    """

    arguments: list[str]

    @property
    def name(self) -> str:
        """Its name in a file. Terms that read the same arguments alike share one axis."""
        return f"{type(self).__name__}({'/'.join(self.arguments)})"

    @property
    def key(self) -> AxisKey:
        """Its key among the covariates of `Rows`."""
        return AxisKey(self.name)

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that it reads."""
        return columns_read(self.arguments)

    @property
    def title(self) -> str:
        """Its arguments as a table or a plot names them."""
        return "/".join(plain_column(argument) or argument for argument in self.arguments)

    @property
    def size(self) -> int:
        """The number of cells."""
        raise NotImplementedError

    @property
    def labels(self) -> pd.Index:
        """What each cell holds."""
        raise NotImplementedError

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        """The cell of each row of a table, whose numeric columns `numbers` gives."""
        raise NotImplementedError

    def gaps(self, cells: Array) -> dict[str, Array]:
        """From each row's cell, masks of those that are `"missing"`, or `"unseen"` in fitting."""
        return {}

    def to_plain(self) -> dict[str, Any]:
        """The axis as JSON."""
        return {"kind": type(self).__name__, **asdict(self)}


def axis_from_plain(plain: dict[str, Any]) -> Axis:
    """The inverse of `Axis.to_plain`."""
    kinds = {kind.__name__: kind for kind in Axis.__subclasses__()}
    fields = dict(plain)
    kind = kinds[fields.pop("kind")]
    return kind(**fields)


@dataclass(frozen=True, eq=False)
class Values(Axis):
    """A number as it is, which must be finite. It has no cells: `read` gives the values."""

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        (argument,) = self.arguments
        values = evaluated(argument, frame, numbers)
        advice = "An offset or a trend needs a value in every row."
        refuse(frame.index, np.isnan(values), f"{argument} is missing", advice)
        return values
