"""From checked rows and a choice of `init` to a `Fit`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError, require_choice, require_count
from bayesmoe.inference.fitting import Optimum, from_one_start, maximise, on_cluster
from bayesmoe.inference.initial import INITS, warm_starts
from bayesmoe.inference.learning import learn_scales
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.search import StartSearch
from bayesmoe.likelihood.information import require_room
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.likelihood import sample_positions
from bayesmoe.likelihood.params import from_params
from bayesmoe.parallel import serial_blas
from bayesmoe.progress import progress
from bayesmoe.results.fit import Fit
from bayesmoe.results.forecaster import Forecaster
from bayesmoe.results.training import Training

_STARTS = 12
_SKETCHED_ROWS = 60_000  # at least half of them with claims: all that most books have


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
        return INITS[init](StartSearch(layout, rows, rng), rows, count)
    if (theta := _given(training, init)) is not None:
        return [theta]
    earlier, first = getattr(init, "map", init), np.unique(group, return_index=True)[1]
    shares = earlier.class_probabilities(training.frame.iloc[first], earlier.model.outcomes)
    return warm_starts(layout, rows, shares.to_numpy().T, rng)


def _sketch(training: Training, rng: np.random.Generator) -> Training | None:
    """If some terms need the classes found first: a sample, with plain terms in their place."""
    layout = training.layout
    if not layout.rich and all(own.symmetric for own in layout.gate.terms):
        return None
    plain = Layout(layout.model, layout.schema.sketched(layout.model.gate))
    rows, group = training.merged
    size = _SKETCHED_ROWS if layout.classes > 1 else 4000
    positions, weights = sample_positions(plain, rows, size, rng)
    frame = training.frame.iloc[np.unique(group, return_index=True)[1][positions]]
    return Training(plain, frame, rows.take(positions, weights))


def _search(
    training: Training, method: str, init: Any, count: int, rng: np.random.Generator, executor: Any
) -> Optimum:
    objective = replace(Objective.of(training.local), penalised=method == "map")
    if (theta := _given(training, init)) is not None:
        return from_one_start(objective, theta)
    choices = (
        init if isinstance(init, tuple | list) and init else ["auto" if init is None else init]
    )
    with progress("Searching for starts"):
        thetas = [theta for own in choices for theta in _starts(training, own, count, rng)]
    return maximise(objective, thetas, executor)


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
    require_room(training.layout)
    with serial_blas():
        objective = replace(Objective.of(training.likelihood), penalised=method == "map")
        sketch = _sketch(training, rng)
        if sketch is None:
            optimum = _search(training, method, init, count, rng, executor)
            optimum = on_cluster(objective, optimum) if training.cluster else optimum
        elif (theta := _given(training, init)) is not None:
            optimum = learn_scales(objective, theta, warm=True)
        else:
            found = _search(sketch, "map", init, count, rng, executor)
            thetas = [found.point.theta, *found.modes]
            first, *others = (training.layout.carried(sketch.layout, own) for own in thetas)
            optimum = replace(learn_scales(objective, first), modes=tuple(others))
        if optimum.degenerate:
            warnings.warn(
                f"{optimum.degenerate} of the optima found were degenerate: a class collapsed onto "
                "tied values. The fit is the best of the others.",
                stacklevel=3,
            )
        return Fit._of(training, optimum, method, seed)
