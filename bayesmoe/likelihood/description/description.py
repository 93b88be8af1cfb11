"""One mixture's description: its responses, gate, classes and priors, checked and printed."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import pandas as pd

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.claims.reading import Reading
from bayesmoe.errors import ModelError, require_choice, require_count
from bayesmoe.experts import Expert, Spliced
from bayesmoe.experts.parameters import Parameter, Setting, Shared
from bayesmoe.formulas.priors import GATE_INTERCEPT, LEVEL_EFFECT, NUMERIC_SLOPE, PROBABILITY, Prior
from bayesmoe.formulas.terms import parse
from bayesmoe.formulas.terms.base import TERMS
from bayesmoe.formulas.terms.formula import joined
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Experts, Key, Response, columns_of, label_of

#: A guard against mistyped input, far above the classes that claims data can identify.
MOST_CLASSES = 64

#: Stands for every parameter while an expert's options are tried. It is a valid scale and a valid
#: probability, and only the refusals matter.
_TRIAL_VALUE = 0.5

_SLOPES = f"{NUMERIC_SLOPE} per standard deviation, {LEVEL_EFFECT} per level"
_LEARNT = "Normal(0, scale), with a spike and slab on each scale; or for (1 | …), a half-normal"

#: The scale of each link that is not named after its scale.
_SCALE_OF_LINK = {"tanh": "arctanh", "power": "logit"}

#: Each modelled column, or tuple of columns, with an expert, a list of them or a `Response`.
#: A `Mapping` is invariant in its keys, so `Key` in place of `Any` would refuse a dict by `str`.
type Responses = Mapping[Any, Response | Experts]


def _checked_response(key: Key, given: Response | Experts) -> Response:
    """What a user gave for some columns, as a `Response` whose experts are resolved for them."""
    columns = columns_of(key)
    if not all(isinstance(name, str) for name in columns):
        raise ModelError(f"A response is a column's name, or a tuple of them, not {key!r}.")
    response = given if isinstance(given, Response) else Response(given)
    experts = [expert.resolve(columns, None) for expert in response.listed]
    if len({(expert.discrete, expert.joint, expert.categorical) for expert in experts}) > 1:
        raise ModelError(
            f"{label_of(key)} mixes masses with densities, which cannot be compared. "
            "Wrap an expert for amounts in Discretised to use it for counts."
        )
    _require_possible_options(key, response, experts)

    if isinstance(response.experts, Spliced):
        return response
    if response.has_expert_list:
        return replace(response, experts=tuple(experts))
    return replace(response, experts=experts[0])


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


def _checked_classes(responses: Mapping[Key, Response], classes: int | None) -> int:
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


class EstimatedParameter(NamedTuple):
    """A parameter of an expert that is neither fixed nor given."""

    key: Key  # the response that the expert models
    name: str  # in the expert, such as "sigma"
    parameter: Parameter
    formula: str  # "1" for a constant

    @property
    def label(self) -> str:
        """Its name in tables and priors, such as `"amount.sigma"`."""
        return f"{label_of(self.key)}.{self.name}"


def formula_of(parameter: Parameter, setting: Setting) -> str | None:
    """The formula of an estimated parameter, and `None` for one that is fixed or given."""
    if parameter.given or isinstance(setting, float):
        return None
    if not isinstance(setting, Shared):
        return setting or "1"
    if setting.own is None:
        return setting.formula
    return joined(setting.formula, setting.own)


def level_prior(parameter: Parameter, pooled: float = 1.0) -> Prior:
    """The default prior of a constant parameter or an intercept, in the units of θ.

    `pooled` is the parameter's rough estimate from all the rows. Only an integer's prior reads it.
    """
    if parameter.link == "integer":
        return Prior("Geometric", p=1 / (parameter.width * max(pooled, 1)))
    if parameter.link == "logit":
        return PROBABILITY
    return Prior("Normal", mu=0, sigma=parameter.width)


def _level_prior_in_words(parameter: Parameter) -> str:
    """`level_prior` in the parameter's own terms, where θ is measured from the pooled estimate."""
    prior = level_prior(parameter)
    if prior == PROBABILITY:
        return "Uniform(0, 1)"
    if parameter.link == "integer":
        return f"Geometric(mean={1 / prior.parameters['p']:g} × pooled estimate)"

    sigma = f"{prior.parameters['sigma']:g}"
    if parameter.link == "identity":
        return f"{prior.distribution}(mu=pooled estimate, sigma={sigma} × pooled {parameter.unit})"
    scale = _SCALE_OF_LINK.get(parameter.link, parameter.link)
    words = f"{prior.distribution}(mu=pooled estimate, sigma={sigma}) on the {scale} scale"
    return f"{words}, softly bounded" if parameter.spread else words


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
        responses: Responses,
        gate: str = "1",
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
        covariates: tuple[Key, ...] = (),
    ) -> None:
        if not isinstance(responses, Mapping) or len(responses) <= len(covariates):
            raise ModelError("`responses` maps columns to experts, as {'amount': LogNormal()}.")
        checked = {key: _checked_response(key, given) for key, given in responses.items()}
        classes = _checked_classes(checked, classes)
        for key, response in checked.items():
            if isinstance(response.experts, Spliced):
                checked[key] = replace(response, experts=response.experts.sized(classes))
        vars(self).update(
            _responses=checked,
            _priors=dict(priors or {}),
            gate=gate,
            classes=classes,
            covariates=covariates,
        )
        self._check_responses()
        self._check_formulas()
        self._check_priors()

    def __setattr__(self, name: str, value: object) -> None:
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

    def to_read(self, reading: Reading, has_claims: bool) -> Self:
        if reading.for_two_parts:
            raise ModelError(
                f"`{reading.for_two_parts[0]}` is for a model of a count and its claims' size, "
                "such as a FrequencySeverity. This model has one part."
            )
        if reading.blanks is None:
            return self
        changed = {
            key: replace(self.responses[key], blanks=reading.blanks)
            for key in self.outcomes
            if self.responses[key].may_be_claimless
        }
        if not changed:
            raise ModelError("`blanks` is for a count, or a total that may be 0. This has neither.")
        return self.replace(responses=self.responses | changed)

    def split(self, policies: Experience, claims: pd.DataFrame | None) -> Experience:
        if claims is not None:
            raise ModelError(
                "`claims` is for a FrequencySeverity model. This model reads one table."
            )
        return replace(policies, frame=self.with_blanks_read(policies.frame))

    @property
    def rating_factors(self) -> list[str]:
        """The covariates that move a premium."""
        read = _columns_in(self.formulas) + self.covariate_columns
        counts = self.counts
        return [name for name in dict.fromkeys(read) if name not in counts]

    def read_by(self, key: Key) -> list[str]:
        """The columns that the formulas of one response read."""
        return _columns_in(
            estimated.formula for estimated in self.estimated() if estimated.key == key
        )

    @property
    def exchangeable(self) -> bool:
        """Whether all classes have the same experts."""
        return all(len(set(response.listed)) == 1 for response in self._responses.values())

    def replace(self, **changes: Any) -> Self:
        """A model like this one, with other `responses`, `gate`, `classes` or `priors`."""
        responses = self.responses
        if "classes" in changes or self.exchangeable:
            # One expert suits any number of classes, where a list that only repeats it would not.
            for key, response in self._responses.items():
                if len(set(response.listed)) == 1:
                    responses[key] = replace(response, experts=response.listed[0])
        arguments: dict[str, Any] = {
            "responses": responses,
            "priors": self._priors,
            "gate": self.gate,
            "classes": self.classes,
            "covariates": self.covariates,
        }
        for name in changes:
            require_choice("part of a model", name, arguments)
        # A family's own constructor takes other arguments, so a copy is initialised in its place.
        changed = copy(self)
        Description.__init__(changed, **(arguments | changes))
        return changed

    def estimated(self) -> Iterator[EstimatedParameter]:
        """Each parameter that is neither fixed nor given, of each response's distinct experts."""
        for key, response in self._responses.items():
            for expert in dict.fromkeys(response.listed):
                for name, parameter in expert.parameters.items():
                    formula = formula_of(parameter, expert.settings[name])
                    if formula:
                        yield EstimatedParameter(key, name, parameter, formula)

    @property
    def formulas(self) -> list[str]:
        """Every distinct formula, the gate's first. The constant `"1"` is always among them."""
        of_experts = [estimated.formula for estimated in self.estimated()]
        return list(dict.fromkeys([self.gate, "1", *of_experts]))

    @property
    def columns(self) -> list[str]:
        """Every column of the data that the model reads."""
        names = _columns_in(self.formulas)
        for key, response in self._responses.items():
            names += [*columns_of(key), *response.columns]
        return list(dict.fromkeys(names))

    def _check_responses(self) -> None:
        """Refuse a column that is modelled twice, or whose name the gate's parameters need."""
        columns = [name for key in self._responses for name in columns_of(key)]
        for name in columns:
            if columns.count(name) > 1:
                raise ModelError(f"{name} is modelled twice.")
        if "gate" in columns:
            raise ModelError("A response cannot be called 'gate'. Rename the column.")

    def _check_formulas(self) -> None:
        """Refuse a formula that reads its own response, and an expert's formula with no terms."""
        outcomes = self.outcome_columns
        for name in parse(self.gate).columns:
            if name in outcomes:
                raise ModelError(f"{name} is a response, so it cannot be in the gate's formula.")
        for estimated in self.estimated():
            formula = parse(estimated.formula)
            if formula.empty:
                raise ModelError(f"The formula of {estimated.label} has no terms.")
            for name in columns_of(estimated.key):
                if name in formula.columns:
                    raise ModelError(
                        f"{name} cannot be in the formula of its own {estimated.name}."
                    )

    def _check_priors(self) -> None:
        """Refuse a prior that is no `Prior`, or that names neither a parameter nor part of one."""
        labels = ["gate", *dict.fromkeys(estimated.label for estimated in self.estimated())]
        for key, response in self._responses.items():
            if response.listed[0].categorical:
                labels.append(f"{label_of(key)}.p")
        for name, prior in self._priors.items():
            names_part = any(str(name).startswith((f"{label}.", f"{label}[")) for label in labels)
            if not names_part:
                require_choice("prior", name, labels)
            if not isinstance(prior, Prior):
                raise ModelError(f"The prior of {name} must be a Prior(...), not {prior!r}.")

    def __repr__(self) -> str:
        classes = "1 class" if self.classes == 1 else f"{self.classes} classes"
        lines = [f"{type(self).__name__} with {classes}", f"  gate ~ {self.gate}"]
        lines += [f"  {label_of(key)} ~ {self._response_in_words(key)}" for key in self._responses]
        lines.append("Priors")
        lines += [f"  {name} ~ {prior}" for name, prior in self._priors_in_words().items()]
        return "\n".join(lines)

    def _response_in_words(self, key: Key) -> str:
        """A response's experts and options, such as `Poisson(), exposure='years'`."""
        response = self._responses[key]
        if response.has_expert_list:
            experts = " | ".join(repr(expert) for expert in response.listed)
        else:
            experts = repr(response.experts)
        if key in self.covariates:
            return f"{experts}, covariate=True"
        options = [f"{name}={value!r}" for name, value in response.options.items()]
        return ", ".join([experts, *options])

    def _priors_in_words(self) -> dict[str, str]:
        """Every prior by name: the defaults, and the user's own in place of them."""
        priors = {}
        gate = parse(self.gate).ordinary
        if self.classes > 1 and gate.intercept:
            priors["gate.Intercept"] = str(GATE_INTERCEPT)
        if self.classes > 1 and gate.columns:
            priors["gate"] = _SLOPES

        for estimated in self.estimated():
            # Unpacked, since mypy takes a named tuple's `Parameter` for a descriptor of the tuple.
            _, _, parameter, formula = estimated
            level = estimated.label if formula == "1" else f"{estimated.label}.Intercept"
            priors[level] = _level_prior_in_words(parameter)
            if parse(formula).ordinary.columns:
                priors[estimated.label] = _SLOPES

        calls = [call for formula in self.formulas for call in parse(formula).calls]
        priors |= {str(call): _LEARNT for call in calls if TERMS[call.function].learnt}
        return priors | {name: str(prior) for name, prior in self._priors.items()}


