"""Cold MAP fits and searches for the other families."""

import numpy as np
import pandas as pd

import bayesmoe as bm
from tests import studies
from tests.benchmarks.measuring import benchmark, timed
from tests.studies import COVERAGE_TERMS, COVERAGES, PAIR, W, csv, dataset


@benchmark
def family_fits():
    for work, model, data, target in (
        ("Erlang study 5.1", bm.ErlangCountLRMoE(PAIR, "x1 + x2"), studies.erlang_study_1(0), 5),
        ("LRMoE.jl's demo", studies.demo_model(), csv("lrmoe_demo"), 10),
        (
            "French coverages, five classes",
            bm.ErlangCountLRMoE(COVERAGES, COVERAGE_TERMS, 5),
            dataset("french_coverages"),
            120,
        ),
        ("VCC on gatingsim", studies.vcc(), csv("gatingsim"), 5),
        ("French severity, four classes", studies.severity_model(4), studies.french_severity(), 30),
        (
            "French frequency, three classes",
            studies.frequency_model(),
            dataset("french_motor_policies"),
            120,
        ),
    ):
        fit, seconds = timed(model.fit, data, seed=0)
        yield (
            f"Cold fit: {work}",
            f"{seconds:.1f} s, log-likelihood {fit.loglik:,.1f}",
            f"≤ {target} s",
        )


@benchmark
def bivariate_posterior():
    drawn, seconds = timed(studies.vcc().fit(csv("gatingsim"), seed=0).sample, seed=0)
    yield (
        "VCC posterior on gatingsim",
        f"{seconds:.0f} s; {drawn.diagnostics().parameters}",
        "≤ 20 s; 1.01",
    )


@benchmark
def bivariate_large():
    rng, names = np.random.default_rng(0), ["w1", "w2", "w3"]
    rows, model = (
        pd.DataFrame(rng.normal(size=(50_000, 3)), columns=names),
        bm.BivariateGammaMoE(PAIR, "VVV", 4, W, W, W),
    )

    def regression(level, spread):
        return {"Intercept": np.log(level)} | dict(zip(names, rng.normal(0, spread, 3)))

    levels = [(1, 6, 3, 2), (6, 1, 1, 1), (3, 3, 8, 0.5), (1, 1, 1, 3)]
    params = [
        {
            "gate": regression(1, 1),
            PAIR: {
                name: regression(level, 0.2)
                for name, level in zip(("alpha1", "alpha2", "alpha3", "beta"), of_class)
            },
        }
        for of_class in levels
    ]
    truth = model.with_params(params, rows)
    data = truth.simulate(rows, seed=0)
    fit, seconds = timed(model.fit, data, seed=0)
    gain = fit.loglik - truth.log_density(data).sum()
    yield (
        "Cold fit: VVV, 50,000 rows, four classes",
        f"{seconds:.0f} s, {gain:.0f} above the truth's log-likelihood",
        "≤ 180 s",
    )


@benchmark
def forward_search():
    scope = bm.BivariateGammaMoE(PAIR, "VVV", 2, W, W, W)
    found, seconds = timed(
        bm.stepwise, scope, csv("fullsim"), criterion="aic", method="mle", seed=0
    )
    best = found.best
    yield (
        "`stepwise` by AIC on fullsim",
        f"AIC {best.aic:,.2f} ({best.model.type}, {best.model.classes} classes) in {seconds:.0f} s",
        "≤ 3,323.35; ≤ 300 s",
    )
