"""Nothing that is handed round holds a policyholder, and no request takes the process down."""

import base64
import re
import subprocess
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayesmoe as bm
from bayesmoe.data.columns.privacy import without_rows_named
from tests.books import quietly


def planted_tables(rows=1500):
    """Every key begins with POL, every name with Mx, and every claim has its own six digits."""
    rng = np.random.default_rng(0)
    keys = pd.Index([f"POL{key}" for key in range(rows)])
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(rng.choice(18_000, rows, False), "D")
    columns = {
        "id": keys,
        "name": "Mx" + keys,
        "born": born,
        "insured": rng.choice(np.arange(1_000_001, 9_000_000, 2), rows, False),
        "zone": rng.choice(["A", "B"], rows),
        "rate": 1e5,
    }
    policies = pd.DataFrame(columns, keys)
    counts = rng.poisson(policies["insured"] / 8e6 * np.exp((born.year - 1975) / 25))
    claims = pd.DataFrame({"id": [*keys.repeat(counts), "POL (lapsed)"]})
    claims["paid"] = rng.choice(np.arange(100_001, 999_000, 2), len(claims), False) + 0.25
    claims["peril"] = rng.choice(["Fire", "Theft"], len(claims))
    return policies, claims.set_axis("POL" + claims.index.astype(str))


def text_of(path):
    """All that a file holds, with any archive and pictures unpacked, and no thousands separated."""
    content = path.read_bytes()
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            content = b" ".join(map(archive.read, archive.namelist()))
    text = re.sub(rb"base64,([^\"]*)", lambda match: base64.b64decode(match[1]), content)
    return re.sub(r"(?<=\d),(?=\d{3}\b)", "", text.decode("latin-1"))


@pytest.mark.parametrize("peril", [None, "peril"])
def test_no_output_holds_a_key_a_claim_or_a_row(peril, tmp_path):
    policies, claims = planted_tables()
    model = bm.AutoModel("born, zone, offset(log(insured))", amount="paid", peril=peril)
    fit = quietly(model.fit, policies, claims, "id", orphans="drop", seed=0)
    assert "POL (lapsed)" in fit.notes[0]
    posterior = quietly(fit.sample, 50, chains=1, method="laplace", seed=0)
    tariff = posterior.tariff(bounds={"born": (0.8, 1.2)})
    fit.save(tmp_path / "fit.nc")
    posterior.save(tmp_path / "posterior.nc")
    posterior.report(tmp_path / "report.html", current="rate", tariff=tariff)
    for ending in ("json", "xlsx", "sql"):
        tariff.save(tmp_path / f"tariff.{ending}")

    serials = (policies["born"] - pd.Timestamp("1899-12-30")).dt.days
    for path in tmp_path.iterdir():
        text = text_of(path)
        assert not re.search(r"POL[\d ]|MxPOL", text), path.name
        numbers = {
            int(whole) for whole in re.findall(r"(?<![\w.#])(\d{5,7})(?:\.0|\.25)?(?![\w.])", text)
        }
        assert not numbers & set(claims["paid"].astype(int)), path.name
        is_born = serials.isin(numbers) | policies["born"].isin(
            pd.to_datetime(re.findall(r"(?:19|20)\d\d-[01]\d-[0-3]\d", text))
        )
        # The ends and the median of a rated column are someone's, but they make no row.
        assert (is_born & policies["insured"].isin(numbers)).sum() == 0, path.name
        assert not np.isin(
            claims["paid"], np.frombuffer(path.read_bytes()[: path.stat().st_size // 8 * 8])
        ).any()


def test_a_note_keeps_its_count_and_rough_sum():
    note = "Claims with no policy: 1 row (first: row 7, id A(1)), with 48,213.55 of claims. Gone."
    assert (
        without_rows_named(note)
        == "Claims with no policy: 1 row, with about 48,000 of claims. Gone."
    )


def test_limits(motor, motor_fit):
    many = pd.DataFrame({"id": range(6000), "paid": 1.0, "age": 30, "region": "east"})
    with pytest.raises(bm.DataError, match="6,000 perils, and may have 100"):
        bm.AutoModel("age", amount="paid", peril="id").fit(many, many, "id")
    with pytest.raises(bm.DataError, match="may have 5,000 segments"):
        motor_fit.portfolio(many, by="id")
    with pytest.raises(bm.DataError, match="`contrasts` takes 1,000"):
        motor_fit.contrasts(many.assign(region=many["id"].astype(str)), "region")
    for name in ("draws", "tune", "chains", "max_depth"):
        with pytest.raises(bm.ModelError, match=f"`{name}` may be at most"):
            motor_fit.sample(**{name: 10**7})


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_draws_that_memory_cannot_hold_are_refused():
    script = """
import resource, numpy as np, pandas as pd, bayesmoe as bm
rows = pd.DataFrame({"post": np.arange(2000) % 500, "n": np.arange(2000) % 3})
fit = bm.MixtureOfExperts({"n": bm.Poisson("(1 | post)")}).fit(rows)
resource.setrlimit(resource.RLIMIT_AS, (6 << 30, 6 << 30))
fit.sample(100_000, chains=8)
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert re.search(r"ModelError: 801,600 draws of \d+ parameters need about", said)


def test_threads_leave_the_process_as_it_was(motor):
    fit = bm.MixtureOfExperts({"amount": bm.Tweedie(mean="log(age)")}).fit(motor[:300])
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info(), list(warnings.filters)
        list(pool.map(fit.premium, [motor[:50]] * 100))
        assert (threadpool_info(), warnings.filters) == before
