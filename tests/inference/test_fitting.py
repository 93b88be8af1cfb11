from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm
from bayesmoe.data.claims.experience import Experience
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.inference.optimising.bfgs import Iterate
from bayesmoe.inference.optimising.maximising import Optimum, ecm, until_two_agree
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.starts import random_start
from tests.books import FAMILIES, MOTOR, family_book, motor_book, motor_model


@pytest.mark.parametrize("family", [*FAMILIES, "truncated"])
def test_every_ecm_step_raises_the_objective(family):
    if family == "truncated":
        model = bm.LRMoE({"amount": bm.Response(bm.Gamma(), truncated=(150, None))}, "age", 2)
        data = motor_book(1500).query("amount >= 150")
    else:
        model, data = FAMILIES[family][0], family_book(family, 500)[1]
    training = Training.learn(model, Experience.of(data))
    objective = Objective.of(training.local)
    theta = random_start(training.layout, training.rows, np.random.default_rng(0))
    for _ in range(6):
        moved = ecm(objective, Iterate(theta), iterations=1).theta
        assert objective(moved)[0] > objective(theta)[0]
        theta = moved


def test_the_fit_beats_the_truth_and_is_ordered(motor, motor_fit):
    assert motor_fit.converged
    assert 0 < motor_fit.loglik - motor_model().with_params(MOTOR, motor).loglik < 12
    assert motor_fit.history.is_monotonic_increasing
    assert [params["amount"]["mu"] for params in motor_fit.params] == pytest.approx(
        [5, 7.5], abs=0.1
    )
    assert set(motor_fit.params[1]["gate"].values()) == {0}
    assert motor_fit.bic == pytest.approx(10 * np.log(4000) - 2 * motor_fit.loglik)


def test_weight_three_is_three_copies():
    data = motor_book(600).assign(w=np.arange(600) % 4)
    model = motor_model(gate="bs(age, df=4) + region")
    weighted, copied = (
        model.fit(data, "w", seed=0),
        model.fit(data.loc[data.index.repeat(data["w"])], seed=0),
    )
    assert (weighted.loglik, weighted.bic, weighted.icl) == pytest.approx(
        (copied.loglik, copied.bic, copied.icl)
    )
    rows = data.query("w > 0")
    np.testing.assert_allclose(weighted.premium(rows), copied.premium(rows), rtol=1e-6)


def test_units_change_premiums_only_by_the_unit(motor, motor_fit):
    scaled = motor.assign(amount=100 * motor["amount"], age=12 * motor["age"])
    found = motor_model().fit(scaled, seed=0).premium(scaled)
    np.testing.assert_allclose(found, 100 * motor_fit.premium(motor), rtol=1e-4)


def test_a_seed_fixes_the_fit_whatever_the_executor_and_row_order(motor, motor_fit):
    before = motor.copy()
    with ThreadPoolExecutor(2) as executor:
        assert motor_model().fit(motor, seed=0, executor=executor).params == motor_fit.params
    assert motor_model().fit(motor[::-1], seed=0).loglik == pytest.approx(
        motor_fit.loglik, abs=1e-3
    )
    pd.testing.assert_frame_equal(motor, before)


@pytest.mark.parametrize("init", ["random", "cmm", "params", "fit", "smaller", "other"])
def test_every_init_finds_the_optimum(init, motor, motor_fit):
    others = {
        "params": lambda: MOTOR,
        "fit": lambda: motor_fit,
        "smaller": lambda: motor_model(1).fit(motor),
        "other": lambda: bm.LRMoE({"amount": bm.ZeroInflated(bm.Gamma())}, classes=3).fit(
            motor, seed=0
        ),
    }
    fit = motor_model().fit(motor, init=others.get(init, lambda: init)(), starts=4, seed=0)
    assert fit.loglik == pytest.approx(motor_fit.loglik, abs=0.01)


def test_a_fit_that_stops_short_warns(motor):
    model = motor_model(1, priors={"amount.sigma": bm.Prior("Uniform", lower=0.1, upper=0.3)})
    with pytest.warns(bm.ConvergenceWarning, match="not converged"):
        assert not model.fit(motor).converged


def test_a_conjugate_prior_gives_its_closed_form():
    data = pd.DataFrame({"n": [0, 2, 1, 4]})
    model = bm.LRMoE({"n": bm.Poisson()}, priors={"n.mean": bm.Prior("Gamma", alpha=3, beta=6)})
    assert model.fit(data).params[0]["n"]["mean"] == pytest.approx((3 + 7) / (6 + 4), rel=1e-4)


def test_a_tight_gate_prior_shrinks_the_slopes(motor):
    fit = motor_model(priors={"gate": bm.Prior("Normal", mu=0, sigma=1e-3)}).fit(motor, seed=0)
    assert abs(fit.params[0]["gate"]["region[T.north]"]) < 1e-3


