"""Dependence between two responses (Fung, Badescu and Lin 2019, section 4.2)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmoe.arrays import Array
from bayesmoe.errors import DataError, ModelError, require_choice
from bayesmoe.experts.distribution import times
from bayesmoe.forecast.cover import Cover
from bayesmoe.forecast.distinct_rows import DistinctRows
from bayesmoe.forecast.draws import Draws
from bayesmoe.forecast.mixture_draws import MixtureDraws, read_mixtures
from bayesmoe.forecast.one_mixture import MixtureConditional
from bayesmoe.forecast.request import ForecastRequest
from bayesmoe.forecast.summary import Summary
from bayesmoe.forecast.targets import count_behind, regressed_count, target_of
from bayesmoe.spec.model import key_of
from bayesmoe.spec.response import columns_of

MEASURES = ("covariance", "correlation", "kendall", "spearman")
_RANK_DRAWS = 200
_SIMULATED = 100_000
_LEVELS = special.expit(np.linspace(-2.2, 2.2, 101) * (1 + np.linspace(-2.2, 2.2, 101) ** 2))


def _given_count(
    scene: MixtureConditional, theta: Array, names: Any, count: str, group: Array
) -> Any:
    """The moments of a count and of what depends on it. A size needs a claim."""
    (other,), claims = set(names) - {count}, scene.summands(theta, [count], group)[0]
    least, total = int(count_behind(scene.model, other) == count), 0.0
    for n, chance, own in scene.by_count(claims, count):
        mean, variance = own.summands(theta, [other], group)[0].cumulants(2)
        x, y = ((n, n * n), (mean, variance + mean**2))[:: 1 if names[0] == count else -1]
        parts = np.broadcast_arrays(x[0], y[0], x[1], y[1], n * mean, 1.0, chance)[:-1]
        total = total + times(chance * (n >= least), np.array(parts))
    return total


def _tied_count(model: Any, names: tuple[str, ...]) -> str | None:
    """The one of two responses that is a count on which the other depends within a class."""
    counts = (regressed_count(model, names), *(count_behind(model, name) for name in names))
    return next((count for count in counts if count in names), None)


def _moments(scene: MixtureConditional, theta: Array, names: tuple[str, ...]) -> Array:
    """E[X], E[Y], E[X²], E[Y²], E[XY] and E[1] where both exist, as (draws, 6, rows)."""
    keys, total = [key_of(scene.model, name) for name in names], 0.0
    weights, count = scene.class_probabilities(theta), _tied_count(scene.model, names)
    for group in scene.layout.alike:
        if count:
            moments = _given_count(scene, theta, names, count, group)
        else:
            (mx, vx), (my, vy) = (
                scene.within_classes(theta, (name,), group).cumulants(2) for name in names
            )
            within = 0.0
            if keys[0] == keys[1]:
                expert: Any = scene.expert(theta, keys[0], group)
                within = expert.covariance(*map(columns_of(keys[0]).index, names))
            moments = (mx, my, vx + mx**2, vy + my**2, mx * my + within, 1.0)
        total = total + np.stack([times(weights[:, group], m).sum(1) for m in moments], 1)
    return total


@np.errstate(invalid="ignore")
def _linear(moments: Array, measure: str) -> Array:
    x, y, xx, yy, xy = moments.swapaxes(0, 1)[:5] / moments[:, 5]
    if not np.isfinite(xy if measure == "covariance" else xx + yy).all():
        raise ModelError(f"The {measure} does not exist: a moment is infinite. Use 'kendall'.")
    covariance = xy - x * y
    return (
        covariance if measure == "covariance" else covariance / np.sqrt((xx - x * x) * (yy - y * y))
    )


def _dominance(scene: MixtureConditional, theta: Array, name: str) -> Array:
    """P(Y of class j > Y of class k) − P(<), as (draws, j, k, rows or 1), from quantiles."""
    groups = scene.layout.alike
    losses = [scene.within_classes(theta, (name,), group) for group in groups]
    quantiles = [loss.quantile(_LEVELS.reshape(-1, 1, 1, 1)) for loss in losses]
    points = [q[:, :, [j]] for q in quantiles for j in range(q.shape[2])]
    points.append(np.r_[-1e-300, np.arange(30.0 if losses[0].discrete else 1)].reshape(-1, 1, 1, 1))
    shape = np.broadcast_shapes(*(p.shape[1:] for p in points))
    grid = np.sort(np.concatenate([np.broadcast_to(p, (len(p), *shape)) for p in points]), axis=0)
    cdf = np.concatenate([loss.cdf(grid) for loss in losses], axis=2)
    cdf = cdf[:, :, np.argsort(np.concatenate(groups))]
    cdf = np.concatenate([np.zeros_like(cdf[:1]), cdf, np.ones_like(cdf[:1])])
    return np.einsum("gsjr,gskr->sjkr", np.diff(cdf, axis=0), cdf[1:] + cdf[:-1] - 1)


def _ranked(weights: Array, first: Array, second: Array, measure: str) -> Array:
    if measure == "kendall":
        return (weights[:, :, None] * weights[:, None] * first * second).sum((1, 2))
    x, y = ((dominance * weights[:, None]).sum(2) for dominance in (first, second))
    return 3 * (weights * x * y).sum(1)


def _simulated(
    book: DistinctRows, data: pd.DataFrame, rows: Array, names: tuple[str, ...], measure: str
) -> Array:
    """Where the responses are dependent within a class, the ranks have no closed form."""
    size = _SIMULATED if book.draws.point else _SIMULATED // 5
    frame = data.iloc[np.resize(np.random.default_rng(0).permutation(rows), size)]
    values = []
    for draw in range(len(book.draws)):
        # The same seed for every draw keeps the simulation's noise out of the interval.
        drawn = (
            book.draws.take(np.array([draw]))
            .members[0]
            .simulate(frame, np.random.default_rng(0), True)
        )
        x, y = drawn[list(names)].dropna().to_numpy(float).T
        count = len(x)
        if measure == "spearman":
            values.append(
                3 * np.mean(np.prod(2 * (stats.rankdata([x, y], axis=1) - 0.5) / count - 1, 0))
            )
        else:
            untied = [1 - np.sum((np.unique_counts(v).counts / count) ** 2) for v in (x, y)]
            values.append(
                np.nan_to_num(stats.kendalltau(x, y).statistic) * np.sqrt(np.prod(untied))
            )
    return np.array(values)


def _per_row(
    book: DistinctRows, data: pd.DataFrame, names: tuple[str, ...], measure: str, tangled: bool
) -> Array:
    def calculation(scene: MixtureConditional, theta: Array) -> Array:
        if measure in ("covariance", "correlation"):
            return _linear(_moments(scene, theta, names), measure)
        dominance = (_dominance(scene, theta, name) for name in names)
        return _ranked(scene.class_probabilities(theta), *dominance, measure=measure)  # type: ignore[misc]

    if tangled:
        return np.column_stack(
            [_simulated(book, data, row, names, measure) for row in book.first[:, None]]
        )
    slow = measure in ("kendall", "spearman") and any(
        s.varies(names) for s, _ in book.at(slice(None))
    )
    return np.hstack(
        list(
            book.chunks(
                lambda span: book.over_draws(calculation, span, *[500] * slow), 32 if slow else None
            )
        )
    )


def _overall(
    book: DistinctRows, data: pd.DataFrame, names: tuple[str, ...], measure: str, tangled: bool
) -> Array:
    average = book.membership(np.zeros(len(book.labels), int), 1) / len(book.labels)
    if measure in ("covariance", "correlation"):
        moments = book.sums(
            lambda span: book.over_draws(lambda s, t: _moments(s, t, names), span), average
        )
        return _linear(moments, measure)
    scene, theta = book.at(slice(None))[0]
    if tangled or len(book.conditionals) > 1 or scene.varies(names):
        return _simulated(book, data, np.arange(len(book.labels)), names, measure)[:, None]
    weights = book.sums(
        lambda span: book.over_draws(MixtureConditional.class_probabilities, span), average
    )
    first, second = (_dominance(book.at(slice(1))[0][0], theta, name) for name in names)
    return _ranked(weights, first, second, measure)


def dependence(
    ensemble: Draws, data: Any, responses: Any, measure: str, overall: bool, interval: float
) -> pd.DataFrame:
    """See `Fit.dependence`."""
    require_choice("measure", measure, MEASURES)
    if not all(isinstance(member, MixtureDraws) for member in ensemble.members):
        raise ModelError(
            "The two parts are independent, unless the size is regressed on the count. See "
            "`severity.effect`."
        )
    model = ensemble.model
    listed = model.outcome_columns if responses is None else responses
    names = target_of(model, listed)
    if not isinstance(names, tuple) or len(names) != 2:
        raise ModelError(f"Dependence is between two responses, not {listed!r}.")
    ranked = measure in ("kendall", "spearman")
    joint = key_of(model, names[0]) == key_of(model, names[1])
    tangled = ranked and bool(joint or _tied_count(model, names))
    book = read_mixtures(
        ensemble.thinned(_RANK_DRAWS) if ranked else ensemble, data, ForecastRequest(Cover(names))
    )
    summary = Summary(ensemble.point, interval)
    if overall:
        if not len(book):
            raise DataError("The data has no rows.")
        return summary.frame(
            summary(_overall(book, data, names, measure, tangled)), pd.Index(["overall"])
        )
    values = _per_row(book, data, names, measure, tangled) if len(book) else np.zeros((1, 0))
    return summary.frame(book.by_row(summary(values)), book.labels)
