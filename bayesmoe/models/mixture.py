"""The general model, and the verbs that every family has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmoe.data.columns import as_frame, has, is_partitioned, weighted
from bayesmoe.errors import require_choice, require_count
from bayesmoe.inference.diagnostics import Diagnostics
from bayesmoe.inference.sampling import Sample
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.params import from_params, period_of
from bayesmoe.likelihood.prior import LogPrior
from bayesmoe.priors import Prior
from bayesmoe.results.balance import warn_if_unbalanced
from bayesmoe.results.estimating import estimate
from bayesmoe.results.fit import Fit
from bayesmoe.results.posterior import Posterior
from bayesmoe.results.record import Record
from bayesmoe.results.training import Training
from bayesmoe.schema.learning import learn_schema
from bayesmoe.schema.observations import with_claims_inferred
from bayesmoe.seeds import recorded_seed, stream
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import label_of


class MixtureOfExperts(Description):
    """A mixture in which covariates may enter the gate and any parameter of any expert.

    Args:
        responses: Maps a column, or a tuple of columns for a joint expert, to an expert for all
            classes, to a list with one per class, or to a `Response`.
        gate: The formula of the class probabilities. `"1"` is constant, and `"0"` is equal.
        classes: The number of classes. By default that of a list of experts, or else 1.
        priors: Replacements for the default priors, by `"gate"` or such as `"amount.sigma"`.
    """

    def __init__(
        self,
        responses: Mapping[Any, Any],
        gate: str = "1",
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        super().__init__(responses, gate, classes, priors)

    def fit(
        self,
        data: Any,
        weights: str | None = None,
        method: str = "map",
        init: Any = None,
        starts: int | None = None,
        seed: Any = None,
        executor: Any = None,
    ) -> Fit:
        """Search for starts, run ECM, and polish the best. Warns if that does not converge.

        Args:
            data: A pandas, Polars, Arrow or Dask table.
            weights: A column of frequency weights: weight 3 is three copies of the row.
            method: `"map"` for the mode of the posterior, or `"mle"` for no priors.
            init: By default an automatic search. Or the papers' `"random"`, `"cmm"` (clusterised
                method of moments) or `"bernoulli_poisson"`; or `params`; or an earlier `Fit`,
                also of another model; or a tuple of names and fits, whose starts all compete.
            starts: How many starts are raced on all the rows. By default 12.
            seed: The same seed gives the same fit.
            executor: A `concurrent.futures` executor or a Dask client to race the starts on.
        """
        require_choice("method", method, ("map", "mle"))
        learn = Training.partitioned if is_partitioned(data) else Training.learn
        training = learn(self, data, weights)
        fit = estimate(training, method, init, starts, seed, executor)
        fit._warn_if_unconverged()
        warn_if_unbalanced(fit, training)
        return fit

    def _laid_out(
        self, data: Any, weights: str | None, params: Any = None
    ) -> tuple[Layout, Training | None]:
        """The layout from rows that need not hold responses, and the rows if they do."""
        frame, values = weighted(as_frame(data), self.columns, weights, required=False)
        model = with_claims_inferred(self, frame)
        schema, rows = learn_schema(model, frame, values, fitting=False)
        if params is not None:
            schema = replace(
                schema, periods={label_of(k): period_of(params, k) for k in model.responses}
            )
        layout = Layout(model, replace(schema, weights=weights))
        observed = all(has(frame, name) for name in self.columns)
        return layout, Training(layout, frame, rows) if observed else None

    def with_params(
        self, params: Sequence[Mapping[Any, Any]], data: Any, weights: str | None = None
    ) -> Fit:
        """A `Fit` at given values. `data` supplies levels and knots; responses are optional."""
        layout, training = self._laid_out(data, weights, params)
        theta, record = from_params(layout, params), Record("given")
        return Fit._at(training, theta, record) if training else Fit(layout, theta, record)

    def sample_prior(self, data: Any, draws: int = 1000, seed: Any = None) -> Posterior:
        """Draws from the priors alone, with a posterior's `simulate`, `predict` and plots.

        `data` supplies the levels, and its responses the scale on which default priors are set.
        """
        require_count("`draws`", draws)
        layout, training = self._laid_out(data, None)
        theta = LogPrior(layout).draw(draws, stream(seed, "prior"))
        middle = Fit(layout, np.quantile(theta, 0.5, 0, method="lower"), Record("given"), training)
        why = "These draws are from the priors: no data has informed them."
        return Posterior(
            middle, Sample(theta[None]), Diagnostics("prior", unchecked=why), recorded_seed(seed)
        )
