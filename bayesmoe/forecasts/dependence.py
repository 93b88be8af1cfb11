"""Dependence between two responses (Fung, Badescu and Lin 2019, section 4.2).

X and Y are the first and the second of the two `names`. Their moments are always E[X], E[Y],
E[X²], E[Y²], E[XY] and E[1], in that order, and each counts only the outcomes in which both
exist: a claim's size does not where there is no claim.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmoe.errors import DataError, ModelError, require_choice
from bayesmoe.experts import JointExpert
from bayesmoe.experts.distribution import Distribution, times
from bayesmoe.experts.distributions.lattice import leading
from bayesmoe.forecasts.conditional import Conditional
from bayesmoe.forecasts.cover import Cover, ForecastRequest
from bayesmoe.forecasts.distinct_rows import DistinctRows
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.one_mixture import MixtureConditional
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import count_behind, regressed_count, target_of
from bayesmoe.likelihood.description.model import Model, key_of
from bayesmoe.likelihood.description.response import columns_of
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

_OF_MOMENTS = ("covariance", "correlation")
_OF_RANKS = ("kendall", "spearman")

_RANK_DRAWS = 200  # ranks cost a grid of quantiles, or a simulation, for each draw
# Simulated rows. A rank correlation has a standard error of about 1/√n: 0.003 and 0.007.
_SIMULATED_FOR_A_FIT = 100_000
_SIMULATED_PER_DRAW = 20_000

# Classes are compared at these quantiles of each, which run from about 3e-6 to 1 − 3e-6.
_EVEN_STEPS = np.linspace(-2.2, 2.2, 101)
_LEVELS = special.expit(_EVEN_STEPS * (1 + _EVEN_STEPS**2))
_SMALL_COUNTS = 30  # counts are also compared at each whole number below this
_BELOW_ZERO = -1e-300  # gives an atom at 0 a cell to itself
# Where experts differ by row, each row has such a grid, so few rows are held at once.
_GRID_ROWS = 32
_GRID_VALUES = 500  # rows × draws × classes


def dependence(
    draws: Draws,
    frame: pd.DataFrame,
    responses: Sequence[str] | None,
    measure: str,
    overall: bool,
    interval: float,
) -> pd.DataFrame:
    """See `Fit.dependence`."""
    require_choice("measure", measure, (*_OF_MOMENTS, *_OF_RANKS))
    if any(member.model.parts for member in draws.members):
        raise ModelError(
            "The parts are independent, unless the size is regressed on the count. See "
            "`severity.effect`."
        )
    listed = draws.model.outcome_columns if responses is None else responses
    names = target_of(draws.model, listed)
    if not isinstance(names, tuple) or len(names) != 2:
        raise ModelError(f"Dependence is between two responses, not {listed!r}.")

    used = draws.thinned(_RANK_DRAWS) if measure in _OF_RANKS else draws
    # Each conditional is a single mixture's, or the average of such over some scenarios.
    rows = cast(
        DistinctRows[MixtureConditional],
        DistinctRows.read(used, frame, ForecastRequest(Cover(names))),
    )
    summary = Summary(draws.point, interval)
    calculation: _MomentMeasure | _RankMeasure
    if measure in _OF_RANKS:
        calculation = _RankMeasure(rows, frame, names, measure)
    else:
        calculation = _MomentMeasure(rows, names, measure)
    if overall:
        if not len(rows):
            raise DataError("The data has no rows.")
        return summary.table(calculation.overall(), pd.Index(["overall"]))
    values = calculation.per_row() if len(rows) else np.zeros((1, 0))
    return summary.frame(rows.by_row(summary(values)), rows.labels)


def _tied_count(model: Model, names: tuple[str, ...]) -> str | None:
    """The one of two responses that is a count on which the other depends within a class."""
    counts = (regressed_count(model, names), *(count_behind(model, name) for name in names))
    return next((count for count in counts if count in names), None)


def _share_an_expert(model: Model, names: tuple[str, ...]) -> bool:
    """Whether the two responses are columns of one joint expert."""
    return key_of(model, names[0]) == key_of(model, names[1])


def _mean_over_rows(
    rows: DistinctRows[MixtureConditional],
    calculation: Callable[[MixtureConditional, Array], Array],
) -> Array:
    """The mean over the caller's rows of what gives (draws, values, rows): (draws, values, 1)."""
    count = len(rows.labels)
    average = rows.membership(np.zeros(count, int), 1) / count
    return rows.sums(partial(rows.over_draws, calculation), average)


