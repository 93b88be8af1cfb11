"""`sample(method="auto")`, and its progress in a log."""

import time

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm
from bayesmoe.inference.sampling import diagnostics
from bayesmoe.numerics import progress
from tests.books import quietly


@pytest.mark.slow
def test_each_part_gets_the_method_that_it_needs():
    """Many counts have a normal posterior. Two classes of a few like claims do not."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"id": range(200)})
    owners = np.repeat(policies["id"].to_numpy(), rng.poisson(0.3, 200))
    claims = pd.DataFrame({"id": owners, "y": rng.lognormal(0, 1, len(owners))})
    model = bm.FrequencySeverity(
        bm.MixtureOfExperts({"n": bm.Poisson()}), bm.LRMoE({"y": bm.Gamma()}, classes=3)
    )
    fit = model.fit(policies, claims, "id", starts=1, seed=0)
    with pytest.warns(bm.ConvergenceWarning, match="Severity"):
        fit.sample(100, method="laplace", seed=0)
    posterior = quietly(fit.sample, 100, method="auto", seed=0)
    methods = {name: part.diagnostics().method for name, part in posterior.parts.items()}
    assert methods == {"frequency": "laplace", "severity": "nuts"}
    assert posterior.premium(policies.head(1), draws=True).shape == (4, 100, 1)


def test_auto_samples_on_until_the_premiums_settle(monkeypatch):
    """One small step a draw gives the first run about half the effective draws that it needs."""
    monkeypatch.setattr(diagnostics, "_LEAST_OVERLAP", np.inf)  # so that no Laplace draws pass
    claims = pd.DataFrame({"y": np.random.default_rng(0).gamma(2, 1, 200)})
    fit = bm.MixtureOfExperts({"y": bm.Gamma()}).fit(claims)
    crawling = {"max_depth": 1, "target_accept": 0.97, "seed": 0}
    with pytest.warns(bm.ConvergenceWarning, match="premiums have not converged"):
        fit.sample(500, **crawling)
    verdict = fit.sample(100, method="auto", **crawling).diagnostics()
    assert verdict.trust_premiums and verdict.premiums.ess >= 400


def test_progress_goes_to_a_log_only_where_asked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_FIRST_LINE", 0.05)

    def written_by_a_task():
        with progress.progress("Counting", 4) as tick:
            tick()
            time.sleep(0.5)
        return capsys.readouterr().err

    assert written_by_a_task() == ""
    with progress.logged_progress():
        assert written_by_a_task().startswith("Counting: 25%")
