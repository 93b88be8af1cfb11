"""Checking the responses that a user gives a mixture, and its number of classes."""

from collections.abc import Mapping
from dataclasses import replace

from bayesmoe.errors import ModelError, require_count
from bayesmoe.experts import Expert, Spliced
from bayesmoe.likelihood.description.response import Experts, Key, Response, columns_of, label_of

MOST_CLASSES = 64

#: Stands for every parameter while an expert's options are tried. Only the refusals matter.
_TRIAL_VALUE = 0.5


def checked_response(key: Key, given: Response | Experts) -> Response:
    """What a user gave for some columns, as a `Response` whose experts are resolved for them."""
    columns = columns_of(key)
    if not all(isinstance(name, str) for name in columns):
        raise ModelError(f"A response is a column's name, or a tuple of them, not {key!r}.")
    response = given if isinstance(given, Response) else Response(given)
    experts = [expert.resolve(columns, None) for expert in response.listed]
    _require_one_kind(key, experts)
    _require_possible_options(key, response, experts)

    if isinstance(response.experts, Spliced):
        return response
    if response.has_expert_list:
        return replace(response, experts=tuple(experts))
    return replace(response, experts=experts[0])


def _require_one_kind(key: Key, experts: list[Expert]) -> None:
    """Refuse experts whose likelihoods are not in the same units."""
    kinds = {(expert.discrete, expert.joint, expert.categorical) for expert in experts}
    if len(kinds) > 1:
        raise ModelError(
            f"{label_of(key)} mixes masses with densities, which cannot be compared. "
            "Wrap an expert for amounts in Discretised to use it for counts."
        )


def _require_possible_options(key: Key, response: Response, experts: list[Expert]) -> None:
    """Refuse options that the experts cannot take, or that contradict each other."""
    if response.incomplete and (experts[0].joint or experts[0].categorical):
        raise ModelError(
            f"{experts[0].name} cannot be censored or truncated. Model {label_of(key)} as "
            "recorded, or give each column its own expert."
        )
    for expert in experts:
        # The expert itself refuses an option that it cannot take.
        trial = expert.bind(dict.fromkeys(expert.settings, _TRIAL_VALUE))
        if response.exposure:
            trial.exposed(1.0)
        if response.averaged:
            trial.averaged(1.0)
    if response.per_claim and (response.exposure or response.per_claim in columns_of(key)):
        raise ModelError(
            f"{label_of(key)} is per claim, so it takes no exposure and cannot be its own count. "
            "Give the exposure to the count."
        )


def checked_classes(responses: Mapping[Key, Response], classes: int | None) -> int:
    """The number of classes, which every list of experts must match.

    By default it is the length of such a list. Without one it is 1, or 2 with a `Spliced`.
    """
    for key, response in responses.items():
        if not response.has_expert_list:
            continue
        if classes is None:
            classes = len(response.listed)
        if len(response.listed) != classes:
            raise ModelError(
                f"{label_of(key)} has a list of {len(response.listed)} experts, but the model "
                f"has {classes} classes. Give one expert per class, or one for all."
            )
    if classes is None:
        spliced = any(isinstance(response.experts, Spliced) for response in responses.values())
        classes = 2 if spliced else 1
    require_count("`classes`", classes)
    if classes > MOST_CLASSES:
        raise ModelError(f"A model may have {MOST_CLASSES} classes, not {classes:,}.")
    return int(classes)
