"""What bayesmoe raises and warns."""

import inspect
import os
import threading
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

#: What is wrong with some rows of a table: each reason, with the labels of its rows.
type BlamedRows = Sequence[tuple[str, pd.Index]]


class DataError(ValueError):
    """The data cannot be used as it is."""

    #: Empty if the fault is the whole table's.
    rows: BlamedRows = ()


class InfiniteMeasureWarning(UserWarning):
    """A measure does not exist under some of the draws."""


class DataWarning(UserWarning):
    """The data was used, but something in it deserves a look."""


class ModelError(ValueError):
    """The model, or a request made of it, is not valid."""


class BadAmount(DataError, ModelError):
    """A deductible or the like that is no amount. It belongs to the request and to a row."""

    def __init__(self, message: str, rows: BlamedRows = ()) -> None:
        super().__init__(message)
        self.rows = rows


class NoSuchPart(ModelError, AttributeError):
    """Something was asked of a result or a tariff that lacks it. It also makes `hasattr` say no."""


class ConvergenceWarning(UserWarning):
    """A fit or a posterior should not be trusted as it stands."""


class Problems:
    """Collects the `DataError`s of several checks, and raises them as one on leaving `with`."""

    def __init__(self) -> None:
        self._by_message: dict[str, DataError] = {}

    @contextmanager
    def noted(self) -> Iterator[None]:
        """One check, whose failure does not stop the others."""
        try:
            yield
        except DataError as error:
            self._by_message.setdefault(str(error), error)

    def __enter__(self) -> "Problems":
        return self

    def __exit__(self, raised: type[BaseException] | None, *details: object) -> None:
        if raised is not None or not self._by_message:
            return
        # A message may itself list several problems, some of which another check found too.
        lines = "\n".join(self._by_message).split("\n")
        combined = DataError("\n".join(dict.fromkeys(lines)))
        combined.rows = [blamed for error in self._by_message.values() for blamed in error.rows]
        raise combined


#: Unlike a filter of `warnings`, it holds for one thread only.
_held_back: ContextVar[tuple[type[Warning], ...]] = ContextVar("held_back", default=())
_already_said: ContextVar[set[str] | None] = ContextVar("already_said", default=None)
_filtering = threading.RLock()


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the user's line: the one that first called the package."""
    if category in _held_back.get():
        return
    said = _already_said.get()
    if said is not None:
        if message in said:
            return
        said.add(message)
    package = str(Path(__file__).parent) + os.sep
    # A decorator's frame may stand between two of ours, so the outermost of ours is sought.
    ours = [
        level
        for level, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe()), 1)
        if frame.f_code.co_filename.startswith(package)
    ]
    warnings.warn(message, category, stacklevel=max(ours, default=0) + 1)


def rows_are_checked() -> bool:
    """Whether this is inside `already_checked`."""
    return DataWarning in _held_back.get()


@contextmanager
def holding_back(category: type[Warning]) -> Iterator[None]:
    """Holds back our own warnings of one category, in this thread."""
    token = _held_back.set((*_held_back.get(), category))
    try:
        yield
    finally:
        _held_back.reset(token)


@contextmanager
def already_checked() -> Iterator[None]:
    """For rows that were fitted or made up. They get no `DataWarning`, and are no quotes."""
    with holding_back(DataWarning):
        yield


@contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Ignores a library's warnings.

    The filters are the whole process's, and each context puts back those that it found. So threads
    take turns.
    """
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Holds back repeats, while several parts or candidates read the same rows."""
    said = _already_said.get()
    token = _already_said.set(set() if said is None else said)
    try:
        yield
    finally:
        _already_said.reset(token)


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """` Did you mean 'Age'?`, for the known name closest to `name`. Empty if none is close."""
    names = {str(candidate).casefold(): candidate for candidate in known}
    close = get_close_matches(str(name).casefold(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def as_names(names: object) -> tuple[str, ...]:
    """An argument that takes one name or several, as a tuple. `None` gives an empty one."""
    if names is None:
        return ()
    if isinstance(names, Iterable) and not isinstance(names, str):
        return tuple(names)
    return (str(names),)


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among `choices`, and list the choices."""
    valid = list(choices)
    if value not in valid:
        listed = ", ".join(map(str, valid))
        raise ModelError(
            f"Unknown {what} {value!r}.{did_you_mean(value, valid)} Choose from: {listed}."
        )


def require_count(what: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but an integer from `least` up to any `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value.__index__() > most:
        raise ModelError(f"{what} may be at most {most:,}, not {value:,}.")


def require_level(what: str, value: float) -> None:
    """Refuse a probability level outside (0, 1)."""
    if not 0 < value < 1:
        raise ModelError(f"{what} must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
