"""Choosing the distributions of a period's count or total, and of a claim's size.

A likelihood is set by the many small claims, and a premium by the few large ones. So a candidate
must also reproduce the claims' mean, and their limited expected value E min(X, u) at several u.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from bayesmoe.api.models.auto.factors import Factors
from bayesmoe.api.models.families import MixtureOfExperts
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import numbers
from bayesmoe.errors import DataError, already_checked
from bayesmoe.estimates.making.fitting import FitOptions, fit_mixture
from bayesmoe.estimates.nodes.criteria import criteria_of
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.experts import (
    AmountExpert,
    Gamma,
    LogNormal,
    Lomax,
    NegativeBinomial,
    Poisson,
    Shared,
    Spliced,
    Tweedie,
    Weibull,
)
from bayesmoe.forecasts import targets as recorded
from bayesmoe.forecasts.cover import Cover, LayerTerms
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.likelihood.description.response import Experts, Response
from bayesmoe.likelihood.parameters.params import to_params
from bayesmoe.numerics.arrays import Array, weighted_quantile

# A higher threshold suits a tail's shape better, and leaves fewer claims to estimate it from.
_LARGE_SHARE = 0.02  # of the claims, in the tail; but at least `_FEWEST_LARGE`
_FEWEST_LARGE = 50  # for a tail's two parameters
_MOST_BODY_CLASSES = 4  # bounds the search, in which each number costs a fit
_LIMIT_LEVELS = (0.5, 0.75, 0.9, 0.98)  # the limits, as quantiles from the median to the tail
# A Pareto's shape must be over this by so many standard errors, or some draws would have no mean.
_LEAST_PARETO_SHAPE, _PARETO_ERRORS = 1.2, 4

_LOG_SHAPES = (-8.0, 10.0)  # from a book that one policy dominates, to all but a Poisson


@dataclass(frozen=True)
class _Tolerance:
    """An expected value is reproduced within a `share` of itself, or so many standard `errors`."""

    share: float
    errors: float


# Tighter tolerances splice more books for mere noise, and looser ones let more bias into premiums.
_LIMITED_TOLERANCE = _Tolerance(share=0.03, errors=2.5)
_UNLIMITED_TOLERANCE = _Tolerance(share=0.025, errors=0.6)


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits mixtures of the column `name` to some `rows`. `response` says how it was observed."""

    name: str
    response: Response
    rows: Experience
    options: FitOptions

    def fit(self, experts: Experts, gate: str = "1", classes: int = 1) -> MixtureEstimate:
        """The fit with these experts in place of the response's."""
        response = replace(self.response, experts=experts)
        model = MixtureOfExperts({self.name: response}, gate, classes)
        return fit_mixture(Training.learn(model, self.rows), self.options)


def with_reasons(leaf: MixtureEstimate, *reasons: str) -> MixtureEstimate:
    """The estimate with the reasons for choosing it in its notes."""
    return replace(leaf, record=replace(leaf.record, choices=list(reasons)))


