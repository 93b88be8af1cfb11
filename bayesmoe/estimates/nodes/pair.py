"""The node that joins a count with the size of its claims: its model, draws and estimate.

The frequency models ground-up claims. Under a truncated severity its fit sees only the reported
claims, so each policy's exposure is thinned by the probability of the truncation window.
"""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.claims.matching import ClaimColumns, Matched, match_claims
from bayesmoe.data.claims.perils import Peril, covering, peril_codes
from bayesmoe.data.claims.reading import Reading
from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.checked import (
    column,
    describe_rows,
    has_column,
    numbers,
    refuse,
    require_columns,
    with_columns,
)
from bayesmoe.data.columns.privacy import without_rows_named
from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import (
    DataError,
    ModelError,
    Problems,
    already_checked,
    each_warning_once,
    require_choice,
)
from bayesmoe.estimates.nodes.estimate import DrawPicker, Estimate, LeafMaker, MixtureEstimate
from bayesmoe.estimates.nodes.saved import Groups, Plain, SavedFile, model_class
from bayesmoe.experts import Expert
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.cover import Cover, ForecastRequest, LayerTerms, RowLayer
from bayesmoe.forecasts.draws import Draws, ModelDraws
from bayesmoe.forecasts.measures import Forecast
from bayesmoe.forecasts.mixture_draws import MixtureDraws, blank_rows
from bayesmoe.forecasts.one_mixture import (
    MixtureConditional,
    paid,
    read_conditional,
    with_any_count,
)
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.targets import Target, names_of, regressed_count
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description import text
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import CountAndSize, Model
from bayesmoe.likelihood.description.response import Key, Response
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.schema.observations import window
from bayesmoe.numerics.arrays import Array

FREQUENCY, SEVERITY = "frequency", "severity"

_SHARE_COLUMN = "share reported"  # stands in for the exposure of a count that has none
#: Each draw's share of reported claims is averaged over this many, to bound draws × policies.
_SAMPLED_POLICIES = 2000


