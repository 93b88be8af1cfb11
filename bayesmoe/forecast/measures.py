"""The forecast of a loss, and every measure and premium of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import counted, numbers
from bayesmoe.distributions.mixture import Layer, Mixture, limited, tail_expectation
from bayesmoe.errors import BadAmount, DataError, ModelError, require_choice, require_level
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecast.book import Book
from bayesmoe.forecast.ensemble import Ensemble, Summary
from bayesmoe.forecast.members import Question
from bayesmoe.forecast.scene import Scene
from bayesmoe.forecast.targets import Target, names_of, title_of

type Measure = Callable[..., Array]

_LATTICES = 192  # draws × classes × rows of a total whose lattices are held at once


def _standardised(order: int) -> Measure:
    @np.errstate(all="ignore")
    def measure(loss: Distribution) -> Array:
        cumulants = loss.cumulants(order)
        return np.where(
            np.isinf(cumulants[-1]), np.inf, cumulants[-1] / cumulants[1] ** (order / 2)
        )

    return measure


def _loaded(power: float) -> Callable[[Distribution, float, float], Array]:
    def premium(loss: Distribution, loading: float, level: float) -> Array:
        cumulants = loss.cumulants(2 if loading else 1)
        return cumulants[0] + (loading * cumulants[1] ** power if loading else 0)

    return premium


#: Each takes the payment's distribution, the loading and the level.
PRINCIPLES: dict[str, Callable[[Distribution, float, float], Array]] = {
    "pure": lambda loss, loading, level: loss.cumulants(1)[0],
    "expected_value": lambda loss, loading, level: (1 + loading) * loss.cumulants(1)[0],
    "variance": _loaded(1.0),
    "standard_deviation": _loaded(0.5),
    "value_at_risk": lambda loss, loading, level: (1 + loading) * loss.quantile(level),
    "cte": lambda loss, loading, level: (1 + loading) * tail_expectation(loss, level),
}
_ALIASES = {
    "var": "value_at_risk",
    "std": "standard_deviation",
    "sd": "standard_deviation",
    "tvar": "cte",
}


def principle_named(name: str, loading: float, level: float) -> str:
    """Checks a principle with its loading and level, and returns its name in `PRINCIPLES`."""
    plain = str(name).lower().replace(" ", "_").replace("-", "_")
    plain = _ALIASES.get(plain, plain)
    require_choice("principle", plain if plain in PRINCIPLES else name, PRINCIPLES)
    require_level("`level`", level)
    if not 0 <= loading < np.inf:
        raise ModelError(f"`loading` must be a number from 0, not {loading!r}.")
    if loading and plain == "pure":
        raise ModelError("The pure premium has no loading. Use principle='expected_value'.")
    return plain


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The ground-up loss of each row, as `predict` returns it.

    Every measure returns a DataFrame indexed like the rows. It has `estimate`, the mean over draws
    of the measure, and from a posterior `lower` and `upper`, which hold `interval` of the draws.
    With `draws=True` it returns a DataArray over (chain, draw, row) instead. An amount that a
    measure takes is one number, one per row, or the name of a column.
    """

    _ensemble: Ensemble
    _frame: pd.DataFrame
    _target: Target
    _given: Any = ()
    _exposure: Any = None
    _predictive: bool = False
    #: With (codes, labels, weights), measures give draws of each group's mean, not rows.
    _groups: tuple[Array, pd.Index, Array] | None = None
    _books: list[Book] = field(default_factory=list)

    #: The deductible and the limit on each "claim", and on each row's "total".
    _layers: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Forecast of {title_of(self._target)} for {len(self._frame):,} rows"

    def _book(self, extra: dict[Any, Array] | None = None) -> Book:
        """The checked rows."""
        if self._books and not extra:
            return self._books[0]
        layers = {
            (level, end): np.broadcast_to(values, len(self._frame))
            for level, terms in self._layers.items()
            for end, values in enumerate(self._terms(*terms, f"{level}_"))
        }
        question = Question(self._target, self._given, self._exposure)
        book = Book(self._ensemble, self._frame, question, layers | (extra or {}))
        self._books.extend([] if extra else [book])
        return book

    def _amount(self, name: str, value: Any, negative: bool = False) -> Array:
        frame = self._frame
        if isinstance(value, pd.Series) and not value.index.equals(frame.index):
            if not value.index.is_unique:
                raise DataError(
                    f"`{name}` has repeated labels that are not the rows' own, so it cannot be "
                    "matched to them. Pass a column's name, or one value for each row in order."
                )
            value = value.reindex(frame.index)
        values = numbers(frame, value) if isinstance(value, str) else np.asarray(value, float)
        if values.shape not in ((), (len(frame),)):
            raise ModelError(f"`{name}` is one number, or one for each of {len(frame):,} rows.")
        bad = np.isnan(values) | (not negative) & (values < 0)
        problem = f"`{name}` must not be {'missing' if negative else 'negative or missing'}"
        if bad.any():
            where = f" It is in {counted(frame.index, bad)}." if values.ndim else ""
            raise BadAmount(
                f"{problem}.{where}", [(problem, frame.index[bad])] if values.ndim else []
            )
        return values

    def _terms(self, deductible: Any, limit: Any, prefix: str = "") -> tuple[Array, Array]:
        low = self._amount(f"{prefix}deductible", deductible)
        if np.isinf(low).any():
            raise ModelError(f"`{prefix}deductible` must be finite.")
        return low, self._amount(f"{prefix}limit", np.inf if limit is None else limit)

    def _evaluate(
        self, measure: Measure, amounts: list[Array], moments_only: bool
    ) -> tuple[Book, Callable[[slice], Array], int | None]:
        """The book, a chunk's (draws, values, rows), and the chunk size."""
        target, classes = self._target, max(m.layout.classes for m in self._ensemble.members)
        lattice = (not moments_only or "total" in self._layers) and len(names_of(target)) > 1
        if lattice and self._predictive and len(self._ensemble) > _LATTICES:
            fewer = replace(self, _ensemble=self._ensemble.thinned(_LATTICES), _books=[])
            return fewer._evaluate(measure, amounts, moments_only)
        book = self._book({(None, k): x for k, x in enumerate(amounts) if x.ndim})
        varies = lattice and any(scene.varies(target) for scene, _ in book.scenes(slice(None)))

        def apply(loss: Mixture, scene: Scene, draws: int) -> Array:
            columns: Any = scene.rows.covariates
            own = [columns.get((None, k), x) for k, x in enumerate(amounts)]
            values = measure(loss, *own)
            return np.broadcast_to(values, (draws, values.shape[-2], len(scene.rows)))

        def per_draw(scene: Scene, theta: Array) -> Array:
            return apply(scene.forecast(theta, target), scene, len(theta))

        def pooled(span: slice) -> Array:
            scenes, components = book.scenes(span), []
            for scene, theta in scenes:
                own = scene.forecast(theta, target).components
                components += [(weights / len(book.ensemble), loss) for weights, loss in own]
            return apply(Mixture(components, axes=(-3, -2)), scenes[0][0], 1)

        def values(span: slice) -> Array:
            if lattice:
                return book.over_draws(
                    per_draw, span, _LATTICES * (1 if varies else span.stop - span.start)
                )
            return book.over_draws(per_draw, span)

        if self._predictive:
            return book, pooled, 1 if varies else max(1, 400_000 // (len(self._ensemble) * classes))
        return book, values, max(1, _LATTICES // classes) if varies else None

    def _means_by_chunk(self) -> tuple[Book, Callable[[slice], Array], int | None]:
        """`_evaluate` for the mean."""
        return self._evaluate(lambda y: y.cumulants(1)[0], [], moments_only=True)

    def _measure(
        self,
        measure: Measure,
        interval: float,
        draws: bool,
        *amounts: Array,
        moments_only: bool = False,
    ) -> Any:
        summary = Summary(self._ensemble.point or self._predictive, interval)
        book, values, size = self._evaluate(measure, list(amounts), moments_only)
        if self._groups is not None:
            codes, labels, weights = self._groups
            shares = weights / np.bincount(codes, weights)[codes]
            return book.sums(values, book.membership(codes, len(labels), shares), size)[:, 0]
        if draws:
            count = 1 if self._predictive else len(self._ensemble)
            chunks = book.chunks(lambda span: values(span)[:, 0], size)
            ensemble = self._ensemble.thinned(count)
            return ensemble.labelled(
                book.by_row(np.hstack([np.zeros((count, 0)), *chunks])), book.index
            )
        chunks = book.chunks(lambda span: summary(values(span)[:, 0]), size)
        summarised = np.hstack([np.zeros((len(summary.columns), 0)), *chunks])
        return summary.frame(book.by_row(summarised), book.index)

    def mean(self, interval: float = 0.95, draws: bool = False) -> Any:
        """E[Y]. Like every moment, it is `inf` where it does not exist."""
        return self._measure(lambda y: y.cumulants(1)[0], interval, draws, moments_only=True)

    def variance(self, interval: float = 0.95, draws: bool = False) -> Any:
        """Var[Y]."""
        return self._measure(lambda y: y.cumulants(2)[1], interval, draws, moments_only=True)

    def std(self, interval: float = 0.95, draws: bool = False) -> Any:
        """The standard deviation."""
        return self._measure(lambda y: y.cumulants(2)[1] ** 0.5, interval, draws, moments_only=True)

    def skewness(self, interval: float = 0.95, draws: bool = False) -> Any:
        """The third standardised moment."""
        return self._measure(_standardised(3), interval, draws, moments_only=True)

    def kurtosis(self, interval: float = 0.95, draws: bool = False) -> Any:
        """The excess kurtosis, which is 0 for a normal."""
        return self._measure(_standardised(4), interval, draws, moments_only=True)

    def cdf(self, y: Any, interval: float = 0.95, draws: bool = False) -> Any:
        """P(Y ≤ y)."""

        def measure(loss: Distribution, at: Array) -> Array:
            return np.where(np.isinf(at), at > 0, loss.cdf(np.where(np.isinf(at), 0.0, at)))

        return self._measure(measure, interval, draws, self._amount("y", y, negative=True))

    def quantile(self, level: float, interval: float = 0.95, draws: bool = False) -> Any:
        """The value at risk: the least y with P(Y ≤ y) ≥ `level`."""
        require_level("`level`", level)
        return self._measure(lambda y: y.quantile(level), interval, draws)

    def cte(self, level: float, interval: float = 0.95, draws: bool = False) -> Any:
        """The conditional tail expectation: the mean of the quantiles above `level`."""
        require_level("`level`", level)
        return self._measure(lambda y: tail_expectation(y, level), interval, draws)

    def limited_mean(self, limit: Any, interval: float = 0.95, draws: bool = False) -> Any:
        """E[min(Y, limit)]."""
        amount = self._amount("limit", limit)
        return self._measure(lambda y, u: limited(y, 1, u), interval, draws, amount)

    def stop_loss(self, deductible: Any, interval: float = 0.95, draws: bool = False) -> Any:
        """E[max(Y − deductible, 0)]."""

        def measure(loss: Distribution, at: Array) -> Array:
            return np.where(np.isinf(at), 0.0, loss.stop_loss(np.where(np.isinf(at), 0.0, at)))

        return self._measure(measure, interval, draws, self._amount("deductible", deductible))

    def premium(
        self,
        principle: str = "pure",
        loading: float = 0,
        deductible: Any = 0,
        limit: Any = None,
        level: float = 0.99,
        interval: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """The premium for the payment min(max(Y − deductible, 0), limit). See `Fit.premium`."""
        name = principle_named(principle, loading, level)
        low, width = self._terms(deductible, limit)
        whole = not low.any() and np.isinf(width).all()

        def measure(loss: Distribution, low: Array, width: Array) -> Array:
            price = PRINCIPLES[name](loss if whole else Layer(loss, low, width), loading, level)
            plain = (low == 0) & np.isinf(width)
            if loss.signed and plain.any() and not whole:  # such a row may pay less than nothing
                return np.where(plain, PRINCIPLES[name](loss, loading, level), price)
            return price

        moments_only = whole and name not in ("value_at_risk", "cte")
        return self._measure(measure, interval, draws, low, width, moments_only=moments_only)
