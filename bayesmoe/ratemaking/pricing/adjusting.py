"""`at` and `averaged`: making the scenarios that stand in for some columns."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import column, factorized, refuse, require_columns
from bayesmoe.errors import DataError, ModelError, as_names, each_warning_once, require_choice
from bayesmoe.estimates.nodes.adjusted import Scenarios, adjusted
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.perils import PerilSum
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.targets import exposure_column, exposures, priced_targets
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.arrays import Array, distinct, systematic_sample
from bayesmoe.ratemaking.pricing.policies import Policies, copies_with, narrowed
from bayesmoe.tariffs.factors import cell_text
from bayesmoe.tariffs.files import plain_values

#: Each costs a whole forecast. This many keep every age or department apart.
_MOST_SCENARIOS = 128
_PROBES = 5  # the policies of each peril whose mean premium is kept
_STIFFNESS = 1e6  # how much more a probe's mean counts than a change in the shares
_TOLERANCE = 1e-3  # the share by which a probe's mean may be missed


def _representatives(
    estimate: Estimate, policies: Experience, table: pd.DataFrame, shares: Array
) -> tuple[Array, Array]:
    """The positions of a few of a table's combinations, and new shares for them.

    They are sampled evenly from cheap to dear, by exposure and by premium. As a survey's weights
    are, their shares are then calibrated, so that some policies keep their mean premiums.
    """
    rates = np.vstack([_rates(book, table) for book in _books(estimate, policies)])
    rates = rates[rates.any(axis=1)]
    advice = f"Round the {len(table):,} values to at most {_MOST_SCENARIOS}."
    if not np.isfinite(rates).all():
        raise ModelError(f"The mean is infinite, so no values can stand for others. {advice}")
    rates /= (np.abs(rates) @ shares)[:, None]
    rates = np.vstack([np.ones(len(table)), rates])  # so that the shares still add up to 1

    order = np.argsort(rates.mean(axis=0), kind="stable")
    sizes = shares * (1 + np.abs(rates).max(axis=0))
    places, multiples = systematic_sample(sizes[order], _MOST_SCENARIOS)
    kept = order[places]
    means = rates @ shares

    # The shares from 0 that are closest to the sample's by χ², and give each probe its mean.
    roots = np.sqrt(shares[kept] * multiples)
    equations = np.vstack([_STIFFNESS * rates[:, kept], np.diag(1 / roots)])
    calibrated = optimize.nnls(equations, np.append(_STIFFNESS * means, roots))[0]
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
    """The rates of a few of a book's policies under each combination, (policies, combinations)."""
    probes = book.sample(_PROBES)
    copies = copies_with(narrowed(probes), {str(name): table[name].array for name in table})
    return probes.means(probes.typical, annual=True, frame=copies).reshape(len(table), -1).T


def at(estimate: Estimate, values: Mapping[str, Any]) -> Estimate:
    """See `Fit.at`."""
    if not isinstance(values, Mapping) or any(np.ndim(value) for value in values.values()):
        raise ModelError("`at` takes one value for each of some columns, as in {'Year': 2027}.")
    _require_rating_factors(estimate, list(values))
    for leaf in estimate.leaves().values():
        for name, quantity in leaf.layout.schema.quantities.items():
            if quantity.kind == "date" and isinstance(values.get(name), Real):
                raise ModelError(f"{name} holds dates, so give it one, such as '2027-07-01'.")
    plain = {name: plain_values(pd.Series([value])) for name, value in values.items()}
    listed = ", ".join(f"{name} {cell_text(value)}" for name, (value,) in plain.items())
    scenario = Scenarios(plain, [1.0], [f"Forecasts are at {listed}."])
    _require_known_values(estimate, scenario.table)
    return adjusted(estimate, scenario)


