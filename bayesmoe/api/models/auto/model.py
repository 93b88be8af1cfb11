"""The model for those who would rather name their columns than describe a model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from bayesmoe.api.models.auto.choices import (
    Fitter,
    choose_amounts,
    choose_counts,
    fit_totals,
    with_reasons,
)
from bayesmoe.api.models.auto.codes import with_codes_pooled
from bayesmoe.api.models.auto.factors import Factors, factor_entries
from bayesmoe.api.models.families import MixtureOfExperts
from bayesmoe.api.models.frequency_severity import FrequencySeverity, Perils
from bayesmoe.api.models.verbs import Chooser, Choosing, prepared
from bayesmoe.api.results.kinds import Fit
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.perils import perils_in
from bayesmoe.data.claims.reading import PolicyKey, Reading, Setting
from bayesmoe.data.columns.checked import (
    UserTable,
    as_frame,
    has_column,
    is_partitioned,
    numbers,
    require_columns,
)
from bayesmoe.errors import DataError, ModelError, each_warning_once
from bayesmoe.estimates.making.balancing import balanced
from bayesmoe.estimates.making.fitting import FitOptions
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.pair import FREQUENCY, SEVERITY, Pair, PairEstimate, require_claims
from bayesmoe.experts import Gamma, Poisson, Tweedie
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Response
from bayesmoe.numerics.seeds import Seed


@dataclass(frozen=True)
class AutoModel(Choosing):
    """The default model, which chooses its distributions by the data. `fit.notes` says how.

    | Tables | Name | It models |
    |---|---|---|
    | policies and claims | `amount` | each policy's count, and each claim's size |
    | policies | `count` and `amount` | the count, and the mean claim, from each row's total |
    | policies | `count` | the count |
    | policies | `amount` | the total |

    Args:
        factors: Such as `"Age, C(Zone), mo(Malus), offset(log(Insured))"`, or a list. Columns and
            `C` of columns go into `auto`. Other terms are used as written; an offset for the
            frequency alone.
        count: The policies' column of numbers of claims. With claims, it is by default counted.
        amount: The claims' column of amounts; with one table, that of each row's total.
        exposure: The policies' column of periods.
        threshold: Where large claims begin, which then get a tail of their own. By default that is
            near the top 2%, and they get one if they need it.
        peril: The claims' column of perils. Each then gets a model of its own, as in `Perils`.
        covered: For a peril, a column of the policies that is true or positive where it is insured.
    """

    factors: str | Sequence[str]
    _: KW_ONLY
    count: str | None = None
    amount: str | None = None
    exposure: str | None = None
    threshold: float | None = None
    peril: str | None = None
    covered: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        factor_entries(self.factors)
        columns = {
            "count": self.count,
            "amount": self.amount,
            "exposure": self.exposure,
            "peril": self.peril,
        }
        for option, name in columns.items():
            if not isinstance(name, str | None):
                raise ModelError(f"`{option}` names a column; {name!r} does not.")
        if not (self.count or self.amount):
            raise ModelError("Name what is to be modelled: a `count`, an `amount`, or both.")
        is_amount = isinstance(self.threshold, Real) and 0 < float(self.threshold) < np.inf
        if not (self.threshold is None or is_amount):
            raise ModelError(f"`threshold` is a positive number, not {self.threshold!r}.")
        if self.covered and not self.peril:
            raise ModelError("`covered` is for several perils. Name the claims' column as `peril`.")
        if self.peril and self.threshold:
            raise ModelError(
                "One `threshold` does not suit every peril. Give each an AutoModel of its own, in "
                "a `Perils`."
            )

    def fit(
        self,
        data: UserTable,
        claims: UserTable | None = None,
        key: PolicyKey = None,
        *,
        weights: str | None = None,
        seed: Seed = None,
        **reading: Setting,
    ) -> Fit:
        """Choose and fit. The result's `model` is what was chosen.

        The arguments mean what they do in `FrequencySeverity.fit`. The `key` also names the
        policyholder, which may be said of one table too.
        """
        chooser, experience = prepared(self, data, claims, weights, Reading.of(key, **reading))
        assert isinstance(chooser, Chooser)
        return chooser.fit(experience, FitOptions(seed=seed))

    def for_tables(self, data: UserTable, claims: UserTable | None, reading: Reading) -> Chooser:
        has_claims = claims is not None
        if is_partitioned(data):
            raise ModelError("AutoModel needs the rows in memory, not in a Dask table.")
        if reading.totals not in (None, not has_claims):
            raise ModelError(
                "AutoModel takes no `totals`. Its `amount` is each claim's size if there is a "
                "table of claims, and else each row's total. Multiply a mean by its count first."
            )
        if has_claims and not self.amount:
            raise ModelError("Name the `amount` of the claims.")
        for option, value in {"threshold": self.threshold, "peril": self.peril}.items():
            if value and not has_claims:
                raise ModelError(f"A `{option}` needs single claims. Pass them as `claims`.")
        if self.peril:
            perils = self._as_perils(as_frame(claims), self.peril)
            chooser = perils.for_tables(data, claims, reading)
            assert isinstance(chooser, Chooser)
            return chooser
        policies = as_frame(data)
        columns = [str(name) for name in policies.columns]
        factors = Factors.read(factor_entries(self.factors), columns)
        count = self.count or (_unused_name("Claims", policies) if has_claims else None)
        outline = _outline(factors, count, self.amount, self.exposure)
        if outline.parts:
            reading = replace(reading, totals=not has_claims)
        return _AutoChooser(outline.to_read(reading, has_claims), factors, self.threshold)

    def _as_perils(self, claims: pd.DataFrame, by: str) -> Perils:
        """This model for each peril that the claims have."""
        names = perils_in(claims, by)
        if not names:
            raise DataError(f"{by} names no peril in any claim.")
        of_one = replace(self, peril=None, covered=None)
        return Perils(dict.fromkeys(names, of_one), by, self.covered)  # type: ignore[arg-type]


@dataclass(frozen=True)
class _AutoChooser(Chooser):
    """Chooses the distributions of one peril."""

    factors: Factors
    threshold: float | None

    @each_warning_once()
    def estimate(self, experience: Experience, options: FitOptions) -> Estimate:
        if isinstance(self.outline, Description):
            factors = with_codes_pooled(self.factors, self.outline, experience, options)
            return balanced(self._of_period(self.outline, factors, experience, options))
        pair = self._pair
        sizes = Fitter(pair.amount, pair.size, require_claims(experience.parts[SEVERITY]), options)
        factors = with_codes_pooled(
            self.factors, pair.frequency, experience.parts[FREQUENCY], options
        )
        severity, threshold = choose_amounts(sizes, factors.of_claim(), self.threshold)
        frequency = self._of_period(pair.frequency, factors, experience.parts[FREQUENCY], options)
        return balanced(self._joined(frequency, severity, experience), threshold)

    @property
    def _pair(self) -> Pair:
        assert isinstance(self.outline, Pair)
        return self.outline

    def _joined(
        self, frequency: MixtureEstimate, severity: MixtureEstimate, experience: Experience
    ) -> PairEstimate:
        pair = replace(self._pair, frequency=frequency.model, severity=severity.model)
        return PairEstimate(pair, frequency, severity, experience.notes, experience)

    def _of_period(
        self, outline: Description, factors: Factors, rows: Experience, options: FitOptions
    ) -> MixtureEstimate:
        """The estimate of a period's count, or of its total."""
        (name,) = outline.outcome_columns
        require_columns(rows.frame, outline.columns)
        if not np.any(rows.weights * numbers(rows.frame, name) > 0):
            raise DataError(f"{name} is never above 0, so there is no claim to learn a price from.")
        fitter = Fitter(name, outline.responses[name], rows, options)
        choose = choose_counts if outline.counts else fit_totals
        leaf = choose(fitter, factors)
        return with_reasons(leaf, *leaf.record.choices, *factors.notes)


def _outline(
    factors: Factors, count: str | None, amount: str | None, exposure: str | None
) -> Model:
    """The simplest model of these columns."""
    formula = factors.of_period(pairs=False)
    if count is None:
        return MixtureOfExperts({str(amount): Response(Tweedie(mean=formula), exposure)})
    frequency = MixtureOfExperts({count: Response(Poisson(mean=formula), exposure)})
    if amount is None:
        return frequency
    return FrequencySeverity(frequency, MixtureOfExperts({amount: Gamma(mean=factors.of_claim())}))


def _unused_name(name: str, table: pd.DataFrame) -> str:
    """`name`, with as many underscores after it as tell it from the table's columns."""
    while has_column(table, name):
        name += "_"
    return name
