"""Random streams from a user's seed."""

import zlib

import numpy as np

type Seed = int | np.random.Generator | np.random.SeedSequence | None


def recorded_seed(seed: Seed) -> int | None:
    """The seed if it is an integer, which a report can state, and otherwise `None`."""
    return int(seed) if isinstance(seed, int | np.integer) else None


def stream(seed: Seed, purpose: str) -> np.random.Generator:
    """A generator whose numbers differ for each `purpose`, if the seed is an integer.

    People use seed 0 for everything. Covariates, simulated responses, residuals and folds would
    then share their random numbers, and be correlated.
    """
    number = recorded_seed(seed)
    if number is None:
        return np.random.default_rng(seed)
    return np.random.default_rng([number, zlib.crc32(purpose.encode())])
