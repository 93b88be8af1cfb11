"""A base rate and multiplicative tables."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.charts.tables import relativities
from bayesmoe.data.columns import as_frame, has, numbers
from bayesmoe.data.files import PathLike, atomically
from bayesmoe.data.lenient import skipping_bad_rows
from bayesmoe.errors import DataError, ModelError, Problems, require_choice
from bayesmoe.tariff.factors import Factor, table_index, table_name, table_rows

FORMAT_VERSION = 1
COLUMNS = ["relativity", "lower", "upper", "exposure"]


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
    _factors: dict[str, tuple[Factor, ...]]
    _exposure: str | None = None
    #: The base and the relativities before any edit.
    _fitted: dict[str | None, Array] = field(default_factory=dict)
    _indexes: dict[str, pd.Index] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._indexes = {name: table.index for name, table in self.tables.items()}
        self._fitted = self._fitted or {
            name: np.array(own) for name, own in self._current().items()
        }

    def __repr__(self) -> str:
        lines = [f"Tariff of {self.title}: base {self.base:,.6g}, fidelity {self.fidelity:.1%}"]
        spans = ((name, len(own), own["relativity"]) for name, own in self.tables.items())
        return "\n".join(
            lines
            + [f"  {name}: {n:,} rows, {r.min():.3f} to {r.max():.3f}" for name, n, r in spans]
        )

    def _table(self, name: str) -> pd.DataFrame:
        """A table with its rows in their first order."""
        table, index = self.tables.get(name), self._indexes[name]
        if table is None or len(table) != len(index) or len(self.tables) > len(self._indexes):
            raise ModelError(
                f"The tariff's tables have lost or gained rows ({name}). Edit only their "
                "relativities."
            )
        return table if table.index is index else table.reindex(index)

    def _current(self) -> dict[str | None, Array]:
        found: dict[str | None, Array] = {None: np.array([self.base], float)}
        for name in self._factors:
            table = self._table(name)
            found[name] = table.to_numpy()[:, table.columns.get_loc("relativity")].astype(float)
        for table_of, values in found.items():
            if not (values.min() > 0 and values.max() < np.inf):
                where = f"A relativity of {table_of}" if table_of else "The base"
                raise ModelError(
                    f"{where} is {values[~((values > 0) & (values < np.inf))][0]}. It must be a "
                    "positive number."
                )
        return found

    def _rates(self, frame: pd.DataFrame, values: dict[str | None, Array]) -> Array:
        rates, read = np.full(len(frame), values[None][0]), dict[str, Array]()
        if len(frame) == 1 and frame.columns.is_unique:
            quote = dict(zip(frame.columns.tolist(), frame.to_numpy(object)[0]))
            rows: Any = {
                n: [f.row_of(quote.get(f.column)) for f in own] for n, own in self._factors.items()
            }
            if not any(None in own for own in rows.values()):
                for name, sides in self._factors.items():
                    rates *= values[name].reshape(list(map(len, sides)))[tuple(rows[name])]
                return rates
        with Problems() as problems:
            for name, factors in self._factors.items():
                with problems.noted():
                    rates *= values[name].take(table_rows(factors, frame, read))
        return rates

    def price(self, quotes: Any, on_error: str = "raise") -> Any:
        """Each quote's rate per unit of exposure, as a Series.

        With `on_error="skip"`, a DataFrame in which a bad row has no `premium` and a `reason`.
        """
        require_choice("`on_error`", on_error, ("raise", "skip"))
        frame = as_frame(quotes)
        if on_error == "skip":
            return skipping_bad_rows(lambda rows: self.price(rows).to_frame(), frame)
        return pd.Series(self._rates(frame, self._current()), frame.index, name="premium")

    def impact(self, policies: Any) -> pd.Series:
        """What the edits so far do to a book: its premium before and after, and who is moved."""
        frame = as_frame(policies)
        years = (
            numbers(frame, str(self._exposure))
            if has(frame, self._exposure)
            else np.ones(len(frame))
        )
        before, after = (self._rates(frame, own) for own in (self._fitted, self._current()))
        change = after / before - 1
        return pd.Series(
            {
                "premium before": years @ before,
                "premium after": years @ after,
                "change": years @ after / (years @ before) - 1,
                "policies that pay more": np.sum(change > 1e-12),
                "policies that pay less": np.sum(change < -1e-12),
                "largest rise": change.max(initial=0),
                "largest fall": change.min(initial=0),
            }
        )

    def plot(self, name: str, ax: Any = None) -> Any:
        """One table's relativities, intervals and exposure. Returns the matplotlib axes."""
        require_choice("table", name, self._factors)
        sides = self._factors[name]
        return relativities(
            self._table(name), [own.titles for own in sides], sides[0].levels is None, ax
        )

    def _to_plain(self) -> dict[str, Any]:
        def listed(values: Any) -> list[float | None]:
            return [None if np.isnan(x) else x for x in np.asarray(values, float).tolist()]

        self._current()
        tables = [
            {"factors": list(map(asdict, factors)), "fitted": listed(self._fitted[name])}
            | {column: listed(self._table(name)[column]) for column in COLUMNS}
            for name, factors in self._factors.items()
        ]
        return {
            "format": "bayesmoe tariff",
            "format_version": FORMAT_VERSION,
            "title": self.title,
            "base": float(self.base),
            "fitted_base": float(self._fitted[None][0]),
            "base_interval": listed(self.base_interval),
            "fidelity": self.fidelity,
            "exposure": self._exposure,
            "tables": tables,
        }

    def save(self, path: PathLike) -> None:
        """Write JSON, or a workbook with a calculator, by the name's ending. `load` reads both."""
        require_format(path)
        with atomically(path) as partial:
            if partial.suffix.lower() == ".json":
                partial.write_text(json.dumps(self._to_plain(), indent=1), encoding="utf-8")
            else:
                from bayesmoe.tariff.workbook import write

                write(self._to_plain(), partial)

    @classmethod
    def _from_plain(cls, plain: dict[str, Any]) -> "Tariff":
        factors, tables = {}, {}
        fitted: dict[str | None, Array] = {None: np.array([plain["fitted_base"]], float)}
        for table in plain["tables"]:
            own = tuple(Factor(**factor) for factor in table["factors"])
            if any(np.any(np.diff(factor.cuts) <= 0) for factor in own):
                raise ValueError("its bands are out of order")
            name, columns = table_name(own), {n: np.array(table[n], float) for n in COLUMNS}
            factors[name], tables[name] = own, pd.DataFrame(columns, table_index(own))
            fitted[name] = np.array(table["fitted"], float).reshape(len(tables[name]))
        low, high = np.array(plain["base_interval"], float).tolist()
        tariff = cls(
            float(plain["base"]),
            tables,
            plain["fidelity"],
            (low, high),
            plain["title"],
            factors,
            plain["exposure"],
            fitted,
        )
        tariff._current()
        return tariff

    @classmethod
    def load(cls, path: PathLike) -> "Tariff":
        """Read what `save` wrote, with any relativities that were edited in it since."""
        if not Path(path).is_file():
            raise DataError(f"Cannot read {path}: there is no such file.")
        try:
            if (content := Path(path).read_bytes()).startswith(b"PK"):
                from bayesmoe.tariff.workbook import read

                plain = read(content)
            else:
                plain = json.loads(content)
            if plain["format"] != "bayesmoe tariff":
                raise ValueError("it holds something else")
            if (found := plain["format_version"]) > FORMAT_VERSION:
                raise ModelError(
                    f"{path} has format version {found}, which is newer than this bayesmoe's "
                    f"{FORMAT_VERSION}. Upgrade bayesmoe."
                )
            return cls._from_plain(plain)
        except ModelError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise ModelError(
                f"{path} is cut off, damaged, or not a bayesmoe tariff ({error})."
            ) from None


def require_format(path: PathLike) -> None:
    """Refuse a file name whose ending is not one that a tariff can be saved under."""
    if Path(path).suffix.lower() not in (".json", ".xlsx"):
        raise DataError(f"Cannot write {path}: end a tariff's name in .json or .xlsx.")


def factors_of(tariff: Tariff) -> dict[str, tuple[Factor, ...]]:
    """The factors that index each of a tariff's tables, by the table's name."""
    # The factors are open to the package, but are no attribute for users.
    return tariff._factors  # noqa: SLF001, RUF100
