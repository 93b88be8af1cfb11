"""The default priors in words, as a printed model shows them."""

from collections.abc import Iterable

from bayesmoe.experts import Parameter
from bayesmoe.formulas.priors import GATE_INTERCEPT, LEVEL_EFFECT, NUMERIC_SLOPE, PROBABILITY
from bayesmoe.formulas.terms import parse
from bayesmoe.formulas.terms.base import TERMS
from bayesmoe.likelihood.description.estimated import EstimatedParameter, level_prior

_SLOPES = f"{NUMERIC_SLOPE} per standard deviation, {LEVEL_EFFECT} per level"
_LEARNT = "Normal(0, scale), with its scales learnt from the data"

#: The scale of each link that is not named after its scale.
_SCALE_OF_LINK = {"tanh": "arctanh", "power": "logit"}


def gate_priors(formula: str) -> dict[str, str]:
    """The priors of the gate's intercept and slopes, by name, for those that it has."""
    ordinary = parse(formula).ordinary
    priors = {}
    if ordinary.intercept:
        priors["gate.Intercept"] = str(GATE_INTERCEPT)
    if ordinary.columns:
        priors["gate"] = _SLOPES
    return priors


def expert_priors(parameters: Iterable[EstimatedParameter]) -> dict[str, str]:
    """The priors of each parameter's level and of any slopes, by name."""
    priors = {}
    for estimated in parameters:
        # Unpacked, since mypy takes a named tuple's `Parameter` for a descriptor of the tuple.
        _, _, parameter, formula = estimated
        level = estimated.label if formula == "1" else f"{estimated.label}.Intercept"
        priors[level] = _level_prior_in_words(parameter)
        if parse(formula).ordinary.columns:
            priors[estimated.label] = _SLOPES
    return priors


def learnt_term_priors(formulas: Iterable[str]) -> dict[str, str]:
    """The prior of each term that learns its scales, such as `s(age)`, by the term's text."""
    calls = [call for formula in formulas for call in parse(formula).calls]
    return {str(call): _LEARNT for call in calls if TERMS[call.function].learnt}


def _level_prior_in_words(parameter: Parameter) -> str:
    """`level_prior` in the parameter's own terms, where θ is measured from the pooled estimate."""
    prior = level_prior(parameter)
    if prior == PROBABILITY:
        return "Uniform(0, 1)"
    if parameter.link == "integer":
        return f"Geometric(mean={1 / prior.parameters['p']:g} × pooled estimate)"

    sigma = f"{prior.parameters['sigma']:g}"
    if parameter.link == "identity":
        return f"{prior.distribution}(mu=pooled estimate, sigma={sigma} × pooled {parameter.unit})"
    scale = _SCALE_OF_LINK.get(parameter.link, parameter.link)
    words = f"{prior.distribution}(mu=pooled estimate, sigma={sigma}) on the {scale} scale"
    return f"{words}, softly bounded" if parameter.spread else words
