"""One small case of every kind of model, with ordinary terms or with learnt ones."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bayesmoe as bm

ORDINARY = "age + region"
LEARNT = "s(age) + (1 | region)"


@dataclass
class Case:
    """A model and its rows.

    Attributes:
        tables: The keywords that go with `policies` wherever recorded losses are read.
        reading: Those that a model needs as well, to match the tables.
        count, amount: Responses of those kinds, if it has them.
        refused: The verbs that have no meaning for it.
    """

    model: object
    policies: pd.DataFrame
    response: object = None
    count: str | None = None
    amount: str | None = None
    tables: dict = field(default_factory=dict)
    reading: dict = field(default_factory=dict)
    refused: set = field(default_factory=set)


def book(rows=300):
    """Policies with two counts and two amounts; and the claims behind the count `n`."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame(
        {
            "id": np.arange(rows),
            "age": rng.integers(2, 8, rows) * 10,
            "region": rng.choice(["east", "north", "south"], rows),
            "years": rng.choice([0.5, 1.0], rows),
            "floor": 20.0,
        }
    )
    risky = rng.random(rows) < 0.2 + policies["age"] / 150
    rate = np.where(risky, 2.0, 0.5) * np.where(policies["region"] == "north", 1.8, 1.0)
    policies["n"] = rng.poisson(rate * policies["years"])
    policies["m"] = rng.poisson(rate)
    common = rng.gamma(2, 1, rows)
    policies["u"] = common + rng.gamma(np.where(risky, 12, 2))
    policies["v"] = common + rng.gamma(3, 1, rows)
    claims = pd.DataFrame({"id": policies["id"].repeat(policies["n"]).to_numpy()})
    claims["paid"] = 20 + rng.gamma(2, 100, len(claims))
    policies["total"] = np.bincount(claims["id"], claims["paid"], rows)
    policies["premium"] = 100.0 + policies["age"]
    policies["year"] = 2020 + policies["id"] % 4
    policies["web"] = policies["id"] % 5 // 3
    policies["has theft"] = policies["id"] % 3 > 0
    can_be_theft = policies["has theft"].to_numpy()[claims["id"]]
    claims["cover"] = np.where(
        can_be_theft & (rng.random(len(claims)) < 0.5), "theft/fire", "glass"
    )
    return policies, claims


_OF_A_PAIR = {"frequency", "severity", "simulate_claims", "join"}
_OF_A_COUNT = {"count_table", "plot.rootogram"}
_OF_ONE_PERIL = {
    *("frequency", "severity", "residuals", "class_probabilities"),
    *("plot.density", "plot.qq", "plot.mean_excess", "plot.classes"),
}


def _pair(frequency, severity):
    return bm.FrequencySeverity(
        bm.MixtureOfExperts({"n": bm.Response(frequency, "years")}), bm.MixtureOfExperts(severity)
    )


def case_of(kind, terms):
    """The case of one of `KINDS`, whose main formula is `terms`."""
    policies, claims = book()
    two_tables = {"tables": {"claims": claims}, "reading": {"key": "id"}}
    counts = bm.ZeroInflated(bm.Poisson(mean=terms))
    of_pairs = {"dependence", "plot.clusters"}
    cases = {
        "lrmoe": Case(
            bm.LRMoE({"total": bm.ZeroInflated(bm.LogNormal())}, terms, 2),
            policies,
            amount="total",
            refused={*_OF_A_PAIR, *_OF_A_COUNT, "dependence", "zero_inflation_test"},
        ),
        "erlang": Case(
            bm.ErlangCountLRMoE(["n", "m"], terms, 2, shapes=1),
            policies,
            "n",
            count="n",
            refused={*_OF_A_PAIR, "zero_inflation_test"},
        ),
        "generalised": Case(
            bm.MixtureOfExperts({"n": bm.Response(counts, "years"), "u": bm.Gamma()}, classes=2),
            policies,
            "n",
            count="n",
            amount="u",
            refused=_OF_A_PAIR,
        ),
        "bivariate": Case(
            bm.BivariateGammaMoE(("u", "v"), "VCC", gate=terms),
            policies,
            "u",
            amount="u",
            refused={*_OF_A_PAIR, *_OF_A_COUNT, "zero_inflation_test"},
        ),
        "cluster_weighted": Case(
            bm.ClusterWeighted({"u": bm.LogNormal(mu=terms)}, {"v": bm.LogNormal()}, 2),
            policies,
            amount="u",
            refused={*_OF_A_PAIR, *_OF_A_COUNT, "dependence", "zero_inflation_test"},
        ),
        "two_tables": Case(
            _pair(counts, {"paid": bm.Gamma(mean=terms)}),
            policies,
            count="n",
            amount="paid",
            refused=of_pairs,
            **two_tables,
        ),
        "totals": Case(
            _pair(counts, {"total": bm.Gamma(mean=terms)}),
            policies,
            count="n",
            amount="total",
            reading={"totals": True},
            refused={*of_pairs, "simulate_claims"},
        ),
        "truncated": Case(
            _pair(counts, {"paid": bm.Response(bm.Gamma(), truncated=("floor", None))}),
            policies,
            count="n",
            amount="paid",
            # Premiums are ground-up, and so cannot be set against the recorded losses.
            refused={
                *of_pairs,
                "actual_by_layer",
                "challenge",
                "plot.lift",
                "plot.actual_expected",
            },
            **two_tables,
        ),
        "perils": Case(
            bm.Perils(
                {
                    "glass": _pair(counts, {"paid": bm.Gamma()}),
                    "theft/fire": _pair(bm.Poisson(), {"paid": bm.Gamma(mean=terms)}),
                },
                "cover",
                {"theft/fire": "has theft"},
            ),
            policies,
            count="n",
            amount="paid",
            refused={*of_pairs, *_OF_A_COUNT, *_OF_ONE_PERIL},
            **two_tables,
        ),
    }
    case = cases[kind]
    without = {"bootstrap"} if terms == LEARNT else {"plot.term", "plot.terms"}
    case.refused = case.refused | without
    return case


KINDS = [
    *("lrmoe", "erlang", "generalised", "bivariate", "cluster_weighted"),
    *("two_tables", "totals", "truncated", "perils"),
]
