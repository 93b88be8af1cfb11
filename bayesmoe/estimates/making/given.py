"""Estimates that no fit has made: at given parameters, or drawn from the priors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.columns.checked import has_column
from bayesmoe.errors import ModelError, require_count
from bayesmoe.estimates.making.scoring import scored
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate, Sampling, grow
from bayesmoe.estimates.nodes.record import Record
from bayesmoe.estimates.nodes.training import Training, kept_rows
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.inference.sampling.sample import MOST_DRAWS, Sample, require_room_for_draws
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.params import from_params, period_of
from bayesmoe.likelihood.parameters.prior import LogPrior
from bayesmoe.likelihood.schema.learning import learn_schema
from bayesmoe.likelihood.schema.observations import with_claims_inferred
from bayesmoe.numerics.seeds import Seed, recorded_seed, stream

#: One mixture's parameters, with a dict for each class.
type MixtureParams = Sequence[Mapping[Any, Any]]
#: A model's parameters: a mixture's, or those of each part by its name.
type ModelParams = MixtureParams | Mapping[str, ModelParams]


def at_params(model: Model, experience: Experience, params: ModelParams) -> Estimate:
    """The estimate at given values. The rows supply levels and knots, and may lack responses."""

    def make(path: Path, mixture: Description, rows: Experience) -> MixtureEstimate:
        values = _params_at(model, params, path)
        periods = {label_of(key): period_of(values, key) for key in mixture.responses}
        layout, training = _laid_out(mixture, rows, periods)
        theta = from_params(layout, values)
        if training is None:
            return MixtureEstimate(layout, theta, Record("given"))
        return scored(training, theta, Record("given"))

    return grow(model, experience, make)


def _params_at(model: Model, params: ModelParams, path: Path) -> MixtureParams:
    """The parameters of the mixture at `path`."""
    if not path:
        if isinstance(params, Mapping):
            raise ModelError("`params` is a list with one dict for each class.")
        return params
    if not isinstance(params, Mapping) or set(params) != set(model.parts):
        raise ModelError(
            f"`params` is a dict with those of {' and '.join(map(repr, model.parts))}."
        )
    return _params_at(model.parts[path[0]], params[path[0]], path[1:])


def from_priors(model: Model, experience: Experience, draws: int, seed: Seed) -> Estimate:
    """Draws from the priors. The rows supply levels, and the scale of the default priors."""
    require_count("`draws`", draws, most=MOST_DRAWS)
    rng = stream(seed, "prior")

    def make(path: Path, mixture: Description, rows: Experience) -> MixtureEstimate:
        layout, training = _laid_out(mixture, rows)
        require_room_for_draws(draws, layout.size)
        theta = LogPrior(layout).draw(draws, rng)
        median = np.quantile(theta, 0.5, axis=0, method="lower")
        reason = "These draws are from the priors: no data has informed them."
        verdict = Diagnostics("prior", unchecked=reason)
        sampling = Sampling(Sample(theta[None]), verdict, recorded_seed(seed))
        return MixtureEstimate(layout, median, Record("given"), training, sampling=sampling)

    return grow(model, experience, make)


def _laid_out(
    mixture: Description, experience: Experience, periods: dict[str, float] | None = None
) -> tuple[Layout, Training | None]:
    """The layout from rows that need not hold responses; and the rows, if they do.

    `periods` replace those that are learnt: the exposure to which each response's `zero` refers.
    """
    kept = kept_rows(mixture, experience)
    model = with_claims_inferred(mixture, kept.frame)
    schema, rows = learn_schema(model, kept.frame, kept.weights, fitting=False)
    schema = replace(schema, weights=kept.weight_column, periods=periods or schema.periods)
    layout = Layout(model, schema)
    if not all(has_column(kept.frame, name) for name in mixture.columns):
        return layout, None
    return layout, Training.of_kept(layout, experience, kept, rows)
