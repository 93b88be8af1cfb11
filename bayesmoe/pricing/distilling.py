"""The multiplicative tables closest to a result's log premiums, by exposure."""

import warnings
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column, require_columns, with_columns
from bayesmoe.errors import DataWarning, require_choice, require_count
from bayesmoe.forecast.summary import Summary
from bayesmoe.pricing.banding import coarse, fine_factor, merged, read_as_levels
from bayesmoe.pricing.policies import Policies
from bayesmoe.tariff.factors import OTHER, Factor, table_index, table_name, table_rows
from bayesmoe.tariff.tariff import Tariff

type Sides = tuple[Factor, ...]

_BANDING_LOSS = 3e-4  # of the log premium's variance, for each number
_WORTH_A_TABLE = 1e-3  # of that variance
_PROBES = 200  # policies that are given an unseen level, to find a pooled factor's default row


class _Projection:
    """Weighted least squares onto tables. Each has its most exposed row as its base."""

    def __init__(self, tables: list[Sides], frame: pd.DataFrame, weights: Array) -> None:
        numbers: dict[str, Array] = {}
        self.rows = [table_rows(own, frame, numbers) for own in tables]
        sizes = [len(table_index(own)) for own in tables]
        self.exposures = [np.bincount(own, weights, size) for own, size in zip(self.rows, sizes)]
        self.starts = np.cumsum([0, *sizes])
        places = np.column_stack(
            [*map(np.add, self.rows, self.starts), np.full(len(frame), self.starts[-1])]
        ).astype(np.int32)
        self.matrix = sparse.csr_array(
            (np.ones(places.size), places.ravel(), np.arange(0, places.size + 1, places.shape[1])),
            (len(frame), self.starts[-1] + 1),
        )
        self.weighted = sparse.csr_array(self.matrix.multiply(weights[:, None]))
        # Where tables overlap, the one with fewer rows takes the effect: a parent before its
        # children, and one-way tables before two-way ones.
        ridges = [
            (1e-5 if len(own) > 1 else 1e-13 * len(e)) * e + (e == 0)
            for own, e in zip(tables, self.exposures)
        ]
        bases = [
            start + e.argmax()
            for own, e, start in zip(tables, self.exposures, self.starts)
            if len(own) == 1
        ]
        order = np.argsort(-np.r_[np.repeat(sizes, sizes), 0], kind="stable")  # the sparsest first
        self.kept = order[~np.isin(order, bases)]
        normal = (
            self.matrix.T @ self.weighted + sparse.diags_array(np.concatenate([*ridges, [0.0]]))
        ).tocsr()
        self.factors = splu(
            normal[self.kept][:, self.kept].tocsc(), "NATURAL", diag_pivot_thresh=0.0
        )

    def solve(self, sums: Array) -> Array:
        """Log relativities and then the log base, from `weighted` sums of log rates."""
        result = np.zeros(sums.shape)
        result[..., self.kept] = self.factors.solve(sums[..., self.kept].T).T
        for start, exposure in zip(self.starts, self.exposures):
            level = result[..., start + exposure.argmax(), None].copy()
            result[..., start : start + len(exposure)] -= level
            result[..., -1:] += level
        return result

    def fit(self, logs: Array) -> tuple[list[Array], Array]:
        """Each table's log relativities, and what they leave of `logs`."""
        found = self.solve(logs @ self.weighted)
        return np.split(found, self.starts[1:])[:-1], logs - self.matrix @ found


def _with_unseen(book: Policies, factors: list[Factor]) -> tuple[pd.DataFrame, Array]:
    """The rows, and after them a few of next to no weight with each pooled factor unseen."""
    some = book.sample(_PROBES)
    pooled = [own.column for own in factors if own.other]
    frames = [book.frame, *(with_columns(some.frame, {name: OTHER}) for name in pooled)]
    frames = [
        with_columns(f, {name: column(f, name).astype(object) for name in pooled}) for f in frames
    ]
    frame = pd.concat(frames) if pooled else book.frame
    frame.attrs = book.frame.attrs
    return frame, np.concatenate(
        [book.exposure + 1e-12 * book.exposure.mean(), *[1e-8 * some.exposure] * len(pooled)]
    )


