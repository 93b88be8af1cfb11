"""Overdispersion: whether policyholders vary about their forecasts by more than the model says.

A row's *score* is the slope of its log-likelihood as every forecast is raised alike. Under a right
model, the variance of a policyholder's summed scores is their information h. Overdispersed counts,
heavy tails and a policyholder's repeated years all raise it, to φ·h + α·h². Weighting the rows by
1 / (φ + α·h) restores it, as in a quasi-likelihood (Wedderburn 1974; Liang and Zeger 1986).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayesmoe.errors import already_checked
from bayesmoe.estimates.nodes.criteria import parameter_count
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.likelihood.evaluation.shard import Shard
from bayesmoe.likelihood.parameters.layout import raising_step
from bayesmoe.numerics.arrays import Array, means_by_group

_STEP = 1e-3  # in θ, of central differences: it balances truncation error against rounding
_MOST_LEVERAGE = 0.5  # so that the correction for fitted terms at most doubles the variance
_REWEIGHTINGS = 8  # bounds the iterations of the reweighted least squares
# The weights begin at the first of each pair, and are in full from the second. They trade missing
# a mild overdispersion against reacting to chance.
_RATIOS_THAT_MATTER = (1.1, 1.15)
_ERRORS_THAT_CONVINCE = (1.25, 2.5)


@dataclass(frozen=True, eq=False)
class Scatter:
    """The overdispersion of one response. Each array has a value per policyholder.

    Attributes:
        squares: The squared sum of its rows' scores.
        information: Its observed information, which is what the model expects of `squares`.
        copies: Its frequency weight.
        holder_of_row: For each fitted row, its policyholder's position.
        design_effect: The policyholders' variance over that of independent rows.
    """

    leaf: MixtureEstimate
    response: str
    squares: Array
    information: Array
    copies: Array
    holder_of_row: Array
    design_effect: float

    @property
    def ratio(self) -> float:
        """The dispersion ratio: the policyholders' variance over the model's."""
        return float(self.copies @ self.squares / (self.copies @ self.information))

    @property
    def errors_over(self) -> float:
        """By how many standard errors the `ratio` is over 1."""
        information = np.abs(self.information)
        variance = self.copies @ _variance_of_square(information)
        return float((self.ratio - 1) * (self.copies @ information) / np.sqrt(variance))

    @property
    def clarity(self) -> float:
        """From 0, where the excess may be chance or is too small to matter, to 1 where it is clear.

        It rises gradually, so that no one claim decides whether a small book is discounted.
        """
        size = np.interp(self.ratio, _RATIOS_THAT_MATTER, (0, 1))
        certainty = np.interp(self.errors_over, _ERRORS_THAT_CONVINCE, (0, 1))
        return float(min(size, certainty))

    def discounts(self) -> Array:
        """Each fitted row's quasi-likelihood weight."""
        expected = np.bincount(self.holder_of_row, self._expected_by_row())
        expected *= (self.copies @ self.information) / (self.copies @ expected)
        return self._inflation(expected)[self.holder_of_row] ** -self.clarity

    @already_checked()
    def _expected_by_row(self) -> Array:
        """In proportion to each row's information, as it is before its response is known."""
        training = self.leaf.require_training()
        response = self.leaf.model.responses[self.response]
        seen = training.rows.responses[self.response]
        speaks = ~np.isnan(seen.values[0])
        if not (response.listed[0].discrete or response.exposure):
            return speaks * (1.0 if seen.averaged is None else np.nan_to_num(seen.averaged))
        losses = RowLosses(self.leaf.draws, training.frame, Cover((self.response,)))
        ratios = losses.evaluate(_squared_mean_over_variance, moments_only=True).every_draw()[0]
        return speaks * np.where(ratios > 0, ratios, 1.0)

    def _inflation(self, expected: Array) -> Array:
        """φ + α·h of each policyholder, with φ ≥ 1 and α ≥ 0, by reweighted least squares."""
        speaks = expected > 0
        h = expected[speaks]
        design = np.column_stack([h, h * h])
        excess = self.squares[speaks] - h
        coefficients = np.array([max(self.ratio - 1, 0.0), 0.0])
        for _ in range(_REWEIGHTINGS):
            variances = h + design @ coefficients
            roots = np.sqrt(self.copies[speaks] / _variance_of_square(variances))
            coefficients = optimize.nnls(design * roots[:, None], excess * roots)[0]
        return 1 + coefficients[0] + coefficients[1] * expected


def _variance_of_square(variance: Array) -> Array:
    """Roughly that of a squared score: a normal's, and a term for the skew of claims."""
    return 2 * variance**2 + 3 * variance


@np.errstate(all="ignore")
def _squared_mean_over_variance(loss: Distribution) -> Array:
    mean, variance = loss.cumulants(2)
    return mean**2 / variance


def widest_scatter(leaf: MixtureEstimate) -> Scatter | None:
    """The most overdispersed response at a point estimate, if any can be measured."""
    names = [key for key in leaf.model.outcomes if isinstance(key, str)]
    measured = [scatter for name in names if (scatter := _scatter_of(leaf, name))]
    return max(measured, key=lambda scatter: scatter.ratio, default=None)


def scores_and_curvatures(leaf: MixtureEstimate, direction: Array) -> tuple[Array, Array]:
    """Each fitted row's score and observed information along a direction in θ."""
    training = leaf.require_training()
    shard = Shard(leaf.layout, training.distinct)
    below, at_mode, above = (
        shard.pointwise(leaf.mode + step * direction)[training.group] for step in (-_STEP, 0, _STEP)
    )
    return (above - below) / (2 * _STEP), (2 * at_mode - above - below) / _STEP**2


def _has_own_effects(leaf: MixtureEstimate) -> bool:
    """Whether a term pools the policyholders. Given their effects, their rows are independent."""
    name = leaf.require_rows().policyholder_column
    pooled = [placed.term for _, placed in leaf.layout.placed if placed.pooled]
    return any(name in term.columns for term in pooled)


def _scatter_of(leaf: MixtureEstimate, response: str) -> Scatter | None:
    """`None` if nothing raises the response's forecasts, or there is nothing to learn."""
    training = leaf.require_training()
    rows = training.rows
    holders = (
        np.arange(len(rows)) if _has_own_effects(leaf) else training.experience.policyholders()
    )
    holder_of_row, copies = means_by_group(holders, rows.weights)
    direction = raising_step(leaf.layout, response)
    # Classes absorb the overdispersion of single rows. That leaves what rows have in common.
    has_classes = leaf.layout.classes > 1
    if not direction.any() or (has_classes and len(copies) == len(rows)):
        return None

    scores, curvatures = scores_and_curvatures(leaf, direction)
    by_row = scores**2 if has_classes else curvatures
    information = np.bincount(holder_of_row, by_row)
    if not 0 < copies @ information < np.inf:
        return None
    leverage = min(parameter_count(leaf) / copies.sum(), _MOST_LEVERAGE)
    squares = np.bincount(holder_of_row, scores) ** 2
    design_effect = float(copies @ squares / max(rows.weights @ scores**2, np.finfo(float).tiny))
    squares /= 1 - leverage
    return Scatter(leaf, response, squares, information, copies, holder_of_row, design_effect)
