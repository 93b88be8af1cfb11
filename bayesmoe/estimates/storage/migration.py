"""Reading what earlier formats hold. docs/file-format.md lists the differences."""

from dataclasses import replace

from bayesmoe.errors import warn
from bayesmoe.estimates.storage.saving import Plain
from bayesmoe.experts import Expert
from bayesmoe.formulas.terms import parse
from bayesmoe.formulas.terms.linear import Linear
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.response import Key, Response, label_of
from bayesmoe.likelihood.schema.schema import Schema

_UNCHANGED_FIELDS = ("levels", "transforms", "categories", "terms", "centre", "scale", "numeric")


def from_version_1(model: Description, plain: Plain) -> tuple[Description, Schema]:
    """The model and schema that lay θ out, and price it, as version 1 did."""
    keys = _in_fitted_order(model, list(plain["pooled"]))
    responses = {key: _as_then_meant(key, model.responses[key]) for key in keys}
    designs = [_linear(design) for design in plain["designs"].values()]
    rest = {name: value for name, value in plain.items() if name != "designs"}
    schema = Schema(linear={design.label: design for design in designs}, **rest)
    return model.replace(responses=responses), schema


def _in_fitted_order(model: Description, labels: list[str]) -> list[Key]:
    """The responses in the order of θ, which only the `labels` of the pooled estimates kept."""
    keys = list(model.responses)
    if set(labels) == set(map(label_of, keys)):
        keys.sort(key=lambda key: labels.index(label_of(key)))
    return keys


def _as_then_meant(key: Key, response: Response) -> Response:
    """The response under the papers' convention, if its parameters meant something else then."""
    if any(_meant_otherwise(expert, response) for expert in response.listed):
        warn(
            f"This file was fitted under an older meaning of {label_of(key)}'s parameters, and "
            "goes on pricing under it. That misprices short periods of a hurdle count, means of "
            "several lognormal claims, and fixed correlations. Refit the model."
        )
        return replace(response, convention="papers")
    if response.averaged and response.is_truncated:
        return replace(response, convention="papers")
    return response


def _meant_otherwise(expert: Expert, response: Response) -> bool:
    """Whether the two conventions differ for this expert, as the response uses it."""
    has_two_meanings = expert.measured(1.0, papers=True) != expert.measured(1.0, papers=False)
    exposed_count = bool(response.exposure) and expert.discrete
    return has_two_meanings and (expert.joint or bool(response.averaged) or exposed_count)


def _linear(design: Plain) -> Linear:
    """A formula's ordinary terms, from version 1's record of them."""
    formula = parse(design["formula"])
    # Only the columns that each term reads were stored, so terms that read the same count as one.
    origin_of = {frozenset(term.columns): origin for origin, term in formula.ordinary.terms.items()}
    origins = [
        "1" if name == "Intercept" and not columns else origin_of[frozenset(columns)]
        for name, columns in zip(design["terms"], design["sources"])
    ]
    ones = [float(origin == "1") for origin in origins]
    unchanged = {name: design[name] for name in _UNCHANGED_FIELDS}
    return Linear(formula.plain, (), origins=origins, ones=ones, **unchanged)
