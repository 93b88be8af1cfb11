"""A book of policies under one estimate and one cover, and probing its rates with varied copies."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.bad_rows import skipping_bad_rows
from bayesmoe.data.columns.checked import column, describe_rows, has_column, refuse, with_columns
from bayesmoe.errors import DataError, ModelError, already_checked
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.perils import PerilSum
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts import targets as recorded
from bayesmoe.forecasts.cover import Amount, Cover
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.targets import (
    ResponseName,
    Target,
    exposure_column,
    priced_target,
    title_of,
)
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.arrays import Array, systematic_sample
from bayesmoe.tariffs.schedule import Multiplier
from bayesmoe.tariffs.tables import Quotes

_VALUES_IN_A_PASS = 6e7  # rows × draws: some seconds
_FEWEST_DRAWS, _MOST_DRAWS = 200, 4000  # between them, as many as a pass allows
_TYPICAL_DRAWS_OF_A_STACK = 20  # enough to mix its members, at a small multiple of a mode's cost


def typical_draws(estimate: Estimate) -> Draws:
    """A cheap stand-in for an estimate's draws: the mode, or a few of a stack's."""
    if len(estimate.draws.members) > 1:
        return estimate.draws.thinned(_TYPICAL_DRAWS_OF_A_STACK)
    return estimate.at_mode().draws


@dataclass(frozen=True, eq=False)
class Policies:
    """The rows of `frame`, each standing for as many policies as its weight."""

    estimate: Estimate
    frame: pd.DataFrame
    weights: Array
    cover: Cover
    policyholders: Array
    weight_column: str | None = None

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        rows: Experience,
        response: ResponseName,
        terms: Mapping[str, Amount | None] | None = None,
    ) -> "Policies":
        """`response` defaults to the one thing that the model prices. `terms` set its layers."""
        cover = Cover.from_terms(priced_target(estimate.model, response), terms or {})
        if not rows.weights.any():
            raise DataError("The data has no rows.")
        return cls(
            estimate, rows.frame, rows.weights, cover, rows.policyholders(), rows.weight_column
        )

    def take(self, rows: Array, weights: Array | None = None) -> "Policies":
        """The rows at some positions, with their own weights or with new ones."""
        weights = self.weights[rows] if weights is None else weights
        holders = self.policyholders[rows]
        return replace(self, frame=self.frame.iloc[rows], weights=weights, policyholders=holders)

    def with_rows(self, rows: Experience) -> "Policies":
        """Other rows, under the same estimate and cover."""
        return replace(
            self, frame=rows.frame, weights=rows.weights, policyholders=rows.policyholders()
        )

    def joined_with(self, other: "Policies") -> "Policies":
        """These rows and then another book's, whose policyholders count as others."""
        frame = pd.concat([self.frame, other.frame])
        frame.attrs = self.frame.attrs
        holders = np.append(self.policyholders, other.policyholders + self.policyholders.max() + 1)
        weights = np.append(self.weights, other.weights)
        return replace(self, frame=frame, weights=weights, policyholders=holders)

    @property
    def cover_flags(self) -> list[str]:
        """The columns that say which perils a policy covers."""
        model = self.model
        return list(model.cover_columns.values()) if isinstance(model, PerilSum) else []

    @property
    def has_perils(self) -> bool:
        return isinstance(self.model, PerilSum)

    def of_peril(self, name: str) -> "Policies":
        """The policies that cover one of the model's perils, under that peril's estimate."""
        perils = self.model
        assert isinstance(perils, PerilSum)
        covered = np.flatnonzero(perils.covering(name, self.frame))
        if not len(covered):
            raise DataError("None of the policies covers it.")
        cover = replace(self.cover, target=perils.target_of_peril(name, self.target))
        return replace(self.take(covered), estimate=self.estimate.part(name), cover=cover)

    def sample(self, most: int, rates: Array | None = None) -> "Policies":
        """At most `most` rows, picked by their exposure and weighted to stand for all.

        Given their `rates`, they are picked by their premium too, and evenly from cheap to dear.
        """
        if len(self.frame) <= most:
            return self
        sizes = self.exposure
        order = np.random.default_rng(0).permutation(len(self.frame))
        if rates is not None:
            premiums = self.exposure * np.abs(rates)
            sizes = sizes / sizes.sum() + premiums / max(premiums.sum(), np.finfo(float).tiny)
            order = order[np.argsort(rates[order], kind="stable")]
        rows, multiples = systematic_sample(sizes[order], most)
        return self.take(order[rows], self.weights[order[rows]] * multiples)

    @property
    def model(self) -> Model:
        return self.estimate.model

    @property
    def rating_factors(self) -> list[str]:
        """The covariates that move their premiums."""
        return self.estimate.draws.rating_factors

    @property
    def columns(self) -> list[str]:
        """Every column that pricing them may read."""
        members = self.estimate.draws.members
        of_models = [name for member in members for name in member.model.columns]
        return list(dict.fromkeys([*of_models, *self.cover.columns]))

    def up_to(self, limit: float) -> "Policies":
        """The same with just a limit: on each claim, or else on each row's loss."""
        per_claim = isinstance(self.target, Aggregate)
        return replace(self, cover=self.cover.with_layer(0, limit, per_claim))

    @property
    def target(self) -> Target:
        """The ground-up loss that is priced."""
        return self.cover.target

    @property
    def title(self) -> str:
        return title_of(self.target)

    @property
    def exposure_column(self) -> str | None:
        """The column of periods, if the model has one."""
        return exposure_column(self.model, self.target)

    @cached_property
    def years(self) -> Array:
        """Each row's period."""
        years = recorded.exposures(self.model, self.frame, self.target)
        refuse(self.frame.index, ~(years >= 0), f"{self.exposure_column} is missing or negative")
        return years

    @cached_property
    def exposure(self) -> Array:
        """Each row's period times its weight; for the size of a claim, its claims."""
        claims = np.nan_to_num(recorded.claims_in(self.model, self.frame, self.target))
        return self.years * self.weights * claims

    @property
    def counts(self) -> Array:
        """How many times each row's loss and premium count."""
        return self.exposure / np.where(self.years > 0, self.years, 1.0)

    @property
    def draws(self) -> Draws:
        """As many of the draws as these rows can afford."""
        affordable = np.clip(_VALUES_IN_A_PASS / len(self.frame), _FEWEST_DRAWS, _MOST_DRAWS)
        return self.estimate.draws.thinned(int(affordable))

    @cached_property
    def typical(self) -> Draws:
        return typical_draws(self.estimate)

    def forecast(
        self, draws: Draws, annual: bool = False, frame: pd.DataFrame | None = None
    ) -> RowLosses:
        """The losses of these rows, or of `frame`: over their own period, or if `annual` over 1."""
        cover = replace(self.cover, exposure=1.0) if annual and self.exposure_column else self.cover
        return RowLosses(draws, self.frame if frame is None else frame, cover)

    def means(self, draws: Draws, annual: bool = False, frame: pd.DataFrame | None = None) -> Array:
        """Each row's pure premium. A `frame` made up for a calculation gives no warning."""
        with nullcontext() if frame is None else already_checked():
            return self.forecast(draws, annual, frame).estimates()

    def totals(self) -> Array:
        """The whole book's premium under each of its `draws`."""
        return self.forecast(self.draws).totals(self.weights)

    @cached_property
    def totals_by_peril(self) -> dict[str, Array]:
        """Each peril's whole premium under each of the `draws`. It is empty without perils."""
        totals = {}
        for name in self.model.parts if self.has_perils else ():
            peril = self.of_peril(name)
            draws = peril.estimate.draws.thinned(len(self.draws))
            totals[name] = peril.forecast(draws).totals(peril.counts)
        return totals

    @property
    def is_sum_of_perils(self) -> bool:
        """Whether the perils' premiums add up. A claim's size does not, nor a period's layer."""
        model = self.model
        is_size = isinstance(model, PerilSum) and self.target == (model.amount,)
        return self.has_perils and not is_size and not self.cover.per_period.is_set

    @cached_property
    def premiums(self) -> Array:
        """Each row's pure premium for its own period."""
        return self.means(self.draws)

    @cached_property
    def rates(self) -> Array:
        """Each row's premium over one common period, by which rows are ranked."""
        if np.ptp(self.years) == 0:
            return self.premiums
        cover = replace(self.cover, exposure=float(self.years.max()))
        return RowLosses(self.typical, self.frame, cover).estimates()

    @cached_property
    def losses(self) -> Array:
        """Each row's recorded loss."""
        if not recorded.is_ground_up(self.model, self.target):
            raise ModelError(
                "Premiums are for the ground-up loss, and these losses are censored or truncated. "
                "Use plot.density or plot.qq, which compare like with like."
            )
        return recorded.losses(self.model, self.frame, self.target)

    @property
    def is_observed(self) -> Array:
        """Which rows have an exposure and a recorded loss."""
        return ~np.isnan(self.losses) & (self.exposure > 0)

    def observed(self) -> "Policies":
        """The rows that have an exposure and a recorded loss. A size counts once for each claim."""
        rows = np.flatnonzero(self.is_observed)
        if not len(rows):
            raise DataError(f"{self.title} has no observed value.")
        if len(rows) == len(self.frame):
            return self
        weights = recorded.weights_for_known(self.model, self.frame, self.target, self.weights)
        return self.take(rows, weights[rows])

    def require_fixed_time(self) -> None:
        """A tariff is for one period, so it never has a table of a trend's time."""
        for name in self.estimate.trends:
            if name in self.rating_factors:
                raise ModelError(
                    f"The premiums follow a trend in {name}, so say when the tariff is for: "
                    f"`at({{{name!r}: …}})`, or --at {name}=…."
                )

    def require_positive(self, premiums: Array, labels: pd.Index) -> None:
        """Factors multiply, so they cannot make 0 or infinity."""
        if np.isinf(premiums).any():
            raise ModelError(
                f"The mean of {self.title} is infinite under some parameters. Price it with a "
                "`claim_limit` or a `limit`."
            )
        not_positive = ~(premiums > 0)
        if not_positive.any():
            raise ModelError(
                f"The premium is 0 or negative in {describe_rows(labels, not_positive)}, which no "
                "factors can give."
            )


