"""Progress bars on standard error, shown only in a terminal."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

#: Held while a bar is drawn.
_showing = threading.Lock()


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yields the function that counts one of `total` steps. Only the outermost bar is drawn."""
    in_terminal = sys.stderr and sys.stderr.isatty()
    if not in_terminal or not _showing.acquire(blocking=False):
        yield lambda: None
        return
    try:
        description, bar, percentage, *_ = Progress.get_default_columns()
        columns = (description, bar, percentage, TimeElapsedColumn())
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
            task_id = display.add_task(task, total=total)
            yield lambda: display.advance(task_id)
    finally:
        _showing.release()
