"""Draws of the models of several perils, and how they forecast the sum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np
import pandas as pd

from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.checked import numbers, with_columns
from bayesmoe.errors import ModelError, Problems, each_warning_once
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.mixture import Mixture, PointMass
from bayesmoe.experts.distributions.totals import Aggregate, Sum
from bayesmoe.forecasts.conditional import Conditional, counting, expected_claims, mixed
from bayesmoe.forecasts.cover import Cover, ForecastRequest, LayerTerms, RowLayer, terms_of
from bayesmoe.forecasts.draws import ModelDraws
from bayesmoe.forecasts.mixture_draws import blank_rows
from bayesmoe.forecasts.one_mixture import paid
from bayesmoe.forecasts.targets import Target, peril_target
from bayesmoe.likelihood.description.pair import Pair
from bayesmoe.likelihood.description.perils import PerilSum
from bayesmoe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class _Peril:
    """One peril on all the rows. Where it is not `covered`, a row that covers it stands in.

    Attributes:
        entries: Its stretch of θ.
        target: The whole's target, in its own columns.
        counts: Its number of claims, if the target is their size.
    """

    pair: Pair
    entries: slice
    covered: Array
    target: Target
    conditional: Conditional
    counts: Conditional | None

    def arrays(self) -> list[Array]:
        of_counts = [] if self.counts is None else self.counts.arrays()
        return [self.covered, *self.conditional.arrays(), *of_counts]

    def take(self, index: Array | slice) -> "_Peril":
        return replace(
            self,
            covered=self.covered[index],
            conditional=self.conditional.take(index),
            counts=None if self.counts is None else self.counts.take(index),
        )

    def if_covered(self, theta: Array) -> Mixture:
        """Its loss in every row."""
        return self.conditional.forecast(theta[:, self.entries], self.target)

    def loss(self, theta: Array) -> Distribution:
        """That, but nothing in the rows that do not cover it."""
        if self.covered.all():
            return self.if_covered(theta)
        cases = [(1.0 * self.covered, self.if_covered(theta)), (1.0 * ~self.covered, PointMass())]
        return Mixture(cases, axes=())

    def claims(self, theta: Array) -> Array:
        """Each row's expected number, (draws, 1, rows)."""
        assert self.counts is not None
        return self.covered * expected_claims(self.counts, theta[:, self.entries], self.pair.count)


@dataclass(eq=False)
class PerilConditional(Conditional):
    """The `perils` that any of some rows cover. `per_period` is a layer of their sum."""

    perils: list[_Peril]
    row_count: int
    per_period: RowLayer | None

    def __post_init__(self) -> None:
        self.given = [key for peril in self.perils for key in peril.conditional.given]
        self.classes = max(sum(peril.conditional.classes for peril in self.perils), 1)

    def __len__(self) -> int:
        return self.row_count

    def arrays(self) -> list[Array]:
        of_layer = self.per_period.arrays() if self.per_period else []
        return [*(array for peril in self.perils for array in peril.arrays()), *of_layer]

    def take(self, index: Array | slice) -> Self:
        return replace(
            self,
            perils=[peril.take(index) for peril in self.perils],
            row_count=len(range(self.row_count)[index] if isinstance(index, slice) else index),
            per_period=self.per_period and self.per_period.take(index),
        )

    def class_probabilities(self, theta: Array) -> Array:
        _refuse_classes()

    def impossible(self, theta: Array) -> Array:
        by_peril = [peril.conditional.impossible(theta[:, peril.entries]) for peril in self.perils]
        return np.any(by_peril, axis=0)

    def log_history(self, theta: Array) -> Array:
        return sum(
            peril.covered * peril.conditional.log_history(theta[:, peril.entries])
            for peril in self.perils
        )

    def varies(self, target: Target) -> bool:
        return True

    def gaps(self) -> Gaps:
        gaps: Gaps = {}
        for peril in self.perils:
            for key, mask in peril.conditional.gaps().items():
                gaps[key] = gaps.get(key, False) | (mask & peril.covered)
        return gaps

    def forecast(self, theta: Array, target: Target) -> Mixture:
        if any(peril.counts is not None for peril in self.perils):
            claims = [peril.claims(theta) for peril in self.perils]
            size = mixed(claims, [peril.if_covered(theta) for peril in self.perils])
            return Mixture(
                [(share, paid(part, self.per_period)) for share, part in size.components]
            )
        total = Sum([peril.loss(theta) for peril in self.perils]) if self.perils else PointMass()
        return Mixture([(np.ones((len(theta), 1, len(self))), paid(total, self.per_period))])


