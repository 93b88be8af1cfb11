"""Tables of an estimate's parameters, terms and classes, for each of its parts."""

from collections.abc import Callable

import pandas as pd

from bayesmoe.errors import ModelError, require_count
from bayesmoe.estimates.making.given import ModelParams
from bayesmoe.estimates.making.sampling import curvature_draws
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.estimates.summaries.classes import class_profiles
from bayesmoe.forecasts.summary import Summary
from bayesmoe.inference.sampling.diagnostics import convergence
from bayesmoe.likelihood.parameters.effects import term_table
from bayesmoe.likelihood.parameters.flat import flattened
from bayesmoe.likelihood.parameters.params import to_params
from bayesmoe.numerics.arrays import Array


def by_part[T: (pd.DataFrame, pd.Series)](
    estimate: Estimate, table_of: Callable[[MixtureEstimate], T]
) -> T:
    """A mixture's table; or those of all parts, under a level `peril` or `part` of the index."""
    lead = estimate.lead
    if isinstance(lead, MixtureEstimate):
        return table_of(lead)
    tables = {name: by_part(part, table_of) for name, part in lead.parts.items()}
    return pd.concat(tables, names=["peril" if isinstance(lead, PerilEstimate) else "part"])


def params_of(estimate: Estimate) -> ModelParams:
    """A point's parameters in the data's own units: a dict for each class, of each part."""
    lead = estimate.lead
    if isinstance(lead, MixtureEstimate):
        return to_params(lead.layout, lead.mode)
    return {name: params_of(part) for name, part in lead.parts.items()}


def history(leaf: MixtureEstimate) -> pd.Series:
    """The objective after each step of the winning start, by stage and step."""
    steps = leaf.record.history
    stages = [stage for stage, _ in steps]
    index = pd.MultiIndex.from_arrays([stages, range(len(steps))], names=["stage", "step"])
    return pd.Series([value for _, value in steps], index, float, "objective")


def _intervals(leaf: MixtureEstimate, theta: Array, interval: float) -> pd.DataFrame:
    """Each parameter's mean and interval over draws of θ, (draws, entries)."""
    values, index = flattened(leaf.layout, theta)
    return Summary(point=False, interval=interval).table(values, index)


def summary(estimate: Estimate, interval: float, reference: int | None) -> pd.DataFrame:
    """The `parameters` of every part, with each gate against the class `reference`."""
    if reference is not None:
        require_count("`reference`", reference, least=0)
        counts = [leaf.layout.classes for leaf in estimate.lead.leaves().values()]
        fewest = min((count for count in counts if count > 1), default=1)
        if reference >= fewest:
            advice = " It must be in every gate. For one alone, ask that one of `parts`."
            raise ModelError(
                f"`reference` is a class from 0 to {fewest - 1}, not {reference}."
                + (advice if reference < max(counts) else "")
            )

    def of_leaf(leaf: MixtureEstimate) -> pd.DataFrame:
        return parameters(leaf, interval, reference if leaf.layout.classes > 1 else None)

    return by_part(estimate, of_leaf)


def parameters(
    leaf: MixtureEstimate, interval: float = 0.95, reference: int | None = None
) -> pd.DataFrame:
    """Every estimated parameter. Draws add its interval and deviation, and NUTS its R̂ and ESS."""
    values, index = flattened(leaf.layout, leaf.theta, reference)
    table = Summary(leaf.is_point, interval).table(values.reshape(len(leaf.draws), -1), index)
    if leaf.is_point:
        return table
    table["sd"] = values.std((0, 1))
    if leaf.diagnostics.method == "nuts" and len(table):
        table["r_hat"], table["ess"] = convergence(values)
    return table


def terms(leaf: MixtureEstimate) -> pd.DataFrame:
    """Each term's effective parameters and the spread of its effect, over the rows held."""
    rows = leaf.require_training().distinct
    return term_table(leaf.layout, leaf.mode, leaf.record.effective, rows)


def classes(leaf: MixtureEstimate, interval: float) -> pd.DataFrame:
    """Each class's profile over the rows held, and its parameters with their intervals.

    A point's intervals are from the curvature there.
    """
    if leaf.is_point:
        bounds = _intervals(leaf, curvature_draws(leaf), interval)
        estimated = bounds.assign(estimate=parameters(leaf)["estimate"].to_numpy())
    else:
        estimated = _intervals(leaf, leaf.draws.members[0].theta, interval)
    profiles = class_profiles(leaf)
    table = pd.concat([profiles, estimated.reorder_levels(profiles.index.names)])
    return table.sort_index(level="class", sort_remaining=False, kind="stable")
