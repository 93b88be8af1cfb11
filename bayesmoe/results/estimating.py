"""From checked rows and a choice of `init` to a `Fit`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError, require_choice, require_count
from bayesmoe.inference.fitting import from_one_start, maximise, on_cluster
from bayesmoe.inference.initial import INITS, warm_starts
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.search import Ground
from bayesmoe.likelihood.params import from_params
from bayesmoe.parallel import serial_blas
from bayesmoe.progress import progress
from bayesmoe.results.fit import Fit
from bayesmoe.results.forecaster import Forecaster
from bayesmoe.results.training import Training

_STARTS = 12


def _given(training: Training, init: Any) -> Array | None:
    """θ, if `init` is params, or an earlier result whose params suit this model."""
    if isinstance(init, list | tuple) and init and all(isinstance(own, Mapping) for own in init):
        return np.clip(from_params(training.layout, init), -700, 1e5)
    if isinstance(init, Forecaster):
        try:
            return _given(training, getattr(init, "map", init).params)  # type: ignore[union-attr]
        except ModelError:
            return None
    return None


def _starts(training: Training, init: Any, count: int, rng: np.random.Generator) -> list[Array]:
    layout, (rows, group) = training.layout, training.merged
    if not isinstance(init, Forecaster):
        require_choice("init (or pass params or a fit)", init, list(INITS))
        return INITS[init](Ground(layout, rows, rng), rows, count)
    if (theta := _given(training, init)) is not None:
        return [theta]
    earlier, first = getattr(init, "map", init), np.unique(group, return_index=True)[1]
    shares = earlier.class_probabilities(training.frame.iloc[first], earlier.model.outcomes)
    return warm_starts(layout, rows, shares.to_numpy().T, rng)


def estimate(
    training: Training,
    method: str,
    init: Any = None,
    starts: int | None = None,
    seed: Any = None,
    executor: Any = None,
) -> Fit:
    """See `MixtureOfExperts.fit`."""
    count, rng = _STARTS if starts is None else starts, np.random.default_rng(seed)
    require_count("`starts`", count)
    if training.layout.classes > len(training.merged[0]):
        raise ModelError(
            f"The model has {training.layout.classes} classes, but the data has only "
            f"{len(training.merged[0])} distinct rows of "
            f"{', '.join(training.layout.model.columns)}."
        )
    with serial_blas():
        objective = replace(Objective.of(training.local), penalised=method == "map")
        if (theta := _given(training, init)) is not None:
            optimum = from_one_start(objective, theta)
        else:
            choices = (
                init
                if isinstance(init, tuple | list) and init
                else ["auto" if init is None else init]
            )
            with progress("Searching for starts"):
                thetas = [theta for own in choices for theta in _starts(training, own, count, rng)]
            optimum = maximise(objective, thetas, executor)
        if training.cluster:
            optimum = on_cluster(replace(objective, likelihood=training.cluster), optimum)
        if optimum.degenerate:
            warnings.warn(
                f"{optimum.degenerate} of the optima found were degenerate: a class collapsed onto "
                "tied values. The fit is the best of the others.",
                stacklevel=3,
            )
        return Fit._of(training, optimum, method, seed)