@dataclass(frozen=True, eq=False)
class _MomentMeasure:
    """The covariance or the correlation, whichever `measure` names."""

    rows: DistinctRows[MixtureConditional]
    names: tuple[str, ...]
    measure: str

    def per_row(self) -> Array:
        """Given each row's covariates, (draws, distinct rows)."""

        def of_batch(conditional: MixtureConditional, theta: Array) -> Array:
            return self._from_moments(self._moments(conditional, theta))

        return np.hstack(list(self.rows.chunks(partial(self.rows.over_draws, of_batch))))

    def overall(self) -> Array:
        """In a row that is picked at random, (draws, 1)."""
        return self._from_moments(_mean_over_rows(self.rows, self._moments))

    @np.errstate(invalid="ignore")
    def _from_moments(self, moments: Array) -> Array:
        """The measure (draws, rows), from the moments (draws, 6, rows)."""
        chance_of_both = moments[:, 5]
        mean_x, mean_y, square_x, square_y, product = moments.swapaxes(0, 1)[:5] / chance_of_both
        needed = product if self.measure == "covariance" else square_x + square_y
        if not np.isfinite(needed).all():
            raise ModelError(
                f"The {self.measure} does not exist: a moment is infinite. Use 'kendall'."
            )
        covariance = product - mean_x * mean_y
        if self.measure == "covariance":
            return covariance
        return covariance / np.sqrt((square_x - mean_x**2) * (square_y - mean_y**2))

    def _moments(self, conditional: Conditional, theta: Array) -> Array:
        """The moments with the classes mixed, (draws, 6, rows)."""
        if conditional.scenarios:
            cases = (share * self._moments(case, theta) for share, case in conditional.scenarios)
            return sum(cases, start=np.zeros(()))
        assert isinstance(conditional, MixtureConditional)
        probabilities = conditional.class_probabilities(theta)
        count = _tied_count(conditional.model, self.names)
        total = np.zeros(())
        for classes in conditional.layout.alike:
            moments: Iterable[Array]
            if count:
                moments = self._summed_over_count(conditional, theta, classes, count)
            else:
                moments = self._within_classes(conditional, theta, classes)
            weights = probabilities[:, classes]
            total = total + np.stack([times(weights, moment).sum(1) for moment in moments], 1)
        return total

    def _within_classes(
        self, conditional: MixtureConditional, theta: Array, classes: Array
    ) -> list[Array]:
        """The moments within each of some classes, where neither response is the other's count."""
        first, second = self.names
        mean_x, variance_x = conditional.within_classes(theta, (first,), classes).cumulants(2)
        mean_y, variance_y = conditional.within_classes(theta, (second,), classes).cumulants(2)
        product = mean_x * mean_y
        if _share_an_expert(conditional.model, self.names):
            key = key_of(conditional.model, first)
            expert = conditional.expert(theta, key, classes)
            assert isinstance(expert, JointExpert)
            columns = columns_of(key)
            product = product + expert.covariance(columns.index(first), columns.index(second))
        return [
            mean_x,
            mean_y,
            variance_x + mean_x**2,
            variance_y + mean_y**2,
            product,
            np.ones(()),
        ]

    def _summed_over_count(
        self, conditional: MixtureConditional, theta: Array, classes: Array, count: str
    ) -> Array:
        """The moments within each of some classes, of a `count` and of what depends on it."""
        (other,) = set(self.names) - {count}
        needs_a_claim = count_behind(conditional.model, other) == count
        counts = conditional.summands(theta, [count], classes)[0]
        total = np.zeros(())
        for claims, chance, counted in conditional.by_count(counts, count):
            mean, variance = counted.summands(theta, [other], classes)[0].cumulants(2)
            square = variance + mean**2
            moments: Sequence[ArrayOrScalar]
            if self.names[0] == count:
                moments = [claims, mean, claims**2, square, claims * mean, 1.0]
            else:
                moments = [mean, claims, square, claims**2, claims * mean, 1.0]
            weight = np.zeros_like(chance) if needs_a_claim and claims == 0 else chance
            weight, *moments = np.broadcast_arrays(weight, *moments)
            total = total + times(weight, np.array(moments))
        return total


