"""The steps that a forward search can take from one mixture."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from bayesmoe.api.models import LRMoE
from bayesmoe.errors import ModelError
from bayesmoe.experts import MultivariateGamma, Shared
from bayesmoe.formulas.terms import parse
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.estimated import formula_of
from bayesmoe.likelihood.description.response import Key, label_of
from bayesmoe.likelihood.description.tree import for_any_classes


@dataclass(frozen=True)
class Move:
    """A mixture one step away, and the step in words."""

    words: str
    mixture: Description


@dataclass(frozen=True)
class Scope:
    """The terms that may enter the gate's formula, and that of each (response, parameter)."""

    gate: list[str]
    parameters: dict[tuple[Key, str], list[str]]
    most_classes: int

    @property
    def columns(self) -> list[str]:
        """The columns that those terms read."""
        terms = [*self.gate, *(term for listed in self.parameters.values() for term in listed)]
        return list(dict.fromkeys(name for term in terms for name in parse(term).columns))


@dataclass(frozen=True)
class _Regression:
    """How a parameter is estimated: by a formula, for each class or `shared` by all."""

    formula: str = "1"
    shared: bool = False

    @property
    def setting(self) -> str | Shared | None:
        """What an expert takes for it."""
        if self.shared:
            return Shared(self.formula)
        return None if self.formula == "1" else self.formula


def start_and_scope(
    mixture: Description, terms: Sequence[str] | str | None, most_classes: int
) -> tuple[Description, Scope]:
    """Where a search starts, and what it may add. See `stepwise` for `terms`."""
    if not mixture.exchangeable:
        raise ModelError("A stepwise search needs the same experts in every class.")
    formulas = {
        (key, name): formula
        for key, name, parameter, formula in mixture.estimated()
        if parameter.link != "integer"
    }
    if terms is None:
        start = mixture.replace(classes=1, gate="1")
        for key, name in formulas:
            start = _with_regressions(start, key, [name], _just_its_offsets)
        largest = {place: parse(formula).written_terms() for place, formula in formulas.items()}
        return start, Scope(parse(mixture.gate).written_terms(), largest, most_classes)
    listed = parse(terms if isinstance(terms, str) else " + ".join(terms)).written_terms()
    regressable = [(key, name) for key, name in formulas if key in mixture.outcomes]
    in_experts = {} if isinstance(mixture, LRMoE) else dict.fromkeys(regressable, listed)
    return mixture, Scope([] if mixture.covariates else listed, in_experts, most_classes)


def moves_from(mixture: Description, scope: Scope) -> Iterator[Move]:
    """Every mixture that is one step away."""
    if mixture.classes < scope.most_classes:
        yield Move("add a class", mixture.replace(classes=mixture.classes + 1))
    if mixture.classes > 1:
        yield from _gate_moves(mixture, scope)
    for key, response in mixture.responses.items():
        yield from _expert_moves(mixture, scope, key)
        if isinstance(response.listed[0], MultivariateGamma) and mixture.classes > 1:
            yield from _type_moves(mixture, key)


def _gate_moves(mixture: Description, scope: Scope) -> Iterator[Move]:
    """Each term that the gate lacks, added to it."""
    present = parse(mixture.gate).written_terms()
    for term in scope.gate:
        if term not in present:
            gate = _with_term(mixture.gate, term)
            yield Move(f"add {term} to the gate", mixture.replace(gate=gate))


def _expert_moves(mixture: Description, scope: Scope, key: Key) -> Iterator[Move]:
    """Each term added to one parameter of a response, to all its shapes, or to all of them."""
    present = _written_terms(mixture, key)
    open_names = [name for name in present if scope.parameters.get((key, name))]
    groups = [*([name] for name in open_names), _shapes(mixture, key), open_names]
    for names in dict.fromkeys(tuple(group) for group in groups if group):
        for term in scope.parameters.get((key, names[0]), []):
            allowed = all(term in scope.parameters[key, name] for name in names)
            if allowed and not any(term in present[name] for name in names):
                extended = _with_regressions(mixture, key, names, partial(_extended, term))
                yield Move(f"add {term} to {', '.join(names)} of {label_of(key)}", extended)


def _type_moves(mixture: Description, key: Key) -> Iterator[Move]:
    """A joint gamma with its shapes or its rate shared or freed, or with other class weights."""
    settings = mixture.responses[key].listed[0].settings
    shapes = _shapes(mixture, key)
    for names, others in ((shapes, ["beta"]), (["beta"], shapes)):
        others_differ = not any(isinstance(settings[name], Shared | float) for name in others)
        if names and others_differ:
            verb = "free" if isinstance(settings[names[0]], Shared) else "share"
            yield Move(
                f"{verb} {', '.join(names)}", _with_regressions(mixture, key, names, _toggled)
            )
    if mixture.gate == "0":
        yield Move("free the weights", mixture.replace(gate="1"))
    elif mixture.gate == "1":
        yield Move("equalise the weights", mixture.replace(gate="0"))


def _written_terms(mixture: Description, key: Key) -> dict[str, list[str]]:
    """The terms in the formula of each estimated parameter of one response."""
    return {
        estimated.name: parse(estimated.formula).written_terms()
        for estimated in mixture.estimated()
        if estimated.key == key
    }


def _shapes(mixture: Description, key: Key) -> list[str]:
    """The names of a joint gamma's estimated shapes."""
    return [name for name in _written_terms(mixture, key) if name.startswith("alpha")]


def _with_term(formula: str, term: str) -> str:
    return term if formula in ("0", "1") else f"{formula} + {term}"


def _extended(term: str, regression: _Regression) -> _Regression:
    return replace(regression, formula=_with_term(regression.formula, term))


def _just_its_offsets(regression: _Regression) -> _Regression:
    """The regression with no term to estimate. An offset has no coefficient, so is no choice."""
    offsets = [str(call) for call in parse(regression.formula).calls if call.function == "offset"]
    return _Regression(" + ".join(offsets) or "1")


def _toggled(regression: _Regression) -> _Regression:
    return replace(regression, shared=not regression.shared)


def _with_regressions(
    mixture: Description,
    key: Key,
    names: Sequence[str],
    change: Callable[[_Regression], _Regression],
) -> Description:
    """The mixture with a `change` to how some parameters of one response are estimated."""
    response = mixture.responses[key]
    expert = response.listed[0]
    settings = {}
    for name in names:
        setting = expert.settings[name]
        formula = formula_of(expert.parameters[name], setting) or "1"
        settings[name] = change(_Regression(formula, isinstance(setting, Shared))).setting
    changed = replace(response, experts=expert.bind(settings))
    return mixture.replace(responses=for_any_classes(mixture) | {key: changed})
