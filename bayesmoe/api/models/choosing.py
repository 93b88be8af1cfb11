"""Models that choose some of their own form by the data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from bayesmoe.api.results.kinds import Fit
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import each_warning_once
from bayesmoe.estimates.checks.codes import warn_of_codes
from bayesmoe.estimates.checks.directions import warn_of_wrong_directions
from bayesmoe.estimates.checks.verdicts import warn_if_unconverged
from bayesmoe.estimates.making.fitting import FitOptions
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.pair import SEVERITY
from bayesmoe.likelihood.description.reading import PolicyKey, Reading


@dataclass(frozen=True)
class Chooser(ABC):
    """Such a model, once it knows what its tables hold.

    Attributes:
        outline: A model that reads the same columns as any that it may choose.
    """

    outline: Model

    @abstractmethod
    def estimate(self, experience: Experience, options: FitOptions) -> Estimate:
        """The chosen model's, on rows that the `outline` has split."""

    def estimate_as_peril(self, experience: Experience, options: FitOptions) -> Estimate:
        """The same for one peril of several, which may have few claims."""
        return self.estimate(experience, options)

    @each_warning_once()
    def fit(self, experience: Experience, options: FitOptions) -> Fit:
        """`estimate` as a `Fit`, with a warning of anything that stands against it."""
        estimate = self.estimate(experience, options)
        warn_if_unconverged(estimate)
        warn_of_wrong_directions(estimate)
        for path, leaf in estimate.leaves().items():
            if path[-1:] != (SEVERITY,):
                warn_of_codes(leaf)
        return Fit(estimate)


class Choosing(ABC):
    """Such a model as a user describes it."""

    @abstractmethod
    def for_tables(
        self, data: UserTable, claims: UserTable | None, key: PolicyKey, reading: Reading
    ) -> Chooser | Model:
        """What is to be fitted to these tables: a `Chooser`, or a model if nothing is open.

        `key` and `reading` are as in `set_to_read`.
        """


def outline_of(model: Chooser | Model) -> Model:
    """The model that splits the rows."""
    return model.outline if isinstance(model, Chooser) else model
