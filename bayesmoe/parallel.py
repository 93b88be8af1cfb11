"""Running independent tasks: in turn, on threads, or on the caller's executor."""

import ctypes
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_worker = threading.local()


def threads() -> int:
    """`BAYESMOE_THREADS`, or else the number of cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, int(os.environ.get("BAYESMOE_THREADS") or cores or 1))


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (so that its BLAS is found too)

    return ThreadpoolController()


def serial_blas() -> Any:
    """A context in which BLAS uses one thread: faster on small matrices, and reproducible."""
    return _libraries().limit(limits=1, user_api="blas")


def claim_thread() -> None:
    """Mark this thread as one of several at work, so that it starts no more."""
    _worker.busy = True


def keep_thread_state() -> None:
    """Lets a thread that Python did not start keep its interpreter state between callbacks.

    Making and freeing that state costs as much as a small gradient. A few kilobytes stay behind.
    """
    if not getattr(_worker, "kept", False):
        _worker.kept = True
        ctypes.pythonapi.PyGILState_Ensure()


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(size, initializer=claim_thread)


def remotely[R](function: Callable[..., R], *arguments: Any) -> R:
    """Calls a function on someone else's worker, using just that worker's thread."""
    before, _worker.busy = getattr(_worker, "busy", False), True
    try:
        with serial_blas():
            return function(*arguments)
    finally:
        _worker.busy = before


def each[T, R](
    function: Callable[[T], R], items: Iterable[T], executor: Any = None, threaded: bool = True
) -> Iterator[R]:
    """`map`, in order, on `executor` (`concurrent.futures`, or a Dask client) or on threads.

    Pass `threaded=False` for tasks on small arrays, which would only queue for the interpreter.
    """
    tasks = list(items)
    if executor is not None:
        pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        futures = [pool.submit(remotely, function, item) for item in tasks]
    elif threaded and len(tasks) > 1 and threads() > 1 and not getattr(_worker, "busy", False):
        futures = [_pool(threads(), os.getpid()).submit(function, item) for item in tasks]
    else:
        yield from map(function, tasks)
        return
    try:
        while futures:
            yield futures.pop(0).result()
    finally:
        for future in futures:
            future.cancel()
