"""The three kinds of result: at one set of parameters, of many draws, and of several posteriors.

They share a file because each makes the others.
"""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmoe.api.results.forecasting import Forecasting
from bayesmoe.api.results.rating import Rating
from bayesmoe.api.results.result import estimate_of
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import ModelError, NoSuchPart
from bayesmoe.estimates.checks import loo
from bayesmoe.estimates.checks.comparable import fitted_data
from bayesmoe.estimates.checks.verdicts import warn_if_untrusted
from bayesmoe.estimates.making import with_pymc
from bayesmoe.estimates.making.bootstrap import bootstrap
from bayesmoe.estimates.making.given import ModelParams
from bayesmoe.estimates.making.sampling import SampleOptions, sample
from bayesmoe.estimates.making.scoring import rescored
from bayesmoe.estimates.nodes.adjusted import adjusted_like
from bayesmoe.estimates.nodes.criteria import criteria_of, has_converged, parameter_count
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.estimates.summaries import parameters
from bayesmoe.estimates.summaries.arviz import inference_data, with_replicates
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import Executor
from bayesmoe.numerics.seeds import Seed

if TYPE_CHECKING:
    import pymc as pm
    from arviz_stats.utils import ELPDData
    from xarray import DataTree


class Fit(Forecasting, Rating):
    """A model at one set of parameters, from `model.fit` or `model.with_params`.

    Of a model with several `parts`, likelihoods and criteria are sums, and tables list every part.
    """

    def _result_of(self, part: Estimate) -> "Fit":
        return Fit(part)

    @property
    def params(self) -> ModelParams:
        """The parameters in the data's own units: a dict per class, or a dict of each part's."""
        return parameters.params_of(self._estimate)

    @property
    def method(self) -> str:
        """`"map"`, `"mle"`, or `"given"` for `with_params`."""
        return self._estimate.first_leaf().record.method

    @property
    def loglik(self) -> float:
        """The log-likelihood, with every constant and no penalty."""
        return criteria_of(self._estimate).loglik

    @property
    def n_params(self) -> float:
        """The number of free parameters. A term that learns its shape counts effective ones."""
        return parameter_count(self._estimate)

    @property
    def n_rows(self) -> float:
        """The number of policies or rows, counting their weights, less those with no exposure."""
        return fitted_data(self._estimate).rows

    @property
    def missing(self) -> dict[str, float]:
        """For each response, how many rows said nothing of it and were summed out."""
        return dict(fitted_data(self._estimate).missing)

    @property
    def aic(self) -> float:
        """2 · n_params − 2 · loglik."""
        return criteria_of(self._estimate).aic

    @property
    def bic(self) -> float:
        """log(rows) · n_params − 2 · loglik, over the rows that say anything of a response."""
        return criteria_of(self._estimate).bic

    @property
    def icl(self) -> float:
        """BIC, less twice the log probability of each row's likeliest class."""
        return criteria_of(self._estimate).icl

    @property
    def converged(self) -> bool:
        """Whether the gradient has vanished: one more Newton step would gain under 0.0001."""
        return has_converged(self._estimate)

    @property
    def history(self) -> pd.Series:
        """The objective after each step of the winning start, indexed by stage and step."""
        return parameters.by_part(self._estimate, parameters.history)

    def summary(self, *, reference: int | None = None) -> pd.DataFrame:
        """Every estimated parameter, by name, class and term. For intervals, `sample` first.

        The gate is given against the class `reference`, which is by default the last.
        """
        return parameters.summary(self._estimate, 0.95, reference)

    def _to_draw_from(
        self, data: UserTable | None, claims: UserTable | None, weights: str | None
    ) -> Estimate:
        """The estimate with its rows. On a user's own, its parameters may not be a mode."""
        fitted = self._estimate.unadjusted
        estimate = fitted.with_user_rows(data, claims, weights)
        return estimate if estimate is fitted else estimate.map_leaves(rescored)

    def _posterior(self, drawn: Estimate, log_likelihood: bool = False) -> "Posterior":
        """Draws that were made from this fit, as a result under the same `at` and `averaged`."""
        warn_if_untrusted(drawn)
        return posterior_of(adjusted_like(self._estimate, drawn), log_likelihood, self)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 200,
        chains: int | None = None,
        seed: Seed = None,
        method: str = "nuts",
        *,
        modes: int = 1,
        target_accept: float = 0.85,
        max_depth: int | None = None,
        log_likelihood: bool = False,
        data: UserTable | None = None,
        weights: str | None = None,
        claims: UserTable | None = None,
    ) -> "Posterior":
        """Draw from the posterior, starting at its mode. Warns if the draws should not be trusted.

        Args:
            draws: Per chain.
            tune: Steps per chain that adapt the sampler and are discarded.
            chains: By default 4, or 2 past 30,000 distinct rows.
            seed: The same seed gives the same draws.
            method: `"nuts"`; `"laplace"` for a normal approximation in seconds; or `"auto"`, which
                takes that for each part where it passes its check, and NUTS for the others.
            modes: Above 1, samples that many of the best distinct modes and returns their `Stack`.
            target_accept: Raise it towards 1 if transitions diverge.
            max_depth: NUTS takes at most 2^depth gradients per draw. By default 8, or 5 past
                30,000 distinct rows. There, and past 500 parameters, it is less if the step allows.
            log_likelihood: Put every row's log-likelihood in `idata`, for ArviZ's own functions.
            data: The rows, for a fit that was loaded from a file.
            weights: Their column of weights.
            claims: Their claims, for a `FrequencySeverity`.
        """
        options = SampleOptions(
            draws, tune, chains, method, target_accept, max_depth, modes, log_likelihood
        )
        drawn = sample(self._to_draw_from(data, claims, weights), options, seed)
        return self._posterior(drawn, log_likelihood)

    def bootstrap(
        self,
        n: int = 200,
        seed: Seed = None,
        executor: Executor = None,
        *,
        data: UserTable | None = None,
        weights: str | None = None,
        claims: UserTable | None = None,
    ) -> "Posterior":
        """The papers' intervals: `n` refits to resampled rows, with a posterior's forecasts.

        A policyholder is resampled with all its rows and claims.
        See `sample` for `data`, `weights` and `claims`.
        """
        estimate = self._estimate.unadjusted.with_user_rows(data, claims, weights)
        return self._posterior(bootstrap(estimate, n, seed, executor))

    def to_pymc(
        self,
        data: UserTable | None = None,
        weights: str | None = None,
        *,
        symbolic: bool = False,
        claims: UserTable | None = None,
    ) -> "pm.Model":
        """The posterior as a `pm.Model` that starts at this fit, with the classes summed out.

        By default the likelihood is one fast `Potential`. If `symbolic`, it is PyTensor throughout,
        with `pm.Data` and an observed variable for each response. Both have the same free
        variables, `raw.*`, and the same posterior. A part's names begin with its own, as in
        `frequency.raw.*`.
        """
        return with_pymc.to_pymc(self._to_draw_from(data, claims, weights), symbolic)

    def pymc_data(self, data: UserTable, claims: UserTable | None = None) -> dict[str, Any]:
        """New rows for the symbolic model, as `pm.set_data(**fit.pymc_data(rows))`.

        Responses are optional, and an exposure defaults to 1. Without `claims`, a severity has a
        row for each of these.
        """
        rows = Experience.of(data)
        if claims is not None:
            rows = self._estimate.split(rows, claims)
        return with_pymc.new_pymc_data(self._estimate, rows)

    def from_pymc(
        self,
        trace: "DataTree",
        data: UserTable | None = None,
        weights: str | None = None,
        *,
        claims: UserTable | None = None,
    ) -> "Posterior":
        """What `pm.sample` drew from this fit's model, as a `Posterior` that prices and saves.

        The model may have had other priors or more variables. Only `raw.*` come back.
        """
        drawn = with_pymc.from_pymc(self._to_draw_from(data, claims, weights), trace)
        return self._posterior(drawn)


