"""The likelihood of a Dask DataFrame. Tables stay on the workers; only θ and sums travel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data import columns as checked
from bayesmoe.data.columns import Rows
from bayesmoe.data.design import Moments
from bayesmoe.data.formulas import parse
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.likelihood import Census, Likelihood
from bayesmoe.likelihood.schema import Schema
from bayesmoe.parallel import remotely
from bayesmoe.spec.description import Description

SAMPLE_ROWS = 200_000


def _compute(function: Callable[..., Any], parts: list[Any], *arguments: Any) -> list[Any]:
    import dask

    return list(dask.compute(*_lazy(function, parts, *arguments)))


def _lazy(function: Callable[..., Any], parts: list[Any], *arguments: Any) -> list[Any]:
    import dask

    task = dask.delayed(_Call(function, arguments), pure=False)
    return [task(part) for part in parts]


class _Call:
    """Opaque to Dask, which would otherwise take the arguments apart in search of tasks."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, part: Any) -> Any:
        return remotely(self.function, part, *self.arguments)


def _digest(
    part: pd.DataFrame, model: Description, weights: str | None, share: float
) -> tuple[pd.DataFrame, Array]:
    """A weighted sample of a partition that holds every level, and the ends of every number."""
    part, w = checked.weighted(part, model.columns, weights)
    sure = np.zeros(len(part), bool)
    factors = {name for formula in model.formulas for name in parse(formula).factors}
    for name in model.columns if len(part) else ():
        values = checked.column(part, name)
        if checked.is_text(values) or name in factors or values.nunique() <= checked.MOST_LEVELS:
            sure |= ~values.duplicated().to_numpy()
            checked.require_few_levels(name, values.nunique())
        else:
            sure[[values.argmin(), values.argmax()]] = True
    kept = sure | (np.random.default_rng(len(part)).random(len(part)) < share)
    return part[kept], (w / np.where(sure, 1.0, share))[kept]


def _rows(part: pd.DataFrame, model: Description, schema: Schema, weights: str | None) -> Rows:
    part, w = checked.weighted(part, model.columns, weights)
    return schema.read(model, part, model.responses, weights=w)


def _moments(part: pd.DataFrame, model: Description, schema: Schema, weights: str | None) -> Any:
    rows = _rows(part, model, schema, weights)
    return schema.moments(rows) if len(rows) else None


def _tables(part: pd.DataFrame, layout: Layout, weights: str | None) -> Likelihood | None:
    rows = _rows(part, layout.model, layout.schema, weights)
    return Likelihood(layout, rows.merged()[0]).compact() if len(rows) else None


def _ask(part: Likelihood | None, question: str, *arguments: Any) -> Any:
    return part and getattr(part, question)(*arguments)


class Partitioned:
    """Answers like a `Likelihood`. Starts and curvature come from `local`, a sample of the rows.

    Dask knows how each partition's tables were made, and makes them again if a worker is lost.
    """

    heavy = False

    def __init__(self, model: Description, data: Any, weights: str | None) -> None:
        import dask

        names = [*model.columns, *([weights] if weights else [])]
        for name in names:
            checked.column(data._meta, name)
        parts = data[list(dict.fromkeys(names))].to_delayed()
        share = min(1.0, SAMPLE_ROWS / max(1, sum(_compute(len, parts))))
        frames, sampled = zip(*_compute(_digest, parts, model, weights, share))
        self.frame = pd.concat(frames)

        def moments(schema: Schema) -> list[Moments]:
            found = filter(None, _compute(_moments, parts, model, schema, weights))
            return [sum(own[1:], own[0]) for own in zip(*found)]

        schema, self.sample = Schema.learn(
            model, self.frame, np.concatenate(sampled), True, moments
        )
        self.layout = Layout(model, schema)
        self.local = Likelihood(self.layout, self.sample.merged()[0])
        self.pilot = self.local.pilot
        self.parts = list(dask.persist(*_lazy(_tables, parts, self.layout, weights)))

    def _ask(self, question: str, *arguments: Any) -> list[Any]:
        answers = _compute(_ask, self.parts, question, *arguments)
        return [answer for answer in answers if answer is not None]

    def evaluate(self, theta: Array, seen: None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""
        values, gradients = zip(*self._ask("evaluate", theta))
        return sum(values), sum(gradients)

    def affordable(self, evaluations: int) -> int:
        """Each evaluation is a pass over the cluster, so a check gets a quarter of them."""
        return evaluations // 4

    def totals(self, theta: Array) -> Array:
        """See `Likelihood.totals`."""
        return sum(self._ask("totals", theta))

    def census(self) -> Census:
        """See `Likelihood.census`."""
        first, *rest = self._ask("census")
        return sum(rest, first)
