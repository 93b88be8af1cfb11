"""Whether intervals, verdicts and parsers do what they say, over many simulated cases."""

import os
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayesmoe as bm
from bayesmoe.formulas.terms import parse
from bayesmoe.likelihood.description.text import parse_experts
from tests.benchmarks.calibration import in_processes
from tests.benchmarks.measuring import benchmark
from tests.books import covariates, motor_model, quietly
from tests.cross import checks
from tests.cross.cases import every_pair, random_cases


def _inside(true, table):
    return np.mean((table["lower"].to_numpy() <= true) & (true <= table["upper"].to_numpy()))


def _learnt_book(seed):
    warnings.simplefilter("ignore")
    rng, n = np.random.default_rng(seed), 5000
    rows = pd.DataFrame(
        {"age": rng.integers(18, 80, n + 100), "g": np.r_[rng.integers(300, size=n), 300:400]}
    )
    rate = 0.3 * np.exp(
        np.exp((18 - rows["age"]) / 10)
        + 0.2 * np.sin(rows["age"] / 8)
        + rng.normal(0, 0.3, 400)[rows["g"]]
    )
    rows = rows.assign(n=rng.poisson(rate), noise=rng.normal(size=len(rows)))
    fit = bm.MixtureOfExperts({"n": bm.Poisson("s(age) + s(noise) + (1 | g)")}).fit(rows[:n])
    found = fit.sample(150, method="laplace", seed=seed).premium(rows[-300:], interval=0.9)
    return (
        _inside(rate[-300:-100], found[:200]),
        _inside(rate[-100:], found[200:]),
        fit.terms()["effective"].iloc[1],
    )


def _claims_book(seed):
    warnings.simplefilter("ignore")
    rng, policies = np.random.default_rng(seed), covariates(6000, seed).assign(id=range(6000))
    counts = bm.MixtureOfExperts({"n": bm.Response(bm.Poisson("region"), "years")})
    sizes = bm.LRMoE({"y": bm.Spliced(bm.LogNormal(), bm.Lomax(), 5000)})
    relativities = {"east": 1, "north": 1.4, "south": 0.8}
    owner = policies.index.repeat(
        rng.poisson(0.3 * policies["years"] * policies["region"].map(relativities))
    )
    truth = sizes.with_params(
        [
            {"gate": {"Intercept": 2.0}, "y": {"mu": 7, "sigma": 0.9}},
            {"y": {"shape": 2.5, "scale": 9000}},
        ],
        policies,
    )
    claims = truth.simulate(policies.loc[owner, ["id"]], seed)
    drawn = (
        bm.FrequencySeverity(counts, sizes)
        .fit(policies, claims, "id", starts=1, seed=seed)
        .sample(150, method="laplace", seed=seed)
    )
    quote, covered = pd.DataFrame({"region": ["east"]}), []
    for low, width in ((500, 4500), (5000, 45_000)):
        true = 0.3 * truth.premium(quote, deductible=low, limit=width).iloc[0, 0]
        covered.append(
            _inside(
                true, drawn.premium(quote, claim_deductible=low, claim_limit=width, interval=0.9)
            )
        )
    table = drawn.tariff(claim_limit=50_000, interval=0.9).tables["region"]
    true, others = table.index.map(relativities).to_numpy(float), table["lower"] < table["upper"]
    return *covered, _inside(true[others] / true[~others], table[others])


@benchmark
def learnt_coverage():
    seen, unseen, noise = np.transpose(in_processes(_learnt_book, range(60)))
    yield (
        "90% intervals with a curve and 300 pooled levels, 60 books",
        f"{seen.mean():.1%}; unseen levels {unseen.mean():.1%}",
        "85 to 95%",
    )
    yield (
        "Effective parameters of a curve in pure noise",
        f"under 2 in {np.mean(noise < 2):.0%}",
        "as a rule",
    )
    low, high, relativities = np.mean(in_processes(_claims_book, range(120)), axis=0)
    yield (
        "90% intervals of a low and a high layer per claim, 120 books",
        f"{low:.1%}; {high:.1%}",
        "85 to 95%",
    )
    yield "90% intervals of relativities in those", f"{relativities:.1%}", "85 to 95%"


def _rank(seed):
    warnings.simplefilter("ignore")
    priors = {
        "amount.mu": bm.Prior("Normal", mu=5, sigma=0.5),
        "amount.sigma": bm.Prior("Gamma", alpha=20, beta=25),
        "amount.zero": bm.Prior("Beta", alpha=4, beta=4),
    }
    model, rows = (
        motor_model(
            gate="x",
            priors=priors
            | dict.fromkeys(["gate", "gate.Intercept"], bm.Prior("Normal", mu=0, sigma=0.5)),
        ),
        covariates(80),
    )
    truth = model.sample_prior(rows, 1, seed)
    drawn = model.fit(truth.simulate(rows, seed), starts=1, seed=seed).sample(400, 150, 1, seed)
    return np.sum(
        drawn.premium(rows[:1], draws=True).to_numpy().ravel()[::4][:99]
        < truth.premium(rows[:1]).iloc[0, 0]
    )


