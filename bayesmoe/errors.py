"""What bayesmoe raises and warns."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any


class DataError(ValueError):
    """The data cannot be used as it is."""

    #: Where rows are to blame: each reason, with the labels of its rows.
    rows: Sequence[tuple[str, Any]] = ()


class DataWarning(UserWarning):
    """The data was used, but something in it deserves a look."""


class ModelError(ValueError):
    """The model, or a request made of it, is not valid."""


class BadAmount(DataError, ModelError):
    """A deductible or the like that is no amount. It belongs to the request and to a row."""

    def __init__(self, message: str, rows: Sequence[tuple[str, Any]] = ()) -> None:
        super().__init__(message)
        self.rows = rows


class ConvergenceWarning(UserWarning):
    """A fit or a posterior should not be trusted as it stands."""


class Problems:
    """Collects the `DataError`s of several checks, and raises them as one on leaving `with`."""

    def __init__(self) -> None:
        self.found: dict[str, DataError] = {}

    @contextmanager
    def noted(self) -> Iterator[None]:
        """One check, whose failure does not stop the others."""
        try:
            yield
        except DataError as error:
            self.found.setdefault(str(error), error)

    def __enter__(self) -> "Problems":
        return self

    def __exit__(self, kind: Any, *details: Any) -> None:
        if self.found and kind is None:
            lines = dict.fromkeys(line for text in self.found for line in text.split("\n"))
            error = DataError("\n".join(lines))
            error.rows = [entry for own in self.found.values() for entry in own.rows]
            raise error


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """A warning that points at the user's own line."""
    frame: Any = sys._getframe()
    level, package = 1, str(Path(__file__).parent)
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that suggests the known name closest to `name`, or nothing."""
    names = {str(candidate).casefold(): candidate for candidate in known}
    close = get_close_matches(str(name).casefold(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among `choices`, and list those."""
    valid = list(choices)
    if value not in valid:
        listed = ", ".join(map(str, valid))
        raise ModelError(f"Unknown {what} {value!r}.{nearest(value, valid)} Choose from: {listed}.")


def require_count(what: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")


def require_level(what: str, value: float) -> None:
    """Refuse a probability level outside (0, 1)."""
    if not 0 < value < 1:
        raise ModelError(f"{what} must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
