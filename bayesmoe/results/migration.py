"""Reading what earlier formats hold. docs/file-format.md lists the differences."""

from dataclasses import replace
from typing import Any

from bayesmoe.errors import warn
from bayesmoe.schema.schema import Schema
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Response, label_of
from bayesmoe.terms import parse
from bayesmoe.terms.linear import Linear


def _linear(design: dict[str, Any]) -> Linear:
    formula = parse(design["formula"])
    # Only the columns that each term reads were stored, so terms that read the same count as one.
    by_columns = {frozenset(own[1]): origin for origin, own in formula.ordinary.terms.items()}
    origins = [
        "1" if term == "Intercept" and not sources else by_columns[frozenset(sources)]
        for term, sources in zip(design["terms"], design["sources"])
    ]
    names = ("levels", "transforms", "categories", "terms", "centre", "scale", "numeric")
    ones = [float(origin == "1") for origin in origins]
    return Linear(formula.plain, (), origins=origins, ones=ones, **{n: design[n] for n in names})


def _meant_otherwise(response: Response) -> bool:
    return any(
        own.measured(1.0, True) != own.measured(1.0, False)
        and (own.joint or bool(response.averaged or (response.exposure and own.discrete)))
        for own in response.listed
    )


def from_version_1(model: Description, plain: dict[str, Any]) -> tuple[Description, Schema]:
    """The model and schema that lay θ out, and price it, as version 1 did."""
    linear = {own.label: own for own in map(_linear, plain["designs"].values())}
    rest = {name: value for name, value in plain.items() if name != "designs"}
    order = list(plain["pooled"])  # θ follows the order of the fit, which only this entry kept
    keys = list(model.responses)
    if set(order) == set(map(label_of, keys)):
        keys.sort(key=lambda key: order.index(label_of(key)))
    responses = {key: model.responses[key] for key in keys}
    for key, response in responses.items():
        if _meant_otherwise(response):
            responses[key] = replace(response, convention="papers")
            warn(
                f"This file was fitted under an older meaning of {label_of(key)}'s parameters, and "
                "goes on pricing under it. That misprices short periods of a hurdle count, means "
                "of "
                "several lognormal claims, and fixed correlations. Refit the model."
            )
        elif response.averaged and "truncated" in response.options:
            responses[key] = replace(response, convention="papers")
    return model.replace(responses=responses), Schema(linear=linear, **rest)
