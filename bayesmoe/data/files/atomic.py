"""Writing files so that a failure leaves the old one whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from bayesmoe.errors import DataError

type PathLike = str | os.PathLike[str]

_LOCKED = "it is open in another program, such as Excel, or is protected"


def _temporary_beside(path: Path) -> Path:
    """A hidden, random name in the same folder and with the same ending."""
    return path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")


def _require_place(path: PathLike) -> None:
    """Refuse a path at which there can be no new file, whether or not the old one is open."""
    target = Path(path)
    try:
        if target.is_dir():
            raise DataError(f"{path} is a folder. Name a file in it.")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise DataError(f"Cannot write {path}: it is read-only, or no ordinary file.")
        probe = _temporary_beside(target.resolve())
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from None


def require_writable(path: PathLike) -> None:
    """Refuse a path that could not be written, before any long work."""
    _require_place(path)
    file = Path(path)
    try:
        if file.exists():
            file.open("ab").close()
    except PermissionError:  # another program has locked it, as Excel does on Windows
        raise DataError(f"Cannot write {file}: {_LOCKED}. Close it, and try again.") from None


def _replace(target: Path, finished: Path) -> None:
    """Put a finished file in the target's place; or if that is locked, in `name (2).xlsx`."""
    try:
        os.replace(finished, target)
    except PermissionError:
        names = (target.with_stem(f"{target.stem} ({number})") for number in count(2))
        beside = finished.rename(next(name for name in names if not name.exists()))
        raise DataError(
            f"Cannot write {target}: {_LOCKED}. The new file is beside it, as {beside.name!r}. "
            "Close the old one, and rename that."
        ) from None


@contextmanager
def atomically(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path, which replaces `path` only if the block finishes."""
    _require_place(path)
    target = Path(path).resolve()
    partial = _temporary_beside(target)
    try:
        yield partial
        with partial.open("r+b") as finished:  # or a power cut could leave it empty in its place
            os.fsync(finished.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        _replace(target, partial)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        partial.unlink(missing_ok=True)
