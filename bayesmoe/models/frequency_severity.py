"""A model of the number of claims beside a model of their size."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayesmoe.data.joining import Matching
from bayesmoe.errors import DataError
from bayesmoe.results.paired import PairedFit
from bayesmoe.results.reported import as_reported
from bayesmoe.spec.pair import Pair, Tables


@dataclass(frozen=True, repr=False)
class FrequencySeverity(Pair):
    """Two models, each of one response, whose result prices a period's total.

    The severity may be regressed on the count. For classes that both share, fit one
    `MixtureOfExperts` to the table that `join` gives.
    """

    def join(self, policies: Any, claims: Any, key: Any = None, **settling: str) -> pd.DataFrame:
        """The policies with their count and their mean claim. See `fit` for the arguments."""
        matching = replace(self.matching, key=key or self.matching.key, **settling)
        return replace(self, matching=matching).tables(policies, claims).policies

    def fit(
        self,
        data: Any,
        claims: Any = None,
        key: Any = None,
        *,
        totals: bool = False,
        orphans: str = "error",
        counts: str = "error",
        non_positive: str = "error",
        weights: str | None = None,
        **options: Any,
    ) -> PairedFit:
        """Fit both parts. One error lists every way in which the two tables disagree.

        Args:
            data: The policies. If they lack the count's column, it is counted from the claims.
            claims: A row per claim, which takes its policy's covariates. Without it, `data` holds
                the amount too: a mean if the severity is `averaged`.
            key: The column, or columns, that both tables share.
            totals: The amount in `data` is each policy's total.
            orphans: `"drop"` leaves out the claims that have no policy.
            counts: Where a count is not the number of claims listed, `"claims"` counts those and
                `"policies"` keeps it.
            non_positive: `"drop"` does not count claims whose amount is 0 or negative.
            weights: The policies' column of frequency weights.
            options: `method`, `starts`, `seed` and `executor`, as in `MixtureOfExperts.fit`.
        """
        severity = self.severity
        if totals and claims is None:
            severity = severity.replace(
                responses={self.amount: replace(self.size, averaged=self.count)}
            )
        model = replace(
            self,
            severity=severity,
            matching=Matching(key, orphans, counts, non_positive),
            totals=totals,
        )
        return model._fit_tables(model.tables(data, claims, weights), weights, **options)

    def _fit_tables(self, tables: Tables, weights: str | None, **options: Any) -> PairedFit:
        if not len(tables.sizes):
            raise DataError("There is no claim to fit a severity to.")
        sizes = self.severity.fit(tables.sizes, weights, **options)
        frequency, policies = as_reported(self.frequency, sizes, tables.policies)
        numbers = frequency.fit(policies, weights, **options)
        return PairedFit(self, numbers, sizes, tuple(tables.notes), tables)