@dataclass(frozen=True, eq=False)
class Prober:
    """Varies one `reference` policy. Its log rates are for a period of 1, less any offsets."""

    book: Policies
    reference: pd.DataFrame
    multipliers: tuple[Multiplier, ...]

    @classmethod
    def of(cls, book: Policies, multipliers: tuple[Multiplier, ...]) -> "Prober":
        """With the most exposed of a book's policies as its reference."""
        return cls(book, narrowed(book).iloc[[int(book.exposure.argmax())]], multipliers)

    def around(self, values: Mapping[str, Array]) -> "Prober":
        """With a reference that has these values, each given as an array of one."""
        return replace(self, reference=_with_values(self.reference, values))

    def policies(self, values: Mapping[str, Array]) -> pd.DataFrame:
        """Copies of the reference, with these columns set."""
        return copies_with(self.reference, values)

    @already_checked()
    def offsets(self, frame: pd.DataFrame) -> Array:
        """The sum of each policy's offsets."""
        quotes = Quotes(frame)
        return sum((each.logs(quotes) for each in self.multipliers), np.zeros(len(frame)))

    @already_checked()
    def accepts(self, values: Mapping[str, Array]) -> Array:
        """Whether the model would price the reference with each of these values."""

        def checked(rows: pd.DataFrame) -> pd.DataFrame:
            self.book.forecast(self.book.typical, annual=True, frame=rows).check()
            return pd.DataFrame(index=rows.index)

        return (skipping_bad_rows(checked, self.policies(values))["reason"] == "").to_numpy()

    @already_checked()
    @np.errstate(all="ignore")
    def logs(self, frame: pd.DataFrame, draws: Draws | None = None) -> Array:
        """The log rates of policies, (1 + draws, policies), or NaN for one that has none.

        The first is that of the mean over the draws. Without `draws` it is the only one, and is the
        mode's.
        """

        def of_rows(rows: pd.DataFrame) -> pd.DataFrame:
            losses = self.book.forecast(draws or self.book.typical, annual=True, frame=rows)
            rates = losses.means().every_draw()
            rates = np.vstack([rates.mean(0), rates]) if draws else rates.mean(0, keepdims=True)
            return pd.DataFrame((np.log(rates) - self.offsets(rows)).T, rows.index)

        logs = skipping_bad_rows(of_rows, frame).drop(columns="reason").to_numpy(float).T
        return np.where(np.isfinite(logs), logs, np.nan)


def narrowed(book: Policies) -> pd.DataFrame:
    """A book's policies, with just the columns that pricing them reads."""
    frame = pd.DataFrame(
        {name: column(book.frame, name) for name in book.columns if has_column(book.frame, name)},
        copy=False,
    )
    frame = frame if len(frame.columns) else pd.DataFrame(index=book.frame.index)
    frame.attrs = book.frame.attrs
    return frame


def copies_with(originals: pd.DataFrame, values: Mapping[str, Array]) -> pd.DataFrame:
    """Copies of all the `originals` for the first of some values of each column, and so on."""
    count = len(next(iter(values.values())))
    copies = originals.iloc[np.tile(np.arange(len(originals)), count)].reset_index(drop=True)
    return _with_values(
        copies, {name: each.repeat(len(originals)) for name, each in values.items()}
    )


def _with_values(frame: pd.DataFrame, values: Mapping[str, Array]) -> pd.DataFrame:
    """A copy with these columns set, which keep their types: no number becomes another's float."""
    columns = {name: pd.Series(each, frame.index, each.dtype) for name, each in values.items()}
    return with_columns(frame, columns)
