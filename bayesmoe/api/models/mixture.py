"""The general model, and the verbs that every family has."""

from collections.abc import Mapping

from bayesmoe.api.models.verbs import UserInit, as_init, observed, warn_and_wrap
from bayesmoe.api.results.kinds import Fit, Posterior
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.reading import PolicyKey, Reading
from bayesmoe.data.columns.checked import UserTable, is_partitioned
from bayesmoe.errors import ModelError
from bayesmoe.estimates.making.fitting import FitOptions, fit_mixture, fit_model
from bayesmoe.estimates.making.given import MixtureParams, at_params, from_priors
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.formulas.priors import Prior
from bayesmoe.likelihood.description.description import Description, Responses
from bayesmoe.numerics.parallel import Executor
from bayesmoe.numerics.seeds import Seed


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
        responses: Responses,
        gate: str = "1",
        classes: int | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        super().__init__(responses, gate, classes, priors)

    def fit(
        self,
        data: UserTable,
        weights: str | None = None,
        method: str = "map",
        init: UserInit = None,
        starts: int | None = None,
        seed: Seed = None,
        executor: Executor = None,
        *,
        key: PolicyKey = None,
        blanks: str | None = None,
        algorithm: str = "auto",
    ) -> Fit:
        """Search for starts, run ECM, and polish the best. Warns if that does not converge.

        Args:
            data: A pandas, Polars, Arrow or Dask table.
            weights: A column of frequency weights: weight 3 is three copies of the row.
            method: `"map"` for the mode of the posterior, or `"mle"` for no priors.
            init: By default an automatic search. Or the papers' `"random"`, `"cmm"` (clusterised
                method of moments) or `"bernoulli_poisson"`; or `params`; or an earlier `Fit`,
                also of another model; or a tuple of names and fits, whose starts all compete.
            starts: How many starts are raced on all the rows. By default 16; and where amounts have
                flat rates, the search is then repeated until two agree.
            seed: The same seed gives the same fit.
            executor: A `concurrent.futures` executor or a Dask client to race the starts on.
            key: A column that the rows of one policyholder share, or several with that one first.
                Learnt terms, and the verdict, then allow for what those rows have in common.
            blanks: What an empty count or total means: `"zero"` or `"unknown"`.
            algorithm: `"ecm"` runs the papers' ECM from the starts to its end, with no polish.
                `history` then has its objective after every iteration.
        """
        options = FitOptions(method, as_init(init), starts, seed, executor, algorithm)
        model = self.to_read(Reading.of(key, blanks=blanks), has_claims=False)
        if is_partitioned(data):
            if key:
                raise ModelError("`key` needs the rows in memory, not in a Dask table.")
            return warn_and_wrap(fit_mixture(Training.partitioned(model, data, weights), options))
        return warn_and_wrap(fit_model(model, observed(model, data, None, weights, key), options))

    def with_params(
        self, params: MixtureParams, data: UserTable, weights: str | None = None
    ) -> Fit:
        """A `Fit` at given values. `data` supplies levels and knots; responses are optional."""
        return Fit(at_params(self, Experience.of(data, weights), params))

    def sample_prior(self, data: UserTable, draws: int = 1000, seed: Seed = None) -> Posterior:
        """Draws from the priors alone, with a posterior's `simulate`, `predict` and plots.

        `data` supplies the levels, and its responses the scale on which default priors are set.
        """
        return Posterior(from_priors(self, Experience.of(data), draws, seed))
