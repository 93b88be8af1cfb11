"""A model's premiums against the current ones: Gini, deviance, dislocation and segments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import column, numbers, refuse
from bayesmoe.data.columns.covariates import as_numbers, kind_of
from bayesmoe.data.columns.levels import distinct_levels
from bayesmoe.errors import DataError, Problems
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import names_of
from bayesmoe.formulas.axes import band_ends
from bayesmoe.likelihood.description.model import response_of
from bayesmoe.numerics.arrays import Array, distinct, means_by_group
from bayesmoe.numerics.seeds import Seed
from bayesmoe.ratemaking.pricing.model_terms import ModelTerms
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.tariffs.charts import Axes, double_lift
from bayesmoe.tariffs.factors import Factor, titles_by_values, value_texts
from bayesmoe.tariffs.tables import Quotes
from bayesmoe.tariffs.tariff import Tariff, periods

#: The premiums in force: a tariff, a column's name, or a premium for each row.
type CurrentPremiums = Tariff | str | Sequence[float] | np.ndarray | pd.Series
#: Those, or another model's estimate.
type Current = CurrentPremiums | Estimate

#: Predictions that differ by less than this share differ only by rounding.
_TIE_TOLERANCE = 1e-12
_RESAMPLES = 200  # of the bootstrap, which trades the noise in an interval's ends against time
_ROUNDING = 1e-6  # the share of a deviance by which two fits of one model may differ
_VERDICTS = {
    "new": "The new tariff beat the current one.",
    "current": "The new tariff lost to the current one.",
    None: "The new tariff and the current one cannot be told apart.",
}
LIFT_BANDS = 10  # deciles, as is usual
_BANDS = 12  # into which a number is cut, for its segments
_LISTED_SEGMENTS = 10  # few enough to read
#: The dislocation bands: of the change from the current premium to the new, by where each ends.
_MOVEMENTS = {
    -0.25: "over 25% less",
    -0.1: "10 to 25% less",
    -0.02: "2 to 10% less",
    0.02: "within 2%",
    0.1: "2 to 10% more",
    0.25: "10 to 25% more",
    np.inf: "over 25% more",
}


def ranks(predicted: Array) -> Array:
    """Each row's place among the distinct predictions. Those that differ by rounding are one."""
    values, position = np.unique(np.asarray(predicted, float), return_inverse=True)
    with np.errstate(invalid="ignore"):
        ties_with_previous = np.diff(values) <= _TIE_TOLERANCE * np.abs(values[:-1])
    rank_of_value = np.r_[0, np.cumsum(~ties_with_previous)]
    return rank_of_value[position]


def gini_of_ranks(rank: Array, losses: Array, weights: Array) -> float:
    """The Gini index, from each row's `rank` among the predictions, total loss and weight."""
    weight_up_to = np.r_[0, np.bincount(rank, weights).cumsum()]
    loss_up_to = np.r_[0, np.bincount(rank, losses).cumsum()]
    if not loss_up_to[-1]:
        return 0.0
    area_under_curve = np.trapezoid(loss_up_to / loss_up_to[-1], weight_up_to / weight_up_to[-1])
    return float(1 - 2 * area_under_curve)


def gini(
    actual: Array, predicted: Array, weights: Array | None = None, *, exposure: Array | None = None
) -> float:
    """Twice the area between the diagonal and the losses' Lorenz curve, in order of prediction.

    It is 0 for predictions that rank no better than chance. Equal predictions count together.
    Given each row's `exposure`, rows are ranked by their rate, and the curve cumulates exposure.
    """
    actual = np.asarray(actual, float)
    weights = np.ones(len(actual)) if weights is None else np.asarray(weights, float)
    years = np.ones(len(actual)) if exposure is None else np.asarray(exposure, float)
    rates = np.asarray(predicted, float) / np.where(years > 0, years, 1.0)
    return gini_of_ranks(ranks(rates), weights * actual, weights * years)


def equal_bands(values: Array, weights: Array, bands: int) -> Array:
    """Each row's band, from 0 in order of value. Bands have about equal weight, and keep ties."""
    rank = ranks(values)
    totals = np.bincount(rank, weights)
    share_below = (totals.cumsum() - totals / 2) / totals.sum()
    band_of_rank = np.minimum(share_below * bands, bands - 1).astype(int)
    return band_of_rank[rank]


def is_factor(book: Policies, name: str) -> bool:
    """Whether a column holds levels, or numbers that the model reads as levels."""
    holds_levels = kind_of(column(book.frame, name)) == "factor"
    return holds_levels or bool(ModelTerms(book.estimate).levels(name))


