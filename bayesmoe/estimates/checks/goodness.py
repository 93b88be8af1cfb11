"""Goodness of fit. The fitted distribution is truncated like the data, so like meets like."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import DataError, ModelError
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.experts import Expert
from bayesmoe.experts.distribution import times
from bayesmoe.experts.distributions.mixture import Mixture, Truncated
from bayesmoe.forecasts.cover import Cover, ForecastRequest
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.mixture_draws import read_mixtures
from bayesmoe.forecasts.one_mixture import MixtureConditional
from bayesmoe.forecasts.targets import ResponseName, count_behind, names_of, target_of
from bayesmoe.likelihood.description.model import CountAndSize, Model, key_of
from bayesmoe.likelihood.description.response import Key, columns_of
from bayesmoe.likelihood.schema.observations import observe, window
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, batches, systematic_sample
from bayesmoe.numerics.parallel import each, serial_blas
from bayesmoe.numerics.seeds import Seed, stream
from bayesmoe.numerics.vectorised import normalise

POOLED_DRAWS = 20  # which is plenty for an average
# The sizes of batches, which bound the memory.
_VALUES_AT_ONCE = 50_000  # rows × draws
_EDGE_VALUES_AT_ONCE = 300_000  # edges × rows × draws
_TAIL_ROWS_AT_ONCE = 2000
# These bound the time of a fitted histogram of amounts, and of a table of counts.
_PLOTTED_ROWS = 2000  # distinct ones
_LARGEST_TABULATED_COUNT = 200
_LEAST_EXPECTED_ROWS = 5  # in a cell: the usual rule for Pearson's χ²


def one_response(model: Model, response: ResponseName) -> str:
    """The column whose fit is to be checked. For a pair it is by default the amount."""
    if response is None and isinstance(model, CountAndSize):
        return model.amount
    name, *others = names_of(target_of(model, response))
    if others:
        choices = " or ".join(model.priced_columns)
        raise ModelError(f"Goodness of fit is for one response at a time: {choices}.")
    return name


def one_count(model: Model, response: ResponseName) -> str:
    """As `one_response`, but by default the model's only count."""
    if response is None and len(model.counts) == 1:
        return model.counts[0]
    return one_response(model, response)


