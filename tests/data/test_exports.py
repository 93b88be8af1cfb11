"""Files and types as people have them give the clean table's result, or name the cause."""

import csv
import io
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayesmoe as bm
from bayesmoe.data.files import reading
from tests.books import covariates

BOOK = (
    covariates(60)
    .assign(
        cost=np.random.default_rng(0).gamma(2, 500, 60).round(2),
        n=np.random.default_rng(0).poisson(1, 60),
    )
    .sort_values("region", ignore_index=True)
)


def written(frame, path):
    writers = {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}
    writers[path.suffix](path, index=False)
    return path


def loglik(formula, data):
    return bm.MixtureOfExperts({"n": bm.Poisson(formula)}).fit(data).loglik


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("subtotals", [False, True])
def test_totals_are_found_by_their_sums(suffix, subtotals, tmp_path):
    def summed(rows, label):
        return rows[["years", "cost"]].sum().round(2).to_frame().T.assign(region=label)

    parts = []
    for name, rows in BOOK.groupby("region"):
        parts.append(rows)
        if subtotals:
            parts.append(summed(rows, f"Σ {name}"))
    path = written(pd.concat([*parts, summed(BOOK, "Yhteensä")]), tmp_path / f"book{suffix}")
    left_out = "4 rows" if subtotals else "1 row"
    with pytest.warns(bm.DataWarning, match=f"as totals.*: {left_out} "):
        pd.testing.assert_frame_equal(bm.read_table(path), BOOK, check_dtype=False)


@pytest.mark.filterwarnings("error")
def test_ordinary_rows_are_not_taken_for_totals(tmp_path):
    for seed in range(150):
        rng = np.random.default_rng(seed)
        count = rng.integers(3, 40)
        frame = pd.DataFrame(
            {
                "id": np.arange(count) + 1,
                "n": rng.poisson(0.7, count),
                "cost": 500 * rng.poisson(1, count),
                "age": rng.integers(18, 80, count),
            }
        )
        some_ages_missing = frame.mask(rng.random(frame.shape) < [0, 0, 0, 0.1])
        path = written(some_ages_missing, tmp_path / "book.csv")
        assert len(bm.read_table(path)) == count


def test_units_errors_and_formulas_in_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["age", "cost"],
        ["years", "EUR"],
        [30, 5.5],
        [41, "#WERT!"],
        [52, 7.25],
        [25, 9.5],
    ]:
        book.active.append(row)
    path = tmp_path / "book.xlsx"
    book.save(path)
    with pytest.warns(bm.DataWarning) as said:
        np.testing.assert_array_equal(bm.read_table(path)["cost"], [5.5, np.nan, 7.25, 9.5])
    assert "units: years, EUR" in str(said[0].message)
    assert "cost in 1 row (first: row 4)" in str(said[1].message)
    book.active.append([60, "=B3*2"])
    book.save(path)
    with pytest.raises(bm.DataError, match=r"no stored value \(first: B7"):
        bm.read_table(path)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", "Москва Казань Самара"),
        ("koi8_r", "Москва Казань Самара"),
        ("cp866", "Новосибирск Омск Тверь"),
        ("cp1253", "Αθήνα Πάτρα Λάρισα"),
        ("cp1250", "Łódź Gdańsk Wrocław"),
        ("cp1250", "Győr Pécs"),
        ("cp1257", "Rīga Liepāja"),
        ("cp1254", "İzmir Eskişehir Muğla"),
        ("cp1252", "Köln München"),
        ("cp1252", "Île-de-France Rhône-Alpes"),
        ("cp1252", "År Öl"),
        ("cp1252", "°C"),
        ("shift_jis", "東京都 大阪府 さいたま市 ほっかいどう"),
        ("shift_jis", "東京 大阪 名古屋 福岡 札幌"),
        ("big5", "台北 高雄 台中 新竹 桃園"),
        ("gbk", "北京 上海 广州 深圳 成都"),
        ("euc_kr", "서울 부산 인천 대구"),
    ],
)
def test_code_pages(encoding, words, tmp_path):
    pd.DataFrame({"town": words.split() * 20, "n": 0}).to_csv(
        tmp_path / "book.csv", index=False, encoding=encoding
    )
    with pytest.warns(bm.DataWarning, match="not Unicode"):
        assert list(bm.read_table(tmp_path / "book.csv")["town"].unique()) == words.split()


@pytest.mark.filterwarnings("ignore:The file is not Unicode")
def test_a_bar_may_separate_wide_characters_or_be_half_of_one(tmp_path):
    rows = [
        "id|kind|paid",
        *[f"{key}|{kind}|5" for key, kind in enumerate(["男", "女", "ポルシェ"])],
    ]
    (tmp_path / "book.csv").write_bytes("\n".join(rows).encode("cp932"))
    assert bm.read_table(tmp_path / "book.csv")["kind"].tolist() == ["男", "女", "ポルシェ"]


def test_a_guessed_code_page_shows_a_word_and_names_its_option(tmp_path):
    (tmp_path / "book.csv").write_bytes("town,n\nLugo,1\nA Coruña,5\n".encode("cp1252"))
    with pytest.warns(
        bm.DataWarning, match=r"read as \w+, which gives 'Coru.a'.*`encoding`"
    ) as said:
        bm.read_table(tmp_path / "book.csv")
    assert len(said) == 1
    assert bm.read_table(tmp_path / "book.csv", encoding="cp1252")["town"][1] == "A Coruña"


