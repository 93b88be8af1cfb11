"""Descriptions to and from plain data (JSON or TOML). Experts are parsed, never evaluated."""

import ast
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts import EXPERTS, Expert, Shared, Spliced
from bayesmoe.formulas.priors import Prior
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.response import OPTIONS, Key, Response, columns_of

#: An object of JSON or a table of TOML.
type Entry = Mapping[str, Any]

_MODEL_ENTRIES = ("classes", "gate", "responses", "covariates", "priors")
_RESPONSE_ENTRIES = ("expert", "columns", *OPTIONS)

#: The most characters of a user's text that an error repeats: about two lines of a terminal.
_LONGEST_QUOTE = 200


def _build(node: ast.expr) -> Any:
    """The value of a literal, a list, or a call of an expert, `Shared` or `Spliced`.

    A bare name stands for a call without arguments.
    """
    if isinstance(node, ast.List | ast.Tuple):
        return [_build(item) for item in node.elts]
    if isinstance(node, ast.Name) and node.id != "None":
        node = ast.Call(node, args=[], keywords=[])
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)

    # A user's own experts join `EXPERTS` as they are defined, so it is read each time.
    constructors: dict[str, Callable[..., object]] = {
        **EXPERTS,
        "Shared": Shared,
        "Spliced": Spliced,
    }
    name = ast.unparse(node.func)
    require_choice("expert", name, constructors)
    keywords = {str(keyword.arg): _build(keyword.value) for keyword in node.keywords}
    arguments = [_build(argument) for argument in node.args]
    return constructors[name](*arguments, **keywords)


def parse_experts(text: str | list[str]) -> Expert | list[Expert]:
    """An expert from text such as `ZeroInflated(LogNormal)`, or a list with one per class."""
    source = f"[{', '.join(map(str, text))}]" if isinstance(text, list) else str(text)
    try:
        return _build(ast.parse(source.strip(), mode="eval").body)
    except ModelError:  # a `ValueError` that already says what is wrong
        raise
    except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError, MemoryError):
        raise ModelError(
            f"{source[:_LONGEST_QUOTE]!r} is not an expert. Write one as ZeroInflated(LogNormal), "
            "or as Gamma(mean='age + region', shape=Shared())."
        ) from None


def to_plain(model: Description) -> dict[str, Any]:
    """The description as dicts, lists, text and numbers."""
    entries = {}
    for key, response in model.responses.items():
        columns = list(key) if isinstance(key, tuple) else key
        listed = [repr(expert) for expert in response.listed]
        experts = listed if response.has_expert_list else repr(response.experts)
        entries[key] = {"columns": columns, "expert": experts, **response.options}
    return {
        "classes": model.classes,
        "gate": model.gate,
        "responses": [entries[key] for key in model.outcomes],
        "covariates": [entries[key] for key in model.covariates],
        "priors": {
            name: {"distribution": prior.distribution, **prior.parameters}
            for name, prior in model.priors.items()
        },
    }


def key_from(columns: str | list[str]) -> Key:
    """The key of a response with these columns. That of a single column is its name."""
    names = columns_of(tuple(columns) if isinstance(columns, list) else columns)
    return names if len(names) > 1 else names[0]


def _responses_from_plain(entries: Iterable[Entry] | Entry) -> dict[Key, Response]:
    """The responses of a list of entries with their `columns`, or of a table of them by column."""
    if isinstance(entries, Mapping):
        by_column = entries
        entries = []
        for column, entry in by_column.items():
            # In a table, an expert's text may stand for the whole entry.
            in_full = entry if isinstance(entry, Mapping) else {"expert": entry}
            entries.append({"columns": column, **in_full})
    responses = {}
    for entry in entries:
        options = dict(entry)
        for name in options:
            require_choice("option of a response", name, _RESPONSE_ENTRIES)
        key = key_from(options.pop("columns"))
        experts = parse_experts(options.pop("expert"))
        responses[key] = Response(experts, **options)
    return responses


def priors_from_plain(entries: Mapping[str, Entry]) -> dict[str, Prior]:
    """Priors by name, from entries that hold a `distribution` and its parameters."""
    return {name: Prior(**entry) for name, entry in entries.items()}


def from_plain[D: Description](plain: Entry, family: type[D]) -> D:
    """The inverse of `to_plain`, as an instance of `family`."""
    for name in plain:
        require_choice("entry", name, _MODEL_ENTRIES)
    try:
        covariates = _responses_from_plain(plain.get("covariates", []))
        responses = _responses_from_plain(plain["responses"])
        priors = priors_from_plain(plain.get("priors", {}))
        # Each family's constructor takes other arguments, but all of them end in this one.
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
