"""Compiling with numba: cached on disk, and safe from a damaged cache and from Ctrl-C.

numba promises none of what is used here: that it names a cache by `__qualname__`, the option
`_nrt`, and its classes of caches. So its version is bounded, and `tests/test_libraries.py` checks
each.
"""

import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from zlib import crc32

import numba
from numba.core.caching import IndexDataCacheFile

#: The files whose functions are inlined into compiled functions of other files.
_INLINED = ("vectorised.py", "../likelihood/evaluation/lanes.py")
_STAMP = crc32(b"".join((Path(__file__).parent / name).read_bytes() for name in _INLINED))


class _CheckedCacheFile(IndexDataCacheFile):
    """A function's cache, in which what is damaged counts as absent, and a full disk is no error.

    LLVM ends the process if it is given damaged code, so each entry has a checksum.
    """

    def _load_index(self) -> dict[object, str]:
        try:
            return super()._load_index()
        except Exception:  # unpickling may raise anything
            return {}

    def _load_data(self, name: str) -> object:
        with suppress(Exception):
            checksum, pickled = super()._load_data(name)
            if crc32(pickled) == checksum:
                return pickle.loads(pickled)
        return None

    def save(self, key: object, data: object) -> None:
        pickled = self._dump(data)
        with suppress(OSError):
            super().save(key, (crc32(pickled), pickled))


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Holds Ctrl-C back until the end. Inside LLVM's calls to Python, it would be lost."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    frames = []
    signal.signal(signal.SIGINT, lambda number, frame: frames.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])


def cached(allocates: bool = True, **options: Any) -> Callable[[Any], Any]:
    """`numba.njit`, cached on disk under a name that changes with the code that it may inline.

    numba itself watches only the file that defines a function. Where it has no folder to write to,
    the function is compiled anew in each process. Unless a function `allocates`, its arrays'
    references are not counted, which would otherwise be done for every element.
    """
    if not allocates:
        options["_nrt"] = False

    def decorate(function: Any) -> Any:
        function.__qualname__ += f"_{_STAMP:08x}"
        kernel = numba.njit(**options)(function)
        with suppress(RuntimeError):  # numba's "no locator available"
            kernel.enable_caching()
            kernel._cache._cache_file.__class__ = _CheckedCacheFile  # noqa: SLF001
        kernel.compile = _interrupts_deferred()(kernel.compile)
        return kernel

    return decorate


#: The usual options: other threads may run, 1 / 0 is inf, and a product and a sum may fuse.
compiled = cached(nogil=True, error_model="numpy", fastmath={"contract"})
