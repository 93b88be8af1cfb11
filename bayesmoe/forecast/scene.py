"""A chunk of rows, ready to give its class probabilities and experts under any draws."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.data.columns import Rows
from bayesmoe.errors import ModelError
from bayesmoe.experts import Categorical, Expert
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecast.ensemble import key_of
from bayesmoe.forecast.mixture import Mixture, NoLoss
from bayesmoe.forecast.totals import Aggregate, Compound, Sum
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.observations import Fields, adjusted
from bayesmoe.likelihood.shard import Shard
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Key, columns_of, label_of

#: What to forecast: columns to add up, or a compound total.
type Target = tuple[str, ...] | Aggregate


def target_of(model: Description, response: Any) -> Target:
    """Checks the `response` argument."""
    outcomes = model.outcome_columns
    if response is None and len(outcomes) > 1:
        raise ModelError(
            f"Say which response: one of {', '.join(outcomes)}; a list, for their sum; "
            "or Aggregate(count, severity)."
        )
    if isinstance(response, Aggregate):
        names = [response.count, response.severity]
    else:
        names = list(response) if isinstance(response, list | tuple) else [response or outcomes[0]]
    experts = [model.responses[key_of(model, name)].listed[0] for name in names]
    if not names or len(set(names)) < len(names):
        raise ModelError(f"A total takes each response once, not {response!r}.")
    for name, expert in zip(names, experts):
        if name not in outcomes or isinstance(expert, Categorical):
            raise ModelError(f"{name} cannot be forecast. Choose from: {', '.join(outcomes)}.")
    if isinstance(response, Aggregate) and not experts[0].discrete:
        raise ModelError(f"Aggregate takes a count and then an amount; {names[0]} is no count.")
    return response if isinstance(response, Aggregate) else tuple(names)


def names_of(target: Target) -> tuple[str, ...]:
    """The columns that a target involves."""
    return (target.count, target.severity) if isinstance(target, Aggregate) else target


def condition_columns(key: Key, fields: Fields) -> dict[Any, Array]:
    """A forecast's own exposure and the like, keyed apart from the history's in `Rows`."""
    return {(("forecast", label_of(key)), name): values for name, values in fields.items()}


class Scene:
    """`rows` hold the covariates, the responses `given`, and any `condition_columns`."""

    def __init__(self, layout: Layout, rows: Rows, given: Sequence[Key]) -> None:
        self.layout, self.rows, self.given = layout, rows, given
        self._terms: dict[int, dict[str, Array]] = {}

    @cached_property
    def shard(self) -> Shard:
        """The tables of the gate and the history."""
        return Shard(self.layout, self.rows, self.given)

    def weights(self, theta: Array) -> Array:
        """Class probabilities, (draws, classes, rows). NaN where the history is impossible."""
        return self.shard.responsibilities(theta)

    def conditions(self, key: Key) -> Fields:
        """The exposure and the like under which a response is forecast."""
        own = ("forecast", label_of(key))
        columns = self.rows.columns.items()
        fields = {n[1]: v for n, v in columns if isinstance(n, tuple) and n[0] == own}
        # One value for all rows lets measures run once per class.
        return {name: v[:1] if np.all(v == v[:1]) else v for name, v in fields.items()}

    def varies(self, target: Target) -> bool:
        """Whether the experts differ from row to row."""
        keys = [key_of(self.layout.model, name) for name in names_of(target)]
        regressed = any(part.columns for key in keys for part in self.layout.parts_of(key))
        return regressed or any(len(v) > 1 for k in keys for v in self.conditions(k).values())

    def expert(self, theta: Array, key: Key, classes: Array) -> Expert:
        """The expert of some like classes, with parameters (draws, classes, rows or 1)."""
        part = next(part for part in self.layout.parts_of(key) if classes[0] in part.classes)
        if id(part) not in self._terms:
            self._terms[id(part)] = part.terms(self.rows)
        at = np.searchsorted(part.classes, classes)
        values = {name: v[:, at] for name, v in part.values(theta, self._terms[id(part)]).items()}
        for name, setting in part.expert.settings.items():
            if isinstance(setting, float):
                values[name] = np.full((len(theta), len(classes), 1), setting)
        fields = self.conditions(key)
        if "exposure" in fields:
            fields["exposure"] = np.where(fields["exposure"] > 0, fields["exposure"], 1.0)
        return adjusted(part.expert.bind(values), fields)

    def pieces(self, theta: Array, names: Sequence[str], classes: Array) -> list[Any]:
        """Independent distributions that add up to these columns, within each class."""
        pieces: list[Distribution] = []
        for key in dict.fromkeys(key_of(self.layout.model, name) for name in names):
            expert: Any = self.expert(theta, key, classes)
            idle = self.conditions(key).get("exposure", np.ones(1)) == 0
            if expert.joint:
                pieces += expert.total([k for k, c in enumerate(columns_of(key)) if c in names])
            elif idle.any():
                pieces.append(Mixture([(1.0 * idle, NoLoss()), (1.0 * ~idle, expert)], axes=()))
            else:
                pieces.append(expert)
        return pieces

    def loss(self, theta: Array, target: Target, classes: Array) -> Distribution:
        """The target's distribution within each of some like classes."""
        if isinstance(target, Aggregate):
            return Compound([self.pieces(theta, [n], classes)[0] for n in names_of(target)])
        pieces = self.pieces(theta, target, classes)
        return pieces[0] if len(pieces) == 1 else Sum(pieces)

    def mixture(self, theta: Array, target: Target, weights: Array) -> Mixture:
        """The target's distribution under these class probabilities."""
        groups = self.layout.alike
        shares = [weights] if len(groups) == 1 else [weights[:, group] for group in groups]
        return Mixture([(w, self.loss(theta, target, g)) for w, g in zip(shares, groups)])
