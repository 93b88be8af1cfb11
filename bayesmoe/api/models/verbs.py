"""The steps that every model's `fit` shares, and the bases of models that choose by the data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesmoe.api.results.kinds import Fit
from bayesmoe.api.results.result import Result, estimate_of
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.reading import PolicyKey, Reading
from bayesmoe.data.columns.checked import UserTable, as_frame, has_column
from bayesmoe.errors import as_names, each_warning_once, warn
from bayesmoe.estimates.checks.fit_warnings import (
    warn_if_unbalanced,
    warn_of_wrong_directions,
)
from bayesmoe.estimates.checks.verdicts import warn_if_unconverged
from bayesmoe.estimates.making.fitting import FitOptions, Init
from bayesmoe.estimates.making.given import MixtureParams
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.likelihood.description.description import require_model
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.schema.learning import refuse_shares

#: Fewer values than this, with more rows than this to each, look like periods and not people.
_FEW_POLICYHOLDERS = 30

#: `Init` as a user gives it, with results in place of estimates.
type UserInit = str | MixtureParams | Result | Sequence[UserInit] | Mapping[str, UserInit] | None


@dataclass(frozen=True)
class Chooser(ABC):
    """Chooses and fits the model for one data set.

    Attributes:
        outline: A model that reads the same columns as any that it may choose.
    """

    outline: Model

    @abstractmethod
    def estimate(self, experience: Experience, options: FitOptions) -> Estimate:
        """The chosen model's estimate, on rows that the `outline` has split."""

    @each_warning_once()
    def fit(self, experience: Experience, options: FitOptions) -> Fit:
        """`estimate` as a `Fit`. Warns of no convergence and of wrong directions."""
        estimate = self.estimate(experience, options)
        warn_if_unconverged(estimate)
        warn_of_wrong_directions(estimate)
        return Fit(estimate)


class Choosing(ABC):
    """A model, such as `AutoModel`, that leaves choices to the data."""

    @abstractmethod
    def for_tables(
        self, data: UserTable, claims: UserTable | None, reading: Reading
    ) -> Chooser | Model:
        """What is to be fitted to these tables: a `Chooser`, or a model if nothing is open."""


def outline_of(model: Chooser | Model) -> Model:
    """The model that splits the rows."""
    return model.outline if isinstance(model, Chooser) else model


def prepared(
    model: Model | Choosing,
    data: UserTable,
    claims: UserTable | None,
    weights: str | None,
    reading: Reading,
) -> tuple[Model | Chooser, Experience]:
    """A user's model as it is to be fitted, and their rows, split among its parts."""
    ready: Model | Chooser
    if isinstance(model, Choosing):
        ready = model.for_tables(data, claims, reading)
    else:
        ready = require_model(model).to_read(reading, claims is not None)
    return ready, observed(outline_of(ready), data, claims, weights, reading.key)


def observed(
    model: Model,
    data: UserTable,
    claims: UserTable | None,
    weights: str | None,
    key: PolicyKey = None,
) -> Experience:
    """A user's policies, split into the rows of each of the model's parts.

    The `key` identifies their policyholders. With `claims`, the model's own key does.
    """
    policies = Experience.of(data, weights)
    refuse_shares(weights, policies.weights.sum(), int(np.count_nonzero(policies.weights)))
    if claims is None:
        policies = policies.with_key(as_names(key))
    if model.parts:  # a node keeps these rows, whereas a mixture copies its own columns
        policies = replace(policies, frame=policies.frame.copy())
    experience = model.split(policies, None if claims is None else as_frame(claims))
    _warn_of_few_policyholders(experience)
    return experience


def _warn_of_few_policyholders(policies: Experience) -> None:
    """A key of just the year would make each year one policyholder."""
    name = policies.policyholder_column
    if name is None:
        return
    count = len(np.unique(policies.policyholders()))
    if count < _FEW_POLICYHOLDERS and len(policies) > _FEW_POLICYHOLDERS * count:
        warn(
            f"Of `key`, {name} is taken to name the policyholder, but it has only {count} values "
            f"in {len(policies):,} rows. If another column does that, add it to `key`."
        )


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


def warn_and_wrap(estimate: Estimate) -> Fit:
    """A fresh estimate as a `Fit`. Warns of no convergence, imbalance and wrong directions."""
    warn_if_unconverged(estimate)
    warn_if_unbalanced(estimate)
    warn_of_wrong_directions(estimate)
    return Fit(estimate)
