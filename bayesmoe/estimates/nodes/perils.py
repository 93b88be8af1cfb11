"""The node that adds up several perils: its model, draws and estimate."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.claims.matching import match_claims
from bayesmoe.data.claims.perils import Peril, covering
from bayesmoe.data.claims.reading import Reading
from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.checked import numbers, refuse, with_columns
from bayesmoe.data.columns.levels import loose_spelling, spelling
from bayesmoe.data.columns.privacy import without_rows_named
from bayesmoe.errors import DataError, ModelError, Problems, each_warning_once, require_choice
from bayesmoe.estimates.nodes.estimate import Estimate, LeafMaker, grow
from bayesmoe.estimates.nodes.pair import Pair, PairEstimate
from bayesmoe.estimates.nodes.saved import Groups, Plain, SavedFile, model_class
from bayesmoe.estimates.nodes.training import informative
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.mixture import Mixture, PointMass
from bayesmoe.experts.distributions.totals import Aggregate, Sum
from bayesmoe.forecasts.conditional import Conditional, counting, expected_claims, mixed
from bayesmoe.forecasts.cover import Cover, ForecastRequest, RowLayer, terms_of
from bayesmoe.forecasts.draws import Draws, ModelDraws
from bayesmoe.forecasts.mixture_draws import blank_rows
from bayesmoe.forecasts.one_mixture import paid
from bayesmoe.forecasts.targets import Target
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.model import CountAndSize, Model
from bayesmoe.likelihood.description.response import Key, Response
from bayesmoe.numerics.arrays import Array

# What the sums are called where the perils' own columns have different names.
_ALL_CLAIMS, _ALL_AMOUNTS = "All claims", "All amounts"
#: Each holds its own rows of the policies. A package of covers has a few dozen at most.
_MOST_PERILS = 100
_NO_CLASSES = "Each peril has classes of its own. Ask one of the result's `parts`."


@dataclass(frozen=True, repr=False)
class PerilSum(CountAndSize):
    """Independent pairs, by the name of their peril. As a whole it is a count and a size too.

    Its count is that of all perils' claims, and its size that of a claim of any.

    Attributes:
        by: The column of the claims that names the peril.
        covered: For some perils, the column of the policies that says where each is insured.
    """

    perils: Mapping[str, Pair]
    by: str | None = None
    covered: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        self.spell_names()
        pairs = {}
        for name, pair in self.perils.items():
            if not isinstance(pair, Pair):
                raise ModelError(
                    f"The model of {name} is a FrequencySeverity or an AutoModel, not a "
                    f"{type(pair).__name__}."
                )
            # So that a part's result, given the whole book's claims, takes only its own.
            pairs[name] = replace(pair, peril=Peril(self.by, name, self.cover_columns.get(name)))
        object.__setattr__(self, "perils", pairs)
        if len({pair.responses[pair.count].exposure for pair in pairs.values()}) > 1:
            raise ModelError("Give every peril's frequency the same column of `exposure`.")

    def spell_names(self) -> None:
        """Checks the arguments, and makes text of the perils' names, which may be codes."""
        if not (isinstance(self.perils, Mapping) and self.perils):
            raise ModelError("The perils are a dict such as {'Theft': model, 'Glass': model}.")
        covered = self.covered or {}
        is_dict = isinstance(covered, Mapping)
        if not (is_dict and all(isinstance(name, str) for name in covered.values())):
            raise ModelError("`covered` names a column for a peril, as in {'Theft': 'HasTheft'}.")
        if not isinstance(self.by, str | None):
            raise ModelError(f"The claims' column of perils has a name; {self.by!r} is none.")
        perils = {spelling(name): model for name, model in self.perils.items()}
        if len(perils) > _MOST_PERILS:
            raise DataError(
                f"{self.by or 'The model'} has {len(perils):,} perils, and may have "
                f"{_MOST_PERILS}. Each gets a model of its own, so group them, or name another "
                "column."
            )
        seen: dict[str, str] = {}
        for name in perils:  # two spellings of one peril would each get a model and a cover
            other = seen.setdefault(loose_spelling(name), name)
            if other != name:
                raise DataError(
                    f"The perils {other!r} and {name!r} differ only in case, blanks or leading "
                    "zeros. Spell each peril in one way."
                )
        for name in covered:
            require_choice("peril in `covered`", spelling(name), perils)
        object.__setattr__(self, "perils", perils)
        object.__setattr__(self, "covered", {spelling(name): covered[name] for name in covered})

    def __hash__(self) -> int:
        return hash(tuple(self.perils.items()))

    def __repr__(self) -> str:
        lines = []
        for name, model in self.perils.items():
            where = f", where {self.cover_columns[name]}" if name in self.cover_columns else ""
            lines.append(f"== {name}{where}\n{model}")
        return "\n".join(lines)

    @property
    def cover_columns(self) -> dict[str, str]:
        """`covered`, which may be empty."""
        return dict(self.covered or {})

    @property
    def parts(self) -> dict[str, Model]:
        return dict(self.perils)

    @property
    def _pairs(self) -> list[Pair]:
        return [pair for pair in self.parts.values() if isinstance(pair, Pair)]

    @property
    def reading(self) -> Reading:  # type: ignore[override]
        """Every peril has the same. A policy's amount is the total of all its claims."""
        return replace(self._pairs[0].reading, totals=True)

    @property
    def count(self) -> str:
        names = {pair.count for pair in self._pairs}
        return names.pop() if len(names) == 1 else _ALL_CLAIMS

    @property
    def amount(self) -> str:
        names = {pair.amount for pair in self._pairs}
        return names.pop() if len(names) == 1 else _ALL_AMOUNTS

    @property
    def size(self) -> Response:
        """The response of the peril whose claims are least completely observed."""
        sizes = [pair.size for pair in self._pairs]
        return max(
            sizes, key=lambda size: (size.is_truncated, size.incomplete, bool(size.averaged))
        )

    @property
    def responses(self) -> dict[Key, Response]:
        counts = [pair.responses[pair.count] for pair in self._pairs]
        count = max(counts, key=lambda response: response.incomplete)
        averaged = self.count if self.size.averaged else None
        size = replace(self.size, per_claim=self.count, averaged=averaged)
        return {self.count: count, self.amount: size}

    @property
    def rating_factors(self) -> list[str]:
        return list(dict.fromkeys(name for pair in self._pairs for name in pair.rating_factors))

    @property
    def columns(self) -> list[str]:
        of_perils = [name for pair in self._pairs for name in pair.columns]
        return list(dict.fromkeys([*of_perils, *self.cover_columns.values(), *self.responses]))  # type: ignore[list-item]

    def read_by(self, key: Key) -> list[str]:
        """Any count that a size is regressed on is its own peril's, and so is left out."""
        return self.rating_factors

    def replace(self, **changes: Pair) -> Self:
        """A model like this one, with other models for some perils."""
        for name in changes:
            require_choice("peril", name, self.perils)
        return replace(self, perils={**self.perils, **changes})

    def with_part(self, name: str, part: Model) -> Self:
        assert isinstance(part, Pair)
        return replace(self, perils={**self.perils, name: part})

    def to_read(self, reading: Reading, has_claims: bool) -> Self:
        pairs = {name: pair.to_read(reading, has_claims) for name, pair in self.parts.items()}
        return replace(self, perils=pairs)  # type: ignore[arg-type]

    def target_of_peril(self, name: str, target: Target) -> Target:
        """A target of all the perils together, in the columns of one."""
        pair = self.perils[name]
        if isinstance(target, Aggregate):
            return Aggregate(pair.count, pair.amount)
        return (pair.count if target == (self.count,) else pair.amount,)

    def covering(self, name: str, policies: pd.DataFrame) -> Array:
        """Which policies cover a peril."""
        return covering(policies, self.cover_columns.get(name))

    def rows_of(self, name: str, policies: Experience) -> Experience:
        """The policies that cover a peril."""
        if policies.parts:
            return policies.parts[name]
        return policies.as_part().where(self.covering(name, policies.frame))

    def split(self, policies: Experience, claims: pd.DataFrame | None) -> Experience:
        """The policies with the count and the total of all their claims, and each peril's rows."""
        policies = replace(policies, parts={})
        if claims is None:
            parts = {name: self._from_own_columns(name, policies) for name in self.perils}
            notes = tuple(note for part in parts.values() for note in part.notes)
        else:
            if self.by is None:
                raise ModelError("Name the column of the claims that holds their peril, as `by`.")
            if self.amount == _ALL_AMOUNTS:
                raise ModelError(
                    "The claims have one column of amounts, so name it in every severity."
                )
            wanted = [pair.claim_columns for pair in self._pairs]
            matches = match_claims(policies.frame, claims, wanted, self.by)
            policies = policies.with_key(self.reading.key)
            notes = tuple(matches[0].notes)
            parts = {}
            for (name, pair), found in zip(self.perils.items(), matches):
                rows = self.rows_of(name, policies)
                assert rows.owner is not None
                parts[name] = pair.with_claims(rows, found.among(rows.owner))
        parts = {name: replace(part, notes=()) for name, part in parts.items()}
        whole = policies.with_columns(self._sums(parts, len(policies)))
        return replace(whole, parts=parts, notes=notes)

    def _from_own_columns(self, name: str, policies: Experience) -> Experience:
        """A peril's rows, from one table in which each peril has a count and an amount."""
        columns = [column for pair in self._pairs for column in (pair.count, pair.amount)]
        if len(set(columns)) < len(columns):
            raise DataError("These policies do not say which peril a loss is of. Pass `claims`.")
        pair = self.perils[name]
        is_stray = ~self.covering(name, policies.frame) & (numbers(policies.frame, pair.count) > 0)
        problem = f"{pair.count} is not 0 although {name} is not covered"
        refuse(policies.frame.index, is_stray, problem, "Correct the cover, or the count.")
        return pair.split(self.rows_of(name, policies), None)

    def _sums(self, parts: dict[str, Experience], policy_count: int) -> dict[str, Array]:
        """Each policy's count and total, over the perils' rows."""
        counts = np.zeros(policy_count)
        totals = np.zeros(policy_count)
        for name, rows in parts.items():
            pair = self.perils[name]
            counts[rows.owner] += numbers(rows.frame, pair.count)
            totals[rows.owner] += pair.total_losses(rows.frame)
        return {self.count: counts, self.amount: totals}