@dataclass(frozen=True, repr=False)
class Pair(CountAndSize):
    """Independent models of the number of claims and of their size."""

    frequency: Description
    severity: Description
    reading: Reading = field(default=Reading(), kw_only=True)
    peril: Peril = field(default=Peril(), kw_only=True)

    def __post_init__(self) -> None:
        for name, part in self.parts.items():
            one_response = isinstance(part, Description) and len(part.responses) == 1
            if not one_response or len(part.priced_columns) != 1:
                raise ModelError(
                    f"The {name} is a model of one response, such as LRMoE({{'y': Gamma()}})."
                )
        if not self.frequency.counts or self.count == self.amount:
            raise ModelError(
                f"The frequency comes first, and {self.count} is no count of {self.amount}."
            )
        if self.size.exposure or self.size.claims not in (None, self.count):
            raise ModelError(
                f"{self.amount} is the size of one of {self.count}, so it takes no exposure and "
                "no other count."
            )
        if self.amount in self.frequency.columns:
            raise ModelError(
                f"The frequency cannot read {self.amount}, which a quote does not have."
            )

    def __repr__(self) -> str:
        return f"Frequency: {self.frequency}\nSeverity: {self.severity}"

    @property
    def parts(self) -> dict[str, Model]:
        return {FREQUENCY: self.frequency, SEVERITY: self.severity}

    @property
    def count(self) -> str:
        return self.frequency.outcome_columns[0]

    @property
    def amount(self) -> str:
        return self.severity.outcome_columns[0]

    @property
    def size(self) -> Response:
        return self.severity.responses[self.amount]

    @property
    def responses(self) -> dict[Key, Response]:
        """The count, and the amount as per claim."""
        size = replace(self.size, per_claim=self.count)
        if self.totals:
            size = replace(size, blanks=self.frequency.responses[self.count].blanks)
        return self.frequency.responses | {self.amount: size}

    @property
    def rating_factors(self) -> list[str]:
        factors = dict.fromkeys(self.frequency.rating_factors + self.severity.rating_factors)
        return [name for name in factors if name != self.count]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.frequency.columns + self.severity.columns))

    def read_by(self, key: Key) -> list[str]:
        part = self.frequency if key == self.count else self.severity
        return part.rating_factors

    def replace(self, **changes: Description) -> Self:
        """A model like this one, with another `frequency` or `severity`."""
        for name in changes:
            require_choice("part of a model", name, self.parts)
        frequency = changes.get(FREQUENCY, self.frequency)
        severity = changes.get(SEVERITY, self.severity)
        return replace(self, frequency=frequency, severity=severity)

    def with_part(self, name: str, part: Model) -> Self:
        assert isinstance(part, Description)
        return self.replace(**{name: part})

    def to_read(self, reading: Reading, has_claims: bool) -> Self:
        merged = replace(
            self.reading.updated(reading), blanks=None
        )  # the count's response has that
        if not has_claims and (reading.date or reading.claim):
            raise ModelError(
                "`date` and `claim` are columns of the claims. Pass those as `claims`."
            )
        severity = self.severity
        if merged.totals and not has_claims:  # a total over its count is a mean of that many claims
            averaged = replace(self.size, averaged=self.count)
            severity = severity.replace(responses={self.amount: averaged})
        frequency = self.frequency.to_read(Reading(blanks=reading.blanks), has_claims=False)
        return replace(self, frequency=frequency, severity=severity, reading=merged)

    @property
    def claim_columns(self) -> ClaimColumns:
        """What the pair reads of the policies and of the claims."""
        reading = replace(self.reading, blanks=self.frequency.responses[self.count].blanks)
        return ClaimColumns(self.count, self.amount, self._must_be_positive, reading, self.peril)

    @property
    def _must_be_positive(self) -> bool:
        return not any(expert.covers(np.zeros(1))[0] for expert in self.size.listed)

    def rows_of(self, name: str, rows: Experience) -> Experience:
        """The rows of one part.

        Rows that were never split may be quotes, claims or policies. Each is then a row of either
        part, and a policy's total is turned into its mean claim.
        """
        if rows.parts:
            return rows.parts[name]
        recorded = has_column(rows.frame, self.count) and has_column(rows.frame, self.amount)
        if name == SEVERITY and recorded:
            of_policies = self.totals or np.any(numbers(rows.frame, self.count) == 0)
            if of_policies:
                rows = rows.with_columns({self.amount: self._mean_claims(rows.frame)})
        return rows.as_part()

    def split(self, policies: Experience, claims: pd.DataFrame | None) -> Experience:
        """The policies with their count and amount, and the rows of the two parts.

        The severity's rows are the claims. Where it is `averaged`, or there is no table of claims,
        they are the policies that have any.
        """
        # A policy that does not cover the peril has no claims, which says nothing of its risk.
        peril = self.peril
        if has_column(policies.frame, peril.covered):
            uncovered = ~covering(policies.frame, peril.covered)
            advice = f"Pass just the policies where {peril.covered} is true or positive."
            refuse(policies.frame.index, uncovered, f"{peril.name} is not covered", advice)
        if claims is None:
            policies = replace(policies, frame=self.with_blanks_read(policies.frame))
            return self._split_one_table(self._without_nil_claims(policies))
        if peril.by and peril.name and has_column(claims, peril.by):
            claims = claims[peril_codes(claims, peril.by, [peril.name]) == 0]
        (found,) = match_claims(policies.frame, claims, [self.claim_columns])
        return self.with_claims(policies.with_key(self.reading.key), found)

    def with_claims(self, policies: Experience, found: Matched) -> Experience:
        """The same as `split`, given the claims that were `found` for these policies."""
        recorded = {self.count: found.count, self.amount: self._amounts_by_policy(found)}
        policies = replace(policies.with_columns(recorded), notes=tuple(found.notes))
        if self.size.averaged:
            return self._split_one_table(policies)
        sizes = policies.as_part(found.owner, self._claims_with_covariates(policies, found))
        return replace(policies, parts={FREQUENCY: policies.as_part(), SEVERITY: sizes})

    def _amounts_by_policy(self, found: Matched) -> Array:
        """Each policy's total if `totals`, and else its mean claim, which is NaN without one."""
        policy_count = len(found.count)
        paid = np.bincount(found.owner, numbers(found.claims, self.amount), policy_count)
        with np.errstate(invalid="ignore"):
            means = paid / np.bincount(found.owner, minlength=policy_count)
        if self.totals:
            return np.where(found.count == 0, 0.0, means * found.count)
        return np.where(found.count == 0, np.nan, means)

    def _claims_with_covariates(self, policies: Experience, found: Matched) -> pd.DataFrame:
        """The claims with their policies' columns.

        A column of the observation, such as a deductible, is the claim's own where it has one. A
        rating factor is the policy's.
        """
        inherited = policies.frame.iloc[found.owner].set_axis(found.claims.index)
        inherited.attrs = policies.frame.attrs | found.claims.attrs
        of_observation = {self.amount, *self.size.columns} - {self.count}
        claims_own = {
            name: column(found.claims, name).array
            for name in [*self.severity.columns, self.amount]
            if has_column(found.claims, name)
            and (name in of_observation or not has_column(inherited, name))
        }
        return with_columns(inherited, claims_own)

    def _without_nil_claims(self, policies: Experience) -> Experience:
        """One table's policies, less the claims of those that were paid nothing."""
        require_columns(policies.frame, self.outcome_columns)
        counts = numbers(policies.frame, self.count)
        amounts = numbers(policies.frame, self.amount)
        nil = (counts > 0) & (amounts <= 0) & self._must_be_positive
        if not nil.any():
            return policies
        problem = f"{self.amount} is 0 or negative although {self.count} is not 0"
        if self.reading.non_positive != "drop":
            advice = "`non_positive='drop'` does not count those claims."
            refuse(policies.frame.index, nil, problem, advice)
        note = (
            f"{problem} in {describe_rows(policies.frame.index, nil)}, with "
            f"{amounts[nil].sum():,.2f} of claims. They are not counted as claims."
        )
        zeroed = {self.count: np.where(nil, 0, counts), self.amount: np.where(nil, 0, amounts)}
        return replace(policies.with_columns(zeroed), notes=(note,))

    def _split_one_table(self, policies: Experience) -> Experience:
        """The same as `split`, for policies that hold their own count and amount."""
        means = self._mean_claims(policies.frame)
        owner = np.flatnonzero(numbers(policies.frame, self.count) > 0)
        sizes = policies.as_part(owner).with_columns({self.amount: means[owner]})
        return replace(policies, parts={FREQUENCY: policies.as_part(), SEVERITY: sizes})

    def _mean_claims(self, policies: pd.DataFrame) -> Array:
        """Each policy's mean claim, or NaN without one. The severity must be able to read it."""
        counts = numbers(policies, self.count)
        amounts = numbers(policies, self.amount)
        paid_without_claim = (counts == 0) & (np.abs(amounts) > 0)
        refuse(
            policies.index, paid_without_claim, f"{self.amount} is not 0 although {self.count} is"
        )
        if not (self.size.averaged or self.size.per_claim) and np.any(counts > 1):
            raise DataError(
                f"Some policies have several claims, so say what {self.amount} holds: pass the "
                "`claims` themselves, or `totals=True`, or declare it with "
                f"averaged={self.count!r}."
            )
        if self.totals:
            return amounts / np.where(counts == 0, np.nan, counts)
        return np.where(counts == 0, np.nan, amounts)


