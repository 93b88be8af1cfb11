"""A few combinations of values that stand for many, when columns are averaged out."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import optimize

from bayesmoe.data.claims.experience import Experience
from bayesmoe.errors import ModelError
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.targets import priced_targets
from bayesmoe.likelihood.description.perils import PerilSum
from bayesmoe.numerics.arrays import Array, systematic_sample
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.probing import copies_with, narrowed

#: Each costs a whole forecast. This many keep every age or department apart.
MOST_SCENARIOS = 128
_PROBES = 5  # the policies of each peril whose mean premium is kept
_STIFFNESS = 1e6  # how much more a probe's mean counts than a change in the shares
_TOLERANCE = 1e-3  # of a probe's mean


def representatives(
    estimate: Estimate, policies: Experience, table: pd.DataFrame, shares: Array
) -> tuple[Array, Array]:
    """The positions of a few of a table's combinations, and new shares for them.

    They are sampled evenly from cheap to dear, by exposure and by premium. As a survey's weights
    are, their shares are then calibrated, so that some policies keep their mean premiums.
    """
    rates = np.vstack([_rates(book, table) for book in _books(estimate, policies)])
    rates = rates[rates.any(axis=1)]
    advice = f"Round the {len(table):,} values to at most {MOST_SCENARIOS}."
    if not np.isfinite(rates).all():
        raise ModelError(f"The mean is infinite, so no values can stand for others. {advice}")
    rates /= (np.abs(rates) @ shares)[:, None]
    rates = np.vstack([np.ones(len(table)), rates])  # so that the shares still add up to 1

    order = np.argsort(rates.mean(axis=0), kind="stable")
    sizes = shares * (1 + np.abs(rates).max(axis=0))
    places, multiples = systematic_sample(sizes[order], MOST_SCENARIOS)
    kept = order[places]
    means = rates @ shares
    calibrated = _calibrated(shares[kept] * multiples, rates[:, kept], means)
    if np.abs(rates[:, kept] @ calibrated - means).max() > _TOLERANCE:
        raise ModelError(f"No few values give the same mean premiums as all. {advice}")
    return kept[calibrated > 0], calibrated[calibrated > 0] / calibrated.sum()


def _books(estimate: Estimate, policies: Experience) -> Iterator[Policies]:
    """The policies under each thing that is priced, and its number of claims, peril by peril."""
    targets = priced_targets(estimate.model)
    counts = [(target.count,) for target in targets if isinstance(target, Aggregate)]
    for target in [*targets, *counts]:
        book = Policies.of(estimate, policies, target)
        model = book.model
        if isinstance(model, PerilSum):
            insured = [name for name in model.perils if model.covering(name, book.frame).any()]
            yield from map(book.of_peril, insured)
        else:
            yield book


def _rates(book: Policies, table: pd.DataFrame) -> Array:
    """Those of a few of a book's policies under each combination, (policies, combinations)."""
    probes = book.sample(_PROBES)
    copies = copies_with(narrowed(probes), {str(name): table[name].array for name in table})
    return probes.means(probes.typical, annual=True, frame=copies).reshape(len(table), -1).T


def _calibrated(shares: Array, rates: Array, means: Array) -> Array:
    """The shares from 0 that are closest to these by χ², and give each row of `rates` its mean."""
    roots = np.sqrt(shares)
    equations = np.vstack([_STIFFNESS * rates, np.diag(1 / roots)])
    return optimize.nnls(equations, np.append(_STIFFNESS * means, roots))[0]
