"""What each command was given. The fields are named after the flags that `commands` explains."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, is_dataclass
from typing import TypedDict, cast, get_type_hints

from bayesmoe.errors import ModelError


def listed_columns(flag: str | None) -> list[str]:
    """The names in a flag such as `PolicyID, Year`."""
    names = [name.strip() for name in (flag or "").split(",")]
    return [name for name in names if name]


def assignments(flags: tuple[str, ...], example: str) -> dict[str, str]:
    """The names and the values in repeated flags, each like the `example` `--at Year=2027`."""
    pairs = {}
    for flag in flags:
        name, _, value = (part.strip() for part in flag.partition("="))
        if not (name and value) or name in pairs:
            raise ModelError(f"Give each name once, as in {example}; not {flag!r}.")
        pairs[name] = value
    return pairs


@dataclass(frozen=True)
class ReadingFlags:
    """The form of the tables' files, where it cannot be worked out."""

    encoding: str | None
    separator: str | None
    decimal: str | None
    header: int | None
    sheet: str | None
    dates: str | None


class CoverTerms(TypedDict, total=False):
    """Terms of cover as a result's keywords. Each is an amount or the name of a column."""

    deductible: float | str
    limit: float | str
    claim_deductible: float | str
    claim_limit: float | str


@dataclass(frozen=True)
class CoverFlags:
    """What is paid of a period's total, and of each claim."""

    deductible: str | None
    limit: str | None
    claim_deductible: str | None
    claim_limit: str | None

    def terms(self) -> CoverTerms:
        """The terms that are set."""
        given = {name: text for name, text in asdict(self).items() if text is not None}
        return cast(CoverTerms, {name: number_or_column(text) for name, text in given.items()})


@dataclass(frozen=True)
class AdjustingFlags:
    """The columns that a model is no longer to read."""

    at: tuple[str, ...]
    average_out: tuple[str, ...]

    @property
    def averaged(self) -> list[str]:
        """The columns of every `--average-out`."""
        return [name for flag in self.average_out for name in listed_columns(flag)]


@dataclass(frozen=True)
class AutoFlags:
    """The flags of `fit` that only the default model takes."""

    auto: str | None
    claims: str | None
    amount: str | None
    count: str | None
    threshold: float | None
    orphans: str
    counts: str
    non_positive: str
    date: str | None
    period: str | None
    claim: str | None
    peril: str | None
    covered: tuple[str, ...]

    @property
    def any_given(self) -> bool:
        """Whether any differs from its default."""
        values = [self.auto, self.claims, self.amount, self.count, self.threshold]
        values += [self.date, self.period, self.claim, self.peril, *self.covered]
        settlements = [self.orphans, self.counts, self.non_positive]
        return any(values) or any(settlement != "error" for settlement in settlements)


@dataclass(frozen=True)
class SamplingFlags:
    """How `fit` draws from the posterior. With `point`, which is `--map`, it does not."""

    point: bool
    laplace: bool
    nuts: bool
    draws: int | None
    tune: int
    chains: int | None


@dataclass(frozen=True)
class FitFlags:
    """What `bayesmoe fit` was given."""

    data: str
    out: str
    force: bool
    responses: tuple[str, ...]
    gate: str | None
    exposure: str | None
    classes: str | None
    criterion: str
    spec: str | None
    key: str | None
    blanks: str | None
    holdout: float
    holdout_from: str | None
    weights: str | None
    seed: int | None
    default_model: AutoFlags
    sampling: SamplingFlags
    adjusting: AdjustingFlags
    reading: ReadingFlags

    @property
    def key_columns(self) -> list[str]:
        """The columns of `--key`."""
        return listed_columns(self.key)

    @property
    def policyholder(self) -> str | None:
        """The column that the rows of one policyholder share."""
        return next(iter(self.key_columns), None)


@dataclass(frozen=True)
class PriceFlags:
    """What `bayesmoe price` was given."""

    model: str
    data: str
    out: str | None
    force: bool
    response: str | None
    principle: str
    loading: float
    level: float
    interval: float
    given: tuple[str, ...]
    exposure: str | None
    skip_bad: bool
    extrapolate: bool
    policies: str | None
    current: str | None
    cap: float | None
    cover: CoverFlags
    adjusting: AdjustingFlags
    reading: ReadingFlags

    @property
    def on_error(self) -> str:
        """`--skip-bad` as the keyword that pricing takes."""
        return "skip" if self.skip_bad else "raise"


@dataclass(frozen=True)
class TariffFlags:
    """What `bayesmoe tariff` was given."""

    model: str
    data: str
    out: str
    force: bool
    response: str | None
    bands: tuple[str, ...]
    pairs: int | None
    keep: str | None
    bounds: tuple[str, ...]
    total: float | None
    dialect: str
    table: str
    interval: float
    weights: str | None
    cover: CoverFlags
    adjusting: AdjustingFlags
    reading: ReadingFlags


@dataclass(frozen=True)
class ExplainFlags:
    """What `bayesmoe explain` was given."""

    model: str
    data: str
    policies: str | None
    out: str | None
    force: bool
    response: str | None
    extrapolate: bool
    cover: CoverFlags
    adjusting: AdjustingFlags
    reading: ReadingFlags


@dataclass(frozen=True)
class ReportFlags:
    """What `bayesmoe report` was given."""

    model: str
    data: str
    out: str
    force: bool
    claims: str | None
    current: str | None
    tariff: str | None
    cap: float | None
    adjusting: AdjustingFlags
    weights: str | None
    reading: ReadingFlags


@dataclass(frozen=True)
class CompareFlags:
    """What `bayesmoe compare` was given."""

    models: tuple[str, ...]
    data: str | None
    claims: str | None
    weights: str | None
    reading: ReadingFlags


def gathered[Flags](flags_class: type[Flags], values: Mapping[str, object]) -> Flags:
    """One of the dataclasses above, with any that it holds, from the values of flags by name."""
    fields = {}
    for name, field_type in get_type_hints(flags_class).items():
        if isinstance(field_type, type) and is_dataclass(field_type):
            fields[name] = gathered(cast(type[object], field_type), values)
        else:
            fields[name] = values[name]
    return flags_class(**fields)


def number_or_column(text: str) -> float | str:
    """The number that a flag spells, or else its text, which names a column."""
    try:
        return float(text)
    except ValueError:
        return text
