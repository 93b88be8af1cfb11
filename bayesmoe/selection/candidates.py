"""Fitting and judging the candidates of a search."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.errors import ConvergenceWarning, DataError, ModelError, require_choice
from bayesmoe.results.estimating import estimate
from bayesmoe.results.fit import Fit
from bayesmoe.results.training import Training
from bayesmoe.selection.comparison import criteria
from bayesmoe.selection.validation import validated

CRITERIA = ("aic", "bic", "icl", "loo", "cv")


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's fit and scores, or why it has none."""

    fit: Fit | None
    scores: dict[str, Any]
    posterior: Any = None


@dataclass(frozen=True)
class Judge:
    """Fits models to the same rows. LOO and `cv` are reported as −2 × the log score, like AIC."""

    data: pd.DataFrame
    criterion: str
    weights: str | None
    method: str
    folds: int
    seed: int

    def __post_init__(self) -> None:
        require_choice("criterion", self.criterion, CRITERIA)
        require_choice("method", self.method, ("map", "mle"))

    def __call__(self, task: tuple[Any, Any], executor: Any = None) -> Trial:
        model, init = task
        try:
            training = Training.learn(model, self.data, self.weights)
            fit = estimate(training, self.method, init, seed=self.seed, executor=executor)
            scores, posterior = criteria(fit) | {"error": ""}, None
            if self.criterion == "loo":
                posterior = fit.sample(seed=self.seed)
                scores |= {
                    "loo": -2 * posterior.loo().elpd,
                    "trusted": posterior.diagnostics().trust_premiums,
                }
            elif self.criterion == "cv":
                folds = validated(
                    training, self.folds, self.method, self.seed, executor, brief=True
                )
                scores["cv"] = -2 * float(folds["log_score"] @ folds["rows"])
        except (DataError, ModelError, ArithmeticError, np.linalg.LinAlgError) as error:
            return Trial(None, {"error": str(error)})
        return Trial(fit, scores, posterior)

    def value(self, trial: Trial) -> float:
        """The criterion; infinite for a candidate that failed."""
        return float(trial.scores.get(self.criterion, np.inf))


@dataclass(repr=False)
class Selection:
    """What `select` and `stepwise` return.

    Attributes:
        criterion: The column of `table` that decides. Lower is better.
        fits: Every fit that finished, by its label in `table`.
        posteriors: With `criterion="loo"`, their posteriors.
        interrupted: Whether Ctrl-C ended the search early.
    """

    criterion: str
    fits: dict[Any, Fit] = field(default_factory=dict)
    posteriors: dict[Any, Any] = field(default_factory=dict)
    interrupted: bool = False
    _rows: dict[Any, dict[str, Any]] = field(default_factory=dict)

    def _add(self, label: Any, trial: Trial, **described: Any) -> None:
        self._rows[label] = described | trial.scores
        if trial.fit is not None:
            self.fits[label] = trial.fit
        if trial.posterior is not None:
            self.posteriors[label] = trial.posterior

    def _concluded(self) -> "Selection":
        if self.interrupted:
            warnings.warn(f"The search was interrupted after {len(self.fits)} fits.", stacklevel=3)
        elif not self.best.converged:
            warnings.warn("The best fit has not converged.", ConvergenceWarning, stacklevel=3)
        return self

    @property
    def table(self) -> pd.DataFrame:
        """A row per candidate, in the order tried. One that failed has its reason in `error`."""
        return pd.DataFrame(
            list(self._rows.values()), pd.Index(list(self._rows), tupleize_cols=False)
        )

    @property
    def best(self) -> Fit:
        """The fit with the lowest criterion."""
        if not self.fits:
            reasons = [row["error"] for row in self._rows.values()]
            raise ModelError(
                f"No candidate could be fitted. {reasons[0] if reasons else ''}".strip()
            )
        return self.fits[min(self.fits, key=lambda label: self._rows[label][self.criterion])]

    def __repr__(self) -> str:
        return self.table.to_string()


def seed_of(seed: Any) -> int:
    """One whole-number seed for every candidate, so that they share their folds."""
    return (
        int(seed)
        if isinstance(seed, int | np.integer)
        else int(np.random.default_rng(seed).integers(2**31))
    )
