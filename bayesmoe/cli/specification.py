"""A model from flags or from a TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from bayesmoe.data.encodings import decode
from bayesmoe.errors import DataError, ModelError, require_choice
from bayesmoe.models import FAMILIES, ClusterWeighted, LRMoE, MixtureOfExperts
from bayesmoe.priors import Prior
from bayesmoe.spec import text
from bayesmoe.spec.checking import MOST_CLASSES
from bayesmoe.spec.response import Response


def class_counts(flag: str | None) -> range | None:
    """`3`, or `2:6` with both ends included."""
    if flag is None:
        return None
    found = re.fullmatch(r"\s*(\d{1,9})\s*(?::\s*(\d{1,9})\s*)?", flag)
    if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]) <= MOST_CLASSES:
        raise ModelError(
            f"--classes is a number or a range such as 2:6, from 1 to {MOST_CLASSES}, not {flag!r}."
        )
    return range(int(found[1]), int(found[2] or found[1]) + 1)


def _exposed(experts: Any, exposure: str | None) -> Response:
    """The response, with the exposure if its experts can take one."""
    plain = Response(experts)
    takes = all(e.rate_parameter or e.atom for e in plain.listed)
    return Response(experts, exposure) if takes else plain


def from_flags(
    responses: tuple[str, ...], gate: str | None, exposure: str | None, classes: int | None
) -> Any:
    """The model of `--response`, `--gate` and `--exposure`."""
    blocks: dict[Any, Response] = {}
    for flag in responses:
        columns, equals, experts = flag.partition("=")
        names = tuple(name.strip() for name in columns.split(","))
        if not equals or not all(names):
            raise ModelError(
                f"--response is such as 'ClaimAmount=ZeroInflated(LogNormal)', not {flag!r}."
            )
        if (key := names if len(names) > 1 else names[0]) in blocks:
            raise ModelError(f"{columns} is given twice.")
        blocks[key] = _exposed(text.parse_experts(experts), exposure)
    if exposure and not any(response.exposure for response in blocks.values()):
        raise ModelError("--exposure needs a count or a zero-inflated amount among the responses.")
    listed = any(isinstance(response.experts, tuple) for response in blocks.values())
    model = MixtureOfExperts(blocks, gate or "1", classes or (None if listed else 2))
    reduced = all(formula == "1" for *_, formula in model.estimated())
    return LRMoE(blocks, model.gate, model.classes) if reduced else model


def from_file(path: str, classes: int | None) -> Any:
    """The model of `--spec`."""
    try:
        plain = tomllib.loads(decode(Path(path).read_bytes(), None))
    except (OSError, DataError, tomllib.TOMLDecodeError) as error:
        raise ModelError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    plain |= {"classes": classes} if classes else {}
    name = plain.pop("family", "ClusterWeighted" if "covariates" in plain else "MixtureOfExperts")
    require_choice("family", name, FAMILIES)
    if FAMILIES[name] in (MixtureOfExperts, LRMoE, ClusterWeighted):
        model = text.from_plain(plain, FAMILIES[name])
        return (
            LRMoE(model.responses, model.gate, model.classes, model.priors)
            if name == "LRMoE"
            else model
        )
    try:
        priors = {key: Prior(**prior) for key, prior in plain.pop("priors", {}).items()}
        return FAMILIES[name](**plain, priors=priors)
    except (TypeError, AttributeError) as error:
        raise ModelError(f"{path} does not describe a {name}: {error}.") from None
