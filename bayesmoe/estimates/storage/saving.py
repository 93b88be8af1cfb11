"""Writing an estimate as a netCDF file."""

import io
import json
from dataclasses import asdict
from hashlib import sha256
from importlib.metadata import version
from typing import Any

import numpy as np

from bayesmoe.data.columns.privacy import without_rows_named
from bayesmoe.data.files.atomic import PathLike, atomically
from bayesmoe.estimates.nodes.adjusted import AdjustedEstimate
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.pair import PairEstimate
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.estimates.summaries.arviz import parameter_groups
from bayesmoe.likelihood.description import text
from bayesmoe.numerics.arrays import Array

FORMAT_VERSION = 4
#: Stands before the digest at the end of a file. It is also an attribute near its start, so that a
#: file which has lost its end is not taken for one of an earlier version, which had none.
DIGEST_MARK = "bayesmoe file ends with its SHA-256:"

#: A JSON object.
type Plain = dict[str, Any]
#: For each netCDF group, its arrays by name, each with the names of its dimensions.
type Groups = dict[str, dict[str, tuple[tuple[str, ...], Array]]]


def save(estimate: Estimate, path: PathLike) -> None:
    """Writes the estimate's JSON, its arrays, and the groups that ArviZ reads."""
    import xarray as xr

    groups: Groups = {}
    described = _described(estimate, "bayesmoe", groups)
    ours = {name: xr.Dataset(arrays) for name, arrays in groups.items()}
    tree = xr.DataTree.from_dict(parameter_groups(estimate.lead) | ours)
    tree.attrs = {
        "format": "bayesmoe",
        "digest": DIGEST_MARK,
        "format_version": str(FORMAT_VERSION),
        "bayesmoe_version": version("bayesmoe"),
        "result": json.dumps(described),
    }
    # It is built in memory, since h5py can crash where a write fails.
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")
    buffer.seek(0, io.SEEK_END)
    buffer.write(trailer_of(buffer.getbuffer()))
    with atomically(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def trailer_of(content: bytes | memoryview) -> bytes:
    """What follows a file's netCDF `content`. Readers of netCDF pass over it."""
    return f"{DIGEST_MARK}{sha256(content).hexdigest()}".encode()


def _described(estimate: Estimate, group: str, groups: Groups) -> Plain:
    """An estimate's JSON. Its arrays go into `groups`, under names that begin with `group`."""
    if isinstance(estimate, MixtureEstimate):
        return _of_mixture(estimate, group, groups)
    if isinstance(estimate, AdjustedEstimate):
        inner = _described(estimate.inner, group, groups)
        return {"kind": "adjusted", "scenarios": asdict(estimate.scenarios), "of": inner}
    if isinstance(estimate, PerilEstimate):
        return _of_perils(estimate, group, groups)
    parts = {
        name: _described(part, f"{group}_{name}", groups) for name, part in estimate.parts.items()
    }
    if isinstance(estimate, PairEstimate):
        return _of_pair(estimate, group, groups) | parts
    assert isinstance(estimate, StackEstimate)
    members = [
        {"name": name if isinstance(name, int) else str(name), **member}
        for name, member in zip(estimate.names, parts.values())
    ]
    return {"kind": "stack", "weights": estimate.weights.tolist(), "members": members}


def _of_perils(estimate: PerilEstimate, group: str, groups: Groups) -> Plain:
    """Their groups are numbered, since a peril's name may be any text."""
    perils = {
        name: _described(part, f"{group}_{position}", groups)
        for position, (name, part) in enumerate(estimate.parts.items())
    }
    return {
        "kind": "perils",
        "perils": perils,
        "by": estimate.perils.by,
        "covered": estimate.perils.cover_columns,
        "policies": estimate.policy_count,
        "notes": list(map(without_rows_named, estimate.mismatches)),
    }


def _of_pair(estimate: PairEstimate, group: str, groups: Groups) -> Plain:
    """What a pair has beside its parts."""
    factors = estimate.log_factors
    if factors is None:
        factors = np.zeros(len(estimate.frequency.draws))
    groups[group] = {"log_factor": (("draw",), factors.ravel())}
    return {
        "kind": "pair",
        "group": group,
        "model": text.to_plain(estimate.pair.frequency),
        "matching": asdict(estimate.pair.matching),
        "totals": estimate.pair.totals,
        "notes": list(map(without_rows_named, estimate.mismatches)),
    }


def _of_mixture(leaf: MixtureEstimate, group: str, groups: Groups) -> Plain:
    """A mixture's model, schema and record, and its draws if it has any."""
    groups[group] = {"mode": (("entry",), leaf.mode)}
    arrays = groups[group]
    if leaf.other_modes:
        arrays["other_modes"] = ("other_mode", "entry"), np.array(leaf.other_modes)
    record = asdict(leaf.record)
    record["census"] = record.pop("data")
    described = {
        "kind": "fit",
        "group": group,
        "family": type(leaf.model).__name__,
        "model": text.to_plain(leaf.model),
        "schema": leaf.layout.schema.to_plain(),
        "record": record,
        "entries": {
            name: [int(entries.min()), *entries.shape]
            for name, entries in leaf.layout.slices.items()
            if entries.size
        },
    }
    if leaf.sampling is None:
        return described
    arrays["theta"] = ("chain", "draw", "entry"), leaf.theta
    for name, values in leaf.sampling.sample.statistics.items():
        arrays[name] = ("chain", "draw"), values
    diagnostics = asdict(leaf.diagnostics)
    return described | {"kind": "posterior", "seed": leaf.sampling.seed, "diagnostics": diagnostics}
