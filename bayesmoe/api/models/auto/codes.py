"""Telling columns of codes, such as postcodes, from measures, such as ages, by the evidence.

The claims at each value of a column are compared with those expected, under a quadratic
quasi-likelihood. Three hypotheses then have a closed form for their evidence, given their scales:
a curve, an unrelated effect for each value, and both. A column holds codes if the values' own
effects explain its claims much better than a curve, and a curve adds little to them.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.api.models.auto.choices import Fitter
from bayesmoe.api.models.auto.factors import Factors
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.periods import are_periods
from bayesmoe.data.columns.checked import column, is_text, numbers
from bayesmoe.errors import already_checked
from bayesmoe.estimates.making.fitting import FitOptions
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.experts import Poisson, Tweedie
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.formulas.axes import MOST_POOLED_LEVELS, band_of
from bayesmoe.formulas.terms.base import Group, Part
from bayesmoe.formulas.terms.curves import Smooth
from bayesmoe.inference.optimising.scales import GroupEvidence
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.parameters.scale_prior import log_slab
from bayesmoe.numerics.arrays import Array, distinct, weighted_quantile
from bayesmoe.numerics.parallel import serial_blas

#: Where "strong" and "very strong" Bayes factors begin, after Kass and Raftery (1995). Codes need
#: the second, since most whole numbers are measures, and a curve can follow a few odd values.
_STRONG, _VERY_STRONG = np.log(20), np.log(150)
#: Of the quadrature over a scale: effects from 1% to a factor of 8.
_LOG_SCALES = np.arange(-4.5, 1.0, 0.25)
#: The prior of the values' own effects, which is that of a curve's own effects.
_LEVELS = Group("levels", 1)
#: Totals are capped at this quantile of the positive ones, since the quadratic has no heavy tail.
_CAPPED_AT = 0.9


def with_codes_pooled(
    factors: Factors, outline: Description, rows: Experience, options: FitOptions
) -> Factors:
    """The factors with `C` around each column that behaves like codes, and notes that say so.

    A column is judged alone, which needs no fit. One that looks like codes is judged again, given
    the other factors, since they may have caused its values' differences or hidden its curve.

    Args:
        outline: A model of the period's count or total, with the factors in `auto`.
    """
    if not factors.learnt:
        return factors
    training = Training.learn(outline, rows)
    claims = _Claims.of(training)
    alone = {term: claims.evidence(term) for term in _curves_of_whole_numbers(training)}
    suspects = [term for term, evidence in alone.items() if evidence.is_of_codes]
    notes = [
        f"{term.axes[0].title} is a curve, since its order matters. But its values also differ "
        f"from their neighbours, so if they are codes, write C({_argument(term)})."
        for term, evidence in alone.items()
        # A curve with a band for each value has their own effects already.
        if evidence.is_of_both and not term.axes[0].is_by_value
    ]
    if suspects:
        others = factors.without([_argument(term) for term in suspects])
        claims = replace(claims, expected=_expected_under(others, training, rows, options))
    for term in suspects:
        evidence = claims.evidence(term)
        if evidence.is_of_codes:
            factors = factors.with_codes(_argument(term))
            notes.append(
                f"{term.axes[0].title} is pooled as codes: an effect for each value gains "
                f"{evidence.levels - evidence.curve:,.1f} in log evidence over a smooth curve. "
                f"A new value costs the mean. For a curve, write s({_argument(term)})."
            )
    return replace(factors, notes=tuple(notes))


def _argument(term: Smooth) -> str:
    return term.axes[0].arguments[0]


def _curves_of_whole_numbers(training: Training) -> list[Smooth]:
    """The curves that `auto` makes of columns that could be codes."""
    curves = []
    for _, placed in training.layout.placed:
        term = placed.term
        if not (isinstance(term, Smooth) and term.optional):
            continue
        (name,) = term.columns
        if is_text(column(training.frame, name)):
            continue
        if training.layout.schema.quantities[name].kind != "number":
            continue
        values = pd.unique(numbers(training.frame, name))
        values = values[~np.isnan(values)]
        # Years of good and bad weather have the claims of codes, so only their values tell.
        are_years = are_periods(pd.Index(values))
        if 2 < len(values) < MOST_POOLED_LEVELS and not (np.any(values % 1) or are_years):
            curves.append(term)
    return curves


def _expected_under(
    factors: Factors, training: Training, rows: Experience, options: FitOptions
) -> Array:
    """The mean of each row of the `training`, by a fit of these factors without their pairs."""
    outline = training.layout.model
    (name,) = outline.outcome_columns
    expert = Poisson if outline.counts else Tweedie
    fitter = Fitter(name, outline.responses[name], rows, options)
    leaf = fitter.fit(expert(mean=factors.of_period(pairs=False)))
    with already_checked():
        return RowLosses(leaf.draws, training.frame, Cover((name,))).estimates()


@dataclass(frozen=True)
class _Evidence:
    """The log Bayes factor of each hypothesis against no effect, or 0 if it is not needed."""

    curve: float = 0.0
    levels: float = 0.0
    both: float = 0.0

    @property
    def is_of_codes(self) -> bool:
        return self._favours_levels and self.both - self.levels < _STRONG

    @property
    def is_of_both(self) -> bool:
        return self._favours_levels and not self.is_of_codes

    @property
    def _favours_levels(self) -> bool:
        return self.levels - max(self.curve, 0.0) > _VERY_STRONG


@dataclass(frozen=True, eq=False)
class _Claims:
    """Each fitted row's `actual` count or capped total, and a multiple of the one `expected`."""

    training: Training
    actual: Array
    expected: Array

    @classmethod
    def of(cls, training: Training) -> "_Claims":
        """With one rate for all rows."""
        outline = training.layout.model
        (name,) = outline.outcome_columns
        seen = training.rows.responses[name]
        actual = seen.values[0]
        positive = actual > 0
        if not outline.counts and positive.any():
            cap = weighted_quantile(actual[positive], training.rows.weights[positive], _CAPPED_AT)
            actual = np.minimum(actual, cap)
        return cls(
            training, actual, np.ones(len(actual)) if seen.exposure is None else seen.exposure
        )

    def evidence(self, term: Smooth) -> _Evidence:
        """Of the column of a curve, from the rows that have both it and the response."""
        values = numbers(self.training.frame, term.columns[0])
        known = ~np.isnan(values) & ~np.isnan(self.actual) & (self.expected > 0)
        actual, expected = self.actual[known], self.expected[known]
        weights = self.training.rows.weights[known]
        if not weights @ actual > 0:
            return _Evidence()
        expected = expected * (weights @ actual) / (weights @ expected)
        residuals = actual - expected
        level, levels = pd.factorize(values[known])

        # A policyholder's rows at one value are one observation, and a weight counts its copies.
        holders = self.training.experience.policyholders()[known]
        unit, first_rows = distinct([holders, level], len(level))
        copies = np.bincount(unit, weights) / np.bincount(unit)
        squares = np.bincount(level[first_rows], copies * np.bincount(unit, residuals) ** 2)
        dispersion = squares.sum() / (weights @ expected)
        if not dispersion > 0:
            return _Evidence()
        by_value = _ByValue(
            scores=np.bincount(level, weights * residuals) / dispersion,
            precisions=np.bincount(level, weights * expected) / dispersion,
            squares=squares / dispersion**2,
            bands=band_of(term.axes[0].cuts, levels),
        )
        with serial_blas():
            return by_value.evidence(term)


