"""What a result's plots share."""

from bayesmoe.tree.estimate import Estimate


class Canvas:
    """Holds the estimate that is drawn."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