@benchmark
def rank_calibration():
    counts = np.bincount(np.array(in_processes(_rank, range(200))) // 10, minlength=10)
    yield (
        "Simulation-based calibration of a two-class LRMoE's premium, 200 runs",
        f"ranks by tenth {counts.tolist()}; χ² p = {stats.chisquare(counts).pvalue:.2f}",
        "uniform",
    )


def _checked(case):
    """The names of the checks that fail."""
    warnings.simplefilter("ignore")
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        for check, *more in (
            (checks.agrees_with_scipy, Path(folder)),
            (checks.fits_alike,),
            (checks.symbolic_is_fast,),
        ):
            try:
                check(case, *more)
            except (AssertionError, ValueError):
                failed.append(f"{check.__name__}: {case}")
    return failed


def _laplace_error(case):
    """Over what is allowed, or NaN where the draws are not called trustworthy."""
    warnings.simplefilter("ignore")
    rows = case.rows(500)
    fit = checks.fitted(case, rows)[0]
    quick = fit.sample(500, method="laplace", seed=0)
    if not quick.diagnostics().trust_premiums:
        return np.nan
    terms = {"limit": 100 * case.size} if case.expert in ("lomax", "spliced") else {}
    ours, exact = (
        posterior.premium(rows[:8], "y", **terms)
        for posterior in (quick, fit.sample(300, 100, 1, seed=0))
    )
    allowed = np.maximum(0.05 * exact["estimate"], (exact["upper"] - exact["lower"]) / 2)
    return np.max(np.abs(ours["estimate"] - exact["estimate"]) / allowed)


@benchmark
def cross_check():
    cases = [case for case in every_pair() + random_cases(20, 1) if case.quick]
    failed = [name for names in in_processes(_checked, cases) for name in names]
    yield (
        f"Every check on {len(cases)} composed models",
        "; ".join(failed) or "none fails",
        "none fails",
    )


@benchmark
def laplace_against_nuts():
    errors = np.array(in_processes(_laplace_error, [case for case in every_pair() if case.quick]))
    measured = (
        f"{np.isfinite(errors).sum()} of {len(errors)} trusted; at worst {np.nanmax(errors):.2f} "
        "of what is allowed"
    )
    yield (
        "Laplace premiums of the composed models against NUTS's",
        measured,
        "5%, or half the interval",
    )
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "g": rng.choice(24, 8000, p=(p := np.geomspace(1, 0.004, 24)) / p.sum()),
            "x": rng.normal(size=8000),
        }
    )
    rows["n"] = rng.poisson(0.084 * np.exp(0.3 * rows["x"]))
    fit = bm.MixtureOfExperts({"n": bm.Poisson("C(g) + x")}).fit(rows)
    quick, exact = (
        quietly(fit.sample, seed=0, method=method).premium(rows)["estimate"].sum()
        for method in ("laplace", "nuts")
    )
    yield (
        f"The total of a Poisson GLM with {rows['n'].sum()} claims and 25 coefficients",
        f"{quick / exact - 1:+.2%}",
        "within 0.5%",
    )


@benchmark
def skewed_book():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"insured": 1 + rng.pareto(1.2, 2000)})
    model = bm.MixtureOfExperts(
        {"y": bm.ZeroInflated(bm.LogNormal("offset(log(insured))", 1.0), zero=0.95)}
    )
    found = (
        model.with_params([{"y": {"mu": {"Intercept": 0.0}}}], rows)
        .portfolio(rows)
        .quantile(0.99)
        .iloc[0]
    )
    totals = np.zeros(4_000_000)
    for size in rows["insured"]:
        hit = rng.choice(len(totals), rng.binomial(len(totals), 0.05), replace=False, shuffle=False)
        totals[hit] += size * rng.lognormal(size=len(hit))
    true, noise = (
        np.quantile(totals, 0.99),
        np.std(np.quantile(totals.reshape(20, -1), 0.99, axis=1)) / 20**0.5,
    )
    measured = (
        f"{found['estimate'] / true - 1:+.2%}; `error` {found['error'] / true:.2%}, the "
        f"simulation's {noise / true:.2%}"
    )
    yield (
        "99% VaR with Pareto sums insured, against 4 million simulated years",
        measured,
        "2%, and twice `error`",
    )


_TOKENS = [
    *"xy10-+*/:^|~%@()()[]{},,=<.'\"`\\\né ",
    *(f"{name}(" for name in ("s", "ti", "mo", "auto", "offset", "C", "I", "bs", "log", "open")),
    *(f"{name}(" for name in ("__import__", "LogNormal", "ZeroInflated", "Spliced", "Shared")),
    *(
        "`a b`",
        "2.5",
        "1e308",
        "**",
        "==",
        "np.",
        "df=",
        "pairs=False",
        "'down'",
        "lambda ",
        " for ",
    ),
    *(" in ", ".__class__", "Gamma", "mean=", "own=", "9**9**9"),
]


@benchmark
def fuzzing():
    resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, 6 * 2**30))
    warnings.simplefilter("ignore")
    rng, escaped, count, slowest = np.random.default_rng(0), {}, 0, 0.0
    ran, end = [], time.monotonic() + float(os.environ.get("BAYESMOE_FUZZ_SECONDS", 600))
    sys.addaudithook(
        lambda event, _: ran.append(event) if event in ("os.system", "subprocess.Popen") else None
    )
    while (start := time.monotonic()) < end:
        text, count = "".join(rng.choice(_TOKENS, rng.integers(1, 12))), count + 1
        text += ")" * max(0, text.count("(") - text.count(")"))
        for parser in (lambda own: parse(own).columns, parse_experts):
            try:
                parser(text)
            except (bm.ModelError, bm.DataError):
                pass
            except Exception as error:
                escaped.setdefault(type(error).__name__, text)
        slowest = max(slowest, time.monotonic() - start)
    yield (
        f"Both parsers on {count:,} random texts",
        f"other errors: {escaped or 'none'}; commands run: {len(ran)}; slowest {slowest:.2f} s",
        "only our own errors",
    )
