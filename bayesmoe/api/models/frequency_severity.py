"""A model of the number of claims beside a model of their size."""

from dataclasses import dataclass
from typing import Unpack

import pandas as pd

from bayesmoe.api.models.verbs import UserInit, announced, as_init, observed, observed_if_possible
from bayesmoe.api.results.kinds import Fit, Posterior
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.estimates.making.fitting import FitOptions, fit_model
from bayesmoe.estimates.making.given import ModelParams, at_params, from_priors
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.pair import Pair
from bayesmoe.likelihood.description.reading import PolicyKey, Reading, set_to_read
from bayesmoe.numerics.parallel import Executor
from bayesmoe.numerics.seeds import Seed


class TwoTableVerbs(Model):
    """What a model of counts and sizes does with policies and their claims."""

    def join(
        self,
        policies: UserTable,
        claims: UserTable,
        key: PolicyKey = None,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """The policies with their count and their mean claim; of several perils, their total.

        See `fit` for the arguments.
        """
        model = set_to_read(self, claims is not None, key, reading)
        return observed(model, policies, claims, None).frame

    def fit(
        self,
        data: UserTable,
        claims: UserTable | None = None,
        key: PolicyKey = None,
        *,
        totals: bool | None = None,
        blanks: str | None = None,
        orphans: str | None = None,
        counts: str | None = None,
        non_positive: str | None = None,
        date: str | None = None,
        period: PolicyKey = None,
        claim: PolicyKey = None,
        weights: str | None = None,
        method: str = "map",
        init: UserInit = None,
        starts: int | None = None,
        seed: Seed = None,
        executor: Executor = None,
        algorithm: str = "auto",
    ) -> Fit:
        """Fit every part. One error lists every way in which the two tables disagree.

        A result's `model` remembers how it read the tables, as the default.

        Args:
            data: The policies. If they lack the count's column, it is counted from the claims.
            claims: A row per claim, which takes its policy's covariates. Without it, `data` holds
                the amount too: a mean if the severity is `averaged`.
            key: The column, or columns, that both tables share. Rows that share the first are one
                policyholder's, which may be said of one table too.
            totals: The amount in `data` is each policy's total.
            blanks: What an empty count or total means: `"zero"` or `"unknown"`.
            orphans: `"drop"` leaves out the claims that have no policy, no period in it, or a
                peril that is not covered or not modelled.
            counts: Where a count is not the number of claims listed, `"claims"` counts those and
                `"policies"` keeps it.
            non_positive: `"drop"` does not count claims whose amount is 0 or negative.
            date: The claims' column of dates. Each goes to its policy's row that holds that date.
            period: For that, the policies' column of calendar years, or their (start, end).
            claim: The claims' rows that share this column, or these, are one claim's payments, and
                are added up.
            weights: The policies' column of frequency weights.
            method: As in `MixtureOfExperts.fit`.
            init: As there, for both parts; an earlier result of two parts; or a dict by part.
            starts: As there.
            seed: As there.
            executor: As there.
            algorithm: As there.
        """
        options = FitOptions(method, as_init(init), starts, seed, executor, algorithm)
        reading = Reading(
            totals=totals,
            blanks=blanks,
            orphans=orphans,
            counts=counts,
            non_positive=non_positive,
            date=date,
            period=period,
            claim=claim,
        )
        return self._fitted(data, claims, key, weights, reading, options)

    def _fitted(
        self,
        data: UserTable,
        claims: UserTable | None,
        key: PolicyKey,
        weights: str | None,
        reading: Reading,
        options: FitOptions,
    ) -> Fit:
        model = set_to_read(self, claims is not None, key, reading)
        return announced(fit_model(model, observed(model, data, claims, weights, key), options))

    def with_params(
        self,
        params: ModelParams,
        data: UserTable,
        weights: str | None = None,
        *,
        claims: UserTable | None = None,
        key: PolicyKey = None,
        **reading: Unpack[Reading],
    ) -> Fit:
        """A `Fit` at given values: a dict with the `params` of each part, by its name.

        `data` supplies levels and knots, and responses are optional. `reading` takes `fit`'s
        keywords for reading the tables, such as `totals` and `orphans`.
        """
        model = set_to_read(self, claims is not None, key, reading)
        return Fit(at_params(model, observed_if_possible(model, data, claims, weights), params))

    def sample_prior(
        self,
        data: UserTable,
        draws: int = 1000,
        seed: Seed = None,
        *,
        claims: UserTable | None = None,
        key: PolicyKey = None,
        **reading: Unpack[Reading],
    ) -> Posterior:
        """Draws from the parts' priors alone, with a posterior's `simulate`, `predict` and plots.

        `data` and any `claims` supply the levels, and the scale on which default priors are set.
        `reading` is as in `with_params`.
        """
        model = set_to_read(self, claims is not None, key, reading)
        rows = observed_if_possible(model, data, claims, None)
        return Posterior(from_priors(model, rows, draws, seed))


@dataclass(frozen=True, repr=False)
class FrequencySeverity(Pair, TwoTableVerbs):
    """Two models, each of one response, whose result prices a period's total.

    The severity may be regressed on the count. For classes that both share, fit one
    `MixtureOfExperts` to the table that `join` gives.
    """
