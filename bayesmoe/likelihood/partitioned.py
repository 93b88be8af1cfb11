"""The likelihood of a Dask DataFrame. Tables stay on the workers; only θ and sums travel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data import columns as checked
from bayesmoe.data.covariates import kind_of
from bayesmoe.data.levels import MOST_LEVELS
from bayesmoe.data.rows import Rows
from bayesmoe.errors import DataError
from bayesmoe.likelihood.information import Information
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.likelihood import DataLikelihood, Likelihood
from bayesmoe.likelihood.shard import Shard
from bayesmoe.likelihood.summary import DataSummary
from bayesmoe.parallel import remotely
from bayesmoe.schema.learning import learn_schema
from bayesmoe.schema.observations import with_claims_inferred, without_exposure
from bayesmoe.schema.schema import Schema
from bayesmoe.spec.description import Description
from bayesmoe.terms import parse
from bayesmoe.terms.axes import require_few_pooled
from bayesmoe.terms.products import Moments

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


def _informative(
    part: pd.DataFrame, model: Description, weights: str | None
) -> tuple[pd.DataFrame, Array]:
    part, w = checked.weighted(part, model.columns, weights)
    kept = ~without_exposure(part, model.responses)
    return part[kept], w[kept]


def _digest(
    part: pd.DataFrame, model: Description, weights: str | None, share: float
) -> tuple[pd.DataFrame, Array]:
    """A weighted sample of a partition that holds every level, and the ends of every number."""
    part, w = _informative(part, model, weights)
    sure, formulas = np.zeros(len(part), bool), [parse(text) for text in model.formulas]
    factors = {name for formula in formulas for name in formula.ordinary.declared}
    for name in model.columns if len(part) else ():
        values = checked.column(part, name)
        if kind_of(values) == "factor" or name in factors or values.nunique() <= MOST_LEVELS:
            sure |= ~values.duplicated().to_numpy()
            require_few_pooled(name, values.nunique())
        else:
            sure[[values.argmin(), values.argmax()]] = True
    for call in (call for own in formulas for call in own.calls if call.function == "|"):
        sure |= ~part.duplicated([checked.header(part, n) for n in call.columns]).to_numpy()
    kept = sure | (np.random.default_rng(len(part)).random(len(part)) < share)
    return part[kept], (w / np.where(sure, 1.0, share))[kept]


def _rows(part: pd.DataFrame, model: Description, schema: Schema, weights: str | None) -> Rows:
    part, w = _informative(part, model, weights)
    return schema.read(model, part, model.responses, weights=w)


def _moments(part: pd.DataFrame, model: Description, schema: Schema, weights: str | None) -> Any:
    rows = _rows(part, model, schema, weights)
    return schema.moments(rows) if len(rows) else None


def _tables(part: pd.DataFrame, layout: Layout, weights: str | None) -> Likelihood | None:
    rows = _rows(part, layout.model, layout.schema, weights)
    return Likelihood(layout, rows.merged()[0]).compact() if len(rows) else None


def _ask(part: Likelihood | None, question: str, *arguments: Any) -> Any:
    return part and getattr(part, question)(*arguments)


def _refuse_numerals(model: Description, frame: pd.DataFrame) -> None:
    """Dask turns a column of `Decimal`s into text, which a formula would take for a factor."""
    declared = {name for text in model.formulas for name in parse(text).ordinary.declared}
    for name in {n for text in model.formulas for n in parse(text).ordinary.columns} - declared:
        values = checked.column(frame, name)
        if values.dtype == "string" and values.str.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?").all():
            raise DataError(
                f"{name} holds numbers as text, as Dask makes of Decimals. Convert it with "
                f"astype(float), or write C({name}) for a factor."
            )


class Partitioned(DataLikelihood):
    """Answers like a `Likelihood`. Starts and curvature come from `local`, a sample of the rows.

    Dask knows how each partition's tables were made, and makes them again if a worker is lost.
    """

    def __init__(self, model: Description, data: Any, weights: str | None) -> None:
        import dask

        names = [*model.columns, *([weights] if weights else [])]
        for name in names:
            checked.column(data._meta, name)
        parts = data[list(dict.fromkeys(names))].to_delayed()
        share = min(1.0, SAMPLE_ROWS / max(1, sum(_compute(len, parts))))
        frames, sampled = zip(*_compute(_digest, parts, model, weights, share))
        self.frame = pd.concat(frames)
        _refuse_numerals(model, self.frame)
        model = with_claims_inferred(model, self.frame)

        def moments(schema: Schema) -> list[Moments]:
            found = filter(None, _compute(_moments, parts, model, schema, weights))
            return [sum(own[1:], own[0]) for own in zip(*found)]

        schema, self.sample = learn_schema(
            model, self.frame, np.concatenate(sampled), True, moments
        )
        self.layout = Layout(model, replace(schema, weights=weights))
        self._local = Likelihood(self.layout, self.sample.merged()[0])
        self.parts = list(dask.persist(*_lazy(_tables, parts, self.layout, weights)))

    @property
    def local(self) -> Likelihood:
        return self._local

    @property
    def heavy(self) -> bool:
        return False

    @property
    def pilot(self) -> Shard:
        """See `Likelihood.pilot`."""
        return self.local.pilot

    def _ask(self, question: str, *arguments: Any) -> list[Any]:
        answers = _compute(_ask, self.parts, question, *arguments)
        return [answer for answer in answers if answer is not None]

    def evaluate(self, theta: Array, seen: Sequence[Array] | None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""
        values, gradients = zip(*self._ask("evaluate", theta))
        return sum(values), sum(gradients)

    def information(self, theta: Array, free: Array, blend: float = 0.0) -> Information:
        """See `Likelihood.information`."""
        first, *rest = self._ask("information", theta, free, blend)
        return sum(rest, first)

    def affordable(self, evaluations: int) -> int:
        """Each evaluation is a pass over the cluster, so a check gets a quarter of them."""
        return evaluations // 4

    def totals(self, theta: Array) -> Array:
        """See `Likelihood.totals`."""
        return sum(self._ask("totals", theta))

    def summary(self) -> DataSummary:
        """See `Likelihood.summary`."""
        first, *rest = self._ask("summary")
        return sum(rest, first)