class GoodnessOfFit:
    """One response's recorded values, beside their distribution given the covariates.

    Attributes:
        low, high: The ends of each value that is not missing. They are equal unless it is censored.
        weights: The weights of those rows.
    """

    def __init__(self, draws: Draws, rows: Experience, name: str, seed: Seed = 0) -> None:
        model = draws.model
        key = key_of(model, name)
        observations = observe(rows.frame, key, model.responses[key], None)
        low = observations.values[columns_of(key).index(name)]
        high = low if observations.upper is None else observations.upper
        self.name = name
        self.discrete = model.responses[key].listed[0].discrete
        self._labels = rows.frame.index
        self._known = ~np.isnan(low)
        self.low = low[self._known]
        self.high = high[self._known]
        self.weights = rows.weights[self._known]
        self._rng = stream(seed, "residuals")

        frame = rows.frame[self._known]
        truncated = {
            other: response for other, response in model.responses.items() if response.is_truncated
        }
        # A window on a response per period decides whether the row was seen at all.
        self._selecting = [other for other, response in truncated.items() if not response.claims]
        self._windowed = [other for other in truncated if other in (key, *self._selecting)]
        ends = [end for other in self._windowed for end in window(frame, truncated[other])]
        target = tuple(dict.fromkeys([name, *map(str, self._windowed)]))
        count = count_behind(model, name)
        request = ForecastRequest(Cover(target), [count] if count else [], recorded=True)
        self._rows = read_mixtures(draws, frame, request, ends, self.weights)

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        name: str,
        data: UserTable | None,
        claims: UserTable | None,
        expanded: bool = True,
        seed: Seed = 0,
    ) -> "GoodnessOfFit":
        """The check of the part that models `name`, on a user's rows or on the fitted ones.

        If `expanded`, each row is repeated by its weight.
        """
        given = None if data is None and claims is None else estimate.split_if_claims(data, claims)
        part, rows = estimate.part_modelling(name, given)
        if expanded:
            rows = Experience.of(rows.expanded())
        return cls(part.draws.thinned(POOLED_DRAWS), rows, name, seed)

    def _window(self, key: Key, chosen: Array | slice) -> tuple[Array, Array]:
        """The ends of one response's window in some of the distinct rows."""
        start = 2 * self._windowed.index(key)
        return self._rows.extras[start][chosen], self._rows.extras[start + 1][chosen]

    def _distribution(self, chosen: Array | slice) -> Mixture:
        """The response's distribution in some of the distinct rows, with the draws pooled."""
        components = []
        for conditional, theta in self._rows.at(chosen):
            shares = self._probabilities_if_seen(conditional, theta, chosen) / len(self._rows.draws)
            for classes in conditional.layout.alike:
                loss = conditional.summands(theta, [self.name], classes)[0]
                if self.name in self._windowed:
                    assert isinstance(loss, Expert)
                    loss = Truncated(loss, *self._window(self.name, chosen))
                components.append((shares[:, classes], loss))
        return Mixture(components, axes=(-3, -2))

    @np.errstate(divide="ignore")
    def _probabilities_if_seen(
        self, conditional: MixtureConditional, theta: Array, chosen: Array | slice
    ) -> Array:
        """The class probabilities, (draws, classes, rows), given that each row was recorded."""
        logs = np.log(conditional.class_probabilities(theta))
        for key in self._selecting:
            for classes in conditional.layout.alike:
                expert = conditional.expert(theta, key, classes)
                logs[:, classes] += Truncated(expert, *self._window(key, chosen)).log_mass
        return normalise(logs, -2)[0]

    def _at_own_values(
        self, measure: Callable[[Mixture, Array], Array], values: Array, positions: Array
    ) -> Array:
        """A measure of the distribution of each row at `positions`, at that row's own value."""
        found = [np.zeros(0)]
        for span in batches(len(positions), _VALUES_AT_ONCE // len(self._rows.draws)):
            loss = self._distribution(self._rows.group[positions[span]])
            found.append(np.ravel(measure(loss, values[span])))
        return np.concatenate(found)

    def _cdf(self, values: Array) -> Array:
        """Each row's P(Y ≤ its value), which may be infinite."""
        endless = np.isinf(values)
        finite = np.where(endless, 0.0, values)
        chances = self._at_own_values(Mixture.cdf, finite, np.arange(len(values)))
        return np.where(endless, values > 0, chances)

    @cached_property
    def levels(self) -> Array:
        """Each value's randomised probability integral transform, uniform under a right model."""
        below = self._cdf(np.nextafter(self.low, -np.inf))
        up_to = self._cdf(self.high)
        levels = below + self._rng.random(len(self.low)) * (up_to - below)
        return np.clip(levels, 1e-300, 1 - 2.0**-53)  # so that every residual is finite

    @cached_property
    def values(self) -> Array:
        """The values, with each censored one drawn from the fit inside its own interval."""
        values = self.low.copy()
        censored = np.flatnonzero(self.low < self.high)
        if len(censored):
            levels = np.minimum(self.levels[censored], 1 - 1e-12)  # for a finite quantile
            drawn = self._at_own_values(Mixture.quantile, levels, censored)
            values[censored] = np.clip(drawn, self.low[censored], self.high[censored])
        return values

    @np.errstate(divide="ignore")
    def log_density_above(self, threshold: float) -> Array:
        """Each value's log density, or its interval's log probability, given Y > `threshold`."""
        least = np.floor(threshold) + 1.0 if self.discrete else threshold
        logs = []
        for span in batches(len(self.low), _TAIL_ROWS_AT_ONCE):
            loss = self._distribution(self._rows.group[span])
            of_value = _probability(loss, self.low[span], self.high[span])
            of_passing = _probability(loss, np.full(span.stop - span.start, least), np.inf)
            logs.append(np.log(of_value / of_passing).ravel())
        return np.concatenate(logs)

    def expected_up_to(self, edges: Array) -> Array:
        """The expected number of rows at or below each edge."""
        chosen, weights = self._representatives

        def work(span: slice) -> Array:
            cdf = self._distribution(chosen[span]).cdf(edges.reshape(-1, 1, 1, 1))[:, 0, 0]
            return np.broadcast_to(cdf, (len(edges), len(weights[span]))) @ weights[span]

        size = _EDGE_VALUES_AT_ONCE // (len(edges) * len(self._rows.draws))
        with serial_blas():
            return sum(each(work, list(batches(len(chosen), size))), np.zeros(len(edges)))

    @cached_property
    def _representatives(self) -> tuple[Array, Array]:
        """The distinct rows with their weights; or for a plot of amounts, some that stand for all.

        Large risks make the tail, so rows are also picked by their amounts.
        """
        counts = self._rows.counts
        if self.discrete or len(counts) <= _PLOTTED_ROWS:
            return np.arange(len(counts)), counts
        amounts = np.bincount(
            self._rows.group, self.weights * np.abs(np.nan_to_num(self.low, neginf=0))
        )
        sizes = counts / counts.sum() + amounts / max(amounts.sum(), np.finfo(float).tiny)
        chosen, multiples = systematic_sample(sizes, _PLOTTED_ROWS)
        weights = counts[chosen] * multiples
        return chosen, weights * counts.sum() / weights.sum()

    def residuals(self) -> pd.Series:
        """Randomised quantile residuals (Dunn and Smyth 1996), NaN for a missing response."""
        residuals = np.full(len(self._labels), np.nan)
        residuals[self._known] = special.ndtri(self.levels)
        return pd.Series(residuals, self._labels, name=self.name)

    def count_table(self, most: int | None = None) -> pd.DataFrame:
        """Observed and expected rows for each count, with the last row for `most` and above."""
        if not self.discrete:
            raise ModelError(f"{self.name} is an amount. For those, use `residuals` or `plot.qq`.")
        if not len(self.low):
            raise DataError(f"{self.name} has no observed value.")
        total = self.weights.sum()
        top = int(min(self.values.max(), _LARGEST_TABULATED_COUNT) if most is None else most)
        up_to = self.expected_up_to(np.arange(top, dtype=float)) if top else np.zeros(0)
        if most is None:
            top = int(np.sum(total - up_to >= _LEAST_EXPECTED_ROWS))
        expected = np.diff(up_to[:top], prepend=0.0, append=total)
        observed = np.bincount(np.minimum(self.values, top).astype(int), self.weights, top + 1)
        if not np.any(observed % 1):
            observed = observed.astype(int)
        with np.errstate(all="ignore"):
            chi_square = np.where(observed == expected, 0.0, (observed - expected) ** 2 / expected)
        table = pd.DataFrame(
            {"observed": observed, "expected": expected, "chi_square": chi_square},
            pd.Index([*range(top), f"{top}+"], name=self.name),
        )
        table.attrs["chi_square"] = float(chi_square.sum())
        return table


def _probability(loss: Mixture, low: Array, high: ArrayOrScalar) -> Array:
    """P(low ≤ Y ≤ high) for each row, or the density where those ends are one value."""
    total = np.zeros(1)
    for shares, component in loss.components:
        if not isinstance(component, Truncated):
            assert isinstance(component, Expert)
            component = Truncated(component, -np.inf, np.inf)
        total = total + times(shares, component.probability(low, high)).sum((0, 1))
    return total