def averaged(estimate: Estimate, columns: str | Sequence[str], policies: Experience) -> Estimate:
    """See `Fit.averaged`."""
    names = list(dict.fromkeys(as_names(columns)))
    _require_rating_factors(estimate, names)
    require_columns(policies.frame, names)
    perils = {name: _perils_that_alone_have(name, estimate.model, policies.frame) for name in names}
    if len(set(perils.values())) > 1:
        name = max(names, key=lambda each: len(perils[each]))
        raise ModelError(
            f"{name} is filled in only where {' or '.join(perils[name])} is covered, so it has no "
            "joint distribution with the other columns. Average it in a call of its own, which "
            "takes it as independent of them."
        )
    return adjusted(estimate, _joint_distribution(estimate, names, policies, perils[names[0]]))


def _perils_that_alone_have(name: str, model: Model, policies: pd.DataFrame) -> tuple[str, ...]:
    """The perils that read a column, if other policies hold only a blank or a placeholder in it."""
    if not isinstance(model, PerilSum):
        return ()
    readers = tuple(peril for peril, pair in model.perils.items() if name in pair.rating_factors)
    if not readers or not set(readers) <= set(model.cover_columns):
        return ()
    elsewhere = column(policies, name)[~_covering_any(model, readers, policies)]
    return readers if elsewhere.isna().any() or elsewhere.nunique() == 1 else ()


def _covering_any(model: PerilSum, perils: tuple[str, ...], policies: pd.DataFrame) -> Array:
    return np.any([model.covering(peril, policies) for peril in perils], axis=0)


def _joint_distribution(
    estimate: Estimate, names: list[str], policies: Experience, perils: tuple[str, ...]
) -> Scenarios:
    """Some columns' values by exposure: in the policies that cover any of `perils`, or in all."""
    model = estimate.model
    exposure = _exposure_of(estimate, policies)
    note = f"Forecasts are averaged over {' and '.join(names)}, by their exposure in the policies"
    if perils:
        assert isinstance(model, PerilSum)
        exposure *= _covering_any(model, perils, policies.frame)
        note += f" that cover {' or '.join(perils)}"
        if not exposure.any():
            raise DataError(f"None of the policies covers {' or '.join(perils)}.")

    frame = policies.frame[exposure > 0]
    codes = [factorized(column(frame, name), name)[0] for name in names]
    combination, first_rows = distinct(codes, len(frame))
    shares = np.bincount(combination, exposure[exposure > 0]) / exposure.sum()
    table = pd.DataFrame({name: column(frame, name).iloc[first_rows] for name in names})
    _require_known_values(estimate, table)
    if len(table) > _MOST_SCENARIOS:
        kept, shares = _representatives(estimate, policies, table, shares)
        note += f". Of their {len(table):,} values, {len(kept)} stand for the rest"
        table = table.iloc[kept]
    values = {name: plain_values(table[name]) for name in names}
    return Scenarios(values, shares.tolist(), [f"{note}."])


def _require_rating_factors(estimate: Estimate, names: list[str]) -> None:
    if not names:
        raise ModelError("Name at least one column.")
    model = estimate.model
    for name in names:
        if isinstance(model, PerilSum) and name in model.cover_columns.values():
            raise ModelError(
                f"{name} says which policies cover a peril, so each policy keeps its own. To set "
                "or average it as a rating factor, give `covered` a column of its own."
            )
        require_choice("rating factor", name, estimate.draws.rating_factors)


def _exposure_of(estimate: Estimate, policies: Experience) -> Array:
    """Each row's period times its weight."""
    model = estimate.model
    everything = tuple(model.outcome_columns)
    years = exposures(model, policies.frame, everything)
    problem = f"{exposure_column(model, everything)} is missing or negative"
    refuse(policies.frame.index, ~(years >= 0), problem)
    if not np.any(years * policies.weights):
        raise DataError("The policies have no exposure.")
    return years * policies.weights


@each_warning_once()
def _require_known_values(estimate: Estimate, table: pd.DataFrame) -> None:
    """Refuses a table of some covariates if a forecast would."""
    for leaf in estimate.leaves().values():
        leaf.layout.schema.check_values(table)