def _default_threshold(amounts: Array, weights: Array) -> float | None:
    """A round amount near the top 2% of the claims, or `None` if they are too few for a tail."""
    known = amounts > 0
    count = weights[known].sum()
    large = max(_FEWEST_LARGE, _LARGE_SHARE * count)
    if count < 4 * large:  # a tail holds at most a quarter of the claims
        return None
    quantile = weighted_quantile(amounts[known], weights[known], 1 - large / count)
    threshold = float(f"{quantile:.2g}")
    return threshold if len(np.unique(amounts[amounts > threshold])) >= _FEWEST_LARGE / 2 else None


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A fit to the claims, with the worst `_misfit` at any limit, and the one with no limit."""

    leaf: MixtureEstimate
    limited_misfit: float
    unlimited_misfit: float

    @classmethod
    def of(
        cls, leaf: MixtureEstimate, limits: Array, singles: Experience | None = None
    ) -> "_Candidate":
        """Where some rows are means of several claims, the limits are tried on the `singles`."""
        misfits = [_misfit(leaf, limit, _LIMITED_TOLERANCE, singles) for limit in limits]
        return cls(leaf, max(misfits, default=0.0), _misfit(leaf, None, _UNLIMITED_TOLERANCE))

    @property
    def is_adequate(self) -> bool:
        return self.limited_misfit <= 1 and self.unlimited_misfit <= 1

    @property
    def expert_name(self) -> str:
        (response,) = self.leaf.model.responses.values()
        return type(response.listed[0]).__name__


@already_checked()
def _misfit(
    leaf: MixtureEstimate,
    limit: float | None,
    tolerance: _Tolerance,
    rows: Experience | None = None,
) -> float:
    """The gap between the fitted and the empirical limited expected value, over the gap allowed."""
    (name,) = leaf.model.outcome_columns
    rows = leaf.require_rows() if rows is None else rows
    rows = rows.where(~np.isnan(numbers(rows.frame, name)))
    paid = np.minimum(numbers(rows.frame, name), limit or np.inf)
    claims = recorded.claims_in(leaf.model, rows.frame, (name,))
    cover = Cover((name,), per_period=LayerTerms(limit=limit))
    expected = RowLosses(leaf.draws, rows.frame, cover).estimates()
    total = rows.weights @ (claims * paid)
    deviations = claims * (paid - total / (rows.weights @ claims))
    standard_error = np.sqrt(rows.weights @ deviations**2)
    allowed = max(tolerance.share * total, tolerance.errors * standard_error)
    return float(abs(rows.weights @ (claims * expected) - total) / allowed)


def choose_amounts(
    fitter: Fitter, formula: str, threshold: float | None
) -> tuple[MixtureEstimate, float | None]:
    """The severity, and the threshold of large claims, if they are single and enough for one.

    A user's `threshold` asks for a tail of its own.
    """
    name = fitter.name
    if fitter.response.averaged:
        return _from_totals(fitter, formula, fitter.response.averaged), None
    amounts = numbers(fitter.rows.frame, name)
    known = ~np.isnan(amounts)
    weights = fitter.rows.weights
    if not known.any():
        raise DataError(f"{name} has no observed value to fit.")
    limits = weighted_quantile(amounts[known], weights[known], np.array(_LIMIT_LEVELS))
    if threshold is not None:
        return _spliced(fitter, formula, threshold, limits, "`threshold` was given"), threshold

    threshold = _default_threshold(amounts, weights)
    simple = [
        _Candidate.of(fitter.fit(expert), limits)
        for expert in (Gamma(mean=formula), LogNormal(mu=formula))
    ]
    adequate = [candidate for candidate in simple if candidate.is_adequate]
    if adequate:
        best = min(adequate, key=lambda candidate: criteria_of(candidate.leaf).bic)
        reason = (
            "it reproduces the claims' limited expected values, and no other that does fits better"
        )
        return with_reasons(best.leaf, f"{name} is {best.expert_name}: {reason}."), threshold
    if threshold is None:
        best = min(simple, key=lambda candidate: candidate.unlimited_misfit)
        reason = "it is nearest to the claims' mean, and they are too few for a tail"
        caution = "It misses a limited expected value, so do not rely on it for layers."
        return with_reasons(best.leaf, f"{name} is {best.expert_name}: {reason}. {caution}"), None
    why = "neither a Gamma nor a LogNormal reproduces the claims' limited expected values"
    return _spliced(fitter, formula, threshold, limits, why), threshold


def _from_totals(fitter: Fitter, formula: str, count: str) -> MixtureEstimate:
    """The severity, from each row's mean of `count` claims.

    Every candidate is fitted to all the rows. But a mean hides the shape of its claims, so only
    the rows of one claim can reject a gamma.
    """
    name, rows = fitter.name, fitter.rows
    gamma = fitter.fit(Gamma(mean=formula))
    is_known = (numbers(rows.frame, name) > 0) & (rows.weights > 0)
    singles = rows.where(is_known & (numbers(rows.frame, count) == 1))
    if not len(singles):
        reason = f"{name} is Gamma, since only totals are given, and a mean of gammas is a gamma."
        return with_reasons(gamma, reason)
    amounts = numbers(singles.frame, name)
    limits = weighted_quantile(amounts, singles.weights, np.array(_LIMIT_LEVELS))
    candidates = [
        _Candidate.of(leaf, limits, singles) for leaf in (gamma, fitter.fit(LogNormal(mu=formula)))
    ]
    # Classes are of single claims, so they suit only a book in which most rows have one.
    are_most = singles.weights.sum() > rows.weights[is_known].sum() / 2
    can_split = are_most and len(np.unique(amounts)) >= 4  # a mean and a width for each class
    if can_split and not any(candidate.is_adequate for candidate in candidates):
        two_classes = fitter.fit(LogNormal(mu=Shared(formula, own="1")), classes=2)
        candidates.append(_Candidate.of(two_classes, limits, singles))

    adequate = [candidate for candidate in candidates if candidate.is_adequate]
    if adequate:
        best = min(adequate, key=lambda candidate: criteria_of(candidate.leaf).bic)
    else:
        best = min(candidates, key=lambda each: max(each.limited_misfit, each.unlimited_misfit))
    chosen = best.expert_name if best.leaf.layout.classes == 1 else "two lognormal classes"
    evidence = f"the limited expected values of the rows with one claim ({len(singles):,})"
    if best.limited_misfit <= 1:
        return with_reasons(best.leaf, f"{name} is {chosen}, which reproduces {evidence}.")
    caution = f"But it misses {evidence}, so do not rely on it for layers."
    return with_reasons(best.leaf, f"{name} is {chosen}, which is nearest to its costs. {caution}")


def _spliced(
    fitter: Fitter, formula: str, threshold: float, limits: Array, why: str
) -> MixtureEstimate:
    """Lognormal classes below the threshold, and a tail. Both move with the rating factors.

    The classes and the tail are chosen without the factors, which is quick.
    """
    name = fitter.name
    amounts = numbers(fitter.rows.frame, name)
    for side, count in (("above", sum(amounts > threshold)), ("below", sum(amounts <= threshold))):
        if count < 2:
            raise DataError(f"{name} has under two claims {side} the `threshold` of {threshold:g}.")
    tail = _best_tail(fitter, threshold)
    limits = np.append(limits[limits < threshold], threshold)
    misfits = {}
    for body_classes in range(1, _MOST_BODY_CLASSES + 1):
        plain = fitter.fit(Spliced(LogNormal(), tail, threshold), classes=body_classes + 1)
        misfits[body_classes] = _Candidate.of(plain, limits).limited_misfit
        if misfits[body_classes] <= 1:
            break
    body_classes = min(misfits, key=misfits.__getitem__)
    body = LogNormal(mu=Shared(formula, own="1"))
    leaf = fitter.fit(Spliced(body, tail, threshold), gate=formula, classes=body_classes + 1)
    if misfits[body_classes] <= 1:
        enough = "the fewest that reproduce their limited expected values"
    else:
        enough = "the nearest to their limited expected values, though it misses at some limit"
    return with_reasons(
        leaf,
        f"{name} is spliced at {threshold:,.0f}, since {why}.",
        f"The ordinary claims have {body_classes} lognormal "
        f"{'class' if body_classes == 1 else 'classes'}: {enough}.",
        f"The excess of the {sum(amounts > threshold):,} large claims is {type(tail).__name__}: "
        "of the tails that reproduce their mean, it has the best BIC.",
    )


def _best_tail(fitter: Fitter, threshold: float) -> AmountExpert:
    """The tail of best BIC among those that reproduce the mean excess, as a gamma always does."""
    name = fitter.name
    amounts = numbers(fitter.rows.frame, name)
    large = fitter.rows.where(amounts > threshold)
    excesses = numbers(large.frame, name) - threshold
    of_excesses = replace(fitter, rows=large.with_columns({name: excesses}))
    # The tolerance is a share of all the claims' cost, of which the excesses are only a part.
    whole_over_excess = np.nansum(fitter.rows.weights * amounts) / (large.weights @ excesses)
    tolerance = replace(_UNLIMITED_TOLERANCE, share=_UNLIMITED_TOLERANCE.share * whole_over_excess)
    bics = {}
    for tail in (Gamma(), Weibull(), LogNormal(), Lomax()):
        leaf = of_excesses.fit(tail)
        if isinstance(tail, Lomax) and not _has_certain_mean(leaf):
            continue
        if isinstance(tail, Gamma) or _misfit(leaf, None, tolerance) <= 1:
            bics[tail] = criteria_of(leaf).bic
    return min(bics, key=bics.__getitem__)


def _has_certain_mean(lomax: MixtureEstimate) -> bool:
    """Whether a Pareto's shape is clear of 1. Its standard error is shape · (1 + shape) / √n."""
    (name,) = lomax.model.outcome_columns
    shape = to_params(lomax.layout, lomax.mode)[0][name]["shape"]
    relative_error = (1 + shape) / np.sqrt(lomax.require_rows().weights.sum())
    return bool(shape * np.exp(-_PARETO_ERRORS * relative_error) > _LEAST_PARETO_SHAPE)


