"""Learning a `Schema` from the rows that a model is to be fitted to."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.columns.checked import column, has_column, refuse
from bayesmoe.data.columns.covariates import Quantity, kind_of
from bayesmoe.data.columns.levels import levels_of
from bayesmoe.data.columns.rows import Key, Observations, Rows
from bayesmoe.errors import DataError, Problems
from bayesmoe.experts import Expert, Spliced
from bayesmoe.formulas.axes import Learner, NumericColumns
from bayesmoe.formulas.terms import parse
from bayesmoe.formulas.terms.base import TERMS
from bayesmoe.formulas.terms.linear import Linear
from bayesmoe.formulas.terms.products import Moments
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.response import Response, columns_of, label_of
from bayesmoe.likelihood.schema.observations import given_values
from bayesmoe.likelihood.schema.schema import Schema
from bayesmoe.numerics.arrays import Array, weighted_quantile

# Thresholds of the checks for wrong units. Each is a choice that trades misses for false alarms.
#: Weights whose mean is below this are more likely shares than frequency weights.
_LEAST_MEAN_WEIGHT = 0.2
#: The longest usual period in years. A larger integer could be days or months.
_LONGEST_YEARS = 2
#: If fewer of the rows than this could be years, the whole book is taken to be in days.
_LEAST_SHARE_IN_YEARS = 0.05
#: Months read as years have a twelfth of the claims expected. Twice that allows for chance.
_MOST_RELATIVE_RATE = 2 / 12
#: The Poisson p-value below which so few claims are not put down to chance.
_LEAST_CHANCE = 1e-6

#: The quantile of the exposures that counts as a full period: 1 in years, and 365 in days.
#: It is high enough to pass the part years, and short of the maximum, which may be an outlier.
_FULL_PERIOD = 0.9


def representative(observations: Observations) -> Array:
    """Values to guess parameters from, (columns, rows), with NaN where a row has none.

    An interval is represented by its middle, or by its finite end if it has just one.
    """
    if observations.upper is None:
        return np.array(observations.values)
    low = observations.values[0]
    high = observations.upper
    with np.errstate(invalid="ignore"):
        middle = (low + high) / 2
    middle = np.where(np.isinf(low), high, middle)
    middle = np.where(np.isinf(high), low, middle)
    return np.where(np.isfinite(middle), middle, np.nan)[None]


def guess(expert: Expert, observations: Observations, weights: Array) -> dict[str, Array] | None:
    """The expert's rough parameters per unit of exposure, or `None` if it covers no row."""
    values = representative(observations)
    if expert.discrete:
        values = np.floor(values)
    given = given_values(expert, observations)
    usable = expert.bind(given).covers(values).all(0) & (weights > 0)
    if not usable.any():
        return None

    weights = weights[usable]
    values = values[:, usable] if expert.joint else values[0, usable]
    expert = expert.bind({name: by_row[usable] for name, by_row in given.items()})
    guessed = expert.bind(expert.guess(values, weights))
    if observations.exposure is not None:
        guessed = guessed.unexposed(np.average(observations.exposure[usable], weights=weights))
    estimated = [name for name, parameter in expert.parameters.items() if not parameter.given]
    return {name: guessed.settings[name] for name in estimated}


def largest_tie(observations: Observations, weights: Array) -> float:
    """The largest share of a column's non-zero values, by weight, that are all one number."""
    shares = [0.0]
    for values in representative(observations):
        kept = np.isfinite(values) & (values != 0)
        if kept.any():
            totals = np.bincount(pd.factorize(values[kept])[0], weights[kept])
            shares.append(totals.max() / totals.sum())
    return float(max(shares))


def refuse_shares(name: str | None, total: float, row_count: int) -> None:
    """Refuse weights that look like shares. They count rows, so the priors would set the prices."""
    make_a_whole = np.isclose(total, [1, 100], rtol=0.01).any()  # as fractions or as percentages
    if total < row_count * (1 if make_a_whole else _LEAST_MEAN_WEIGHT):
        raise DataError(
            f"The weights {name} add up to {total:.3g} over {row_count:,} rows, so they look "
            "like shares. `weights` counts rows, so scale them to the number of policies. If they "
            "are periods, pass them as `exposure`."
        )


