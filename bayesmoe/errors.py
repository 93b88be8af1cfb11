"""What bayesmoe raises and warns."""

from collections.abc import Iterable
from difflib import get_close_matches


class DataError(ValueError):
    """The data cannot be used as it is."""


class ModelError(ValueError):
    """The model, or a request made of it, is not valid."""


class ConvergenceWarning(UserWarning):
    """A fit or a posterior should not be trusted as it stands."""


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
