"""A base rate and multiplicative tables."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.charts.canvas import Axes
from bayesmoe.charts.tables import relativities
from bayesmoe.data.columns import UserTable, as_frame, has_column, numbers
from bayesmoe.data.files import PathLike, atomically
from bayesmoe.data.lenient import skipping_bad_rows
from bayesmoe.errors import DataError, ModelError, Problems, require_choice
from bayesmoe.tariff.factors import (
    COLUMNS,
    Factor,
    factors_from_json,
    table_index,
    table_name,
    table_rows,
)

FORMAT_VERSION = 1
_FORMAT = "bayesmoe tariff"
#: A premium that changes by less than this share has moved only by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Multipliers:
    """The numbers that a tariff prices with: its base rate, and each table's relativities."""

    base: float
    relativities: dict[str, Array]


#: The default for a tariff's fitted numbers, which says that it is made without edits.
_AS_GIVEN = _Multipliers(np.nan, {})


def _require_positive(what: str, values: Array) -> None:
    """Refuse a base or relativities that are not all positive and finite."""
    if not (values.min() > 0 and values.max() < np.inf):
        valid = (values > 0) & (values < np.inf)
        raise ModelError(f"{what} is {values[~valid][0]}. It must be a positive number.")


def _json_numbers(values: Array) -> list[float | None]:
    """Numbers as a list, with `None` for NaN, which JSON lacks."""
    return [None if np.isnan(value) else value for value in np.asarray(values, float).tolist()]


def _read_json(content: bytes) -> dict[str, Any]:
    """The JSON in a tariff's file, which may be a workbook."""
    if content.startswith(b"PK"):  # a workbook is a zip archive
        from bayesmoe.tariff.workbook import read

        return read(content)
    return json.loads(content)


