"""The expert: a distribution whose parameters a model leaves free, fixes, shares or regresses."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from functools import cache
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from bayesmoe.errors import ModelError, did_you_mean, require_choice
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.parameters import Parameter, Setting, Shared, Value
from bayesmoe.experts.program import Program, trace
from bayesmoe.experts.random_variables import as_pymc
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor

#: Every expert class by name, including those that users define.
EXPERTS: dict[str, type["Expert"]] = {}


class Expert(Distribution):
    """The base of all experts. To write one, subclass `AmountExpert` or `CountExpert`.

    In a model, `settings` holds what the user gave for each parameter. `bind` returns a copy that
    holds values instead: tensors for the `log_*` formulas, and arrays for everything else.
    Throughout, `y` is a value of the response, and `k` the order of a moment.
    """

    #: The class's `Parameter` attributes, by name.
    declared: ClassVar[dict[str, Parameter]] = {}
    #: The parameter that exposure multiplies.
    timed: ClassVar[str | None] = None
    #: Whether it covers several columns, as a `JointExpert` does.
    joint = False
    #: Whether its values are levels, which have no order and no mean.
    categorical = False
    #: The parameter that is a mass at 0.
    atom: ClassVar[str | None] = None
    #: Whether it is an amount with a mass at 0 that no one parameter sets.
    has_zero_mass = False
    #: The relative width to which the prior spreads tied values, so that no class is spent on one.
    blur = 0.0

    def __init_subclass__(cls, abstract: bool = False) -> None:
        """Collect the class's parameters, its bases' first, and register it unless `abstract`."""
        cls.declared = {}
        for base in reversed(cls.__mro__):
            for name in vars(base):
                # A subclass may have replaced a base's parameter by a constant.
                attribute = inspect.getattr_static(cls, name)
                if isinstance(attribute, Parameter):
                    cls.declared[name] = attribute
        if not abstract:
            EXPERTS[cls.__name__] = cls

    def __init__(self, *values: Any, **named: Any) -> None:
        parameters = self.parameters
        if len(values) > len(parameters):
            raise ModelError(f"{self.name} has only the parameters {', '.join(parameters)}.")
        given = dict(zip(parameters, values), **named)
        for name in given:
            if name not in parameters:
                raise ModelError(
                    f"{self.name} has no parameter {name!r}.{did_you_mean(name, parameters)} "
                    f"It has: {', '.join(parameters) or 'none'}."
                )
        self.settings: dict[str, Value] = {
            name: _checked_setting(f"{self.name}'s {name}", parameter, given.get(name))
            for name, parameter in parameters.items()
        }

    @property
    def name(self) -> str:
        """The expert's name, without its settings."""
        return type(self).__name__

    @property
    def support(self) -> str:
        """The values it covers, in words for error messages."""
        return "numbers"

    @property
    def hurdle(self) -> bool:
        """Whether every 0 comes from the mass `atom`."""
        return False

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters, in order."""
        return self.declared

    @property
    def given_columns(self) -> dict[str, str]:
        """The column of each parameter that is given as one."""
        return {
            name: self.settings[name]
            for name, parameter in self.parameters.items()
            if parameter.given and isinstance(self.settings[name], str)
        }

    @property
    def fixed_values(self) -> dict[str, float]:
        """The parameters that the user fixed at a number."""
        return {name: value for name, value in self.settings.items() if isinstance(value, float)}

    @property
    def rate_parameter(self) -> str | None:
        """The parameter that exposure multiplies, in this expert or in one that it wraps."""
        return self.timed

    @property
    def per_period(self) -> str | None:
        """The parameter that is a probability over a period, and so depends on its length."""
        return None

    def measured(self, period: float, papers: bool) -> Self:
        """The expert under a model's conventions.

        Args:
            period: The exposure to which the parameter `per_period` refers.
            papers: Whether to follow the published papers' rules where ours differ.
        """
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

    def bind(self, values: Mapping[str, Value]) -> Self:
        """A copy with these parameters replaced. Names that it does not have are ignored."""
        bound = copy(self)
        bound.settings = {name: values.get(name, old) for name, old in self.settings.items()}
        return bound

    def bind_in_order(self, values: Sequence[Value]) -> Self:
        """A copy with its parameters replaced by `values`, in the order of `parameters`."""
        return self.bind(dict(zip(self.settings, values)))

    def blank(self) -> Self:
        """A copy with every parameter left out."""
        return self.bind(dict.fromkeys(self.settings))

    def resolve(self, columns: Sequence[str], levels: Sequence[Hashable] | None) -> Self:
        """The expert for these columns, where its parameters depend on their number or levels."""
        if len(columns) != 1:
            raise ModelError(f"{self.name} covers one column, not {tuple(columns)}.")
        return self

    def covers(self, y: Array) -> Array:
        """Which of these values the expert can produce."""
        return np.isfinite(y)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """Starting values for a weighted sample, usually by the method of moments."""
        raise NotImplementedError

    def exposed(self, years: ArrayOrScalar) -> Self:
        """The distribution over a period `years` long."""
        if self.timed is None:
            raise ModelError(
                f"{self.name} takes no exposure: that needs a count with a mean or a rate, "
                "or a zero-inflated amount."
            )
        return self.bind({self.timed: self.settings[self.timed] * years})

    def unexposed(self, years: ArrayOrScalar) -> Self:
        """The inverse of `exposed`."""
        return self.exposed(1 / years)

    def thinned(self, share: ArrayOrScalar) -> Self:
        """Binomial thinning: each claim is kept with probability `share`. Above 1, the inverse."""
        raise ModelError(
            f"The claims that {self.name} counts above a deductible do not say how many lie below "
            "it. Use Poisson or NegativeBinomial, with or without ZeroInflated."
        )

    def averaged(self, claims: ArrayOrScalar) -> "Expert":
        """The distribution of the mean of `claims` amounts."""
        raise ModelError(
            f"{self.name} has no dispersion to divide, so it cannot be `averaged`. "
            "Use LogNormal, Normal, Gamma, Erlang, Exponential or InverseGaussian."
        )

    def published(self, values: dict[str, Array]) -> dict[str, Array]:
        """Parameter values as users see them, where that differs from how they are fitted."""
        return values

    def unpublished(self, values: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `published`, for values that a user gave."""
        return values

    def latent_information(self) -> Array | None:
        """Fisher information of any latent parts, in the links: (parameters, parameters, …)."""
        return None

    def log_exactly(self, *y: Tensor) -> Tensor:
        """The log density or mass at any value, −inf outside the support. One `y` per column."""
        raise NotImplementedError

    def log_at_most(self, y: Tensor) -> Tensor:
        """log P(Y ≤ y), for an expert of one column."""
        raise NotImplementedError

    def evaluate(self, formula: str, *data: ArrayOrScalar) -> Array:
        """The `log_*` formula of that name, on arrays that broadcast against the parameters."""
        program = _value_program(self.blank(), formula, len(data))
        values = [np.asarray(value, float) for value in self.settings.values()]
        state = program.bind([np.asarray(column, float) for column in data])
        (logs,) = program.run(state, values)
        return np.broadcast_to(logs, np.broadcast_shapes(*map(np.shape, [*values, *data])))

    def cdf(self, y: ArrayOrScalar) -> Array:
        return np.exp(self.evaluate("log_at_most", y))

    def dist(self, params: Mapping[str, Any] | None = None, **options: Any) -> Tensor:
        """An unnamed PyMC distribution, for `pm.logp`, `pm.draw`, `pm.Mixture` and the like.

        Args:
            params: A number, an array or a tensor for each parameter that the expert leaves free.
            options: PyMC's own, such as `shape`.
        """
        return self._as_pymc(None, params or {}, options)

    def variable(
        self, name: str, params: Mapping[str, Any] | None = None, **options: Any
    ) -> Tensor:
        """A variable of the current `pm.Model`. It takes `observed`, `dims` and so on."""
        return self._as_pymc(name, params or {}, options)

    def for_values(self, values: Mapping[str, Value]) -> tuple[Self, dict[str, Value]]:
        """The expert that has these published parameters, and their values as it holds them."""
        return self, dict(values)

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of one value: (columns,) if it is joint, and else ()."""
        return ()

    def _as_pymc(
        self, name: str | None, params: Mapping[str, Any], options: dict[str, Any]
    ) -> Tensor:
        """The PyMC distribution at `params`, and at the values that the expert fixes itself."""
        expert, given = self.for_values(params)
        for key in given:
            require_choice(f"parameter of {expert.name}:", key, expert.parameters)
        values = expert.fixed_values | given
        lacking = [key for key in expert.parameters if key not in values]
        if lacking:
            raise ModelError(f"{expert.name} needs a value for {', '.join(lacking)}.")
        return as_pymc(expert.blank(), name, [values[key] for key in expert.parameters], options)


def _checked_setting(label: str, parameter: Parameter, setting: Any) -> Setting:
    """What a user gave for a parameter, in its one form. Errors call the parameter `label`."""
    if isinstance(setting, Real):
        if not parameter.admits(float(setting)):
            raise ModelError(f"{label} must be {parameter.domain}, not {setting}.")
        return float(setting)
    if parameter.given and not isinstance(setting, str):
        raise ModelError(f"{label} must be given, as a number or a column's name.")
    if not isinstance(setting, str | Shared | None):
        raise ModelError(f"{label} must be a number, a formula or Shared(), not {setting!r}.")
    formulas = [setting.formula, setting.own] if isinstance(setting, Shared) else [setting]
    is_regressed = any(formula not in (None, "1") for formula in formulas)
    if parameter.link == "integer" and not parameter.given and is_regressed:
        raise ModelError(f"{label} is a whole number, so it cannot be regressed.")
    return None if setting == "1" else setting


@cache
def _value_program(expert: Expert, formula: str, data_count: int) -> Program:
    """The program of a blank expert's method `formula`, which takes `data_count` arguments."""

    def build(data: list[Tensor], values: list[Tensor]) -> Tensor:
        return getattr(expert.bind_in_order(values), formula)(*data)

    return trace(build, data_count, len(expert.settings), slopes=())
