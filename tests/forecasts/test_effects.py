import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from tests.books import motor_model


def test_both_kinds_of_effect(motor, motor_fit):
    rows = motor.head(500)
    observed = motor_fit.premium(rows)["estimate"].groupby(rows["region"]).mean()
    np.testing.assert_allclose(
        motor_fit.effect(rows, "region", kind="observed")["estimate"], observed
    )
    partial = motor_fit.effect(rows, ["region", "years"], lambda loss: loss.quantile(0.9))
    held = rows.query("years == 0.5").assign(region="south")
    assert partial.loc[("south", 0.5), "estimate"] == pytest.approx(
        motor_fit.predict(held).quantile(0.9).mean().item()
    )
    assert motor_fit.effect(rows, "age")["estimate"].is_monotonic_decreasing


def test_contrasts(motor, motor_posterior):
    effect = motor_posterior.effect(motor, "region")
    table = motor_posterior.contrasts(motor, "region")
    found = table.loc["south", "north"]
    assert found["estimate"] == pytest.approx(
        effect.loc["south", "estimate"] - effect.loc["north", "estimate"]
    )
    assert found["lower"] > 0
    assert found["probability"] == 1
    assert table.loc[("north", "east"), "probability"] < 0.01


def test_the_count_table_of_a_truncated_count():
    counts = np.random.default_rng(0).poisson(1.5, 3000)
    data = pd.DataFrame({"n": counts[counts > 0]})
    fit = bm.LRMoE({"n": bm.Response(bm.Poisson(1.5), truncated=(1, None))}).with_params([{}], data)
    table = fit.count_table(most=4)
    poisson = stats.poisson(1.5)
    expected = len(data) * np.r_[poisson.pmf([1, 2, 3]), poisson.sf(3)] / poisson.sf(0)
    np.testing.assert_allclose(table["expected"], [0, *expected])
    assert table["chi_square"].sum() == pytest.approx(
        stats.chisquare(table["observed"][1:], expected).statistic
    )


def test_residuals_are_normal_only_under_the_right_model(motor, motor_fit):
    assert stats.kstest(motor_fit.residuals(seed=0), "norm").pvalue > 0.05
    assert stats.kstest(motor_model(1).fit(motor).residuals(seed=0), "norm").pvalue < 1e-3
