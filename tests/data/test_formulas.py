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
@pytest.mark.filterwarnings("ignore:age is far outside the fitted range")
def test_values_that_a_formula_never_saw(gate, change, message, motor):
    fit = motor_model(gate=gate).with_params(
        [{"amount": {"zero": 0.5, "mu": 1, "sigma": 1}}] * 2, motor
    )
    with pytest.raises(bm.DataError, match=message):
        fit.premium(motor.head(2).assign(**change))