@dataclass(eq=False, repr=False)
class Tariff:
    """What `result.tariff` returns. Edit `base` or any `relativity`, and `price` follows.

    Attributes:
        base: The rate per unit of exposure where every relativity is 1.
        tables: By name: `relativity`, `lower`, `upper` and `exposure`. A fit has no intervals.
        fidelity: The share of the variance of the model's log premium that the tables hold.
        base_interval: The interval of `base`.
        title: What is priced.
    """

    base: float
    tables: dict[str, pd.DataFrame]
    fidelity: float
    base_interval: tuple[float, float]
    title: str
    #: The factors that index each table.
    _factors: dict[str, tuple[Factor, ...]]
    #: The column of exposure, which `impact` reads.
    _exposure: str | None = None
    #: The base and the relativities before any edit.
    _fitted: _Multipliers = _AS_GIVEN
    #: Each table's index as it was given, since a user may sort the table.
    _indexes: dict[str, pd.Index] = field(init=False)

    def __post_init__(self) -> None:
        self._indexes = {name: table.index for name, table in self.tables.items()}
        current = self._current()
        if self._fitted is _AS_GIVEN:
            self._fitted = current

    def __repr__(self) -> str:
        lines = [f"Tariff of {self.title}: base {self.base:,.6g}, fidelity {self.fidelity:.1%}"]
        for name, table in self.tables.items():
            values = table["relativity"]
            lines.append(f"  {name}: {len(table):,} rows, {values.min():.3f} to {values.max():.3f}")
        return "\n".join(lines)

    def _table(self, name: str) -> pd.DataFrame:
        """A table with its rows in their first order."""
        table = self.tables.get(name)
        index = self._indexes[name]
        if table is None or len(table) != len(index) or len(self.tables) > len(self._indexes):
            raise ModelError(
                f"The tariff's tables have lost or gained rows ({name}). Edit only their "
                "relativities."
            )
        return table if table.index is index else table.reindex(index)

    def _current(self) -> _Multipliers:
        """A checked copy of the base and the relativities, with any edits."""
        base = np.array([self.base], float)
        current = {}
        for name in self._factors:
            table = self._table(name)
            # One quote must be quick, so the column is taken from the array, not by pandas.
            current[name] = table.to_numpy()[:, table.columns.get_loc("relativity")].astype(float)
        _require_positive("The base", base)
        for name, values in current.items():
            _require_positive(f"A relativity of {name}", values)
        return _Multipliers(float(base[0]), current)

    def _single_rate(self, frame: pd.DataFrame, multipliers: _Multipliers) -> float | None:
        """The rate of a table's only quote, found quickly; or `None` if a value needs checking."""
        quote = dict(zip(frame.columns.tolist(), frame.to_numpy(object)[0]))
        rate = multipliers.base
        for name, factors in self._factors.items():
            table_row = 0
            for factor in factors:
                row = factor.row_of(quote.get(factor.column))
                if row is None:
                    return None
                table_row = table_row * len(factor) + row
            rate *= multipliers.relativities[name][table_row]
        return rate

    def _rates(self, frame: pd.DataFrame, multipliers: _Multipliers) -> Array:
        """Each quote's rate: the base times its relativity in each table."""
        if len(frame) == 1 and frame.columns.is_unique:
            rate = self._single_rate(frame, multipliers)
            if rate is not None:
                return np.array([rate])
        rates = np.full(len(frame), multipliers.base)
        columns_read: dict[str, Array] = {}
        with Problems() as problems:
            for name, factors in self._factors.items():
                with problems.noted():
                    rows = table_rows(factors, frame, columns_read)
                    rates *= multipliers.relativities[name].take(rows)
        return rates

    def price(self, quotes: UserTable, on_error: str = "raise") -> pd.Series | pd.DataFrame:
        """Each quote's rate per unit of exposure, as a Series.

        With `on_error="skip"`, a DataFrame in which a bad row has no `premium` and a `reason`.
        """
        require_choice("`on_error`", on_error, ("raise", "skip"))
        frame = as_frame(quotes)
        if on_error == "skip":
            return skipping_bad_rows(lambda rows: self.price(rows).to_frame(), frame)
        return pd.Series(self._rates(frame, self._current()), frame.index, name="premium")

    def impact(self, policies: UserTable) -> pd.Series:
        """What the edits so far do to a book: its premium before and after, and who is moved."""
        frame = as_frame(policies)
        if self._exposure is not None and has_column(frame, self._exposure):
            exposure = numbers(frame, self._exposure)
        else:
            exposure = np.ones(len(frame))
        edited = self._current()
        before = self._rates(frame, self._fitted)
        after = self._rates(frame, edited)
        change = after / before - 1
        return pd.Series(
            {
                "premium before": exposure @ before,
                "premium after": exposure @ after,
                "change": (exposure @ after) / (exposure @ before) - 1,
                "policies that pay more": np.sum(change > _ROUNDING),
                "policies that pay less": np.sum(change < -_ROUNDING),
                "largest rise": change.max(initial=0),
                "largest fall": change.min(initial=0),
            }
        )

    def plot(self, name: str, ax: Axes | None = None) -> Axes:
        """One table's relativities, intervals and exposure. Returns the matplotlib axes."""
        require_choice("table", name, self._factors)
        factors = self._factors[name]
        titles = [factor.titles for factor in factors]
        banded = factors[0].levels is None
        return relativities(self._table(name), titles, banded, ax)

    def _table_to_json(self, name: str) -> dict[str, Any]:
        table = self._table(name)
        return {
            "factors": [asdict(factor) for factor in self._factors[name]],
            "fitted": _json_numbers(self._fitted.relativities[name]),
            **{column: _json_numbers(table[column]) for column in COLUMNS},
        }

    def _to_json(self) -> dict[str, Any]:
        """The tariff as plain values. One with an edit that could not be priced is refused."""
        current = self._current()
        return {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION,
            "title": self.title,
            "base": current.base,
            "fitted_base": self._fitted.base,
            "base_interval": _json_numbers(self.base_interval),
            "fidelity": self.fidelity,
            "exposure": self._exposure,
            "tables": [self._table_to_json(name) for name in self._factors],
        }

    def save(self, path: PathLike) -> None:
        """Write JSON, or a workbook with a calculator, by the name's ending. `load` reads both."""
        require_tariff_format(path)
        with atomically(path) as partial:
            plain = self._to_json()
            if partial.suffix.lower() == ".json":
                partial.write_text(json.dumps(plain, indent=1), encoding="utf-8")
            else:
                from bayesmoe.tariff.workbook import write

                write(plain, partial)

    @classmethod
    def _from_json(cls, plain: dict[str, Any]) -> "Tariff":
        """The tariff that `_to_json` gave these values for."""
        fitted_base = float(np.array(plain["fitted_base"], float))
        table_factors = {}
        tables = {}
        fitted = {}
        for table in plain["tables"]:
            factors = factors_from_json(table["factors"])
            if any(np.any(np.diff(factor.cuts) <= 0) for factor in factors):
                raise ValueError("its bands are out of order")
            name = table_name(factors)
            columns = {column: np.array(table[column], float) for column in COLUMNS}
            table_factors[name] = factors
            tables[name] = pd.DataFrame(columns, table_index(factors))
            fitted[name] = np.array(table["fitted"], float).reshape(len(tables[name]))
        low, high = np.array(plain["base_interval"], float).tolist()
        return cls(
            base=float(plain["base"]),
            tables=tables,
            fidelity=plain["fidelity"],
            base_interval=(low, high),
            title=plain["title"],
            _factors=table_factors,
            _exposure=plain["exposure"],
            _fitted=_Multipliers(fitted_base, fitted),
        )

    @classmethod
    def load(cls, path: PathLike) -> "Tariff":
        """Read what `save` wrote, with any relativities that were edited in it since."""
        if not Path(path).is_file():
            raise DataError(f"Cannot read {path}: there is no such file.")
        try:
            plain = _read_json(Path(path).read_bytes())
            if plain["format"] != _FORMAT:
                raise ValueError("it holds something else")
            version = plain["format_version"]
            if version > FORMAT_VERSION:
                raise ModelError(
                    f"{path} has format version {version}, which is newer than this bayesmoe's "
                    f"{FORMAT_VERSION}. Upgrade bayesmoe."
                )
            return cls._from_json(plain)
        except ModelError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise ModelError(
                f"{path} is cut off, damaged, or not a bayesmoe tariff ({error})."
            ) from None


def require_tariff_format(path: PathLike) -> None:
    """Refuse a file name whose ending is not one that a tariff can be saved under."""
    if Path(path).suffix.lower() not in (".json", ".xlsx"):
        raise DataError(f"Cannot write {path}: end a tariff's name in .json or .xlsx.")


def factors_of(tariff: Tariff) -> dict[str, tuple[Factor, ...]]:
    """The factors that index each of a tariff's tables, by the table's name."""
    # The factors are open to the package, but are no attribute for users.
    return tariff._factors  # noqa: SLF001
