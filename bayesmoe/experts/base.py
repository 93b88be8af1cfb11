"""The expert: a distribution whose parameters a model leaves free, fixes, shares or regresses."""

import inspect
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cache
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError, nearest
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.parameters import Parameter, Shared
from bayesmoe.experts.program import Program, trace
from bayesmoe.experts.random_variables import as_pymc

#: Every expert class by name, including those that users define.
EXPERTS: dict[str, type["Expert"]] = {}


class Expert(Distribution):
    """The base of all experts. To write one, subclass `AmountExpert` or `CountExpert`.

    In a model, `settings` holds what the user gave for each parameter. `bind` returns a copy that
    holds values instead: tensors for the `log_*` formulas, and arrays for everything else.
    """

    declared: ClassVar[dict[str, Parameter]] = {}
    #: The parameter that exposure multiplies.
    timed: ClassVar[str | None] = None
    #: The values it covers, for error messages.
    support = "numbers"
    #: Whether it covers several columns.
    joint = False
    #: Whether its values are levels, which have no order and no mean.
    categorical = False
    #: The parameter that is a mass at 0, and whether every 0 comes from it.
    atom: ClassVar[str | None] = None
    hurdle = False
    #: Whether it is an amount with a mass at 0 that no one parameter sets.
    massed = False
    #: The relative width to which the prior spreads tied values, so that no class is spent on one.
    blur = 0.0

    def __init_subclass__(cls, abstract: bool = False) -> None:
        names = [name for base in reversed(cls.__mro__) for name in vars(base)]
        found = {name: inspect.getattr_static(cls, name) for name in names}
        cls.declared = {name: p for name, p in found.items() if isinstance(p, Parameter)}
        if not abstract:
            EXPERTS[cls.__name__] = cls

    def __init__(self, *values: Any, **named: Any) -> None:
        if len(values) > len(self.parameters):
            raise ModelError(f"{self.name} has only the parameters {', '.join(self.parameters)}.")
        given = dict(zip(self.parameters, values), **named)
        for name in given.keys() - self.parameters.keys():
            raise ModelError(
                f"{self.name} has no parameter {name!r}.{nearest(name, self.parameters)} "
                f"It has: {', '.join(self.parameters) or 'none'}."
            )
        self.settings: dict[str, Any] = {n: self._checked(n, given.get(n)) for n in self.parameters}

    def _checked(self, name: str, setting: Any) -> Any:
        parameter, where = self.parameters[name], f"{self.name}'s {name}"
        if isinstance(setting, Real):
            if not parameter.admits(float(setting)):
                raise ModelError(f"{where} must be {parameter.domain}, not {setting}.")
            return float(setting)
        formula = setting.formula if isinstance(setting, Shared) else setting
        own = getattr(setting, "own", None)
        if parameter.given and not isinstance(setting, str):
            raise ModelError(f"{where} must be given, as a number or a column's name.")
        if not isinstance(formula, str | None):
            raise ModelError(f"{where} must be a number, a formula or Shared(), not {setting!r}.")
        if parameter.link == "integer" and not parameter.given and {formula, own} - {None, "1"}:
            raise ModelError(f"{where} is a whole number, so it cannot be regressed.")
        return None if setting == "1" else setting

    @property
    def name(self) -> str:
        """The expert's name, without its settings."""
        return type(self).__name__

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters, in order."""
        return self.declared

    @property
    def given_columns(self) -> dict[str, str]:
        """The column of each parameter that is given as one."""
        given = (name for name, parameter in self.parameters.items() if parameter.given)
        return {name: self.settings[name] for name in given if isinstance(self.settings[name], str)}

    @property
    def rate_parameter(self) -> str | None:
        """The parameter that exposure multiplies, in it or in an expert that it wraps."""
        return self.timed

    @property
    def per_period(self) -> str | None:
        """The parameter that is a chance over a period, and so depends on its length."""
        return None

    def measured(self, period: float, papers: bool) -> "Expert":
        """With `per_period` referring to that much exposure; if asked, by the papers' rules."""
        return self

    def arguments(self) -> dict[str, Any]:
        """The keywords that build this expert again."""
        return {name: value for name, value in self.settings.items() if value is not None}

    def __repr__(self) -> str:
        shown = (
            repr(value) if name == "expert" else f"{name}={value!r}"
            for name, value in self.arguments().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), *self.settings))

    def bind(self, values: Mapping[str, Any]) -> Self:
        """A copy with these parameters replaced."""
        bound = copy(self)
        bound.settings = {name: values.get(name, old) for name, old in self.settings.items()}
        return bound

    def blank(self) -> Self:
        """A copy with every parameter left out."""
        return self.bind(dict.fromkeys(self.settings))

    def resolve(self, columns: Sequence[str], levels: Sequence[Any] | None) -> "Expert":
        """The expert for these columns, where its parameters depend on their number or levels."""
        if len(columns) != 1:
            raise ModelError(f"{self.name} covers one column, not {tuple(columns)}.")
        return self

    def covers(self, y: Array) -> Array:
        """Which of these values the expert can produce."""
        return np.isfinite(y)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        """Rough values of the parameters for a weighted sample, usually by matching moments."""
        raise NotImplementedError

    def exposed(self, years: Array) -> "Expert":
        """The distribution over a period `years` long."""
        if self.timed is None:
            raise ModelError(
                f"{self.name} takes no exposure: that needs a count with a mean or a rate, "
                "or a zero-inflated amount."
            )
        return self.bind({self.timed: self.settings[self.timed] * years})

    def unexposed(self, years: Array) -> "Expert":
        """The inverse of `exposed`."""
        return self.exposed(1 / years)

    def thinned(self, share: Array) -> "Expert":
        """The count of the claims that are kept, each with that chance; above 1, the inverse."""
        raise ModelError(
            f"The claims that {self.name} counts above a deductible do not say how many lie below "
            "it. Use Poisson or NegativeBinomial, with or without ZeroInflated."
        )

    def averaged(self, claims: Array) -> "Expert":
        """The distribution of the mean of `claims` amounts."""
        raise ModelError(
            f"{self.name} has no dispersion to divide, so it cannot be `averaged`. "
            "Use LogNormal, Normal, Gamma, Erlang, Exponential or InverseGaussian."
        )

    def published(self, values: dict[str, Array]) -> dict[str, Array]:
        """Parameter values as users see them, where that differs from how they are fitted."""
        return values

    def unpublished(self, values: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `published`."""
        return values

    def latent_information(self) -> Array | None:
        """Information on the link scale, (parameters, parameters, …), if EM has a latent part."""
        return None

    def log_exactly(self, *y: Tensor) -> Tensor:
        """The log density or mass at any value, −inf outside the support."""
        raise NotImplementedError

    def evaluate(self, formula: str, *data: Array) -> Array:
        """One of the `log_*` formulas, on arrays."""
        program = _value_program(self.blank(), formula, len(data))
        values = [np.asarray(value, float) for value in self.settings.values()]
        result = program.run(program.bind([np.asarray(x, float) for x in data]), values)[0]
        return np.broadcast_to(result, np.broadcast_shapes(*map(np.shape, [*values, *data])))

    def dist(self, params: Mapping[str, Any] | None = None, **options: Any) -> Tensor:
        """An unnamed PyMC distribution, for `pm.logp`, `pm.draw`, `pm.Mixture` and the like.

        Args:
            params: A number, an array or a tensor for each parameter that the expert leaves free.
            options: PyMC's own, such as `shape`.
        """
        return as_pymc(self, None, params or {}, options)

    def variable(
        self, name: str, params: Mapping[str, Any] | None = None, **options: Any
    ) -> Tensor:
        """A variable of the current `pm.Model`. It takes `observed`, `dims` and so on."""
        return as_pymc(self, name, params or {}, options)

    def for_values(self, values: Mapping[str, Any]) -> tuple["Expert", dict[str, Any]]:
        """The expert that has these published parameters, and their values as it holds them."""
        return self, dict(values)

    def cdf(self, y: Array) -> Array:
        return np.exp(self.evaluate("log_at_most", y))


@cache
def _value_program(expert: Expert, formula: str, data: int) -> Program:
    def build(xs: list[Tensor], values: list[Tensor]) -> Tensor:
        return getattr(expert.bind(dict(zip(expert.settings, values))), formula)(*xs)

    return trace(build, data, len(expert.settings), slopes=())
