"""A model at one set of parameters."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import as_frame, has, with_columns
from bayesmoe.errors import ConvergenceWarning, DataError, ModelError, warn
from bayesmoe.forecast.ensemble import Ensemble
from bayesmoe.inference.climb import CONVERGED
from bayesmoe.inference.fitting import Optimum
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.runaway import runaways
from bayesmoe.likelihood.census import Census
from bayesmoe.likelihood.effects import term_table
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.params import Params, to_params
from bayesmoe.parallel import serial_blas
from bayesmoe.results import tables
from bayesmoe.results.forecaster import Forecaster
from bayesmoe.results.training import Training
from bayesmoe.seeds import recorded_seed

if TYPE_CHECKING:
    from bayesmoe.results.posterior import Posterior


@dataclass(frozen=True)
class Record:
    """What is known of a fit without its rows. All fields are plain JSON.

    Attributes:
        method: `"map"`, `"mle"`, or `"given"` for `with_params`.
        gain: What one more Newton step promised.
        covariates: The part of `loglik` that is the covariates' own.
        idle: The weight of the rows left out because they have no exposure and no claim.
        effective: For each term that learns its shape, its effective parameters under its scales.
        runaways: The coefficients whose maximum likelihood estimate is infinite.
        source: From the command line: its file's `rows`, the `holdout` share, and `claims`' name.
    """

    method: str
    seed: int | None = None
    loglik: float = 0.0
    entropy: float = 0.0
    covariates: float = 0.0
    gain: float | None = None
    history: list[tuple[str, float]] = field(default_factory=list)
    census: Census | None = None
    idle: float = 0.0
    effective: dict[str, float] = field(default_factory=dict)
    runaways: list[str] = field(default_factory=list)
    source: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Forecaster):
    """A model with its parameters, from `model.fit` or `model.with_params`."""

    _layout: Layout
    _theta: Array
    _record: Record
    _training: Training | None = None
    _modes: tuple[Array, ...] = ()

    @classmethod
    def _at(cls, training: Training, theta: Array, record: Record, modes: Any = ()) -> "Fit":
        likelihood = training.likelihood
        entropy, covariates = likelihood.totals(theta)
        loglik = float(np.nan_to_num(likelihood.evaluate(theta)[0], nan=-np.inf, neginf=-np.inf))
        known: Any = {"entropy": float(entropy), "covariates": float(covariates), "loglik": loglik}
        return cls(
            training.layout,
            theta,
            replace(record, census=likelihood.census(), idle=training.idle, **known),
            training,
            modes,
        )

    @classmethod
    def _of(cls, training: Training, optimum: Optimum, method: str, seed: Any) -> "Fit":
        record = Record(
            method,
            recorded_seed(seed),
            gain=optimum.gain,
            history=list(optimum.point.history),
            effective=optimum.effective,
        )
        if method == "mle":
            found = runaways(Objective.of(training.likelihood), optimum.point.theta)
            record = replace(record, runaways=found)
        return cls._at(training, optimum.point.theta, record, optimum.modes)

    def _on(self, training: Training) -> "Fit":
        """These parameters on some rows, with the other modes that were found."""
        return self._at(
            training, self._theta, Record("given", effective=self._record.effective), self._modes
        )

    def _warn_if_unconverged(self) -> None:
        if self._record.runaways:
            warn(
                "The likelihood has no maximum: it goes on rising as "
                f"{', '.join(self._record.runaways)} "
                "run to infinity. Some rows are fitted perfectly there, such as a level with no "
                "claim, or with every claim censored. Merge those levels, or use method='map'.",
                ConvergenceWarning,
            )
        elif not self.converged:
            message = (
                f"The fit has not converged: another step promises {self._record.gain:.2g} in "
                "log-likelihood. Try fewer classes, method='map', or priors that allow the optimum."
            )
            warn(message, ConvergenceWarning)

    @cached_property
    def _ensemble(self) -> Ensemble:  # type: ignore[override]
        return Ensemble.at(self._layout, self._theta)

    @cached_property
    def _spread(self) -> Array:
        """Draws for a plot's band, which a fit without its rows has none of."""
        from bayesmoe.results.drawing import normal_draws

        return self._theta[None] if self._training is None else normal_draws(self, self._training)

    @property
    def _census(self) -> Census:
        if self._record.census is None:
            raise DataError("These parameters came without responses, so they have no likelihood.")
        return self._record.census

    @property
    def params(self) -> Params:
        """The parameters in the data's own units, one dict per class."""
        return to_params(self._layout, self._theta)

    @property
    def method(self) -> str:
        """`"map"`, `"mle"`, or `"given"` for `with_params`."""
        return self._record.method

    @property
    def loglik(self) -> float:
        """The log-likelihood, with every constant and no penalty."""
        self._census  # noqa: B018  (raises if there were no responses)
        return self._record.loglik

    @property
    def n_params(self) -> float:
        """The number of free parameters. A term that learns its shape counts effective ones."""
        return self._layout.n_params + sum(self._record.effective.values())

    @property
    def n_rows(self) -> float:
        """The number of rows, counting their weights, less those with no exposure."""
        return self._census.rows

    @property
    def missing(self) -> dict[str, float]:
        """For each response, how many rows said nothing of it and were summed out."""
        return dict(self._census.missing)

    @property
    def aic(self) -> float:
        """2 · n_params − 2 · loglik."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """log(rows) · n_params − 2 · loglik, over the rows that say anything of a response."""
        return float(np.log(self.n_rows - self._census.silent) * self.n_params - 2 * self.loglik)

    @property
    def icl(self) -> float:
        """BIC, less twice the log probability of each row's likeliest class."""
        return self.bic + 2 * self._record.entropy

    @property
    def converged(self) -> bool:
        """Whether the gradient has vanished: one more Newton step would gain under 0.0001."""
        gain = self._record.gain
        return gain is not None and gain < CONVERGED and not self._record.runaways

    @property
    def history(self) -> pd.Series:
        """The objective after each step of the winning start, indexed by stage and step."""
        steps = self._record.history
        labels = [[stage for stage, _ in steps], range(len(steps))]
        index = pd.MultiIndex.from_arrays(labels, names=["stage", "step"])
        return pd.Series([value for _, value in steps], index, float, "objective")

    def __repr__(self) -> str:
        lines = [f"Fit ({self.method}) of {repr(self.model).split('\nPriors')[0]}"]
        if self._record.census:
            state = (
                ""
                if self.method == "given"
                else ", converged"
                if self.converged
                else ", NOT converged"
            )
            lines.append(
                f"{self.n_rows:,.0f} rows, {round(self.n_params, 1):g} parameters, log-likelihood "
                f"{self.loglik:,.2f}, AIC {self.aic:,.1f}, BIC {self.bic:,.1f}{state}"
            )
            missing = ((name, count) for name, count in self.missing.items() if count)
            lines += [
                f"{name} is missing in {n:,.0f} rows, and summed out there" for name, n in missing
            ]
            gaps = self._census.gaps.items()
            lines += [
                f"{name} is missing in {n:,.0f} rows, which have a cell of their own"
                for name, n in gaps
            ]
            if self._record.idle:
                lines.append(f"{self._record.idle:,.0f} more rows have no exposure, so say nothing")
        return "\n".join(lines)

    def summary(self) -> pd.DataFrame:
        """Every estimated parameter, by name, class and term. For intervals, `sample` first."""
        return tables.summary(self._layout, self._theta[None], point=True)

    def terms(self, data: Any = None, weights: str | None = None) -> pd.DataFrame:
        """A row per term: its `effective` parameters, and the `sd` of its effect over the rows.

        The effect is on the link scale. Where classes differ, `sd` is their root mean square.
        """
        return term_table(
            self._layout,
            self._theta,
            self._record.effective,
            self._trained(data, weights).merged[0],
        )

    def class_table(
        self, data: Any = None, weights: str | None = None, interval: float = 0.95
    ) -> pd.DataFrame:
        """Per class: its size, its covariates' summaries, and its parameters with intervals.

        A fit's intervals are from the curvature at its estimate. A posterior's are its own.
        """
        from bayesmoe.results.drawing import normal_draws

        training = self._trained(data, weights)
        bounds = tables.summary(self._layout, normal_draws(self, training), False, interval)
        return self._class_table(
            training, bounds.assign(estimate=self.summary()["estimate"].to_numpy())
        )

    def _class_profiles(self, training: Training) -> pd.DataFrame:
        shares = self.class_probabilities(training.frame, self.model.outcomes).to_numpy()
        return tables.class_profiles(self.model, training.frame, training.rows.weights, shares)

    def _class_table(self, training: Training, parameters: pd.DataFrame) -> pd.DataFrame:
        profiles = self._class_profiles(training)
        table = pd.concat([profiles, parameters.reorder_levels(profiles.index.names)])
        return table.sort_index(level="class", sort_remaining=False, kind="stable")

    def to_pymc(
        self, data: Any = None, weights: str | None = None, *, symbolic: bool = False
    ) -> Any:
        """The posterior as a `pm.Model` that starts at this fit, with the classes summed out.

        By default the likelihood is one fast `Potential`. If `symbolic`, it is PyTensor throughout,
        with `pm.Data` and an observed variable for each response. Both have the same free
        variables, `raw.*`, and the same posterior.
        """
        from bayesmoe.probabilistic.model import build

        training = self._trained(data, weights)
        if symbolic and training.cluster:
            raise ModelError(
                "A symbolic model holds its rows in memory. Pass some as `data`, or use "
                "symbolic=False."
            )
        with serial_blas():
            return build(
                Objective.of(training.likelihood), self._theta, training.rows if symbolic else None
            )

    def pymc_data(self, data: Any) -> dict[str, Any]:
        """New rows for the symbolic model, as `pm.set_data(**fit.pymc_data(rows))`.

        Responses are optional, and an exposure defaults to 1.
        """
        from bayesmoe.probabilistic.inputs import data_of

        model, frame = self.model, as_frame(data)
        blank: dict[Any, Any] = dict.fromkeys(model.outcome_columns, np.nan)
        for own in model.responses.values():
            blank |= {own.exposure: 1.0, own.censored: False, own.upper: np.nan}
        lacking = {name: value for name, value in blank.items() if name and not has(frame, name)}
        rows = self._layout.schema.read(model, with_columns(frame, lacking), model.responses)
        return {"new_data": data_of(self._layout, rows), "coords": {"row": range(len(rows))}}

    def from_pymc(self, trace: Any, data: Any = None, weights: str | None = None) -> "Posterior":
        """What `pm.sample` drew from this fit's model, as a `Posterior` that prices and saves.

        The model may have had other priors or more variables. Only `raw.*` come back.
        """
        from bayesmoe.results.drawing import from_trace

        return from_trace(self if data is None else self._on(self._trained(data, weights)), trace)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 200,
        chains: int | None = None,
        seed: Any = None,
        method: str = "nuts",
        *,
        modes: int = 1,
        target_accept: float = 0.85,
        max_depth: int | None = None,
        log_likelihood: bool = False,
        data: Any = None,
        weights: str | None = None,
    ) -> "Posterior":
        """Draw from the posterior, starting at its mode. Warns if the draws should not be trusted.

        Args:
            draws: Per chain.
            tune: Steps per chain that adapt the sampler and are discarded.
            chains: By default 4, or 2 past 30,000 distinct rows.
            seed: The same seed gives the same draws.
            method: `"nuts"`, or `"laplace"` for a normal approximation in seconds.
            modes: Above 1, samples that many of the best distinct modes and returns their `Stack`.
            target_accept: Raise it towards 1 if transitions diverge.
            max_depth: NUTS takes at most 2^depth gradients per draw. By default 8, or 5 past
                30,000 distinct rows.
            log_likelihood: Put every row's log-likelihood in `idata`, for ArviZ's own functions.
            data: The rows, for a fit that was loaded from a file.
            weights: Their column of weights.
        """
        from bayesmoe.results.drawing import Request, sample

        request = Request(draws, tune, chains, method, target_accept, max_depth, log_likelihood)
        fit = self if data is None else self._on(self._trained(data, weights))
        return sample(fit, request, modes, seed)

    def bootstrap(self, n: int = 200, seed: Any = None, executor: Any = None) -> "Posterior":
        """The papers' intervals: `n` refits to resampled rows, with a posterior's forecasts."""
        from bayesmoe.results.drawing import bootstrap

        return bootstrap(self, n, seed, executor)
