"""A small made-up motor book, for examples that need no download."""

import numpy as np
import pandas as pd
from scipy import special


def simulated_motor() -> pd.DataFrame:
    """5,000 policies of two kinds: careful drivers, and risky ones with more and larger claims."""
    rng, rows = np.random.default_rng(2019), 5000
    age, region = rng.integers(18, 80, rows), rng.choice(["City", "Rural", "Town"], rows)
    exposure = rng.choice([0.25, 0.5, 1.0], rows, p=[0.1, 0.2, 0.7])
    risky = rng.random(rows) < special.expit(1.2 - 0.045 * age + 0.7 * (region == "City"))
    claims = rng.poisson(exposure * np.where(risky, 0.7, 0.12))
    amounts = rng.lognormal(np.where(risky, 7.6, 5.9), np.where(risky, 0.8, 0.5))
    return pd.DataFrame(
        {
            "DriverAge": age,
            "Region": region,
            "Density": rng.lognormal(5 + 1.5 * risky, 0.8).round(),
            "Exposure": exposure,
            "ClaimNb": claims,
            "ClaimAmount": np.where(claims > 0, amounts.round(2), 0.0),
        }
    )
