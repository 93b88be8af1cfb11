"""Rate reviews composed from the features, each with a plain version of its model.

Every peril is a Poisson, or two, times a gamma. So its moments have closed forms.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy import stats

import bayesmoe as bm

TERMS = {"linear": "x", "pooled": "x + (1 | g)", "offset": "x + offset(o)"}
LIMITS = {
    "fixed": {"fixed": {"zone": {"south": 1.1}}},
    "bounds": {"bounds": {"zone": (0.9, 1.15)}},
    "total": {"total": 12_345.0},
}
FEATURES = {
    "perils": [1, 2],
    "covered": [False, True],
    "matched": ["key", "year", "dates"],
    "payments": [False, True],
    "exposure": [False, True],
    "weights": [False, True],
    "term": list(TERMS),
    "classes": [1, 2],
    "trend": [False, True],
    "averaged": [False, True],
    "claim_limit": [None, 150.0],
    "limits": [None, *LIMITS],
    "stored": ["json", "xlsx"],
}
LEVELS = {"a": -0.2, "b": 0.05, "c": 0.15}
SHOCKS = {2021: 0.04, 2022: -0.05, 2023: 0.02}
SLOPE, SHAPE, TARIFF_YEAR = 0.06, 2.0, 2025


@dataclass(frozen=True)
class Review:
    perils: int
    covered: bool
    matched: str
    payments: bool
    exposure: bool
    weights: bool
    term: str
    classes: int
    trend: bool
    averaged: bool
    claim_limit: float
    limits: str
    stored: str

    def __str__(self):
        return "-".join(name if v is True else str(v) for name, v in vars(self).items() if v)

    @property
    def names(self):
        return ["fire", "theft"][: self.perils]

    def model(self):
        trend = " + trend(year)" * self.trend
        rate = bm.Poisson(mean=f"zone + web + {TERMS[self.term]}{trend}")
        counts = {"n": bm.Response(rate, "years" if self.exposure else None)}
        pair = bm.FrequencySeverity(
            bm.MixtureOfExperts(counts, classes=self.classes),
            bm.MixtureOfExperts({"paid": bm.Gamma(mean="web")}),
        )
        if self.perils == 1:
            return pair
        return bm.Perils(
            dict.fromkeys(self.names, pair), "peril", {"theft": "on"} if self.covered else None
        )

    def params(self):
        by_peril = {name: self._params_of(k) for k, name in enumerate(self.names)}
        return by_peril if self.perils > 1 else by_peril["fire"]

    def _params_of(self, k):
        slopes = {"zone[T.south]": 0.3, "web": 0.4, "x": 0.2}
        if self.term == "pooled":
            slopes |= {f"(1 | g)[{level}]": effect for level, effect in LEVELS.items()}
        if self.trend:
            slopes |= {f"shocks(year)[{year}]": shock for year, shock in SHOCKS.items()}
            slopes["trend(year)"] = SLOPE
        size = {"mean": {"Intercept": np.log(100 * (1 + k)), "web": -0.3}, "shape": SHAPE}
        counts = [
            {"n": {"mean": {"Intercept": -1.0 - k + j, **slopes}}} for j in range(self.classes)
        ]
        return {"frequency": counts, "severity": [{"paid": size}]}

    def tables(self):
        """The policies; the claims, with each one's `row`; and the ledger that the model gets.

        Each policyholder has every year at one weight, so the years' mean is the middle one.
        """
        rng = np.random.default_rng(0)
        holders = 40
        holder = {
            "id": range(holders),
            "zone": rng.choice(["north", "south"], holders, p=[0.7, 0.3]),
            "web": rng.integers(2, size=holders),
            "x": rng.choice([-1.0, 0.0, 1.0], holders),
            "g": rng.choice(list(LEVELS), holders),
            "o": rng.choice([-0.2, 0.1], holders),
            "on": (rng.random(holders) < 0.7) | (not self.covered),
            "years": rng.choice([0.5, 1.0], holders) if self.exposure else 1.0,
            "w": rng.integers(1, 4, holders) if self.weights else 1,
        }
        policies = pd.DataFrame(holder).merge(pd.DataFrame({"year": list(SHOCKS)}), how="cross")
        policies["start"] = policies["year"].astype(str) + "-04-01"
        policies["end"] = (policies["year"] + 1).astype(str) + "-03-31"
        claims = []
        for k, name in enumerate(self.names):
            rates, sizes = self.plain(policies, k)
            rows = np.repeat(policies.index, rng.poisson(rates.mean(0)))
            paid = rng.gamma(SHAPE, sizes[rows] / SHAPE)
            claims.append(
                policies.loc[rows, ["id", "year"]].assign(row=rows, peril=name, paid=paid)
            )
        claims = pd.concat(claims, ignore_index=True)
        ledger = claims.assign(day=claims["year"].astype(str) + "-12-31", number=claims.index)
        if self.payments:
            ledger = pd.concat([ledger.assign(paid=ledger["paid"] + 30), ledger.assign(paid=-30.0)])
        return policies, claims, ledger.sample(frac=1, random_state=0).drop(columns="row")

    @property
    def reading(self):
        by_date = {"key": "id", "date": "day"}
        ways = {
            "key": {"key": ["id", "year"]},
            "year": by_date | {"period": "year"},
            "dates": by_date | {"period": ("start", "end")},
        }
        return ways[self.matched] | ({"claim": "number"} if self.payments else {})

    def plain(self, rows, k):
        """The k-th peril's rates, (classes, rows), which are 0 without cover; and its sizes."""
        logs = -1.0 - k + 0.3 * (rows["zone"] == "south") + 0.4 * rows["web"] + 0.2 * rows["x"]
        logs += {"pooled": rows["g"].map(LEVELS), "offset": rows["o"]}.get(self.term, 0.0)
        if self.trend:
            logs += SLOPE * (rows["year"] - 2022) + rows["year"].map(SHOCKS).fillna(0)
        rates = (np.exp(logs) * rows["years"] * (rows["on"] | (k == 0))).to_numpy()
        sizes = 100 * (1 + k) * np.exp(-0.3 * rows["web"].to_numpy())
        return np.outer(np.exp(np.arange(self.classes)), rates), sizes

    def log_density(self):
        policies, claims, _ = self.tables()
        logs = np.zeros(len(policies))
        for k, name in enumerate(self.names):
            rates, sizes = self.plain(policies, k)
            rows, paid = claims[claims["peril"] == name][["row", "paid"]].to_numpy().T
            rows = rows.astype(int)
            logs += np.log(stats.poisson.pmf(np.bincount(rows, None, len(logs)), rates).mean(0))
            of_sizes = stats.gamma.logpdf(paid, SHAPE, scale=sizes[rows] / SHAPE)
            logs += np.bincount(rows, of_sizes, len(logs))
        return logs

    def _measures(self, rows):
        """The mean, the mean square and the chance of no loss, (3, rows)."""
        mean, variance, no_loss = 0.0, 0.0, 1.0
        for k in range(self.perils):
            rates, sizes = self.plain(rows, k)
            first, second = (
                _capped_moment(sizes, self.claim_limit or 1e9, power) for power in (1, 2)
            )
            mean += rates.mean(0) * first
            variance += rates.mean(0) * second + rates.var(0) * first**2
            no_loss *= np.exp(-rates).mean(0)
        return np.array([mean, variance + mean**2, no_loss])

    def priced(self, rows):
        """The mean, the variance and the chance of no loss, after `at` and `averaged`."""
        rows = rows.assign(year=TARIFF_YEAR)
        measures = self._measures(rows)
        if self.averaged:
            policies = self.tables()[0]
            share = np.average(policies["web"], weights=policies["years"] * policies["w"])
            off, on = (self._measures(rows.assign(web=value)) for value in (0, 1))
            measures = off + share * (on - off)
        mean, square, no_loss = measures
        return np.array([mean, square - mean**2, no_loss])


def _capped_moment(means, cap, power):
    """E[min(X, cap)ᵖ] of gammas."""
    gamma = stats.gamma(SHAPE, scale=means / SHAPE)
    below = gamma.moment(power) * stats.gamma.cdf(cap, SHAPE + power, scale=means / SHAPE)
    return below + cap**power * gamma.sf(cap)


@cache
def every_pair():
    """Few reviews that between them hold every pair of options that can go together."""
    reviews = [Review(*options) for options in product(*FEATURES.values())]
    rng = np.random.default_rng(0)
    reviews = [reviews[at] for at in rng.choice(len(reviews), 1500, replace=False)]
    candidates = {
        review: set(combinations(vars(review).items(), 2))
        for review in reviews
        if review.perils > 1 or not review.covered
    }
    wanted, chosen = set().union(*candidates.values()), []
    while wanted:
        chosen.append(max(candidates, key=lambda review: len(candidates[review] & wanted)))
        wanted -= candidates[chosen[-1]]
    return chosen
