"""The papers' families: logit-weighted reduced, bivariate gamma, and cluster-weighted mixtures."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from bayesmoe.api.models.mixture import MixtureOfExperts
from bayesmoe.errors import ModelError, as_names, require_choice
from bayesmoe.experts import BivariateGamma, ErlangCount, Shared
from bayesmoe.experts.parameters import Setting
from bayesmoe.formulas.priors import Prior
from bayesmoe.formulas.terms import parse
from bayesmoe.likelihood.description.description import Description, Responses
from bayesmoe.likelihood.description.response import Experts, Response

#: An `ErlangCount`'s shape for all classes, or one for each class. `None` is estimated.
type Shapes = int | Sequence[int | None] | None

_ONE_CLASS = ("II", "EE", "EI", "IE")
_EXPERTS = ("CC", "CI", "IC", "VC", "VI", "VV", "VE", "CV", "IV", "EV", "EC", "CE")
TYPES = (*_ONE_CLASS, *(gate + experts for gate in "CVE" for experts in _EXPERTS))

_SHAPE_COUNT = 3

#: The letters of the shapes or the rate that have covariates, and those that all classes share.
_REGRESSED = ("V", "E")
_SHARED = ("I", "E")

#: Each letter's special cases, with itself. A model of one class has no letter for its gate.
_NESTED_GATES = {"": [""], "E": ["", "E"], "C": ["", "E", "C"], "V": ["", "E", "C", "V"]}
_NESTED_EXPERTS = {"I": ["I"], "C": ["I", "C"], "E": ["I", "E"], "V": ["I", "C", "E", "V"]}


class LRMoE(MixtureOfExperts):
    """The logit-weighted reduced mixture of experts: covariates enter the gate only.

    Its arguments are those of `MixtureOfExperts`.
    """

    def __init__(
        self,
        responses: Responses,
        gate: str = "1",
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        super().__init__(responses, gate, classes, priors)
        for estimated in self.estimated():
            if estimated.formula != "1":
                raise ModelError(
                    f"An LRMoE has covariates in its gate only, but {estimated.label} has the "
                    f"formula {estimated.formula!r}. Use MixtureOfExperts."
                )


def response_names(responses: Sequence[str]) -> list[str]:
    """The columns of a family of fixed experts. Refuses a dict, which would name others."""
    if isinstance(responses, Mapping):
        raise ModelError(
            f"This family takes a list of columns, such as {list(responses)}, and no experts or "
            "options for them. For those, use MixtureOfExperts."
        )
    return list(as_names(responses))


class ErlangCountLRMoE(LRMoE):
    """An LRMoE for dependent claim counts, each an `ErlangCount` within a class.

    Args:
        responses: The columns of counts.
        gate: The formula of the class probabilities.
        classes: The number of classes.
        exposure: A column of periods, which multiplies every rate.
        priors: As in `MixtureOfExperts`.
        shapes: Fixes the shapes: one number, or for each column a number or one per class.
    """

    def __init__(
        self,
        responses: Sequence[str],
        gate: str = "1",
        classes: int = 2,
        exposure: str | None = None,
        priors: Mapping[str, Prior] | None = None,
        *,
        shapes: int | Mapping[str, Shapes] | None = None,
    ) -> None:
        names = response_names(responses)
        by_column = shapes if isinstance(shapes, Mapping) else dict.fromkeys(names, shapes)
        for name in by_column:
            if name not in names:
                raise ModelError(f"`shapes` names {name!r}, which is not among the responses.")
        counts = {name: Response(_erlang_counts(by_column.get(name)), exposure) for name in names}
        super().__init__(counts, gate, classes, priors)


def _erlang_counts(shapes: Shapes) -> Experts:
    """One expert for all classes, or a list of them for a list of shapes."""
    if isinstance(shapes, Sequence):
        return [ErlangCount(shape) for shape in shapes]
    return ErlangCount(shapes)


class ClusterWeighted(MixtureOfExperts):
    """A mixture in which the covariates have a distribution in each class, too.

    Forecasts weigh the classes by how well each explains a row's covariates.

    Args:
        responses: As in `MixtureOfExperts`, usually with regressed parameters.
        covariates: Maps a column, or a tuple of columns, to its expert.
        classes: The number of classes.
        priors: As in `MixtureOfExperts`.
    """

    def __init__(
        self,
        responses: Responses,
        covariates: Responses,
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        has_covariates = isinstance(covariates, Mapping) and len(covariates) > 0
        if not has_covariates or not set(covariates).isdisjoint(responses):
            raise ModelError("`covariates` maps columns that are no responses to experts.")
        modelled = {**responses, **covariates}
        Description.__init__(self, modelled, "1", classes, priors, covariates=tuple(covariates))


class _Letters(NamedTuple):
    """The letters of a type. With one class, `gate` is empty."""

    gate: str
    shapes: str
    rate: str

    @classmethod
    def of(cls, type_name: str) -> "_Letters":
        return cls(gate=type_name[:-2], shapes=type_name[-2], rate=type_name[-1])


def nested_in(type_name: str) -> list[str]:
    """The other types that are special cases of this one."""
    letters = _Letters.of(type_name)
    combinations = product(
        _NESTED_GATES[letters.gate], _NESTED_EXPERTS[letters.shapes], _NESTED_EXPERTS[letters.rate]
    )
    names = ["".join(combination) for combination in combinations]
    return [name for name in names if name in TYPES and name != type_name]


def _has_covariates(formulas: Iterable[str]) -> bool:
    return any(parse(formula).columns for formula in formulas)


def _checked_formulas(
    type_name: str, argument: str, given: str | Sequence[str] | None, count: int, regressed: bool
) -> list[str]:
    """The `count` formulas that were `given` as one argument of the constructor.

    They must have covariates if the type says that they are `regressed`, and else none.
    """
    if isinstance(given, str | None):
        formulas = [given or "1"] * count
    else:
        formulas = [formula or "1" for formula in given]
    if len(formulas) != count:
        expected = "one formula" if count == 1 else "one formula, or three"
        raise ModelError(f"`{argument}` is {expected}, not {given!r}.")
    if regressed and not _has_covariates(formulas):
        raise ModelError(
            f"Type {type_name} regresses `{argument}` on covariates, so give its formula."
        )
    if not regressed and _has_covariates(formulas):
        raise ModelError(
            f"Type {type_name} holds `{argument}` constant, so it takes no formula: {given!r}."
        )
    return formulas


def _settings_for(
    type_name: str, letter: str, argument: str, given: str | Sequence[str] | None, count: int
) -> list[Setting]:
    """The expert's `count` settings for its shapes or its rate, as their `letter` asks."""
    formulas = _checked_formulas(type_name, argument, given, count, letter in _REGRESSED)
    return [Shared(formula) if letter in _SHARED else formula for formula in formulas]


