"""The node that joins a count with the size of its claims."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesmoe.data.claims.experience import Experience
from bayesmoe.errors import DataError
from bayesmoe.estimates.nodes import reported
from bayesmoe.estimates.nodes.estimate import DrawPicker, Estimate, MixtureEstimate
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.pair_draws import PairDraws
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.pair import FREQUENCY, SEVERITY, Pair
from bayesmoe.numerics.arrays import Array

#: Makes the estimate of a part from its name, its model and its rows.
type PartMaker = Callable[[str, Model, Experience], Estimate]


def _mixture(part: Estimate) -> MixtureEstimate:
    """A part of a pair, which is always a single mixture."""
    assert isinstance(part, MixtureEstimate)
    return part


def require_claims(sizes: Experience) -> Experience:
    """The rows that a severity is to be fitted to, unless there are none."""
    if not len(sizes):
        raise DataError("There is no claim to fit a severity to.")
    return sizes


def _frequency_rows(pair: Pair, severity: Estimate, experience: Experience) -> Experience:
    """The policies as the frequency reads them, which a truncated severity changes."""
    policies = pair.rows_of(FREQUENCY, experience)
    if not pair.size.is_truncated:
        return policies
    return reported.with_reported_exposure(pair, severity.at_mode().draws, policies)


@dataclass(frozen=True, eq=False)
class PairEstimate(Estimate):
    """The two parts' draws stand side by side, so that intervals carry the uncertainty of each.

    Attributes:
        mismatches: Those between the policies and the claims, and how each was settled.
        experience: The rows that were fitted, unless it came from a file.
        log_factors: For each draw, (chains, draws), the log of a factor on the number of claims.
            Only a truncated severity needs one: see `reported`.
    """

    pair: Pair
    frequency: MixtureEstimate
    severity: MixtureEstimate
    mismatches: tuple[str, ...] = ()
    experience: Experience | None = None
    log_factors: Array | None = None

    @classmethod
    def grow(cls, pair: Pair, experience: Experience, make: PartMaker) -> "PairEstimate":
        """The node over the parts that `make` gives. The severity comes first."""
        sizes = require_claims(pair.rows_of(SEVERITY, experience))
        counts = reported.reported_frequency(pair) if pair.size.is_truncated else pair.frequency
        severity = make(SEVERITY, pair.severity, sizes)
        frequency = make(FREQUENCY, counts, _frequency_rows(pair, severity, experience))
        held = experience if experience.parts else None
        return cls(pair, _mixture(frequency), _mixture(severity), experience.notes, held)

    @property
    def model(self) -> Pair:
        return self.pair

    @property
    def parts(self) -> dict[str, Estimate]:
        return {FREQUENCY: self.frequency, SEVERITY: self.severity}

    @property
    def fitted_rows(self) -> Experience | None:
        return self.experience

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.mismatches, *self.frequency.notes, *self.severity.notes)

    @cached_property
    def draws(self) -> Draws:
        counts = self.frequency.draws
        sizes = self.severity.draws
        factors = np.zeros(len(counts)) if self.log_factors is None else self.log_factors.ravel()
        theta = np.column_stack([counts.members[0].theta, sizes.members[0].theta, factors])
        layouts = self.frequency.layout, self.severity.layout
        member = PairDraws(theta, self.pair, *layouts, self.severity.mode)
        return replace(counts, members=(member,))

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics.of_parts(
            {name.capitalize(): part.diagnostics for name, part in self.parts.items()}
        )

    def rows_of(self, name: str, experience: Experience) -> Experience:
        if name == FREQUENCY:
            return _frequency_rows(self.pair, self.severity, experience)
        return self.pair.rows_of(name, experience)

    def part_modelling(self, name: str, rows: Experience | None) -> tuple[Estimate, Experience]:
        part = FREQUENCY if name == self.pair.count else SEVERITY
        return self.parts[part].part_modelling(
            name, None if rows is None else self.rows_of(part, rows)
        )

    def with_parts(self, parts: dict[str, Estimate]) -> Self:
        frequency = _mixture(parts[FREQUENCY])
        severity = _mixture(parts[SEVERITY])
        joined = replace(self, frequency=frequency, severity=severity, log_factors=None)
        if severity.is_point or not self.pair.size.is_truncated:
            return joined
        if np.shape(self.log_factors) == severity.theta.shape[:2]:  # the same draws, adjusted
            return replace(joined, log_factors=self.log_factors)
        factors = reported.log_count_factors(
            self.pair,
            frequency.at_mode().draws,
            self.severity.at_mode().draws,
            severity.draws,
            self.require_rows(),
        )
        return replace(joined, log_factors=factors.reshape(severity.theta.shape[:2]))

    def with_rows(self, experience: Experience) -> Self:
        return replace(
            self,
            frequency=self.frequency.with_rows(self.rows_of(FREQUENCY, experience)),
            severity=self.severity.with_rows(self.rows_of(SEVERITY, experience)),
            experience=experience,
        )

    def with_draws(self, pick: DrawPicker) -> Self:
        return replace(
            self,
            frequency=self.frequency.with_draws(pick),
            severity=self.severity.with_draws(pick),
            log_factors=None if self.log_factors is None else pick(self.log_factors),
        )
