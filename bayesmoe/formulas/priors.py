"""A prior, named after a PyMC distribution."""

from dataclasses import dataclass

import numpy as np

from bayesmoe.errors import ModelError, require_choice
from bayesmoe.numerics.arrays import Tensor

#: The distributions that a prior may name. A model file can name no other code.
DISTRIBUTIONS = (
    "Normal",
    "StudentT",
    "Cauchy",
    "Laplace",
    "Logistic",
    "SkewNormal",
    "TruncatedNormal",
    "HalfNormal",
    "HalfStudentT",
    "HalfCauchy",
    "Exponential",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "Weibull",
    "Wald",
    "Pareto",
    "Beta",
    "Kumaraswamy",
    "LogitNormal",
    "Uniform",
    "Triangular",
    "Flat",
    "HalfFlat",
    "Geometric",
    "Poisson",
    "NegativeBinomial",
    "DiscreteUniform",
)


@dataclass(frozen=True, init=False)
class Prior:
    """A PyMC distribution and its parameters, such as `Prior("Normal", mu=0, sigma=0.5)`."""

    distribution: str
    parameters: dict[str, float]

    def __init__(self, distribution: str, **parameters: float) -> None:
        require_choice("prior distribution", distribution, DISTRIBUTIONS)
        for name, value in parameters.items():
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise ModelError(f"The prior's {name} must be a finite number, not {value!r}.")
        numbers = {name: float(value) for name, value in parameters.items()}
        # A frozen dataclass refuses plain assignment.
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "parameters", numbers)

    def __hash__(self) -> int:
        return hash((self.distribution, *self.parameters.items()))

    def __str__(self) -> str:
        listed = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"{self.distribution}({listed})"

    def dist(self, shape: Tensor = None) -> Tensor:
        """The unnamed PyMC distribution, of independent values in that shape."""
        import pymc as pm

        try:
            return getattr(pm, self.distribution).dist(**self.parameters, shape=shape)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The prior {self} is not valid: {error}") from None


# The defaults are weakly informative priors for coefficients in θ, which has no units.
#: At two standard deviations, a class has odds of e⁶, or about 400 to 1.
GATE_INTERCEPT = Prior("Normal", mu=0, sigma=3)
#: Heavy tails let a numeric covariate all but separate the classes where the data say so.
NUMERIC_SLOPE = Prior("StudentT", nu=3, mu=0, sigma=1)
LEVEL_EFFECT = Prior("Normal", mu=0, sigma=1)
#: Tighter than a level's, since a column is often missing in just a row or two.
MISSING_EFFECT = Prior("Normal", mu=0, sigma=0.5)
#: On the logit scale, this is uniform on the probability.
PROBABILITY = Prior("Logistic", mu=0, s=1)
#: The standard deviation of a pooled term's levels, in the units of θ.
POOLED_SCALE = Prior("HalfNormal", sigma=1)