def refuse_mixed_periods(
    labels: pd.Index, response: Response, seen: Observations, weights: Array
) -> None:
    """Refuse long integer exposures among years, if they have far too few claims to be years."""
    if seen.exposure is None:
        return
    values = seen.values[0]
    weights = np.where(np.isnan(values), 0.0, weights)
    in_years = weights * (seen.exposure <= _LONGEST_YEARS)
    is_long = (seen.exposure > _LONGEST_YEARS) & (seen.exposure % 1 == 0)
    claims = np.nan_to_num(values).clip(0)
    if not (in_years @ claims and in_years.sum() > _LEAST_SHARE_IN_YEARS * weights.sum()):
        return
    if not response.listed[0].discrete:  # an amount counts for the typical claims that it is worth
        claims /= np.average(claims, weights=in_years * (claims > 0))
    rate = (in_years @ claims) / (in_years @ seen.exposure)
    actual, expected = (weights * is_long) @ claims, rate * (weights * is_long) @ seen.exposure
    if actual < _MOST_RELATIVE_RATE * expected and special.pdtr(actual, expected) < _LEAST_CHANCE:
        name = response.exposure
        advice = (
            f"At the other rows' rate they would have {expected:,.0f} claims, and they have about "
            f"{actual:,.0f}. Convert them to years. If they are right, write offset(log({name})) "
            "in place of `exposure`."
        )
        refuse(labels, is_long, f"The exposure {name} seems to be in days or months", advice)


def learn_schema(
    model: Description,
    frame: pd.DataFrame,
    weights: Array,
    fitting: bool = True,
    moments: Callable[[Schema], list[Moments]] | None = None,
) -> tuple[Schema, Rows]:
    """The schema of a model on a table, and the table's rows as that schema reads them.

    Args:
        weights: Each row's frequency weight.
        fitting: If false, responses are optional, unused categories count as levels, and terms may
            be constant.
        moments: Where `frame` is only a sample, gives `Schema.moments` of all the rows.
    """
    if not len(frame):
        raise DataError("The data has no rows, or none with a positive weight and exposure.")
    learning = _SchemaLearner(model, frame, weights, fitting)
    schema, rows = learning.schema, learning.rows
    with Problems() as problems:
        learning.read_responses(problems)
        learning.learn_ordinary_terms(problems)
        learning.learn_other_terms(problems)

    by_formula = moments(schema) if moments else schema.moments(rows)
    for (text, linear), sums in zip(schema.linear.items(), by_formula):
        if linear.size:
            schema.linear[text] = linear.standardised(sums, rows if fitting else None)
    for key in rows.responses:
        learning.learn_exposure(key)
        learning.pool(key)
        learning.learn_claimless(key)
    return schema, rows


