"""The responses as observed variables, with the classes summed out.

By the chain rule, each response is a mixture whose weights are the class probabilities given the
responses before it. So their densities multiply to ours, and their draws share a class.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmoe.arrays import Array, Tensor
from bayesmoe.data.rows import Observations, Rows
from bayesmoe.experts import Expert
from bayesmoe.experts.program import Primitive, natively
from bayesmoe.experts.random_variables import call_back_quietly
from bayesmoe.forecast.window import InWindow
from bayesmoe.likelihood.layout import Layout
from bayesmoe.probabilistic.inputs import (
    AT_LEAST,
    AT_MOST,
    BETWEEN,
    EXACTLY,
    Inputs,
    field_name,
    named_conditions,
)
from bayesmoe.probabilistic.variables import pymc_name
from bayesmoe.schema.observations import adjusted
from bayesmoe.spec.response import Key, columns_of, label_of

_FORMULAS = {AT_LEAST: "log_at_least", AT_MOST: "log_at_most", BETWEEN: "log_between"}


def _chance(
    expert: Any, kinds: Tensor, low: Tensor, high: Tensor, typical: dict[int, Any]
) -> Tensor:
    """The log chance of each row's interval. Rows of another kind are given `typical` ends.

    A switch passes on the NaN gradient of a dead branch, so no branch may see an impossible value.
    """
    logs = pt.zeros(())
    for kind, (first, last) in typical.items():
        chosen = pt.eq(kinds, kind)[..., None]
        ends = pt.switch(chosen, low[..., None], first), pt.switch(chosen, high[..., None], last)
        arguments = {AT_LEAST: ends[:1], AT_MOST: ends[1:]}.get(kind, ends)
        logs = pt.switch(chosen, getattr(expert, _FORMULAS[kind])(*arguments), logs)
    return logs


def _typical(kinds: Array, low: Array, high: Array) -> dict[int, Any]:
    found = {kind: np.argmax(kinds == kind) for kind in _FORMULAS if np.any(kinds == kind)}
    return {
        kind: (np.nan_to_num(low[k], neginf=0), np.nan_to_num(high[k], posinf=0))
        for kind, k in found.items()
    }


@dataclass(frozen=True)
class _Mixture:
    """One response's functions for `pm.CustomDist`.

    Their arguments are the log weights (rows, classes); the row's weight, kind, recorded value,
    upper end and window; and then each component's parameters, (rows, its classes).
    """

    experts: list[Expert]
    order: Array
    intervals: dict[int, Any]
    windows: dict[int, Any]
    patterns: list[int]
    ordinary: Array

    def _bound(self, values: Any) -> list[Any]:
        rest = iter(values)
        return [
            expert.bind({name: next(rest) for name in expert.settings}) for expert in self.experts
        ]

    def _by_class(self, logs: list[Tensor], values: Any) -> Tensor:
        shapes = [next(iter(own.settings.values())) for own in self._bound(values)]
        return pt.concatenate([own + pt.zeros_like(x) for own, x in zip(logs, shapes)], -1)[
            ..., self.order
        ]

    def log_seen(self, start: Tensor, stop: Tensor, *values: Tensor) -> Tensor:
        """Each class's log chance of the window."""
        kinds = ~pt.isinf(start) + 2 * ~pt.isinf(stop)
        with natively():
            logs = [_chance(own, kinds, start, stop, self.windows) for own in self._bound(values)]
        return self._by_class(logs, values)

    def _joint(self, expert: Any, y: Tensor, kinds: Tensor) -> Tensor:
        logs = pt.zeros(())
        for pattern in self.patterns:
            columns = [y[..., k, None] if pattern >> k & 1 else None for k in range(expert.size)]
            logs = pt.switch(pt.eq(kinds, pattern)[..., None], expert.log_exactly(*columns), logs)
        return logs

    def log_classes(
        self, y: Tensor, kinds: Tensor, recorded: Tensor, upper: Tensor, *rest: Tensor
    ) -> Tensor:
        """Each class's log density. A value other than the one recorded is taken as exact."""
        y, experts = pt.cast(y, "float64"), self._bound(rest[2:])
        with natively():
            if experts[0].joint:
                kinds = pt.switch(pt.all(pt.eq(y, recorded), -1), kinds, max(self.patterns))
                return self._by_class([self._joint(own, y, kinds) for own in experts], rest[2:])
            kinds = pt.switch(pt.eq(y, recorded), kinds, EXACTLY)
            exact = pt.eq(kinds, EXACTLY)[..., None]
            logs = [
                pt.switch(
                    exact,
                    own.log_exactly(pt.switch(exact, y[..., None], self.ordinary)),
                    _chance(own, kinds, y, upper, self.intervals),
                )
                for own in experts
            ]
        total = self._by_class(logs, rest[2:])
        return total - self.log_seen(*rest) if self.windows else total

    def logp(self, y: Tensor, logs: Tensor, weight: Tensor, *rest: Tensor) -> Tensor:
        """Each row's log density, times its weight."""
        joint = logs + self.log_classes(y, *rest)
        return weight * (joint[..., 0] if len(self.order) == 1 else pt.logsumexp(joint, -1))

    def random(self, logs: Array, *rest: Array, rng: Any = None, size: Any = None) -> Array:
        """Uncensored values, inside their windows."""
        size = logs.shape[:-1] if size is None else tuple(size)
        start, stop = (np.broadcast_to(end, size)[..., None] for end in rest[4:6])
        drawn = []
        for expert in self._bound(rest[6:]):
            shape = (*size, np.shape(next(iter(expert.settings.values())))[-1])
            drawn.append(
                (InWindow(expert, start, stop) if self.windows else expert).random(rng, shape)
            )
        classes = self.order[np.argmax(logs + rng.gumbel(size=(*size, len(self.order))), -1)]
        values = (
            np.concatenate(drawn, -1) * (np.arange(len(self.order)) == classes[..., None])
        ).sum(-1)
        return np.moveaxis(values, 0, -1) if self.experts[0].joint else values


