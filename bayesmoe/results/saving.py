"""Writing a result as a netCDF file. docs/file-format.md describes the format."""

import json
from importlib.metadata import version
from typing import Any

from bayesmoe.data.files import PathLike, atomically

FORMAT_VERSION = 2


def save(result: Any, path: PathLike) -> None:
    """A result gives its own JSON, its arrays, and the groups that ArviZ reads."""
    import xarray as xr

    arrays: dict[str, Any] = {}
    described = json.dumps(result._described("bayesmoe", arrays))
    tree = xr.DataTree.from_dict(
        result._groups() | {n: xr.Dataset(own) for n, own in arrays.items()}
    )
    tree.attrs = {
        "format": "bayesmoe",
        "format_version": str(FORMAT_VERSION),
        "bayesmoe_version": version("bayesmoe"),
        "result": described,
    }
    with atomically(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")
