import io
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesmoe as bm
from bayesmoe.cli import main
from bayesmoe.cli.demo import _Folder
from tests.books import motor_book, policies_and_claims, quietly

FIT = (
    'fit policies.csv --response "amount=ZeroInflated(LogNormal)" --gate "age + region" '
    "--exposure years --seed 0"
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    motor_book(400).assign(policy=[f"{k:05}" for k in range(400)]).to_csv(
        "policies.csv", index=False
    )
    (tmp_path / "quotes.csv").write_text(
        "policy;Age;region;note\n007;30,5;North;=1+1\n008;60;east;NA\n"
    )

    def command(line):
        monkeypatch.setattr(sys, "argv", ["bayesmoe", *shlex.split(line)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return command


@pytest.mark.filterwarnings("ignore::bayesmoe.errors.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:These premiums are not in proportion")
def test_from_a_spreadsheet_to_a_priced_book(run, tmp_path):
    assert run(f"{FIT} --classes 1:3 --draws 100 --tune 100 --chains 2 --out a.nc")[:2] == (0, "")
    assert run(f"{FIT} --classes 1 --laplace --out b.nc")[0] == 0
    command = [
        sys.executable,
        "-m",
        "bayesmoe",
        *shlex.split("price a.nc quotes.csv --deductible 500 --limit 10000"),
    ]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    priced = pd.read_csv(io.StringIO(printed), dtype={"policy": str}, keep_default_na=False)
    assert priced.iloc[:, :4].to_numpy().tolist() == [
        ["007", 30.5, "North", "'=1+1"],
        ["008", 60, "east", "NA"],
    ]
    quotes = pd.DataFrame({"age": [30.5, 60], "region": ["north", "east"]})
    np.testing.assert_allclose(
        priced.iloc[:, 4:],
        bm.load("a.nc").premium(quotes, deductible=500, limit=10_000),
        atol=0.005,
    )
    assert run("report a.nc policies.csv --out report.html")[0] == 0
    assert "Seed of the draws: 0" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert run("compare b.nc a.nc --data policies.csv")[1].splitlines()[1].startswith("a.nc")


@pytest.mark.filterwarnings("ignore:1 of 3 rows have no price", "ignore:The tariff is over 25%")
def test_from_two_files_to_a_tariff(run, tmp_path):
    policies, claims = policies_and_claims(3000)
    policies.to_csv("book.csv", index=False)
    pd.concat([claims, claims.head(1).assign(PolicyID=7)]).to_csv("claims.csv", index=False)
    policies.head(3).assign(Age=[30, "?", 50]).drop(columns="Years").to_csv("new.csv", index=False)
    fit = "fit book.csv --claims claims.csv --key PolicyID --amount Paid --exposure Years"
    fit += ' --auto "Age, Fuel" --holdout 0.25 --seed 0 --out m.nc'
    code, _, said = run(fit)
    assert code == 1 and "no policy: 1 row" in said and "--orphans drop" in said
    assert "Premiums: can be trusted" in run(f"{fit} --orphans drop")[2]
    assert run("price m.nc new.csv --claim-deductible 500")[0] == 1
    priced = pd.read_csv(
        io.StringIO(run("price m.nc new.csv --claim-deductible 500 --skip-bad")[1])
    )
    expected = bm.load("m.nc").premium(
        policies.head(1).assign(Age=30), exposure=1, claim_deductible=500
    )
    assert (
        priced["estimate"][0] == round(expected.iloc[0, 0], 2)
        and priced["reason"][1] == "Age is not a number"
    )
    assert run("tariff m.nc book.csv --bands Age=25,60 --out t.xlsx")[0] == 0
    rates = pd.read_csv(io.StringIO(run("price t.xlsx book.csv")[1]))
    assert rates["premium"].nunique() == 6 and rates["premium"] @ rates["Years"] == pytest.approx(
        claims["Paid"].sum(), rel=0.15
    )
    explained = pd.read_csv(io.StringIO(run("explain m.nc book.csv")[1]))
    np.testing.assert_allclose(
        explained.filter(regex="base|factor").prod(axis=1), explained["premium"], rtol=2e-3
    )
    assert run("report m.nc book.csv --current Premium")[0] == 0
    assert "Lift on held-out policies" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_models_of_two_files_are_compared_on_their_claims(run):
    policies, claims = policies_and_claims(1000)
    policies.to_csv("book.csv", index=False)
    claims.to_csv("claims.csv", index=False)
    frequency = bm.LRMoE({"n": bm.Response(bm.Poisson(), "Years")})
    posteriors = {}
    for path, expert in {"a.nc": bm.Exponential(), "b.nc": bm.LogNormal()}.items():
        model = bm.FrequencySeverity(frequency, bm.LRMoE({"Paid": expert}))
        fit = model.fit(policies, claims, "PolicyID", seed=0)
        posteriors[path] = quietly(fit.sample, 100, method="laplace", seed=0)
        posteriors[path].save(path)

    code, out, _ = run("compare a.nc b.nc --data book.csv --claims claims.csv")
    assert code == 0
    assert out == bm.compare(posteriors).to_string(float_format="{:.2f}".format) + "\n"
    code, _, said = run("compare a.nc b.nc --claims claims.csv")
    assert code == 1
    assert "--data, with any --claims" in said


@pytest.mark.filterwarnings("ignore:These premiums are not in proportion")
def test_a_tariff_is_priced_without_the_engine(run):
    run(f"{FIT} --classes 2 --map --out a.nc")
    assert run("tariff a.nc policies.csv --out t.json")[0] == 0
    command = [sys.executable, "-X", "importtime", "-m", "bayesmoe", "price", "t.json"]
    done = subprocess.run([*command, "quotes.csv"], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[0].endswith(",premium")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "bayesmoe.tariffs.tariff" in imported
    assert not imported & {"bayesmoe.experts", "numba", "pymc", "pytensor"}


def test_a_column_may_be_called_error(run):
    pd.DataFrame({"x": [1, 2], "n": [1, 0]}).to_csv("book.csv", index=False)
    code, _, said = run("fit book.csv --auto x --count n --amount error --out a.nc")
    assert code == 1
    assert "no column 'error'" in said


def test_excel_and_parquet_output(run):
    run(f"{FIT} --classes 1 --map --out a.nc")
    for name in ("out.xlsx", "out.parquet"):
        assert run(f"price a.nc quotes.csv --out {name}")[0] == 0
        assert bm.read_table(name)[["policy", "note"]].iloc[0].tolist() == ["007", "=1+1"]
    assert openpyxl.load_workbook("out.xlsx").active["D2"].data_type == "s"


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (
            """classes = 2
            responses.amount.expert = "ZeroInflated(Gamma(mean='age', shape=Shared))"
            responses.amount.exposure = "years"
            covariates.region = "Categorical"
            priors."amount.zero" = {distribution = "Beta", alpha = 2, beta = 2}""",
            bm.ClusterWeighted(
                {"amount": bm.Response(bm.ZeroInflated(bm.Gamma("age", bm.Shared())), "years")},
                {"region": bm.Categorical()},
                2,
                {"amount.zero": bm.Prior("Beta", alpha=2, beta=2)},
            ),
        ),
        (
            'family = "ErlangCountLRMoE"\nresponses = ["age"]\nclasses = 1',
            bm.ErlangCountLRMoE(["age"], classes=1),
        ),
        (
            'family = "BivariateGammaMoE"\nresponses = ["age", "years"]\ntype = "II"',
            bm.BivariateGammaMoE(("age", "years"), "II"),
        ),
    ],
    ids=["cluster-weighted", "erlang", "bivariate"],
)
def test_a_spec_file(spec, expected, run, tmp_path):
    (tmp_path / "model.toml").write_text(spec)
    assert run("fit policies.csv --spec model.toml --map --seed 0 --out a.nc")[0] == 0
    assert bm.load("a.nc").model == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("policies.csv", "nothing.csv", "Cannot read nothing.csv"),
        ("policies.csv", "empty.csv", "it is empty"),
        (
            "policies.csv",
            "typo.csv",
            "age has text such as 'forty' in place of a number in 1 row (first: row 4)",
        ),
        ("age +", "agee +", "Did you mean 'age'?"),
        ("LogNormal", "Lognormal", "Did you mean 'LogNormal'?"),
        ("ZeroInflated(LogNormal)", "exit(0)", "Unknown expert 'exit'"),
        ("age +", "exit(0) +", "'exit' is not one of its functions"),
        ("--seed 0", "--classes 6:2", "--classes"),
        ("a.nc", "nowhere/a.nc", "Cannot write"),
        ("a.nc", "policies.csv", "overwrite the input"),
    ],
)
def test_a_mistake_gives_one_message(old, new, message, run, tmp_path):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "a.nc").write_text("old")
    typo = pd.read_csv("policies.csv", dtype=str)
    typo.loc[2, "age"] = "forty"
    typo.to_csv("typo.csv", index=False)
    code, out, err = run(f"{FIT} --map --out a.nc".replace(old, new))
    assert (code, out, err.count("Error:")) == (1, "", 1) and message in err
    assert (tmp_path / "a.nc").read_text() == "old"


