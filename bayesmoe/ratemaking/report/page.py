"""Putting the page together: what a committee asks first, and the sampler's detail last."""

from dataclasses import dataclass
from importlib.metadata import version

import jinja2
import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import UserTable, as_frame
from bayesmoe.data.columns.privacy import without_rows_named
from bayesmoe.data.files.atomic import PathLike, atomically, require_writable
from bayesmoe.errors import (
    InfiniteMeasureWarning,
    ModelError,
    already_checked,
    each_warning_once,
    holding_back,
)
from bayesmoe.estimates.nodes.criteria import has_converged
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.forecasts.targets import priced_targets
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.perils import PerilSum
from bayesmoe.numerics.progress import progress
from bayesmoe.ratemaking.report.details import MixtureDetail, data_summary
from bayesmoe.ratemaking.report.pieces import number
from bayesmoe.ratemaking.report.sections import Request, Section

_LIBRARIES = ("bayesmoe", "pymc", "pytensor", "nutpie", "numpy", "pandas", "formulaic")


@dataclass(frozen=True)
class Page:
    """All that the template `page.html` shows, under the names that it reads.

    Attributes:
        rows: The total weight of the policies.
        diagnostics: The verdict on the draws. A point estimate has none.
        given: Whether any parameters were given, and not fitted.
        held_out: Whether lift and the challenge are measured on policies that were not fitted.
        sections: One for each target that the model prices.
        details: One for each mixture in the model.
        data: A summary of the policies, as HTML.
    """

    title: str
    rows: str
    diagnostics: Diagnostics | None
    draws: int
    given: bool
    converged: bool
    notes: tuple[str, ...]
    held_out: bool
    sections: list[Section]
    details: list[MixtureDetail]
    data: str
    versions: str

    def html(self) -> str:
        """The whole page."""
        loader = jinja2.PackageLoader("bayesmoe.ratemaking.report", ".")
        template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
        return template.render(vars(self))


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
        split = (
            estimate.split_rows
            if isinstance(estimate.model, PerilSum)
            else estimate.split_if_claims
        )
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
    titles = [section.title for section in sections]
    page = Page(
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
        data=data_summary(model, experience.frame),
        versions=", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
    )
    with atomically(path) as partial:
        partial.write_text(page.html(), encoding="utf-8")
