"""Putting the page together: what a committee asks first, and the sampler's detail last."""

import warnings
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayesmoe.checks.goodness import POOLED_DRAWS, GoodnessOfFit
from bayesmoe.data.columns import as_frame, column, has_column, is_text
from bayesmoe.data.experience import Experience
from bayesmoe.data.files import PathLike, atomically, require_writable
from bayesmoe.errors import DataWarning, ModelError
from bayesmoe.forecast.targets import priced_targets
from bayesmoe.plots.fit import density, qq
from bayesmoe.pricing.policies import Policies
from bayesmoe.progress import progress
from bayesmoe.report.pieces import html, number, picture
from bayesmoe.report.sections import section
from bayesmoe.summaries import parameters
from bayesmoe.summaries.classes import class_profiles
from bayesmoe.tree.criteria import criteria_of, has_converged
from bayesmoe.tree.estimate import Estimate, MixtureEstimate

_LIBRARIES = ("bayesmoe", "pymc", "pytensor", "nutpie", "numpy", "pandas", "formulaic")
_CHECKED_ROWS = 100_000  # for the plots of fit, which show nothing more past that


def _data_summary(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    rows: dict[str, dict[str, Any]] = {}
    for name in names:
        values = column(frame, name)
        if is_text(values):
            counts = values.value_counts(normalize=True)
            top = ", ".join(f"{level} ({share:.0%})" for level, share in counts.head(3).items())
            rows[name] = {"missing": values.isna().sum(), "levels": f"{values.nunique()}: {top}"}
        else:
            x = values.astype(float)
            stats = {"mean": x.mean(), "least": x.min(), "median": x.median(), "most": x.max()}
            rows[name] = stats | {"share of zeros": (x == 0).mean(), "missing": x.isna().sum()}
    return pd.DataFrame.from_dict(rows, orient="index").reindex(names)


def _goodness(estimate: Estimate, experience: Experience, name: str) -> dict[str, Any]:
    part, rows = estimate.holder_of(name, experience)
    draws, frame = part.draws.thinned(POOLED_DRAWS), rows.expanded()
    some = GoodnessOfFit(draws, Experience.of(frame.iloc[:: len(frame) // _CHECKED_ROWS + 1]), name)
    pictures = [
        picture("Fitted against observed.", density, some),
        picture("Residuals follow the line if the model is right.", qq, some),
    ]
    return {
        "name": name,
        "pictures": pictures,
        "counts": html(GoodnessOfFit(draws, rows, name).count_table()) if some.discrete else None,
    }


def _detail(estimate: Estimate, experience: Experience, leaf: MixtureEstimate) -> dict[str, Any]:
    profiles = (
        class_profiles(leaf)["estimate"].unstack("class", sort=False).rename_axis([None, None])
    )
    seeds = {"fit": leaf.record.seed} | ({"draws": leaf.sampling.seed} if leaf.sampling else {})
    whole = estimate.lead is leaf or len(estimate.lead.leaves()) == 1
    return {
        "name": ", ".join(leaf.model.outcome_columns),
        "rows": leaf.record.data and leaf.record.data.rows,
        "criteria": leaf.record.data and criteria_of(leaf),
        "model": repr(leaf.model),
        "goodness": [_goodness(estimate, experience, name) for name in leaf.model.priced_columns],
        "terms": html(parameters.terms(leaf)) if leaf.model.rating_factors else None,
        "classes": html(profiles, max_rows=300) if leaf.model.classes > 1 else None,
        "parameters": html(parameters.parameters(leaf), max_rows=1000),
        "diagnostics": None if leaf.is_point else (estimate if whole else leaf).diagnostics,
        "seeds": seeds,
    }


def _experiences(
    estimate: Estimate, data: Any, claims: Any, holdout: Any, weights: str | None
) -> tuple[Experience, Experience | None]:
    """The policies, split into the rows of each part; and the held-out ones."""
    if holdout is None:
        return estimate.observed(data, claims, weights), None
    if claims is None or data is None:
        return estimate.observed(data, None, weights), estimate.recorded(holdout, claims, weights)
    both = estimate.observed(pd.concat([as_frame(data), as_frame(holdout)]), claims, weights)
    fitted = np.arange(len(both)) < len(data)
    return both.where(fitted), both.where(~fitted)


def write_report(
    result: Estimate,
    path: PathLike,
    data: Any,
    weights: str | None,
    claims: Any,
    holdout: Any,
    current: Any,
) -> None:
    """See `Fit.report`."""
    require_writable(path)
    experience, holdout = _experiences(result, data, claims, holdout, weights)
    model, frame = result.model, experience.frame
    targets, posterior = priced_targets(model), not result.is_point
    if current is not None and len(targets) != 1:
        raise ModelError(
            "This model prices several responses. Set one against `current` with "
            "bayesmoe.challenge."
        )
    sections = []
    with progress("Writing the report"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This measure is infinite")  # the page says so
        for target in targets:
            book = Policies.of(result, experience, target)
            held = None if holdout is None else Policies.of(result, holdout, target)
            sections.append(section(book, held, current, experience))
        warnings.simplefilter("ignore", DataWarning)
        leaves = (result if data is None else result.on(experience)).lead.leaves().values()
        details = [_detail(result, experience, leaf) for leaf in leaves]
    pages = jinja2.Environment(loader=jinja2.PackageLoader("bayesmoe.report", "."), autoescape=True)
    page = pages.get_template("page.html").render(
        title=", ".join(own["title"] for own in sections) or ", ".join(model.outcome_columns),
        rows=number(float(experience.weights.sum())),
        diagnostics=result.diagnostics if posterior else None,
        draws=len(result.draws),
        given=any(leaf.record.method == "given" for leaf in leaves),
        converged=has_converged(result.lead),
        notes=result.notes,
        held_out=holdout is not None,
        sections=sections,
        details=details,
        data=html(
            _data_summary(frame, [name for name in model.columns if has_column(frame, name)])
        ),
        versions=", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
    )
    with atomically(path) as partial:
        partial.write_text(page, encoding="utf-8")
