"""Somewhere to write for the libraries that insist on a cache, where the user has no home.

PyTensor cannot be imported without a folder to compile in, nor can a module that asks numba to
cache, as some of ArviZ's do. Both read their folder from the environment on import, so this runs
first, and imports neither. Matplotlib falls back on a temporary folder by itself.
"""

import atexit
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def redirect_unwritable_caches() -> None:
    """Point each cache that cannot be written at a temporary folder. A user's choice stands."""
    # With no temporary folder either, the library that needs a cache says so when it is used.
    with suppress(OSError):
        if os.path.expanduser("~") == "~":
            # The account has no home at all. PyTensor and ArviZ then raise on import, whatever
            # their own settings say, so no other variable can stand in for this one.
            os.environ["HOME"] = str(_temporary_folder())
        home = Path(os.path.expanduser("~"))
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")

        if not _can_write(home / ".pytensor") and not _pytensor_folder_is_chosen():
            flags = [f'base_compiledir="{_temporary_folder().as_posix()}/pytensor"']
            if os.environ.get("PYTENSOR_FLAGS"):
                flags.append(os.environ["PYTENSOR_FLAGS"])
            os.environ["PYTENSOR_FLAGS"] = ",".join(flags)

        # numba caches beside the source if it can, and else in the user's cache.
        numba_folders = (Path(__file__).parent / "__pycache__", user_cache / "numba")
        if not os.environ.get("NUMBA_CACHE_DIR") and not any(map(_can_write, numba_folders)):
            os.environ["NUMBA_CACHE_DIR"] = str(_temporary_folder() / "numba")

        # A cache of data sets that was filled beforehand serves even if it is read-only.
        datasets = user_cache / "bayesmoe"
        is_usable = os.path.isdir(datasets) or _can_write(datasets)
        if not os.environ.get("BAYESMOE_CACHE") and not is_usable:
            os.environ["BAYESMOE_CACHE"] = str(_temporary_folder() / "datasets")


def _pytensor_folder_is_chosen() -> bool:
    """Whether PyTensor's flags, or one of its files of settings, name a folder to compile in."""
    settings = os.environ.get("PYTENSOR_FLAGS", "")
    for name in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError):
            settings += Path(name).expanduser().read_text(errors="replace")
    return "base_compiledir" in settings


def _can_write(folder: Path) -> bool:
    """Whether files can be written in `folder`, once it is made. Nothing is made to find out."""
    for path in (folder, *folder.parents):
        if os.path.exists(path):
            return os.path.isdir(path) and os.access(path, os.W_OK | os.X_OK)
    return False


@cache
def _temporary_folder() -> Path:
    """A folder that lasts as long as this process.

    Caches hold code that gets run, so a folder of a fixed name, which another account could fill
    beforehand, would not be safe.
    """
    import shutil
    import tempfile

    folder = tempfile.mkdtemp(prefix="bayesmoe-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
