"""Fits as one PyMC model: each on the compiled kernel, or in PyTensor throughout."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import graph_replace

from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import ModelError
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.likelihood.evaluation.op import LogDensity
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.pymc_models.names import PartNames
from bayesmoe.pymc_models.observed import add_observed_variables
from bayesmoe.pymc_models.variables import SymbolicTheta, add_free_variables, add_parameters


@dataclass(frozen=True)
class ModelPart:
    """One part of a model, such as a frequency or a severity.

    Attributes:
        mode: The θ at which its variables start.
        rows: The rows of its likelihood, if it is to be symbolic. Without them, its likelihood is
            one `Potential` on the compiled kernel.
    """

    objective: Objective
    mode: Array
    rows: Rows | None


def _require_log_likelihood(expected: float, observed: list[Tensor], theta: SymbolicTheta) -> None:
    """Refuses observed variables whose log density, where θ starts, is not the `expected` one.

    PyTensor's special functions have less range than ours.
    """
    model = pm.modelcontext(None)
    values = {variable: model.rvs_to_values[variable] for variable in observed}
    total = sum(pm.logp(variable, value).sum() for variable, value in values.items())
    replacements = values | {theta.tensor: pt.as_tensor(theta.start)}
    symbolic = graph_replace(total, replacements, strict=False).eval(mode=Mode("py", None))
    if not np.isclose(symbolic, expected, rtol=1e-7, atol=1e-6):
        raise ModelError(
            f"In PyTensor's own functions the log-likelihood comes to {symbolic:,.4f}, not "
            f"{expected:,.4f}: an expert's parameters are past their range. Use symbolic=False."
        )


def build(parts: Mapping[str, ModelPart]) -> pm.Model:
    """The joint posterior of independent parts, as a model that starts at their modes.

    Each part's key is the prefix of all its names, such as "frequency.", or "" for a lone part.
    Its free variables, `raw.*`, carry the priors. Its deterministics are the parameters in the
    data's units.
    """
    with pm.Model(model=None) as model:
        for prefix, part in parts.items():
            likelihood = part.objective.likelihood
            names = PartNames(likelihood.layout, prefix)
            model.add_coord(names.class_dimension, range(likelihood.layout.classes))
            theta = add_free_variables(names, part.objective, part.mode)
            add_parameters(names, theta.tensor)
            if part.rows is None:
                pm.Potential(names.likelihood, LogDensity(likelihood.evaluate)(theta.tensor))
            else:
                observed = add_observed_variables(names, part.rows, theta)
                expected, _ = likelihood.evaluate(theta.start)
                _require_log_likelihood(expected, observed, theta)
    return model
