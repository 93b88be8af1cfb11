"""Models of counts and sizes: of one peril, and of the sum of several."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from bayesmoe.api.models.verbs import (
    Chooser,
    Choosing,
    UserInit,
    as_init,
    observed,
    observed_if_possible,
    outline_of,
    prepared,
    warn_and_wrap,
)
from bayesmoe.api.results.kinds import Fit, Posterior
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.reading import PolicyKey, Reading, Setting
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import DataError, ModelError, each_warning_once
from bayesmoe.estimates.making.fitting import FitOptions, fit_model
from bayesmoe.estimates.making.given import ModelParams, at_params, from_priors
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.pair import SEVERITY, Pair
from bayesmoe.estimates.nodes.perils import PerilEstimate, PerilSum
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.parallel import Executor
from bayesmoe.numerics.seeds import Seed


class TwoTableVerbs(Model):
    """What a model of counts and sizes does with policies and their claims."""

    def join(
        self,
        policies: UserTable,
        claims: UserTable,
        key: PolicyKey = None,
        **reading: Setting,
    ) -> pd.DataFrame:
        """The policies with their count and their mean claim; of several perils, their total.

        See `fit` for the arguments.
        """
        model = self.to_read(Reading.of(key, **reading), claims is not None)
        return observed(model, policies, claims, None).frame

    def fit(
        self,
        data: UserTable,
        claims: UserTable | None = None,
        key: PolicyKey = None,
        *,
        weights: str | None = None,
        method: str = "map",
        init: UserInit = None,
        starts: int | None = None,
        seed: Seed = None,
        executor: Executor = None,
        algorithm: str = "auto",
        **reading: Setting,
    ) -> Fit:
        """Fit every part. One error lists every way in which the two tables disagree.

        A result's `model` remembers how it read the tables, as the default.

        Args:
            data: The policies. If they lack the count's column, it is counted from the claims.
            claims: A row per claim, which takes its policy's covariates. Without it, `data` holds
                the amount too: a mean if the severity is `averaged`.
            key: As in `Reading`.
            weights: The policies' column of frequency weights.
            method: As in `MixtureOfExperts.fit`.
            init: As there, for both parts; an earlier result of two parts; or a dict by part.
            starts: As there.
            seed: As there.
            executor: As there.
            algorithm: As there.
            reading: The other keywords of `Reading`, such as `totals`, `orphans` and `date`.
        """
        options = FitOptions(method, as_init(init), starts, seed, executor, algorithm)
        model, experience = prepared(self, data, claims, weights, Reading.of(key, **reading))
        if isinstance(model, Chooser):
            return model.fit(experience, options)
        return warn_and_wrap(fit_model(model, experience, options))

    def with_params(
        self,
        params: ModelParams,
        data: UserTable,
        weights: str | None = None,
        *,
        claims: UserTable | None = None,
        key: PolicyKey = None,
        **reading: Setting,
    ) -> Fit:
        """A `Fit` at given values: a dict with the `params` of each part, by its name.

        `data` supplies levels and knots, and responses are optional. `reading` takes `fit`'s
        keywords for reading the tables, such as `totals` and `orphans`.
        """
        model = self.to_read(Reading.of(key, **reading), claims is not None)
        return Fit(at_params(model, observed_if_possible(model, data, claims, weights), params))

    def sample_prior(
        self,
        data: UserTable,
        draws: int = 1000,
        seed: Seed = None,
        *,
        claims: UserTable | None = None,
        key: PolicyKey = None,
        **reading: Setting,
    ) -> Posterior:
        """Draws from the parts' priors alone, with a posterior's `simulate`, `predict` and plots.

        `data` and any `claims` supply the levels, and the scale on which default priors are set.
        `reading` is as in `with_params`.
        """
        model = self.to_read(Reading.of(key, **reading), claims is not None)
        rows = observed_if_possible(model, data, claims, None)
        return Posterior(from_priors(model, rows, draws, seed))


@dataclass(frozen=True, repr=False)
class FrequencySeverity(Pair, TwoTableVerbs):
    """Two models, each of one response, whose result prices a period's total.

    The severity may be regressed on the count. For classes that both share, fit one
    `MixtureOfExperts` to the table that `join` gives.
    """


@dataclass(frozen=True, repr=False, eq=False)
class Perils(PerilSum, TwoTableVerbs, Choosing):
    """Each peril is fitted on the policies that cover it. Forecasts are of the sum.

    Args:
        perils: For each peril's name, a `FrequencySeverity` or an `AutoModel`.
        by: The column of the claims that names the peril.
        covered: For a peril, a column of the policies that is true or positive where it is
            insured. Every policy covers the others.
    """

    def __post_init__(self) -> None:
        self.spell_names()
        if not self._chooses:
            super().__post_init__()

    @property
    def _chooses(self) -> bool:
        return any(isinstance(model, Choosing) for model in self.perils.values())

    @property
    def parts(self) -> dict[str, Model]:
        if self._chooses:
            raise ModelError("An AutoModel has not chosen yet. Use the `model` of its fit.")
        return super().parts

    def for_tables(
        self, data: UserTable, claims: UserTable | None, reading: Reading
    ) -> Chooser | Model:
        if not self._chooses:
            return self.to_read(reading, claims is not None)
        outlines: dict[str, Pair] = {}
        choosers = {}
        for name, model in self.perils.items():
            ready = (
                model.for_tables(data, claims, reading) if isinstance(model, Choosing) else model
            )
            outlines[name] = outline_of(ready)  # type: ignore[assignment]
            if isinstance(ready, Chooser):
                choosers[name] = ready
        outline = replace(self, perils=outlines).to_read(reading, claims is not None)
        return _PerilChooser(outline, choosers)


@dataclass(frozen=True)
class _PerilChooser(Chooser):
    """The perils that have no `choosers` are fitted as they stand in the outline."""

    outline: Perils
    choosers: Mapping[str, Chooser]

    @each_warning_once()
    def estimate(self, experience: Experience, options: FitOptions) -> Estimate:
        def of_peril(name: str, pair: Model, rows: Experience) -> Estimate:
            if name not in self.choosers:
                return fit_model(pair, rows, options)
            if not rows.parts[SEVERITY].weights.sum():
                raise DataError(
                    "It has no claim in the policies and periods that are fitted. Take its other "
                    "claims out of the table, or count them with another peril's."
                )
            return replace(self.choosers[name], outline=pair).estimate(rows, options)

        return PerilEstimate.of(self.outline, experience, of_peril)
