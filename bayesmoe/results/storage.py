"""Results as netCDF files. docs/file-format.md describes the format."""

import json
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesmoe.data.files import PathLike, atomically
from bayesmoe.errors import DataError, ModelError
from bayesmoe.inference.diagnostics import Diagnostics, Mixing
from bayesmoe.inference.sampling import Sample
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.likelihood import Census
from bayesmoe.likelihood.schema import Schema
from bayesmoe.results import tables
from bayesmoe.results.fit import Fit, Record
from bayesmoe.results.posterior import Posterior, Stack
from bayesmoe.spec import text
from bayesmoe.spec.description import Description

FORMAT_VERSION = 1


def _describe(result: Any, group: str, groups: dict[str, Any]) -> dict[str, Any]:
    """A result's JSON. Its arrays go into `groups`, under `group`."""
    if isinstance(result, Stack):
        members = [
            {
                "name": name if isinstance(name, int) else str(name),
                **_describe(member, f"{group}_{k}", groups),
            }
            for k, (name, member) in enumerate(result.posteriors.items())
        ]
        return {"kind": "stack", "weights": result.weights.tolist(), "members": members}
    fit = getattr(result, "map", result)
    arrays: dict[str, Any] = {"mode": ("entry", fit._theta)}
    described = {
        "kind": "fit",
        "group": group,
        "family": type(fit.model).__name__,
        "model": text.to_plain(fit.model),
        "schema": fit._layout.schema.to_plain(),
        "record": asdict(fit._record),
    }
    if isinstance(result, Posterior):
        arrays["theta"] = (("chain", "draw", "entry"), result._sample.theta)
        arrays |= {name: (("chain", "draw"), v) for name, v in result._sample.statistics.items()}
        described |= {
            "kind": "posterior",
            "seed": result._seed,
            "diagnostics": asdict(result.diagnostics()),
        }
    groups[group] = xr.Dataset(arrays)
    return described


def save(result: Any, path: PathLike) -> None:
    """Write a fit, a posterior or a stack."""
    if isinstance(result, Posterior):
        groups = result._groups()
    else:
        groups = {"posterior": tables.dataset(result._layout, result._theta[None, None])}
    described = json.dumps(_describe(result, "bayesmoe", groups))
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "format": "bayesmoe",
        "format_version": str(FORMAT_VERSION),
        "bayesmoe_version": version("bayesmoe"),
        "result": described,
    }
    with atomically(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")


def _restore(described: dict[str, Any], tree: Any, families: dict[str, type[Description]]) -> Any:
    if described["kind"] == "stack":
        members = {own["name"]: _restore(own, tree, families) for own in described["members"]}
        return Stack(members, np.array(described["weights"]))
    family = families.get(described["family"], families["MixtureOfExperts"])
    layout = Layout(
        text.from_plain(described["model"], family), Schema.from_plain(described["schema"])
    )
    arrays = {name: array.to_numpy() for name, array in tree[described["group"]].items()}
    mode, record = arrays.pop("mode"), described["record"]
    if mode.shape != (layout.size,) or np.shape(arrays.get("theta", mode))[-1] != layout.size:
        raise ValueError("its parameters do not match its model")
    fit = Fit(
        layout, mode, Record(**record | {"census": record["census"] and Census(**record["census"])})
    )
    if described["kind"] == "fit":
        return fit
    verdict = described["diagnostics"]
    verdict |= {
        name: verdict[name] and Mixing(**verdict[name]) for name in ("parameters", "premiums")
    }
    verdict |= {name: tuple(verdict[name]) for name in ("faults", "notes")}
    return Posterior(
        fit, Sample(arrays.pop("theta"), arrays), Diagnostics(**verdict), described["seed"]
    )


def load(path: PathLike, families: dict[str, type[Description]]) -> Any:
    """The inverse of `save`. `families` are the model classes that a file may name."""
    if not Path(path).is_file():
        raise DataError(f"Cannot read {path}: there is no such file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            if tree.attrs.get("format") != "bayesmoe":
                raise ModelError(f"{path} is a netCDF file, but not a bayesmoe model.")
            if int(tree.attrs["format_version"]) > FORMAT_VERSION:
                raise ModelError(
                    f"{path} has format version {tree.attrs['format_version']}, which is newer "
                    f"than this bayesmoe's {FORMAT_VERSION}. Upgrade bayesmoe."
                )
            return _restore(json.loads(tree.attrs["result"]), tree, families)
    except ModelError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ModelError(
            f"{path} is cut off, damaged, or not a bayesmoe model ({error})."
        ) from None
