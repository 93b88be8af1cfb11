"""Putting the page together: what a committee asks first, and each model's detail last."""

from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import jinja2
import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.columns.checked import UserTable, as_frame, column, has_column
from bayesmoe.data.columns.covariates import as_numbers, kind_of
from bayesmoe.data.columns.privacy import rough, without_rows_named
from bayesmoe.data.files.atomic import PathLike, atomically, require_writable
from bayesmoe.errors import (
    InfiniteMeasureWarning,
    ModelError,
    already_checked,
    each_warning_once,
    holding_back,
)
from bayesmoe.estimates.checks.goodness import GoodnessOfFit
from bayesmoe.estimates.nodes.criteria import Criteria, criteria_of, has_converged
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.perils import PerilSum
from bayesmoe.estimates.summaries import parameters
from bayesmoe.forecasts.targets import priced_targets
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.progress import progress
from bayesmoe.ratemaking.plots.fit import density, qq
from bayesmoe.ratemaking.pricing.policies import typical_draws
from bayesmoe.ratemaking.report.pieces import Picture, html, number
from bayesmoe.ratemaking.report.sections import Request, Section
from bayesmoe.tariffs.factors import cell_text, value_texts

_CHECKED_ROWS = 100_000  # for the plots of fit, which show nothing more past that
# These bound the length of the page.
_NAMED_LEVELS = 3  # of a factor, in the summary of the data
_MOST_PROFILE_ROWS = 300
_MOST_PARAMETER_ROWS = 1000

_LIBRARIES = ("bayesmoe", "pymc", "pytensor", "nutpie", "numpy", "pandas", "formulaic")


def _data_summary(model: Model, frame: pd.DataFrame) -> str:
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
        classes: A profile of each class's rows, if there are several classes.
        diagnostics: Only draws have them.
        seeds: The seed of the `"fit"`, and of any `"draws"`.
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
        classes = diagnostics = None
        if model.classes > 1:
            profiles = parameters.class_profiles(leaf)["estimate"].unstack("class", sort=False)
            classes = html(profiles.rename_axis([None, None]), _MOST_PROFILE_ROWS)
        if not leaf.is_point:  # an only leaf takes the verdict on the whole, such as a stack's
            is_only_leaf = len(estimate.lead.leaves()) == 1
            diagnostics = estimate.diagnostics if is_only_leaf else leaf.diagnostics
        return cls(
            name=peril + ", ".join(model.outcome_columns),
            model=repr(model),
            rows=fitted.rows if fitted else None,
            criteria=criteria_of(leaf) if fitted else None,
            goodness=[
                ResponseCheck.of(estimate, experience, name) for name in model.priced_columns
            ],
            terms=html(parameters.terms(leaf)) if model.rating_factors else None,
            classes=classes,
            parameters=html(parameters.parameters(leaf), _MOST_PARAMETER_ROWS),
            diagnostics=diagnostics,
            seeds=seeds,
        )


def _experiences(
    estimate: Estimate,
    data: UserTable | None,
    claims: UserTable | None,
    holdout: UserTable | None,
    weights: str | None,
) -> tuple[Experience, Experience | None]:
    """The policies, split into the rows of each part; and the held-out ones."""
    if holdout is None:
        return estimate.split_rows(data, claims, weights), None
    if claims is None or data is None:
        # One table of losses is enough, unless they must be told apart by peril.
        has_perils = isinstance(estimate.model, PerilSum)
        split = estimate.split_rows if has_perils else estimate.split_if_claims
        return estimate.split_rows(data, None, weights), split(holdout, claims, weights)
    # The claims are those of both tables, so they are matched with both at once.
    both = estimate.split_rows(pd.concat([as_frame(data), as_frame(holdout)]), claims, weights)
    in_data = np.arange(len(both)) < len(data)
    return both.where(in_data), both.where(~in_data)


def write_report(
    estimate: Estimate,
    path: PathLike,
    data: UserTable | None,
    weights: str | None,
    claims: UserTable | None,
    holdout: UserTable | None,
    request: Request,
) -> None:
    """Write the page to `path`. `Fit.report` documents the arguments."""
    require_writable(path)
    experience, held_out = _experiences(estimate, data, claims, holdout, weights)
    model = estimate.model
    targets = priced_targets(model)
    if (request.current is not None or request.tariff) and len(targets) != 1:
        raise ModelError(
            "This model prices several responses, so its report takes no `current` and no "
            "`tariff`. Set one response against `current` with bayesmoe.challenge."
        )
    # The page itself says where a measure is infinite.
    with progress("Writing the report"), each_warning_once(), holding_back(InfiniteMeasureWarning):
        sections = [
            Section.of(estimate, target, experience, held_out, request) for target in targets
        ]
        with already_checked():  # the sections have warned
            holding = estimate if data is None else estimate.with_rows(experience)
            leaves = holding.lead.leaves()
            details = [MixtureDetail.of(estimate, experience, *entry) for entry in leaves.items()]

    loader = jinja2.PackageLoader("bayesmoe.ratemaking.report", ".")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    titles = [section.title for section in sections]
    page = template.render(
        title=", ".join(titles or model.outcome_columns),
        rows=number(float(experience.weights.sum())),
        diagnostics=None if estimate.is_point else estimate.diagnostics,
        draws=len(estimate.draws),
        given=any(leaf.record.method == "given" for leaf in leaves.values()),
        converged=has_converged(estimate.lead),
        notes=tuple(map(without_rows_named, estimate.notes)),
        held_out=held_out is not None,
        sections=sections,
        details=details,
        data=_data_summary(model, experience.frame),
        versions=", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
    )
    with atomically(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
