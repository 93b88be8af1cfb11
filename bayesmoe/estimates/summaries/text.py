"""An estimate as it prints."""

from bayesmoe.estimates.nodes.criteria import criteria_of
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.likelihood.evaluation.summary import DataSummary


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
    lines = []
    for name, part in estimate.parts.items():
        heading = (
            f"== {name}\n" if isinstance(estimate, PerilEstimate) else f"{name.capitalize()}: "
        )
        lines.append(heading + _of_parts(part))
    return "\n".join(lines)


def _of_mixture(leaf: MixtureEstimate) -> str:
    """The model without its priors, and what its record says."""
    model = repr(leaf.model).split("\nPriors")[0]
    lines = [f"Fit ({leaf.record.method}) of {model}"]
    if leaf.record.data:
        lines.append(_line_of_criteria(leaf, leaf.record.data))
        lines += _lines_of_gaps(leaf.record.data, leaf.record.idle)
    return "\n".join(lines)


def _line_of_criteria(leaf: MixtureEstimate, data: DataSummary) -> str:
    criteria = criteria_of(leaf)
    line = (
        f"{data.rows:,.0f} rows, {round(criteria.n_params, 1):g} parameters, log-likelihood "
        f"{criteria.loglik:,.2f}, AIC {criteria.aic:,.1f}, BIC {criteria.bic:,.1f}"
    )
    if leaf.record.method == "given":
        return line
    return f"{line}, converged" if criteria.converged else f"{line}, NOT converged"


def _lines_of_gaps(data: DataSummary, idle: float) -> list[str]:
    """What became of missing responses, missing covariates and rows with no exposure."""
    lines = [
        f"{name} is missing in {rows:,.0f} rows, and summed out there"
        for name, rows in data.missing.items()
        if rows
    ]
    lines += [
        f"{name} is missing in {rows:,.0f} rows, which have a cell of their own"
        for name, rows in data.gaps.items()
    ]
    if idle:
        lines.append(f"{idle:,.0f} more rows have no exposure, so say nothing")
    return lines
