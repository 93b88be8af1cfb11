"""Reading a saved result. docs/file-format.md describes the format."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesmoe.arrays import Array
from bayesmoe.data.files import PathLike
from bayesmoe.data.joining import Matching
from bayesmoe.errors import DataError, ModelError
from bayesmoe.inference.diagnostics import Diagnostics, Mixing
from bayesmoe.inference.sampling import Sample
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.summary import DataSummary
from bayesmoe.results.fit import Fit
from bayesmoe.results.migration import from_version_1
from bayesmoe.results.paired import PairedFit, PairedPosterior
from bayesmoe.results.posterior import Posterior, Stack
from bayesmoe.results.record import Record
from bayesmoe.results.saving import FORMAT_VERSION
from bayesmoe.schema.schema import Schema
from bayesmoe.spec import text


def _places(layout: Layout, entries: dict[str, list[int]]) -> Array:
    """Where each entry of θ sits in the file, which names its stretches."""
    places = np.zeros(layout.size, int)
    for name, at in layout.slices.items():
        start, *shape = entries[name] if at.size else [0, *at.shape]
        if tuple(shape) != at.shape:
            raise ValueError(f"its {name} does not match its model")
        places[at.ravel()] = start + np.arange(at.size)
    return places


def _restore(described: dict[str, Any], tree: Any, families: dict[str, Any]) -> Any:
    if described["kind"] == "pair":
        counts, sizes = (
            _restore(described[name], tree, families) for name in ("frequency", "severity")
        )
        frequency = text.from_plain(described["model"], type(counts.model))
        pair = families["FrequencySeverity"](
            frequency,
            sizes.model,
            matching=Matching(**described["matching"]),
            totals=described["totals"],
        )
        kind = PairedFit if isinstance(counts, Fit) else PairedPosterior
        return kind(
            pair,
            counts,
            sizes,
            tuple(described["notes"]),
            None,
            tree[described["group"]]["log_factor"].to_numpy(),
        )
    if described["kind"] == "stack":
        members = {own["name"]: _restore(own, tree, families) for own in described["members"]}
        return Stack(members, np.array(described["weights"]))
    family = families.get(described["family"], families["MixtureOfExperts"])
    model = text.from_plain(described["model"], family)
    if tree.attrs["format_version"] == "1":
        layout = Layout(*from_version_1(model, described["schema"]))
        places = np.arange(layout.size)
    else:
        layout = Layout(model, Schema.from_plain(described["schema"]))
        places = _places(layout, described["entries"])
    group = tree[described["group"]]
    if group.sizes["entry"] != layout.size:
        raise ValueError("its parameters do not match its model")
    arrays = {
        n: a.to_numpy()[..., places] if "entry" in a.dims else a.to_numpy()
        for n, a in group.items()
    }
    record = described["record"] | {
        "census": (own := described["record"]["census"]) and DataSummary(**own)
    }
    fit = Fit(
        layout, arrays.pop("mode"), Record(**record), None, tuple(arrays.pop("other_modes", ()))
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


def load(path: PathLike, families: dict[str, Any]) -> Any:
    """The inverse of `saving.save`. `families` are the model classes that a file may name."""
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
