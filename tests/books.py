"""Small simulated books, one for each family."""

import warnings

import numpy as np
import pandas as pd
from pytensor.compile import Mode

import bayesmoe as bm

#: PyTensor's mode that compiles nothing.
INTERPRETED = Mode("py", "merge")
MOTOR = [
    {
        "gate": {"Intercept": -1.5, "age": 0.04, "region[T.north]": 0.8, "region[T.south]": -0.5},
        "amount": {"zero": 0.7, "mu": 5.0, "sigma": 0.5},
    },
    {"amount": {"zero": 0.4, "mu": 7.5, "sigma": 0.8}},
]


def quietly(function, *args, **kwargs):
    """For short chains, which rightly warn that they are short."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.ConvergenceWarning)
        return function(*args, **kwargs)


def covariates(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "region": rng.choice(["east", "north", "south"], n),
            "x": rng.normal(size=n).round(1),
            "years": rng.choice([0.25, 0.5, 1.0], n),
        }
    )


def motor_model(classes=2, gate="age + region", **options):
    return bm.LRMoE({"amount": bm.ZeroInflated(bm.LogNormal())}, gate, classes, **options)


def motor_book(n, seed=0):
    rows = covariates(n, seed)
    return motor_model().with_params(MOTOR, rows).simulate(rows, seed)


def policies_and_claims(n):
    policies, claims = (bm.datasets.load(f"simulated_{name}") for name in ("policies", "claims"))
    return policies.head(n), claims[claims["PolicyID"].isin(policies["PolicyID"].head(n))]


def one_class(expert, params=None, rows=1):
    """A fit of `y` at given values, and rows to ask it about."""
    frame = pd.DataFrame(index=range(rows))
    return bm.LRMoE({"y": expert}).with_params([{"y": params or {}}], frame), frame


#: name: (model, true params, the response to price)
FAMILIES = {
    "lrmoe": (motor_model(), MOTOR, "amount"),
    "erlang": (
        bm.ErlangCountLRMoE(["a", "b"], "x", 2),
        [
            {"gate": {"x": 1.0}, "a": {"shape": 1, "rate": 0.5}, "b": {"shape": 2, "rate": 2.0}},
            {"a": {"shape": 3, "rate": 12.0}, "b": {"shape": 1, "rate": 4.0}},
        ],
        "a",
    ),
    "generalised": (
        bm.MixtureOfExperts(
            {
                "n": bm.Response(
                    bm.NegativeBinomial(mean="x", shape=bm.Shared()), exposure="years"
                ),
                "cost": [bm.Gamma(mean="bs(age, df=4)"), bm.Weibull()],
            },
            "region",
        ),
        [
            {
                "gate": {"region[T.north]": 1.0},
                "n": {"mean": {"Intercept": 0.0, "x": 0.4}, "shape": 3.0},
                "cost": {"mean": {"Intercept": 4.0, "bs(age, df=4)[2]": 0.6}, "shape": 6.0},
            },
            {"n": {"mean": {"Intercept": 1.5}, "shape": 3.0}, "cost": {"shape": 2.5, "scale": 500}},
        ],
        "cost",
    ),
    "bivariate": (
        bm.BivariateGammaMoE(("u", "v"), "VCC", 2, gate="x"),
        [
            {"gate": {"x": 1.5}, ("u", "v"): {"alpha1": 2, "alpha2": 2, "alpha3": 2, "beta": 2}},
            {("u", "v"): {"alpha1": 9, "alpha2": 3, "alpha3": 5, "beta": 1.5}},
        ],
        "u",
    ),
    "cluster_weighted": (
        bm.ClusterWeighted(
            {"y": bm.LogNormal(mu="log(size)")},
            {"size": bm.LogNormal(), "region": bm.Categorical()},
            2,
        ),
        [
            {
                "y": {"mu": {"Intercept": 1.0, "log(size)": 0.5}, "sigma": 0.3},
                "size": {"mu": 1.0, "sigma": 0.5},
                "region": {"p[east]": 0.6, "p[north]": 0.3, "p[south]": 0.1},
            },
            {
                "y": {"mu": {"Intercept": 5.0, "log(size)": -0.3}, "sigma": 0.5},
                "size": {"mu": 2.5, "sigma": 0.6},
                "region": {"p[east]": 0.2, "p[north]": 0.3, "p[south]": 0.5},
            },
        ],
        "y",
    ),
}


def family_book(name, n, seed=0):
    """The true fit of a family, and rows drawn from it."""
    model, params, _ = FAMILIES[name]
    rows = covariates(n, seed)
    truth = model.with_params(params, rows.assign(size=np.arange(1.0, n + 1)))
    return truth, truth.simulate(n if model.covariates else rows, seed)
