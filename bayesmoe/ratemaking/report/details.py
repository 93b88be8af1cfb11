"""What the page says of the data, and of each mixture in the model. Tables are HTML."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.columns.checked import column, has_column
from bayesmoe.data.columns.covariates import as_numbers, kind_of
from bayesmoe.data.columns.privacy import rough
from bayesmoe.estimates.checks.goodness import GoodnessOfFit
from bayesmoe.estimates.nodes.criteria import Criteria, criteria_of
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.summaries import parameters
from bayesmoe.estimates.summaries.classes import class_profiles
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.perils import PerilSum
from bayesmoe.ratemaking.plots.fit import density, qq
from bayesmoe.ratemaking.pricing.policies import typical_draws
from bayesmoe.ratemaking.report.pieces import Picture, html
from bayesmoe.tariffs.labels import cell_text, value_texts

_CHECKED_ROWS = 100_000  # for the plots of fit, which show nothing more past that
_NAMED_LEVELS = 3  # of a factor, in the summary of the data
_MOST_PROFILE_ROWS = 300
_MOST_PARAMETER_ROWS = 1000


def data_summary(model: Model, frame: pd.DataFrame) -> str:
    """A table with a row for each of the model's columns that `frame` has."""
    names = [name for name in model.columns if has_column(frame, name)]
    rows = {}
    for name in names:
        values = column(frame, name)
        kind = kind_of(values)
        if kind == "factor" or values.isna().all():
            rows[name] = _factor_summary(values)
        else:
            numbers = pd.Series(as_numbers(frame, name, kind))
            is_private = kind == "number" and name not in model.rating_factors
            rows[name] = _number_summary(numbers, kind, is_private)
    return html(pd.DataFrame.from_dict(rows, orient="index").reindex(names))


def _factor_summary(values: pd.Series) -> dict[str, object]:
    commonest = values.value_counts(normalize=True).head(_NAMED_LEVELS)
    listed = ", ".join(f"{cell_text(level)} ({share:.0%})" for level, share in commonest.items())
    return {"missing": values.isna().sum(), "levels": f"{values.nunique()}: {listed}"}


def _number_summary(numbers: pd.Series, kind: str, is_private: bool) -> dict[str, object]:
    """If the column `is_private`, its ends and median, which are someone's values, are rounded."""
    mean, *of_rows = numbers.agg(["mean", "min", "median", "max"]).tolist()
    values = [mean, *(map(rough, of_rows) if is_private else of_rows)]
    texts = [value_texts([value], kind)[0] for value in values]
    zeros = f"{(numbers == 0).mean():.1%}" if kind == "number" else ""
    return dict(zip(("mean", "least", "median", "most"), texts)) | {
        "zeros": zeros,
        "missing": numbers.isna().sum(),
    }


@dataclass(frozen=True)
class ResponseCheck:
    """The goodness of fit of one response. Only a count has a table of `counts`."""

    name: str
    pictures: list[Picture]
    counts: str | None

    @classmethod
    def of(cls, estimate: Estimate, experience: Experience, name: str) -> "ResponseCheck":
        """The check of the column `name`, on the rows of the part that models it."""
        part, rows = estimate.part_modelling(name, experience)
        draws = typical_draws(part)
        frame = rows.expanded()
        step = len(frame) // _CHECKED_ROWS + 1
        plotted = GoodnessOfFit(draws, Experience.of(frame.iloc[::step]), name)
        pictures = [
            Picture.of(partial(density, plotted), "Fitted against observed."),
            Picture.of(partial(qq, plotted), "Residuals follow the line if the model is right."),
        ]
        counts = html(GoodnessOfFit(draws, rows, name).count_table()) if plotted.discrete else None
        return cls(name, pictures, counts)


@dataclass(frozen=True)
class MixtureDetail:
    """The model, the fit and the parameters of one mixture.

    Attributes:
        name: Its responses.
        rows, criteria: Parameters that came without responses have neither.
        terms: Only a model with rating factors has this table.
        classes: Only a model of several classes has this one.
        diagnostics: Only draws have them.
        seeds: That of the `"fit"`, and that of any `"draws"`.
    """

    name: str
    model: str
    rows: float | None
    criteria: Criteria | None
    goodness: list[ResponseCheck]
    terms: str | None
    classes: str | None
    parameters: str
    diagnostics: Diagnostics | None
    seeds: dict[str, int | None]

    @classmethod
    def of(
        cls, estimate: Estimate, experience: Experience, path: Path, leaf: MixtureEstimate
    ) -> "MixtureDetail":
        """The detail of a `leaf` of `estimate`. It must hold its rows of the `experience`."""
        peril = ""
        if isinstance(estimate.model, PerilSum):
            peril = f"{path[0]}: "
            experience = estimate.rows_of_part(path[0], experience)
            estimate = estimate.lead.part(path[0])
        model = leaf.model
        fitted = leaf.record.data
        seeds = {"fit": leaf.record.seed}
        if leaf.sampling:
            seeds["draws"] = leaf.sampling.seed
        return cls(
            name=peril + ", ".join(model.outcome_columns),
            model=repr(model),
            rows=fitted.rows if fitted else None,
            criteria=criteria_of(leaf) if fitted else None,
            goodness=[
                ResponseCheck.of(estimate, experience, name) for name in model.priced_columns
            ],
            terms=html(parameters.terms(leaf)) if model.rating_factors else None,
            classes=_profiles(leaf) if model.classes > 1 else None,
            parameters=html(parameters.parameters(leaf), _MOST_PARAMETER_ROWS),
            diagnostics=_diagnostics(estimate, leaf),
            seeds=seeds,
        )


def _profiles(leaf: MixtureEstimate) -> str:
    """A table of what kind of rows each class holds, with a column for each class."""
    by_class = class_profiles(leaf)["estimate"].unstack("class", sort=False)
    return html(by_class.rename_axis([None, None]), _MOST_PROFILE_ROWS)


def _diagnostics(estimate: Estimate, leaf: MixtureEstimate) -> Diagnostics | None:
    """The verdict on a leaf's draws. An only leaf takes that on the whole, such as a stack's."""
    if leaf.is_point:
        return None
    is_only_leaf = len(estimate.lead.leaves()) == 1
    return estimate.diagnostics if is_only_leaf else leaf.diagnostics
