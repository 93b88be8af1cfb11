"""Choosing the distribution of a period's count, or fitting that of its total."""

import numpy as np
from scipy import optimize, stats

from bayesmoe.api.models.auto.factors import Factors
from bayesmoe.api.models.auto.fitter import Fitter, with_reasons
from bayesmoe.data.columns.checked import numbers
from bayesmoe.errors import already_checked
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.experts import NegativeBinomial, Poisson, Tweedie
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.row_losses import RowLosses

_LOG_SHAPES = (-8.0, 10.0)  # from a book that one policy dominates, to all but a Poisson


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
    """The log-likelihood that its best shape adds to a Poisson fit, with the means held."""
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