def require_claims(sizes: Experience) -> Experience:
    """The rows that a severity is to be fitted to, unless there are none."""
    if not len(sizes):
        raise DataError("There is no claim to fit a severity to.")
    return sizes


def _reported_shares(pair: Pair, severity: Draws, policies: pd.DataFrame) -> Array:
    """The share of each policy's claims that fall in its window, (draws, policies)."""
    if pair.size.averaged:
        raise ModelError(
            "A mean of claims does not say which were reported. Pass the `claims` themselves."
        )
    low, high = window(policies, pair.size)
    sizes = Forecast(RowLosses(severity, policies, Cover((pair.amount,))))
    inside = sizes.cdf(high, draws=True) - sizes.cdf(np.nextafter(low, -np.inf), draws=True)
    return inside.to_numpy().reshape(len(severity), len(policies))


def _reported_frequency(pair: Pair) -> Description:
    """The count's model, with a column of exposures to thin if it had none."""
    response = pair.frequency.responses[pair.count]
    for expert in response.listed:
        with_any_values = expert.bind(dict.fromkeys(expert.settings, 0.5))
        with_any_values.thinned(1.0)  # an expert that cannot be thinned raises, and says why
    exposed = replace(response, exposure=response.exposure or _SHARE_COLUMN)
    return pair.frequency.replace(responses={pair.count: exposed})


