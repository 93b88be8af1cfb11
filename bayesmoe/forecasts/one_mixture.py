"""The losses of some rows under one mixture of experts, and reading the columns that they need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.checked import with_columns
from bayesmoe.data.columns.rows import Observations, Rows
from bayesmoe.errors import ModelError, Problems
from bayesmoe.experts import Expert, JointExpert, Wrapper
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.lattice import count_masses
from bayesmoe.experts.distributions.mixture import Layer, Mixture, PointMass, Truncated
from bayesmoe.experts.distributions.totals import Aggregate, Compound, Sum
from bayesmoe.forecasts.conditional import Conditional, ImpossibleRows
from bayesmoe.forecasts.cover import ForecastRequest, RowLayer
from bayesmoe.forecasts.targets import Target, count_behind, names_of, regressed_count
from bayesmoe.formulas.terms.products import Encoded
from bayesmoe.likelihood.description.model import Model, key_of
from bayesmoe.likelihood.description.response import Key, columns_of, label_of
from bayesmoe.likelihood.evaluation.shard import Shard
from bayesmoe.likelihood.parameters.layout import Component, Layout
from bayesmoe.likelihood.schema.observations import adjusted, conditions
from bayesmoe.numerics.arrays import Array


def _collapsed(values: Array) -> Array:
    """Just one of the values if all are equal, which lets measures run once for each class."""
    values = np.atleast_1d(values)
    return values[:1] if np.all(values == values[:1]) else values


def paid(loss: Distribution, layer: RowLayer | None) -> Distribution:
    """What a layer pays of a loss."""
    if layer is None:
        return loss
    if isinstance(loss, Mixture):  # so that experts which all rows share are cut just once
        components = [(weights, paid(part, layer)) for weights, part in loss.components]
        return Mixture(components, loss.axes)
    deductible = _collapsed(layer.deductible)
    limit = _collapsed(layer.limit)
    layered = Layer(loss, deductible, limit)
    whole = (deductible == 0) & np.isinf(limit)
    if loss.signed and whole.any():  # a row with no layer may pay less than nothing
        return Mixture([(1.0 * whole, loss), (1.0 * ~whole, layered)], axes=())
    return layered


@dataclass(eq=False)
class MixtureConditional(Conditional):
    """Distributions within classes are (draws, classes, rows or 1).

    Wherever a method takes `classes`, they are a group of those that have the same experts.

    Attributes:
        rows: The covariates, and the responses that are `given`.
        conditions: The exposure and the like, under which each response is forecast.
    """

    layout: Layout
    rows: Rows
    given: list[Key] = field(default_factory=list)
    conditions: dict[Key, Observations] = field(default_factory=dict)
    per_claim: RowLayer | None = None
    per_period: RowLayer | None = None

    def __post_init__(self) -> None:
        self.classes = self.layout.classes
        self._encoded: dict[Component, dict[str, list[Encoded]]] = {}
        self._by_count: dict[tuple[str, int], Self] = {}

    @property
    def model(self) -> Model:
        return self.layout.model

    @cached_property
    def shard(self) -> Shard:
        """The likelihood's tables, of the gate and of the responses that are given."""
        return Shard(self.layout, self.rows, self.given)

    def __len__(self) -> int:
        return len(self.rows)

    def _layer_arrays(self) -> list[Array]:
        layers = [layer for layer in (self.per_claim, self.per_period) if layer]
        return [array for layer in layers for array in layer.arrays()]

    def arrays(self) -> list[Array]:
        conditions = [array for known in self.conditions.values() for array in known.arrays()]
        return [*self.rows.arrays(), *conditions, *self._layer_arrays()]

    def take(self, index: Array | slice) -> Self:
        return replace(
            self,
            rows=self.rows.take(index),
            conditions={key: known.take(index) for key, known in self.conditions.items()},
            per_claim=self.per_claim and self.per_claim.take(index),
            per_period=self.per_period and self.per_period.take(index),
        )

    def gaps(self) -> Gaps:
        return self.layout.schema.gaps(self.rows)

    def varies(self, target: Target) -> bool:
        keys = [key_of(self.model, name) for name in names_of(target)]
        if any(component.keys for key in keys for component in self.layout.components_of(key)):
            return True
        conditions = [array for key in keys for array in self.conditions_of(key).arrays()]
        return any(len(_collapsed(array)) > 1 for array in [*conditions, *self._layer_arrays()])

    def _responsibilities(self, theta: Array) -> Array:
        """The class probabilities, which are NaN where the history is impossible."""
        if self.classes == 1 and not self.given:
            return np.ones((len(theta), 1, len(self)))
        return self.shard.responsibilities(theta[:, : self.layout.size])

    def class_probabilities(self, theta: Array) -> Array:
        probabilities = self._responsibilities(theta)
        if self.given and np.isnan(probabilities[:, 0]).any():
            raise ImpossibleRows
        return probabilities

    def impossible(self, theta: Array) -> Array:
        return np.isnan(self._responsibilities(theta[:1])[0, 0])

    def log_history(self, theta: Array) -> Array:
        if not self.given:
            return np.zeros((len(theta), len(self)))
        return self.shard.pointwise(theta[:, : self.layout.size], self.layout.model.covariates)

    def conditions_of(self, key: Key) -> Observations:
        """The exposure and the like of one response, each as one value if all rows share it."""
        return self.conditions.get(key, Observations()).map(_collapsed)

    def expert(self, theta: Array, key: Key, classes: Array) -> Expert:
        """The expert of one response, bound to its parameters and to the rows' conditions."""
        components = self.layout.components_of(key)
        component = next(found for found in components if classes[0] in found.classes)
        if component not in self._encoded:
            self._encoded[component] = component.encode(self.rows)
        values = component.values(theta, self._encoded[component])
        if len(classes) < len(component.classes):
            chosen = np.searchsorted(component.classes, classes)
            values = {name: value[:, chosen] for name, value in values.items()}
        for name, setting in component.expert.settings.items():
            if isinstance(setting, float):
                values[name] = np.full((len(theta), len(classes), 1), setting)
        conditions = self.conditions_of(key)
        if conditions.exposure is not None:  # `_zero_if_unexposed` handles an exposure of 0
            years = np.where(conditions.exposure > 0, conditions.exposure, 1.0)
            conditions = replace(conditions, exposure=years)
        return adjusted(component.expert.bind(values), conditions)

    def _zero_if_unexposed(self, loss: Distribution, key: Key) -> Distribution:
        exposure = self.conditions_of(key).exposure
        if exposure is None or exposure.all():
            return loss
        unexposed = exposure == 0
        return Mixture([(1.0 * unexposed, PointMass()), (1.0 * ~unexposed, loss)], axes=())

    def summands(self, theta: Array, names: Sequence[str], classes: Array) -> list[Distribution]:
        """Distributions that are independent within a class, and add up to these columns."""
        summands: list[Distribution] = []
        for key in dict.fromkeys(key_of(self.model, name) for name in names):
            expert = self.expert(theta, key, classes)
            if isinstance(expert, JointExpert):
                wanted = [k for k, column in enumerate(columns_of(key)) if column in names]
                summands += expert.total(wanted)
            else:
                summands.append(self._zero_if_unexposed(expert, key))
        return summands

    def claim_count(self, theta: Array, total: Aggregate, classes: Array) -> Expert:
        """The ground-up number of claims, of which truncation of their size hides some."""
        count = self.expert(theta, total.count, classes)
        sizes = self.conditions_of(total.severity)
        if sizes.window_start is None or sizes.window_stop is None:
            return count
        size = self.expert(theta, total.severity, classes)
        log_reported = Truncated(size, sizes.window_start, sizes.window_stop).log_mass
        return count.thinned(np.exp(-log_reported))

    def claim_size(self, theta: Array, total: Aggregate, classes: Array) -> Distribution:
        """One claim. An amount that is 0 just where there is no claim is taken given one."""
        size = self.summands(theta, [total.severity], classes)[0]
        zero_without_claims = self.layout.schema.claimless.get(total.severity) == total.count
        if zero_without_claims and isinstance(size, Wrapper) and size.atom:
            return size.expert
        return size

    def with_count(self, count: str, claims: int) -> Self:
        """The same rows, in which formulas read that many `claims` in the column `count`."""
        rows = self.layout.schema.with_count(self.rows, count, claims)
        return replace(self, rows=rows, given=[])

    def by_count(self, count: Distribution, name: str) -> Iterator[tuple[int, Array, Self]]:
        """Each value of the count in the column `name`, its probability, and the rows given it."""
        for claims, chance in enumerate(count_masses(count)):
            if chance.max() > 0:
                if (name, claims) not in self._by_count:
                    self._by_count[name, claims] = self.with_count(name, claims)
                yield claims, chance, self._by_count[name, claims]

    def _compound(self, theta: Array, total: Aggregate, classes: Array) -> Distribution:
        """The sum of what is paid of each of a period's claims."""
        count = self._zero_if_unexposed(self.claim_count(theta, total, classes), total.count)
        if not regressed_count(self.model, total):
            return Compound([count, paid(self.claim_size(theta, total, classes), self.per_claim)])
        cases: list[tuple[Array, Distribution]] = []
        for claims, chance, counted in self.by_count(count, total.count):
            if claims == 0:
                cases.append((chance, PointMass()))
                continue
            size = paid(counted.claim_size(theta, total, classes), self.per_claim)
            cases.append((chance, Compound([PointMass(claims), size])))
        return Mixture(cases, axes=())

    def _sum(self, theta: Array, names: tuple[str, ...], classes: Array) -> Distribution:
        """The sum of some columns, of which one may be a count that the others are regressed on."""
        count = regressed_count(self.model, names)
        if count is None or count not in names:
            summands = self.summands(theta, names, classes)
            return summands[0] if len(summands) == 1 else Sum(summands)
        others = [name for name in names if name != count]
        counts = self.summands(theta, [count], classes)[0]
        cases: list[tuple[Array, Distribution]] = [
            (chance, Sum([PointMass(claims), *counted.summands(theta, others, classes)]))
            for claims, chance, counted in self.by_count(counts, count)
        ]
        return Mixture(cases, axes=())

    def within_classes(self, theta: Array, target: Target, classes: Array) -> Distribution:
        """What is paid of the target, within each of some classes."""
        if isinstance(target, Aggregate):
            return paid(self._compound(theta, target, classes), self.per_period)
        return paid(self._sum(theta, target, classes), self.per_period)

    def _one_claim(self, theta: Array, total: Aggregate, probabilities: Array) -> Mixture:
        """A claim's size. A class, or a year of n claims, weighs by its expected claims."""
        components = []
        for classes in self.layout.alike:
            count = self.claim_count(theta, total, classes)
            if regressed_count(self.model, total):
                sources = [
                    (claims * chance, counted)
                    for claims, chance, counted in self.by_count(count, total.count)
                    if claims > 0
                ]
            else:
                sources = [(count.cumulants(1)[0], self)]
            for expected_claims, source in sources:
                size = paid(source.claim_size(theta, total, classes), self.per_period)
                components.append((probabilities[:, classes] * expected_claims, size))
        all_claims = sum(weights.sum(1, keepdims=True) for weights, _ in components)
        return Mixture([(weights / all_claims, size) for weights, size in components])

    def forecast(self, theta: Array, target: Target) -> Mixture:
        probabilities = self.class_probabilities(theta)
        names = names_of(target)
        count = count_behind(self.model, names[0]) if len(names) == 1 else None
        if count:
            return self._one_claim(theta, Aggregate(count, names[0]), probabilities)
        groups = self.layout.alike
        if len(groups) == 1:  # which spares a copy of the probabilities
            return Mixture([(probabilities, self.within_classes(theta, target, groups[0]))])
        return Mixture(
            [
                (probabilities[:, classes], self.within_classes(theta, target, classes))
                for classes in groups
            ]
        )


