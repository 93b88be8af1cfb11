"""Scores on held-out policies: by K-fold cross-validation, and out of time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesmoe.api.models.auto.model import AutoModel
from bayesmoe.api.models.verbs import Chooser, outline_of, prepared
from bayesmoe.api.selection.scores import scores_of
from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.claims.periods import periods_of
from bayesmoe.data.claims.reading import PolicyKey, Reading, Setting
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import DataError, ModelError, each_warning_once, require_count
from bayesmoe.estimates.checks.verdicts import warn_if_unconverged
from bayesmoe.estimates.making.fitting import FitOptions, fit_mixture, fit_model
from bayesmoe.estimates.nodes.criteria import has_converged
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate, grow
from bayesmoe.estimates.nodes.training import Training, informative
from bayesmoe.forecasts.targets import ResponseName
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import Executor, each
from bayesmoe.numerics.progress import progress
from bayesmoe.numerics.seeds import Seed, stream

#: Gives the scores, by name, of an estimate on some held-out policies with a seed.
type Scorer = Callable[[Estimate, Experience, Seed], dict[str, float]]

#: Past this total weight, a weighted row goes into one fold. Indexing the copies takes 400 MB.
_MOST_COPIES = 50_000_000


@dataclass(frozen=True)
class _Fold:
    """The weight of each policy that is `held` out, and the seed of the fit to the rest."""

    held: Array
    seed: int


def _deal(weights: Array, count: int, rng: np.random.Generator) -> list[_Fold]:
    """Deals policies into folds. The copies of a row with an integer weight are dealt out singly.

    The deal follows the rows as given, so one seed gives every model the same folds.
    """
    singly = not np.any(weights % 1) and weights.sum() <= _MOST_COPIES
    row_of_copy = np.repeat(np.arange(len(weights)), weights.astype(int) if singly else 1)
    if len(row_of_copy) < count:
        raise DataError(f"{len(row_of_copy)} rows cannot make {count} folds.")
    copy_weights = np.ones(len(row_of_copy)) if singly else weights
    folds = []
    for copies in np.array_split(rng.permutation(len(row_of_copy)), count):
        held = np.bincount(row_of_copy[copies], copy_weights[copies], len(weights))
        folds.append(_Fold(held, int(rng.integers(2**31))))
    return folds


def _deal_groups(
    groups: Array, weights: Array, count: int, rng: np.random.Generator
) -> list[_Fold]:
    """Deals policies into folds, with all those of one group in the same."""
    labels, group_of_row = np.unique(groups, return_inverse=True)
    if len(labels) < count:
        raise DataError(f"{len(labels)} groups cannot make {count} folds.")
    folds = _deal(np.ones(len(labels)), count, rng)
    return [replace(fold, held=fold.held[group_of_row] * weights) for fold in folds]


def _score_fold(
    model: Model | Chooser, policies: Experience, options: FitOptions, scorer: Scorer, fold: _Fold
) -> dict[str, float]:
    """Fits a model without one fold of the `policies`, and scores it on that fold."""
    kept = policies.weights - fold.held
    options = replace(options, seed=fold.seed)

    def fit_leaf(path: Path, mixture: Description, rows: Experience) -> MixtureEstimate:
        # The schema is learnt from all the rows, so that the held-out ones can be read.
        training = Training.learn(mixture, replace(rows, owner=policies.owners(path)))
        return fit_mixture(training.reweighted(kept[training.experience.owner]), options)

    if isinstance(model, Chooser):
        estimate = model.estimate(policies.reweighted(kept).where(kept > 0), options)
    else:
        estimate = grow(model, policies, fit_leaf)
    held_out = policies.reweighted(fold.held).where(fold.held > 0)
    scores = scorer(estimate, held_out, fold.seed)
    return {"rows": fold.held.sum(), **scores, "converged": has_converged(estimate)}


def validated(
    model: Model | Chooser,
    experience: Experience,
    folds: int,
    options: FitOptions,
    scorer: Scorer,
    groups: str | None = None,
) -> pd.DataFrame:
    """A row of scores for each fold. The folds run side by side on `options.executor`.

    Rows that share the column `groups`, or else a policyholder, are held out together.
    """
    require_count("`folds`", folds, least=2)
    policies = informative(outline_of(model), experience)
    rng = stream(options.seed, "folds")
    together = policies.grouped_by(groups).policyholders()
    if groups is None and len(np.unique(together)) == len(policies):
        dealt = _deal(policies.weights, folds, rng)
    else:
        dealt = _deal_groups(together, policies.weights, folds, rng)
    score_fold = partial(_score_fold, model, policies, replace(options, executor=None), scorer)
    rows = []
    with progress("Cross-validating", folds) as tick:
        for scores in each(score_fold, dealt, options.executor, threaded=False):
            rows.append(scores)
            tick()
    return pd.DataFrame(rows).rename_axis("fold")


def cross_validate(
    model: Model | AutoModel,
    data: UserTable,
    folds: int = 5,
    *,
    response: ResponseName = None,
    weights: str | None = None,
    method: str = "map",
    seed: Seed = None,
    executor: Executor = None,
    claims: UserTable | None = None,
    key: PolicyKey = None,
    groups: str | None = None,
    **reading: Setting,
) -> pd.DataFrame:
    """Fit without each fold in turn, from a cold start, and `score` it. Returns a row per fold.

    Levels, knots and the priors' scales come from all the rows. So a level that occurs only in the
    held-out fold still scores: as the base level, or in a pooled term as the mean of the others.

    A `FrequencySeverity` takes `claims`, `key` and the other keywords for reading the tables,
    as in its `fit`. A policy is held out with all its claims. An `AutoModel` chooses afresh in
    each fold, and sees nothing of the held-out rows.

    Rows that share a value of the column `groups` are held out together. By default that is the
    policyholder of any `key`, so that none is both fitted and scored.
    """
    options = FitOptions(method, seed=seed, executor=executor)
    scorer = partial(scores_of, response=response)
    if groups is not None and not isinstance(groups, str):
        raise ModelError(f"`groups` names one column; a {type(groups).__name__} does not.")
    fitted, experience = prepared(model, data, claims, weights, Reading.of(key, **reading))
    return validated(fitted, experience, folds, options, scorer, groups)


@each_warning_once()
def backtest(
    model: Model | AutoModel,
    data: UserTable,
    by: str,
    periods: int = 1,
    *,
    response: ResponseName = None,
    weights: str | None = None,
    seed: Seed = 0,
    claims: UserTable | None = None,
    key: PolicyKey = None,
    **reading: Setting,
) -> pd.DataFrame:
    """`score` each of the last periods, from a fit to those before it. Returns a row per period.

    No fit sees a policy or a claim of its own period or a later one. So an ordinary factor refuses
    a level that is new there, where a pooled one prices it. Earlier claims count as the table has
    them, with any payments that were made since.

    Args:
        model: Any model. An `AutoModel` chooses afresh each time.
        data: The policies of all the periods.
        by: Their column of periods: numbers, such as years, or dates, which go by calendar year.
        periods: How many of the last are scored.
        response: As in `score`.
        weights: A column of frequency weights.
        seed: For each fit, and for its scores.
        claims: The claims of all the periods.
        key: As in the model's `fit`.
        reading: Its other keywords for reading the tables, such as `date` and `period`.
    """
    require_count("`periods`", periods)
    to_fit, policies = prepared(model, data, claims, weights, Reading.of(key, **reading))
    policies = policies.where(policies.weights > 0)
    times = periods_of(policies.frame, by)
    distinct = np.unique(times)
    if len(distinct) <= periods:
        raise DataError(
            f"{by} has {len(distinct)} periods, so the last {periods} leave none to fit."
        )

    options = FitOptions(seed=seed)
    scores = {}
    with progress("Backtesting", periods) as tick:
        for period in distinct[-periods:].tolist():
            earlier = policies.where(times < period)
            if isinstance(to_fit, Chooser):
                estimate = to_fit.estimate(earlier, options)
            else:
                estimate = fit_model(to_fit, earlier, options)
            warn_if_unconverged(estimate)
            label = int(period) if period % 1 == 0 else period
            scores[label] = scores_of(estimate, policies.where(times == period), seed, response)
            tick()
    return pd.DataFrame.from_dict(scores, orient="index").rename_axis(by)