def _two_way(
    factors: list[Factor],
    one_way: _Projection,
    frame: pd.DataFrame,
    left: Array,
    weights: Array,
    least: float,
    most: int,
) -> list[Sides]:
    """The pairs that explain most of what is `left`, each after those before it."""
    sides = [coarse(*own) for own in zip(factors, one_way.exposures)]
    rows, chosen = [own.rows(frame, {}) for own in sides], list[Sides]()

    def table(pair: tuple[int, int]) -> tuple[float, Array]:
        cells = rows[pair[0]] * len(sides[pair[1]]) + rows[pair[1]]
        sums, totals = np.bincount(cells, weights * left), np.bincount(cells, weights) + 1e-300
        return sums @ (sums / totals), (sums / totals)[cells]

    gains = {pair: table(pair)[0] for pair in combinations(range(len(sides)), 2) if most}
    while len(chosen) < most and gains and max(gains.values()) > least:
        pair = max(gains, key=gains.__getitem__)
        gains[pair], effect = table(pair)  # a gain only falls, so most need no second look
        if gains[pair] >= max(gains.values()) and gains.pop(pair) > least:
            chosen, left = [*chosen, (sides[pair[0]], sides[pair[1]])], left - effect
    return chosen


def _structure(
    book: Policies, bands: dict[str, Any], pairs: int
) -> tuple[list[Sides], pd.DataFrame, Array]:
    """The tables' sides, from the premiums at the mode; and the rows and weights to fit them on."""
    names, levels = book.model.rating_factors, read_as_levels(book.estimate)
    for name in bands:
        require_choice("rating factor", name, names)
    factors = [
        fine_factor(book.frame, n, book.exposure, levels.get(n), bands.get(n)) for n in names
    ]
    frame, weights = _with_unseen(book, factors)
    rates = book.means(book.typical, True, frame)
    book.require_positive(rates, frame.index)
    logs, fine = np.log(rates), _Projection([(own,) for own in factors], frame, weights)
    variance = weights @ (logs - np.average(logs, weights=weights)) ** 2
    effects, left = fine.fit(logs)
    exact = weights @ left**2 <= 1e-9 * variance
    allowance = 1e-16 * weights.sum() if exact else _BANDING_LOSS * variance
    factors = [
        merged(own, effect, exposure, allowance)
        if own.levels is None and own.column not in bands
        else own
        for own, effect, exposure in zip(factors, effects, fine.exposures)
    ]
    tables: list[Sides] = [(own,) for own in factors]
    if not exact and pairs:
        one_way = _Projection(tables, frame, weights)
        tables += _two_way(factors, one_way, frame, left, weights, _WORTH_A_TABLE * variance, pairs)
    return tables, frame, weights


def distil(book: Policies, bands: dict[str, Any], pairs: int, interval: float) -> Tariff:
    """See `Fit.tariff`."""
    require_count("`pairs`", pairs, least=0)
    require_columns(book.frame, book.model.rating_factors)
    ensemble, summary, count = book.draws, Summary(False, interval), len(book.frame)
    total = book.counts @ book.premiums
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the premiums have warned
        tables, frame, weights = _structure(book, bands, pairs)
        projection = _Projection(tables, frame, weights)
        evaluation = book.forecast(ensemble, True, frame).means()
    rows, values, size = evaluation.rows, evaluation.of_chunk, evaluation.chunk_size
    grouped = (rows.membership(np.arange(len(frame)), len(frame)) @ projection.weighted).tocsr()

    def work(span: slice) -> tuple[Array, Array]:
        rates = values(span)[:, 0]
        book.require_positive(rates.max(0) * (rates.min(0) > 0), frame.index[rows.first[span]])
        logs = np.log(rates)
        return logs @ grouped[span], logs.mean(0)

    sums, means = 0.0, list[Array]()
    for own, mean in rows.chunks(work, size, "Fitting the tariff"):
        sums, means = sums + own, [*means, mean]
    draws, logs = projection.solve(np.asarray(sums)), rows.by_row(np.concatenate(means))[:count]
    fitted, exposure = (projection.matrix @ draws.mean(0))[:count], book.exposure
    variance, left = (
        exposure @ (x - np.average(x, weights=exposure)) ** 2 for x in (logs, logs - fitted)
    )
    draws[:, -1] += np.log(total / (exposure @ np.exp(fitted)))
    columns = np.exp(summary(draws))
    columns[1:] = np.nan if ensemble.point else columns[1:]
    found = {
        table_name(own): pd.DataFrame(
            dict(zip(("relativity", "lower", "upper"), part)), table_index(own)
        ).assign(exposure=np.bincount(at[:count], exposure, part.shape[1]))
        for own, part, at in zip(
            tables, np.split(columns, projection.starts[1:], 1), projection.rows
        )
    }
    base, low, high = columns[:, -1].tolist()
    fidelity = float(1 - left / variance) if variance > 1e-18 * exposure.sum() else 1.0
    return Tariff(
        base,
        found,
        fidelity,
        (low, high),
        book.title,
        dict(zip(found, tables)),
        book.exposure_column,
    )
