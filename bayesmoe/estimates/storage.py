"""Model files: netCDF, followed by its digest. docs/file-format.md describes them."""

import io
import json
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

from bayesmoe.data.files.atomic import PathLike, atomically
from bayesmoe.errors import DataError, ModelError
from bayesmoe.estimates.nodes.estimate import Estimate, from_plain
from bayesmoe.estimates.nodes.saved import Groups, SavedFile
from bayesmoe.estimates.summaries.arviz import parameter_groups

FORMAT_VERSION = 4
#: Stands before the digest at the end of a file. It is also an attribute near its start, so that a
#: file which has lost its end is not taken for one of an earlier version, which had none.
DIGEST_MARK = "bayesmoe file ends with its SHA-256:"
_FIRST_WITH_DIGEST = 4  # the format's version
#: What reading a damaged file may raise, in h5py, in xarray or here.
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError)


def save(estimate: Estimate, path: PathLike) -> None:
    """Writes the estimate's JSON, its arrays, and the groups that ArviZ reads."""
    import xarray as xr

    groups: Groups = {}
    described = estimate.to_plain("bayesmoe", groups)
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


def load(path: PathLike) -> Estimate:
    """The inverse of `save`."""
    import xarray as xr

    if not Path(path).is_file():
        raise DataError(f"Cannot read {path}: there is no such file.")
    content = Path(path).read_bytes()
    try:
        # HDF5 checks nothing itself, and can spin on a damaged file.
        has_digest = DIGEST_MARK.encode() in content
        length = len(trailer_of(b""))
        if has_digest and trailer_of(memoryview(content)[:-length]) != content[-length:]:
            raise ValueError("it has changed since it was saved")
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf", phony_dims="access") as tree:
            if tree.attrs.get("format") != "bayesmoe":
                raise ModelError(f"{path} is a netCDF file, but not a bayesmoe model.")
            saved_version = int(tree.attrs["format_version"])
            if saved_version > FORMAT_VERSION:
                raise ModelError(
                    f"{path} has format version {saved_version}, which is newer than this "
                    f"bayesmoe's {FORMAT_VERSION}. Upgrade bayesmoe."
                )
            if saved_version >= _FIRST_WITH_DIGEST and not has_digest:
                raise ValueError("it has lost its digest")
            groups = {
                name: {label: (array.dims, array.to_numpy()) for label, array in group.items()}
                for name, group in tree.children.items()
                if name.startswith("bayesmoe")
            }
            return from_plain(json.loads(tree.attrs["result"]), SavedFile(groups, saved_version))
    except ModelError:
        raise
    except _DAMAGE as error:
        raise ModelError(
            f"{path} is cut off, damaged, or not a bayesmoe model ({error})."
        ) from None