@pytest.mark.slow
def test_awkward_books_give_finite_fits():
    data = motor_book(5000)
    data.loc[data["region"] == "south", "amount"] = 0.0
    data.loc[data.index[data["region"] != "south"][:2000], "amount"] = 1200.0
    fit = motor_model(5).fit(data, seed=0)
    assert np.isfinite(fit.loglik)
    assert fit.premium(data)["estimate"].sum() == pytest.approx(data["amount"].sum(), rel=0.03)


def test_a_degenerate_maximum_is_never_returned():
    data = pd.DataFrame(
        {"y": np.r_[np.full(300, 50.0), np.random.default_rng(0).lognormal(4, 1, 300)]}
    )
    model = bm.LRMoE({"y": bm.LogNormal()}, classes=2)
    with pytest.warns(UserWarning, match="degenerate"):
        assert all(
            params["y"]["sigma"] > 0.01 for params in model.fit(data, method="mle", seed=0).params
        )
    with pytest.raises(bm.ModelError, match="degenerate"):
        model.fit(data, method="mle", init=model.fit(data, seed=0))


@pytest.mark.parametrize("algorithm", ["auto", "ecm"])
def test_a_whole_shape_that_grows_without_end_is_degenerate(algorithm):
    data = pd.DataFrame(
        {"y": np.r_[np.full(300, 50.0), np.random.default_rng(0).gamma(2, 90, 300)]}
    )
    model = bm.LRMoE({"y": bm.Erlang()}, classes=2)
    with pytest.raises(bm.ModelError, match="degenerate"):
        model.fit(data, method="mle", init=model.fit(data, seed=0), algorithm=algorithm)


@pytest.mark.parametrize(
    ("change", "gate", "message"),
    [
        (lambda d: d.rename(columns={"age": "Age"}), "age", "no column 'age'.*'Age'"),
        (
            lambda d: d.assign(age=d["age"].where(d.index != 7)),
            "age",
            r"age is missing.* 1 row \(first: row 7",
        ),
        (lambda d: d.assign(age=np.inf), "age", "age is missing or infinite in 4,000 rows"),
        (
            lambda d: d.assign(region=d["region"].where(d.index > 1)),
            "region",
            "region is missing in 2 rows",
        ),
        (lambda d: d.assign(w=-1), "age", "weight w is negative"),
        (lambda d: d.head(0), "age", "no rows"),
        (lambda d: d.head(2).assign(amount=0), "1", "2 classes.*1 distinct rows"),
        (lambda d: d.assign(age=3), "age + region", "age is constant"),
        (lambda d: d.assign(region="east"), "age + region", "region is constant"),
        (lambda d: d.assign(z=2 * d["age"] + 1), "age + z + x", "age, z are collinear"),
        (lambda d: d, "log(age - 18)", r"log\(age - 18\) is not a finite number"),
        (lambda d: d.assign(id=[f"P{k}" for k in d.index]), "id", "id has 4,000 levels"),
        (lambda d: d.assign(id=d.index), "C(id + 1)", "4,000 levels"),
        (lambda d: d.assign(id=d.index % 400), "C(id):C(age)", "may have 1,000"),
    ],
)
def test_bad_rows(change, gate, message, motor):
    with pytest.raises((bm.DataError, bm.ModelError), match=message):
        motor_model(gate=gate).fit(change(motor.assign(w=1)), "w")


@pytest.mark.slow
def test_every_seed_gives_each_of_two_near_flat_rates_a_class():
    rng = np.random.default_rng(0)
    flat_rates = np.repeat([1128.12, 1172.0, 1204.0], [900, 150, 1100])
    claims = pd.DataFrame({"y": np.r_[flat_rates, rng.lognormal(6.7, 1.4, 3500).round(2)]})
    for seed in range(3):
        fit = bm.LRMoE({"y": bm.LogNormal()}, classes=3).fit(claims, seed=seed)
        medians = [np.exp(of_class["y"]["mu"]) for of_class in fit.params[:2]]
        np.testing.assert_allclose(medians, [1128.12, 1204.0], rtol=1e-3)


@pytest.mark.parametrize(
    ("heights", "searches", "shortfalls"),
    [([5, 4.5, 9], 2, ()), ([1, 9, 4, 9, 20], 4, ()), ([1, 9, 4, 20, 14], 5, (6, 11, 16, 19))],
)
def test_searches_go_on_until_two_agree_on_the_best(heights, searches, shortfalls):
    optima = iter([Optimum(Iterate(np.zeros(1), height), 0.0) for height in heights])
    best = until_two_agree(lambda: next(optima))
    assert best.point.value == max(heights[:searches])
    assert len(list(optima)) == len(heights) - searches
    assert best.shortfalls == shortfalls
