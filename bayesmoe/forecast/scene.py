"""A chunk of rows, ready to give its class probabilities and experts under any draws."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.data.rows import Rows
from bayesmoe.distributions.lattice import count_masses
from bayesmoe.distributions.mixture import Fixed, Layer, Mixture
from bayesmoe.distributions.totals import Aggregate, Compound, Sum
from bayesmoe.distributions.window import InWindow
from bayesmoe.experts import Expert
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecast.ensemble import key_of
from bayesmoe.forecast.targets import Target, count_behind, names_of, regressed_count
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.shard import Shard
from bayesmoe.schema.observations import adjusted
from bayesmoe.spec.response import Key, columns_of, label_of


class ImpossibleRows(Exception):
    """Raised by a calculation that finds a row of probability 0."""


def checked_weights(scene: "Scene", theta: Array) -> Array:
    """The scene's class probabilities."""
    weights = scene.weights(theta)
    if scene.given and np.isnan(weights[:, 0]).any():
        raise ImpossibleRows
    return weights


def condition_columns(key: Key, fields: Observations) -> dict[Any, Observations]:
    """A forecast's own exposure and the like, keyed apart from the history's in `Rows`."""
    return {(None, label_of(key)): fields}


def _collapsed(values: Array) -> Array:
    """One value for all rows lets measures run once per class."""
    return values[:1] if np.all(values == values[:1]) else values


