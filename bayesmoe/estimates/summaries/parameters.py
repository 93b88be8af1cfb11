"""An estimate as tables of its parameters, terms and classes, and as printed text."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, is_text
from bayesmoe.data.columns.levels import MOST_LEVELS
from bayesmoe.errors import ModelError, require_count
from bayesmoe.estimates.making.given import ModelParams
from bayesmoe.estimates.making.sampling import curvature_draws
from bayesmoe.estimates.nodes.criteria import criteria_of
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.forecasts.summary import Summary
from bayesmoe.inference.sampling.diagnostics import convergence
from bayesmoe.likelihood.description.response import columns_of
from bayesmoe.likelihood.parameters.effects import term_table
from bayesmoe.likelihood.parameters.params import flattened, to_params
from bayesmoe.numerics.arrays import Array


def described(estimate: Estimate) -> str:
    """A point's models and how well they fit; for draws, also their number and the verdict."""
    if estimate.is_point:
        return _of_point(estimate)
    methods = dict.fromkeys(leaf.diagnostics.method for leaf in estimate.leaves().values())
    method = "stack" if isinstance(estimate, StackEstimate) else ", ".join(methods)
    title = f"{len(estimate.draws):,} draws ({method}) around:"
    return f"{title}\n{_of_point(estimate.at_mode())}\n{estimate.diagnostics}"


def _of_point(estimate: Estimate) -> str:
    """The parts, and then the notes. A plain mixture has none to show."""
    notes = () if isinstance(estimate, MixtureEstimate) else estimate.notes
    return "\n".join([_of_parts(estimate.lead), *notes])


def _of_parts(estimate: Estimate) -> str:
    """Each part under its name."""
    if isinstance(estimate, MixtureEstimate):
        return _of_mixture(estimate)
    parts = estimate.parts.items()
    return "\n".join(estimate.heading(name) + _of_parts(part) for name, part in parts)


def _of_mixture(leaf: MixtureEstimate) -> str:
    """The model without its priors, its criteria, and what became of incomplete rows."""
    record = leaf.record
    model = repr(leaf.model).split("\nPriors")[0]
    title = f"Fit ({record.method}) of {model}"
    if not record.data:
        return title

    criteria = criteria_of(leaf)
    scores = (
        f"{record.data.rows:,.0f} rows, {round(criteria.n_params, 1):g} parameters, "
        f"log-likelihood {criteria.loglik:,.2f}, AIC {criteria.aic:,.1f}, BIC {criteria.bic:,.1f}"
    )
    if record.method != "given":
        scores += ", converged" if criteria.converged else ", NOT converged"

    lines = [title, scores]
    for name, rows in record.data.missing.items():
        if rows:
            lines.append(f"{name} is missing in {rows:,.0f} rows, and summed out there")
    for name, rows in record.data.gaps.items():
        lines.append(f"{name} is missing in {rows:,.0f} rows, which have a cell of their own")
    if record.idle:
        lines.append(f"{record.idle:,.0f} more rows have no exposure, so say nothing")
    return "\n".join(lines)


def by_part[T: (pd.DataFrame, pd.Series)](
    estimate: Estimate, table_of: Callable[[MixtureEstimate], T]
) -> T:
    """A mixture's table; or those of all parts, under a level `peril` or `part` of the index."""
    lead = estimate.lead
    if isinstance(lead, MixtureEstimate):
        return table_of(lead)
    tables = {name: by_part(part, table_of) for name, part in lead.parts.items()}
    return pd.concat(tables, names=[lead.part_noun])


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

    A point's intervals are from the Laplace approximation there.
    """
    theta = curvature_draws(leaf) if leaf.is_point else leaf.draws.members[0].theta
    values, index = flattened(leaf.layout, theta)
    estimated = Summary(point=False, interval=interval).table(values, index)
    if leaf.is_point:
        estimated = estimated.assign(estimate=parameters(leaf)["estimate"].to_numpy())
    profiles = class_profiles(leaf)
    table = pd.concat([profiles, estimated.reorder_levels(profiles.index.names)])
    return table.sort_index(level="class", sort_remaining=False, kind="stable")


def class_profiles(leaf: MixtureEstimate) -> pd.DataFrame:
    """Each class's size, and its columns' means and deviations or their levels' shares.

    It is over the rows that the estimate holds, and has one column, `estimate`.
    """
    rows = leaf.require_rows()
    probabilities = leaf.responsibilities(rows.frame)
    class_weights = probabilities * rows.weights
    profiles = {
        ("size", "rows"): np.bincount(probabilities.argmax(0), rows.weights, len(probabilities)),
        ("size", "share"): class_weights.sum(1) / rows.weights.sum(),
    }
    responses = [name for key in leaf.model.responses for name in columns_of(key)]
    for name in dict.fromkeys([*responses, *leaf.model.columns]):
        values = column(rows.frame, name)
        describe = _level_shares if is_text(values) else _moments
        for statistic, by_class in describe(values, class_weights).items():
            profiles[name, statistic] = by_class
    table = pd.DataFrame(profiles).rename_axis(index="class", columns=["parameter", "term"])
    return table.stack(["parameter", "term"], future_stack=True).to_frame("estimate")


def _level_shares(values: pd.Series, class_weights: Array) -> dict[str, Array]:
    """Each class's share of the commonest levels, under weights (classes, rows)."""
    codes, levels = pd.factorize(values, sort=True)
    present = codes >= 0
    commonest = np.argsort(-np.bincount(codes[present]), kind="stable")[:MOST_LEVELS]
    totals = np.array([np.bincount(codes[present], weights[present]) for weights in class_weights])
    shares = totals / class_weights.sum(1, keepdims=True)
    return {f"share {levels[k]}": shares[:, k] for k in np.sort(commonest)}


def _moments(values: pd.Series, class_weights: Array) -> dict[str, Array]:
    """Each class's mean and standard deviation of a number, under weights (classes, rows)."""
    numbers = values.to_numpy(float, na_value=np.nan)
    known = np.isfinite(numbers)
    shares = class_weights[:, known] / (class_weights[:, known].sum(1, keepdims=True) + 1e-300)
    means = shares @ numbers[known]
    variances = (shares * (numbers[known] - means[:, None]) ** 2).sum(1)
    return {"mean": means, "sd": np.sqrt(variances)}
