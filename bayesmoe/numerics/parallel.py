"""Running independent tasks: in turn, on threads, or on the caller's executor."""

import concurrent.futures
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Protocol, runtime_checkable

from threadpoolctl import ThreadpoolController


@runtime_checkable
class DaskClient(Protocol):
    """What is needed of `distributed.Client`, whose package may not be installed."""

    def get_executor(self, **options: Any) -> concurrent.futures.Executor:
        """An executor that runs its tasks on the client's cluster."""


#: Where a caller wants tasks to run. `None` leaves them in this process.
type Executor = concurrent.futures.Executor | DaskClient | None


class _ThisThread(threading.local):
    """`busy` says that the thread is one of several at work, and so must start no more."""

    busy = False


_this_thread = _ThisThread()


def threads() -> int:
    """`BAYESMOE_THREADS`, or else the number of cores that this process may use."""
    if chosen := os.environ.get("BAYESMOE_THREADS"):
        return max(1, int(chosen))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _threaded_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (so that its BLAS is found too)

    return ThreadpoolController()


class _SerialBlas:
    """Holds BLAS to one thread while any thread asks for that. The setting is the process's."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore: Callable[[], None] = lambda: None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                # Not as a context, which must end in the thread that began it.
                limit = _threaded_libraries().limit(limits=1, user_api="blas")
                self._restore = limit.restore_original_limits
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()


_serial_blas = _SerialBlas()


def serial_blas() -> AbstractContextManager[None]:
    """A context in which BLAS uses one thread: faster on small matrices, and reproducible."""
    return _serial_blas


def claim_thread() -> None:
    """Mark this thread as one of several at work, so that it starts no more."""
    _this_thread.busy = True


@cache
def _thread_pool(size: int, process_id: int) -> concurrent.futures.ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(size, initializer=claim_thread)


def remotely[R](function: Callable[..., R], *arguments: object) -> R:
    """Calls a function on someone else's worker, using just that worker's thread."""
    was_busy = _this_thread.busy
    claim_thread()
    try:
        with serial_blas():
            return function(*arguments)
    finally:
        _this_thread.busy = was_busy


def each[T, R](
    function: Callable[[T], R], items: Iterable[T], executor: Executor = None, threaded: bool = True
) -> Iterator[R]:
    """`map`, in order, on `executor` or else on this process's threads.

    Pass `threaded=False` for tasks on small arrays, which would only queue for the interpreter.
    """
    tasks = list(items)
    if executor is not None:
        if isinstance(executor, DaskClient):
            executor = executor.get_executor(pure=False)
        yield from _results([executor.submit(remotely, function, task) for task in tasks])
    elif threaded and len(tasks) > 1 and threads() > 1 and not _this_thread.busy:
        pool = _thread_pool(threads(), os.getpid())
        yield from _results([pool.submit(function, task) for task in tasks])
    else:
        yield from map(function, tasks)


def _results[R](futures: list[concurrent.futures.Future[R]]) -> Iterator[R]:
    """Each result in order, let go once it is read. Stopping early cancels the rest."""
    try:
        while futures:
            yield futures.pop(0).result()
    finally:
        for future in futures:
            future.cancel()