def _refuse_classes() -> NoReturn:
    raise ModelError("Each peril has classes of its own. Ask one of the result's `parts`.")


@dataclass(frozen=True, eq=False)
class PerilDraws(ModelDraws):
    """Each θ is that of the first of the `parts`, then the next one's, and so on.

    A part forecasts with its stretch of this `theta`. Its own says only how long that is.
    """

    perils: PerilSum
    parts: dict[str, ModelDraws]

    @property
    def model(self) -> PerilSum:
        return self.perils

    def _stretches(self) -> Iterator[tuple[str, ModelDraws, slice]]:
        """Each peril's name, its draws, and their place in θ."""
        start = 0
        for name, part in self.parts.items():
            entries = slice(start, start + part.theta.shape[1])
            yield name, replace(part, theta=self.theta[:, entries]), entries
            start = entries.stop

    @each_warning_once()
    def conditional(self, frame: pd.DataFrame, request: ForecastRequest) -> PerilConditional:
        self._require_answerable(request)
        per_claim = RowLayer.read(request.cover.per_claim, frame, "claim_")
        per_period = RowLayer.read(request.cover.per_period, frame, "")
        perils = []
        with Problems() as problems:
            for name, part, entries in self._stretches():
                with problems.noted():
                    covered = self.perils.covering(name, frame)
                    if not covered.any():
                        continue
                    pair = self.perils.perils[name]
                    asked = self._of_peril(request, name, terms_of(per_claim, covered))
                    perils.append(_read(pair, part, entries, frame, covered, asked))
        return PerilConditional(perils, len(frame), per_period)

    def _require_answerable(self, request: ForecastRequest) -> None:
        count, amount = self.perils.count, self.perils.amount
        if not request.cover.target:
            _refuse_classes()
        if request.cover.target not in (Aggregate(count, amount), (count,), (amount,)):
            raise ModelError(f"Of several perils, forecast {count}, {amount} or their total.")
        counts = [pair.count for pair in self.perils.perils.values()]
        for name in request.given_names:
            if counts.count(str(name)) != 1:
                raise ModelError(
                    f"A history is one peril's number of claims, and {name} is not. Give each "
                    "peril's count a name of its own, or ask one of the result's `parts`."
                )

    def _of_peril(
        self, request: ForecastRequest, name: str, per_claim: LayerTerms
    ) -> ForecastRequest:
        """The request in a peril's own columns, without the layer on the period's total."""
        target = peril_target(self.perils, name, request.cover.target)
        given = [key for key in request.given_names if key == self.perils.perils[name].count]
        return ForecastRequest(Cover(target, request.cover.exposure, per_claim), given)

    def simulate(
        self, data: pd.DataFrame | int, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        """The policies with the count and the total of all their claims."""
        policies = data if isinstance(data, pd.DataFrame) else blank_rows(self.perils, data)
        counts = np.zeros(len(policies), int)
        totals = np.zeros(len(policies))
        of_perils = {}
        for name, part, _ in self._stretches():
            pair = self.perils.perils[name]
            covered = self.perils.covering(name, policies)
            drawn = part.simulate(policies[covered], rng, ground_up)
            counts[covered] += numbers(drawn, pair.count).astype(int)
            totals[covered] += pair.total_losses(drawn)
            for column in (pair.count, pair.amount):
                of_perils[column] = np.zeros(len(policies))
                of_perils[column][covered] = numbers(drawn, column)
        sums = {self.perils.count: counts, self.perils.amount: totals}
        return with_columns(policies, of_perils | sums)

    def simulate_claims(
        self, frame: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        by_peril = []
        for name, part, _ in self._stretches():
            claims = part.simulate_claims(frame[self.perils.covering(name, frame)], rng, ground_up)
            by_peril.append(with_columns(claims, {self.perils.by or "Peril": name}))
        return pd.concat(by_peril)


def _read(
    pair: Pair,
    draws: ModelDraws,
    entries: slice,
    frame: pd.DataFrame,
    covered: Array,
    request: ForecastRequest,
) -> _Peril:
    """A peril on some rows. Only those that cover it are read: others may lack its columns."""
    rows = frame if covered.all() else frame[covered]
    stand_ins = np.where(covered, covered.cumsum() - 1, 0)
    conditional = draws.conditional(rows, request).take(stand_ins)
    of_counts = counting(pair, request)
    counts = None if of_counts is None else draws.conditional(rows, of_counts).take(stand_ins)
    return _Peril(pair, entries, covered, request.cover.target, conditional, counts)