def segments_of(book: Policies, name: str) -> pd.Categorical:
    """Each policy's level, or the range of its band as text, or `(missing)`."""
    values = column(book.frame, name)
    if is_factor(book, name) or values.dtype == bool or values.isna().all():
        factor = Factor(name, distinct_levels(values, name), missing=True)
        rows = Quotes(book.frame).rows(factor)
        return pd.Categorical.from_codes(rows, pd.Index(factor.labels, object))
    kind = kind_of(values)
    by_row = as_numbers(book.frame, name, kind)
    numbers, counts = np.unique(by_row[~np.isnan(by_row)], return_counts=True)
    cuts = numbers[band_ends(numbers, counts, _BANDS) + 1].tolist()
    titles = (
        titles_by_values(cuts, kind, numbers) if len(numbers) > 1 else value_texts(numbers, kind)
    )
    factor = Factor(name, cuts=cuts, missing=True, band_titles=titles)
    return pd.Categorical.from_codes(factor.rows_at(factor.bands_of(by_row)), factor.titles)


def standard_errors_of_totals(book: Policies, expected: Array, segments: Array) -> Array:
    """The standard error of each segment's losses about what is `expected` of its policies.

    `segments` numbers them from 0. A policyholder's rows err together. A segment that was spared
    large claims would look steady, so none has less variance per premium than the whole book.
    """
    residuals = (book.losses - expected) * np.sqrt(book.counts)
    group, first = distinct([segments, book.policyholders], len(segments))
    variances = np.bincount(segments[first], np.bincount(group, residuals) ** 2)
    premiums = np.bincount(segments, book.counts * np.abs(expected))
    return np.sqrt(np.maximum(variances, premiums * variances.sum() / premiums.sum()))


@dataclass(frozen=True, repr=False)
class Challenge:
    """What `challenge` returns. Print it, or `plot` its double lift.

    Attributes:
        scores: The Gini and the mean deviance of the `new` and the `current` premiums, and their
            `difference` with an interval over resampled policyholders. The deviance is Poisson
            for a count, and otherwise Tweedie with power 1.5.
        double_lift: Losses and premiums per unit of exposure, in ten bands of new over current.
        movements: The dislocation: who would pay more or less, and by how much.
        segments: The levels and bands in which the current premiums are furthest from the new.
            They are `borne out` where the losses are also further from them than chance allows.
        scale: What a column of current premiums was multiplied by, to have the new ones' total.
    """

    scores: pd.DataFrame
    double_lift: pd.DataFrame
    movements: pd.DataFrame
    segments: pd.DataFrame
    scale: float

    @property
    def winner(self) -> Literal["new", "current"] | None:
        """The premiums that the deviance's interval favours, if either."""
        deviance = self.scores.loc["deviance"]
        margin = _ROUNDING * deviance["current"]
        if deviance["upper"] < -margin:
            return "new"
        return "current" if deviance["lower"] > margin else None

    @property
    def verdict(self) -> str:
        """The `winner`, in words."""
        return _VERDICTS[self.winner]

    def __repr__(self) -> str:
        tables = {
            "Scores": self.scores,
            "Who pays more or less": self.movements,
            "Furthest apart": self.segments,
        }
        three_decimals = "{:,.3f}".format
        shown = [
            f"{title}\n{table.to_string(float_format=three_decimals)}"
            for title, table in tables.items()
        ]
        return "\n\n".join([self.verdict, *shown])

    def plot(self, ax: Axes | None = None) -> Axes:
        """The double lift chart. The better premiums are those that follow the actual losses."""
        return double_lift(self.double_lift, ax)


def challenge(
    book: Policies, current: Current, interval: float, seed: Seed, new: Array | None = None
) -> Challenge:
    """The book's premiums, or other `new` ones, against `current`, on its observed rows."""
    observed = book.observed()
    old = _current_premiums(book, current)[book.is_observed]
    new = observed.premiums if new is None else new[book.is_observed]
    observed.require_positive(new, observed.frame.index)
    observed.require_positive(old, observed.frame.index)

    scale = 1.0
    if not isinstance(current, Estimate | Tariff):
        scale = float(observed.counts @ new / (observed.counts @ old))
    old = old * scale

    columns = {
        "policies": 1.0,
        "exposure": observed.years,
        "actual": observed.losses,
        "current": old,
        "new": new,
    }
    rows = pd.DataFrame(columns).mul(observed.counts, axis=0)
    ratios = new / old
    scores = _scores(observed, new, old, interval, seed)

    lift = _totals(rows, equal_bands(ratios, observed.exposure, LIFT_BANDS) + 1)
    money = ["actual", "current", "new"]
    lift[money] = lift[money].div(lift["exposure"], axis=0)
    movements = pd.cut(ratios - 1, [-np.inf, *_MOVEMENTS], labels=list(_MOVEMENTS.values()))
    return Challenge(
        scores=scores,
        double_lift=lift.rename_axis("band"),
        movements=_totals(rows, movements).rename_axis("would pay"),
        segments=_furthest_apart(rows, observed, old, interval),
        scale=scale,
    )


def tariff_premiums(tariff: Tariff, book: Policies) -> Array:
    """What a tariff charges each of a book's rows for its own period."""
    rates = tariff.price(book.frame, extrapolate=True).to_numpy()
    return rates * periods(tariff, book.frame, book.years)


