"""Descriptions to and from plain data (JSON or TOML). Experts are parsed, never evaluated."""

import ast
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts import EXPERTS, Expert, Shared, Spliced
from bayesmoe.priors import Prior
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Key, Response, columns_of

_OPTIONS = ("expert", "columns", *(field.name for field in fields(Response)[1:]))
_BUILDERS: dict[str, Any] = {"Shared": Shared, "Spliced": Spliced}


def _build(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_build(item) for item in node.elts]
    if isinstance(node, ast.Name) and node.id != "None":
        node = ast.Call(node, [], [])
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    name = ast.unparse(node.func)
    require_choice("expert", name, [*EXPERTS, *_BUILDERS])
    named = {str(keyword.arg): _build(keyword.value) for keyword in node.keywords}
    return (EXPERTS | _BUILDERS)[name](*map(_build, node.args), **named)


def parse_experts(text: Any) -> Expert | list[Expert]:
    """An expert from text such as `ZeroInflated(LogNormal)`, or a list with one per class."""
    if isinstance(text, list):
        text = f"[{', '.join(map(str, text))}]"
    try:
        return _build(ast.parse(str(text).strip(), mode="eval").body)
    except ModelError:
        raise
    except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError, MemoryError):
        raise ModelError(
            f"{str(text)[:200]!r} is not an expert. Write one as ZeroInflated(LogNormal), or as "
            "Gamma(mean='age + region', shape=Shared())."
        ) from None


def _response_to_plain(key: Key, response: Response) -> dict[str, Any]:
    listed = type(response.experts) is tuple
    experts = list(map(repr, response.experts)) if listed else repr(response.experts)
    columns = list(key) if isinstance(key, tuple) else key
    return {"columns": columns, "expert": experts, **response.options}


def to_plain(model: Description) -> dict[str, Any]:
    """The description as dicts, lists, text and numbers."""
    plain = {key: _response_to_plain(key, response) for key, response in model.responses.items()}
    return {
        "classes": model.classes,
        "gate": model.gate,
        "responses": [plain[key] for key in model.outcomes],
        "covariates": [plain[key] for key in model.covariates],
        "priors": {
            name: {"distribution": prior.distribution, **prior.parameters}
            for name, prior in model.priors.items()
        },
    }


def _responses_from_plain(entries: Any) -> dict[Key, Response]:
    """Takes a list of entries with their `columns`, or a table of entries by column."""
    if isinstance(entries, Mapping):
        entries = [
            {"columns": name, **(entry if isinstance(entry, Mapping) else {"expert": entry})}
            for name, entry in entries.items()
        ]
    responses = {}
    for entry in entries:
        options = dict(entry)
        for name in options:
            require_choice("option of a response", name, _OPTIONS)
        columns = options.pop("columns")
        names = columns_of(tuple(columns) if isinstance(columns, list) else columns)
        key = names if len(names) > 1 else names[0]
        responses[key] = Response(parse_experts(options.pop("expert")), **options)
    return responses


def from_plain[D: Description](plain: Mapping[str, Any], family: type[D]) -> D:
    """The inverse of `to_plain`, as an instance of `family`."""
    for name in plain:
        require_choice("entry", name, ("classes", "gate", "responses", "covariates", "priors"))
    try:
        covariates = _responses_from_plain(plain.get("covariates", []))
        responses = _responses_from_plain(plain["responses"])
        priors = {name: Prior(**prior) for name, prior in plain.get("priors", {}).items()}
        model = family.__new__(family)
        Description.__init__(
            model,
            responses | covariates,
            plain.get("gate", "1"),
            plain.get("classes"),
            priors,
            tuple(covariates),
        )
    except KeyError as error:
        raise ModelError(f"The model's description lacks its entry {error}.") from None
    except (TypeError, AttributeError) as error:
        raise ModelError(f"The model's description is malformed: {error}.") from None
    return model
