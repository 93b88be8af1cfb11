"""Fitting and judging the candidates of a search, and the record of them."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass, field

import numpy as np
import pandas as pd

from bayesmoe.api.results.kinds import Fit, Posterior
from bayesmoe.api.selection.scores import log_score
from bayesmoe.api.selection.validation import validated
from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.errors import ConvergenceWarning, DataError, ModelError, require_choice, warn
from bayesmoe.estimates.checks import loo
from bayesmoe.estimates.checks.verdicts import warn_if_untrusted
from bayesmoe.estimates.making.fitting import FitOptions, Init, fit_mixture
from bayesmoe.estimates.making.sampling import SampleOptions, sample
from bayesmoe.estimates.nodes.criteria import criteria_of
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate, grow
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.likelihood.description.description import Description, mixtures_of
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.parallel import Executor
from bayesmoe.numerics.seeds import Seed, recorded_seed

_CRITERIA = ("aic", "bic", "icl", "loo", "cv")

#: A row of `Selection.table`.
type Row = dict[str, float | str]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model to try, in which one mixture differs from an earlier candidate's.

    Attributes:
        changed: The path of that mixture.
        init: Where its fit starts.
        earlier: An estimate whose other parts are this model's, and so need no new fit.
    """

    model: Model
    changed: Path = ()
    init: Init = None
    earlier: Estimate | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's fit and scores. If it failed, `scores["error"]` says why."""

    fit: Estimate | None
    scores: Row
    posterior: Estimate | None = None


@dataclass(frozen=True, eq=False)
class Judge:
    """Fits models to the same rows. LOO and `cv` are reported as −2 × the log score, like AIC.

    The one `seed` gives every candidate the same folds.
    """

    experience: Experience
    criterion: str
    method: str
    folds: int
    seed: int

    def __post_init__(self) -> None:
        require_choice("criterion", self.criterion, _CRITERIA)
        require_choice("method", self.method, ("map", "mle"))

    def require_readable(self, model: Model) -> None:
        """Checks the rows under a model, so that bad data is one error and not one a candidate."""
        for path, mixture in mixtures_of(model).items():
            Training.learn(mixture, self.experience.part(path))

    def __call__(self, candidate: Candidate, executor: Executor = None) -> Trial:
        try:
            return self._scored(self._fit(candidate, executor), executor)
        except (DataError, ModelError, ArithmeticError, np.linalg.LinAlgError) as error:
            return Trial(None, {"error": str(error)})

    def _fit(self, candidate: Candidate, executor: Executor) -> Estimate:
        """Fits the mixture that has changed, and any other whose rows depend on it."""
        known = candidate.earlier.leaves() if candidate.earlier else {}

        def fit_leaf(path: Path, mixture: Description, rows: Experience) -> MixtureEstimate:
            if path != candidate.changed and path in known and rows is self.experience.part(path):
                return known[path]
            init = candidate.init if path == candidate.changed else known.get(path)
            options = FitOptions(self.method, init, seed=self.seed, executor=executor)
            return fit_mixture(Training.learn(mixture, rows), options)

        return grow(candidate.model, self.experience, fit_leaf)

    def _scored(self, fit: Estimate, executor: Executor) -> Trial:
        """A fit with its information criteria, and with LOO or `cv` if that decides."""
        scores: Row = {**asdict(criteria_of(fit)), "error": ""}
        if self.criterion == "loo":
            posterior = sample(fit, SampleOptions(), self.seed)
            warn_if_untrusted(posterior)
            scores["loo"] = -2 * loo.leave_out(posterior).elpd_data().elpd
            scores["trusted"] = posterior.diagnostics.trust_premiums
            return Trial(fit, scores, posterior)
        if self.criterion == "cv":
            options = FitOptions(self.method, seed=self.seed, executor=executor)
            folds = validated(fit.model, self.experience, self.folds, options, _just_the_log_score)
            scores["cv"] = -2 * float(folds["log_score"] @ folds["rows"])
        return Trial(fit, scores)

    def value(self, trial: Trial) -> float:
        """The criterion; infinite for a candidate that failed."""
        return float(trial.scores.get(self.criterion, np.inf))


def _just_the_log_score(estimate: Estimate, policies: Experience, seed: Seed) -> dict[str, float]:
    """A `Scorer` that simulates nothing, and so has no use for its seed."""
    return log_score(estimate, policies)


def common_seed(seed: Seed) -> int:
    """One integer seed for every candidate."""
    number = recorded_seed(seed)
    return int(np.random.default_rng(seed).integers(2**31)) if number is None else number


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
    fits: dict[Hashable, Fit] = field(default_factory=dict)
    posteriors: dict[Hashable, Posterior] = field(default_factory=dict)
    interrupted: bool = False
    _rows: dict[Hashable, Row] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """A row per candidate, in the order tried. One that failed has its reason in `error`."""
        labels = pd.Index(list(self._rows), tupleize_cols=False)
        return pd.DataFrame(list(self._rows.values()), labels)

    @property
    def best(self) -> Fit:
        """The fit with the lowest criterion."""
        if not self.fits:
            reason = next((row["error"] for row in self._rows.values()), "")
            raise ModelError(f"No candidate could be fitted. {reason}".strip())
        return self.fits[min(self.fits, key=lambda label: self._rows[label][self.criterion])]

    def __repr__(self) -> str:
        return self.table.to_string()


@dataclass
class SearchLog:
    """The trials of a search so far, and what the table says of each, by their labels."""

    criterion: str
    trials: dict[Hashable, Trial] = field(default_factory=dict)
    described: dict[Hashable, Row] = field(default_factory=dict)

    def add(self, label: Hashable, trial: Trial, described: Row) -> None:
        """Records a trial, with the columns that go before its scores."""
        self.described[label] = described
        self.trials[label] = trial

    def selection(self, interrupted: bool) -> Selection:
        """The search's result, with a warning if it was cut short or its best has not converged."""
        trials = self.trials.items()
        selection = Selection(
            self.criterion,
            {label: Fit(trial.fit) for label, trial in trials if trial.fit},
            {label: Posterior(trial.posterior) for label, trial in trials if trial.posterior},
            interrupted,
            {label: self.described[label] | trial.scores for label, trial in trials},
        )
        if interrupted:
            warn(f"The search was interrupted after {len(selection.fits)} fits.", UserWarning)
        elif not selection.best.converged:
            warn("The best fit has not converged.", ConvergenceWarning)
        return selection
