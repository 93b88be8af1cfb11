"""How a user's policies and claims are read. It imports no pandas, so that `--help` is instant."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from bayesmoe.errors import ModelError, as_names, did_you_mean, require_choice

#: The column, or columns, that tie a claim to its policy.
type PolicyKey = str | Sequence[str] | None
#: The value of a keyword of `Reading`.
type Setting = str | Sequence[str] | bool | None


def _columns(flag_help: str) -> Any:
    """A keyword that names one column or several."""
    return field(default=(), metadata={"help": flag_help, "metavar": "COLUMNS"})


def _column(flag_help: str) -> Any:
    return field(default=None, metadata={"help": flag_help, "metavar": "COLUMN"})


def _choice(flag_help: str, *choices: str) -> Any:
    return field(default=None, metadata={"help": flag_help, "choices": choices})


@dataclass(frozen=True)
class Reading:
    """The keywords that say what the tables hold, and what settles each mismatch between them.

    Every verb that reads policies and claims takes them, and `bayesmoe fit` has a flag for each but
    `totals`. One that is left out keeps the model's own setting.

    Attributes:
        key: The column, or columns, that both tables share. In any order, they also name the
            policyholder, which may be said of one table too.
        totals: Whether the amount in a table of policies is each one's total, and not its mean.
        blanks: What an empty count or total means: `"zero"` or `"unknown"`.
        orphans: `"drop"` leaves out the claims that have no policy, no period in it, or a peril
            that is not covered or not modelled.
        counts: Where a count is not the number of claims listed, `"claims"` counts those and
            `"policies"` keeps it.
        non_positive: `"drop"` does not count claims whose amount is 0 or negative.
        date: The claims' column of dates. Each goes to its policy's row that holds that date.
        period: For `date`, the policies' column of calendar years, or their (start, end).
        claim: The claims' rows that share this column, or these, are one claim's payments, and are
            added up.
    """

    key: tuple[str, ...] = _columns("What ties a claim to its policy: 'PolicyID, Year'.")
    totals: bool | None = None
    blanks: str | None = _choice("What an empty count or total means.", "zero", "unknown")
    orphans: str | None = _choice("For claims with no policy, period or cover.", "error", "drop")
    counts: str | None = _choice("Which to believe if they differ.", "error", "claims", "policies")
    non_positive: str | None = _choice("For amounts of 0 or less.", "error", "drop")
    date: str | None = _column("A claim's date, which finds its policy's period.")
    period: tuple[str, ...] = _columns("A policy's calendar year, or its dates: 'Start, End'.")
    claim: tuple[str, ...] = _columns("What the payments and recoveries of one claim share.")

    @classmethod
    def of(cls, key: PolicyKey = None, **keywords: Setting) -> "Reading":
        """From a user's keywords, which are checked."""
        known = {keyword.name: keyword for keyword in fields(cls)}
        settings: dict[str, Any] = {}
        for name, value in (keywords | {"key": key}).items():
            if name not in known:
                raise ModelError(
                    f"Unknown keyword {name!r}.{did_you_mean(name, list(known))} Beside those in "
                    f"its signature, the call takes: {', '.join(known)}."
                )
            if value is not None and "choices" in known[name].metadata:
                require_choice(f"`{name}`", value, known[name].metadata["choices"])
            settings[name] = as_names(value) if known[name].default == () else value
        return cls(**settings)

    @property
    def given(self) -> dict[str, Any]:
        """The keywords that are set."""
        return {name: value for name, value in vars(self).items() if value not in (None, ())}

    @property
    def for_two_parts(self) -> list[str]:
        """The keywords that are set, and that mean something only to a frequency–severity model."""
        given = [name for name, value in vars(self).items() if value and value != "error"]
        return [name for name in given if name not in ("key", "blanks")]

    def updated(self, newer: "Reading") -> "Reading":
        """These settings, with those that a `newer` has in their place."""
        merged = replace(self, **newer.given)
        if bool(merged.date) != bool(merged.period):
            raise ModelError(
                "Give both `date`, the claims' column, and `period`, the policies'. If the claims "
                "already name their period, add that column to `key` instead."
            )
        if len(merged.period) > 2:
            raise ModelError("`period` is a column of years, or two of dates: start and end.")
        return merged
