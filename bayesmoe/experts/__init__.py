"""Distributions written in PyTensor, their wrappers, and the special functions that they need.

An `Expert` is of one of three kinds, which `isinstance` tells apart:

- `Univariate`: one column of numbers, with tails and moments. A `Wrapper`, such as `ZeroInflated`,
  is one that holds another as its `expert`.
- `JointExpert`: `size` columns, with their `total` and `covariance`.
- `Categorical`: one column of levels.
"""

from bayesmoe.experts.amounts import (
    Burr,
    Erlang,
    Exponential,
    Gamma,
    InverseBurr,
    InverseGaussian,
    LogNormal,
    Lomax,
    Normal,
    Weibull,
)
from bayesmoe.experts.base import EXPERTS, Expert
from bayesmoe.experts.categorical import Categorical
from bayesmoe.experts.counts import (
    Binomial,
    ConwayMaxwellPoisson,
    ErlangCount,
    GammaCount,
    NegativeBinomial,
    Poisson,
)
from bayesmoe.experts.joint import JointExpert
from bayesmoe.experts.joint_gamma import BivariateGamma, MultivariateGamma
from bayesmoe.experts.joint_normal import MultivariateLogNormal, MultivariateNormal
from bayesmoe.experts.parameters import Parameter, Shared
from bayesmoe.experts.spliced import Spliced
from bayesmoe.experts.tweedie import Tweedie
from bayesmoe.experts.univariate import AmountExpert, CountExpert, Univariate
from bayesmoe.experts.weibull_count import WeibullCount
from bayesmoe.experts.wrappers import Discretised, Wrapper, ZeroInflated, ZeroModified

__all__ = [
    "EXPERTS",
    "AmountExpert",
    "Binomial",
    "BivariateGamma",
    "Burr",
    "Categorical",
    "ConwayMaxwellPoisson",
    "CountExpert",
    "Discretised",
    "Erlang",
    "ErlangCount",
    "Expert",
    "Exponential",
    "Gamma",
    "GammaCount",
    "InverseBurr",
    "InverseGaussian",
    "JointExpert",
    "LogNormal",
    "Lomax",
    "MultivariateGamma",
    "MultivariateLogNormal",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Parameter",
    "Poisson",
    "Shared",
    "Spliced",
    "Tweedie",
    "Univariate",
    "Weibull",
    "WeibullCount",
    "Wrapper",
    "ZeroInflated",
    "ZeroModified",
]
