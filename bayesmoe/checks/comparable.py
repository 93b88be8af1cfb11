"""Whether estimates were fitted to the same observations, so that their scores compare."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

from bayesmoe.errors import DataError, ModelError
from bayesmoe.likelihood.summary import DataSummary
from bayesmoe.tree.estimate import Estimate


def _of_all_parts(summaries: list[DataSummary]) -> DataSummary:
    """The summary of the first part's rows, which are the policies, with every part's responses."""
    whole = summaries[0]
    for part in summaries[1:]:
        whole = replace(
            whole,
            missing=whole.missing | part.missing,
            checksums=whole.checksums | part.checksums,
            sums=whole.sums | part.sums,
        )
    return whole


def fitted_data(estimate: Estimate) -> DataSummary:
    """The summary of the observations that were fitted."""
    leaves = estimate.lead.leaves().values()
    return _of_all_parts([leaf.record.require_data() for leaf in leaves])


def held_data(estimate: Estimate) -> DataSummary:
    """The summary of the observations that it holds, which may have been given since the fit."""
    leaves = estimate.lead.leaves().values()
    return _of_all_parts([leaf.require_training().likelihood.summary() for leaf in leaves])


def require_same_rows(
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
    require_same_rows({name: fitted_data(estimate), "`data`": held_data(estimate)})


def require_comparable(estimates: Mapping[Hashable, Estimate]) -> None:
    """Refuse estimates, by name, that were fitted to different responses or rows."""
    outcomes = {name: frozenset(found.model.outcome_columns) for name, found in estimates.items()}
    if len(set(outcomes.values())) > 1:
        listed = "; ".join(
            f"{name}: {', '.join(sorted(columns))}" for name, columns in outcomes.items()
        )
        raise ModelError(f"These results model different responses ({listed}).")
    summaries = {name: fitted_data(estimate) for name, estimate in estimates.items()}
    require_same_rows(summaries, next(iter(outcomes.values())))
