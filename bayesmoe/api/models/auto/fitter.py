"""Fitting the candidates for one response."""

from dataclasses import dataclass, replace

from bayesmoe.api.models.mixture import MixtureOfExperts
from bayesmoe.data.claims.experience import Experience
from bayesmoe.estimates.making.fitting import FitOptions, fit_mixture
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.likelihood.description.response import Experts, Response


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits mixtures of the column `name` to some `rows`. `response` says how it was observed."""

    name: str
    response: Response
    rows: Experience
    options: FitOptions

    def fit(self, experts: Experts, gate: str = "1", classes: int = 1) -> MixtureEstimate:
        """The fit with these experts in place of the response's."""
        response = replace(self.response, experts=experts)
        model = MixtureOfExperts({self.name: response}, gate, classes)
        return fit_mixture(Training.learn(model, self.rows), self.options)


def with_reasons(leaf: MixtureEstimate, *reasons: str) -> MixtureEstimate:
    """The estimate with the reasons for choosing it in its notes."""
    return replace(leaf, record=replace(leaf.record, choices=list(reasons)))
