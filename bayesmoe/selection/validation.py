"""K-fold cross-validation."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.errors import DataError, require_choice, require_count
from bayesmoe.parallel import each
from bayesmoe.progress import progress
from bayesmoe.results.estimating import estimate
from bayesmoe.results.training import Training
from bayesmoe.seeds import stream
from bayesmoe.selection.scores import score_rows


def _folds(training: Training, folds: int, rng: np.random.Generator) -> Array:
    """Each fold's weights of the distinct rows. The copies of a weighted row are dealt out singly.

    The deal follows the rows as given, so one seed gives every model the same folds.
    """
    weights, group = training.rows.weights, training.merged[1]
    single = not np.any(weights % 1) and weights.sum() <= 50_000_000
    rows = np.repeat(np.arange(len(weights)), weights.astype(int) if single else 1)
    if len(rows) < folds:
        raise DataError(f"{len(rows)} rows cannot make {folds} folds.")
    dealt = [rows[own] for own in np.array_split(rng.permutation(len(rows)), folds)]
    return np.array(
        [
            np.bincount(group[own], None if single else weights[own], group.max() + 1)
            for own in dealt
        ],
        float,
    )


def _validate(
    training: Training, method: str, response: Any, brief: bool, task: Any
) -> dict[str, Any]:
    held, kept, seed = task
    fit, test = estimate(training.reweighted(kept), method, seed=seed), training.reweighted(held)
    weights = test.rows.weights
    if brief:
        scores = {
            "log_score": np.average(fit.log_density(test.frame, conditional=True), weights=weights)
        }
    else:
        scores = dict(score_rows(fit, test.frame, weights, response, seed))
    return {"rows": weights.sum(), **scores, "converged": fit.converged}


def validated(
    training: Training,
    folds: int,
    method: str,
    seed: Any,
    executor: Any,
    response: Any = None,
    brief: bool = False,
) -> pd.DataFrame:
    """See `cross_validate`. With `brief`, only the log score is worked out."""
    require_count("`folds`", folds, least=2)
    rng = stream(seed, "folds")
    held = _folds(training, folds, rng)
    tasks = [
        (held[k], np.delete(held, k, 0).sum(0), int(rng.integers(2**31))) for k in range(folds)
    ]
    with progress("Cross-validating", folds) as tick:
        results = each(
            partial(_validate, training, method, response, brief), tasks, executor, False
        )
        return pd.DataFrame([tick() or result for result in results]).rename_axis("fold")


def cross_validate(
    model: Any,
    data: Any,
    folds: int = 5,
    *,
    response: Any = None,
    weights: str | None = None,
    method: str = "map",
    seed: Any = None,
    executor: Any = None,
) -> pd.DataFrame:
    """Fit without each fold in turn, from a cold start, and `score` it. Returns a row per fold.

    Levels, knots and the priors' scales come from all the rows. So a level that occurs only in the
    held-out fold still scores: no row informs its coefficient, which stays at 0, the base level's.
    """
    require_choice("method", method, ("map", "mle"))
    return validated(Training.learn(model, data, weights), folds, method, seed, executor, response)
