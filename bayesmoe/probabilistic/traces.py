"""Draws that PyMC made, as draws of θ."""

from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError
from bayesmoe.inference.sampling import Sample
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.params import in_data_units
from bayesmoe.likelihood.prior import LogPrior
from bayesmoe.probabilistic.variables import Free, pymc_name


def _require_shapes(draws: Any, expected: dict[str, tuple[int, ...]]) -> None:
    found = {
        str(name): own.shape[2:] for name, own in draws.items() if str(name).startswith("raw.")
    }
    differences = [
        f"{name} has shape {found[name]}, not {shape}" if name in found else f"{name} is missing"
        for name, shape in expected.items()
        if found.get(name) != shape
    ]
    differences += [
        f"{name} is not this model's"
        for name in found
        if name not in expected and not name.endswith("__")
    ]
    if differences:
        raise ModelError(f"The trace is from another model: {'; '.join(differences)}.")


def _require_units(layout: Layout, draws: Any, theta: Array) -> None:
    """Raw values are measured from the fitted rows, so other rows change their meaning."""
    for p in layout.predictors:
        name, values = pymc_name(p.label), in_data_units(p, theta)
        values = p.link.inverse(values[..., 0]) if p.constant else values
        alone = sum(other.label == p.label for other in layout.predictors) == 1
        if (
            alone
            and name in draws
            and not (
                draws[name].shape == values.shape and np.allclose(draws[name], values, rtol=1e-4)
            )
        ):
            raise ModelError(
                f"The trace's {name} does not follow from its raw variables as it does in this "
                "fit. "
                "It is from a fit to other rows, or that variable was replaced: replace a raw one."
            )


def sample_of(layout: Layout, mode: Array, trace: Any) -> Sample:
    """See `Fit.from_pymc`."""
    if "posterior" not in getattr(trace, "children", ()):
        raise ModelError("Expected the trace that pm.sample returns, with its `posterior` group.")
    draws, free = trace["posterior"].dataset.transpose("chain", "draw", ...), Free(LogPrior(layout))
    expected = {name: own.index.T.shape for name, own in free.statements()}
    for name, scaled in free.groups(mode):
        expected |= {name: scaled.entries.shape} | (
            {f"{name}.scale": ()} if scaled.group.uncertain else {}
        )
    _require_shapes(draws, expected)
    theta = np.tile(mode, (draws.sizes["chain"], draws.sizes["draw"], 1))
    for name, own in free.statements():
        theta[..., own.index] = own.entries(draws[name].to_numpy().swapaxes(2, 3))
    for name, scaled in free.groups(mode):
        theta[..., scaled.entries] = draws[name].to_numpy()
        if scaled.group.uncertain:
            theta[..., scaled.at] = np.log(draws[f"{name}.scale"].to_numpy())
    if not np.isfinite(theta).all():
        raise ModelError("The trace holds values that this model's parameters cannot take.")
    _require_units(layout, draws, theta)
    stats = trace.children.get("sample_stats", {})
    wanted = ("diverging", "energy", "n_steps", "step_size")
    return Sample(theta, {name: stats[name].to_numpy() for name in wanted if name in stats})
