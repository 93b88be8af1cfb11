"""A base rate and multiplicative tables, as a user holds, edits, saves and loads them."""

import json
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmoe.data.columns.bad_rows import skipping_bad_rows
from bayesmoe.data.columns.checked import (
    UserTable,
    as_frame,
    describe_rows,
    frequency_weights,
    has_column,
    numbers,
    refuse,
)
from bayesmoe.data.columns.covariates import quoting
from bayesmoe.data.files.atomic import PathLike, atomically
from bayesmoe.errors import (
    DataError,
    ModelError,
    NoSuchPart,
    already_checked,
    each_warning_once,
    require_choice,
    warn,
)
from bayesmoe.numerics.arrays import Array, ArrayOrScalar
from bayesmoe.tariffs import files
from bayesmoe.tariffs.accuracy import CostOfLimits, TariffErrors
from bayesmoe.tariffs.charts import Axes, one_way_relativities, two_way_relativities
from bayesmoe.tariffs.examples import example_quotes
from bayesmoe.tariffs.files import Contents, Origin, PerilContents
from bayesmoe.tariffs.schedule import NO_PERIL, PerilSchedule, Schedule
from bayesmoe.tariffs.tables import COLUMNS, Table

#: A premium that changes by less than this share has moved only by float64's rounding.
_ROUNDING = 1e-12


def capped(rates: Array, frame: pd.DataFrame, current: str, cap: float) -> Array:
    """Rates that lie within a share `cap` of those in the column `current`, where it has any.

    A row that covers no peril goes on paying nothing.
    """
    if isinstance(cap, bool) or not (isinstance(cap, Real) and 0 <= float(cap) <= 1):
        raise ModelError(f"`cap` is a share from 0 to 1, such as 0.15, not {cap!r}.")
    in_force = np.where(rates > 0, numbers(frame, current), np.nan)
    is_no_rate = (in_force <= 0) | np.isinf(in_force)
    refuse(
        frame.index,
        is_no_rate,
        f"{current} is no positive rate",
        "Leave it empty for new business.",
    )
    within_cap = np.clip(rates, in_force * (1 - cap), in_force * (1 + cap))
    return np.where(np.isnan(in_force), rates, within_cap)


def _rates_or_else(fitted: Schedule, frame: pd.DataFrame, edited: Array) -> Array:
    """The rates before any edit. A level that was added since has just its `edited` rate."""
    with already_checked():
        rates = skipping_bad_rows(
            lambda rows: pd.DataFrame({"rate": fitted.rates(rows)}, rows.index), frame
        )["rate"].to_numpy()
    is_new = np.isnan(rates)
    if is_new.any():
        rows = describe_rows(frame.index, is_new)
        warn(f"The tariff had no price for {rows} before it was edited, so those count as unmoved.")
    return np.where(is_new, edited, rates)


def require_tariff_format(path: PathLike) -> None:
    """Refuse a file name whose ending is not one that a tariff can be saved under."""
    if Path(path).suffix.lower() not in (".json", ".xlsx", ".sql"):
        raise DataError(f"Cannot write {path}: end a tariff's name in .json, .xlsx or .sql.")


def _require_positive(what: str, values: Array) -> None:
    """Refuse a base or relativities that are not all positive and finite."""
    if not (values.min() > 0 and values.max() < np.inf):
        valid = (values > 0) & (values < np.inf)
        raise ModelError(f"{what} is {values[~valid][0]}. It must be a positive number.")


def _require_no_parts(tariff: "Tariff", name: str) -> None:
    if tariff.parts:
        first = next(iter(tariff.parts))
        raise NoSuchPart(f"Each peril has its own `{name}`, as in tariff.parts[{first!r}].{name}.")


