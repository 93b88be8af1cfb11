"""Keys of 18 digits differ in places that a float does not have."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayesmoe as bm
from bayesmoe.data.columns.checked import PANDAS_STOPS_AT_NUL

FIRST = 202_400_000_000_000_000
MODEL = bm.FrequencySeverity(
    bm.MixtureOfExperts({"n": bm.Poisson()}), bm.MixtureOfExperts({"paid": bm.Gamma()})
)
POLICIES = pd.DataFrame({"id": [FIRST + 199, FIRST + 200, FIRST + 201]})
CLAIMS = {"id": [FIRST + 200, FIRST + 202, None], "paid": [500.0, 600.0, 700.0]}


def from_parquet(folder):
    pl.DataFrame(CLAIMS).write_parquet(folder / "claims.parquet")
    return bm.read_table(folder / "claims.parquet")


def with_keys_as(dtype):
    return lambda _: pd.DataFrame(CLAIMS | {"id": pd.Series(CLAIMS["id"], dtype=dtype)})


@pytest.mark.parametrize(
    "claims",
    [
        *map(with_keys_as, ["Int64", "UInt64", "int64[pyarrow]", object]),
        lambda _: pl.DataFrame(CLAIMS),
        lambda _: pa.table(CLAIMS),
        from_parquet,
    ],
    ids=["Int64", "UInt64", "pyarrow", "object", "Polars", "Arrow", "Parquet"],
)
@pytest.mark.filterwarnings("ignore:Claims with no policy")
def test_long_keys_beside_a_blank_find_their_policies(claims, tmp_path):
    joined = MODEL.join(POLICIES, claims(tmp_path), "id", orphans="drop")
    assert joined["n"].tolist() == [0, 1, 0]


@pytest.mark.parametrize("dtype", [float, "Float64", object, "category"])
def test_keys_that_are_already_rounded_are_refused(dtype):
    claims = pd.DataFrame(CLAIMS).astype({"id": dtype})
    with pytest.raises(bm.DataError, match=r"id is a float .* 2 rows .*Int64"):
        MODEL.join(POLICIES, claims, "id", orphans="drop")
    rounded = POLICIES.astype(float).assign(n=[0, 1, 2])
    with pytest.raises(bm.DataError, match="id is a float"):
        MODEL.parts["frequency"].fit(rounded, key="id")


@pytest.mark.parametrize("dtype", [int, float, str])
def test_keys_that_excel_rounded_in_one_table_are_refused(dtype):
    keys = 4 * 10**15 + np.arange(100)
    policies = pd.DataFrame({"id": keys})
    claims = pd.DataFrame({"id": keys[::7].astype(dtype), "paid": 100.0})
    rounded = claims.assign(id=(keys[::7] // 10 * 10).astype(dtype))
    with pytest.raises(bm.DataError, match="In the claims, every id has only zeros"):
        MODEL.join(policies, rounded, "id")
    if dtype is not str:
        assert MODEL.join(policies, claims, "id")["n"].tolist() == [k % 7 == 0 for k in range(100)]
        assert MODEL.join(policies[::10], rounded, "id")["n"].sum() == len(rounded)


def test_short_keys_match_as_integers_and_as_floats():
    claims = pd.DataFrame({"id": [7.0, 9.0, 9.0], "paid": 100.0})
    assert MODEL.join(pd.DataFrame({"id": [9, 8, 7]}), claims, "id")["n"].tolist() == [2, 0, 1]


@pytest.mark.parametrize(
    "levels", [[FIRST + 1, FIRST + 2, FIRST + 3], ["a", "a\0b", "a\0c"]], ids=["long", "NUL"]
)
@pytest.mark.parametrize("formula", ["C(code)", "(1 | code)"])
def test_levels_that_differ_only_at_their_ends_stay_apart(levels, formula, tmp_path):
    book = pd.DataFrame({"code": pd.Series(levels * 300), "n": [1, 2, 4] * 300})
    model = bm.MixtureOfExperts({"n": bm.Poisson(mean=formula)})
    if PANDAS_STOPS_AT_NUL and "a\0b" in levels:
        with pytest.raises(bm.DataError, match="code has a NUL character in 600 rows"):
            model.fit(book)
        return
    fit = model.fit(book)
    fit.save(tmp_path / "model.nc")
    fit.tariff().save(tmp_path / "tariff.xlsx")
    quotes = book.head(3)
    premiums = bm.load(tmp_path / "model.nc").premium(quotes)["estimate"]
    np.testing.assert_allclose(premiums, [1, 2, 4], rtol=0.02)
    np.testing.assert_allclose(bm.Tariff.load(tmp_path / "tariff.xlsx").price(quotes), premiums)
