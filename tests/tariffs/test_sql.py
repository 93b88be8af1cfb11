"""The SELECT prices as `Tariff.price` does, in real databases."""

import os
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot

import bayesmoe as bm
from tests.tariffs.books import ALLOW_MISSING_MODELS, FORMULAS, awkward_quotes, book, fitted, prices

pytestmark = ALLOW_MISSING_MODELS

TABLE = 'my "quotes"; --'
_POSTGRES_TYPES = {"f": "FLOAT8", "i": "BIGINT", "b": "BOOLEAN", "M": "TIMESTAMP"}


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


def in_sqlite(query, quotes):
    connection = sqlite3.connect(":memory:")
    quotes.to_sql(TABLE, connection, index=False)
    found = pd.read_sql(query, connection)
    connection.close()
    return found


def in_duckdb(query, quotes):
    with duckdb.connect() as connection:
        connection.register(TABLE, quotes)
        return connection.execute(query).df()


def in_postgres(query, quotes):
    """On the server that `BAYESMOE_POSTGRES` names, as a connection string."""
    server = os.environ.get("BAYESMOE_POSTGRES")
    if not server:
        assert os.environ.get("CI") != "true", "CI must start a PostgreSQL server"
        pytest.skip("needs BAYESMOE_POSTGRES")
    import psycopg

    types = quotes.dtypes.map(
        lambda dtype: "REAL" if dtype == "float32" else _POSTGRES_TYPES.get(dtype.kind, "TEXT")
    )
    columns = ", ".join(f"{_quoted(name)} {kind}" for name, kind in types.items())
    with (
        psycopg.connect(server, client_encoding="utf8") as connection,
        connection.cursor() as cursor,
    ):
        cursor.execute(f"CREATE TEMPORARY TABLE {_quoted(TABLE)} ({columns})")
        with cursor.copy(f"COPY {_quoted(TABLE)} FROM STDIN") as copy:
            for row in quotes.astype(object).where(quotes.notna(), None).to_numpy():
                copy.write_row(row)
        cursor.execute(query)
        return pd.DataFrame(
            cursor.fetchall(), columns=[column.name for column in cursor.description]
        )


DATABASES = {"sqlite": in_sqlite, "duckdb": in_duckdb, "postgres": in_postgres}


def assert_agrees(tariff, quotes, dialect):
    quotes = quotes.assign(id=range(len(quotes)))
    found = DATABASES[dialect](tariff.to_sql(TABLE, dialect=dialect), quotes).sort_values("id")
    assert list(found) == [*quotes, "premium"]
    expected = prices(tariff, quotes)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(found["premium"].astype(float), expected, rtol=1e-9)


def as_text(values):
    return values.map(str, na_action="ignore").astype(object)


@pytest.mark.parametrize("dialect", DATABASES)
@pytest.mark.parametrize("formula", FORMULAS)
def test_awkward_quotes(formula, dialect):
    tariff = fitted(formula).tariff()
    tariff.tables["zone"].loc["East", "relativity"] *= 1.5
    quotes = awkward_quotes(tariff)
    assert_agrees(
        tariff,
        quotes.assign(zone=as_text(quotes["zone"]), make=quotes["make"].astype(float)),
        dialect,
    )


@pytest.mark.parametrize("dialect", DATABASES)
def test_numbers_as_text_and_as_float32(dialect):
    tariff = fitted("litres + s(age)").tariff(bands={"litres": [1.2, 1.4, 1.6, 1.8, 2]})
    litres = np.array([1.2, 1.4, 1.6, 1.8], "float32")
    assert_agrees(
        tariff, pd.DataFrame({"litres": litres, "age": ["30", "old", None, "45.5"]}), dialect
    )


@pytest.fixture(scope="module")
def postcodes():
    rng = np.random.default_rng(0)
    codes = np.tile(np.arange(20_000), 2)
    rows = pd.DataFrame({'po"st code': [f"{code:05}'" for code in codes]})
    rows["n"] = rng.poisson(rng.gamma(2, 1, 20_000)[codes])
    fit = bm.MixtureOfExperts({"n": bm.Poisson(mean='(1 | `po"st code`)')}).fit(rows)
    return fit.tariff(), pd.DataFrame({'po"st code': [*rows.iloc[::40, 0], "new", None]})


@pytest.mark.parametrize("dialect", DATABASES)
def test_twenty_thousand_levels(postcodes, dialect):
    assert_agrees(*postcodes, dialect)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.filterwarnings("ignore:The tariff is over 25% from the model")
def test_sql_servers_query_is_one_select(formula):
    (query,) = sqlglot.parse(fitted(formula).tariff(pairs=0).to_sql("a.b", dialect="tsql"), "tsql")
    assert isinstance(query, sqlglot.exp.Select)
    assert query.named_selects == ["*", "premium"]


def test_a_file_of_sql(tmp_path):
    tariff = fitted("zone").tariff()
    tariff.save(tmp_path / "tariff.sql")
    assert (tmp_path / "tariff.sql").read_bytes().decode().strip() == tariff.to_sql("quotes")
    with pytest.raises(bm.ModelError, match="Unknown dialect 'oracle'"):
        tariff.to_sql("quotes", dialect="oracle")


@pytest.mark.parametrize("dialect", DATABASES)
def test_a_strict_threshold_in_float32_and_a_factor_that_is_an_offset(dialect):
    tariff = fitted("I(litres > 1.6) + C(make) + offset(log1p(make))").tariff()
    assert_agrees(
        tariff, pd.DataFrame({"litres": np.array([1.6, 1.8], "float32"), "make": [3, 4]}), dialect
    )


def test_long_durations_in_duckdb():
    rows = book().assign(held=pd.to_timedelta(book()["age"] * 40, "D"))
    tariff = bm.MixtureOfExperts({"n": bm.Poisson(mean="held")}).fit(rows).tariff()
    assert_agrees(tariff, rows[["held"]].head(20), "duckdb")
