"""The bivariate gamma mixtures of Hu, Murphy and O'Hagan."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts import BivariateGamma, Shared
from bayesmoe.models.mixture import MixtureOfExperts
from bayesmoe.priors import Prior
from bayesmoe.terms import parse

_ONE_CLASS = ("II", "EE", "EI", "IE")
_EXPERTS = ("CC", "CI", "IC", "VC", "VI", "VV", "VE", "CV", "IV", "EV", "EC", "CE")
TYPES = (*_ONE_CLASS, *(gate + experts for gate in "CVE" for experts in _EXPERTS))
_WITHIN = {"I": "I", "C": "IC", "E": "IE", "V": "ICEV"}


def nested_in(kind: str) -> list[str]:
    """The other types that are special cases of this one."""
    gates = ["", *"ECV"[: "ECV".index(kind[0]) + 1]] if len(kind) == 3 else [""]
    letters = (g + a + b for g in gates for a in _WITHIN[kind[-2]] for b in _WITHIN[kind[-1]])
    return [own for own in letters if own in TYPES and own != kind]


def _formulas(kind: str, part: str, regressed: bool, given: Any, count: int = 1) -> list[str]:
    formulas = (
        [given or "1"] * count if isinstance(given, str | None) else [own or "1" for own in given]
    )
    if len(formulas) != count:
        raise ModelError(f"`{part}` is one formula{', or three' * (count > 1)}, not {given!r}.")
    if regressed and not any(parse(formula).columns for formula in formulas):
        raise ModelError(f"Type {kind} regresses `{part}` on covariates, so give its formula.")
    if not regressed and any(parse(formula).columns for formula in formulas):
        raise ModelError(f"Type {kind} holds `{part}` constant, so it takes no formula: {given!r}.")
    return formulas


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
        weights, shapes, rate = tuple(type.rjust(3, "C"))
        formulas = _formulas(type, "alpha", shapes in "VE", alpha, 3) + _formulas(
            type, "beta", rate in "VE", beta
        )
        settings = [
            Shared(f) if letter in "IE" else f for f, letter in zip(formulas, shapes * 3 + rate)
        ]
        (formula,) = _formulas(type, "gate", weights == "V", gate)
        super().__init__(
            {tuple(responses): BivariateGamma(*settings)},
            "0" if weights == "E" else formula,
            (1 if type in _ONE_CLASS else 2) if classes is None else classes,
            priors,
        )

    def _parts(self) -> tuple[list[str], list[bool]]:
        (response,) = self.responses.values()
        settings = list(response.listed[0].settings.values())
        shared = [isinstance(setting, Shared) or self.classes == 1 for setting in settings]
        return [getattr(setting, "formula", setting) or "1" for setting in settings], shared

    @property
    def type(self) -> str:
        """The paper's letters for this model."""
        formulas, shared = self._parts()
        regressed = [bool(parse(formula).columns) for formula in formulas]
        letters = (
            "CVIE"[any(regressed[:3]) + 2 * all(shared[:3])] + "CVIE"[regressed[3] + 2 * shared[3]]
        )
        gate = "V" if parse(self.gate).columns else "E" if parse(self.gate).empty else "C"
        return letters if self.classes == 1 else gate + letters

    def with_type(self, type: str, classes: int | None = None) -> "BivariateGammaMoE":
        """Another type on the same formulas. A part without one takes all the others' terms."""
        require_choice("type", type, TYPES)
        formulas, (weights, shapes, rate) = (
            [*self._parts()[0], self.gate],
            tuple(type.rjust(3, "C")),
        )
        every = " + ".join(dict.fromkeys(t for f in formulas for t in parse(f).written_terms()))

        def chosen(own: list[str], regressed: bool) -> Any:
            own = own if any(parse(formula).columns for formula in own) else [every] * len(own)
            return None if not regressed else own if len(own) > 1 else own[0]

        return BivariateGammaMoE(
            next(iter(self.responses)),
            type,
            1 if type in _ONE_CLASS else classes or max(self.classes, 2),
            chosen(formulas[4:], weights == "V"),
            chosen(formulas[:3], shapes in "VE"),
            chosen(formulas[3:4], rate in "VE"),
            self.priors,
        )
