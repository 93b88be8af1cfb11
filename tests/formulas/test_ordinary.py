import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm
from tests.books import motor_model


@pytest.mark.parametrize(
    "formula",
    [
        "print(age)",
        "{age.__class__}",
        "np.load('x')",
        "I([k for k in age])",
        "I((lambda: 1)())",
        "I(age[0])",
        "I(age + 9**9**9)",
        "I('a' * 10000000000)",
        "bs(age, df=100000000)",
        "log(age, out=age)",
        "*".join("abcdefghijklmnopqrstuvwxyz"),
        "(a + b + c + d + e)**30",
        "age + " * 1000 + "age",
        "amount ~ age",
        "age +",
        "",
    ],
    ids=lambda formula: formula[:30],
)
def test_refused_formulas(formula):
    with pytest.raises(bm.ModelError, match="formula"):
        motor_model(gate=formula)


@pytest.mark.parametrize(
    ("gate", "change", "message"),
    [
        ("C(years)", {"years": 2.0}, "never saw, '2.0'"),
        ("C(age // 40)", {"age": 200}, "fails on this data"),
        ("bs(age, df=3)", {"age": 200}, "extrapolation"),
    ],
)
def test_values_that_a_formula_never_saw(gate, change, message, motor):
    fit = motor_model(gate=gate).with_params(
        [{"amount": {"zero": 0.5, "mu": 1, "sigma": 1}}] * 2, motor
    )
    with pytest.raises(bm.DataError, match=message):
        fit.premium(motor.head(2).assign(**change), extrapolate=True)


def counts_by(values):
    """Rows whose mean count is 1, 2, 3, … for each of some values of x."""
    means = np.repeat(np.arange(len(values)) + 1, 2)
    return pd.DataFrame({"x": np.repeat(values, 2), "n": means + np.resize([-1, 1], len(means))})


def fitted_means(formula, rows):
    fit = bm.MixtureOfExperts({"n": bm.Poisson(formula)}).fit(rows, method="mle")
    return fit.premium(rows[::2])["estimate"].to_numpy()


@pytest.mark.parametrize("formula", ["x", "C(x)", "C(x, contr.sum)", "0 + x"])
def test_a_level_may_begin_with_underscores(formula):
    rows = counts_by(["City", "Rural", "__missing__"])
    np.testing.assert_allclose(fitted_means(formula, rows), [1, 2, 3], rtol=1e-3)


def test_where_may_give_text():
    found = fitted_means("where(x < 25, 'young', 'old')", counts_by([20, 40, 60]))
    np.testing.assert_allclose(found, [1, 2.5, 2.5], rtol=1e-3)


def test_knots_in_any_order_and_a_cycle_of_whole_months():
    rows = counts_by(np.arange(1, 13))
    in_order, reversed = (fitted_means(f"bs(x, knots={knots})", rows) for knots in ([4, 9], [9, 4]))
    np.testing.assert_allclose(reversed, in_order)
    np.testing.assert_allclose(
        fitted_means("cc(x, df=6)", rows), fitted_means("cc(x, df=6, upper_bound=13)", rows)
    )
    january, *_, december = fitted_means("cc(x, df=6)", rows)
    assert december > 1.5 * january


def test_the_default_model_takes_a_product(motor):
    fit = bm.AutoModel("age, region, age:region", amount="amount").fit(motor[:800], seed=0)
    assert any("age:region" in str(label) for label in fit.summary().index)
