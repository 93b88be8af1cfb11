"""Drawing responses for given rows, or whole new rows."""

import warnings
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import has, header, numbers
from bayesmoe.data.rows import Rows
from bayesmoe.distributions.window import InWindow
from bayesmoe.errors import DataWarning, ModelError
from bayesmoe.forecast.book import Book
from bayesmoe.forecast.ensemble import Ensemble
from bayesmoe.forecast.members import Question
from bayesmoe.forecast.scene import Scene, checked_weights, condition_columns
from bayesmoe.forecast.targets import count_behind
from bayesmoe.likelihood.layout import Layout
from bayesmoe.schema.observations import conditions, window
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Key, columns_of, label_of
from bayesmoe.terms import parse
from bayesmoe.vectorised import normalise


def simulate(
    ensemble: Ensemble,
    data: Any,
    rng: np.random.Generator,
    ground_up: bool,
    size: Key | None = None,
) -> pd.DataFrame:
    """One replicate: a single draw of the parameters serves every row.

    With `size`, only that per-claim response is drawn, given the claims that were recorded.
    """
    one = ensemble.take(rng.integers(len(ensemble), size=1))
    layout, theta = one.members[0].layout, one.members[0].theta
    model = layout.model
    if isinstance(data, int | np.integer):
        frame, keys = _blank(model, int(data)), [*model.covariates, *model.outcomes]
        weights = Scene(layout, Rows(np.ones(len(frame))), ()).weights(theta)[0] if data else []
    else:
        given = [count_behind(model, columns_of(size)[0])] if size else []
        book, keys = (
            Book(one, data, Question(given=list(filter(None, given)))),
            [size] if size else model.outcomes,
        )
        frame = book.frame.copy()
        chunks = book.chunks(lambda span: book.over_draws(checked_weights, span)[0])
        weights = book.by_row(np.hstack([np.zeros((layout.classes, 0)), *chunks]))
    if not len(frame):
        return frame.assign(**{name: np.zeros(0) for key in keys for name in columns_of(key)})
    windows = {
        key: window(frame, model.responses[key])
        for key in keys
        if "truncated" in model.responses[key].options and not ground_up
    }
    with np.errstate(divide="ignore"):
        logs = np.log(weights)
    for key, ends in ((k, ends) for k, ends in windows.items() if not model.responses[k].claims):
        scene = _scene(layout, frame, key, slice(None))
        for group in layout.alike:
            logs[group] += InWindow(scene.expert(theta, key, group), *ends).log_seen[0]
    shares = normalise(logs, 0)[0]
    if np.isnan(shares).any():
        raise ModelError("The model gives a truncation window probability 0.")
    classes = np.minimum((shares.cumsum(0) < rng.random(len(frame))).sum(0), layout.classes - 1)
    for key in _in_order(model, keys):
        _draw(layout, theta, frame, key, classes, windows.get(key), rng)
    return frame


def _blank(model: Description, rows: int) -> pd.DataFrame:
    drawn = {name for key in model.responses for name in columns_of(key)}
    optional = {getattr(r, o) for r in model.responses.values() for o in ("exposure", "averaged")}
    written = {getattr(r, o) for r in model.responses.values() for o in ("censored", "upper")}
    lacking = [name for name in model.columns if name not in drawn | optional | written]
    if lacking or rows < 0:
        raise ModelError(
            f"The model has no distribution for {', '.join(lacking) or 'a negative count'}, so it "
            "cannot draw whole rows. Pass rows that hold the covariates."
        )
    return pd.DataFrame(dict.fromkeys(sorted(optional - drawn - {None}), 1.0), index=range(rows))


def _in_order(model: Description, keys: list[Key]) -> list[Key]:
    """A response comes after those that its formulas or its averaging read."""
    owner = {name: key for key in keys for name in columns_of(key)}
    needs = {key: [model.responses[key].averaged, model.responses[key].claims] for key in keys}
    for key, _, _, formula in model.estimated():
        needs.get(key, []).extend(parse(formula).columns)
    graph = {key: [owner[n] for n in names if n in owner] for key, names in needs.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError:
        raise ModelError("The responses are regressed on each other in a circle.") from None


def _scene(layout: Layout, frame: pd.DataFrame, key: Key, rows: Array | slice) -> Scene:
    own = frame.iloc[rows]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # drawn, not mistyped
        read = layout.schema.read(layout.model, own, (), [key])
    read.responses.update(condition_columns(key, conditions(own, layout.model.responses[key])))
    return Scene(layout, read, ())


def _draw(
    layout: Layout,
    theta: Array,
    frame: pd.DataFrame,
    key: Key,
    classes: Array,
    ends: tuple[Array, Array] | None,
    rng: np.random.Generator,
) -> None:
    response, names = layout.model.responses[key], columns_of(key)
    values = np.empty((len(names), len(frame)))
    for j in np.unique(classes):
        rows = np.flatnonzero(classes == j)
        scene = _scene(layout, frame, key, rows)
        expert = scene.expert(theta, key, np.array([j]))
        source = InWindow(expert, ends[0][rows], ends[1][rows]) if ends else expert
        drawn = source.random(rng, (1, 1, len(rows))).reshape(len(names), -1)
        exposure = scene.conditions(key).exposure
        values[:, rows] = drawn if exposure is None else np.where(exposure > 0, drawn, 0.0)
    if has(frame, count := response.claims or response.averaged):
        none = numbers(frame, str(count)) == 0
        values[:, none] = 0.0 if all(e.covers(np.zeros(1))[0] for e in response.listed) else np.nan
    levels = layout.schema.outcomes.get(label_of(key))
    for name, column in zip(names, values):
        counted = response.listed[0].discrete and np.isfinite(column).all()
        whole = column.astype(np.int64) if counted else column
        frame[header(frame, name) or name] = pd.Index(levels).take(whole) if levels else whole
    if response.censored:
        frame[response.censored] = False
    if response.upper:
        frame[response.upper] = values[0]
