"""Scores on new data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmoe.api.results.kinds import Fit, Posterior
from bayesmoe.api.results.result import estimate_of
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import UserTable, as_frame, numbers
from bayesmoe.errors import DataError
from bayesmoe.estimates.checks.densities import UNINFORMATIVE, log_density
from bayesmoe.estimates.checks.goodness import POOLED_DRAWS, GoodnessOfFit
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.pair import Pair
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecasts import targets
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.targets import ResponseName, Target, names_of, priced_target
from bayesmoe.numerics.arrays import Array, batches
from bayesmoe.numerics.seeds import Seed, stream
from bayesmoe.ratemaking.pricing.challenging import gini

# Each trades a score's Monte Carlo error against its time.
_RANKING_DRAWS = 200  # for the Gini index and the tail's log score
_SIMULATED_ROWS = 100_000  # for the distribution of the losses
_SIMULATED_TOTALS = 1_000_000  # for the CRPS of a total, with at least `_TOTALS_A_ROW` of each
_TOTALS_A_ROW = 16

_GRID_POINTS_AT_ONCE = 16  # bounds memory, as each point takes an array of draws × classes × rows


def adjusted_rand_index(first: Sequence[object], second: Sequence[object]) -> float:
    """The agreement of two labellings: 1 if they make the same groups, and 0 by chance."""
    if len(first) != len(second) or not len(first):
        raise DataError(f"The labellings have {len(first):,} and {len(second):,} rows.")
    codes = [pd.factorize(np.asarray(labels))[0] for labels in (first, second)]
    table = stats.contingency.crosstab(*codes).count
    together_in_both = _pairs(table)
    together_in_first = _pairs(table.sum(1))
    together_in_second = _pairs(table.sum(0))
    if together_in_first == together_in_second == together_in_both:
        return 1.0
    by_chance = together_in_first * together_in_second / max(_pairs(table.sum()), 1)
    at_best = (together_in_first + together_in_second) / 2
    return float((together_in_both - by_chance) / (at_best - by_chance))


def _pairs(sizes: Array) -> float:
    """The number of pairs within groups of these sizes."""
    return np.sum(sizes * (sizes - 1.0)) / 2


def score(
    result: Fit | Posterior,
    data: UserTable,
    response: ResponseName = None,
    weights: str | None = None,
    seed: Seed = 0,
    *,
    claims: UserTable | None = None,
    threshold: float | None = None,
) -> pd.Series:
    """How well a result forecasts rows that it has not seen.

    | Score | Meaning | Better |
    |---|---|---|
    | `log_score` | the mean log density of all responses, given the covariates | higher |
    | `crps` | the mean continuous ranked probability score | lower |
    | `rmse` | the root mean squared error of the pure premium | lower |
    | `gini` | how well the premium per unit of exposure ranks the losses | higher |
    | `wasserstein` | the distance between the simulated and the observed losses | lower |
    | `balance` | total premium over total loss | near 1 |
    | `deviance` | the mean Poisson deviance of a count, and else Tweedie's of power 1.5 | lower |
    | `tail_log_score` | the log score of the losses above `threshold`, given that | higher |

    All but the first are of `response`: a column, a list for their sum, or an `Aggregate`. By
    default it is the count times its claims' size, or else the sum of all. A censored or truncated
    response gets the log scores alone. `claims` is for a `FrequencySeverity` result, and `weights`
    defaults to the fit's column.
    """
    estimate = estimate_of(result)
    policies = estimate.user_rows(as_frame(data), weights)
    if not policies.weights.any():
        raise DataError("The data has no rows to score.")
    if claims is None:
        policies = policies.where(policies.weights > 0)
    policies = estimate.split(policies, claims)
    policies = policies.where(policies.weights > 0)
    scores = scores_of(estimate, policies, seed, response)
    if threshold is not None:
        scores["tail_log_score"] = _tail_log_score(estimate, policies, response, threshold)
    return pd.Series(scores, dtype=float)


def log_score(estimate: Estimate, policies: Experience) -> dict[str, float]:
    """The mean log density of the policies that have an observed response."""
    logs = log_density(estimate, policies, given_covariates=True)
    informative = ~(np.abs(logs) <= UNINFORMATIVE)
    if not informative.any():
        responses = " + ".join(estimate.model.outcome_columns)
        raise DataError(f"{responses} has no observed value to score.")
    return {"log_score": np.average(logs[informative], weights=policies.weights[informative])}


def scores_of(
    estimate: Estimate, policies: Experience, seed: Seed, response: ResponseName
) -> dict[str, float]:
    """All of `score`'s figures but the tail's, on observed policies."""
    model = estimate.model
    scores = log_score(estimate, policies)
    if response is None and model.priced_columns != model.outcome_columns:
        return scores
    if response is None and len(targets.priced_targets(model)) > 1:
        target = targets.target_of(model, model.outcome_columns)
    else:
        target = priced_target(model, response)
    if isinstance(model, Pair) and target == (model.count,) and estimate.unadjusted is estimate:
        estimate, policies = estimate.part_modelling(model.count, policies)
    if not targets.is_ground_up(estimate.model, target):
        return scores
    return scores | _Outcomes.of(estimate.draws, policies, target).scores(seed)


@dataclass(frozen=True, eq=False)
class _Outcomes:
    """The rows that have an exposure and a recorded loss, beside the draws that forecast it.

    Attributes:
        weights: How often each row counts. A mean of several claims counts once for each.
    """

    draws: Draws
    target: Target
    frame: pd.DataFrame
    losses: Array
    years: Array
    weights: Array

    @classmethod
    def of(cls, draws: Draws, policies: Experience, target: Target) -> "_Outcomes":
        losses = targets.losses(draws.model, policies.frame, target)
        years = targets.exposures(draws.model, policies.frame, target)
        known = ~np.isnan(losses) & (years > 0)
        if not known.any():
            raise DataError(f"{targets.title_of(target)} has no observed value to score.")
        frame = policies.frame[known]
        weights = targets.weights_for_known(draws.model, policies.frame, target, policies.weights)
        weights = weights[known] * targets.claims_in(draws.model, frame, target)
        return cls(draws, target, frame, losses[known], years[known], weights)

    def scores(self, seed: Seed) -> dict[str, float]:
        """The scores of the premiums, and of the forecast distributions."""
        forecast = RowLosses(self.draws, self.frame, Cover(self.target))
        forecast.check()
        premiums = forecast.estimates()
        simulated, simulated_weights = self._simulated(seed)
        is_total = len(names_of(self.target)) > 1  # whose exact distribution costs an FFT a row
        crps = self._simulated_crps(seed) if is_total else self._exact_crps(simulated)
        total_loss = self.weights @ self.losses
        exposure = self.weights * self.years
        return {
            "crps": np.average(crps, weights=self.weights),
            "rmse": np.sqrt(np.average((self.losses - premiums) ** 2, weights=self.weights)),
            "gini": gini(self.losses / self.years, self._rates(premiums), exposure),
            "wasserstein": stats.wasserstein_distance(
                self.losses, simulated, self.weights, simulated_weights
            ),
            "balance": self.weights @ premiums / total_loss if total_loss else np.inf,
        } | self._deviance(premiums)

    def _deviance(self, premiums: Array) -> dict[str, float]:
        """The rows' mean deviance, unless a loss or a premium is negative."""
        y = self.losses
        if np.any(y < 0) or np.any(premiums <= 0):
            return {}
        if np.isinf(premiums).any():
            return {"deviance": np.inf}
        if set(names_of(self.target)) <= set(self.draws.model.counts):
            by_row = 2 * special.kl_div(y, premiums)
        else:  # Tweedie's of power 1.5, of each row's rate, weighted by its exposure
            by_row = 4 * np.sqrt(self.years / premiums) * (np.sqrt(y) - np.sqrt(premiums)) ** 2
        return {"deviance": np.average(by_row, weights=self.weights)}

    def _rates(self, premiums: Array) -> Array:
        """The premiums over one common period, since a short period's need not be in proportion."""
        if np.ptp(self.years) == 0:
            return premiums
        cover = Cover(self.target, exposure=float(self.years.max()))
        return RowLosses(self.draws.thinned(_RANKING_DRAWS), self.frame, cover).estimates()

    def _simulate(self, frame: pd.DataFrame, seed: Seed) -> pd.DataFrame:
        """The rows with their responses drawn, each stretch of them under another of the draws."""
        rng = stream(seed, "simulate")
        pooled = self.draws.thinned(POOLED_DRAWS)
        stretches = np.array_split(np.arange(len(frame)), len(pooled))
        drawn = [
            pooled.take(np.array([k])).members[0].simulate(frame.iloc[rows], rng, ground_up=False)
            for k, rows in enumerate(stretches)
        ]
        return pd.concat(drawn)

    def _simulated(self, seed: Seed) -> tuple[Array, Array]:
        """Losses drawn for whole copies of the rows, and their weights."""
        model = self.draws.model
        copies = np.tile(np.arange(len(self.frame)), -(-_SIMULATED_ROWS // len(self.frame)))
        drawn = self._simulate(self.frame.iloc[copies], seed)
        losses = targets.losses(model, drawn, self.target)
        weights = self.weights[copies]
        if targets.count_behind(model, names_of(self.target)[0]):
            weights = weights * targets.claims_in(model, drawn, self.target)
        exists = ~np.isnan(losses)
        return losses[exists], weights[exists]

    def _simulated_crps(self, seed: Seed) -> Array:
        """Each row's E|X − y| − E|X − X′| / 2, from simulated totals X and its loss y."""
        count = max(_TOTALS_A_ROW, _SIMULATED_TOTALS // len(self.frame))
        copies = self.frame.iloc[np.tile(np.arange(len(self.frame)), count)]
        drawn = targets.losses(self.draws.model, self._simulate(copies, seed), self.target)
        totals = np.sort(np.nan_to_num(drawn).reshape(count, -1), axis=0)
        half_spread = (2 * np.arange(count) - count + 1) @ totals / (count * (count - 1))
        return np.abs(totals - self.losses).mean(0) - half_spread

    def _exact_crps(self, typical: Array) -> Array:
        """Each row's CRPS, on a grid that suits the losses and some `typical` values."""
        grid = _integration_grid(np.concatenate([typical, self.losses]))
        few_draws = self.draws.thinned(POOLED_DRAWS)
        pooled = RowLosses(few_draws, self.frame, Cover(self.target), predictive=True)
        return pooled.evaluate(partial(_crps, grid), [self.losses]).every_draw()[0]


def _integration_grid(values: Array) -> Array:
    """Points from below all the values to well above: by quantile, by ratio and evenly.

    The numbers of points trade the quadrature's error against one distribution function each.
    """
    low = values.min()
    high = max(values.max(), 1e-300)
    start = low - (high - low) if low < 0 else 0.0
    by_quantile = np.quantile(np.unique(values), np.linspace(0, 1, 400))
    by_ratio = np.geomspace(np.abs(values[values != 0]).min(initial=high), 4 * high, 300)
    return np.unique(np.concatenate([by_quantile, by_ratio, np.linspace(start, high, 200)]))


def _crps(grid: Array, loss: Distribution, y: Array) -> Array:
    """∫ (F(x) − 1{x ≥ y})² dx = ∫ S² − 2 E min(Y, y) + y, with the integral of S² on `grid`."""
    edges = np.unique(np.ceil(grid)) if loss.discrete else grid
    middles = (edges[1:] + edges[:-1]) / 2
    widths = np.diff(edges)
    area = 0.0
    for span in batches(len(widths), _GRID_POINTS_AT_ONCE):
        survival = 1 - loss.cdf(middles[span].reshape(-1, 1, 1, 1))
        area = area + np.tensordot(widths[span], survival**2, 1)
    return area + grid[0] + y - 2 * loss.limited_moment(1, y)


def _tail_log_score(
    estimate: Estimate, policies: Experience, response: ResponseName, threshold: float
) -> float:
    """The mean log density of the amounts above a threshold, given that they are."""
    name = names_of(priced_target(estimate.model, response))[-1]
    part, rows = estimate.part_modelling(name, policies)
    large = rows.where(numbers(rows.frame, name) > threshold)
    if not len(large):
        raise DataError(f"No loss is above the threshold of {threshold:g}.")
    check = GoodnessOfFit(part.draws.thinned(_RANKING_DRAWS), large, name)
    return float(np.average(check.log_density_above(threshold), weights=check.weights))
