"""Telling a model how to read a user's policies and claims."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

from bayesmoe.data.claims.matching import Matching
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.pair import Pair
from bayesmoe.likelihood.description.perils import PerilSum

#: The column, or columns, that tie a claim to its policy.
type PolicyKey = str | Sequence[str] | None


class Reading(TypedDict, total=False):
    """The keywords of `FrequencySeverity.fit` that say what the tables hold."""

    totals: bool | None
    blanks: str | None
    orphans: str | None
    counts: str | None
    non_positive: str | None
    date: str | None
    period: PolicyKey
    claim: PolicyKey


def policyholder_column(key: PolicyKey) -> str | None:
    """The first column of a key. Rows that share it are one policyholder's."""
    return next(iter(Matching(key or ()).key), None)


def set_to_read[M: Model](model: M, has_claims: bool, key: PolicyKey, reading: Reading) -> M:
    """The model with this key and these settings in place of its own, where they are given."""
    for name in reading:
        require_choice("keyword", name, Reading.__annotations__)
    if isinstance(model, PerilSum):
        pairs = {
            name: set_to_read(pair, has_claims, key, reading) for name, pair in model.parts.items()
        }
        return replace(model, perils=pairs)  # type: ignore[arg-type]
    if not isinstance(model, Pair):
        given = [name for name, value in reading.items() if value and name != "blanks"]
        if given:
            raise ModelError(
                f"`{given[0]}` is for a model of a count and its claims' size, such as a "
                "FrequencySeverity. This model has one part."
            )
        return _with_blanks(model, reading.get("blanks"))
    matching = replace(
        model.matching,
        key=key or model.matching.key,
        orphans=reading.get("orphans") or model.matching.orphans,
        counts=reading.get("counts") or model.matching.counts,
        non_positive=reading.get("non_positive") or model.matching.non_positive,
        date=reading.get("date") or model.matching.date,
        period=reading.get("period") or model.matching.period,
        claim=reading.get("claim") or model.matching.claim,
    )
    if not has_claims and (reading.get("date") or reading.get("claim")):
        raise ModelError("`date` and `claim` are columns of the claims. Pass those as `claims`.")
    totals = reading.get("totals")
    totals = model.totals if totals is None else totals
    severity = model.severity
    if totals and not has_claims:  # a total over its count is a mean of that many claims
        averaged = replace(model.size, averaged=model.count)
        severity = severity.replace(responses={model.amount: averaged})
    frequency = _with_blanks(model.frequency, reading.get("blanks"))
    return replace(model, frequency=frequency, severity=severity, matching=matching, totals=totals)


def _with_blanks[M: Model](model: M, blanks: str | None) -> M:
    """A mixture in which an empty count or total has this meaning, if one is given."""
    if blanks is None:
        return model
    assert isinstance(model, Description)
    changed = {
        key: replace(model.responses[key], blanks=blanks)
        for key in model.outcomes
        if model.responses[key].may_be_claimless
    }
    if not changed:
        raise ModelError("`blanks` is for a count, or for a total that may be 0. This has neither.")
    return model.replace(responses=model.responses | changed)