def _mixture(
    inputs: Inputs, key: Key, rows: Rows, theta: Tensor, start: Array
) -> tuple[_Mixture, list[Tensor]]:
    """A response's functions, and their arguments from the row's kind on."""
    layout, label, arrays = inputs.layout, pymc_name(label_of(key)), inputs.arrays
    extras = named_conditions(rows.responses[key])
    fields = {field: inputs[field_name(layout, key, field)] for field in extras}
    symbolic = Observations(
        exposure=fields.get("exposure"),
        averaged=fields.get("averaged"),
        given={name: fields[f"column {name}"] for name in rows.responses[key].given},
    )
    experts, values, zero = [], [], pt.zeros_like(inputs["row.weight"])
    for component in layout.components_of(key):
        free = {name: inputs.value(p, theta, start) for name, p in component.free.items()}
        bound = adjusted(component.expert.bind(free), symbolic)
        experts.append(bound.blank())
        across = np.zeros((len(component.classes), 1))
        values += [(value + across + zero).T for value in bound.settings.values()]
    kinds, recorded = arrays[f"{label}.kind"], arrays[f"{label}.recorded"]
    ends = [arrays[field_name(layout, key, end)] for end in ("from", "to") if end in fields]
    joint = experts[0].joint
    mixture = _Mixture(
        experts,
        np.argsort(np.concatenate([own.classes for own in layout.components_of(key)])),
        {} if joint else _typical(kinds, recorded, arrays.get(f"{label}.upper", recorded)),
        _typical(np.isfinite(ends[0]) + 2 * np.isfinite(ends[1]), *ends) if ends else {},
        sorted({*kinds.tolist(), 2 ** len(columns_of(key)) - 1} - {0}),
        recorded[np.argmax(kinds == EXACTLY)] if np.any(kinds == EXACTLY) else 1.0,
    )
    known = [
        inputs[f"{label}.kind"],
        inputs[f"{label}.recorded"],
        inputs.get(f"{label}.upper", zero),
    ]
    return mixture, [*known, fields.get("from", zero), fields.get("to", zero), *values]


def observe(layout: Layout, rows: Rows, theta: Tensor, start: Array) -> None:
    """Adds the data and an observed variable for each response to the current model."""
    call_back_quietly(Primitive)
    inputs, responses = Inputs(layout, rows), layout.model.responses
    # Covariates come first, so that each response's log-likelihood is given them.
    keys = sorted(
        responses, key=lambda k: (k not in layout.model.covariates, responses[k].incomplete)
    )
    mixtures = {key: _mixture(inputs, key, rows, theta, start) for key in keys}
    weight = inputs["row.weight"]
    logs = pt.zeros_like(weight)[:, None]
    if layout.classes > 1:
        selecting = (m for key, m in mixtures.items() if m[0].windows and not responses[key].claims)
        gate = logs + inputs.value(layout.gate, theta, start).T
        logs = reduce(pt.add, (own.log_seen(*arguments[3:]) for own, arguments in selecting), gate)
    for key, (mixture, arguments) in mixtures.items():
        name, core = pymc_name(label_of(key)), "(n)" if mixture.experts[0].joint else "()"
        sizes = [f"(c{j})" for j, own in enumerate(mixture.experts) for _ in own.settings]
        logs = pt.special.log_softmax(logs, axis=-1) if layout.classes > 1 else logs
        y = pm.CustomDist(
            name,
            logs,
            weight,
            *arguments,
            logp=mixture.logp,
            random=mixture.random,
            signature=f"(k),(),(),{core},(),(),(),{','.join(sizes)}->{core}",
            observed=arguments[1],
            dims=("row", f"{name}.recorded_column")[: arguments[1].ndim],
        )
        y = arguments[1] if key in layout.model.covariates else y  # as regressions read it
        logs = logs + mixture.log_classes(y, *arguments) if layout.classes > 1 else logs