class _OfEachPeril[T]:
    """An attribute that a tariff of several perils leaves to its `parts`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, tariff: "Tariff | None", owner: type) -> T:
        if tariff is None:
            raise AttributeError(f"Only a tariff, and not its class, has `{self._name}`.")
        _require_no_parts(tariff, self._name)
        return vars(tariff)[self._name]

    def __set__(self, tariff: "Tariff", value: T) -> None:
        _require_no_parts(tariff, self._name)
        vars(tariff)[self._name] = value


class Tariff:
    """What `result.tariff` returns. Edit `base` or any `relativity`, and `price` follows.

    Attributes:
        base: The rate per unit of exposure where every relativity and multiplier is 1.
        tables: By name: `relativity`, `lower`, `upper` and `exposure`. A fit has no intervals.
        fidelity: The share of the variance of the model's log premium that the tables hold.
        base_interval: The interval of `base`.
        title: What is priced.
        parts: Of several perils, each one's tariff. Those then hold the bases and the tables.
    """

    base = _OfEachPeril[float]()
    base_interval = _OfEachPeril[tuple[float, float]]()
    tables = _OfEachPeril[dict[str, pd.DataFrame]]()

    def __init__(self, contents: Contents) -> None:
        self._given = contents
        self.title = contents.title
        self.fidelity = contents.fidelity
        self.parts: dict[str, Tariff] = {}
        if contents.schedule.has_perils:
            self.parts = {
                name: Tariff(Contents.of_one(peril)) for name, peril in contents.perils.items()
            }
        else:
            schedule = self._own.schedule
            self.base = schedule.base
            self.base_interval = self._own.base_interval
            self.tables = {table.name: table.frame(COLUMNS) for table in schedule.tables}
            self._own_schedule()  # refuses a base or a relativity that is not positive

    @property
    def _own(self) -> PerilContents:
        """The only peril of a tariff without `parts`, as it was given."""
        return self._given.perils[NO_PERIL]

    @property
    def _perils(self) -> dict[str, "Tariff"]:
        """The tariffs whose rates add up to this one's: its `parts`, or else itself."""
        return self.parts or {NO_PERIL: self}

    @property
    def errors(self) -> TariffErrors | None:
        """Its rates over the model's: `quantiles` by exposure, and the `worst` policies.

        They are from before any edit, and of the sum of any perils. A file of format 1 has none.
        """
        return self._given.errors

    @property
    def limits(self) -> CostOfLimits | None:
        """What any `fixed` and `bounds` cost in `deviance`, and the `subsidies` that they make."""
        if not self.parts:
            return self._own.origin.limits
        costs = {name: part.limits for name, part in self.parts.items() if part.limits}
        return CostOfLimits.of_perils(costs) if costs else None

    def __repr__(self) -> str:
        if self.parts:
            lines = [f"Tariff of {self.title}, as the sum of {len(self.parts)} perils"]
            for name, part in self.parts.items():
                cover = self._given.covered.get(name)
                lines += [f"== {name}, where {cover}" if cover else f"== {name}", repr(part)]
            return "\n".join(lines)

        lines = [f"Tariff of {self.title}: base {self.base:,.6g}, fidelity {self.fidelity:.1%}"]
        for table in self._own.schedule.tables:
            values = self.tables[table.name]["relativity"]
            rows = "1 row" if len(values) == 1 else f"{len(values):,} rows"
            line = f"  {table.name}: {rows}, {values.min():.3f} to {values.max():.3f}"
            lines.append(f"{line}, on a curve" if table.curve else line)
        for multiplier in self._own.schedule.multipliers:
            lines.append(f"  times exp({multiplier.offset})")
        if self.errors:
            least, most = self.errors.quantiles.iloc[[0, -1]]
            lines.append(f"It charges {least:.3f} to {most:.3f} times the model's rates.")
        return "\n".join(lines)

    def _in_first_order(self, table: Table) -> pd.DataFrame:
        """The user's copy of a table, with its rows as they were before any sorting."""
        frames = self.tables
        frame = frames.get(table.name)
        index = table.layout.index
        has_more_tables = len(frames) > len(self._own.schedule.tables)
        if frame is None or len(frame) != len(index) or has_more_tables:
            raise ModelError(
                f"The tariff's tables have lost or gained rows ({table.name}). Edit only their "
                "relativities. A workbook also takes new levels and edges."
            )
        return frame if frame.index is index else frame.reindex(index)

    def _own_schedule(self) -> PerilSchedule:
        """That of a tariff without `parts`, with the user's base and relativities, checked."""
        base = self.base
        _require_positive("The base", np.array([base], float))
        given = self._own.schedule
        tables = []
        for table in given.tables:
            frame = self._in_first_order(table)
            # One quote must be quick, so the column is taken from the array, not by pandas.
            shown = frame.to_numpy()[:, frame.columns.get_loc("relativity")].astype(float)
            _require_positive(f"A relativity of {table.name}", shown)
            tables.append(Table(table.layout, table.with_shown(shown), table.curve, table.details))
        return PerilSchedule(float(base), tuple(tables), given.multipliers)

    def _schedule(self) -> Schedule:
        """What prices a quote, with any edits."""
        perils = {name: part._own_schedule() for name, part in self._perils.items()}  # noqa: SLF001
        return Schedule(perils, self._given.covered)

    def _contents(self) -> Contents:
        """All that it holds, with any edits."""
        perils = {name: peril_contents_of(part) for name, part in self._perils.items()}
        return replace(self._given, perils=perils, title=self.title, fidelity=self.fidelity)

    def price(
        self,
        quotes: UserTable,
        on_error: str = "raise",
        *,
        current: str | None = None,
        cap: float | None = None,
        extrapolate: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Each quote's rate per unit of exposure, as a Series.

        Args:
            quotes: They need just the rating factors.
            on_error: With `"skip"`, a DataFrame in which a bad row has no `premium` and a `reason`.
            current: A column of the rates in force. A row without one is not capped.
            cap: The greatest change from it, up or down, such as 0.15.
            extrapolate: Price a number that lies further outside the fitted range than that is
                wide. By default it makes a bad row, unless it is an offset's.
        """
        require_choice("`on_error`", on_error, ("raise", "skip"))
        if (current is None) != (cap is None):
            raise ModelError("Give both `current`, a column of rates in force, and `cap`.")
        frame = as_frame(quotes)
        if on_error == "skip":
            price = partial(self.price, current=current, cap=cap, extrapolate=extrapolate)
            return skipping_bad_rows(lambda rows: price(rows).to_frame(), frame)
        with quoting(extrapolate):
            rates = self._schedule().rates(frame)
        if current is not None and cap is not None:
            rates = capped(rates, frame, current, cap)
        return pd.Series(rates, frame.index, name="premium")

    @each_warning_once()
    def impact(self, policies: UserTable, weights: str | None = None) -> pd.Series:
        """What the edits so far do to a book: its premium before and after, and the dislocation.

        `weights` is a column of frequency weights: by default the fit's, if the policies have it.
        """
        frame = as_frame(policies)
        if weights is None and has_column(frame, origin_of(self).weights):
            weights = origin_of(self).weights
        contents = self._contents()
        counts = frequency_weights(frame, weights)
        exposure = counts * periods(self, frame)
        after = contents.schedule.rates(frame)
        before = _rates_or_else(contents.fitted, frame, after)
        is_priced = (counts > 0) & (before > 0)
        change = np.divide(after, before, out=np.ones(len(frame)), where=is_priced) - 1
        return pd.Series(
            {
                "premium before": exposure @ before,
                "premium after": exposure @ after,
                "change": (exposure @ after) / (exposure @ before) - 1,
                "policies that pay more": counts @ (change > _ROUNDING),
                "policies that pay less": counts @ (change < -_ROUNDING),
                "largest rise": change.max(initial=0),
                "largest fall": change.min(initial=0),
            }
        )

    def plot(self, name: str, ax: Axes | None = None) -> Axes:
        """One table's relativities, intervals and exposure. Returns the matplotlib axes."""
        _require_no_parts(self, "plot")
        tables = {table.name: table for table in self._own.schedule.tables}
        require_choice("table", name, tables)
        rows = tables[name].layout
        frame = self._in_first_order(tables[name])
        if rows.is_crossed and len(rows.factors) == 2:
            first, second = (factor.titles[: factor.shown] for factor in rows.factors)
            return two_way_relativities(frame, first, second, ax)
        titles = ["/".join(row) for row, shown in zip(rows.titles, rows.is_shown) if shown]
        is_banded = len(rows.factors) == 1 and rows.factors[0].is_banded
        return one_way_relativities(frame.set_axis(pd.Index(titles, name=name)), is_banded, ax)

    def to_sql(self, table: str = "quotes", dialect: str = "postgres") -> str:
        """One SELECT of a table's columns, and then the `premium` that `price` would give.

        That is NULL for a quote which `price` would refuse. Each of several perils has a column
        before it, such as `premium_Theft`.

        Args:
            table: The name of the table of quotes, after any schema's and a point.
            dialect: `"sqlite"`, `"duckdb"`, `"postgres"`, or `"tsql"` for SQL Server.
        """
        from bayesmoe.tariffs.sql.query import select

        return select(self._schedule(), table, dialect)

    def save(self, path: PathLike, *, table: str = "quotes", dialect: str = "postgres") -> None:
        """Write JSON, a workbook, or `to_sql(table, dialect)`, by the name's ending.

        `load` reads the first two.
        """
        contents = self._contents()
        require_tariff_format(path)
        # SQL and workbooks need libraries that are slow to import.
        with atomically(path) as unfinished:
            ending = unfinished.suffix.lower()
            if ending == ".json":
                unfinished.write_text(json.dumps(files.to_plain(contents), indent=1), "utf-8")
            elif ending == ".sql":
                from bayesmoe.tariffs.sql.dialects import dialect_named

                query = self.to_sql(table, dialect)
                unfinished.write_text(query + "\n", dialect_named(dialect).encoding, newline="")
            else:
                from bayesmoe.tariffs.workbook import writing

                writing.write(contents, unfinished)

    @classmethod
    def load(cls, path: PathLike) -> "Tariff":
        """Read what `save` wrote, with any edits that were made in it since."""
        if not Path(path).is_file():
            raise DataError(f"Cannot read {path}: there is no such file.")
        content = Path(path).read_bytes()
        try:
            if content.startswith(b"PK"):  # a workbook is a zip archive
                from bayesmoe.tariffs.workbook import reading

                return cls(reading.read(content))
            return cls(files.from_plain(json.loads(content)))
        except ModelError as error:
            raise ModelError(f"Cannot load {path}. {error}") from None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise ModelError(
                f"{path} is cut off, damaged, or not a bayesmoe tariff ({error})."
            ) from None


def origin_of(tariff: Tariff) -> Origin:
    """How a tariff was made; or its first peril's, which has the same exposure and weights."""
    return peril_contents_of(next(iter(tariff.parts.values()), tariff)).origin


def peril_contents_of(tariff: Tariff) -> PerilContents:
    """All that a tariff without `parts` holds, with any edits. It is open to the package alone."""
    return replace(
        tariff._own,  # noqa: SLF001
        schedule=tariff._own_schedule(),  # noqa: SLF001
        title=tariff.title,
        fidelity=tariff.fidelity,
        base_interval=tariff.base_interval,
    )


def tariff_examples(tariff: Tariff, count: int) -> pd.DataFrame:
    """Up to `count` made-up quotes that the tariff prices."""
    return example_quotes(tariff._schedule(), count)  # noqa: SLF001


def periods(tariff: Tariff, frame: pd.DataFrame, otherwise: ArrayOrScalar = 1.0) -> Array:
    """Each row's exposure: 1 if the tariff has no such column; `otherwise` if `frame` lacks it."""
    name = origin_of(tariff).exposure
    if name is None:
        return np.ones(len(frame))
    if not has_column(frame, name):
        return np.ones(len(frame)) * otherwise
    years = numbers(frame, name)
    refuse(frame.index, ~(years >= 0), f"{name} is missing or negative")
    return years
