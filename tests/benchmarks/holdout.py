"""Forecasts of a held-out fifth of the rows, beside the usual alternatives."""

import numpy as np
from formulaic import model_matrix
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import TweedieRegressor

import bayesmoe as bm
from tests.benchmarks.measuring import benchmark
from tests.studies import COVERAGE_TERMS, COVERAGES, FRENCH_GATE, dataset, french, french_model


def split(data, policy):
    """A policy's rows stay together."""
    policies = data[policy].unique()
    held = data[policy].isin(policies[np.random.default_rng(0).random(len(policies)) < 0.2])
    return data[~held], data[held]


@benchmark
def french_holdout():
    train, test = split(french(), "PolicyID")
    losses, fit = test["ClaimAmount"], french_model().fit(train, seed=0)
    stack = fit.sample(100, 120, 2, seed=0, modes=3)
    glm = bm.MixtureOfExperts(
        {"ClaimAmount": bm.ZeroInflated(bm.LogNormal(FRENCH_GATE), zero=FRENCH_GATE)}
    )

    settled = losses.between(1050, 1300) | losses.between(540, 650) | losses.between(55, 100)

    def ranking(premiums):
        balance = premiums.sum() / losses.sum()
        return f"Gini {bm.gini(losses, premiums):.3f}, premiums over losses {balance:.3f}"

    for name, result in {
        "six-class LRMoE": stack.posteriors["mode 0"],
        f"its stack over {len(stack.weights)} modes": stack,
        "zero-inflated lognormal GLM": glm.fit(train, method="mle"),
    }.items():
        logs = result.log_density(test)
        score = f"{logs.mean():.5f} ({logs[settled].sum() / len(logs):.5f} of it from flat rates)"
        yield (
            f"Held-out French policies: {name}",
            f"log score {score}, {ranking(result.premium(test)['estimate'])}",
            "",
        )
    design = model_matrix(
        FRENCH_GATE.replace("CarAge + DriverAge", "scale(CarAge) + scale(DriverAge)"), train
    )
    tweedie = TweedieRegressor(
        power=1.5, alpha=0, fit_intercept=False, solver="newton-cholesky"
    ).fit(design, train["ClaimAmount"])
    yield (
        "Held-out French policies: Tweedie GLM",
        ranking(tweedie.predict(design.model_spec.get_model_matrix(test))),
        "",
    )
    columns = FRENCH_GATE.split(" + ")
    boosted = HistGradientBoostingRegressor(
        loss="poisson",
        learning_rate=0.05,
        max_iter=300,
        max_leaf_nodes=8,
        min_samples_leaf=1000,
        random_state=0,
    )
    yield (
        "Held-out French policies: gradient boosting",
        ranking(boosted.fit(train[columns], train["ClaimAmount"]).predict(test[columns])),
        "",
    )


@benchmark
def coverage_holdout():
    train, test = split(dataset("french_coverages"), "IDpol")
    count = bm.NegativeBinomial(COVERAGE_TERMS)
    for name, model in {
        "five-class Erlang-count LRMoE": bm.ErlangCountLRMoE(COVERAGES, COVERAGE_TERMS, 5),
        "negative binomial GLMs": bm.MixtureOfExperts(dict.fromkeys(COVERAGES, count)),
        "zero-inflated negative binomial GLMs": bm.MixtureOfExperts(
            dict.fromkeys(COVERAGES, bm.ZeroInflated(count, zero=COVERAGE_TERMS))
        ),
    }.items():
        loglik = model.fit(train, seed=0).log_density(test).sum()
        yield f"Held-out French coverages: {name}", f"log-likelihood {loglik:,.1f}", ""
