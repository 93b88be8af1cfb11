"""A committee's limits are met exactly, and the free tables take up what they can."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special

import bayesmoe as bm
from tests.tariffs.books import book, fitted, prices, said_by

FORMULA = "zone + fuel + s(age) + offset(log(insured))"


def test_a_fixed_relativity_is_a_glms_offset():
    fit = fitted("zone + fuel + offset(log(insured))")
    base_zone = book().groupby("zone")["years"].sum().idxmax()
    other = next(zone for zone in ("East", "01") if zone != base_zone)
    tariff = fit.tariff(fixed={"zone": {other: 1.1}})
    assert tariff.tables["zone"].loc[[base_zone, other], "relativity"].tolist() == [1, 1.1]

    rows = book().assign(
        needed=fit.premium(book())["estimate"], tied=book()["zone"].replace(other, base_zone)
    )
    offset = np.log(rows["years"] * rows["insured"] * np.where(rows["zone"] == other, 1.1, 1))
    glm = smf.glm("needed ~ tied + fuel", rows, family=sm.families.Poisson(), offset=offset).fit()
    np.testing.assert_allclose(tariff.price(rows) * rows["years"], glm.fittedvalues, rtol=1e-6)
    assert tariff.limits.deviance == pytest.approx(glm.deviance, rel=1e-5)
    paid_over = tariff.limits.subsidies.loc["zone", "pays over"]
    assert paid_over[other] == pytest.approx(
        (glm.fittedvalues - rows["needed"])[rows["zone"] == other].sum(), rel=1e-4
    )
    assert paid_over[other] == pytest.approx(-paid_over[base_zone], rel=1e-5)


def test_bounds_give_the_least_deviance_that_an_optimiser_finds():
    fit = fitted("zone + fuel")
    tariff = fit.tariff(bounds={"zone": (0.8, 1.2)})
    zones = tariff.tables["zone"]
    assert zones["relativity"].agg(["min", "max"]).tolist() == [0.8, 1.2]

    needed = fit.premium(book())["estimate"].to_numpy()
    codes = zones.index.get_indexer(book()["zone"])
    is_diesel = (book()["fuel"] == "diesel").to_numpy()

    def deviance(logs):
        charged = book()["years"].to_numpy() * np.exp(logs[codes] + logs[-2] * is_diesel + logs[-1])
        return 2 * special.kl_div(needed, charged).sum()

    ranges = [
        (0, 0) if is_base else np.log([0.8, 1.2])
        for is_base in zones["exposure"] == zones["exposure"].max()
    ]
    best = optimize.minimize(
        deviance, np.zeros(len(zones) + 2), bounds=[*ranges, (None, None), (None, None)]
    )
    assert tariff.limits.deviance == pytest.approx(best.fun, rel=1e-5)


def test_all_limits_hold_at_once_and_are_saved(tmp_path):
    posterior = fitted("auto(x, y, fuel) + age + (1 | zone) + offset(log(insured))").sample(
        50, method="laplace", seed=0
    )
    bounds = {"age": (0.9, 1.1), "x": (None, 1.05)}
    tariff = posterior.tariff(
        book(), fixed={"zone": {"East": 2}, "age": {30: 1.07}}, bounds=bounds, total=1e4
    )
    assert tariff.price(book()) @ book()["years"] == pytest.approx(1e4, rel=1e-12)
    assert tariff.tables["age"].loc[30, ["relativity", "lower", "upper"]].tolist() == [1.07] * 3
    by_age = prices(
        tariff,
        book()
        .head(1)
        .drop(columns="age")
        .merge(pd.DataFrame({"age": np.arange(5, 99, 0.25)}), "cross"),
    )
    assert by_age.max() / by_age.min() <= 1.1 / 0.9 + 1e-12
    assert tariff.tables["x"]["relativity"].max() <= 1.05
    tariff.save(tmp_path / "tariff.xlsx")
    pd.testing.assert_frame_equal(
        bm.Tariff.load(tmp_path / "tariff.xlsx").limits.subsidies, tariff.limits.subsidies
    )


def test_an_edited_workbook_is_kept(tmp_path):
    fit = fitted(FORMULA)
    fit.tariff(bands={"age": list(range(25, 80, 5))}).save(tmp_path / "tariff.xlsx")
    workbook = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
    workbook["zone"]["B2"] = 1.9
    workbook["zone"].append(["Islands", 3])
    workbook["age"]["C3"] = 23
    workbook.save(tmp_path / "tariff.xlsx")
    edited = bm.Tariff.load(tmp_path / "tariff.xlsx")

    tariff = fit.tariff(fixed=edited)
    assert tariff.tables["zone"].loc[["01", "Islands"], "relativity"].tolist() == [1.9, 3]
    pd.testing.assert_series_equal(
        tariff.tables["age"]["relativity"], edited.tables["age"]["relativity"]
    )
    charged, needed = tariff.price(book()) * book()["years"], fit.premium(book())["estimate"]
    np.testing.assert_allclose(
        *(values.groupby(book()["fuel"]).sum() for values in (charged, needed))
    )


def test_a_bound_on_bands_leaves_no_spike():
    fit = fitted("s(age) + fuel")
    free = fit.tariff().tables["age"]["relativity"]
    limited = fit.tariff(bounds={"age": (None, 1.05)}).tables["age"]["relativity"]
    assert free.max() > 1.1
    np.testing.assert_allclose(limited, free.clip(upper=1.05))


def test_edits_keep_their_base_level_on_another_book():
    fit = fitted("zone + fuel")
    edited = fit.tariff()
    zones = edited.tables["zone"]["relativity"]
    base_zone, other = zones.index[zones == 1].item(), zones.index[zones != 1][0]
    edited.tables["zone"].loc[other, "relativity"] = 1.2
    grown = book().assign(years=book()["years"] * np.where(book()["zone"] == other, 50, 1))
    zones = fit.tariff(grown, fixed=edited).tables["zone"]["relativity"]
    assert zones[[base_zone, other]].tolist() == [1, 1.2]


def test_a_loading_is_no_error_of_the_tariff():
    tariff = fitted("zone + fuel").tariff(total=1e9)
    assert tariff.errors.exposure_off == 0
    assert "the model's premium" in repr(tariff.limits)


def test_a_fixed_band_leaves_a_monotone_term_monotone():
    tariff = fitted("mo(age, 'down') + fuel").tariff(fixed={"age": {19: 1.05}})
    relativities = tariff.tables["age"]["relativity"]
    assert relativities[19] == 1.05 and relativities.diff().max() <= 1e-12


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (
            {"fixed": {"fuel": {"diesel": 3}}, "bounds": {"fuel": (0.5, 2)}},
            "`fixed` and `bounds` .* fuel 'diesel'",
        ),
        ({"fixed": {"age": {20: 1, 70: 1.5}}}, r"`fixed` and mo\(age\) contradict"),
        ({"fixed": {"fuel": {"diesl": 1}}}, "Did you mean 'diesel'"),
        ({"fixed": {"fuel": {"diesel": 0}}}, "is a positive number"),
        ({"bounds": {"age": (2, 1)}}, "`bounds` of age"),
        ({"bounds": {"Age": (1, 2)}}, "Did you mean 'age'"),
        ({"total": -1}, "`total` is a positive number"),
    ],
)
def test_limits_that_cannot_be_met_are_named(limits, message):
    with pytest.raises(bm.ModelError, match=message):
        fitted("mo(age, 'down') + fuel").tariff(**limits)


def test_a_cap_holds_renewals_and_leaves_new_business():
    tariff = fitted("1").tariff()
    quotes = pd.DataFrame({"rate": tariff.base * np.array([0.5, 0.95, 2, np.nan])})
    np.testing.assert_allclose(
        tariff.price(quotes, current="rate", cap=0.1) / tariff.base, [0.55, 1, 1.8, 1]
    )
    with pytest.raises(bm.DataError, match="rate is no positive rate"):
        tariff.price(quotes.fillna(0), current="rate", cap=0.1)
    with pytest.raises(bm.ModelError, match="Give both"):
        tariff.price(quotes, cap=0.1)


def test_fixing_the_base_row_moves_its_price():
    fit = fitted("fuel")
    free = fit.tariff().tables["fuel"]["relativity"]
    base_row = free.index[free == 1].item()
    relativities = fit.tariff(fixed={"fuel": {base_row: 1.1}}).tables["fuel"]["relativity"]
    np.testing.assert_allclose(relativities, free.mask(free == 1, 1.1))


def test_a_second_round_of_edits_keeps_the_first(tmp_path):
    fit = fitted(FORMULA)
    fit.tariff(fixed={"zone": {"East": 1.9}}).save(tmp_path / "first.xlsx")
    edited = bm.Tariff.load(tmp_path / "first.xlsx")
    edited.tables["zone"].loc["01", "relativity"] = 0.4
    zones = fit.tariff(fixed=edited).tables["zone"]["relativity"]
    assert zones[["East", "01"]].tolist() == [1.9, 0.4]


def test_a_two_way_table_stays_as_it_was_beside_a_limit():
    fit = fitted("fuel * zone + offset(log(insured))")
    posterior = said_by(fit.sample, 50, method="laplace", seed=0)[0]
    bounds = {"zone": (0.9, 1.1), "fuel × zone": (0.01, 100)}
    free, limited = posterior.tariff(), posterior.tariff(bounds=bounds)
    pd.testing.assert_frame_equal(limited.tables["fuel × zone"], free.tables["fuel × zone"])
