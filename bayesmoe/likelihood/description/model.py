"""A model as a tree of named parts, and what can be asked of any such tree."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.reading import Reading
from bayesmoe.data.columns.checked import has_column, numbers, with_zeros_for_blanks
from bayesmoe.errors import require_choice
from bayesmoe.likelihood.description.response import Key, Response, columns_of, label_of
from bayesmoe.numerics.arrays import Array

#: A few rows that are scored may lack zeros by chance, so fewer blanks than this are just unknown.
#: The number trades a false alarm on a short table against a missed left join.
_FEWEST_BLANKS = 20


class Model(ABC):
    """An immutable description of a model. It holds no data.

    A leaf of the tree is one mixture, a `Description`. Any other node joins its `parts` in one
    way, as a `Pair` joins a count with a size.

    Attributes:
        covariates: Those keys of `responses` that forecasts condition on.
    """

    covariates: tuple[Key, ...]

    @property
    @abstractmethod
    def parts(self) -> dict[str, "Model"]:
        """The models that this one joins, by name. A single mixture has none."""

    @property
    @abstractmethod
    def responses(self) -> dict[Key, Response]:
        """Each modelled column, or tuple of columns, with its `Response`."""

    @property
    @abstractmethod
    def rating_factors(self) -> list[str]:
        """The covariates that move a premium."""

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """Every column of the data that the model reads."""

    @abstractmethod
    def read_by(self, key: Key) -> list[str]:
        """The columns that the formulas of one response read."""

    @abstractmethod
    def with_part(self, name: str, part: "Model") -> Self:
        """The model with another in place of one of its parts."""

    @abstractmethod
    def split(self, policies: Experience, claims: pd.DataFrame | None) -> Experience:
        """Observed policies with their recorded responses, and with the rows of each part."""

    @abstractmethod
    def to_read(self, reading: Reading, has_claims: bool) -> Self:
        """The model with these settings in place of its own, for one table or for two."""

    @property
    def totals(self) -> bool:
        """Whether a policy's amount is its total, where the response is the size of one claim."""
        return False

    def with_blanks_read(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Observed rows with 0 in the empty cells of each response that has `blanks="zero"`."""
        for key, response in self.responses.items():
            if isinstance(key, str) and has_column(frame, key):
                response.refuse_blanks_for_zeros(frame, key, _FEWEST_BLANKS)
                if response.blanks == "zero":
                    frame = with_zeros_for_blanks(frame, key)
        return frame

    @property
    def outcomes(self) -> list[Key]:
        """The keys of `responses` that are not covariates."""
        return [key for key in self.responses if key not in self.covariates]

    @property
    def outcome_columns(self) -> list[str]:
        """The columns of the responses that are not covariates."""
        return [name for key in self.outcomes for name in columns_of(key)]

    @property
    def covariate_columns(self) -> list[str]:
        """The columns of the covariates that have a distribution."""
        return [name for key in self.covariates for name in columns_of(key)]

    @property
    def counts(self) -> list[str]:
        """The responses that are counts."""
        experts = {key: self.responses[key].listed[0] for key in self.outcomes}
        return [
            str(key)
            for key, expert in experts.items()
            if expert.discrete and not expert.categorical
        ]

    @property
    def priced_columns(self) -> list[str]:
        """The columns of the responses that have a mean."""
        keys = [key for key in self.outcomes if not self.responses[key].listed[0].categorical]
        return [name for key in keys for name in columns_of(key)]


class CountAndSize(Model):
    """A model of a period's number of claims and of their size, which prices their total."""

    reading: Reading

    covariates = ()

    @property
    @abstractmethod
    def count(self) -> str:
        """The column of counts."""

    @property
    @abstractmethod
    def amount(self) -> str:
        """The column of amounts."""

    @property
    @abstractmethod
    def size(self) -> Response:
        """The response of one claim's amount."""

    @property
    def totals(self) -> bool:
        return bool(self.reading.totals)

    @property
    def counts(self) -> list[str]:
        """The count alone, even if amounts are whole numbers too."""
        return [self.count]

    def total_losses(self, policies: pd.DataFrame) -> Array:
        """Each policy's total loss, from its recorded count and amount."""
        counts = numbers(policies, self.count)
        amounts = numbers(policies, self.amount)
        return np.where(counts > 0, amounts if self.totals else counts * amounts, counts)


def key_of(model: Model, name: Key) -> Key:
    """The key of the response that has this column, key or label."""
    for key in model.responses:
        if isinstance(name, str | tuple) and name in (*columns_of(key), key, label_of(key)):
            return key
    known = [column for key in model.responses for column in columns_of(key)]
    require_choice("response", name, known)
    raise AssertionError("A known column belongs to a response.")


def response_of(model: Model, name: Key) -> Response:
    """The response that has this column."""
    return model.responses[key_of(model, name)]