class _SchemaLearner:
    """The steps of `learn_schema`. Each fills in a part of `schema` and of `rows`."""

    def __init__(
        self, model: Description, frame: pd.DataFrame, weights: Array, fitting: bool
    ) -> None:
        self.model = model
        self.frame = frame
        self.fitting = fitting
        self.schema = Schema(size=float(weights.sum()))
        self.rows = Rows(weights)
        self.numbers = NumericColumns(frame, self.schema.quantities)

    def read_responses(self, problems: Problems) -> None:
        """Learns the levels of categorical responses, and reads the responses that are there."""
        for key, response in self.model.responses.items():
            present = all(has_column(self.frame, name) for name in columns_of(key))
            with problems.noted():
                if response.listed[0].categorical:
                    label = label_of(key)
                    levels = levels_of(self.frame, label, not self.fitting, True)
                    self.schema.outcomes[label] = levels
                if self.fitting or present:
                    self.rows.responses[key] = self.schema.read_response(
                        self.model, self.frame, key
                    )
                if self.fitting:
                    self._check_recording(key)

    def _check_recording(self, key: Key) -> None:
        """Learns a modelled covariate's range. Refuses an outcome that can be read in two ways."""
        response = self.model.responses[key]
        seen = self.rows.responses[key]
        if key in self.model.covariates and not response.listed[0].categorical:
            for name in columns_of(key):
                self.schema.quantities[name] = Quantity.learn(self.frame, name)
        elif response.may_be_claimless:
            response.refuse_blanks_for_zeros(self.frame, label_of(key), fewest=1)
            refuse_mixed_periods(self.frame.index, response, seen, self.rows.weights)

    def learn_ordinary_terms(self, problems: Problems) -> None:
        """Reads the columns of the ordinary terms, with their levels, and builds those terms."""
        formulas = [parse(text) for text in self.model.formulas]
        parts = [formula.ordinary for formula in formulas]
        for name in dict.fromkeys(name for part in parts for name in part.columns):
            with problems.noted():
                declared = any(name in part.declared for part in parts)
                only_as_factor = all(part.only_as_factor(name) for part in parts)
                if only_as_factor or kind_of(column(self.frame, name)) == "factor":
                    levels = levels_of(self.frame, name, not self.fitting, declared)
                    self.schema.levels[name] = levels
                self.rows.covariates[name] = self.schema.read_covariate(name, self.numbers)
        for formula in formulas:
            if self.rows.covariates.keys() >= set(formula.ordinary.columns):
                with problems.noted():
                    linear = Linear.of(formula.plain, self.rows, self.schema.levels)
                    self.schema.linear[formula.plain] = linear
                    linear.require_finite(self.rows, self.frame.index)

    def learn_other_terms(self, problems: Problems) -> None:
        """Learns the terms that calls such as `s(age)` stand for, and reads their axes."""
        learner = Learner(self.numbers, self.rows.weights)
        calls = [call for text in self.model.formulas for call in parse(text).calls]
        for call in dict.fromkeys(calls):
            with problems.noted():
                self.schema.terms[str(call)] = list(TERMS[call.function].learn(call, learner))
        for axis in self.schema.axes.values():
            with problems.noted():
                self.rows.covariates[axis.key] = axis.read(self.frame, self.numbers)

    def learn_exposure(self, key: Key) -> None:
        """Learns a response's mean exposure, and the period to which its `zero` refers."""
        exposure = self.rows.responses[key].exposure
        if exposure is None:
            return
        label = label_of(key)
        self.schema.exposures[label] = float(np.average(exposure, weights=self.rows.weights))
        if self._chooses_period(key):
            full_period = weighted_quantile(exposure, self.rows.weights, _FULL_PERIOD)
            self.schema.periods[label] = float(full_period)

    def _chooses_period(self, key: Key) -> bool:
        """Whether the response has a parameter per period, and the user has set none of them.

        A fixed value, or a prior of the user's, is in the data's own unit of exposure.
        """
        has_parameter = False
        for expert in self.model.responses[key].listed:
            name = expert.per_period
            if name is None:
                continue
            has_parameter = True
            fixed = isinstance(expert.settings.get(name), float)
            if fixed or any(f"{label_of(key)}.{name}" in target for target in self.model.priors):
                return False
        return has_parameter

    def pool(self, key: Key) -> None:
        """Guesses each expert's pooled estimates. A fit refuses a response that has no data."""
        label = label_of(key)
        response = self.model.responses[key]
        seen = self.rows.responses[key]
        self.schema.ties[label] = largest_tie(seen, self.rows.weights)
        pooled = self.schema.pooled[label] = {}
        for expert in dict.fromkeys(response.listed):
            values = guess(self.schema.resolve(self.model, key, expert), seen, self.rows.weights)
            if values is not None:
                pooled[expert.name] = {name: float(value) for name, value in values.items()}
        if not self.fitting:
            return

        if not pooled:
            count = len(self.rows)
            raise DataError(f"{label} has no observed value to fit in any of {count:,} rows.")
        if isinstance(response.experts, Spliced) and len(pooled) < 2:
            side = "above" if response.listed[0].name in pooled else "at or below"
            raise DataError(
                f"{label} has no value {side} its threshold of {response.experts.threshold:g}. "
                "Choose another `threshold`, as by a plot of the mean excess."
            )

    def learn_claimless(self, key: Key) -> None:
        """Notes the count, if there is one, that is 0 in just the rows where this amount is."""
        if self.model.responses[key].listed[0].discrete:
            return
        zero = self.rows.responses[key].values[0] == 0
        if not zero.any():
            return
        for count in self.model.counts:
            claims = self.rows.responses.get(count)
            if claims is not None and np.array_equal(zero, claims.values[0] == 0):
                self.schema.claimless[label_of(key)] = count
