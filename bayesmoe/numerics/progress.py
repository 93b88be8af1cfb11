"""Progress on standard error: a bar in a terminal, and where asked for, lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

#: Counts one step of a task.
type Tick = Callable[[], None]

_SECONDS_BETWEEN_LINES = 10.0  # often enough to show life, without flooding a log
_SECONDS_BEFORE_FIRST_LINE = 1.0  # so that a task which is over at once leaves none

#: Held while a task is shown.
_showing = threading.Lock()
#: Set while progress goes to a log too.
_logging = threading.Event()


@contextmanager
def logged_progress() -> Iterator[None]:
    """While it lasts, tasks write lines where they cannot draw a bar."""
    _logging.set()
    try:
        yield
    finally:
        _logging.clear()


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Tick]:
    """Yields the function that counts one of `total` steps. Only the outermost task is shown."""
    in_terminal = sys.stderr and sys.stderr.isatty()
    if not (in_terminal or _logging.is_set()) or not _showing.acquire(blocking=False):
        yield lambda: None
        return
    try:
        with _bar(task, total) if in_terminal else _lines(task, total) as tick:
            yield tick
    finally:
        _showing.release()


@contextmanager
def _bar(task: str, total: int | None) -> Iterator[Tick]:
    description, bar, percentage, *_ = Progress.get_default_columns()
    columns = (description, bar, percentage, TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        task_id = display.add_task(task, total=total)
        yield lambda: display.advance(task_id)


@contextmanager
def _lines(task: str, total: int | None) -> Iterator[Tick]:
    """Writes a line now and then, from a thread of its own, for as long as the task lasts."""
    started = time.monotonic()
    finished = threading.Event()
    steps = 0

    def tick() -> None:
        nonlocal steps
        steps += 1

    def write_lines() -> None:
        pause = _SECONDS_BEFORE_FIRST_LINE
        while not finished.wait(pause):
            done = f"{steps / total:.0%} in " if total else ""
            print(f"{task}: {done}{time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)
            pause = _SECONDS_BETWEEN_LINES

    writer = threading.Thread(target=write_lines, daemon=True)
    writer.start()
    try:
        yield tick
    finally:
        finished.set()
        writer.join()