@pytest.mark.filterwarnings("ignore:The file is not Unicode")
@pytest.mark.parametrize("amounts", ["£120.50 £80.25", "120.50€ 80.25€"])
def test_a_currency_is_not_taken_for_a_letter(amounts, tmp_path):
    rows = [f"{key},{amount}" for key, amount in zip("ab", amounts.split())]
    (tmp_path / "book.csv").write_bytes("\n".join(["id,paid", *rows]).encode("cp1252"))
    assert bm.read_table(tmp_path / "book.csv")["paid"].tolist() == [120.5, 80.25]


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%S+00:00"],
)
def test_a_date_is_a_number_of_years_however_it_is_spelt(spelling, tmp_path):
    days = 17 * BOOK["age"]
    dated = BOOK.assign(
        start=(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).dt.strftime(spelling)
    )
    assert loglik("start", bm.read_table(written(dated, tmp_path / "book.csv"))) == pytest.approx(
        loglik("age", BOOK)
    )


def test_an_ambiguous_date_names_its_remedy(tmp_path):
    path = written(
        BOOK.assign(start=[f"03/0{k % 9 + 1}/2024" for k in range(60)]), tmp_path / "book.csv"
    )
    with pytest.raises(bm.DataError, match="day-first"):
        loglik("start", bm.read_table(path))
    assert bm.read_table(path, dates="day-first")["start"][0] == pd.Timestamp("2024-01-03")


def test_types_and_names_do_not_change_a_fit():
    expected = loglik("age + C(years) + I((x > 0) & (age < 50))", BOOK)
    typed = BOOK.assign(
        Sum=BOOK["age"].map(Decimal),
        C=BOOK["x"] > 0,
        span=pd.to_timedelta(BOOK["age"], "D"),
        **{"class": BOOK["years"].astype(str)},
    )
    for data in (typed, pl.from_pandas(typed)):
        for age in ("Sum", "span"):
            assert loglik(f"{age} + C(`class`) + I(`C` & ~(Sum >= 50))", data) == pytest.approx(
                expected
            )
    for formula in ("Sum", "auto(Sum)"):
        with pytest.raises(bm.DataError, match="Sum holds numbers as text"):
            loglik(formula, dd.from_pandas(typed, npartitions=2))
    fit = bm.MixtureOfExperts({"n": bm.Poisson("Sum + C(`class`)")}).fit(typed)
    np.testing.assert_allclose(
        fit.premium(typed.assign(**{"class": BOOK["years"]})), fit.premium(typed)
    )
    steps = np.diff(fit.effect(typed, "Sum")["estimate"])
    assert set(np.sign(steps)) == {np.sign(fit.params[0]["n"]["mean"]["Sum"])}


def test_a_formula_keeps_what_it_learnt():
    for formula in (
        "I(center(age) * center(age))",
        "cr(age, df=4)",
        "bs(I(age * (age > 55)), df=5)",
    ):
        fit = bm.MixtureOfExperts({"n": bm.Poisson(formula)}).fit(BOOK)
        np.testing.assert_allclose(fit.premium(BOOK[5:6]), fit.premium(BOOK)[5:6])


def test_an_empty_cell_is_warned_of():
    data = BOOK.assign(old=np.where(BOOK["age"] > 50, "yes", "no")).query(
        "region != 'east' or old == 'no'"
    )
    with pytest.warns(bm.DataWarning, match="no rows with region=east, old=yes"):
        fit = bm.MixtureOfExperts({"n": bm.Poisson("region * old")}).fit(data, method="mle")
    np.testing.assert_allclose(
        fit.premium(data)["estimate"],
        data.groupby(["region", "old"])["n"].transform("mean"),
        rtol=1e-3,
    )


def test_a_saved_fit_knows_its_rows_to_within_rounding(tmp_path):
    drawn = bm.LRMoE({"cost": bm.Gamma()}).fit(BOOK).sample(100, method="laplace", seed=0)
    assert drawn.loo(BOOK.assign(cost=np.nextafter(BOOK["cost"], 0))).elpd == pytest.approx(
        drawn.loo().elpd
    )


WORDS = st.sampled_from(["north", "Genève", "a,b", 'say "x"', "x;y", "007", "two\nlines", "A 1"])
ROWS = st.lists(
    st.tuples(st.integers(0, 10**9), st.floats(-1e6, 1e6).map(lambda x: round(x, 2)), WORDS),
    min_size=4,
    max_size=12,
)


@pytest.mark.parametrize("large", [0, reading.LARGE])
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    ROWS,
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
    st.booleans(),
)
def test_any_dialect_gives_the_table(
    large, tmp_path, monkeypatch, rows, separator, decimal, encoding, end, title, grouped
):
    monkeypatch.setattr(reading, "LARGE", large)
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")
    number_format = ",.2f" if grouped else ".2f"
    lines = [["id", "paid", "town"]]
    for key, paid, town in rows:
        lines.append([key, format(paid, number_format).translate(marks), town])
    if title:
        lines = [["Motor book"], [], *lines, []]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=end).writerows(lines)
    (tmp_path / "book.csv").write_bytes(text.getvalue().encode(encoding))
    table = bm.read_table(tmp_path / "book.csv", encoding=None if "utf" in encoding else encoding)
    assert list(table.itertuples(index=False, name=None)) == rows