@dataclass(frozen=True, eq=False)
class _RankMeasure:
    """Kendall's τ or Spearman's ρ, whichever `measure` names. `frame` is the caller's rows."""

    rows: DistinctRows[MixtureConditional]
    frame: pd.DataFrame
    names: tuple[str, ...]
    measure: str

    @property
    def _dependent_within_classes(self) -> bool:
        """If so, a rank correlation has no closed form."""
        model = self.rows.draws.model
        if any(each.scenarios for each in self.rows.conditionals):
            return True
        return _share_an_expert(model, self.names) or bool(_tied_count(model, self.names))

    @property
    def _experts_vary(self) -> bool:
        return any(conditional.varies(self.names) for conditional in self.rows.conditionals)

    def per_row(self) -> Array:
        """Given each row's covariates, (draws, distinct rows)."""
        rows = self.rows
        if self._dependent_within_classes:
            return np.column_stack([self._simulated(np.array([row])) for row in rows.first])

        def of_batch(conditional: MixtureConditional, theta: Array) -> Array:
            return self._closed_form(conditional, theta, conditional.class_probabilities(theta))

        if self._experts_vary:
            of_chunk = partial(rows.over_draws, of_batch, values_at_once=_GRID_VALUES)
            return np.hstack(list(rows.chunks(of_chunk, _GRID_ROWS)))
        return np.hstack(list(rows.chunks(partial(rows.over_draws, of_batch))))

    def overall(self) -> Array:
        """In a row that is picked at random, (draws, 1)."""
        rows = self.rows
        if self._dependent_within_classes or len(rows.conditionals) > 1 or self._experts_vary:
            return self._simulated(np.arange(len(rows.labels)))[:, None]
        # The rows together are one mixture of the same experts, with their mean weights.
        weights = _mean_over_rows(rows, MixtureConditional.class_probabilities)
        conditional, theta = rows.at(slice(1))[0]
        return self._closed_form(conditional, theta, weights)

    def _closed_form(self, conditional: MixtureConditional, theta: Array, weights: Array) -> Array:
        """The measure (draws, rows), for classes with these `weights` (draws, classes, rows).

        With the weights w and the `_dominance` A of X and B of Y, τ = Σⱼₖ wⱼ wₖ Aⱼₖ Bⱼₖ and
        ρ = 3 Σⱼ wⱼ (Σₖ wₖ Aⱼₖ) (Σₖ wₖ Bⱼₖ).
        """
        of_x, of_y = (_dominance(conditional, theta, name) for name in self.names)
        if self.measure == "kendall":
            return (weights[:, :, None] * weights[:, None] * of_x * of_y).sum((1, 2))
        x_over_mixture = (of_x * weights[:, None]).sum(2)
        y_over_mixture = (of_y * weights[:, None]).sum(2)
        return 3 * (weights * x_over_mixture * y_over_mixture).sum(1)

    def _simulated(self, positions: Array) -> Array:
        """The measure under each draw, in a simulation of the caller's rows at some positions."""
        draws = self.rows.draws
        size = _SIMULATED_FOR_A_FIT if draws.point else _SIMULATED_PER_DRAW
        shuffled = np.random.default_rng(0).permutation(positions)
        frame = self.frame.iloc[np.resize(shuffled, size)]
        of_sample = _sample_kendall if self.measure == "kendall" else _sample_spearman
        values = []
        for draw in range(len(draws)):
            (member,) = draws.take(np.array([draw])).members
            # The same seed for every draw keeps the simulation's noise out of the interval.
            drawn = member.simulate(frame, np.random.default_rng(0), ground_up=True)
            x, y = drawn[list(self.names)].dropna().to_numpy(float).T
            values.append(of_sample(x, y))
        return np.array(values)


def _comparison_grid(losses: list[Distribution]) -> Array:
    """Sorted amounts that span every class of the losses, (points, draws, 1, rows or 1)."""
    pieces = []
    for loss in losses:
        quantiles = loss.quantile(leading(_LEVELS))
        pieces += np.split(quantiles, quantiles.shape[2], axis=2)
    atoms = np.arange(_SMALL_COUNTS if losses[0].discrete else 1)
    pieces.append(leading(np.r_[_BELOW_ZERO, atoms]))
    shape = np.broadcast_shapes(*(piece.shape[1:] for piece in pieces))
    grid = np.concatenate([np.broadcast_to(piece, (len(piece), *shape)) for piece in pieces])
    return np.sort(grid, axis=0)


def _dominance(conditional: MixtureConditional, theta: Array, name: str) -> Array:
    """P(Yⱼ > Yₖ) − P(Yⱼ < Yₖ) for one response in classes j and k, as (draws, j, k, rows or 1).

    It is the sum over a grid's cells of P(Yⱼ in the cell) · (P(Yₖ below it) − P(Yₖ above it)).
    """
    groups = conditional.layout.alike
    losses = [conditional.within_classes(theta, (name,), classes) for classes in groups]
    grid = _comparison_grid(losses)
    cdf = np.concatenate([loss.cdf(grid) for loss in losses], axis=2)
    cdf = cdf[:, :, np.argsort(np.concatenate(groups))]  # in the order of the classes
    cdf = np.concatenate([np.zeros_like(cdf[:1]), cdf, np.ones_like(cdf[:1])])
    return np.einsum("gsjr,gskr->sjkr", np.diff(cdf, axis=0), cdf[1:] + cdf[:-1] - 1)


def _sample_spearman(x: Array, y: Array) -> float:
    """Spearman's ρ of a sample, with no correction for ties."""
    centred_ranks = 2 * (stats.rankdata([x, y], axis=1) - 0.5) / len(x) - 1
    return 3 * np.mean(centred_ranks[0] * centred_ranks[1])


def _sample_kendall(x: Array, y: Array) -> float:
    """Kendall's τ-a of a sample: SciPy's τ-b, without its correction for the tied pairs."""
    tau_b = np.nan_to_num(stats.kendalltau(x, y).statistic)
    tied_x, tied_y = (np.sum((np.unique_counts(values).counts / len(x)) ** 2) for values in (x, y))
    return tau_b * np.sqrt((1 - tied_x) * (1 - tied_y))