def _columns_in(formulas: Iterable[str]) -> list[str]:
    """The distinct columns that some formulas read, in order of appearance."""
    return list(dict.fromkeys(name for formula in formulas for name in parse(formula).columns))


def mixtures_of(model: Model) -> dict[Path, Description]:
    """Every single mixture in a model, by its path."""
    if isinstance(model, Description):
        return {(): model}
    return {
        (name, *path): mixture
        for name, part in model.parts.items()
        for path, mixture in mixtures_of(part).items()
    }


def with_mixture(model: Model, path: Path, mixture: Description) -> Model:
    """The model with `mixture` in place of the one at `path`."""
    if not path:
        return mixture
    name = path[0]
    return model.with_part(name, with_mixture(model.parts[name], path[1:], mixture))


def for_any_classes(mixture: Description) -> dict[Key, Response]:
    """A mixture's responses with each list of equal experts as one, to suit any classes."""
    return mixture.replace().responses  # `replace` collapses such lists


def prefix_of(path: Path) -> str:
    """What goes before the names of a part's variables, such as `"frequency."`.

    netCDF and PyMC would take a slash or a double colon in a peril's name for nesting.
    """
    return "".join(f"{name}." for name in path).replace("/", "∕").replace("::", ":")


def require_model(model: object) -> Model:
    """Refuse anything but a model, such as the result of one."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, such as LRMoE(...), not a {type(model).__name__}. "
            "A result's model, such as the one that an AutoModel chose, is its `model`."
        )
    return model