def _frequency_rows(pair: Pair, severity: Estimate, experience: Experience) -> Experience:
    """The policies as the frequency reads them: a truncated severity thins their exposures."""
    policies = pair.rows_of(FREQUENCY, experience)
    if not pair.size.is_truncated:
        return policies
    name = pair.frequency.responses[pair.count].exposure
    shares = _reported_shares(pair, severity.at_mode().draws, policies.frame)[0]
    if name is None:
        return policies.with_columns({_SHARE_COLUMN: shares})
    are_quotes = not has_column(policies.frame, pair.count)
    if are_quotes and not has_column(policies.frame, name):  # each is then of one period
        return policies.with_columns({name: shares})
    return policies.with_columns({name: numbers(policies.frame, name) * shares})


def _is_regressed_on_count(pair: Pair) -> bool:
    """Whether the number of claims is a covariate of their size."""
    return bool(regressed_count(pair, Aggregate(pair.count, pair.amount)))


def _split_theta(theta: Array, frequency: Layout) -> tuple[Array, Array, Array]:
    """Draws of a pair's θ as the frequency's, the severity's, and the log factor on the count."""
    return theta[:, : frequency.size], theta[:, frequency.size : -1], theta[:, -1]


@dataclass(eq=False)
class PairConditional(MixtureConditional):
    """The frequency's mixture, each of whose classes has the whole mixture of `sizes`."""

    pair: Pair = field(kw_only=True)
    sizes: MixtureConditional = field(kw_only=True)

    @property
    def model(self) -> Pair:
        return self.pair

    def arrays(self) -> list[Array]:
        return [*super().arrays(), *self.sizes.arrays()]

    def take(self, index: Array | slice) -> Self:
        return replace(super().take(index), sizes=self.sizes.take(index))

    def gaps(self) -> Gaps:
        """Where both parts pool a column, the frequency's masks stand: it saw every level."""
        return self.sizes.gaps() | super().gaps()

    def varies(self, target: Target) -> bool:
        amount = self.pair.amount
        sizes_vary = bool(self.sizes.layout.gate.keys) or self.sizes.varies((amount,))
        return super().varies(target) or (sizes_vary and amount in names_of(target))

    def expert(self, theta: Array, key: Key, classes: Array) -> Expert:
        of_frequency, _, log_factor = _split_theta(theta, self.layout)
        count = super().expert(of_frequency, key, classes)
        return count.thinned(np.exp(log_factor[:, None, None])) if log_factor.any() else count

    def claim_size(self, theta: Array, total: Aggregate, classes: Array) -> Distribution:
        of_severity = _split_theta(theta, self.layout)[1]
        return self.sizes.forecast(of_severity, (total.severity,))

    def with_count(self, count: str, claims: int) -> Self:
        return replace(self, given=[], sizes=self.sizes.with_count(count, claims))

    def forecast(self, theta: Array, target: Target) -> Mixture:
        total = Aggregate(self.pair.count, self.pair.amount)
        if target != (total.severity,) or _is_regressed_on_count(self.pair):
            return super().forecast(theta, target)
        size = paid(self.claim_size(theta, total, self.layout.alike[0]), self.per_period)
        return Mixture([(np.ones((len(theta), 1, len(self))), size)])


