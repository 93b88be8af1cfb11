"""A model's premiums against the current ones, on the losses that followed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.arrays import Array
from bayesmoe.charts.tables import double_lift
from bayesmoe.data.columns import column, numbers, refuse
from bayesmoe.data.covariates import kind_of
from bayesmoe.data.experience import Experience
from bayesmoe.data.levels import spelling
from bayesmoe.errors import DataError, Problems
from bayesmoe.forecast.effects import banded
from bayesmoe.forecast.summary import Summary
from bayesmoe.forecast.targets import names_of
from bayesmoe.pricing.lorenz import equal_bands, gini_of, ranks
from bayesmoe.pricing.policies import Policies
from bayesmoe.seeds import Seed
from bayesmoe.spec.model import response_of
from bayesmoe.tariff.tariff import Tariff
from bayesmoe.tree.estimate import Estimate

#: The premiums in force: a tariff, a column's name, or a premium for each row.
type CurrentPremiums = Tariff | str | Sequence[float] | np.ndarray | pd.Series
#: Those, or another model's estimate.
type Current = CurrentPremiums | Estimate

_RESAMPLES = 200
_CHANGES = [-np.inf, -0.25, -0.1, -0.02, 0.02, 0.1, 0.25, np.inf]
_CHANGE_NAMES = [
    "over 25% less",
    "10 to 25% less",
    "2 to 10% less",
    "within 2%",
    "2 to 10% more",
    "10 to 25% more",
    "over 25% more",
]
_SEGMENTS = 10


@dataclass(frozen=True, repr=False)
class Challenge:
    """What `challenge` returns. Print it, or `plot` its double lift.

    Attributes:
        scores: The Gini and the mean deviance of the `new` and the `current` premiums, and their
            `difference` with an interval over resampled policies. The deviance is Poisson for a
            count, and otherwise Tweedie with power 1.5.
        double_lift: Losses and premiums per unit of exposure, in ten bands of new over current.
        movements: Who would pay more or less, and by how much.
        segments: The levels and bands in which the current premiums are furthest from the new.
        scale: What a column of current premiums was multiplied by, to have the new ones' total.
    """

    scores: pd.DataFrame
    double_lift: pd.DataFrame
    movements: pd.DataFrame
    segments: pd.DataFrame
    scale: float

    def __repr__(self) -> str:
        tables = {
            "Scores": self.scores,
            "Who pays more or less": self.movements,
            "Most mispriced": self.segments,
        }
        return "\n\n".join(
            f"{name}\n{own.to_string(float_format='{:,.3f}'.format)}"
            for name, own in tables.items()
        )

    def plot(self, ax: Any = None) -> Any:
        """The double lift chart. The better premiums are those that follow the actual losses."""
        return double_lift(self.double_lift, ax)


def _deviances(losses: Array, premiums: Array, years: Array, counted: bool) -> Array:
    if counted:
        return 2 * (special.xlogy(losses, losses / premiums) - losses + premiums)
    return 4 * np.sqrt(years) * (np.sqrt(losses) - np.sqrt(premiums)) ** 2 / np.sqrt(premiums)


def _scores(book: Policies, new: Array, current: Array, interval: float, seed: Any) -> pd.DataFrame:
    model, rng = book.model, np.random.default_rng(seed)
    counted = all(response_of(model, name).listed[0].discrete for name in names_of(book.target))
    refuse(
        book.frame.index,
        book.losses < 0,
        f"{book.title} is negative",
        "A deviance needs losses from 0.",
    )
    parts = [
        (ranks(p / book.years), _deviances(book.losses, p, book.years, counted))
        for p in (new, current)
    ]

    def both(counts: Array) -> Array:
        return np.array(
            [
                [
                    gini_of(order, counts * book.losses, counts * book.years),
                    np.average(own, weights=counts),
                ]
                for order, own in parts
            ]
        )

    found = both(book.counts)
    draws = np.array([np.subtract(*both(rng.gamma(book.counts))) for _ in range(_RESAMPLES)])
    table = np.vstack([found, found[0] - found[1], Summary(False, interval)(draws)[1:]]).T
    return pd.DataFrame(
        table, ["gini", "deviance"], ["new", "current", "difference", "lower", "upper"]
    )


def _segments(values: pd.Series) -> pd.Series:
    """Each row's level, or the range of its band."""
    bands = banded(values).reset_index(drop=True)
    if kind_of(values) != "factor":
        ends = values.reset_index(drop=True).groupby(bands).agg(["min", "max"]).map(spelling)
        bands = bands.map(
            ends["min"].where(ends["min"] == ends["max"], ends["min"] + " to " + ends["max"])
        )
    return bands


def _current(book: Policies, current: Current) -> Array:
    if isinstance(current, Estimate):
        same_responses = set(names_of(book.target)) <= set(current.model.outcome_columns)
        rows = Experience(book.frame, book.weights)
        return Policies.of(current, rows, book.target if same_responses else None).premiums
    if isinstance(current, Tariff):
        return current.price(book.frame).to_numpy() * book.years
    name = current if isinstance(current, str) else "The current premium"
    if isinstance(current, pd.Series) and current.index.is_unique:
        current = current.reindex(book.frame.index)
    if not isinstance(current, str) and np.shape(current) != (len(book.frame),):
        raise DataError(
            "`current` is a result, a tariff, a column's name, or a premium for each row."
        )
    values = numbers(
        book.frame
        if isinstance(current, str)
        else pd.DataFrame({name: np.asarray(current)}, book.frame.index),
        name,
    )
    with Problems() as problems:
        for bad, problem in (
            (~np.isfinite(values), "missing"),
            (values == 0, "0"),
            (values < 0, "negative"),
        ):
            with problems.noted():
                refuse(
                    book.frame.index,
                    bad & (book.exposure > 0),
                    f"{name} is {problem}",
                    "Correct or remove those rows.",
                )
    return values


def challenge(whole: Policies, current: Current, interval: float, seed: Seed) -> Challenge:
    """See `bayesmoe.challenge`."""
    book = whole.observed()
    old = _current(whole, current)[whole.is_observed]
    new = book.premiums
    for own in (new, old):
        book.require_positive(own, book.frame.index)
    modelled = isinstance(current, Estimate | Tariff)
    scale = 1.0 if modelled else float(book.counts @ new / (book.counts @ old))
    old = old * scale
    rows = pd.DataFrame(
        {"policies": 1.0, "exposure": book.years, "actual": book.losses, "current": old, "new": new}
    ).mul(book.counts, axis=0)

    def totals(groups: Any) -> pd.DataFrame:
        sums = rows.groupby(groups, observed=True, dropna=False).sum()
        return sums.assign(change=sums["new"] / sums["current"] - 1)

    lift = totals(equal_bands(new / old, book.exposure, 10) + 1).rename_axis("band")
    money = ["actual", "current", "new"]
    lift[money] = lift[money].div(lift["exposure"], axis=0)
    factors = {
        name: totals(_segments(column(book.frame, name))) for name in book.model.rating_factors
    }
    segments = pd.concat(
        factors or {"all": totals(np.zeros(len(rows), int))}, names=["factor", "level"]
    )
    worst = np.argsort(-(segments["new"] - segments["current"]).abs().to_numpy(), kind="stable")[
        :_SEGMENTS
    ]
    movements = totals(pd.cut(new / old - 1, _CHANGES, labels=_CHANGE_NAMES)).rename_axis(
        "would pay"
    )
    return Challenge(
        _scores(book, new, old, interval, seed), lift, movements, segments.iloc[worst], scale
    )
