"""A small book with every kind of column, log-linear models of it, and awkward quotes."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm

#: Some of the book's cars have no model, on purpose.
ALLOW_MISSING_MODELS = pytest.mark.filterwarnings("ignore:make/model is missing in")

ZONES = [
    "01",
    "1.1",
    "1.10",
    "O'Neil; --",
    "=1+1",
    "東京",
    "a*",
    "East",
    "x_x0020_y",
    "two\r\nlines",
]

#: Terms that may be added up in any selection with at most one from each list.
TERMS = [
    [
        "age",
        "s(age)",
        "mo(age, 'down')",
        "age + I(age**2)",
        "cut(age, [25, 60])",
        "I(age > 30) + age",
    ],
    ["litres", "s(litres)", "C(litres)", "minimum(litres, 1.5)"],
    [
        "offset(log(insured))",
        "log(insured)",
        "s(log(insured))",
        "offset(0.5 * log1p(insured)) + s(insured)",
    ],
    ["start", "s(start)"],
    ["zone", "(1 | zone)", "zone * flag", "(1 | zone) + flag"],
    ["(1 | make/model)", "(1 | make)", "C(make)"],
    ["s(x, y)", "x * y", "auto(x, y, fuel)", "fuel * x", "poly(x, 3)"],
]
#: Between them, these have every kind of table.
FORMULAS = [
    "s(age) + litres + offset(log(insured)) + s(start) + (1 | zone) + flag"
    " + (1 | make/model) + s(x, y)",
    "I(age > 30) + age + C(litres) + log(insured) + start + zone * flag + (1 | make) + x * y",
    "cut(age, [25, 60]) + offset(0.5 * log1p(insured)) + zone + auto(x, y, fuel)"
    " + bs(litres, df=4)",
]


@cache
def book(rows=3000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "litres": rng.choice([1.0, 1.2, 1.4, 1.6, 1.8, 2.0], rows),
            "insured": rng.lognormal(0, 0.7, rows).round(3),
            "start": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, rows), "D"),
            "zone": rng.choice(ZONES, rows),
            "flag": rng.random(rows) < 0.3,
            "make": rng.integers(0, 35, rows),
            "model": rng.choice(["base", "sport", "van", None], rows, p=[0.5, 0.3, 0.15, 0.05]),
            "fuel": rng.choice(["diesel", "petrol"], rows),
            "x": rng.random(rows).round(3),
            "y": rng.random(rows).round(3),
            "years": rng.uniform(0.2, 1, rows),
        }
    )
    by_model = rng.normal(0, 0.3, (35, 4))[table["make"], pd.factorize(table["model"])[0]]
    by_zone = rng.normal(0, 0.3, len(ZONES))[pd.factorize(table["zone"])[0]]
    corner = table["x"] * (table["y"] + (table["fuel"] == "diesel"))
    logs = np.exp(-table["age"] / 30) + table["litres"] / 3 + by_model + by_zone + corner
    return table.assign(n=rng.poisson(np.exp(logs) * table["insured"] * table["years"] / 2))


@cache
def fitted(formula):
    return bm.MixtureOfExperts({"n": bm.Response(bm.Poisson(mean=formula), "years")}).fit(book())


def awkward_quotes(tariff, seed=0, rows=300):
    """Policies with cells that are missing, new, on an edge, between values or out of range."""
    rng = np.random.default_rng(seed)
    quotes = book().sample(rows, random_state=seed, ignore_index=True).drop(columns=["n", "years"])
    quotes = quotes.astype({"age": float, "zone": object, "make": object, "model": object})
    odd = {
        "age": [np.nan, 24.5, 25, 30, 30.0001, 59.99, 60, 10, 95, 999, np.inf],
        "litres": [np.nan, 1.3, 1.5, 1.55, 0.5, 2.5],
        "insured": [np.nan, 0, -1, -0.5, 0.001, 0.7771, 40],
        "start": [pd.NaT, *pd.to_datetime(["2021-01-01", "2019-06-01", "2024-02-29"])],
        "zone": [None, "new", 1, "1.2", "001", "EAST", " east ", "o'neil;--", "1.100"],
        "make": [None, 99, "7", 7.0, "007", "0"],
        "model": [None, "new"],
        "fuel": [None, "coal", "DIESEL"],
        "x": [np.nan, 0.12345, -0.2, 1.3],
        "y": [np.nan, 0.54321],
    }
    for name in ("age", "litres", "insured", "x"):
        labels = tariff.tables[name].index if name in tariff.tables else []
        edges = [label.left for label in labels if isinstance(label, pd.Interval)][1:]
        odd[name] += list(rng.permutation(edges)[:5])
    for name, values in odd.items():
        for value in values:
            quotes.loc[rng.integers(rows, size=2), name] = value
    return quotes


def said_by(function, *arguments, **options):
    """What a call returns, and the text of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def prices(tariff, quotes):
    """Each quote's rate, or NaN where it is refused."""
    return said_by(tariff.price, quotes, on_error="skip")[0]["premium"].to_numpy()
