"""Writing files so that a failure leaves the old one whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesmoe.errors import DataError

type PathLike = str | os.PathLike[str]


def _temporary_beside(path: Path) -> Path:
    """A hidden, random name in the same folder and with the same ending."""
    return path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")


def require_writable(path: PathLike) -> None:
    """Refuse a path that could not be written, before any long work."""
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


@contextmanager
def atomically(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path, which replaces `path` only if the block finishes."""
    require_writable(path)
    target = Path(path).resolve()
    partial = _temporary_beside(target)
    try:
        yield partial
        if target.exists():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