@dataclass(frozen=True, eq=False)
class _Peril:
    """One peril on all the rows. Where it is not `covered`, a row that covers it stands in.

    Attributes:
        entries: Its slice of θ.
        target: The whole's target, in its own columns.
        counts: Its number of claims, if the target is their size.
    """

    pair: Pair
    entries: slice
    covered: Array
    target: Target
    conditional: Conditional
    counts: Conditional | None

    @classmethod
    def read(
        cls,
        pair: Pair,
        draws: ModelDraws,
        entries: slice,
        frame: pd.DataFrame,
        covered: Array,
        request: ForecastRequest,
    ) -> Self:
        """Only the rows that cover the peril are read: the others may lack its columns."""
        rows = frame if covered.all() else frame[covered]
        stand_ins = np.where(covered, covered.cumsum() - 1, 0)
        conditional = draws.conditional(rows, request).take(stand_ins)
        of_counts = counting(pair, request)
        counts = None if of_counts is None else draws.conditional(rows, of_counts).take(stand_ins)
        return cls(pair, entries, covered, request.cover.target, conditional, counts)

    def arrays(self) -> list[Array]:
        of_counts = [] if self.counts is None else self.counts.arrays()
        return [self.covered, *self.conditional.arrays(), *of_counts]

    def take(self, index: Array | slice) -> "_Peril":
        return replace(
            self,
            covered=self.covered[index],
            conditional=self.conditional.take(index),
            counts=None if self.counts is None else self.counts.take(index),
        )

    def if_covered(self, theta: Array) -> Mixture:
        """The peril's loss, as if every row covered it."""
        return self.conditional.forecast(theta[:, self.entries], self.target)

    def loss(self, theta: Array) -> Distribution:
        """The peril's loss, which is 0 in the rows that do not cover it."""
        if self.covered.all():
            return self.if_covered(theta)
        cases = [(1.0 * self.covered, self.if_covered(theta)), (1.0 * ~self.covered, PointMass())]
        return Mixture(cases, axes=())

    def claims(self, theta: Array) -> Array:
        """Each row's expected number of claims, (draws, 1, rows)."""
        assert self.counts is not None
        return self.covered * expected_claims(self.counts, theta[:, self.entries], self.pair.count)


