"""What a forecast is asked for: the cover, with its layers, and what is known of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import describe_rows, numbers
from bayesmoe.errors import BadAmount, DataError, ModelError, as_names, require_choice
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.targets import Target
from bayesmoe.likelihood.description.model import Model, key_of
from bayesmoe.likelihood.description.response import Key
from bayesmoe.numerics.arrays import Array

#: Money as a user gives it: one number, one for each row, or the name of a column.
type Amount = float | str | Sequence[float] | np.ndarray | pd.Series

#: The keywords by which users set the layers of a cover.
TERMS = ("deductible", "limit", "claim_deductible", "claim_limit")


@dataclass(frozen=True, eq=False)
class LayerTerms:
    """Of a loss Y, min(max(Y − deductible, 0), limit) is paid. A `limit` is optional."""

    deductible: Amount = 0
    limit: Amount | None = None

    @property
    def is_set(self) -> bool:
        """Whether it differs from the default, under which the whole loss is paid."""
        no_deductible = np.isscalar(self.deductible) and self.deductible == 0
        return self.limit is not None or not no_deductible

    @property
    def follows_rows(self) -> bool:
        """Whether both amounts are numbers or columns, which suit any selection of the rows."""
        return np.ndim(self.deductible) == 0 and (self.limit is None or np.ndim(self.limit) == 0)


@dataclass(frozen=True, eq=False)
class Cover:
    """What is priced.

    Attributes:
        target: The ground-up loss. It is empty where rows are read but nothing is forecast.
        exposure: The period's length, as a number or a column. By default each row's own, or 1.
        per_claim: The layer of each claim of an `Aggregate` that is paid.
        per_period: The layer that is then paid of the period's total.
    """

    target: Target = ()
    exposure: float | str | None = None
    per_claim: LayerTerms = LayerTerms()
    per_period: LayerTerms = LayerTerms()

    def __post_init__(self) -> None:
        if not (isinstance(self.exposure, str | None) or 0 <= self.exposure < np.inf):
            raise ModelError(f"`exposure` is a column or a number from 0, not {self.exposure!r}.")
        if self.per_claim.is_set and not isinstance(self.target, Aggregate):
            raise ModelError(
                "A deductible or limit per claim needs the number of claims and their size: pass "
                "Aggregate(count, severity). For this response itself, use `deductible` and "
                "`limit`."
            )

    @classmethod
    def from_terms(cls, target: Target, terms: Mapping[str, Amount | None]) -> "Cover":
        """The cover that some of the keywords in `TERMS` describe."""
        for name in terms:
            require_choice("term of cover", name, TERMS)

        def layer(prefix: str) -> LayerTerms:
            deductible = terms.get(f"{prefix}deductible")
            return LayerTerms(0 if deductible is None else deductible, terms.get(f"{prefix}limit"))

        return cls(target, per_claim=layer("claim_"), per_period=layer(""))

    @property
    def columns(self) -> list[str]:
        """The columns that its deductibles and limits are read from."""
        layers = (self.per_claim, self.per_period)
        amounts = [amount for layer in layers for amount in (layer.deductible, layer.limit)]
        return list(dict.fromkeys(amount for amount in amounts if isinstance(amount, str)))

    def with_layer(self, deductible: float, limit: float, per_claim: bool) -> "Cover":
        """The cover with just this one layer, on each claim or on the period's total."""
        layer = LayerTerms(deductible, limit)
        if per_claim:
            return replace(self, per_claim=layer, per_period=LayerTerms())
        return replace(self, per_claim=LayerTerms(), per_period=layer)


@dataclass(frozen=True, eq=False)
class RowLayer:
    """A layer on some rows. Each amount holds one value for them all, or one for each."""

    deductible: Array
    limit: Array

    @classmethod
    def read(cls, terms: LayerTerms, frame: pd.DataFrame, prefix: str) -> "RowLayer | None":
        """The checked layer, or `None` if it pays every loss whole.

        `prefix` goes before `deductible` and `limit` in errors.
        """
        deductible = amount_by_row(frame, f"{prefix}deductible", terms.deductible)
        if np.isinf(deductible).any():
            raise ModelError(f"`{prefix}deductible` must be finite.")
        given_limit = np.inf if terms.limit is None else terms.limit
        limit = amount_by_row(frame, f"{prefix}limit", given_limit)
        if not deductible.any() and np.isinf(limit).all():
            return None
        return cls(deductible, limit)

    def arrays(self) -> list[Array]:
        """The amounts that differ from row to row."""
        return [amount for amount in (self.deductible, self.limit) if amount.ndim]

    def take(self, index: Array | slice) -> "RowLayer":
        return RowLayer(taken(self.deductible, index), taken(self.limit, index))


def terms_of(layer: RowLayer | None, index: Array) -> LayerTerms:
    """A layer on some of its rows, as the terms that `RowLayer.read` takes."""
    if layer is None:
        return LayerTerms()
    return LayerTerms(taken(layer.deductible, index), taken(layer.limit, index))


def taken(amount: Array, index: Array | slice) -> Array:
    """An amount for some of the rows, from one for them all or one for each."""
    return amount[index] if amount.ndim else amount


def amount_by_row(frame: pd.DataFrame, name: str, amount: Amount, signed: bool = False) -> Array:
    """The argument `name` as checked floats: one for all rows of `frame`, or one for each.

    A Series is matched to the rows by its labels. Unless `signed`, none may be negative.
    """
    if isinstance(amount, pd.Series) and not amount.index.equals(frame.index):
        if not amount.index.is_unique:
            raise DataError(
                f"`{name}` has repeated labels that are not the rows' own, so it cannot be "
                "matched to them. Pass a column's name, or one value for each row in order."
            )
        amount = amount.reindex(frame.index)
    values = numbers(frame, amount) if isinstance(amount, str) else np.asarray(amount, float)
    if values.shape not in ((), (len(frame),)):
        raise ModelError(f"`{name}` is one number, or one for each of {len(frame):,} rows.")
    bad = np.isnan(values) if signed else ~(values >= 0)
    if not bad.any():
        return values
    problem = f"`{name}` must not be {'missing' if signed else 'negative or missing'}"
    if not values.ndim:
        raise BadAmount(f"{problem}.")
    raise BadAmount(
        f"{problem}. It is in {describe_rows(frame.index, bad)}.", [(problem, frame.index[bad])]
    )


@dataclass(frozen=True, eq=False)
class ForecastRequest:
    """What to forecast of some rows and what is known of them, which decides the columns read.

    Attributes:
        cover: What to forecast, if anything.
        given: The response, or responses, to condition on. A model's covariates always are.
        selected: Whether the rows lay in their truncation windows, as fitted ones did.
        recorded: Whether the target is wanted as it was recorded: a size given its count.
    """

    cover: Cover = field(default_factory=Cover)
    given: str | Sequence[Key] = ()
    selected: bool = False
    recorded: bool = False

    @property
    def given_names(self) -> list[Key]:
        return list(as_names(self.given))

    def given_keys(self, model: Model) -> list[Key]:
        """The keys of the responses to condition on, with the model's covariates."""
        named = [key_of(model, name) for name in self.given_names]
        return list(dict.fromkeys([*named, *model.covariates]))
