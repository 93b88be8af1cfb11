"""What a fit keeps of its making."""

from dataclasses import dataclass, field

from bayesmoe.errors import DataError
from bayesmoe.inference.bfgs import CONVERGED
from bayesmoe.likelihood.summary import DataSummary


@dataclass(frozen=True)
class Source:
    """How the command line used its files.

    Attributes:
        rows: The number of rows in the file of policies.
        holdout: The share of them that was kept out of the fit.
        claims: The name of the file of claims, if there was one.
    """

    rows: int
    holdout: float
    claims: str | None


@dataclass(frozen=True)
class Record:
    """What is known of one mixture's fit without its rows.

    Attributes:
        method: `"map"`, `"mle"`, or `"given"` for `with_params`.
        entropy: Minus the log probability of each row's likeliest class, summed.
        covariates: The part of `loglik` that is the covariates' own.
        gain: What one more Newton step promised.
        history: The stage and the objective of each step.
        data: What identifies the rows. Parameters that came without responses have none.
        idle: The weight of the rows left out because they have no exposure and no claim.
        effective: For each term that learns its shape, its effective parameters under its scales.
        runaways: The coefficients whose maximum likelihood estimate is infinite.
    """

    method: str
    seed: int | None = None
    loglik: float = 0.0
    entropy: float = 0.0
    covariates: float = 0.0
    gain: float | None = None
    history: list[tuple[str, float]] = field(default_factory=list)
    data: DataSummary | None = None
    idle: float = 0.0
    effective: dict[str, float] = field(default_factory=dict)
    runaways: list[str] = field(default_factory=list)
    source: Source | None = None

    @property
    def converged(self) -> bool:
        """Whether the gradient has vanished at a finite maximum."""
        return self.gain is not None and self.gain < CONVERGED and not self.runaways

    def require_data(self) -> DataSummary:
        """`data`, which a likelihood needs."""
        if self.data is None:
            raise DataError("These parameters came without responses, so they have no likelihood.")
        return self.data
