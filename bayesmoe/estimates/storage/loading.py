"""Reading a saved estimate."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from bayesmoe.data.claims.matching import Matching
from bayesmoe.data.files.atomic import PathLike
from bayesmoe.errors import DataError, ModelError
from bayesmoe.estimates.nodes.adjusted import AdjustedEstimate
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate, Sampling
from bayesmoe.estimates.nodes.pair import PairEstimate
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.estimates.nodes.record import Balance, Record, Source
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.estimates.storage.migration import from_version_1
from bayesmoe.estimates.storage.saving import DIGEST_MARK, FORMAT_VERSION, Plain, trailer_of
from bayesmoe.forecasts.scenarios import Scenarios
from bayesmoe.inference.sampling.diagnostics import Diagnostics, Mixing
from bayesmoe.inference.sampling.sample import Sample
from bayesmoe.likelihood.description import text
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.pair import FREQUENCY, SEVERITY, Pair
from bayesmoe.likelihood.description.perils import PerilSum
from bayesmoe.likelihood.evaluation.likelihood import DataSummary
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.schema.schema import Schema
from bayesmoe.numerics.arrays import Array

_FIRST_WITH_DIGEST = 4  # the format's version
#: What reading a damaged file may raise, in h5py, in xarray or here.
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError)


@dataclass(frozen=True)
class ModelClasses:
    """The classes that a file's models become. A file can name no others.

    Attributes:
        families: Those of a single mixture, by name. An unknown name gets `"MixtureOfExperts"`.
        pair: That of a frequency with a severity.
        perils: That of several of those.
    """

    families: Mapping[str, type[Description]]
    pair: type[Pair]
    perils: type[PerilSum]


def load(path: PathLike, classes: ModelClasses) -> Estimate:
    """The inverse of `saving.save`."""
    if not Path(path).is_file():
        raise DataError(f"Cannot read {path}: there is no such file.")
    content = Path(path).read_bytes()
    try:
        has_digest = _has_right_digest(content)
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf", phony_dims="access") as tree:
            _require_known_format(path, tree)
            if int(tree.attrs["format_version"]) >= _FIRST_WITH_DIGEST and not has_digest:
                raise ValueError("it has lost its digest")
            return _Reader(tree, classes).estimate(json.loads(tree.attrs["result"]))
    except ModelError:
        raise
    except _DAMAGE as error:
        raise ModelError(
            f"{path} is cut off, damaged, or not a bayesmoe model ({error})."
        ) from None


def _has_right_digest(content: bytes) -> bool:
    """False for a file with no digest. A wrong one is an error: HDF5 itself checks nothing."""
    if DIGEST_MARK.encode() not in content:
        return False
    length = len(trailer_of(b""))
    if trailer_of(memoryview(content)[:-length]) != content[-length:]:
        raise ValueError("it has changed since it was saved")
    return True


def _require_known_format(path: PathLike, tree: xr.DataTree) -> None:
    if tree.attrs.get("format") != "bayesmoe":
        raise ModelError(f"{path} is a netCDF file, but not a bayesmoe model.")
    if int(tree.attrs["format_version"]) > FORMAT_VERSION:
        raise ModelError(
            f"{path} has format version {tree.attrs['format_version']}, which is newer "
            f"than this bayesmoe's {FORMAT_VERSION}. Upgrade bayesmoe."
        )


@dataclass(frozen=True)
class _Reader:
    """Turns the JSON of each kind of estimate, with its arrays in the open `tree`, into one."""

    tree: xr.DataTree
    classes: ModelClasses

    def estimate(self, described: Plain) -> Estimate:
        """An estimate of any kind."""
        if described["kind"] == "pair":
            return self._pair(described)
        if described["kind"] == "stack":
            return self._stack(described)
        if described["kind"] == "perils":
            return self._perils(described)
        if described["kind"] == "adjusted":
            scenarios = Scenarios(**described["scenarios"])
            return AdjustedEstimate(self.estimate(described["of"]), scenarios)
        return self._mixture(described)

    def _perils(self, described: Plain) -> PerilEstimate:
        parts = {name: self._pair(pair) for name, pair in described["perils"].items()}
        pairs = {name: part.pair for name, part in parts.items()}
        perils = self.classes.perils(pairs, described["by"], described["covered"])
        return PerilEstimate(perils, dict(parts), described["policies"], tuple(described["notes"]))

    def _stack(self, described: Plain) -> StackEstimate:
        names = tuple(member["name"] for member in described["members"])
        members = tuple(self.estimate(member) for member in described["members"])
        return StackEstimate(names, members, np.array(described["weights"]))

    def _pair(self, described: Plain) -> PairEstimate:
        frequency = self._mixture(described[FREQUENCY])
        if int(self.tree.attrs["format_version"]) < _FIRST_WITH_DIGEST:
            # Its ranges are of the claimants alone, so ordinary policies may lie far outside them.
            for quantity in described[SEVERITY]["schema"]["quantities"].values():
                quantity["exempt"] = True
        severity = self._mixture(described[SEVERITY])
        # Under a truncated severity, the frequency that was fitted is not quite the user's.
        pair = self.classes.pair(
            text.from_plain(described["model"], type(frequency.model)),
            severity.model,
            matching=Matching(**described["matching"]),
            totals=described["totals"],
        )
        factors = self.tree[described["group"]]["log_factor"].to_numpy()
        by_chain = factors.reshape(frequency.theta.shape[:2])
        return PairEstimate(pair, frequency, severity, tuple(described["notes"]), None, by_chain)

    def _mixture(self, described: Plain) -> MixtureEstimate:
        layout, places = self._layout(described)
        group = self.tree[described["group"]]
        if group.sizes["entry"] != layout.size:
            raise ValueError("its parameters do not match its model")
        arrays = {
            name: array.to_numpy()[..., places] if "entry" in array.dims else array.to_numpy()
            for name, array in group.items()
        }
        mode = arrays.pop("mode")
        other_modes = tuple(arrays.pop("other_modes", ()))
        sampling = None
        if described["kind"] == "posterior":
            sample = Sample(arrays.pop("theta"), statistics=arrays)
            sampling = Sampling(sample, _diagnostics(described["diagnostics"]), described["seed"])
        return MixtureEstimate(
            layout, mode, _record(described["record"]), None, other_modes, sampling
        )

    def _layout(self, described: Plain) -> tuple[Layout, Array]:
        """A mixture's layout, and where each entry of its θ sits in the file."""
        families = self.classes.families
        family = families.get(described["family"], families["MixtureOfExperts"])
        model = text.from_plain(described["model"], family)
        if self.tree.attrs["format_version"] == "1":
            layout = Layout(*from_version_1(model, described["schema"]))
            return layout, np.arange(layout.size)
        layout = Layout(model, Schema.from_plain(described["schema"]))
        return layout, _places(layout, described["entries"])


def _places(layout: Layout, stored: dict[str, list[int]]) -> Array:
    """Where each entry of θ sits in a file, which has each named stretch's start and shape."""
    places = np.zeros(layout.size, int)
    for name, entries in layout.slices.items():
        if not entries.size:
            continue
        start, *shape = stored[name]
        if tuple(shape) != entries.shape:
            raise ValueError(f"its {name} does not match its model")
        places[entries.ravel()] = start + np.arange(entries.size)
    return places


def _record(plain: Plain) -> Record:
    fields = dict(plain)
    data = fields.pop("census")
    source = fields.pop("source", None)
    balance = fields.pop("balance", None)
    return Record(
        **fields,
        data=data and DataSummary(**data),
        source=source and Source(**source),
        balance=balance and Balance(**balance),
    )


def _diagnostics(plain: Plain) -> Diagnostics:
    fields = dict(plain)
    for name in ("parameters", "premiums"):
        fields[name] = fields[name] and Mixing(**fields[name])
    for name in ("faults", "notes"):
        fields[name] = tuple(fields[name])
    return Diagnostics(**fields)
