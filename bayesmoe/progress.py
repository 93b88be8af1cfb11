"""Progress bars on standard error, shown only in a terminal."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

_showing = threading.Lock()


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yields the function that counts one step. Only the outermost bar is drawn."""
    if not (sys.stderr and sys.stderr.isatty() and _showing.acquire(blocking=False)):
        yield lambda: None
        return
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    try:
        with Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            number = bar.add_task(task, total=total)
            yield lambda: bar.advance(number)
    finally:
        _showing.release()