@pytest.mark.parametrize(
    "command", ["", "fit", "price", "tariff", "explain", "report", "compare", "demo"]
)
def test_help_has_an_example_and_loads_no_numerics(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "bayesmoe", *command.split(), "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "Example:" in done.stdout and "numpy" not in done.stderr


@pytest.mark.slow
def test_the_demo(run):
    code, out, _ = run("demo")
    assert code == 0 and "Premiums: can be trusted" in out
    assert "data:image/" in Path("bayesmoe-demo/report.html").read_text("utf-8")
    policies, claims = (bm.read_table(f"bayesmoe-demo/{n}.csv") for n in ("policies", "claims"))
    rates = bm.Tariff.load("bayesmoe-demo/tariff.xlsx").price(policies)
    # The truth is about 5% of inflation a year for two years, and the loss ratio is 80%.
    last_year = (rates * policies["Years"])[policies["Year"] == 2025].sum()
    paid = claims["Paid"][claims["Occurred"].astype(str) >= "2025"].sum()
    assert last_year == pytest.approx(paid * 1.05**2 / 0.8, rel=0.15)


def test_dated_payments(run):
    pd.DataFrame(
        {"id": np.repeat(range(50), 2), "year": [2023, 2024] * 50, "x": range(100)}
    ).to_csv("book.csv", index=False)
    paid = np.random.default_rng(0).gamma(2, 500, 60).round(2)
    ledger = pd.DataFrame(
        {"id": np.repeat(range(30), 2), "no": 1, "day": "2024-05-17", "paid": paid}
    )
    ledger.to_csv("ledger.csv", index=False)
    fit = "fit book.csv --claims ledger.csv --key id --amount paid --auto x --map --out m.nc"
    assert "--date and each policy's --period" in run(fit)[2]
    assert run(f"{fit} --date day --period year --claim no")[0] == 0
    claims = bm.load("m.nc").frequency.premium(pd.read_csv("book.csv"))["estimate"].sum()
    assert claims == pytest.approx(30, rel=0.1)


def test_a_committees_limits(run):
    rows = pd.DataFrame({"g": ["a", "a", "a", "b"] * 25, "n": [1, 1, 1, 3] * 25, "now": 1.5})
    rows.to_csv("book.csv", index=False)
    run("fit book.csv --auto g --count n --map --out m.nc")
    assert "subsidies" in run("tariff m.nc book.csv --bounds g=,2 --total 250 --out t.json")[2]
    rates = pd.read_csv(io.StringIO(run("price t.json book.csv --current now --cap 0.5")[1]))
    assert rates["premium"].head(4).tolist() == [2, 2, 2, 2.25]


COUNTED = "fit policies.csv --amount amount --auto age,region --map --out model.nc"


def test_an_edited_workbook_is_replaced_only_by_force(run):
    run(COUNTED)
    assert [run("tariff model.nc policies.csv")[0] for _ in range(2)] == [0, 0]
    workbook = openpyxl.load_workbook("tariff.xlsx")
    workbook["Calculator"]["H1"] = "agreed on Monday"
    workbook.save("tariff.xlsx")
    in_python = bm.load("model.nc").tariff(pd.read_csv("policies.csv"))
    in_python.base *= 1.1
    in_python.save("raised.xlsx")
    for name in ("tariff.xlsx", "raised.xlsx"):
        before = Path(name).read_bytes()
        for command in ("tariff", "price", "report"):
            code, _, said = run(f"{command} model.nc policies.csv --out {name}")
            assert (code, "--force" in said, Path(name).read_bytes()) == (1, True, before)
    assert "overwrite the input" in run("price raised.xlsx quotes.csv --out raised.xlsx --force")[2]
    assert run("tariff model.nc policies.csv --force")[0] == 0
    assert openpyxl.load_workbook("tariff.xlsx")["Calculator"]["H1"].value is None


def test_no_command_replaces_an_input_under_another_name(run):
    policies, claims = policies_and_claims(600)
    policies.to_csv("policies.csv", index=False)
    claims.to_csv("claims.csv", index=False)
    Path("link.csv").hardlink_to("policies.csv")
    run(
        "fit policies.csv --claims claims.csv --key PolicyID --amount Paid --auto Age --map "
        "--out m.nc"
    )
    for name in ("claims.csv", "link.csv"):
        assert "overwrite the input" in run(f"report m.nc policies.csv --out {name} --force")[2]


def test_the_demo_replaces_only_its_own_files(run, tmp_path):
    assert "policies.csv, which it did not write" in run("demo --out .")[2]
    _Folder(tmp_path / "demo", force=False).write("model.nc", lambda path: path.write_text("ours"))
    _Folder(tmp_path / "demo", force=False)
    (tmp_path / "demo/model.nc").write_text("the user's")
    assert "model.nc, which it did not write" in run("demo --out demo")[2]


def test_blanks_extrapolation_and_held_out_rows(run):
    rows = pd.read_csv("policies.csv").rename(columns={"x": "Value (EUR)"})
    rows = rows.assign(year=2022 + rows.index % 3, amount=rows["amount"].replace(0, np.nan))
    rows.to_csv("policies.csv", index=False)
    command = (
        "fit policies.csv --amount amount --auto 'age, Value (EUR), trend(year)' --map --out m.nc"
    )
    assert "--blanks zero" in run(command)[2]
    assert run(f"{command} --blanks zero --holdout-from 2024")[0] == 0
    assert run("report m.nc policies.csv --at year=2025")[0] == 0
    rows[:1].assign(age=999).to_csv("quotes.csv", index=False)
    assert "--extrapolate" in run("price m.nc quotes.csv")[2]
    assert run("price m.nc quotes.csv --extrapolate")[0] == 0
    rows.loc[10:29, "years"] = -1
    rows.to_csv("policies.csv", index=False)
    said = run(f"{command} --blanks zero --exposure years --holdout 0.5")[2]
    assert "negative in 20 rows (first: row 12)" in said