class Posterior(Forecasting, Rating):
    """Draws from `fit.sample`, `fit.bootstrap` or `model.sample_prior`."""

    _with_log_likelihood: bool
    _origin: Fit | None

    def __init__(
        self, estimate: Estimate, log_likelihood: bool = False, origin: Fit | None = None
    ) -> None:
        super().__init__(estimate)
        vars(self).update(_with_log_likelihood=log_likelihood, _origin=origin)

    def _result_of(self, part: Estimate) -> "Posterior":
        return posterior_of(part, self._with_log_likelihood)

    @cached_property
    def map(self) -> Fit:
        """The `Fit` at the mode, to which the draws' classes are matched."""
        mode = self._estimate.at_mode()
        if self._origin is not None and mode.is_same_point(estimate_of(self._origin)):
            return self._origin
        return Fit(mode)

    def diagnostics(self) -> Diagnostics:
        """Whether to trust the draws, for premiums and for parameters. Print it."""
        return self._estimate.diagnostics

    def summary(self, interval: float = 0.95, *, reference: int | None = None) -> pd.DataFrame:
        """Every parameter's mean, interval and standard deviation; from NUTS, its R̂ and ESS too.

        The gate is given against the class `reference`, which is by default the last.
        """
        return parameters.summary(self._estimate, interval, reference)

    @cached_property
    def idata(self) -> "DataTree":
        """The draws as ArviZ's DataTree, in the data's own units.

        A part's variables begin with its name, as in `frequency.Claims.mean`.
        """
        return inference_data(self._estimate, self._with_log_likelihood)

    def to_arviz(
        self,
        data: UserTable | None = None,
        draws: int = 200,
        weights: str | None = None,
        seed: Seed = 0,
        *,
        claims: UserTable | None = None,
    ) -> "DataTree":
        """`idata` thinned to `draws` per chain, with all the groups that ArviZ's checks read.

        It adds `observed_data`, `posterior_predictive`, `log_likelihood` and `log_prior`. A row of
        weight 3 is three observations, and a row that says nothing of a response is left out of it.
        """
        if isinstance(self._estimate, StackEstimate):
            raise ModelError(
                "A stack is several posteriors. Call to_arviz on each of `posteriors`."
            )
        return with_replicates(self._estimate.with_user_rows(data, claims, weights), draws, seed)

    def loo(
        self,
        data: UserTable | None = None,
        weights: str | None = None,
        *,
        conditional: bool = True,
        claims: UserTable | None = None,
    ) -> "ELPDData":
        """PSIS leave-one-out cross-validation, as ArviZ's `ELPDData`.

        A policy is left out with all its claims, and a row of weight 3 is three observations. Rows
        with a high Pareto k are named in a warning. A cluster-weighted model is scored on its
        responses given the covariates, unless `conditional=False`. `data` is needed only for a
        posterior that was loaded from a file.
        """
        estimate = self._estimate.with_user_rows(data, claims, weights)
        return loo.leave_out(estimate, conditional).elpd_data()


