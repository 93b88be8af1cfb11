"""What a fit keeps of its making."""

from dataclasses import dataclass, field
from typing import Any

from bayesmoe.likelihood.summary import DataSummary


@dataclass(frozen=True)
class Record:
    """What is known of a fit without its rows. All fields are plain JSON.

    Attributes:
        method: `"map"`, `"mle"`, or `"given"` for `with_params`.
        gain: What one more Newton step promised.
        covariates: The part of `loglik` that is the covariates' own.
        idle: The weight of the rows left out because they have no exposure and no claim.
        effective: For each term that learns its shape, its effective parameters under its scales.
        runaways: The coefficients whose maximum likelihood estimate is infinite.
        source: From the command line: its file's `rows`, the `holdout` share, and `claims`' name.
    """

    method: str
    seed: int | None = None
    loglik: float = 0.0
    entropy: float = 0.0
    covariates: float = 0.0
    gain: float | None = None
    history: list[tuple[str, float]] = field(default_factory=list)
    census: DataSummary | None = None
    idle: float = 0.0
    effective: dict[str, float] = field(default_factory=dict)
    runaways: list[str] = field(default_factory=list)
    source: dict[str, Any] | None = None
