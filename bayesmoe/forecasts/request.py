"""What a forecast asks of some rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bayesmoe.forecasts.cover import Cover
from bayesmoe.likelihood.description.model import Model, key_of
from bayesmoe.likelihood.description.response import Key


@dataclass(frozen=True, eq=False)
class ForecastRequest:
    """What to forecast of some rows and what is known of them, which decides the columns read.

    Attributes:
        cover: What to forecast, if anything.
        given: The response, or responses, to condition on. A model's covariates always are.
        selected: Whether the rows lay in their truncation windows, as fitted ones did.
        recorded: Whether the target is wanted as it was recorded: a size given its count.
    """

    cover: Cover = field(default_factory=Cover)
    given: str | Sequence[Key] = ()
    selected: bool = False
    recorded: bool = False

    @property
    def given_names(self) -> list[Key]:
        """The responses in `given`, as the caller named them."""
        return [self.given] if isinstance(self.given, str) else list(self.given)

    def given_keys(self, model: Model) -> list[Key]:
        """The keys of the responses to condition on, with the model's covariates."""
        named = [key_of(model, name) for name in self.given_names]
        return list(dict.fromkeys([*named, *model.covariates]))
