"""What nodes write to a model file and read from it, in every version of docs/file-format.md."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmoe.errors import warn
from bayesmoe.experts import Expert
from bayesmoe.formulas.terms import parse
from bayesmoe.formulas.terms.linear import Linear
from bayesmoe.likelihood.description import text
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Key, Response, label_of
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.schema.schema import Schema
from bayesmoe.numerics.arrays import Array

#: A JSON object.
type Plain = dict[str, Any]
#: For each netCDF group, its arrays by name, each with the names of its dimensions.
type Groups = dict[str, dict[str, tuple[tuple[str, ...], Array]]]

#: The fields of `Linear` that version 1 stored as they are stored now.
_UNCHANGED_FIELDS = ("levels", "transforms", "categories", "terms", "centre", "scale", "numeric")


@dataclass(frozen=True)
class SavedFile:
    """The arrays of a model file, and the version of its format."""

    groups: Groups
    version: int


def model_class[M: Model](name: str, base: type[M]) -> type[M]:
    """Our own subclass of `base` with this name, or else `base`. A file can name no other."""
    for subclass in base.__subclasses__():
        if not subclass.__module__.startswith("bayesmoe."):
            continue
        found = subclass if subclass.__name__ == name else model_class(name, subclass)
        if found.__name__ == name:
            return found
    return base


def layout_to_plain(layout: Layout) -> Plain:
    """A mixture's family, model and schema, and where each named slice of θ sits."""
    return {
        "family": type(layout.model).__name__,
        "model": text.to_plain(layout.model),
        "schema": layout.schema.to_plain(),
        "entries": {
            name: [int(entries.min()), *entries.shape]
            for name, entries in layout.slices.items()
            if entries.size
        },
    }


def layout_from_plain(plain: Plain, file: SavedFile) -> tuple[Layout, Array]:
    """The inverse of `layout_to_plain`, with the place in the file of each entry of θ."""
    family = model_class(plain["family"], model_class("MixtureOfExperts", Description))
    model = text.from_plain(plain["model"], family)
    if file.version == 1:
        layout = Layout(*_from_version_1(model, plain["schema"]))
        return layout, np.arange(layout.size)

    layout = Layout(model, Schema.from_plain(plain["schema"]))
    stored = plain["entries"]
    places = np.zeros(layout.size, int)
    for name, entries in layout.slices.items():
        if not entries.size:
            continue
        start, *shape = stored[name]
        if tuple(shape) != entries.shape:
            raise ValueError(f"its {name} does not match its model")
        places[entries.ravel()] = start + np.arange(entries.size)
    return layout, places


def _from_version_1(model: Description, plain: Plain) -> tuple[Description, Schema]:
    """The model and schema that lay θ out, and price it, as version 1 did."""
    # Only the labels of the pooled estimates kept the order of the responses in θ.
    labels = list(plain["pooled"])
    keys = list(model.responses)
    if set(labels) == set(map(label_of, keys)):
        keys.sort(key=lambda key: labels.index(label_of(key)))
    responses = {key: _as_then_meant(key, model.responses[key]) for key in keys}
    designs = [_linear(design) for design in plain["designs"].values()]
    rest = {name: value for name, value in plain.items() if name != "designs"}
    schema = Schema(linear={design.label: design for design in designs}, **rest)
    return model.replace(responses=responses), schema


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
