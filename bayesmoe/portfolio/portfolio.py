"""The total loss of a book of policies."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column
from bayesmoe.errors import DataError, ModelError, require_level
from bayesmoe.forecast.distinct_rows import DistinctRows
from bayesmoe.forecast.measures import Forecast, losses_of
from bayesmoe.forecast.premiums import Principle
from bayesmoe.portfolio.convolution import (
    BATCHES,
    SMOOTH,
    Curve,
    Tails,
    by_simulation,
    by_transform,
)
from bayesmoe.portfolio.strata import Strata, stratified

_STRATA = 96
_LATTICES = 1500  # strata × draws whose experts are put on a lattice: some seconds' work
_FEWEST_DRAWS, _MOST_DRAWS = 24, 192
_SHOWN = 2**14  # points of the survival function
_FURTHEST = 1 - 1e-8  # past this level, rounding in the FFT shows


def _matched(curve: Curve, strata: Strata, mean: float, variance: float, exact: bool) -> Curve:
    """The strata's curve, moved to have the book's own mean and variance."""
    own_mean, own_variance, _ = strata.moments()
    if exact or not 0 < own_mean < np.inf or np.isinf(mean):
        return curve.moved(0.0, 1.0, mean)
    if strata.exceeding(0.0) < SMOOTH:
        return curve.moved(0.0, mean / own_mean, mean)
    stretch = np.sqrt(variance / own_variance) if 0 < own_variance + variance < np.inf else 1.0
    return curve.moved(mean - stretch * own_mean, stretch, mean)


class Portfolio:
    """The book's total loss, with parameter risk, as `portfolio` returns it.

    A measure returns a DataFrame with a row for each segment and one for the `"total"`:

    - `estimate`: the measure of the predictive distribution, which holds both kinds of risk;
    - `process`: what it would be if the parameters were known, averaged over the draws;
    - `parameter`: the rest;
    - `error`: the numerical error of `estimate`.
    """

    def __init__(self, forecast: Forecast, by: str | None, seed: Any, weights: Array) -> None:
        self._forecast, self._seed = forecast, np.random.default_rng(seed).integers(2**32)
        self._losses = losses_of(forecast)
        frame = self._losses.frame
        if not len(frame):
            raise DataError("A portfolio needs at least one row.")
        self._codes, segments = np.zeros(len(frame), int), []
        if by is not None:
            self._codes, segments = pd.factorize(
                column(frame, by), sort=True, use_na_sentinel=False
            )
        self._index = pd.Index([*segments, "total"], name=by)
        self._weights = weights
        self._found: dict[tuple[int, float, bool], Tails] = {}

    def __repr__(self) -> str:
        return f"Portfolio of {self._weights.sum():,.0f} policies"

    @cached_property
    def _moments(self) -> Array:
        """The exact mean and variance under each draw: (draws, 2, segments and total)."""

        def both(loss: Any) -> Array:
            return np.concatenate(np.broadcast_arrays(*loss.cumulants(2)), axis=-2)

        evaluation = self._losses.evaluate(both, moments_only=True)
        sums = evaluation.sums(self._codes, self._codes.max() + 1, self._weights)
        return np.concatenate([sums, sums.sum(-1, keepdims=True)], -1)[..., -len(self._index) :]

    def _book(self, segment: int, draws: Array) -> DistinctRows:
        rows = (self._weights > 0) & ((self._codes == segment) | (segment == len(self._index) - 1))
        return self._losses.rows.subset(draws, rows, self._weights)

    def _distribution(self, segment: int, level: float, coarse: bool) -> Tails:
        """With `coarse`, on half the strata, half the lattice and half the draws."""
        means, variances = self._moments[..., segment].T
        target, whole = self._losses.cover.target, self._book(segment, np.arange(len(means)))
        scene, theta = whole.at(slice(None))[0]
        most = _STRATA // (1 + coarse)
        lattices = min(most, len(whole)) if scene.varies(target) else 1
        count = int(np.clip(_LATTICES // lattices, _FEWEST_DRAWS, _MOST_DRAWS)) // (1 + coarse)
        # Each draw is stood in for by one near it in risk. Those are closest in the tails.
        order = np.argsort(
            np.nan_to_num(means + 2.5 * np.sqrt(variances), posinf=1e300), kind="stable"
        )
        scores = special.ndtri((np.argsort(order) + 0.5) / len(order))
        band = np.unique(np.floor(scores / (np.ptp(scores) + 1e-9) * count), return_inverse=True)[1]
        picked = np.array(
            [own[len(own) // 2] for own in np.split(order, np.bincount(band).cumsum()[:-1])]
        )
        chosen, nearest = np.unique(picked[band], return_inverse=True)
        book, shifts = self._book(segment, chosen), np.zeros(len(means))
        loss = whole.at(slice(1))[0][0].forecast(theta[:1], target)
        if loss.signed:
            curves = by_simulation(
                book, target, np.random.default_rng([self._seed, segment, coarse])
            )
            nearest = np.arange(len(curves)) if book.draws.point else nearest
            return Tails(curves, nearest, np.zeros(len(nearest)), loss.discrete, 0.0)
        draws, exact = stratified(book, target, most)
        curves, step = by_transform(draws, level, 0.5 if coarse else 1.0)
        curves = [
            _matched(*own, exact) for own in zip(curves, draws, means[chosen], variances[chosen])
        ]
        if np.isfinite(variances).all() and draws[len(draws) // 2].exceeding(0.0) >= SMOOTH:
            shifts = means - means[chosen][nearest]
        return Tails(curves, nearest, shifts, loss.discrete, step)

    def _tails(self, segment: int, level: float, coarse: bool = False) -> Tails:
        if level > _FURTHEST:
            raise ModelError(f"The level {level} is further out than the total can be resolved.")
        if (key := (segment, level, coarse)) not in self._found:
            self._found[key] = self._distribution(*key)
        return self._found[key]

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
        tails = self._tails(segment, level)
        if tail and np.isinf(self._moments[:, 0, segment]).any():
            return np.inf, np.inf, 0.0
        estimate, draws = tails.measure(level, tail), len(tails.nearest)
        process = estimate if self._losses.draws.point else tails.known(level, tail)
        error = tails.step + abs(estimate - self._tails(segment, level, True).measure(level, tail))
        if draws >= BATCHES:
            parts = [
                tails.take(own).measure(level, tail)
                for own in np.array_split(np.arange(draws), BATCHES)
            ]
            error += np.std(parts, ddof=1) / np.sqrt(BATCHES)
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
        tails = self._tails(len(self._index) - 1, 0.9999)
        low, high = tails.ends
        step = np.ceil((high - low) / _SHOWN) if tails.discrete else (high - low) / _SHOWN
        grid = np.arange(np.floor(low) if tails.discrete else low, high, max(step, 1e-300))
        values = [
            tails.above(own + 0.5 * tails.discrete - 1e-6 * tails.discrete)
            for own in np.array_split(grid, 64)
        ]
        return pd.Series(np.concatenate(values), grid, name="survival")

    def summary(self, level: float = 0.995) -> pd.DataFrame:
        """The mean, standard deviation, VaR and CTE together."""
        parts = {"mean": self.mean(), "std": self.std()}
        parts |= {f"VaR {level:.1%}": self.quantile(level), f"CTE {level:.1%}": self.cte(level)}
        table = pd.concat(parts, names=["measure"])
        return table.droplevel(1) if len(self._index) == 1 else table

    def premium(self, principle: str = "pure", loading: float = 0, level: float = 0.99) -> float:
        """The whole book's premium under a principle. See `Fit.premium`."""
        name, total = Principle.named(principle, loading, level).name, len(self._index) - 1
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
        whole = pure["estimate"] @ self._weights
        if not 0 < whole < np.inf:
            raise ModelError(
                "The book's pure premium is 0 or infinite, so nothing can be shared by it."
            )
        return pure * (total / whole)
