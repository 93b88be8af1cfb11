"""A model's description: what is mixed, by what gate, under which priors."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from bayesmoe import priors as defaults
from bayesmoe.data.experience import Experience
from bayesmoe.errors import ModelError, require_choice, require_count
from bayesmoe.experts import Expert, Parameter, Shared, Spliced
from bayesmoe.priors import Prior
from bayesmoe.spec.model import Model
from bayesmoe.spec.response import Key, Response, columns_of, label_of
from bayesmoe.terms import parse
from bayesmoe.terms.base import TERMS
from bayesmoe.terms.formula import joined

MOST_CLASSES = 64

#: Each modelled column, or tuple of columns, with an expert, a list of them or a `Response`.
type Responses = Mapping[Any, Response | Expert | Sequence[Expert]]


def formula_of(parameter: Parameter, setting: Any) -> str | None:
    """The formula of an estimated parameter, and `None` for one that is fixed or given."""
    if parameter.given or isinstance(setting, float):
        return None
    if isinstance(setting, Shared):
        return setting.formula if setting.own is None else joined(setting.formula, setting.own)
    return setting or "1"


def level_prior(parameter: Parameter, pooled: float = 1.0) -> Prior:
    """The default prior of a constant parameter or an intercept, in the units of θ."""
    if parameter.link == "integer":
        return Prior("Geometric", p=1 / (parameter.width * max(pooled, 1)))
    if parameter.link == "logit":
        return defaults.PROBABILITY
    return Prior("Normal", mu=0, sigma=parameter.width)


class Description(Model):
    """An immutable description of a mixture of experts. It holds no data.

    Attributes:
        responses: Each modelled column, or tuple of columns, with its `Response`.
        gate: The formula of the class probabilities.
        classes: The number of latent classes.
        priors: The priors that replace the defaults.
        covariates: Those keys of `responses` that forecasts condition on.
    """

    _responses: dict[Key, Response]
    _priors: dict[str, Prior]
    gate: str
    classes: int
    covariates: tuple[Key, ...]

    def __init__(
        self,
        responses: Mapping[Any, Any],
        gate: str = "1",
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
        covariates: tuple[Key, ...] = (),
    ) -> None:
        if not isinstance(responses, Mapping) or len(responses) <= len(covariates):
            raise ModelError("`responses` maps columns to experts, as {'amount': LogNormal()}.")
        blocks = {key: _checked(key, response) for key, response in responses.items()}
        classes = _classes(blocks, classes)
        blocks = {key: _for_classes(response, classes) for key, response in blocks.items()}
        vars(self).update(
            _responses=blocks,
            _priors=dict(priors or {}),
            gate=gate,
            classes=classes,
            covariates=covariates,
        )
        self._check_columns()
        self._check_priors()

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A model cannot be changed. `model.replace(...)` makes another.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Description) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((*self._responses, self.gate, self.classes))

    @property
    def responses(self) -> dict[Key, Response]:
        """Each modelled column, or tuple of columns, with its `Response`."""
        return dict(self._responses)

    @property
    def priors(self) -> dict[str, Prior]:
        """The priors that replace the defaults."""
        return dict(self._priors)

    @property
    def parts(self) -> dict[str, Model]:
        return {}

    def with_part(self, name: str, part: Model) -> Self:
        raise ModelError(f"A single mixture has no part {name!r}.")

    def split(self, policies: Experience, claims: pd.DataFrame | None) -> Experience:
        if claims is not None:
            raise ModelError(
                "`claims` is for a FrequencySeverity model. This model reads one table."
            )
        return policies

    @property
    def rating_factors(self) -> list[str]:
        """The covariates that move a premium."""
        read = [name for formula in self.formulas for name in parse(formula).columns]
        return [n for n in dict.fromkeys(read + self.covariate_columns) if n not in self.counts]

    def read_by(self, key: Key) -> list[str]:
        """The columns that the formulas of one response read."""
        formulas = (entry[3] for entry in self.estimated() if entry[0] == key)
        return list(dict.fromkeys(name for own in formulas for name in parse(own).columns))

    @property
    def exchangeable(self) -> bool:
        """Whether all classes have the same experts."""
        return all(len(set(response.listed)) == 1 for response in self._responses.values())

    def replace(self, **changes: Any) -> Self:
        """A model like this one, with other `responses`, `gate`, `classes` or `priors`."""
        current = {name.lstrip("_"): value for name, value in vars(self).items()}
        current["responses"] = {
            key: replace(own, experts=own.listed[0]) if len(set(own.listed)) == 1 else own
            for key, own in self._responses.items()
        }
        if "classes" not in changes and not self.exchangeable:
            current["responses"] = self._responses
        for name in changes:
            require_choice("part of a model", name, current)
        changed = copy(self)
        Description.__init__(changed, **(current | changes))
        return changed

    def estimated(self) -> Iterator[tuple[Key, str, Parameter, str]]:
        """(response, name, parameter, formula) for each estimated parameter of each expert."""
        for key, response in self._responses.items():
            for expert in dict.fromkeys(response.listed):
                for name, parameter in expert.parameters.items():
                    if formula := formula_of(parameter, expert.settings[name]):
                        yield key, name, parameter, formula

    @property
    def formulas(self) -> list[str]:
        """Every distinct formula, the gate's first."""
        return list(dict.fromkeys([self.gate, "1", *(entry[3] for entry in self.estimated())]))

    @property
    def columns(self) -> list[str]:
        """Every column of the data that the model reads."""
        names = [name for formula in self.formulas for name in parse(formula).columns]
        for key, response in self._responses.items():
            names += [*columns_of(key), *response.columns]
        return list(dict.fromkeys(names))

    def _check_columns(self) -> None:
        columns = [name for key in self._responses for name in columns_of(key)]
        for name in {name for name in columns if columns.count(name) > 1}:
            raise ModelError(f"{name} is modelled twice.")
        if "gate" in columns:
            raise ModelError("A response cannot be called 'gate'. Rename the column.")
        outcomes = set(self.outcome_columns)
        for name in outcomes.intersection(parse(self.gate).columns):
            raise ModelError(f"{name} is a response, so it cannot be in the gate's formula.")
        for key, name, _, formula in self.estimated():
            if parse(formula).empty:
                raise ModelError(f"The formula of {label_of(key)}.{name} has no terms.")
            for own in set(columns_of(key)).intersection(parse(formula).columns):
                raise ModelError(f"{own} cannot be in the formula of its own {name}.")

    def _check_priors(self) -> None:
        known = ["gate", *dict.fromkeys(f"{label_of(k)}.{n}" for k, n, *_ in self.estimated())]
        known += [
            f"{label_of(key)}.p"
            for key, response in self._responses.items()
            if response.listed[0].categorical
        ]
        for name, prior in self._priors.items():
            if not any(str(name).startswith((f"{part}.", f"{part}[")) for part in known):
                require_choice("prior", name, known)
            if not isinstance(prior, Prior):
                raise ModelError(f"The prior of {name} must be a Prior(...), not {prior!r}.")

    def __repr__(self) -> str:
        plural = "es" * (self.classes > 1)
        lines = [
            f"{type(self).__name__} with {self.classes} class{plural}",
            f"  gate ~ {self.gate}",
        ]
        for key, response in self._responses.items():
            options = {"covariate": True} if key in self.covariates else response.options
            notes = "".join(f", {name}={value!r}" for name, value in options.items())
            listed = type(response.experts) is tuple
            experts = " | ".join(map(repr, response.listed)) if listed else repr(response.experts)
            lines.append(f"  {label_of(key)} ~ {experts}{notes}")
        return "\n".join(
            [*lines, "Priors", *(f"  {k} ~ {v}" for k, v in self._described().items())]
        )

    def _described(self) -> dict[str, str]:
        slopes = (
            f"{defaults.NUMERIC_SLOPE} per standard deviation, {defaults.LEVEL_EFFECT} per level"
        )
        described = {}
        if self.classes > 1 and parse(self.gate).ordinary.intercept:
            described["gate.Intercept"] = str(defaults.GATE_INTERCEPT)
        if self.classes > 1 and parse(self.gate).ordinary.columns:
            described["gate"] = slopes
        for key, name, parameter, formula in self.estimated():
            label = f"{label_of(key)}.{name}"
            described[label if formula == "1" else f"{label}.Intercept"] = _in_words(parameter)
            if parse(formula).ordinary.columns:
                described[label] = slopes
        for call in (call for formula in self.formulas for call in parse(formula).calls):
            if TERMS[call.function].learnt:
                described[str(call)] = "Normal(0, scale), with its scales learnt from the data"
        return described | {name: str(prior) for name, prior in self._priors.items()}


