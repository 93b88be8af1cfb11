"""What a fit keeps of its making."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from bayesmoe.errors import DataError
from bayesmoe.inference.optimising.bfgs import CONVERGED
from bayesmoe.likelihood.evaluation.likelihood import DataSummary


@dataclass(frozen=True)
class Source:
    """How the command line used its files.

    Attributes:
        rows: The number of rows in the file of policies.
        holdout: The share of them that was kept out of the fit.
        claims: The name of the file of claims, if there was one.
        policyholder: The column by which whole policyholders were held out, if any.
        period, holdout_from: A column of periods, and the first of them that was held out, if any.
    """

    rows: int
    holdout: float
    claims: str | None
    policyholder: str | None = None
    period: str | None = None
    holdout_from: str | None = None

    @property
    def holds_out(self) -> bool:
        return bool(self.holdout or self.holdout_from)


@dataclass(frozen=True)
class Balance:
    """How a fit's level was moved, so that its premiums add up to its losses.

    Attributes:
        shift: The logarithm of the factor.
        error: The standard error of the losses' total, as a share of it.
        cap: Up to which each claim counted, if there was any limit.
        of: Which losses: this mixture's own, those of the whole model that it is a part of, or
            what large claims cost above the cap.
    """

    shift: float
    error: float
    cap: float | None
    of: Literal["own", "whole", "tail"]

    def __str__(self) -> str:
        factor = f"multiplied by {math.exp(self.shift):.3f}"
        if self.of == "tail":
            return f"The tail is {factor}, so that large claims cost what they did."
        capped = f", with each claim capped at {self.cap:,.0f}" if self.cap else ""
        return f"Premiums are {factor}, so that they add up to the fitted losses{capped}."


@dataclass(frozen=True)
class Record:
    """What is known of one mixture's fit without its rows.

    Attributes:
        method: `"map"`, `"mle"`, or `"given"` for `with_params`.
        entropy: Minus the log probability of each row's likeliest class, summed.
        covariates: The part of `loglik` that is the covariates' own.
        gain: The rise in the objective that one more Newton step predicted.
        history: The stage and the objective of each step.
        data: What identifies the rows. Parameters that came without responses have none.
        idle: The weight of the rows left out because they have no exposure and no claim.
        effective: For each term that learns its shape, its effective parameters under its scales.
        runaways: The coefficients whose maximum likelihood estimate is infinite (separation).
        scatter: If its rows had quasi-likelihood weights, their overdispersion ratio.
        choices: What `AutoModel` chose for it, and why.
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
    scatter: float | None = None
    balance: Balance | None = None
    choices: list[str] = field(default_factory=list)

    def to_plain(self) -> dict[str, Any]:
        """The record as JSON, where `data` is called `census`."""
        plain = asdict(self)
        plain["census"] = plain.pop("data")
        return plain

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Record":
        fields = dict(plain)
        data, source, balance = (fields.pop(name, None) for name in ("census", "source", "balance"))
        return cls(
            **fields,
            data=data and DataSummary(**data),
            source=source and Source(**source),
            balance=balance and Balance(**balance),
        )

    @property
    def converged(self) -> bool:
        """Whether the gradient has vanished at a finite maximum."""
        return self.gain is not None and self.gain < CONVERGED and not self.runaways

    def notes(self, response: str) -> tuple[str, ...]:
        """What the user should know of how the fit to this response was made."""
        notes = list(self.choices)
        if self.scatter:
            notes.append(
                f"{response} has {self.scatter:.1f} times the variance that its distribution gives "
                "it. So its rows count for less, in what terms learn and in the intervals."
            )
        if self.balance:
            notes.append(str(self.balance))
        return tuple(notes)

    def require_data(self) -> DataSummary:
        """`data`, which a likelihood needs."""
        if self.data is None:
            raise DataError("These parameters came without responses, so they have no likelihood.")
        return self.data
