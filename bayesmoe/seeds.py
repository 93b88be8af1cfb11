"""Random streams from a user's seed."""

import zlib
from typing import Any

import numpy as np

type Seed = int | np.random.Generator | np.random.SeedSequence | None


def recorded_seed(seed: Any) -> int | None:
    """A seed as a report can state it."""
    return int(seed) if isinstance(seed, int | np.integer) else None


def stream(seed: Any, purpose: str) -> np.random.Generator:
    """A stream of its own for each purpose.

    People use seed 0 for everything. Covariates, simulated responses, residuals and folds would
    then share their random numbers, and be correlated.
    """
    number = recorded_seed(seed)
    return np.random.default_rng(seed if number is None else [number, zlib.crc32(purpose.encode())])
