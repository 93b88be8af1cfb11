"""Models composed from the features, with their true parameters and rows drawn from them.

A new feature gets an entry in `FEATURES`, and its part in `Case`.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy import special, stats

import bayesmoe as bm
from tests.cross import plain
from tests.cross.rows import drawn_rows

COUNTS = {
    "poisson": (bm.Poisson, "mean", None),
    "negative binomial": (bm.NegativeBinomial, "mean", "shape"),
}
EXPERTS = COUNTS | {
    "gamma": (bm.Gamma, "mean", "shape"),
    "weibull": (bm.Weibull, "scale", "shape"),
    "lomax": (bm.Lomax, "scale", "shape"),
    "lognormal": (bm.LogNormal, "mu", "sigma"),
    "normal": (bm.Normal, "mu", "sigma"),
    "tweedie": (bm.Tweedie, "mean", "dispersion"),
    "spliced": (bm.LogNormal, "mu", "sigma"),
}
WRAPPERS = {"inflated": bm.ZeroInflated, "modified": bm.ZeroModified, "discretised": bm.Discretised}
FORMULAS = {"linear": "x", "pooled": "x + (1 | g)", "offset": "x + offset(o)", "shared": "x"}
FORMULAS["trend"] = "x + trend(t)"
FEATURES = {
    "expert": list(EXPERTS),
    "wrapper": [None, *WRAPPERS],
    "regressed": [None, "level", "spread", "zero"],
    "term": list(FORMULAS),
    "exposure": [False, True],
    "weights": [False, True],
    "censoring": [None, "right", "interval"],
    "truncation": [False, True],
    "missing": [False, True],
    "beside": [None, "joint", "covariate", "count"],
    "classes": [1, 2, 3],
}
LEVELS = {"a": -0.2, "b": 0.05, "c": 0.15}


@dataclass(frozen=True)
class Case:
    """`beside` is a second response: a joint normal pair, a modelled covariate, or `y`'s count."""

    expert: str
    wrapper: str
    regressed: str
    term: str
    exposure: bool
    weights: bool
    censoring: str
    truncation: bool
    missing: bool
    beside: str
    classes: int

    def __str__(self):
        return "-".join(
            name if v is True else str(v)
            for name, v in vars(self).items()
            if v and name in FEATURES
        )

    @property
    def valid(self):
        count, atom = self.expert in COUNTS, self.wrapper in ("inflated", "modified")
        return not (
            (self.wrapper and self.expert in ("tweedie", "spliced", "normal"))
            or (self.wrapper == "discretised" and count)
            or (self.regressed == "zero" and not atom)
            or (self.regressed == "spread" and self.expert == "poisson")
            or (self.exposure and not (count or atom or self.expert == "tweedie"))
            or (self.expert == "spliced" and self.classes == 1)
            or (self.beside == "count" and (self.exposure or self.discrete))
            or (self.beside == "covariate" and self.term == "shared")
        )

    @property
    def quick(self):
        """A Tweedie's tail areas are series, which take a minute to fit."""
        return self.expert != "tweedie" or not (self.censoring or self.truncation)

    @property
    def discrete(self):
        return self.expert in COUNTS or self.wrapper == "discretised"

    @property
    def size(self):
        """A typical value of `y`."""
        return 2.0 if self.discrete else 100.0

    @property
    def threshold(self):
        return 5 * self.size

    def model(self, money=1.0):
        kind, level, spread = EXPERTS[self.expert]
        formula = bm.Shared("x", own="1") if self.term == "shared" else FORMULAS[self.term]
        named = {"level": level, "spread": spread}
        expert = kind(**({named[self.regressed]: formula} if self.regressed in named else {}))
        if self.expert == "spliced":
            expert = bm.Spliced(expert, bm.Lomax(), self.threshold * money)
        if self.wrapper:
            expert = WRAPPERS[self.wrapper](
                expert, **({"zero": formula} if self.regressed == "zero" else {})
            )
        options = {
            "exposure": "years" if self.exposure else None,
            {"right": "censored"}.get(self.censoring, "upper"): {
                "right": "capped",
                "interval": "top",
            }.get(self.censoring),
            "truncated": ("floor", None) if self.truncation else (None, None),
            "per_claim": "n" if self.beside == "count" else None,
        }
        responses = {"y": bm.Response(expert, **options)}
        if self.beside == "covariate":
            return bm.ClusterWeighted(responses, {"x": bm.Normal()}, self.classes)
        others = {"joint": {("u", "v"): bm.MultivariateNormal()}, "count": {"n": bm.Poisson()}}
        return bm.MixtureOfExperts(
            others.get(self.beside, {}) | responses, "x" if self.classes > 1 else "1", self.classes
        )

    def _constants(self, j):
        tail = self.expert == "spliced" and j == self.classes - 1
        spread = {
            "lognormal": 0.4,
            "spliced": 0.4,
            "normal": 40.0,
            "tweedie": 12.0,
            "lomax": 6.0,
        }.get(self.expert, 4.0)
        return {
            "level": self.size * 4.0**j / (1 + (self.classes > 2)),
            "spread": 6.0 if tail else spread,
            "zero": 0.2 + 0.1 * j,
        }, tail

    def params(self, money=1.0, period=1.0):
        """The truth; in other units, near enough to start a fit from."""
        listed = []
        for j in range(self.classes):
            (values, tail), (_, level, spread) = self._constants(j), EXPERTS[self.expert]
            level, spread = ("scale", "shape") if tail else (level, spread)
            timed = self.exposure and (self.expert in COUNTS or self.expert == "tweedie")
            values["level"] *= money / period**timed
            values["spread"] *= {
                "normal": money,
                "tweedie": money**0.6 * period ** (0.4 * timed),
            }.get(self.expert, 1)
            linear = {
                "level": values["level"] if self.expert == "normal" else np.log(values["level"]),
                "spread": np.log(values["spread"]),
                "zero": special.logit(values["zero"]),
            }
            values["level"] = linear["level"] if level == "mu" else values["level"]
            if self.regressed and not tail:
                pooled = {f"(1 | g)[{g}]": v for g, v in LEVELS.items() if self.term == "pooled"}
                if self.term == "trend":  # its slope is checked in reviews.py
                    pooled = {f"shocks(t)[{t}]": v for t, v in enumerate(LEVELS.values())}
                    pooled["trend(t)"] = 0.0
                values[self.regressed] = {"Intercept": linear[self.regressed], "x": 0.2} | pooled
            y = {level: values["level"]} | ({spread: values["spread"]} if spread else {})
            y |= {"zero": values["zero"]} if self.wrapper in ("inflated", "modified") else {}
            y |= (
                {"period": period}
                if "zero" in y
                and self.exposure
                and not (self.wrapper == "inflated" and self.expert in COUNTS)
                else {}
            )
            y |= {"power": 1.4} if self.expert == "tweedie" else {}
            gate = {"Intercept": -0.3 * j} | (
                {"x": 0.5 * j} if self.classes > 1 and self.beside != "covariate" else {}
            )
            others = {
                "joint": {
                    ("u", "v"): {
                        "mu1": 2.0 * j,
                        "mu2": -2.0 * j,
                        "sigma1": 1,
                        "sigma2": 1,
                        "rho1_2": 0.4,
                    }
                },
                "covariate": {"x": {"mu": j - 0.5, "sigma": 0.8}},
                "count": {"n": {"mean": 1.0 + j}},
            }
            listed.append({"gate": gate, "y": y} | others.get(self.beside, {}))
        return listed

    def plain(self, row, j):
        """The distribution of `y` in one row and class."""
        values, tail = self._constants(j)
        if self.regressed and not tail:
            by_term = {"pooled": LEVELS[row.g], "trend": LEVELS[row.g], "offset": row.o}
            effect = 0.2 * row.x + by_term.get(self.term, 0.0)
            value = values[self.regressed]
            if self.regressed == "zero":
                values["zero"] = special.expit(special.logit(value) + effect)
            else:
                values[self.regressed] = (
                    value + effect
                    if (self.expert, self.regressed) == ("normal", "level")
                    else value * np.exp(effect)
                )
        years = row.years if self.exposure else 1.0
        inner = plain.elementary(
            self.expert, values["level"], values["spread"], years, tail, self.threshold
        )
        return plain.wrapped(inner, self.wrapper, values["zero"], years)

    def gate(self, row):
        """Each class's joint density with the covariate, where that is modelled."""
        j = np.arange(self.classes)
        if self.beside == "covariate":
            return special.softmax(-0.3 * j) * stats.norm.pdf(row.x, j - 0.5, 0.8)
        return special.softmax(-0.3 * j + 0.5 * j * row.x)

    def seen(self, row, parts):
        return np.array(
            [part.between(row.floor, np.inf) if self.truncation else 1.0 for part in parts]
        )

    def log_density(self, row):
        j, parts = np.arange(self.classes), [self.plain(row, j) for j in range(self.classes)]
        seen, weights = self.seen(row, parts), self.gate(row)
        if np.isnan(row.y):
            densities = seen
        elif self.censoring and (row.capped or row.top > row.y):
            densities = np.array(
                [
                    part.between(max(row.y, row.floor if self.truncation else -np.inf), row.top)
                    for part in parts
                ]
            )
        else:
            densities = np.array([part.density(row.y) for part in parts])
        if self.beside == "count":
            return np.log(weights @ (stats.poisson.pmf(row.n, 1.0 + j) * densities / seen))
        if self.beside == "joint":
            pair = stats.multivariate_normal(cov=[[1, 0.4], [0.4, 1]])
            densities = densities * (
                stats.norm.pdf(row.u, 2.0 * j)
                if np.isnan(row.v)
                else pair.pdf(np.c_[row.u - 2.0 * j, row.v + 2.0 * j])
            )
        prior = special.softmax(-0.3 * j) if self.beside == "covariate" else weights
        return np.log(weights @ densities / (prior @ seen))

    def forecast(self, row):
        """The classes' distributions and weights in a new period."""
        parts, weights = [self.plain(row, j) for j in range(self.classes)], self.gate(row)
        if self.beside == "count":
            weights = weights * (1.0 + np.arange(self.classes)) / self.seen(row, parts)
        return parts, weights / weights.sum()

    def rows(self, count, seed=0):
        return drawn_rows(self, count, seed)


def random_cases(count, seed):
    rng, found = np.random.default_rng(seed), []
    while len(found) < count:
        case = Case(*(options[rng.integers(len(options))] for options in FEATURES.values()))
        found += [case] * case.valid
    return found


def pairs_of(case):
    """A term is only there if something is regressed."""
    return set(
        combinations([(n, getattr(case, n)) for n in FEATURES if n != "term" or case.regressed], 2)
    )


@cache
def every_pair():
    """Few models that between them hold every pair of options that can go together."""
    candidates = {case: pairs_of(case) for case in random_cases(2500, 0)}
    wanted, chosen = set().union(*candidates.values()), []
    while wanted:
        chosen.append(max(candidates, key=lambda case: len(candidates[case] & wanted)))
        wanted -= candidates[chosen[-1]]
    return chosen
