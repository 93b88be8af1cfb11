"""Whether estimates were fitted to the same observations, so that their scores compare."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace

from bayesmoe.errors import DataError, ModelError
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.likelihood.evaluation.likelihood import DataSummary


def _of_all_parts(
    estimate: Estimate, summary_of: Callable[[MixtureEstimate], DataSummary]
) -> DataSummary:
    """The summary of the policies, with every part's responses. Those of one name are added up."""
    lead = estimate.lead
    first, *others = map(summary_of, lead.leaves().values())
    whole = sum(others, first)
    rows = first.rows if lead.policy_count is None else lead.policy_count
    return replace(whole, rows=rows, silent=first.silent, gaps=first.gaps)


def fitted_data(estimate: Estimate) -> DataSummary:
    """The summary of the observations that were fitted."""
    return _of_all_parts(estimate, lambda leaf: leaf.record.require_data())


def held_data(estimate: Estimate) -> DataSummary:
    """The summary of the observations held now, which may have been given since the fit."""
    return _of_all_parts(estimate, lambda leaf: leaf.require_training().likelihood.summary())


def _require_same_rows(
    summaries: Mapping[Hashable, DataSummary], columns: Iterable[str] | None = None
) -> None:
    """Refuse data sets, by name, that differ in these responses, or by default in any."""
    (first_name, first), *others = summaries.items()
    for name, summary in others:
        if not summary.matches(first, columns):
            raise DataError(
                f"{first_name} and {name} are on different rows ({first.rows:,.0f} and "
                f"{summary.rows:,.0f} of them), or see their responses differently."
            )


def require_fitted_rows(estimate: Estimate, name: Hashable = "the fit") -> None:
    """Refuse an estimate that holds other rows than it was fitted to."""
    _require_same_rows({name: fitted_data(estimate), "`data`": held_data(estimate)})


def require_comparable(estimates: Mapping[Hashable, Estimate]) -> None:
    """Refuse estimates, by name, that were fitted to different responses or rows."""
    outcomes = {name: frozenset(found.model.outcome_columns) for name, found in estimates.items()}
    if len(set(outcomes.values())) > 1:
        listed = "; ".join(
            f"{name}: {', '.join(sorted(columns))}" for name, columns in outcomes.items()
        )
        raise ModelError(f"These results model different responses ({listed}).")
    summaries = {name: fitted_data(estimate) for name, estimate in estimates.items()}
    columns = next(iter(outcomes.values()))
    are_sums = any(isinstance(found.lead, PerilEstimate) for found in estimates.values())
    _require_same_rows(summaries, None if are_sums else columns)