def _formulas_in(settings: Iterable[str | Shared | None]) -> list[str]:
    """The formula of each setting, whether the classes share it or not."""
    formulas = [setting.formula if isinstance(setting, Shared) else setting for setting in settings]
    return [formula or "1" for formula in formulas]


class BivariateGammaMoE(MixtureOfExperts):
    """A mixture of `BivariateGamma` experts, named by the paper's letters.

    The first letter is the gate: `C` constant, `V` with covariates, or `E` equal weights. The next
    two are the shapes and the rate: `C` per class, `V` regressed per class, `I` one value for all
    classes, or `E` one regression for all. Two letters (`II`, `EE`, `EI`, `IE`) mean one class.

    Args:
        responses: The two columns.
        type: Such as `"VVC"`.
        classes: By default 2, or 1 for a one-class type.
        gate: The gate's formula, for a first letter `V`.
        alpha: One formula for all three shapes, or three.
        beta: The rate's formula.
        priors: As in `MixtureOfExperts`, by such as `"y1,y2.beta"`.
    """

    def __init__(
        self,
        responses: Sequence[str],
        type: str,
        classes: int | None = None,
        gate: str | None = None,
        alpha: str | Sequence[str] | None = None,
        beta: str | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        require_choice("type", type, TYPES)
        if type in _ONE_CLASS and classes not in (None, 1):
            raise ModelError(
                f"Type {type} has one class, not {classes}. Use a type of three letters."
            )
        if classes is None:
            classes = 1 if type in _ONE_CLASS else 2

        letters = _Letters.of(type)
        shapes = _settings_for(type, letters.shapes, "alpha", alpha, _SHAPE_COUNT)
        (rate,) = _settings_for(type, letters.rate, "beta", beta, 1)
        (gate,) = _checked_formulas(type, "gate", gate, 1, regressed=letters.gate == "V")
        if letters.gate == "E":
            gate = "0"
        columns = tuple(response_names(responses))
        super().__init__({columns: BivariateGamma(*shapes, rate)}, gate, classes, priors)

    @property
    def _settings(self) -> list[str | Shared | None]:
        """The expert's settings: those of the three shapes, and then the rate's."""
        (response,) = self.responses.values()
        return list(response.listed[0].settings.values())

    def _letter_of(self, settings: list[str | Shared | None]) -> str:
        """The letter for the settings of the shapes, or for that of the rate."""
        regressed = _has_covariates(_formulas_in(settings))
        if self.classes == 1 or all(isinstance(setting, Shared) for setting in settings):
            return "E" if regressed else "I"
        return "V" if regressed else "C"

    def _gate_letter(self) -> str:
        if self.classes == 1:
            return ""
        gate = parse(self.gate)
        if gate.columns:
            return "V"
        return "E" if gate.empty else "C"

    @property
    def type(self) -> str:
        """The paper's letters for this model."""
        *shapes, rate = self._settings
        return self._gate_letter() + self._letter_of(shapes) + self._letter_of([rate])

    def with_type(self, type: str, classes: int | None = None) -> "BivariateGammaMoE":
        """Another type on the same formulas. A part without one takes all the others' terms."""
        require_choice("type", type, TYPES)
        if type in _ONE_CLASS:
            classes = 1
        elif not classes:
            classes = max(self.classes, 2)

        *alpha, beta = _formulas_in(self._settings)
        gate = self.gate
        formulas = [*alpha, beta, gate]
        terms = [term for formula in formulas for term in parse(formula).written_terms()]
        all_terms = " + ".join(dict.fromkeys(terms))
        if not _has_covariates(alpha):
            alpha = [all_terms] * _SHAPE_COUNT
        if not _has_covariates([beta]):
            beta = all_terms
        if not _has_covariates([gate]):
            gate = all_terms

        letters = _Letters.of(type)
        (columns,) = self.responses
        return BivariateGammaMoE(
            columns,
            type,
            classes,
            gate=gate if letters.gate == "V" else None,
            alpha=alpha if letters.shapes in _REGRESSED else None,
            beta=beta if letters.rate in _REGRESSED else None,
            priors=self.priors,
        )