class Scene:
    """`rows` hold the covariates, the responses `given`, and any `condition_columns`.

    They may also hold a layer on each claim or on the total, as `("claim", 0)` for its deductible
    and `("claim", 1)` for its limit.
    """

    def __init__(self, layout: Layout, rows: Rows, given: Sequence[Key]) -> None:
        self.layout, self.rows, self.given = layout, rows, given
        self.model: Any = layout.model
        self._encoded: dict[Any, Any] = {}
        self._recounted: dict[tuple[str, int], Scene] = {}

    @cached_property
    def shard(self) -> Shard:
        """The tables of the gate and the history."""
        return Shard(self.layout, self.rows, self.given)

    def weights(self, theta: Array) -> Array:
        """Class probabilities, (draws, classes, rows). NaN where the history is impossible."""
        if self.layout.classes == 1 and not self.given:
            return np.ones((len(theta), 1, len(self.rows)))
        return self.shard.responsibilities(theta)

    def parts(self) -> list["Scene"]:
        """The scene of each model that a forecast draws on."""
        return [self]

    def conditions(self, key: Key) -> Observations:
        """The exposure and the like under which a response is forecast."""
        name: Any = (None, label_of(key))
        return self.rows.responses.get(name, Observations()).map(_collapsed)

    def varies(self, target: Target) -> bool:
        """Whether the experts differ from row to row."""
        keys = [key_of(self.model, name) for name in names_of(target)]
        regressed = any(own.keys for key in keys for own in self.layout.components_of(key))
        values = [v for key in keys for v in self.conditions(key).arrays()]
        return regressed or any(
            len(v) > 1 for v in [*values, *self._layer("claim"), *self._layer("total")]
        )

    def _layer(self, level: str) -> list[Array]:
        columns: Any = self.rows.covariates
        return [_collapsed(columns[level, end]) for end in (0, 1) if (level, end) in columns]

    def _paid(self, loss: Distribution, level: str) -> Distribution:
        if not (ends := self._layer(level)):
            return loss
        if isinstance(loss, Mixture):  # so that experts which all rows share are cut just once
            return Mixture([(w, self._paid(own, level)) for w, own in loss.components], loss.axes)
        return Layer(loss, *ends)

    def expert(self, theta: Array, key: Key, classes: Array) -> Expert:
        """The expert of some like classes, with parameters (draws, classes, rows or 1)."""
        component = next(c for c in self.layout.components_of(key) if classes[0] in c.classes)
        if component not in self._encoded:
            self._encoded[component] = component.encode(self.rows)
        at = (
            np.searchsorted(component.classes, classes)
            if len(classes) < len(component.classes)
            else slice(None)
        )
        values = {n: v[:, at] for n, v in component.values(theta, self._encoded[component]).items()}
        for name, setting in component.expert.settings.items():
            if isinstance(setting, float):
                values[name] = np.full((len(theta), len(classes), 1), setting)
        fields = self.conditions(key)
        if fields.exposure is not None:
            fields = replace(fields, exposure=np.where(fields.exposure > 0, fields.exposure, 1.0))
        return adjusted(component.expert.bind(values), fields)

    def _exposed(self, loss: Distribution, key: Key) -> Distribution:
        exposure = self.conditions(key).exposure
        idle = np.zeros(1, bool) if exposure is None else exposure == 0
        return (
            Mixture([(1.0 * idle, Fixed()), (1.0 * ~idle, loss)], axes=()) if idle.any() else loss
        )

    def pieces(self, theta: Array, names: Sequence[str], classes: Array) -> list[Any]:
        """Independent distributions that add up to these columns, within each class."""
        pieces: list[Distribution] = []
        for key in dict.fromkeys(key_of(self.model, name) for name in names):
            expert: Any = self.expert(theta, key, classes)
            if expert.joint:
                pieces += expert.total([k for k, c in enumerate(columns_of(key)) if c in names])
            else:
                pieces.append(self._exposed(expert, key))
        return pieces

    def claims(self, theta: Array, target: Aggregate, classes: Array) -> Expert:
        """The ground-up number of claims, of which a window on their size reports only some."""
        count, ends = self.expert(theta, target.count, classes), self.conditions(target.severity)
        if ends.window_start is None:
            return count
        size = self.expert(theta, target.severity, classes)
        return count.thinned(np.exp(-InWindow(size, ends.window_start, ends.window_stop).log_seen))

    def size(self, theta: Array, target: Aggregate, classes: Array) -> Distribution:
        """One claim. An amount that is 0 just where there is no claim is taken given one."""
        size = self.pieces(theta, [target.severity], classes)[0]
        claimless = self.layout.schema.claimless.get(target.severity) == target.count
        return size.expert if claimless and size.atom else size

    def recounted(self, count: str, value: int) -> "Scene":
        """The scene in which formulas read that many claims."""
        if (count, value) not in self._recounted:
            self._recounted[count, value] = self._with_count(count, value)
        return self._recounted[count, value]

    def _with_count(self, count: str, value: int) -> "Scene":
        return Scene(self.layout, self.layout.schema.with_count(self.rows, count, value), ())

    def by_count(self, count: Distribution, name: str) -> Iterator[tuple[int, Array, "Scene"]]:
        """Each value of a count, its chance, and the scene given it."""
        for n, mass in enumerate(count_masses(count)):
            if mass.max() > 0:
                yield n, mass, self.recounted(name, n)

    def _total(self, theta: Array, target: Aggregate, classes: Array) -> Distribution:
        count = self._exposed(self.claims(theta, target, classes), target.count)

        def compound(claims: Distribution, scene: Scene) -> Distribution:
            return Compound([claims, self._paid(scene.size(theta, target, classes), "claim")])

        if not regressed_count(self.model, target):
            return compound(count, self)
        by_count = self.by_count(count, target.count)
        return Mixture(
            [(p, compound(Fixed(n), own) if n else Fixed()) for n, p, own in by_count], ()
        )

    def _sum(self, theta: Array, names: tuple[str, ...], classes: Array) -> Distribution:
        count = regressed_count(self.model, names)
        if count in names:
            rest = [name for name in names if name != count]
            by_count = self.by_count(self.pieces(theta, [count], classes)[0], count)
            return Mixture(
                [(p, Sum([Fixed(n), *own.pieces(theta, rest, classes)])) for n, p, own in by_count],
                (),
            )
        pieces = self.pieces(theta, names, classes)
        return pieces[0] if len(pieces) == 1 else Sum(pieces)

    def loss(self, theta: Array, target: Target, classes: Array) -> Distribution:
        """The target's distribution within each of some like classes."""
        if isinstance(target, Aggregate):
            return self._paid(self._total(theta, target, classes), "total")
        return self._paid(self._sum(theta, target, classes), "total")

    def mixture(self, theta: Array, target: Target, weights: Array) -> Mixture:
        """The target's distribution under these class probabilities."""
        groups = self.layout.alike
        shares = [weights] if len(groups) == 1 else [weights[:, group] for group in groups]
        return Mixture([(w, self.loss(theta, target, g)) for w, g in zip(shares, groups)])

    def _one_claim(self, theta: Array, total: Aggregate, weights: Array) -> Mixture:
        """A claim comes from a class, or from a year of n claims, as often as those have one."""
        parts = []
        for group in self.layout.alike:
            count = self.claims(theta, total, group)
            cases = [(count.cumulants(1)[0], self)]
            if regressed_count(self.model, total):
                cases = [(n * p, own) for n, p, own in self.by_count(count, total.count) if n]
            parts += [
                (weights[:, group] * n, self._paid(own.size(theta, total, group), "total"))
                for n, own in cases
            ]
        claims = sum(w.sum(1, keepdims=True) for w, _ in parts)
        return Mixture([(w / claims, size) for w, size in parts])

    def forecast(self, theta: Array, target: Target) -> Mixture:
        """The target's distribution in a new period."""
        weights, (name, *more) = checked_weights(self, theta), names_of(target)
        if not more and (count := count_behind(self.model, name)):
            return self._one_claim(theta, Aggregate(count, name), weights)
        return self.mixture(theta, target, weights)
