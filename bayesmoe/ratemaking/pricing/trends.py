"""What a model's trend makes of a book's cost from period to period."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmoe.data.claims.periods import periods_of, shifted
from bayesmoe.data.columns.checked import with_columns
from bayesmoe.errors import already_checked
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.draws import Draws
from bayesmoe.formulas.terms.trend import Shocks
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.policies import Policies

_SAMPLED_POLICIES = 100  # a trend moves all alike, or nearly


def _without_shocks(leaf: MixtureEstimate) -> MixtureEstimate:
    theta = leaf.theta.copy()
    for _, placed in leaf.layout.placed:
        if isinstance(placed.term, Shocks):
            theta[..., placed.entries] = 0.0
    return replace(leaf, mode=theta[0, 0]) if leaf.is_point else leaf.with_theta(theta)


@dataclass(frozen=True, eq=False)
class BookInTime:
    """A book's latest policies, as if they were written in other periods of the column `name`."""

    latest: Policies
    name: str
    last_period: float

    @classmethod
    def of(cls, book: Policies, name: str) -> "BookInTime":
        periods = np.floor(periods_of(book.frame, name))
        last = periods[book.exposure > 0].max()
        return cls(book.take(np.flatnonzero(periods == last)), name, float(last))

    @cached_property
    def _sample(self) -> Policies:
        return self.latest.sample(_SAMPLED_POLICIES)

    @already_checked()
    def _totals(self, period: float, draws: Draws, cover: Cover | None = None) -> Array:
        sample = replace(self._sample, cover=cover or self._sample.cover)
        times = shifted(sample.frame, self.name, int(period - self.last_period))
        frame = with_columns(sample.frame, {self.name: times})
        return sample.forecast(draws, frame=frame).totals(sample.weights)

    @already_checked()
    def rates(self, periods: Array) -> Array:
        """Their premium per unit of exposure in each period, with its shock, (draws, periods)."""
        latest, sample = self.latest, self._sample
        of_all, of_sample = (rows.weights @ rows.means(rows.typical) for rows in (latest, sample))
        totals = np.column_stack([self._totals(period, sample.draws) for period in periods])
        return totals * of_all / of_sample / latest.exposure.sum()

    def changes(self) -> dict[str, Array]:
        """Under each draw: the line's growth into the next period, and the log of that one's shock.

        The growth is of the `"cost"`; and for a count times a size, of `"frequency"` and
        `"severity"` too.
        """
        sample, now = self._sample, self.last_period
        line = replace(sample, estimate=sample.estimate.map_leaves(_without_shocks)).draws
        next_on_line = self._totals(now + 1, line)
        cost = next_on_line / self._totals(now, line)
        changes = {}
        if isinstance(sample.target, Aggregate):
            counts = Cover((sample.target.count,))
            frequency = self._totals(now + 1, line, counts) / self._totals(now, line, counts)
            changes = {"frequency": frequency - 1, "severity": cost / frequency - 1}
        shock = np.log(self._totals(now + 1, sample.draws) / next_on_line)
        return changes | {"cost": cost - 1, "shock": shock}
