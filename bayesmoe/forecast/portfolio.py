"""The total loss of a book of policies."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column
from bayesmoe.errors import DataError, ModelError, require_level
from bayesmoe.forecast.convolution import (
    BATCHES,
    Tails,
    by_simulation,
    by_transform,
    simulations_affordable,
)
from bayesmoe.forecast.measures import Forecast, principle_named

_DRAWS = 256


class Portfolio:
    """The book's total loss, with parameter risk, as `portfolio` returns it.

    A measure returns a DataFrame with a row for each segment and one for the `"total"`:

    - `estimate`: the measure of the predictive distribution, which holds both kinds of risk;
    - `process`: what it would be if the parameters were known, averaged over the draws;
    - `parameter`: the rest;
    - `error`: the numerical error of `estimate`.
    """

    def __init__(self, forecast: Forecast, by: str | None, seed: Any) -> None:
        self._forecast, self._seed = forecast, np.random.default_rng(seed).integers(2**32)
        frame = forecast._frame
        if not len(frame):
            raise DataError("A portfolio needs at least one row.")
        self._codes, segments = np.zeros(len(frame), int), []
        if by is not None:
            self._codes, segments = pd.factorize(
                column(frame, by), sort=True, use_na_sentinel=False
            )
        self._index = pd.Index([*segments, "total"], name=by)
        self._tails = cache(self._distribution)

    def __repr__(self) -> str:
        return f"Portfolio of {len(self._codes):,} policies"

    @cached_property
    def _moments(self) -> Array:
        """The exact mean and variance under each draw: (draws, 2, segments and total)."""

        def both(loss: Any) -> Array:
            return np.concatenate(np.broadcast_arrays(*loss.cumulants(2)), axis=-2)

        book, values, size = self._forecast._evaluate(both, [], moments_only=True)
        sums = book.sums(values, book.membership(self._codes, self._codes.max() + 1), size)
        return np.concatenate([sums, sums.sum(-1, keepdims=True)], -1)[..., -len(self._index) :]

    def _distribution(self, segment: int) -> Tails:
        means, variances = self._moments[..., segment].T
        ensemble, frame = self._forecast._ensemble, self._forecast._frame
        # Draws spread evenly over the range of risk stand for all far better than random ones.
        risk = np.argsort(
            np.nan_to_num(means + 2.5 * np.sqrt(variances), posinf=1e300), kind="stable"
        )
        count = min(len(risk), _DRAWS)
        picked = risk[((np.arange(count) + 0.5) * len(risk) / count).astype(int)]
        chosen = np.sort(picked)
        rows = frame if segment == len(self._index) - 1 else frame[self._codes == segment]
        book = replace(
            self._forecast, _ensemble=ensemble.take(chosen), _frame=rows, _books=[]
        )._book()
        target, scenes = self._forecast._target, book.scenes(slice(None))
        scene, theta = book.scenes(slice(1))[0]
        signed = any(scene.loss(theta[:1], target, group).signed for group in scene.layout.alike)
        varies = len(book) > 24 and any(scene.varies(target) for scene, _ in scenes)
        if signed or (varies and simulations_affordable(book) >= 100_000):
            tails = by_simulation(book, target, np.random.default_rng([self._seed, segment]))
        else:
            tails = by_transform(book, target, means[chosen], variances[chosen])
        order = np.searchsorted(chosen, picked) if count > 1 else slice(None)
        own = np.where(np.isinf(means[picked]), np.inf, tails.means[order])
        return replace(tails, survival=tails.survival[order], means=own)

    def _table(self, estimate: Array, process: Array, error: Array = 0.0) -> pd.DataFrame:
        with np.errstate(invalid="ignore"):
            parameter = np.where(estimate == process, 0.0, estimate - process)
        columns = {"estimate": estimate, "process": process, "parameter": parameter, "error": error}
        return pd.DataFrame(columns, self._index)

    def mean(self) -> pd.DataFrame:
        """The expected total."""
        mean = self._moments[:, 0].mean(0)
        return self._table(mean, mean)

    def variance(self) -> pd.DataFrame:
        """The variance: the mean of the variance given the parameters, plus that of the mean."""
        process = self._moments[:, 1].mean(0)
        with np.errstate(invalid="ignore"):
            return self._table(
                process + np.nan_to_num(self._moments[:, 0].var(0), nan=np.inf), process
            )

    def std(self) -> pd.DataFrame:
        """The standard deviation."""
        variance = self.variance()
        return self._table(
            *(np.sqrt(variance[name].to_numpy()) for name in ("estimate", "process"))
        )

    def _risk(self, level: float, tail: bool, segment: int) -> tuple[float, float, float]:
        tails = self._tails(segment)
        estimate, draws = tails.measure(level, tail, slice(None)), len(tails.means)
        if np.isnan(estimate):
            raise ModelError(f"The level {level} is further out than the total can be resolved.")
        if np.isinf(estimate):
            return estimate, estimate, 0.0
        process = estimate
        if not self._forecast._ensemble.point:
            own = [tails.measure(level, tail, slice(k, k + 1)) for k in range(draws)]
            process = float(
                np.nan_to_num(own, nan=tails.start + tails.step * tails.survival.shape[1]).mean()
            )
        spread = (
            abs(estimate - np.median(tails.means)) if np.isfinite(tails.means).all() else estimate
        )
        error = (0.0 if tails.exact else tails.step) + spread * tails.blur / 2
        if draws >= BATCHES:
            parts = [tails.measure(level, tail, slice(k, None, BATCHES)) for k in range(BATCHES)]
            error += np.nanstd(parts, ddof=1) / np.sqrt(BATCHES)
        return estimate, process, error

    def _risks(self, level: float, tail: bool) -> pd.DataFrame:
        require_level("`level`", level)
        return self._table(
            *np.array([self._risk(level, tail, k) for k in range(len(self._index))]).T
        )

    def quantile(self, level: float) -> pd.DataFrame:
        """The value at risk."""
        return self._risks(level, tail=False)

    def cte(self, level: float) -> pd.DataFrame:
        """The conditional tail expectation."""
        return self._risks(level, tail=True)

    def survival(self) -> pd.Series:
        """P(total > x), indexed by x."""
        tails = self._tails(len(self._index) - 1)
        grid = tails.start + tails.step * np.arange(tails.survival.shape[1])
        return pd.Series(tails.survival.mean(0, dtype=float).clip(0, 1), grid, name="survival")

    def summary(self, level: float = 0.995) -> pd.DataFrame:
        """The mean, standard deviation, VaR and CTE together."""
        parts = {"mean": self.mean(), "std": self.std()}
        parts |= {f"VaR {level:.1%}": self.quantile(level), f"CTE {level:.1%}": self.cte(level)}
        table = pd.concat(parts, names=["measure"])
        return table.droplevel(1) if len(self._index) == 1 else table

    def premium(self, principle: str = "pure", loading: float = 0, level: float = 0.99) -> float:
        """The whole book's premium under a principle. See `Fit.premium`."""
        name, total = principle_named(principle, loading, level), len(self._index) - 1
        if name in ("value_at_risk", "cte"):
            return (1 + loading) * self._risk(level, name == "cte", total)[0]
        loads = {"variance": self.variance, "standard_deviation": self.std}
        load = loading * loads.get(name, self.mean)()["estimate"].iloc[-1] if loading else 0.0
        return float(self.mean()["estimate"].iloc[-1] + load)

    def allocate(
        self, principle: str = "pure", loading: float = 0, level: float = 0.99
    ) -> pd.DataFrame:
        """The book's premium, shared among the policies in proportion to their pure premiums."""
        total, pure = self.premium(principle, loading, level), self._forecast.mean()[["estimate"]]
        if not 0 < pure["estimate"].sum() < np.inf:
            raise ModelError(
                "The book's pure premium is 0 or infinite, so nothing can be shared by it."
            )
        return pure * (total / pure["estimate"].sum())