@dataclass(eq=False)
class PerilConditional(Conditional):
    """The `perils` that any of some rows cover. `per_period` is a layer of their sum."""

    perils: list[_Peril]
    row_count: int
    per_period: RowLayer | None

    def __post_init__(self) -> None:
        self.given = [key for peril in self.perils for key in peril.conditional.given]
        self.classes = max(sum(peril.conditional.classes for peril in self.perils), 1)

    def __len__(self) -> int:
        return self.row_count

    def arrays(self) -> list[Array]:
        of_layer = self.per_period.arrays() if self.per_period else []
        return [*(array for peril in self.perils for array in peril.arrays()), *of_layer]

    def take(self, index: Array | slice) -> Self:
        return replace(
            self,
            perils=[peril.take(index) for peril in self.perils],
            row_count=len(range(self.row_count)[index] if isinstance(index, slice) else index),
            per_period=self.per_period and self.per_period.take(index),
        )

    def class_probabilities(self, theta: Array) -> Array:
        raise ModelError(_NO_CLASSES)

    def impossible(self, theta: Array) -> Array:
        by_peril = [peril.conditional.impossible(theta[:, peril.entries]) for peril in self.perils]
        return np.any(by_peril, axis=0)

    def log_history(self, theta: Array) -> Array:
        by_peril = (
            peril.covered * peril.conditional.log_history(theta[:, peril.entries])
            for peril in self.perils
        )
        return np.asarray(sum(by_peril))

    def varies(self, target: Target) -> bool:
        return True

    def gaps(self) -> Gaps:
        gaps: Gaps = {}
        for peril in self.perils:
            for key, mask in peril.conditional.gaps().items():
                gaps[key] = gaps.get(key, False) | (mask & peril.covered)
        return gaps

    def forecast(self, theta: Array, target: Target) -> Mixture:
        if any(peril.counts is not None for peril in self.perils):
            claims = [peril.claims(theta) for peril in self.perils]
            size = mixed(claims, [peril.if_covered(theta) for peril in self.perils])
            return Mixture(
                [(share, paid(part, self.per_period)) for share, part in size.components]
            )
        total = Sum([peril.loss(theta) for peril in self.perils]) if self.perils else PointMass()
        return Mixture([(np.ones((len(theta), 1, len(self))), paid(total, self.per_period))])


