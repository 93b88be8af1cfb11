"""The parameters that a model estimates: their formulas, and the default priors of their levels."""

from typing import NamedTuple

from bayesmoe.experts.parameters import Parameter, Setting, Shared
from bayesmoe.formulas.priors import PROBABILITY, Prior
from bayesmoe.formulas.terms.formula import joined
from bayesmoe.likelihood.description.response import Key, label_of


class EstimatedParameter(NamedTuple):
    """A parameter of an expert that is neither fixed nor given.

    Attributes:
        key: The response that the expert models.
        name: The parameter's name in the expert, such as `"sigma"`.
        parameter: Its declaration, with its link.
        formula: What it is regressed on, which is `"1"` for a constant.
    """

    key: Key
    name: str
    parameter: Parameter
    formula: str

    @property
    def label(self) -> str:
        """Its name in tables and priors, such as `"amount.sigma"`."""
        return f"{label_of(self.key)}.{self.name}"


def formula_of(parameter: Parameter, setting: Setting) -> str | None:
    """The formula of an estimated parameter, and `None` for one that is fixed or given."""
    if parameter.given or isinstance(setting, float):
        return None
    if not isinstance(setting, Shared):
        return setting or "1"
    if setting.own is None:
        return setting.formula
    return joined(setting.formula, setting.own)


def level_prior(parameter: Parameter, pooled: float = 1.0) -> Prior:
    """The default prior of a constant parameter or an intercept, in the units of θ.

    `pooled` is the parameter's rough estimate from all the rows. Only an integer's prior reads it.
    """
    if parameter.link == "integer":
        return Prior("Geometric", p=1 / (parameter.width * max(pooled, 1)))
    if parameter.link == "logit":
        return PROBABILITY
    return Prior("Normal", mu=0, sigma=parameter.width)
