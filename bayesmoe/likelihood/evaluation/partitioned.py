"""The likelihood of a Dask DataFrame. Tables stay on the workers; only θ and sums travel."""

import ast
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns import checked
from bayesmoe.data.columns.covariates import as_numbers, kind_of
from bayesmoe.data.columns.levels import MOST_LEVELS
from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import DataError
from bayesmoe.formulas.axes import require_few_pooled
from bayesmoe.formulas.expressions import Value, expression
from bayesmoe.formulas.terms import parse
from bayesmoe.formulas.terms.products import Moments
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.evaluation.information import Information
from bayesmoe.likelihood.evaluation.likelihood import DataLikelihood, DataSummary, Likelihood
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.schema.learning import learn_schema, refuse_shares
from bayesmoe.likelihood.schema.observations import with_claims_inferred, without_exposure
from bayesmoe.likelihood.schema.schema import Schema
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import remotely

if TYPE_CHECKING:
    from dask.dataframe import DataFrame as DaskFrame
    from dask.delayed import Delayed

#: About how many rows are brought into memory, to learn the schema and find the starts. More
#: rows give better starts, and take more of the client's memory and time.
SAMPLE_ROWS = 200_000
_NUMERAL = r"-?(0|[1-9]\d*)(\.\d+)?"


