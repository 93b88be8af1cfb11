"""Goodness of fit. The fitted distribution is truncated like the data, so like meets like."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.arrays import Array, batches
from bayesmoe.data.columns import as_frame
from bayesmoe.data.rows import Rows
from bayesmoe.distributions.mixture import Mixture
from bayesmoe.distributions.window import InWindow
from bayesmoe.errors import DataError, ModelError
from bayesmoe.experts.distribution import times
from bayesmoe.forecast.book import Book
from bayesmoe.forecast.ensemble import Ensemble, key_of
from bayesmoe.forecast.members import Question
from bayesmoe.forecast.scene import Scene, checked_weights
from bayesmoe.forecast.targets import count_behind, names_of, target_of
from bayesmoe.likelihood.observations import observe, window
from bayesmoe.seeds import stream
from bayesmoe.spec.response import columns_of
from bayesmoe.vectorised import normalise


class Observed:
    """One response's recorded values, beside their distribution given the covariates."""

    def __init__(
        self,
        ensemble: Ensemble,
        data: Any,
        response: Any,
        seed: Any = 0,
        weights: Array | None = None,
    ) -> None:
        model, frame = ensemble.model, as_frame(data)
        self.name, *more = names_of(target_of(model, response))
        if more:
            raise ModelError("Goodness of fit is for one response at a time.")
        key = key_of(model, self.name)
        fields = observe(frame, key, model.responses[key], None)
        low = fields.values[columns_of(key).index(self.name)]
        high = low if fields.upper is None else fields.upper
        self.index, self.known = frame.index, ~np.isnan(low)
        self.low, self.high = low[self.known], high[self.known]
        self.discrete, self.rng = (
            model.responses[key].listed[0].discrete,
            stream(seed, "residuals"),
        )
        frame = frame[self.known]
        self.weights = (np.ones(len(low)) if weights is None else weights)[self.known]
        windows = {k: r for k, r in model.responses.items() if "truncated" in r.options}
        self.selecting = [k for k, r in windows.items() if not r.claims]
        self.truncated = [k for k in windows if k in (key, *self.selecting)]
        ends = {
            (None, k, side): values
            for k in self.truncated
            for side, values in enumerate(window(frame, model.responses[k]))
        }
        names = [self.name, *(str(k) for k in self.truncated)]
        given = list(filter(None, [count_behind(model, self.name)]))
        question = Question(tuple(dict.fromkeys(names)), given, recorded=True)
        self.book = Book(ensemble, frame, question, ends, self.weights)

    def _distribution(self, rows: Array | slice) -> Mixture:
        """For some distinct rows, with the draws pooled."""
        components: list[Any] = []
        for scene, theta in self.book.scenes(rows):
            weights = self._weights_if_seen(scene, theta) / len(self.book.ensemble)
            for group in scene.layout.alike:
                w, expert = weights[:, group], scene.pieces(theta, [self.name], group)[0]
                seen = self._window(scene.rows, self.name)
                components.append((w, InWindow(expert, *seen) if seen else expert))
        return Mixture(components, axes=(-3, -2))

    def _window(self, rows: Rows, key: Any) -> list[Array]:
        columns: Any = rows.covariates
        return [columns[None, key, side] for side in (0, 1) if key in self.truncated]

    @np.errstate(divide="ignore")
    def _weights_if_seen(self, scene: Scene, theta: Array) -> Array:
        logs = np.log(checked_weights(scene, theta))
        for key in self.selecting:
            for group in scene.layout.alike:
                expert = scene.expert(theta, key, group)
                logs[:, group] += InWindow(expert, *self._window(scene.rows, key)).log_seen
        return normalise(logs, -2)[0]

    def _by_row(self, measure: str, values: Array, rows: Array) -> Array:
        size = max(1, 50_000 // len(self.book.ensemble))
        pieces = [
            getattr(self._distribution(self.book.group[rows[k : k + size]]), measure)(
                values[k : k + size]
            )
            for k in range(0, len(rows), size)
        ]
        return np.concatenate([np.zeros(0), *(np.ravel(piece) for piece in pieces)])

    @cached_property
    def levels(self) -> Array:
        """Each value's randomised probability level, uniform if the model is right."""
        rows, chance = np.arange(len(self.low)), self.rng.random(len(self.low))
        ends = np.nextafter(self.low, -np.inf), self.high
        below, up_to = (
            np.where(np.isinf(y), y > 0, self._by_row("cdf", np.where(np.isinf(y), 0.0, y), rows))
            for y in ends
        )
        return np.clip(below + chance * (up_to - below), 1e-300, 1 - 2.0**-53)

    @cached_property
    def values(self) -> Array:
        """The values, with each censored one drawn from the fit inside its own interval."""
        values, censored = self.low.copy(), np.flatnonzero(self.low < self.high)
        if len(censored):
            drawn = self._by_row("quantile", np.minimum(self.levels[censored], 1 - 1e-12), censored)
            values[censored] = np.clip(drawn, self.low[censored], self.high[censored])
        return values

    @np.errstate(divide="ignore")
    def log_density_above(self, threshold: float) -> Array:
        """Each value's log density, or its interval's log chance, given it passes a threshold."""
        logs = []
        for span in batches(len(self.low), 2000):
            loss, low, high = (
                self._distribution(self.book.group[span]),
                self.low[span],
                self.high[span],
            )
            parts: list[Any] = loss.components
            beyond = np.full(len(low), np.floor(threshold) + 1.0 if self.discrete else threshold)
            windows = [
                (w, e if isinstance(e, InWindow) else InWindow(e, -np.inf, np.inf))
                for w, e in parts
            ]
            chances = [
                sum(times(w, own.chance(*ends)).sum((0, 1)) for w, own in windows)
                for ends in ((low, high), (beyond, np.inf))
            ]
            logs.append(np.log(chances[0] / chances[1]).ravel())
        return np.concatenate(logs)

    def expected_up_to(self, edges: Array) -> Array:
        """The expected number of rows at or below each edge."""

        def work(span: slice) -> Array:
            cdf = self._distribution(span).cdf(edges.reshape(-1, 1, 1, 1))[:, 0, 0]
            counts = self.book.counts[span]
            return np.broadcast_to(cdf, (len(edges), len(counts))) @ counts

        size = max(1, 300_000 // (len(edges) * len(self.book.ensemble)))
        return sum(self.book.chunks(work, size), np.zeros(len(edges)))

    def residuals(self) -> pd.Series:
        """Randomised quantile residuals, NaN where the response is missing."""
        residuals = np.full(len(self.index), np.nan)
        residuals[self.known] = special.ndtri(self.levels)
        return pd.Series(residuals, self.index, name=self.name)

    def count_table(self, most: int | None = None) -> pd.DataFrame:
        """Observed and expected rows for each count, with the last row open-ended."""
        if not self.discrete:
            raise ModelError(f"{self.name} is an amount. For those, use `residuals` or `plot.qq`.")
        if not len(self.low):
            raise DataError(f"{self.name} has no observed value.")
        top = int(min(self.values.max(), 200) if most is None else most)
        up_to = self.expected_up_to(np.arange(top, dtype=float)) if top else np.zeros(0)
        if most is None:  # χ² needs about five rows expected in a cell
            top = int(np.sum(self.weights.sum() - up_to >= 5))
        expected = np.diff(up_to[:top], prepend=0.0, append=self.weights.sum())
        observed = np.bincount(np.minimum(self.values, top).astype(int), self.weights, top + 1)
        observed = observed if np.any(observed % 1) else observed.astype(int)
        with np.errstate(all="ignore"):
            chi_square = np.where(observed == expected, 0.0, (observed - expected) ** 2 / expected)
        table = pd.DataFrame(
            {"observed": observed, "expected": expected, "chi_square": chi_square},
            pd.Index([*range(top), f"{top}+"], name=self.name),
        )
        table.attrs["chi_square"] = float(chi_square.sum())
        return table