def _in_words(parameter: Parameter) -> str:
    prior = level_prior(parameter)
    if prior == defaults.PROBABILITY:
        return "Uniform(0, 1)"
    if parameter.link == "integer":
        return f"Geometric(mean={1 / prior.parameters['p']:g} × pooled estimate)"
    start = f"{prior.distribution}(mu=pooled estimate, sigma={prior.parameters['sigma']:g}"
    if parameter.link == "identity":
        return f"{start} × pooled {parameter.unit})"
    scale = {"tanh": "arctanh", "power": "logit"}.get(parameter.link, parameter.link)
    return f"{start}) on the {scale} scale{', softly bounded' * bool(parameter.spread)}"


def _checked(key: Any, given: Any) -> Response:
    if not all(isinstance(name, str) for name in columns_of(key)):
        raise ModelError(f"A response is a column's name, or a tuple of them, not {key!r}.")
    response = given if isinstance(given, Response) else Response(given)
    experts = [expert.resolve(columns_of(key), None) for expert in response.listed]
    kinds = {(e.discrete, e.joint, e.categorical) for e in experts}
    if len(kinds) > 1:
        raise ModelError(
            f"{label_of(key)} mixes masses with densities, which cannot be compared. "
            "Wrap an expert for amounts in Discretised to use it for counts."
        )
    if response.incomplete and (experts[0].joint or experts[0].categorical):
        raise ModelError(
            f"{experts[0].name} cannot be censored or truncated. Model {label_of(key)} as "
            "recorded, or give each column its own expert."
        )
    for expert in experts:
        _check_options(expert.bind(dict.fromkeys(expert.settings, 0.5)), response)
    if response.per_claim and (response.exposure or response.per_claim in columns_of(key)):
        raise ModelError(
            f"{label_of(key)} is per claim, so it takes no exposure and cannot be its own count. "
            "Give the exposure to the count."
        )
    if isinstance(response.experts, Spliced):
        return response
    listed = isinstance(response.experts, tuple)
    return replace(response, experts=tuple(experts) if listed else experts[0])


def _for_classes(response: Response, classes: int) -> Response:
    spliced = isinstance(response.experts, Spliced)
    return replace(response, experts=response.experts.sized(classes)) if spliced else response


def _check_options(expert: Expert, response: Response) -> None:
    """The expert itself refuses an option that it cannot take."""
    if response.exposure:
        expert.exposed(1.0)
    if response.averaged:
        expert.averaged(1.0)


def _classes(responses: dict[Key, Response], classes: int | None) -> int:
    for key, response in responses.items():
        if isinstance(response.experts, tuple) and not isinstance(response.experts, Spliced):
            classes = len(response.experts) if classes is None else classes
            if len(response.experts) != classes:
                raise ModelError(
                    f"{label_of(key)} has a list of {len(response.experts)} experts, but the model "
                    f"has {classes} classes. Give one expert per class, or one for all."
                )
    spliced = any(isinstance(response.experts, Spliced) for response in responses.values())
    classes = 1 + spliced if classes is None else classes
    require_count("`classes`", classes)
    if classes > MOST_CLASSES:
        raise ModelError(f"A model may have {MOST_CLASSES} classes, not {classes:,}.")
    return int(classes)
