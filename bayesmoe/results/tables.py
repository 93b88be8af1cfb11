"""Parameters as tables, and as ArviZ data."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column, is_text
from bayesmoe.data.levels import MOST_LEVELS
from bayesmoe.forecast.ensemble import Summary
from bayesmoe.likelihood.effects import cell_effects
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.params import variables
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import columns_of


def flattened(layout: Layout, theta: Array) -> tuple[Array, pd.MultiIndex]:
    """Every estimated parameter, (…, parameters), with its name, class and term."""
    values, labels = [np.zeros((*theta.shape[:-1], 0))], []
    for variable in (v for v in variables(layout, theta) if v.estimated):
        classes = variable.classes[:-1] if variable.label == "gate" else variable.classes
        terms = [""] if variable.terms is None else variable.terms
        own = variable.values[..., None] if variable.terms is None else variable.values
        values.append(own[..., : len(classes), :].reshape(*theta.shape[:-1], -1))
        labels += [(variable.label, int(j), term) for j in classes for term in terms]
    index = pd.MultiIndex.from_tuples(labels, names=["parameter", "class", "term"])
    return np.concatenate(values, -1), index


def summary(layout: Layout, theta: Array, point: bool, interval: float = 0.95) -> pd.DataFrame:
    """The estimate of each parameter, from draws (draws, entries)."""
    values, index = flattened(layout, theta)
    collect = Summary(point, interval)
    return collect.frame(collect(values), index)


def netcdf_name(name: str) -> str:
    """netCDF takes a slash for a group."""
    return name.replace("/", "∕")


def dataset(layout: Layout, theta: Array) -> Any:
    """Draws (chains, draws, entries) in the data's own units, with named dimensions."""
    import xarray as xr

    merged: dict[str, list[Any]] = {}
    for variable in (v for v in variables(layout, theta) if v.estimated and v.values.size):
        name = netcdf_name(variable.label)
        if variable.terms is not None and any(
            v.label == variable.label and v.terms != variable.terms
            for v in variables(layout, theta[0, 0])
        ):
            name += f".{variable.classes[0]}"
        merged.setdefault(name, []).append(variable)
    arrays = {}
    for name, parts in merged.items():
        classes = np.concatenate([part.classes for part in parts])
        values = np.concatenate([part.values for part in parts], axis=2)[:, :, np.argsort(classes)]
        coords: dict[str, Any] = {"chain": range(len(theta)), "draw": range(theta.shape[1])}
        coords["latent_class" if len(classes) == layout.classes else f"{name}_class"] = np.sort(
            classes
        )
        if parts[0].terms is not None:
            coords[f"{name}_term"] = parts[0].terms
        arrays[name] = xr.DataArray(values, coords, list(coords))
    return xr.Dataset(arrays)


def class_profiles(
    model: Description, frame: pd.DataFrame, weights: Array, probabilities: Array
) -> pd.DataFrame:
    """Each class's size, and its columns' means and deviations or their levels' shares."""
    shares, likeliest = probabilities.T * weights, probabilities.argmax(1)
    found = {
        ("size", "rows"): np.bincount(likeliest, weights, len(shares)),
        ("size", "share"): shares.sum(1) / weights.sum(),
    }
    responses = [name for key in model.responses for name in columns_of(key)]
    for name in dict.fromkeys([*responses, *model.columns]):
        values = column(frame, name)
        if is_text(values):
            codes, levels = pd.factorize(values, sort=True)
            common = np.sort(np.argsort(-np.bincount(codes + 1)[1:], kind="stable")[:MOST_LEVELS])
            sums = (
                np.array([np.bincount(codes + 1, own)[1:] for own in shares])
                / shares.sum(1)[:, None]
            )
            found |= {(name, f"share {levels[k]}"): sums[:, k] for k in common}
            continue
        x = values.to_numpy(float, na_value=np.nan)
        known = np.isfinite(x)
        x, own = x[known], shares[:, known] / (shares[:, known].sum(1, keepdims=True) + 1e-300)
        found[name, "mean"] = own @ x
        found[name, "sd"] = np.sqrt((own * (x - (own @ x)[:, None]) ** 2).sum(1))
    table = pd.DataFrame(found).rename_axis(index="class", columns=["parameter", "term"])
    return table.stack(["parameter", "term"], future_stack=True).to_frame("estimate")


def term_effects(layout: Layout, theta: Array) -> dict[str, Any]:
    """Each learnt term's effect on its cells, for draws (chains, draws, entries)."""
    import xarray as xr

    arrays = {}
    for p, own in layout.placed:
        if own.term.learnt and not own.dropped(theta):
            name, values = netcdf_name(own.name), cell_effects(p, own, theta)
            cells = {f"{name}_cell": own.term.cell_labels().to_flat_index().astype(str)}
            effects = xr.DataArray(values, cells, ["chain", "draw", f"{name}_class", *cells])
            arrays[name] = effects.squeeze(f"{name}_class") if values.shape[2] == 1 else effects
    return arrays