def with_any_count(layout: Layout, frame: pd.DataFrame, count: str) -> pd.DataFrame:
    """The rows with a valid value in the column `count`, since a forecast will set its own."""
    levels = layout.schema.levels.get(count, [1])
    return with_columns(frame, {count: levels[-1]})


def _without_unnamed_columns(
    model: Model, frame: pd.DataFrame, request: ForecastRequest
) -> pd.DataFrame:
    """The rows in which, of a joint response, only the columns that were named are given."""
    named = [*request.given_names, *model.covariates]
    for key in request.given_keys(model):
        if isinstance(key, tuple) and key not in named and label_of(key) not in named:
            frame = with_columns(frame, {name: np.nan for name in key if name not in named})
    return frame


def _forecast_keys(model: Model, request: ForecastRequest) -> tuple[list[Key], list[str]]:
    """The responses that a request forecasts, and those of them that count a size's claims."""
    names = names_of(request.cover.target)
    behind = [] if request.recorded else [count_behind(model, name) for name in names]
    counts = [count for count in behind if count]
    keys = list(dict.fromkeys(key_of(model, name) for name in [*names, *counts]))
    takes_exposure = any(model.responses[key].exposure for key in keys)
    if request.cover.exposure is not None and keys and not takes_exposure:
        raise ModelError("`exposure` needs a response that was fitted with one.")
    return keys, counts


