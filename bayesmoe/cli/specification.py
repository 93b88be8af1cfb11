"""A model from flags or from a TOML file."""

import re
import tomllib

import numpy as np

from bayesmoe.api.models import FAMILIES, ClusterWeighted, LRMoE, MixtureOfExperts
from bayesmoe.data.files.delimited import as_utf8
from bayesmoe.errors import DataError, ModelError, require_choice
from bayesmoe.likelihood.description import text
from bayesmoe.likelihood.description.description import MOST_CLASSES
from bayesmoe.likelihood.description.response import Key, Response

_CLASS_RANGE = re.compile(r"\s*(?P<fewest>\d{1,9})\s*(?::\s*(?P<most>\d{1,9})\s*)?")
_DEFAULT_CLASSES = 2  # the fewest that make a mixture


def class_counts(flag: str | None) -> range | None:
    """The numbers of classes that `--classes` names: `3`, or `2:6` with both ends included."""
    if flag is None:
        return None
    ends = _CLASS_RANGE.fullmatch(flag)
    if ends:
        fewest = int(ends["fewest"])
        most = int(ends["most"] or fewest)
        if 1 <= fewest <= most <= MOST_CLASSES:
            return range(fewest, most + 1)
    raise ModelError(
        f"--classes is a number or a range such as 2:6, from 1 to {MOST_CLASSES}, not {flag!r}."
    )


def from_flags(
    response_flags: tuple[str, ...], gate: str | None, exposure: str | None, classes: int | None
) -> MixtureOfExperts:
    """The model of `--response`, `--gate` and `--exposure`: an LRMoE, if no expert is regressed."""
    responses = _responses_of(response_flags, exposure)
    if exposure and not any(response.exposure for response in responses.values()):
        raise ModelError("--exposure needs a count or a zero-inflated amount among the responses.")
    experts_set_classes = any(isinstance(own.experts, tuple) for own in responses.values())
    if classes is None and not experts_set_classes:
        classes = _DEFAULT_CLASSES
    model = MixtureOfExperts(responses, gate or "1", classes)
    if all(estimated.formula == "1" for estimated in model.estimated()):
        return LRMoE(responses, model.gate, model.classes)
    return model


def _responses_of(flags: tuple[str, ...], exposure: str | None) -> dict[Key, Response]:
    """The responses of flags such as `amount=Gamma` or `y1,y2=BivariateGamma`."""
    responses = {}
    for flag in flags:
        columns, equals_sign, spelt_experts = flag.partition("=")
        names = [name.strip() for name in columns.split(",")]
        if not equals_sign or not all(names):
            raise ModelError(
                f"--response is such as 'ClaimAmount=ZeroInflated(LogNormal)', not {flag!r}."
            )
        key = text.key_from(names)
        if key in responses:
            raise ModelError(f"{columns} is given twice.")
        experts = text.parse_experts(spelt_experts)
        takes_exposure = all(own.rate_parameter or own.atom for own in Response(experts).listed)
        responses[key] = Response(experts, exposure if takes_exposure else None)
    return responses


def from_file(path: str, classes: int | None) -> MixtureOfExperts:
    """The model of `--spec`, with any `classes` in place of the file's own."""
    try:
        entries = tomllib.loads(as_utf8(np.fromfile(path, np.uint8), None).tobytes().decode())
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (DataError, tomllib.TOMLDecodeError) as error:
        raise ModelError(f"Cannot read {path}: {error}.") from None

    if classes:
        entries["classes"] = classes
    default_family = ClusterWeighted if "covariates" in entries else MixtureOfExperts
    name = entries.pop("family", default_family.__name__)
    require_choice("family", name, FAMILIES)
    family = FAMILIES[name]

    if family is LRMoE:
        model = text.from_plain(entries, LRMoE)
        # Only its constructor refuses a regressed expert.
        return LRMoE(model.responses, model.gate, model.classes, model.priors)
    if family in (MixtureOfExperts, ClusterWeighted):
        return text.from_plain(entries, family)
    try:  # any other family's entries are the arguments of its constructor
        priors = text.priors_from_plain(entries.pop("priors", {}))
        return family(**entries, priors=priors)
    except (TypeError, AttributeError) as error:
        raise ModelError(f"{path} does not describe a {name}: {error}.") from None