@dataclass(frozen=True, eq=False)
class _ByValue:
    """For each value, the log quasi-likelihood of an effect b: score · b − precision · b² / 2.

    Attributes:
        squares: The sum of its policyholders' squared scores.
        bands: The curve's band that holds it.
    """

    scores: Array
    precisions: Array
    squares: Array
    bands: Array

    def evidence(self, term: Smooth) -> _Evidence:
        """With the scales integrated out, under the priors that `auto` gives them."""
        scales = np.exp(_LOG_SCALES)
        of_levels = np.array([self._of_levels(scale) for scale in scales])
        levels = _over_scales(of_levels, _LEVELS)
        if levels < _VERY_STRONG:  # the other two could then decide nothing
            return _Evidence(levels=levels)
        shapes = [part for part in term.parts() if part[0].name in ("line", "bends", "steps")]
        curve = self._of_curve(shapes, 0.0)
        if levels - curve < _VERY_STRONG:
            return _Evidence(curve, levels)
        of_both = of_levels + [self._of_curve(shapes, scale) for scale in scales]
        return _Evidence(curve, levels, _over_scales(of_both, _LEVELS))

    def _of_levels(self, scale: float) -> float:
        """The log evidence of an effect for each value, with the intercept integrated out.

        Only agreement among different policyholders counts: their own squares give way to what is
        expected of them. Else overdispersion would pass for the effects of rare values.
        """
        left = 1 / (1 + scale**2 * self.precisions)
        agreement = self.scores**2 - self.squares + self.precisions
        of_values = np.sum(scale**2 * left * agreement + np.log(left))
        precision = left @ self.precisions
        of_intercept = (left @ self.scores) ** 2 / precision
        return float(of_values + of_intercept - np.log(precision / self.precisions.sum())) / 2

    def _of_curve(self, shapes: list[Part], scale_of_levels: float) -> float:
        """The log evidence that one of the `shapes` adds to the values' own effects."""
        left = 1 / (1 + scale_of_levels**2 * self.precisions)
        evidences = []
        for group, functions in shapes:
            scores = np.bincount(self.bands, left * self.scores, len(functions))
            precisions = np.bincount(self.bands, left * self.precisions, len(functions))
            centred = functions - np.average(functions, axis=0, weights=precisions)
            eigenvalues, directions = np.linalg.eigh((centred.T * precisions) @ centred)
            evidence = GroupEvidence(eigenvalues.clip(0), scores @ centred @ directions)
            evidences.append(_over_scales(evidence(_LOG_SCALES), group))
        return float(special.logsumexp(evidences) - np.log(len(evidences)))


def _over_scales(log_evidences: Array, group: Group) -> float:
    """The log of the evidence's mean over `_LOG_SCALES`, given that the group is present."""
    log_prior = special.log_softmax(log_slab(group, _LOG_SCALES))
    return float(special.logsumexp(log_evidences + log_prior))
