import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayesmoe as bm
from bayesmoe.likelihood.evaluation import partitioned
from tests.books import motor_book, motor_model, quietly


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
        "processes": False,
    }
    with (
        LocalCluster(n_workers=3, protocol="tcp://", **options) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def book():
    """Sorted, so that each partition lacks most levels and much of the range of ages."""
    return motor_book(6000).sort_values(["region", "age"], ignore_index=True)


def test_a_partitioned_fit_is_the_local_one(client, book):
    model = motor_model(gate="bs(age, df=4) + region")
    lazy = dd.from_pandas(book, npartitions=6)
    fit = model.fit(lazy, seed=0)
    local = model.fit(book, seed=0)
    assert fit.loglik == pytest.approx(model.with_params(fit.params, book).loglik, rel=1e-9)
    assert fit.bic == pytest.approx(local.bic, abs=0.01)
    premiums = fit.premium(lazy, deductible=100)
    assert isinstance(premiums, dd.DataFrame)
    pd.testing.assert_frame_equal(premiums.compute(), fit.premium(book, deductible=100))


@pytest.mark.slow
def test_a_fit_from_a_sample_survives_the_loss_of_a_worker(client, book, monkeypatch):
    evaluate = partitioned.Partitioned.evaluate
    calls = []

    def losing_a_worker(self, *arguments):
        if len(calls) == 2:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            client.sync(client.cluster.scheduler.remove_worker, holder, stimulus_id="lost")
        calls.append(arguments)
        return evaluate(self, *arguments)

    monkeypatch.setattr(partitioned, "SAMPLE_ROWS", 1500)
    monkeypatch.setattr(partitioned.Partitioned, "evaluate", losing_a_worker)
    fit = motor_model().fit(dd.from_pandas(book, npartitions=3), seed=0)
    local = motor_model().fit(book, seed=0)
    assert len(client.nthreads()) == 2
    assert fit.converged
    assert fit.loglik == pytest.approx(local.loglik, abs=0.05)
    found = quietly(fit.sample, method="laplace", seed=0).premium(book.head())
    expected = quietly(local.sample, method="laplace", seed=0).premium(book.head())
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_a_client_as_executor_changes_nothing(client):
    data = motor_book(400)
    model = motor_model(gate="age")
    fit = model.fit(data, starts=3, seed=0)
    assert model.fit(data, starts=3, seed=0, executor=client).params == fit.params
    assert fit.bootstrap(3, 0, client).summary().equals(fit.bootstrap(3, 0).summary())
    plain = motor_model(gate="1")
    scores = bm.cross_validate(plain, data, 2, seed=0, executor=client)
    assert scores.equals(bm.cross_validate(plain, data, 2, seed=0))
    selection = bm.select(plain, data, 2, seed=0, executor=client)
    assert selection.table.equals(bm.select(plain, data, 2, seed=0).table)


def test_categories_that_differ_by_partition_and_reasons_in_parquet(tmp_path):
    rows = pd.DataFrame({"zone": np.repeat([1, 2, 3], 20), "n": np.repeat([1, 5, 2], 20)})
    book = dd.from_pandas(rows, npartitions=3).astype({"zone": "category"})
    fit = bm.MixtureOfExperts({"n": bm.Poisson("zone")}).fit(book, method="mle")
    fit.premium(book, on_error="skip").to_parquet(tmp_path)
    np.testing.assert_allclose(pd.read_parquet(tmp_path)["estimate"], rows["n"], rtol=1e-3)


def test_a_spline_of_a_ratio_spans_all_rows(monkeypatch):
    monkeypatch.setattr("bayesmoe.likelihood.evaluation.partitioned.SAMPLE_ROWS", 200)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(1, 2, (4000, 2)), columns=["a", "b"]).assign(
        n=rng.poisson(1, 4000)
    )
    model = bm.MixtureOfExperts({"n": bm.Poisson("bs(a / b, df=3)")})
    assert model.fit(dd.from_pandas(rows, npartitions=2)).loglik == pytest.approx(
        model.fit(rows).loglik, abs=0.01
    )


def test_a_fit_outlives_its_cluster():
    rows = pd.DataFrame({"n": np.arange(100) % 3})
    model = bm.MixtureOfExperts({"n": bm.Poisson()})
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **local) as cluster, Client(cluster):
        fit = model.fit(dd.from_pandas(rows, npartitions=2))
    drawn = fit.sample(200, method="laplace", seed=0)
    assert drawn.premium(rows[:1])["estimate"][0] == pytest.approx(0.99, abs=0.03)
