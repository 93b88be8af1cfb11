"""What every model does with rows, written once over its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from bayesmoe.checks.balance import warn_if_unbalanced
from bayesmoe.checks.verdicts import warn_if_unconverged
from bayesmoe.data.columns import UserTable, as_frame, has_column
from bayesmoe.data.experience import Experience
from bayesmoe.estimation.fitting import Init
from bayesmoe.estimation.given import MixtureParams
from bayesmoe.results.kinds import Fit
from bayesmoe.results.result import Result, estimate_of
from bayesmoe.spec.model import Model
from bayesmoe.tree.estimate import Estimate

#: `Init` as a user gives it, with results in place of estimates.
type UserInit = str | MixtureParams | Result | Sequence[UserInit] | Mapping[str, UserInit] | None


def observed(
    model: Model, data: UserTable, claims: UserTable | None, weights: str | None
) -> Experience:
    """A user's policies, split into the rows of each of the model's parts."""
    policies = Experience.of(data, weights)
    if model.parts:  # a node keeps these rows, whereas a mixture copies its own columns
        policies = replace(policies, frame=policies.frame.copy())
    return model.split(policies, None if claims is None else as_frame(claims))


def observed_if_possible(
    model: Model, data: UserTable, claims: UserTable | None, weights: str | None
) -> Experience:
    """As `observed`, for rows that may have no responses. Those are left as they are."""
    frame = as_frame(data)
    if claims is None and not all(has_column(frame, name) for name in model.outcome_columns):
        return Experience.of(frame, weights)
    return observed(model, frame, claims, weights)


def as_init(init: UserInit) -> Init:
    """`init` with the estimate of each result in it."""
    if isinstance(init, Result):
        return estimate_of(init)
    if isinstance(init, Mapping):
        return {name: as_init(choice) for name, choice in init.items()}
    if isinstance(init, list | tuple):
        return [choice if isinstance(choice, Mapping) else as_init(choice) for choice in init]
    return init


def announced(estimate: Estimate) -> Fit:
    """A fresh estimate as a `Fit`, with a warning of anything that stands against it."""
    warn_if_unconverged(estimate)
    warn_if_unbalanced(estimate)
    return Fit(estimate)
