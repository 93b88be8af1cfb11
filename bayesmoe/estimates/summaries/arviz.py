"""An estimate's draws as ArviZ's groups, in the data's own units.

The variables and dimensions of a part begin with its name, as in `frequency.Claims.mean`.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmoe.estimates.checks import densities, loo
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.training import informative
from bayesmoe.likelihood.description.tree import prefix_of
from bayesmoe.likelihood.parameters.effects import cell_effects
from bayesmoe.likelihood.parameters.params import Variable, variables
from bayesmoe.numerics.arrays import Array

if TYPE_CHECKING:  # xarray is slow to import, so each function imports it when it is called
    from xarray import DataArray, Dataset, DataTree

#: The dimensions that a response's variable must not be named after.
DIMENSIONS = ("chain", "draw", "row")


def netcdf_name(name: str, taken: Collection[str] = ()) -> str:
    """A name with no slash, which netCDF takes for a group, and apart from those `taken`."""
    name = _without_nul(name).replace("/", "∕")
    while name in taken:
        name += "_"
    return name


def _without_nul(text: str) -> str:
    """The text with a visible sign for each NUL character, which netCDF cannot hold."""
    return text.replace("\0", "␀")


def draw_coords(estimate: Estimate) -> dict[str, range]:
    """The coordinates `chain` and `draw`."""
    chains = estimate.draws.chains
    return {"chain": range(chains), "draw": range(len(estimate.draws) // chains)}


def parameter_groups(estimate: Estimate) -> dict[str, "Dataset"]:
    """The groups `posterior` and, if a sampler left any statistics, `sample_stats`."""
    import xarray as xr

    parameters: dict[str, DataArray] = {}
    for path, leaf in estimate.leaves().items():
        parameters |= _parameters(leaf, prefix_of(path))
    groups = {"posterior": xr.Dataset(parameters, draw_coords(estimate))}
    statistics = _statistics(estimate)
    if statistics:
        by_draw = {name: (("chain", "draw"), values) for name, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(by_draw, draw_coords(estimate))
    return groups


def inference_data(estimate: Estimate, with_log_likelihood: bool) -> "DataTree":
    """The `parameter_groups` with each learnt term's effects, and if asked the log-likelihood."""
    import xarray as xr

    groups = parameter_groups(estimate)
    for path, leaf in estimate.leaves().items():
        groups["posterior"].update(_term_effects(leaf, prefix_of(path)))
    if with_log_likelihood:
        groups["log_likelihood"] = _log_likelihood(estimate)
    return xr.DataTree.from_dict(groups)


def _parameters(leaf: MixtureEstimate, prefix: str) -> dict[str, "DataArray"]:
    """A mixture's estimated parameters, each over (chain, draw, class) and any terms."""
    import xarray as xr

    arrays = {}
    for label, of_experts in _variables_by_name(leaf).items():
        name = netcdf_name(prefix + label)
        classes = np.concatenate([variable.classes for variable in of_experts])
        values = np.concatenate([variable.values for variable in of_experts], axis=2)
        in_all_classes = len(classes) == leaf.layout.classes
        class_dimension = f"{prefix}latent_class" if in_all_classes else f"{name}_class"
        coords = {**draw_coords(leaf), class_dimension: np.sort(classes)}
        if of_experts[0].terms is not None:
            coords[f"{name}_term"] = [_without_nul(term) for term in of_experts[0].terms]
        arrays[name] = xr.DataArray(values[:, :, np.argsort(classes)], coords, list(coords))
    return arrays


def _variables_by_name(leaf: MixtureEstimate) -> dict[str, list[Variable]]:
    """The estimated parameters. Unlike experts' share a name, unless their terms differ."""
    every = list(variables(leaf.layout, leaf.theta))
    by_name: dict[str, list[Variable]] = {}
    for variable in every:
        if not (variable.estimated and variable.values.size):
            continue
        namesakes = [other for other in every if other.label == variable.label]
        differs = any(other.terms != variable.terms for other in namesakes)
        name = variable.label
        if variable.terms is not None and differs:
            name += f".{variable.classes[0]}"
        by_name.setdefault(name, []).append(variable)
    return by_name


def _term_effects(leaf: MixtureEstimate, prefix: str) -> dict[str, "DataArray"]:
    """Each learnt term's effect on its cells, over (chain, draw, cell) and any classes."""
    import xarray as xr

    arrays = {}
    for predictor, placed in leaf.layout.placed:
        if not placed.term.learnt or placed.dropped(leaf.theta):
            continue
        name = netcdf_name(prefix + placed.name)
        # xarray refuses an Index that has a name of its own, so the labels go as a plain list.
        cells = [str(label) for label in placed.term.cell_labels()]
        dimensions = ["chain", "draw", f"{name}_class", f"{name}_cell"]
        values = cell_effects(predictor, placed, leaf.theta)
        effects = xr.DataArray(values, {f"{name}_cell": cells}, dimensions)
        arrays[name] = effects.squeeze(f"{name}_class") if values.shape[2] == 1 else effects
    return arrays


def _statistics(estimate: Estimate) -> dict[str, Array]:
    """Each part's sampler's statistics, (chains, draws), and what ArviZ reads of them together."""
    of_parts = {
        prefix_of(path): leaf.sampling.sample.statistics
        for path, leaf in estimate.leaves().items()
        if leaf.sampling
    }
    statistics = {
        prefix + name: values
        for prefix, of_part in of_parts.items()
        for name, values in of_part.items()
    }
    for name, combine in (("diverging", np.any), ("energy", np.sum)):
        known = [of_part[name] for of_part in of_parts.values() if name in of_part]
        if known:
            statistics[name] = combine(known, axis=0)
    return statistics


def _log_likelihood(estimate: Estimate) -> "Dataset":
    """Every observation's log-likelihood under every draw. A row of weight 3 is three of them."""
    loo.require_in_memory(estimate)
    policies = informative(estimate.model, estimate.require_rows())
    values = np.repeat(densities.pointwise(estimate, policies), loo.copies_of(policies), axis=1)
    rows = np.flatnonzero(
        np.abs(values).max(0) > densities.SILENT
    )  # ArviZ cannot smooth the others
    name = netcdf_name(",".join(estimate.model.outcome_columns), DIMENSIONS)
    return estimate.draws.labelled(values[:, rows], pd.Index(rows)).to_dataset(name=name)