@dataclass(frozen=True, eq=False)
class PerilDraws(ModelDraws):
    """Each θ is that of the first of the `parts`, then the next one's, and so on.

    A part forecasts with its slice of this `theta`. Its own `theta` gives only the slice's length.
    """

    perils: PerilSum
    parts: dict[str, ModelDraws]

    @property
    def model(self) -> PerilSum:
        return self.perils

    def _slices(self) -> Iterator[tuple[str, ModelDraws, slice]]:
        """Each peril's name, its draws, and their place in θ."""
        start = 0
        for name, part in self.parts.items():
            entries = slice(start, start + part.theta.shape[1])
            yield name, replace(part, theta=self.theta[:, entries]), entries
            start = entries.stop

    @each_warning_once()
    def conditional(self, frame: pd.DataFrame, request: ForecastRequest) -> PerilConditional:
        self._require_answerable(request)
        per_claim = RowLayer.read(request.cover.per_claim, frame, "claim_")
        per_period = RowLayer.read(request.cover.per_period, frame, "")
        perils = []
        with Problems() as problems:
            for name, part, entries in self._slices():
                with problems.noted():
                    covered = self.perils.covering(name, frame)
                    if not covered.any():
                        continue
                    # The request in the peril's own columns, without the layer on the total.
                    pair = self.perils.perils[name]
                    target = self.perils.target_of_peril(name, request.cover.target)
                    cover = Cover(target, request.cover.exposure, terms_of(per_claim, covered))
                    given = [key for key in request.given_names if key == pair.count]
                    asked = ForecastRequest(cover, given)
                    perils.append(_Peril.read(pair, part, entries, frame, covered, asked))
        return PerilConditional(perils, len(frame), per_period)

    def _require_answerable(self, request: ForecastRequest) -> None:
        count, amount = self.perils.count, self.perils.amount
        if not request.cover.target:
            raise ModelError(_NO_CLASSES)
        if request.cover.target not in (Aggregate(count, amount), (count,), (amount,)):
            raise ModelError(f"Of several perils, forecast {count}, {amount} or their total.")
        counts = [pair.count for pair in self.perils.perils.values()]
        for name in request.given_names:
            if counts.count(str(name)) != 1:
                raise ModelError(
                    f"A history is one peril's number of claims, and {name} is not. Give each "
                    "peril's count a name of its own, or ask one of the result's `parts`."
                )

    def simulate(
        self, data: pd.DataFrame | int, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        """The policies with the count and the total of all their claims."""
        policies = data if isinstance(data, pd.DataFrame) else blank_rows(self.perils, data)
        counts = np.zeros(len(policies), int)
        totals = np.zeros(len(policies))
        of_perils = {}
        for name, part, _ in self._slices():
            pair = self.perils.perils[name]
            covered = self.perils.covering(name, policies)
            drawn = part.simulate(policies[covered], rng, ground_up)
            counts[covered] += numbers(drawn, pair.count).astype(int)
            totals[covered] += pair.total_losses(drawn)
            for column in (pair.count, pair.amount):
                of_perils[column] = np.zeros(len(policies))
                of_perils[column][covered] = numbers(drawn, column)
        sums = {self.perils.count: counts, self.perils.amount: totals}
        return with_columns(policies, of_perils | sums)

    def simulate_claims(
        self, frame: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        by_peril = []
        for name, part, _ in self._slices():
            claims = part.simulate_claims(frame[self.perils.covering(name, frame)], rng, ground_up)
            by_peril.append(with_columns(claims, {self.perils.by or "Peril": name}))
        return pd.concat(by_peril)


@contextmanager
def naming_peril(name: str) -> Iterator[None]:
    """Puts a peril's name before any error of the work on it."""
    try:
        yield
    except (DataError, ModelError) as error:
        error.args = (f"{name}: {error}",)
        raise


@dataclass(frozen=True, eq=False)
class PerilEstimate(Estimate, kinds=("perils",), of=PerilSum):
    """The perils' draws stand side by side. Given a draw, their losses are independent.

    Attributes:
        mismatches: Those between the policies and the claims, and how each was resolved.
        experience: The rows that were fitted, unless it came from a file.
    """

    perils: PerilSum
    estimates: dict[str, Estimate]
    policy_count: float | None = None
    mismatches: tuple[str, ...] = ()
    experience: Experience | None = None

    part_noun = "peril"

    @classmethod
    def grow(cls, perils: Model, experience: Experience, make: LeafMaker, path: Path) -> Estimate:
        assert isinstance(perils, PerilSum)
        return cls.of(
            perils, experience, lambda name, pair, rows: grow(pair, rows, make, (*path, name))
        )

    @classmethod
    def of(
        cls,
        perils: PerilSum,
        experience: Experience,
        make: Callable[[str, Model, Experience], Estimate],
    ) -> "PerilEstimate":
        """The node over the parts that `make` gives, each on the policies that cover it."""
        estimates = {}
        for name, pair in perils.parts.items():
            with naming_peril(name):
                estimates[name] = make(name, pair, perils.rows_of(name, experience))
            perils = perils.with_part(name, estimates[name].model)
        if not experience.parts:
            return cls(perils, estimates, float(experience.weights.sum()))
        policy_count = float(informative(perils, replace(experience, parts={})).weights.sum())
        return cls(perils, estimates, policy_count, experience.notes, experience)

    def to_plain(self, group: str, arrays: Groups) -> Plain:
        """The groups are numbered, since a peril's name may be any text."""
        perils = {
            name: part.to_plain(f"{group}_{position}", arrays)
            for position, (name, part) in enumerate(self.parts.items())
        }
        return {
            "kind": "perils",
            "perils": perils,
            "by": self.perils.by,
            "covered": self.perils.cover_columns,
            "policies": self.policy_count,
            "notes": list(map(without_rows_named, self.mismatches)),
        }

    @classmethod
    def from_plain(cls, plain: Plain, file: SavedFile) -> "PerilEstimate":
        parts = {name: PairEstimate.from_plain(own, file) for name, own in plain["perils"].items()}
        pairs = {name: part.pair for name, part in parts.items()}
        perils = model_class("Perils", PerilSum)(pairs, plain["by"], plain["covered"])
        return cls(perils, dict(parts), plain["policies"], tuple(plain["notes"]))

    def heading(self, name: str) -> str:
        return f"== {name}\n"

    @property
    def model(self) -> PerilSum:
        return self.perils

    @property
    def parts(self) -> dict[str, Estimate]:
        return self.estimates

    @property
    def fitted_rows(self) -> Experience | None:
        return self.experience

    @property
    def notes(self) -> tuple[str, ...]:
        of_parts = [f"{name}: {note}" for name, part in self.parts.items() for note in part.notes]
        return (*self.mismatches, *of_parts)

    @cached_property
    def draws(self) -> Draws:
        members = {name: part.draws.members[0] for name, part in self.parts.items()}
        theta = np.hstack([member.theta for member in members.values()])
        first = next(iter(self.parts.values())).draws
        return replace(first, members=(PerilDraws(theta, self.perils, members),))

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics.of_parts(
            {" ".join(path): leaf.diagnostics for path, leaf in self.leaves().items()}
        )

    def rows_of(self, name: str, experience: Experience) -> Experience:
        return self.perils.rows_of(name, experience)

    def part_modelling(self, name: str, rows: Experience | None) -> tuple[Estimate, Experience]:
        first = next(iter(self.parts))
        raise ModelError(f"Each peril has a model of its own. Check one, such as parts[{first!r}].")

    def with_parts(self, parts: dict[str, Estimate]) -> Self:
        return replace(self, estimates=parts)

    def with_rows(self, experience: Experience) -> Self:
        return replace(super().with_rows(experience), experience=experience)
