"""Draws that PyMC made, as draws of θ."""

import numpy as np
import xarray as xr

from bayesmoe.errors import ModelError
from bayesmoe.inference.sampling.sample import STATISTICS, Sample
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.params import in_data_units
from bayesmoe.numerics.arrays import Array
from bayesmoe.pymc_models.names import TRANSFORMED_ENDING, PartNames


def _require_same_variables(names: PartNames, mode: Array, draws: xr.Dataset) -> None:
    """Refuses a trace whose free variables differ from the part's, in name or in shape."""
    expected = {name: statement.index.T.shape for name, statement in names.statements.items()}
    for scaled, group_names in names.live_groups(mode).items():
        expected[group_names.coefficients] = scaled.entries.shape
        expected[group_names.scale] = ()

    # The parameters of a response that is called `raw` begin as the free variables do.
    parameters = {parameter.variable for parameter in names.parameters.values()}
    found = {}
    for name in map(str, draws):
        is_free = name.startswith(names.free_prefix) and name not in parameters
        is_free = is_free and name not in names.chances.values()  # θ does not hold those
        if is_free and not name.endswith(TRANSFORMED_ENDING):
            found[name] = draws[name].shape[2:]

    differences = []
    for name, shape in expected.items():
        if name not in found:
            differences.append(f"{name} is missing")
        elif found[name] != shape:
            differences.append(f"{name} has shape {found[name]}, not {shape}")
    differences += [f"{name} is not this model's" for name in found if name not in expected]
    if differences:
        raise ModelError(f"The trace is from another model: {'; '.join(differences)}.")


def _theta_of(names: PartNames, mode: Array, draws: xr.Dataset) -> Array:
    """θ, (chains, draws, size). Entries that have no free variable keep the mode's value."""
    theta = np.tile(mode, (draws.sizes["chain"], draws.sizes["draw"], 1))
    for name, statement in names.statements.items():
        sets_by_terms = draws[name].to_numpy().swapaxes(2, 3)
        theta[..., statement.index] = statement.entries(sets_by_terms)
    for scaled, group_names in names.live_groups(mode).items():
        theta[..., scaled.entries] = draws[group_names.coefficients].to_numpy()
        theta[..., scaled.at] = np.log(draws[group_names.scale].to_numpy())
    if not np.isfinite(theta).all():
        raise ModelError("The trace holds values that this model's parameters cannot take.")
    return theta


def _require_same_units(names: PartNames, draws: xr.Dataset, theta: Array) -> None:
    """Refuses a trace whose parameters are not those that θ gives in this layout.

    Raw values are measured from the fitted rows, so other rows change their meaning.
    """
    for predictor in names.layout.predictors:
        name = names.parameters[predictor].variable
        if name not in draws:
            continue
        values = in_data_units(predictor, theta)
        if predictor.constant:
            values = predictor.link.inverse(values[..., 0])
        if draws[name].shape != values.shape or not np.allclose(draws[name], values, rtol=1e-4):
            raise ModelError(
                f"The trace's {name} does not follow from its raw variables as it does in this "
                "fit. It is from a fit to other rows, or that variable was replaced: replace a "
                "raw one."
            )


def sample_of(layout: Layout, mode: Array, trace: xr.DataTree, prefix: str = "") -> Sample:
    """The draws of θ in a trace of `pm.sample`, for the part of the model with this prefix.

    Only that part's free variables are read. `mode` is the θ at which the part was built.
    """
    if not isinstance(trace, xr.DataTree) or "posterior" not in trace.children:
        raise ModelError("Expected the trace that pm.sample returns, with its `posterior` group.")
    names = PartNames(layout, prefix)
    draws = trace["posterior"].dataset.transpose("chain", "draw", ...)
    _require_same_variables(names, mode, draws)
    theta = _theta_of(names, mode, draws)
    _require_same_units(names, draws, theta)
    recorded = trace.children.get("sample_stats", {})
    statistics = {name: recorded[name].to_numpy() for name in STATISTICS if name in recorded}
    return Sample(theta, statistics)