class Partitioned(DataLikelihood):
    """The sum of a `Likelihood` for each partition. Starts and curvature come from a sample.

    Dask knows how each partition's tables were made, and makes them again if a worker is lost.

    Attributes:
        frame: The sample, as a table.
        sample: Its rows, weighted to stand for all.
        parts: Each partition's likelihood, on its worker. An empty partition's is `None`.
    """

    def __init__(self, model: Description, data: "DaskFrame", weights: str | None) -> None:
        names = list(dict.fromkeys([*model.columns, weights] if weights else model.columns))
        no_rows = checked.without_rows(data)
        for name in names:
            checked.column(no_rows, name)  # refuses an absent column before any task runs
        partitions = data[names].to_delayed()

        self.frame, sample_weights = _sample(partitions, model, weights)
        _refuse_numerals(model, self.frame)
        model = with_claims_inferred(model, self.frame)
        moments = partial(_total_moments, partitions, model, weights)
        schema, self.sample = learn_schema(model, self.frame, sample_weights, moments=moments)
        self.layout = Layout(model, replace(schema, weights=weights))
        self._local = Likelihood(self.layout, self.sample.merged()[0])
        self._recipes = _lazy(_likelihood_of, partitions, self.layout, weights)
        self._persist()

    def _persist(self) -> None:
        """Makes the `parts`, on the cluster that is in use now, if any."""
        import dask

        self.parts = list(dask.persist(*self._recipes))
        self._cluster = _cluster_in_use()

    @property
    def local(self) -> Likelihood:
        return self._local

    @property
    def threads_pay(self) -> bool:
        return False

    @property
    def is_large(self) -> bool:
        """No, since `affordable` already cuts its work."""
        return False

    def affordable(self, evaluations: int) -> int:
        """A quarter of the `evaluations`, since each evaluation is a pass over the cluster."""
        return evaluations // 4

    def evaluate(self, theta: Array, seen: Sequence[Array] | None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient. ECM runs on `local`, so there is never a `seen`."""
        values, gradients = zip(*self._from_each(Likelihood.evaluate, theta))
        return sum(values), sum(gradients, np.zeros(len(theta)))

    def information(self, theta: Array, free: Array, blend: float = 0.0) -> Information:
        total = Information.zero(self.layout, free)
        for part in self._from_each(Likelihood.information, theta, free, blend):
            total += part
        return total

    def totals(self, theta: Array) -> Array:
        return sum(self._from_each(Likelihood.totals, theta), np.zeros(2))

    def summary(self) -> DataSummary:
        first, *rest = self._from_each(Likelihood.summary)
        return sum(rest, first)

    def _from_each[R](self, method: Callable[..., R], *arguments: object) -> list[R]:
        """What a method of `Likelihood` gives on each partition that has rows."""
        if self._cluster != _cluster_in_use():  # the cluster that held the parts may be closed
            self._persist()
        answers = _compute(_unless_empty, self.parts, method, *arguments)
        return [answer for answer in answers if answer is not None]


def _cluster_in_use() -> str | None:
    """The identity of the client on which Dask would compute now, if there is one."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return getattr(client, "id", None)


class _Task:
    """A function of a partition, with its other arguments.

    It is opaque to Dask, which would otherwise take those arguments apart in search of tasks.
    """

    def __init__(self, function: Callable[..., object], arguments: tuple[object, ...]) -> None:
        self.function = function
        self.arguments = arguments

    def __call__(self, part: object) -> object:
        return remotely(self.function, part, *self.arguments)


def _lazy(
    function: Callable[..., object], parts: list["Delayed"], *arguments: object
) -> list["Delayed"]:
    """`function(part, *arguments)` for each part, as tasks that have yet to run."""
    import dask

    task = dask.delayed(_Task(function, arguments), pure=False)
    return [task(part) for part in parts]


def _compute[R](function: Callable[..., R], parts: list["Delayed"], *arguments: object) -> list[R]:
    """`function(part, *arguments)` for each part, run on the workers."""
    import dask

    return list(dask.compute(*_lazy(function, parts, *arguments)))


def _unless_empty(part: Likelihood | None, method: Callable[..., Any], *arguments: object) -> Any:
    return None if part is None else method(part, *arguments)


def _informative(
    part: pd.DataFrame, model: Description, weights: str | None
) -> tuple[pd.DataFrame, Array]:
    """A partition's rows that have weight and exposure, and their weights."""
    part, row_weights = checked.weighted_columns(
        model.with_blanks_read(part), model.columns, weights
    )
    kept = ~without_exposure(part, model.responses)
    return part[kept], row_weights[kept]


def _sample(
    partitions: list["Delayed"], model: Description, weights: str | None
) -> tuple[pd.DataFrame, Array]:
    """About `SAMPLE_ROWS` rows of all partitions, and weights with which they stand for all."""
    row_count, total_weight = np.sum(_compute(_size_of, partitions, weights), axis=0)
    refuse_shares(weights, total_weight, int(row_count))
    share = min(1.0, SAMPLE_ROWS / max(1, row_count))
    frames, sample_weights = zip(*_compute(_sample_of, partitions, model, weights, share))
    sample = pd.concat(frames)
    # Joining partitions whose categories differ would lose the type.
    for name in frames[0].select_dtypes("category"):
        sample[name] = sample[name].astype("category")
    return sample, np.concatenate(sample_weights)


def _size_of(part: pd.DataFrame, weights: str | None) -> tuple[int, float]:
    """The number of a partition's rows that have any weight, and their total weight."""
    row_weights = checked.frequency_weights(part, weights)
    return int(np.count_nonzero(row_weights)), row_weights.sum()


def _sample_of(
    part: pd.DataFrame, model: Description, weights: str | None, share: float
) -> tuple[pd.DataFrame, Array]:
    """A partition's indispensable rows and a random `share` of the rest, with their weights."""
    part, row_weights = _informative(part, model, weights)
    certain = _indispensable(part, model)
    drawn = np.random.default_rng(len(part)).random(len(part)) < share
    kept = certain | drawn
    inclusion_probability = np.where(certain, 1.0, share)
    return part[kept], (row_weights / inclusion_probability)[kept]


def _indispensable(part: pd.DataFrame, model: Description) -> Array:
    """A mask of rows that hold every level, every pooled cell, and the ends of every number."""
    needed = np.zeros(len(part), bool)
    if not len(part):
        return needed
    declared = _declared_factors(model)
    for name in model.columns:
        values = checked.column(part, name)
        if kind_of(values) == "factor" or name in declared or values.nunique() <= MOST_LEVELS:
            needed |= ~values.duplicated().to_numpy()
            require_few_pooled(name, values.nunique())
        else:
            needed[[values.argmin(), values.argmax()]] = True
    for text in model.formulas:
        for call in parse(text).calls:
            if call.function == "|":
                headers = [checked.column_label(part, name) for name in call.columns]
                needed |= ~part.duplicated(headers).to_numpy()
    needed[_ends_of_arguments(part, model)] = True
    return needed


def _ends_of_arguments(part: pd.DataFrame, model: Description) -> list[np.intp]:
    """The rows where arithmetic that a spline reads, as in `bs(a / b)`, is least and greatest."""
    ends = []

    def note_ends(call: ast.Call, arguments: list[Value], options: dict[str, Value]) -> Value:
        ends.extend([np.nanargmin(arguments[0]), np.nanargmax(arguments[0])])
        return arguments[0]

    for text in model.formulas:
        for factor in parse(text).ordinary.factors.values():
            if "bs" in factor.functions:
                with suppress(TypeError, ValueError):  # learning the term then says what is wrong
                    kinds = {name: kind_of(checked.column(part, name)) for name in factor.columns}
                    data = {name: as_numbers(part, name, kind) for name, kind in kinds.items()}
                    factor.evaluate(data, note_ends)
    return ends


def _declared_factors(model: Description) -> set[str]:
    """The columns that some formula declares to be factors, as `C(x)` does."""
    return {name for text in model.formulas for name in parse(text).ordinary.declared}


def _refuse_numerals(model: Description, frame: pd.DataFrame) -> None:
    """Dask turns a column of `Decimal`s into text, which a formula would take for a factor."""
    read = {name for text in model.formulas for name in parse(text).ordinary.columns}
    calls = [call for text in model.formulas for call in parse(text).calls if call.function != "|"]
    bare = {expression(argument).bare for call in calls for argument in call.arguments}
    for name in (read - _declared_factors(model)) | set(filter(None, bare)):
        values = checked.column(frame, name)
        if values.dtype == "string" and values.str.fullmatch(_NUMERAL).all():
            raise DataError(
                f"{name} holds numbers as text, as Dask makes of Decimals. Convert it with "
                f"astype(float), or write C({name}) for a factor."
            )


def _rows_of(part: pd.DataFrame, model: Description, schema: Schema, weights: str | None) -> Rows:
    part, row_weights = _informative(part, model, weights)
    return schema.read(model, part, model.responses, weights=row_weights)


def _total_moments(
    partitions: list["Delayed"], model: Description, weights: str | None, schema: Schema
) -> list[Moments]:
    """`Schema.moments` of all the rows."""
    found = _compute(_moments_of, partitions, model, schema, weights)
    by_partition = [moments for moments in found if moments is not None]
    return [sum(rest, first) for first, *rest in zip(*by_partition)]


def _moments_of(
    part: pd.DataFrame, model: Description, schema: Schema, weights: str | None
) -> list[Moments] | None:
    rows = _rows_of(part, model, schema, weights)
    return schema.moments(rows) if len(rows) else None


def _likelihood_of(part: pd.DataFrame, layout: Layout, weights: str | None) -> Likelihood | None:
    rows = _rows_of(part, layout.model, layout.schema, weights)
    if not len(rows):
        return None
    return Likelihood(layout, rows.merged()[0]).compact()