class Stack(Posterior):
    """One forecaster from several posteriors, whose draws it pools in proportion to `weights`.

    `map`, `idata` and `summary` are those of the member with the most weight.
    """

    _estimate: StackEstimate
    _members: dict[Hashable, Posterior]

    def __init__(self, posteriors: Mapping[Hashable, Posterior], weights: Array) -> None:
        members = tuple(estimate_of(posterior) for posterior in posteriors.values())
        super().__init__(StackEstimate(tuple(posteriors), members, np.asarray(weights, float)))
        vars(self)["_members"] = dict(posteriors)

    def _part(self, name: str) -> "Stack":
        """The stack of that part of every member, under the same weights."""
        if not all(name in member.parts for member in self._members.values()):
            raise NoSuchPart(f"Only a stack of FrequencySeverity results has a `{name}`.")
        parts = {label: member.parts[name] for label, member in self._members.items()}
        return Stack(parts, self._estimate.weights)

    @cached_property
    def idata(self) -> "DataTree":
        """The `idata` of the member with the most weight."""
        return list(self._members.values())[int(np.argmax(self._estimate.weights))].idata

    @property
    def posteriors(self) -> dict[Hashable, Posterior]:
        """The members, by name."""
        return dict(self._members)

    @property
    def parts(self) -> dict[Hashable, Posterior]:  # type: ignore[override]
        """The same as `posteriors`."""
        return self.posteriors

    @property
    def weights(self) -> pd.Series:
        """The members' weights."""
        return pd.Series(self._estimate.weights, list(self._members), name="weight")


def posterior_of(
    estimate: Estimate, log_likelihood: bool = False, origin: Fit | None = None
) -> Posterior:
    """The result that holds an estimate of many draws, which were made from the fit `origin`."""
    if not isinstance(estimate, StackEstimate):
        return Posterior(estimate, log_likelihood, origin)
    members = [posterior_of(member, log_likelihood, origin) for member in estimate.members]
    return Stack(dict(zip(estimate.names, members)), estimate.weights)


def result_of(estimate: Estimate) -> Fit | Posterior:
    """The result that holds any estimate."""
    return Fit(estimate) if estimate.is_point else posterior_of(estimate)