@dataclass(frozen=True, eq=False)
class PairDraws(ModelDraws):
    """Each θ is the frequency's, then the severity's, then the log of a factor on the count."""

    pair: Pair
    frequency: Layout
    severity: Layout
    severity_mode: Array

    @property
    def model(self) -> Pair:
        return self.pair

    @each_warning_once()
    def conditional(self, frame: pd.DataFrame, request: ForecastRequest) -> PairConditional:
        count, amount = self.pair.count, self.pair.amount
        total = Aggregate(count, amount)
        target = request.cover.target
        answerable = (total, (count,), (amount,), ())
        if amount in request.given_keys(self.pair) or target not in answerable:
            raise ModelError(
                f"Here {count} and {amount} are independent models. Forecast either or their "
                f"total, given at most {count}."
            )
        # The claimants' range is narrower, and would flag fitted policies. So the frequency alone
        # warns of numbers out of range, if it reads them all.
        quantities = self.severity.schema.quantities.keys()
        is_checked = target == total and quantities <= self.frequency.schema.quantities.keys()

        per_claim = RowLayer.read(request.cover.per_claim, frame, "claim_")
        per_period = RowLayer.read(request.cover.per_period, frame, "")
        with Problems() as problems:
            with problems.noted():
                counts = self._counts_conditional(frame, request)
            with problems.noted(), already_checked() if is_checked else nullcontext():
                sizes = self._sizes_conditional(frame, target)
        return PairConditional(
            counts.layout,
            counts.rows,
            counts.given,
            counts.conditions,
            per_claim,
            per_period,
            pair=self.pair,
            sizes=sizes,
        )

    def _counts_conditional(
        self, frame: pd.DataFrame, request: ForecastRequest
    ) -> MixtureConditional:
        """The frequency conditional on the rows, of which a size alone may need nothing."""
        size_alone = request.cover.target == (self.pair.amount,)
        if size_alone and not _is_regressed_on_count(self.pair):
            return MixtureConditional(self.frequency, Rows(np.ones(len(frame))))
        cover = replace(
            request.cover,
            target=(self.pair.count,),
            per_claim=LayerTerms(),
            per_period=LayerTerms(),
        )
        request = replace(request, cover=cover)
        if self.pair.size.is_truncated and request.given_keys(self.pair):
            return self._given_reported_count(frame, request)
        return read_conditional(self.frequency, frame, request)

    def _given_reported_count(
        self, frame: pd.DataFrame, request: ForecastRequest
    ) -> MixtureConditional:
        """The frequency given a history of the claims that were reported, as its fit read them."""
        count = self.pair.count
        exposure = self.frequency.model.responses[count].exposure
        if exposure and not self.pair.frequency.responses[count].exposure:
            frame = with_columns(frame, {exposure: 1.0})
        counts = read_conditional(self.frequency, frame, request)
        at_mode = Draws((MixtureDraws(self.severity_mode[None], self.severity),))
        shares = _reported_shares(self.pair, at_mode, frame)[0]
        history = counts.rows.responses[count]
        reported = replace(history, exposure=history.exposure * shares)
        return replace(counts, rows=replace(counts.rows, responses={count: reported}))

    def _sizes_conditional(self, frame: pd.DataFrame, target: Target) -> MixtureConditional:
        """The severity of one claim conditional on the rows, if the target involves it."""
        amount = self.pair.amount
        if amount not in names_of(target):
            return MixtureConditional(self.severity, Rows(np.ones(len(frame))))
        if _is_regressed_on_count(self.pair):
            frame = with_any_count(self.severity, frame, self.pair.count)
        sizes = read_conditional(self.severity, frame, ForecastRequest(Cover((amount,))))
        of_one_claim = replace(sizes.conditions[amount], averaged=None)
        return replace(sizes, conditions={amount: of_one_claim})

    def simulate(
        self, data: pd.DataFrame | int, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        """The policies with a count and an amount drawn, as `Pair.split` would give them."""
        policies = data if isinstance(data, pd.DataFrame) else blank_rows(self.pair, data)
        claims, owner, counts = self._draw_claims(policies, rng, ground_up)
        totals = np.bincount(owner, numbers(claims, self.pair.amount), len(policies))
        if self.pair.size.averaged:
            totals = totals * counts
        amounts = totals if self.pair.totals else totals / np.where(counts > 0, counts, np.nan)
        return with_columns(policies, {self.pair.count: counts, self.pair.amount: amounts})

    def simulate_claims(
        self, frame: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        if self.pair.size.averaged:
            raise ModelError(
                "This severity is of each policy's mean claim, which `simulate` draws."
            )
        return self._draw_claims(frame, rng, ground_up)[0]

    def _draw_claims(
        self, policies: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> tuple[pd.DataFrame, Array, Array]:
        """The severity's rows as drawn, each one's policy, and each policy's number of claims."""
        pair = self.pair
        of_frequency, of_severity, log_factor = _split_theta(self.theta[:1], self.frequency)
        factor = np.exp(log_factor[0])
        exposure = self.frequency.model.responses[pair.count].exposure
        exposed = policies
        if factor != 1 and exposure is not None:
            years = numbers(policies, exposure) if has_column(policies, exposure) else 1.0
            exposed = with_columns(policies, {exposure: factor * years})
        drawn = MixtureDraws(of_frequency, self.frequency).simulate(exposed, rng, ground_up)
        counts = numbers(drawn, pair.count).astype(int)

        owner = np.repeat(np.arange(len(counts)), counts > 0 if pair.size.averaged else counts)
        claimants = with_columns(policies, {pair.count: counts}).iloc[owner]
        claims = MixtureDraws(of_severity, self.severity).simulate(claimants, rng, ground_up=True)
        if ground_up or not pair.size.is_truncated:
            return claims, owner, counts
        low, high = window(claims, pair.size)
        amounts = numbers(claims, pair.amount)
        reported = (amounts >= low) & (amounts <= high)
        return claims[reported], owner[reported], np.bincount(owner[reported], None, len(counts))


@dataclass(frozen=True, eq=False)
class PairEstimate(Estimate, kinds=("pair",), of=Pair):
    """The two parts' draws stand side by side, so that intervals carry the uncertainty of each.

    Attributes:
        mismatches: Those between the policies and the claims, and how each was resolved.
        experience: The rows that were fitted, unless it came from a file.
        log_factors: For each draw, (chains, draws), the log of a factor on the number of claims.
            Only a truncated severity needs one: see `_log_factors_of`.
    """

    pair: Pair
    frequency: MixtureEstimate
    severity: MixtureEstimate
    mismatches: tuple[str, ...] = ()
    experience: Experience | None = None
    log_factors: Array | None = None

    @classmethod
    def grow(cls, pair: Model, experience: Experience, make: LeafMaker, path: Path) -> Estimate:
        """The severity comes first, since the counts may be of only the claims that it reports."""
        assert isinstance(pair, Pair)
        sizes = require_claims(pair.rows_of(SEVERITY, experience))
        counts = _reported_frequency(pair) if pair.size.is_truncated else pair.frequency
        severity = make((*path, SEVERITY), pair.severity, sizes)
        frequency = make((*path, FREQUENCY), counts, _frequency_rows(pair, severity, experience))
        held = experience if experience.parts else None
        return cls(pair, frequency, severity, experience.notes, held)

    def to_plain(self, group: str, arrays: Groups) -> Plain:
        factors = self.log_factors
        if factors is None:
            factors = np.zeros(len(self.frequency.draws))
        arrays[group] = {"log_factor": (("draw",), factors.ravel())}
        peril = self.pair.peril
        matching = self.pair.reading.given | {
            "by": peril.by,
            "peril": peril.name,
            "covered": peril.covered,
        }
        return {
            "kind": "pair",
            "group": group,
            "model": text.to_plain(self.pair.frequency),
            "totals": bool(matching.pop("totals", False)),
            "matching": matching,
            "notes": list(map(without_rows_named, self.mismatches)),
            **{name: part.to_plain(f"{group}_{name}", arrays) for name, part in self.parts.items()},
        }

    @classmethod
    def from_plain(cls, plain: Plain, file: SavedFile) -> "PairEstimate":
        if file.version <= 3:  # its ranges are the claimants', which many policies lie far outside
            for quantity in plain[SEVERITY]["schema"]["quantities"].values():
                quantity["exempt"] = True
        frequency = MixtureEstimate.from_plain(plain[FREQUENCY], file)
        severity = MixtureEstimate.from_plain(plain[SEVERITY], file)
        matching = dict(plain["matching"])
        peril = Peril(*(matching.pop(name, None) for name in ("by", "peril", "covered")))
        # Under a truncated severity, the frequency that was fitted is not quite the user's.
        pair = model_class("FrequencySeverity", Pair)(
            text.from_plain(plain["model"], type(frequency.model)),
            severity.model,
            reading=Reading.of(totals=plain["totals"], **matching),
            peril=peril,
        )
        _, factors = file.groups[plain["group"]]["log_factor"]
        by_chain = factors.reshape(frequency.theta.shape[:2])
        return cls(pair, frequency, severity, tuple(plain["notes"]), None, by_chain)

    @property
    def model(self) -> Pair:
        return self.pair

    @property
    def parts(self) -> dict[str, Estimate]:
        return {FREQUENCY: self.frequency, SEVERITY: self.severity}

    @property
    def fitted_rows(self) -> Experience | None:
        return self.experience

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.mismatches, *self.frequency.notes, *self.severity.notes)

    @cached_property
    def draws(self) -> Draws:
        counts = self.frequency.draws
        sizes = self.severity.draws
        factors = np.zeros(len(counts)) if self.log_factors is None else self.log_factors.ravel()
        theta = np.column_stack([counts.members[0].theta, sizes.members[0].theta, factors])
        layouts = self.frequency.layout, self.severity.layout
        member = PairDraws(theta, self.pair, *layouts, self.severity.mode)
        return replace(counts, members=(member,))

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics.of_parts(
            {name.capitalize(): part.diagnostics for name, part in self.parts.items()}
        )

    def rows_of(self, name: str, experience: Experience) -> Experience:
        if name == FREQUENCY:
            return _frequency_rows(self.pair, self.severity, experience)
        return self.pair.rows_of(name, experience)

    def part_modelling(self, name: str, rows: Experience | None) -> tuple[Estimate, Experience]:
        part = FREQUENCY if name == self.pair.count else SEVERITY
        return self.parts[part].part_modelling(
            name, None if rows is None else self.rows_of(part, rows)
        )

    def with_parts(self, parts: dict[str, Estimate]) -> Self:
        frequency, severity = parts[FREQUENCY], parts[SEVERITY]
        assert isinstance(frequency, MixtureEstimate) and isinstance(severity, MixtureEstimate)
        shape = severity.theta.shape[:2]
        factors = self.log_factors  # these stand if the draws are the same ones, adjusted
        if severity.is_point or not self.pair.size.is_truncated:
            factors = None
        elif factors is None or factors.shape != shape:
            factors = self._log_factors_of(frequency, severity).reshape(shape)
        return replace(self, frequency=frequency, severity=severity, log_factors=factors)

    def _log_factors_of(self, frequency: Estimate, severity: Estimate) -> Array:
        """For each of the `severity`'s draws, the log of a factor on the number of claims.

        The `frequency` was fitted under this node's severity at its mode. A draw that truncates
        more of the claims than that mode does implies more ground-up claims.
        """
        policies = self.require_rows()
        step = len(policies) // _SAMPLED_POLICIES + 1
        some = policies.frame.iloc[::step]
        ground_up = RowLosses(frequency.at_mode().draws, some, Cover((self.pair.count,)))
        claims = ground_up.estimates() * policies.weights[::step]
        at_mode = _reported_shares(self.pair, self.severity.at_mode().draws, some) @ claims
        by_draw = _reported_shares(self.pair, severity.draws, some) @ claims
        return np.log(at_mode / by_draw)

    def with_rows(self, experience: Experience) -> Self:
        return replace(
            self,
            frequency=self.frequency.with_rows(self.rows_of(FREQUENCY, experience)),
            severity=self.severity.with_rows(self.rows_of(SEVERITY, experience)),
            experience=experience,
        )

    def with_draws(self, pick: DrawPicker) -> Self:
        return replace(
            self,
            frequency=self.frequency.with_draws(pick),
            severity=self.severity.with_draws(pick),
            log_factors=None if self.log_factors is None else pick(self.log_factors),
        )
