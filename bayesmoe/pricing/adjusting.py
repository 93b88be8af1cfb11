"""`at` and `averaged`: making the scenarios that stand in for some columns."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array, distinct
from bayesmoe.data.columns import column, factorized, refuse, require_columns
from bayesmoe.data.experience import Experience
from bayesmoe.errors import DataError, ModelError, each_warning_once, require_choice
from bayesmoe.forecast import recorded
from bayesmoe.forecast.scenarios import Scenarios
from bayesmoe.forecast.targets import exposure_column, priced_targets
from bayesmoe.pricing.policies import Policies
from bayesmoe.pricing.probing import copies_with, narrowed
from bayesmoe.tariff.files import plain_values
from bayesmoe.tariff.labels import cell_text
from bayesmoe.tree.adjusted import adjusted
from bayesmoe.tree.estimate import Estimate

#: Each costs a whole forecast. This many keep every age or department apart.
_MOST_SCENARIOS = 128
_PROBED_POLICIES = 5  # on which more combinations than that are put in order of their cost


def at(estimate: Estimate, values: Mapping[str, object]) -> Estimate:
    """See `Fit.at`."""
    if not isinstance(values, Mapping) or any(np.ndim(value) for value in values.values()):
        raise ModelError("`at` takes one value for each of some columns, as in {'Year': 2027}.")
    _require_rating_factors(estimate, list(values))
    plain = {name: plain_values(pd.Series([value])) for name, value in values.items()}
    listed = ", ".join(f"{name} {cell_text(value)}" for name, (value,) in plain.items())
    return _checked(estimate, Scenarios(plain, [1.0], [f"Forecasts are at {listed}."]))


def averaged(estimate: Estimate, columns: str | Sequence[str], policies: Experience) -> Estimate:
    """See `Fit.averaged`."""
    names = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
    _require_rating_factors(estimate, names)
    require_columns(policies.frame, names)
    exposure = _exposure_of(estimate, policies)
    frame = policies.frame[exposure > 0]
    codes = [factorized(column(frame, name), name)[0] for name in names]
    combination, first_rows = distinct(codes, len(frame))
    shares = np.bincount(combination, exposure[exposure > 0]) / exposure.sum()
    table = pd.DataFrame({name: column(frame, name).array.take(first_rows) for name in names})

    note = f"Forecasts are averaged over {' and '.join(names)}, by their exposure in the policies."
    if len(table) > _MOST_SCENARIOS:
        kept, shares = _representatives(_costs(estimate, policies, table), shares)
        note += f" Of their {len(table):,} values, {len(kept)} stand for those of a like premium."
        table = table.iloc[kept]
    values = {name: plain_values(table[name]) for name in names}
    return _checked(estimate, Scenarios(values, shares.tolist(), [note]))


def _require_rating_factors(estimate: Estimate, names: list[str]) -> None:
    if not names:
        raise ModelError("Name at least one column.")
    for name in names:
        require_choice("rating factor", name, estimate.draws.rating_factors)


def _exposure_of(estimate: Estimate, policies: Experience) -> Array:
    """Each row's period times its weight."""
    model = estimate.model
    everything = tuple(model.outcome_columns)
    years = recorded.exposures(model, policies.frame, everything)
    problem = f"{exposure_column(model, everything)} is missing or negative"
    refuse(policies.frame.index, ~(years >= 0), problem)
    if not np.any(years * policies.weights):
        raise DataError("The policies have no exposure.")
    return years * policies.weights


@each_warning_once()
def _checked(estimate: Estimate, scenarios: Scenarios) -> Estimate:
    """The estimate under these scenarios, unless it would refuse one of their values."""
    for leaf in estimate.leaves().values():
        leaf.layout.schema.check_values(scenarios.table)
    return adjusted(estimate, scenarios)


def _costs(estimate: Estimate, policies: Experience, table: pd.DataFrame) -> Array:
    """What a few of the policies would cost together, under each row of a table of values."""
    costs = np.zeros(len(table))
    for target in priced_targets(estimate.model):
        book = Policies.of(estimate, policies, target).sample(_PROBED_POLICIES)
        copies = copies_with(narrowed(book), {str(name): table[name].array for name in table})
        rates = book.means(book.typical, annual=True, frame=copies)
        costs += rates.reshape(len(table), -1).mean(1)
    if not np.isfinite(costs).all():
        raise ModelError(
            f"The mean is infinite, so {len(table):,} values cannot be grouped by their premium. "
            f"Round them to at most {_MOST_SCENARIOS}."
        )
    return costs


def _representatives(costs: Array, shares: Array) -> tuple[Array, Array]:
    """The positions of a few combinations, and new shares for them, which keep the mean cost.

    They are spread evenly over the exposure and the premium, from the cheapest to the dearest.
    Each other combination is shared between its two neighbours among them.
    """
    order = np.argsort(costs, kind="stable")
    premiums = shares * np.abs(costs)
    progress = np.cumsum((shares + premiums / premiums.sum())[order])
    marks = np.linspace(progress[0], progress[-1], _MOST_SCENARIOS)
    kept = order[np.minimum(np.searchsorted(progress, marks), len(order) - 1)]
    kept = kept[np.unique(costs[kept], return_index=True)[1]]

    below, upper_part = np.divmod(np.interp(costs, costs[kept], np.arange(len(kept))), 1)
    below = below.astype(int)
    new_shares = np.bincount(below, shares * (1 - upper_part), len(kept) + 1)
    new_shares += np.bincount(below + 1, shares * upper_part, len(kept) + 1)
    return kept, new_shares[:-1]