def choose_counts(fitter: Fitter, factors: Factors) -> MixtureEstimate:
    """A Poisson, unless a negative binomial around the same means has the better BIC."""
    additive = fitter.fit(Poisson(mean=factors.of_period(pairs=False)))
    gain = _gain_of_negative_binomial(additive, fitter.name)
    price = np.log(additive.require_rows().weights.sum()) / 2
    comparison = f"{max(gain, 0):,.1f} in log-likelihood, against BIC's price of {price:.1f}"
    if gain > price:
        leaf = fitter.fit(NegativeBinomial(mean=factors.of_period()))
        reason = f"{fitter.name} is negative binomial. Over a Poisson, that gains {comparison}."
    else:
        leaf = fitter.fit(Poisson(mean=factors.of_period()))
        reason = f"{fitter.name} is Poisson. A negative binomial would gain only {comparison}."
    return with_reasons(leaf, reason)


@already_checked()
def _gain_of_negative_binomial(poisson: MixtureEstimate, name: str) -> float:
    """The most log-likelihood that overdispersion adds to a Poisson fit, with the means held."""
    rows = poisson.require_rows()
    rows = rows.where(~np.isnan(numbers(rows.frame, name)))
    counts = numbers(rows.frame, name)
    means = RowLosses(poisson.draws, rows.frame, Cover((name,))).estimates()

    def loss(log_shape: float) -> float:
        shape = np.exp(log_shape)
        return -rows.weights @ stats.nbinom.logpmf(counts, shape, shape / (shape + means))

    best = optimize.minimize_scalar(
        loss, bounds=_LOG_SHAPES, method="bounded", options={"xatol": 0.05}
    )
    return float(-best.fun - rows.weights @ stats.poisson.logpmf(counts, means))


def fit_totals(fitter: Fitter, factors: Factors) -> MixtureEstimate:
    """A Tweedie, which needs no count."""
    leaf = fitter.fit(Tweedie(mean=factors.of_period()))
    return with_reasons(leaf, f"{fitter.name} is Tweedie, since its number of claims is not given.")
