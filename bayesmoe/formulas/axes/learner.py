"""The fitted rows, as terms see them while they learn their axes."""

import pandas as pd

from bayesmoe.data.columns.checked import column
from bayesmoe.data.columns.covariates import Quantity, kind_of
from bayesmoe.data.columns.levels import distinct_levels, refuse_stray_words
from bayesmoe.errors import DataError
from bayesmoe.formulas.axes.bands import Bands
from bayesmoe.formulas.axes.base import evaluated, plain_column
from bayesmoe.formulas.axes.expressions import expression
from bayesmoe.formulas.axes.levels import Levels
from bayesmoe.numerics.arrays import Array


class NumericColumns(dict[str, Array]):
    """A table's covariates as numbers, each read when it is first asked for.

    `quantities` says how to read each. One that it lacks is learnt from the table, and added to it.
    """

    def __init__(self, frame: pd.DataFrame, quantities: dict[str, Quantity]) -> None:
        self.frame = frame
        self.quantities = quantities

    def __missing__(self, name: str) -> Array:
        if name not in self.quantities:
            self.quantities[name] = Quantity.learn(self.frame, name)
        self[name] = self.quantities[name].read(self.frame, name)
        return self[name]


class Learner:
    """The rows that terms learn from. It makes each axis once.

    A method's `term` is the one that asks, as an error should name it.
    """

    def __init__(self, numbers: NumericColumns, weights: Array) -> None:
        self.frame = numbers.frame
        self.numbers = numbers
        self.weights = weights
        self._bands: dict[str, Bands] = {}
        self._levels: dict[tuple[str, ...], Levels] = {}

    def is_factor(self, argument: str) -> bool:
        """Whether an argument is text, categories or `C` of a column."""
        name = expression(argument).bare
        if name is None:
            return plain_column(argument) is not None
        values = column(self.frame, name)
        if kind_of(values) != "factor":
            return False
        advice = f"Correct it, or write C({argument}) if the column is a factor."
        refuse_stray_words(values, name, distinct_levels(values, name), advice)
        return True

    def require_number(self, argument: str, term: object) -> None:
        """Refuse an argument that is a factor."""
        if self.is_factor(argument):
            raise DataError(
                f"{term} needs numbers, but {argument} holds text or categories. Convert it to "
                f"numbers, or pool its levels as (1 | {argument})."
            )

    def values(self, argument: str, term: object) -> Array:
        """Each row's value of an argument that must be a number. It is NaN where missing."""
        self.require_number(argument, term)
        return evaluated(argument, self.frame, self.numbers)

    def bands(self, argument: str, term: object) -> Bands:
        """The bands of a number."""
        if argument not in self._bands:
            self._bands[argument] = Bands.learn(argument, self.values(argument, term), self.weights)
        return self._bands[argument]

    def levels(self, *arguments: str) -> Levels:
        """The levels of a factor, or of several nested ones, the outermost first."""
        if arguments not in self._levels:
            learnt = Levels.learn(list(arguments), self.frame, self.numbers, self.weights)
            self._levels[arguments] = learnt
        return self._levels[arguments]
