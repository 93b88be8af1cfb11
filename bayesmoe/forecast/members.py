"""One model's draws in an ensemble, and how it reads the rows to forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import with_columns
from bayesmoe.data.rows import Rows
from bayesmoe.distributions.mixture import Mixture
from bayesmoe.distributions.totals import Aggregate
from bayesmoe.errors import ModelError, Problems
from bayesmoe.experts import Expert
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecast.ensemble import Member, key_of
from bayesmoe.forecast.scene import Scene, condition_columns
from bayesmoe.forecast.targets import Target, count_behind, names_of, regressed_count
from bayesmoe.likelihood.layout import Layout
from bayesmoe.schema.observations import conditions
from bayesmoe.spec.response import Key, label_of


@dataclass(frozen=True)
class Question:
    """What is asked of some rows.

    Attributes:
        target: What to forecast, if anything.
        given: The responses to condition on. A model's covariates always are.
        exposure: A number or a column, in place of each response's own.
        selected: Whether the rows lay in their truncation windows, as fitted ones did.
        recorded: Whether the responses are as they were recorded: sizes given their count.
    """

    target: Target = ()
    given: Sequence[Any] = ()
    exposure: Any = None
    selected: bool = False
    recorded: bool = False

    def conditioned(self, model: Any) -> list[Key]:
        """The keys of the responses that are given."""
        return list(dict.fromkeys([*(key_of(model, n) for n in self.given), *model.covariates]))


def _any_count(layout: Layout, frame: pd.DataFrame, count: str) -> pd.DataFrame:
    """The rows with a count that formulas can read, since a forecast will set its own."""
    return with_columns(frame, {count: layout.schema.levels.get(count, [1])[-1]})


def _read(layout: Layout, frame: pd.DataFrame, question: Question) -> Rows:
    model, target, given = layout.model, question.target, question.conditioned(layout.model)
    names = list(names_of(target))
    counts = (
        [] if question.recorded else list(filter(None, (count_behind(model, n) for n in names)))
    )
    keys = list(dict.fromkeys(key_of(model, name) for name in names + counts))
    if (
        question.exposure is not None
        and keys
        and not any(model.responses[k].exposure for k in keys)
    ):
        raise ModelError("`exposure` needs a response that was fitted with one.")
    for key in given:  # of a joint response, only the columns that were named
        if isinstance(key, tuple) and {key, label_of(key)}.isdisjoint(
            [*question.given, *model.covariates]
        ):
            frame = with_columns(frame, {c: np.nan for c in key if c not in question.given})
    count = None if question.recorded else regressed_count(model, target)
    history = count in given or any(count in model.read_by(key) for key in given)
    read = _any_count(layout, frame, count) if count and not history else frame
    with Problems() as problems:
        with problems.noted():
            rows = layout.schema.read(model, read, given, keys, selected=question.selected)
        asked: dict[Any, Any] = {}
        for key in keys:
            with problems.noted():
                reported = model.responses[key].claims in counts
                fields = conditions(frame, model.responses[key], question.exposure, reported)
                if isinstance(target, Aggregate) or count:
                    fields = replace(fields, averaged=None)
                asked |= condition_columns(key, fields)
    return replace(rows, responses=rows.responses | asked)


@dataclass(frozen=True, eq=False)
class Paired(Member):
    """Independent models of a count and of its claims' size. `layout` is the count's.

    Each θ is the count's, then the size's, then the log of a factor on the number of claims.
    """

    severity: Layout
    pair: Any

    @property
    def model(self) -> Any:
        return self.pair


class _PairedScene(Scene):
    """The classes are the count's. Each has the whole mixture of sizes."""

    def __init__(self, member: Paired, rows: Rows, given: Sequence[Key]) -> None:
        super().__init__(member.layout, rows, given)
        self.member, self.model = member, member.pair
        parts: Any = (rows.covariates, rows.responses)
        columns, asked = (
            {k[1]: v for k, v in part.items() if k[:1] == (Paired,)} for part in parts
        )
        self.severity = Scene(member.severity, Rows(rows.weights, columns, asked), ())

    def weights(self, theta: Array) -> Array:
        return super().weights(theta[:, : self.layout.size])

    def parts(self) -> list[Scene]:
        return [self, self.severity]

    def varies(self, target: Target) -> bool:
        sizes = (self.model.amount,)
        own = self.member.severity.gate.keys or self.severity.varies(sizes)
        return super().varies(target) or bool(own and sizes[0] in names_of(target))

    def expert(self, theta: Array, key: Key, classes: Array) -> Expert:
        count = super().expert(theta[:, : self.layout.size], key, classes)
        return count.thinned(np.exp(theta[:, -1, None, None])) if theta[:, -1].any() else count

    def size(self, theta: Array, target: Aggregate, classes: Array) -> Distribution:
        return self.severity.forecast(theta[:, self.layout.size : -1], (target.severity,))

    def _with_count(self, count: str, value: int) -> Scene:
        scene = _PairedScene(self.member, self.rows, ())
        scene.severity = self.severity.recounted(count, value)
        return scene

    def forecast(self, theta: Array, target: Target) -> Mixture:
        total = Aggregate(*self.model.outcomes)
        if target == (total.severity,) and not regressed_count(self.model, total):
            size = self._paid(self.size(theta, total, self.layout.alike[0]), "total")
            return Mixture([(np.ones((len(theta), 1, len(self.rows))), size)])
        return super().forecast(theta, target)


def read_rows(member: Member, frame: pd.DataFrame, question: Question) -> Rows:
    """The checked columns that a member needs to answer a question."""
    if not isinstance(member, Paired):
        return _read(member.layout, frame, question)
    total, names = Aggregate(*member.pair.outcomes), names_of(question.target)
    if total.severity in question.given or question.target not in (
        total,
        (),
        (total.count,),
        (total.severity,),
    ):
        raise ModelError(
            f"Here {total.count} and {total.severity} are independent models. Forecast either or "
            f"their total, given at most {total.count}."
        )
    regressed = regressed_count(member.pair, total)
    counted = question.target != (total.severity,) or regressed
    rows, sizes = Rows(np.ones(len(frame))), Rows(np.ones(len(frame)))
    with Problems() as problems:
        with problems.noted():
            if counted:
                rows = _read(member.layout, frame, replace(question, target=(total.count,)))
        with problems.noted():
            if total.severity in names:
                own = _any_count(member.severity, frame, total.count) if regressed else frame
                sizes = _read(member.severity, own, Question((total.severity,)))
    columns: Any = {(Paired, k): v for k, v in sizes.covariates.items()}
    asked: Any = {(Paired, k): replace(v, averaged=None) for k, v in sizes.responses.items()}
    return Rows(rows.weights, rows.covariates | columns, rows.responses | asked)


def scene_of(member: Member, rows: Rows, given: Sequence[Key]) -> Scene:
    """A member's scene of some rows that `read_rows` gave."""
    return (
        _PairedScene(member, rows, given)
        if isinstance(member, Paired)
        else Scene(member.layout, rows, given)
    )
