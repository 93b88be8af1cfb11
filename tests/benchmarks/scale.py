"""Many more rows: in memory, and on a Dask cluster."""

import numpy as np

from bayesmoe.api.results.result import estimate_of
from tests.benchmarks.french import at_published, gradient_seconds
from tests.benchmarks.measuring import benchmark, gigabytes, quickest, scratch, timed
from tests.books import motor_book, motor_model
from tests.studies import french, french_model


@benchmark
def ten_times_the_rows():
    data, rng = french(), np.random.default_rng(0)
    large = data.sample(10 * len(data), replace=True, random_state=0, ignore_index=True)
    large["ClaimAmount"] *= rng.lognormal(0, 0.01, len(large))
    fit, seconds = timed(french_model().fit, large, seed=0)
    yield "Ten times the French rows: the fit", f"{seconds:.0f} s, {gigabytes():.1f} GB", "≤ 4 GB"
    small = at_published(data)  # by turns, so that a busy spell of the machine slows both
    ratio = np.median([gradient_seconds(fit) / gradient_seconds(small) for _ in range(5)])
    yield "Its time per gradient", f"{ratio:.1f} ×", "≤ 12 ×"


@benchmark
def cluster():
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    scratch("book").mkdir(exist_ok=True)
    for part in range(20):
        rows = motor_book(1_000_000, part)[["age", "region", "amount"]]
        rows.astype({"region": "category"}).to_parquet(scratch("book") / f"{part}.parquet")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as local, Client(local) as client:
        fit, seconds = timed(motor_model().fit, dd.read_parquet(scratch("book")), seed=0)
        step = quickest(
            lambda: estimate_of(fit).training.cluster.evaluate(estimate_of(fit).mode), 1
        )
        peak = max(client.run(gigabytes).values())
    steps = len(fit.history)
    measured = (
        f"{seconds:.0f} s, {steps} steps at {step:.1f} s, {peak:.1f} GB per worker at the peak"
    )
    yield "20 million rows from Parquet, 8 million distinct amounts, two workers", measured, ""
