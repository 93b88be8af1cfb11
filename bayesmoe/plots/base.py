"""What a result's plots share."""

from typing import Any


class Canvas:
    """Holds the result that is drawn."""

    def __init__(self, result: Any) -> None:
        self._result = result
