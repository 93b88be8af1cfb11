"""A model at one set of parameters."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import as_frame
from bayesmoe.errors import ConvergenceWarning, DataError, ModelError, warn
from bayesmoe.forecast.ensemble import Ensemble
from bayesmoe.inference.bfgs import CONVERGED
from bayesmoe.inference.fitting import Optimum
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.runaway import runaways
from bayesmoe.likelihood.effects import term_table
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.params import Params, to_params
from bayesmoe.likelihood.summary import DataSummary
from bayesmoe.parallel import serial_blas
from bayesmoe.results import drawing, tables
from bayesmoe.results.forecaster import Forecaster
from bayesmoe.results.posterior import Posterior
from bayesmoe.results.record import Record
from bayesmoe.results.training import Training
from bayesmoe.seeds import recorded_seed
from bayesmoe.spec import text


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
            replace(record, census=likelihood.summary(), idle=training.idle, **known),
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

    def _groups(self) -> dict[str, Any]:
        return {"posterior": tables.dataset(self._layout, self._theta[None, None])}

    def _described(self, group: str, groups: dict[str, Any]) -> dict[str, Any]:
        groups[group] = {"mode": ("entry", self._theta)}
        groups[group] |= (
            {"other_modes": (("other_mode", "entry"), np.array(self._modes))} if self._modes else {}
        )
        return {
            "kind": "fit",
            "group": group,
            "family": type(self.model).__name__,
            "model": text.to_plain(self.model),
            "schema": self._layout.schema.to_plain(),
            "record": asdict(self._record),
            "entries": {
                n: [int(at.min()), *at.shape] for n, at in self._layout.slices.items() if at.size
            },
        }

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
        return (
            self._theta[None]
            if self._training is None
            else drawing.normal_draws(self, self._training)
        )

    @property
    def _census(self) -> DataSummary:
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
        training = self._trained(data, weights)
        bounds = tables.summary(self._layout, drawing.normal_draws(self, training), False, interval)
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
        from bayesmoe.probabilistic.model import ModelPart, build

        training = self._trained(data, weights)
        if symbolic and training.cluster:
            raise ModelError(
                "A symbolic model holds its rows in memory. Pass some as `data`, or use "
                "symbolic=False."
            )
        with serial_blas():
            rows = training.rows if symbolic else None
            return build({"": ModelPart(Objective.of(training.likelihood), self._theta, rows)})

    def pymc_data(self, data: Any) -> dict[str, Any]:
        """New rows for the symbolic model, as `pm.set_data(**fit.pymc_data(rows))`.

        Responses are optional, and an exposure defaults to 1.
        """
        from bayesmoe.probabilistic.inputs import new_data

        return dict(new_data(self._layout, as_frame(data)))

    def from_pymc(self, trace: Any, data: Any = None, weights: str | None = None) -> Posterior:
        """What `pm.sample` drew from this fit's model, as a `Posterior` that prices and saves.

        The model may have had other priors or more variables. Only `raw.*` come back.
        """
        return drawing.from_trace(
            self if data is None else self._on(self._trained(data, weights)), trace
        )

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
    ) -> Posterior:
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
        request = drawing.Request(
            draws, tune, chains, method, target_accept, max_depth, log_likelihood
        )
        fit = self if data is None else self._on(self._trained(data, weights))
        return drawing.sample(fit, request, modes, seed)

    def bootstrap(self, n: int = 200, seed: Any = None, executor: Any = None) -> Posterior:
        """The papers' intervals: `n` refits to resampled rows, with a posterior's forecasts."""
        return drawing.bootstrap(self, n, seed, executor)
