"""A fit as a PyMC model: on the compiled kernel, or in PyTensor throughout."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import graph_replace

from bayesmoe.arrays import Array, Tensor
from bayesmoe.data.rows import Rows
from bayesmoe.errors import ModelError
from bayesmoe.inference.objective import Objective
from bayesmoe.likelihood.op import LogDensity
from bayesmoe.likelihood.predictor import Predictor
from bayesmoe.probabilistic.observed import observe
from bayesmoe.probabilistic.variables import LINKS, pymc_name, register


def _in_data_units(p: Predictor, theta: Tensor) -> Tensor:
    return (p.unit * theta[p.index] + p.origin) @ p.design.in_data_units(np.eye(p.design.size))


def _publish(p: Predictor, classes: Array, theta: Tensor) -> None:
    """Records a predictor in the data's own units, with named dimensions."""
    model, name, value = pm.modelcontext(None), pymc_name(p.label), _in_data_units(p, theta)
    while name in model.named_vars:
        name += "'"
    whole = len(classes) == len(model.coords["latent_class"])
    coords: dict[str, Any] = {"latent_class" if whole else f"{name}_class": classes}
    if p.label == "gate":
        value -= value[-1]
    if p.constant and p.label != "gate":
        value = LINKS[p.parameter.link][1](value[:, 0])
    else:
        coords[f"{name}_term"] = p.design.terms
    model.add_coords(coords)
    pm.Deterministic(name, value, dims=tuple(coords))


def _require_equal(model: pm.Model, theta: Tensor, start: Array, expected: float) -> None:
    """PyTensor's special functions have less range than ours."""
    logs = sum(pm.logp(own, model.rvs_to_values[own]).sum() for own in model.observed_RVs)
    known = {own: model.rvs_to_values[own] for own in model.observed_RVs}
    found = graph_replace(logs, known | {theta: pt.as_tensor(start)}, strict=False).eval(
        mode=Mode("py", None)
    )
    if not np.isclose(found, expected, rtol=1e-7, atol=1e-6):
        raise ModelError(
            f"In PyTensor's own functions the log-likelihood comes to {found:,.4f}, not "
            f"{expected:,.4f}: an expert's parameters are past their range. Use symbolic=False."
        )


def build(objective: Objective, mode: Array, rows: Rows | None) -> pm.Model:
    """The posterior as a model that starts at `mode`. Given its `rows`, it is symbolic.

    Its free variables, `raw.*`, carry the priors. Its deterministics are the parameters in the
    data's units.
    """
    layout = objective.layout
    with pm.Model(model=None, coords={"latent_class": range(layout.classes)}) as model:
        theta, start = register(objective, mode)
        if layout.gate.index.size:
            _publish(layout.gate, np.arange(layout.classes), theta)
        for component in layout.components:
            for p in component.free.values():
                _publish(p, component.classes, theta)
        if rows is None:
            pm.Potential("likelihood", LogDensity(objective.likelihood.evaluate)(theta))
        else:
            observe(layout, rows, theta, start)
    if rows is not None:
        _require_equal(model, theta, start, objective.likelihood.evaluate(start)[0])
    return model
