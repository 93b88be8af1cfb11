"""The papers' models and simulation studies, shared by the tests and the benchmarks."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmoe as bm

FRENCH_GATE = "CarAge + DriverAge + Power + Brand + Gas + Region"
PAIR = ("y1", "y2")
W = "w1 + w2 + w3"
COVERAGES = ["TPL", "Windscreen", "Damage"]
COVERAGE_TERMS = "DrivAge + DrivGender + BonusMalus + VehAge + VehGas + VehUsage + Area"


def shared(name, folder="data"):
    """A path in the folder of real data, or of reference values beside it."""
    path = Path(os.environ.get("BAYESMOE_DATA", "absent")).parent / folder / name
    if "BAYESMOE_DATA" in os.environ and folder == "data":
        path = Path(os.environ["BAYESMOE_DATA"]) / name
    if not path.exists():
        message = f"{name} is absent: set BAYESMOE_DATA to the folder of real data"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(message)
    return path


def csv(name, folder="data"):
    return pd.read_csv(shared(f"{name}.csv", folder))


def dataset(name):
    shared("freMTPLfreq.rda")
    return bm.datasets.load(name)


def french():
    return pd.read_parquet(shared("french_motor_clean.parquet"))


def french_model(classes=6, gate=FRENCH_GATE):
    return bm.LRMoE({"ClaimAmount": bm.ZeroInflated(bm.LogNormal())}, gate, classes)


def french_published_params():
    return json.loads(shared("french_published_params.json", "reference").read_text())


def demo_model():
    amounts = bm.Response(
        [bm.LogNormal(), bm.InverseGaussian()], upper="amount_upper", truncated=("deductible", None)
    )
    responses = {"claims": [bm.Poisson(), bm.ZeroInflated(bm.GammaCount())], "amount": amounts}
    return bm.LRMoE(responses, "sex + agedriver + agecar + region")


def erlang_study_1(seed, n=20_000):
    rng = np.random.default_rng(seed)
    x1, x2 = rng.random(n), rng.integers(2, size=n)
    first = rng.random(n) < special.expit(-2.5 + x1 + x2)
    y1 = np.where(first, rng.poisson(4, n) // 4, rng.poisson(1.5, n) // 3)
    y2 = np.where(first, rng.poisson(1.5, n), rng.poisson(1, n) // 5)
    return pd.DataFrame({"x1": x1, "x2": x2, "y1": y1, "y2": y2})


def erlang_study_2(seed, n=10_000):
    """Under-, over- and equidispersed counts under a Gaussian copula."""
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    copula = [[1, 0.4, 0], [0.4, 1, -0.6], [0, -0.6, 1]]
    u = special.ndtr(rng.multivariate_normal(np.zeros(3), copula, n)).T
    power, k = np.exp(0.5 + 0.25 * x), np.arange(60)[:, None]
    masses = special.softmax(k * np.log(15) - power * special.gammaln(k + 1), axis=0)
    y1 = (masses.cumsum(0) < u[0]).sum(0)
    y2 = stats.nbinom.ppf(u[1], 2, 2 / (2 + power))
    y3 = stats.poisson.ppf(u[2], np.exp(2 + 0.5 * np.abs(x - 0.5)))
    return pd.DataFrame({"x": x, "y1": y1, "y2": y2, "y3": y3})


def erlang_study_3(seed, n=10_000):
    """A common shock, with means that are not linear in the covariates."""
    rng = np.random.default_rng(seed)
    x2, x3, shock = rng.random(n), rng.random(n), rng.poisson(0.3, n)
    y1 = rng.poisson(np.exp(-1 + x2 * x3)) + shock
    y2 = rng.poisson(np.exp(-1 + (x2 - x3) ** 2)) + shock
    return pd.DataFrame({"x2": x2, "x3": x3, "y1": y1, "y2": y2})


def vcc():
    return bm.BivariateGammaMoE(PAIR, "VCC", 2, gate=W)


def vvc():
    return bm.BivariateGammaMoE(PAIR, "VVC", 2, gate=W, alpha=("w1 + w2", "w2 + w3", "w2 + w3"))


def students_model(classes):
    return bm.ClusterWeighted(
        {"WEIGHT": bm.Normal(mu="HEIGHT + `HEIGHT.F`")},
        {("HEIGHT", "HEIGHT.F"): bm.MultivariateNormal()},
        classes,
    )


CAR_BANDS, DRIVER_BANDS = "cut(CarAge, [1, 5, 10, 15])", "cut(DriverAge, [23, 27, 43, 75])"


def french_severity():
    claims = dataset("french_motor_claims").groupby("PolicyID")["ClaimAmount"].mean()
    rows = dataset("french_motor_policies").merge(claims, on="PolicyID")
    bands = dict.fromkeys("def", "DEF") | dict.fromkeys("gh", "GH")
    return rows.assign(Power=[bands.get(power, "other") for power in rows["Power"]])


def severity_model(classes, density=None):
    mu = f"log(Density) + {CAR_BANDS} + {DRIVER_BANDS} + Power + Region"
    severity = bm.Response(bm.LogNormal(mu=mu), averaged="ClaimNb", convention="papers")
    return bm.ClusterWeighted(
        {"ClaimAmount": severity}, {"Density": density or bm.LogNormal()}, classes
    )


def frequency_model(classes=3):
    count = bm.Poisson(mean=f"log(Density) + {DRIVER_BANDS} + {CAR_BANDS}")
    response = bm.Response(bm.ZeroInflated(count, zero="log(Density)"), exposure="Exposure")
    return bm.ClusterWeighted({"ClaimNb": response}, {"Density": bm.LogNormal()}, classes)


def cluster_study_1(seed, n=1000):
    """Normal responses on two normal covariates and a lognormal one, in three classes."""
    rng, parts = np.random.default_rng(seed), []
    for (x1, x2, x3), coefficients in zip([(6000, 50, 0), (9000, 80, 1), (3000, 30, -1)], STUDY_1):
        x = [rng.normal(x1, 800, n), rng.normal(x2, 10, n), rng.lognormal(x3, 0.4, n)]
        y = coefficients[0] + np.dot(coefficients[1:], x) + rng.normal(0, 20, n)
        parts.append(pd.DataFrame({"x1": x[0], "x2": x[1], "x3": x[2], "y": y}))
    return pd.concat(parts, ignore_index=True)


STUDY_1 = [(1028, 0.03, 3.5, -380), (1600, -0.01, 1.5, -250), (40_000, -6, -305, 1100)]


def cluster_study_2(seed, n=1000):
    """The paper's fitted frequency model (its Tables 6 and 14), and rows drawn from it."""
    rng = np.random.default_rng(seed)
    means = [
        [-4.714, 0.371, -0.098, -0.289, -0.030, 0.616, 0.672, 0.692, 0.632, 0.360],
        [-4.219, 0.201, -0.153, -0.301, 0.040, 0.474, 0.598, 0.857, 0.768, 0.524],
        [80.34, -15.364, -0.281, -0.334, -1.028, 0.117, -1.005, 2.059, 2.206, 2.065],
    ]
    zeros, densities = (
        [(-3.971, 0.903), (-1.668, 0.283), None],
        [(4.05, 0.87), (7.37, 1.24), (5.45, 0.03)],
    )
    terms = [
        "Intercept",
        "log(Density)",
        *(f"C({c})[T.{k}]" for c in ("driver", "car") for k in range(1, 5)),
    ]
    count = bm.Poisson("log(Density) + C(driver) + C(car)")
    inflated = bm.ZeroInflated(count, zero="log(Density)")
    model = bm.ClusterWeighted({"n": [inflated, inflated, count]}, {"Density": bm.LogNormal()})
    params = [
        {
            "n": {"mean": dict(zip(terms, mean))}
            | ({"zero": dict(zip(terms, zero))} if zero else {}),
            "Density": {"mu": mu, "sigma": sigma},
        }
        for mean, zero, (mu, sigma) in zip(means, zeros, densities)
    ]
    parts = []
    for j, (mu, sigma) in enumerate(densities):
        density, driver, car = rng.lognormal(mu, sigma, n), *rng.integers(5, size=(2, n))
        effects = np.r_[0, means[j][2:6]][driver] + np.r_[0, means[j][6:]][car]
        claims = rng.poisson(np.exp(means[j][0] + means[j][1] * np.log(density) + effects))
        if zeros[j]:
            claims *= rng.random(n) > special.expit(zeros[j][0] + zeros[j][1] * np.log(density))
        parts.append(
            pd.DataFrame(
                {"Density": density, "driver": driver, "car": car, "n": claims, "label": j}
            )
        )
    data = pd.concat(parts, ignore_index=True)
    return model.with_params(params, data), data