def _current_premiums(book: Policies, current: Current) -> Array:
    """Each row's premium in force, for its own period."""
    if isinstance(current, Estimate):
        same_responses = set(names_of(book.target)) <= set(current.model.outcome_columns)
        rows = Experience(book.frame, book.weights)
        return Policies.of(current, rows, book.target if same_responses else None).premiums
    if isinstance(current, Tariff):
        return tariff_premiums(current, book)
    if isinstance(current, str):
        return _checked_premiums(book, book.frame, current)

    if isinstance(current, pd.Series) and current.index.is_unique:
        current = current.reindex(book.frame.index)
    if np.shape(current) != (len(book.frame),):
        raise DataError(
            "`current` is a result, a tariff, a column's name, or a premium for each row."
        )
    name = "The current premium"
    frame = pd.DataFrame({name: np.asarray(current)}, book.frame.index)
    return _checked_premiums(book, frame, name)


def _checked_premiums(book: Policies, frame: pd.DataFrame, name: str) -> Array:
    """The column `name` of `frame`, which must be positive wherever the book has exposure."""
    premiums = numbers(frame, name)
    faults = {"missing": ~np.isfinite(premiums), "0": premiums == 0, "negative": premiums < 0}
    advice = "Correct or remove those rows."
    with Problems() as problems:
        for fault, has_fault in faults.items():
            with problems.noted():
                refuse(frame.index, has_fault & (book.exposure > 0), f"{name} is {fault}", advice)
    return premiums


def _totals(rows: pd.DataFrame, groups: Array) -> pd.DataFrame:
    """The sums of the rows in each group, with the `change` from the current premium to the new."""
    sums = rows.groupby(groups, observed=True, dropna=False).sum()
    return sums.assign(change=sums["new"] / sums["current"] - 1)


def _furthest_apart(
    rows: pd.DataFrame, book: Policies, old: Array, interval: float
) -> pd.DataFrame:
    """The totals of the levels and bands whose premium would change by the most money.

    Those that the losses bear out come first. The test has Bonferroni's correction, and allows for
    a year that was good or bad all over.
    """
    segments = {name: segments_of(book, name) for name in book.rating_factors}
    segments = segments or {"all": pd.Categorical(["all"] * len(rows))}
    level = rows["actual"].sum() / rows["current"].sum()
    by_factor = {}
    for name, of_rows in segments.items():
        of_rows = of_rows.remove_unused_categories()
        totals = _totals(rows, of_rows).set_axis(of_rows.categories)
        variances = standard_errors_of_totals(book, level * old, of_rows.codes.astype(int)) ** 2
        # A segment's losses are also part of the level that they are held against.
        shares = totals["current"] / totals["current"].sum()
        of_excess = variances * (1 - shares) ** 2 + (variances.sum() - variances) * shares**2
        by_factor[name] = totals.assign(error=np.sqrt(of_excess))
    table = pd.concat(by_factor, names=["factor", "level"])

    excess = table["actual"] - level * table["current"]
    rise = table["new"] / rows["new"].sum() - table["current"] / rows["current"].sum()
    needed = -special.ndtri((1 - interval) / 2 / len(table))
    table["borne out"] = np.sign(rise) * excess > needed * table.pop("error")
    gaps = (table["new"] - table["current"]).abs()
    return table.iloc[np.lexsort([-gaps, ~table["borne out"]])[:_LISTED_SEGMENTS]]


def _scorer(book: Policies, premiums: Array) -> Callable[[Array], Array]:
    """Gives the premiums' Gini index and mean deviance, from how many times each row counts."""
    rank = ranks(premiums / book.years)
    deviances = _deviances(book, premiums)

    def scores(counts: Array) -> Array:
        gini = gini_of_ranks(rank, counts * book.losses, counts * book.years)
        return np.array([gini, np.average(deviances, weights=counts)])

    return scores


def _deviances(book: Policies, premiums: Array) -> Array:
    """Each row's deviance: Poisson for a count, and otherwise Tweedie with power 1.5."""
    losses = book.losses
    responses = [response_of(book.model, name) for name in names_of(book.target)]
    if all(response.listed[0].discrete for response in responses):
        return 2 * (special.xlogy(losses, losses / premiums) - losses + premiums)
    return 4 * np.sqrt(book.years) * (np.sqrt(losses) - np.sqrt(premiums)) ** 2 / np.sqrt(premiums)


def _scores(book: Policies, new: Array, old: Array, interval: float, seed: Seed) -> pd.DataFrame:
    """The table `Challenge.scores`. Its interval is from a Bayesian bootstrap of policyholders."""
    rng = np.random.default_rng(seed)
    advice = "A deviance needs losses from 0."
    refuse(book.frame.index, book.losses < 0, f"{book.title} is negative", advice)
    of_new, of_old = _scorer(book, new), _scorer(book, old)
    counts = book.counts
    holders, copies = means_by_group(book.policyholders, counts)

    differences = []
    for _ in range(_RESAMPLES):
        resampled = counts * (rng.gamma(copies) / copies)[holders]
        differences.append(of_new(resampled) - of_old(resampled))
    _, lower, upper = Summary(point=False, interval=interval)(np.array(differences))

    table = pd.DataFrame({"new": of_new(counts), "current": of_old(counts)}, ["gini", "deviance"])
    return table.assign(difference=table["new"] - table["current"], lower=lower, upper=upper)