def read_conditional(
    layout: Layout, frame: pd.DataFrame, request: ForecastRequest
) -> MixtureConditional:
    """One mixture, conditional on the rows of `frame`. One error lists all that is wrong there."""
    model = layout.model
    cover = request.cover
    given = request.given_keys(model)
    keys, counts = _forecast_keys(model, request)
    frame = _without_unnamed_columns(model, frame, request)
    per_claim = RowLayer.read(cover.per_claim, frame, "claim_")
    per_period = RowLayer.read(cover.per_period, frame, "")

    # A count that the target is regressed on is forecast too, so its recorded value is not read,
    # unless the history needs it.
    regressor = None if request.recorded else regressed_count(model, cover.target)
    in_history = regressor in given or any(regressor in model.read_by(key) for key in given)
    readable = with_any_count(layout, frame, regressor) if regressor and not in_history else frame
    # A total is built from single claims, whatever number the recorded amount is a mean of.
    of_single_claims = isinstance(cover.target, Aggregate) or regressor is not None

    known: dict[Key, Observations] = {}
    with Problems() as problems:
        with problems.noted():
            rows = layout.schema.read(model, readable, given, keys, selected=request.selected)
        for key in keys:
            with problems.noted():
                response = model.responses[key]
                known[key] = conditions(frame, response, cover.exposure, response.claims in counts)
                if of_single_claims:
                    known[key] = replace(known[key], averaged=None)
    return MixtureConditional(layout, rows, given, known, per_claim, per_period)
