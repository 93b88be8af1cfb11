"""How often the intervals cover the truth, and how often BIC finds it."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import bayesmoe as bm
from bayesmoe.numerics.parallel import each
from tests.benchmarks.measuring import benchmark
from tests.books import FAMILIES, family_book, quietly
from tests.studies import PAIR, erlang_study_1

ROWS = {"lrmoe": 1000, "erlang": 500, "bivariate": 250, "cluster_weighted": 300}


def in_processes(function, items):
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(each(function, items, pool))


def covered(family, seed):
    """For each method, the share of five policies whose true premium is in the 90% interval."""
    (model, _, response), (truth, data) = FAMILIES[family], family_book(family, ROWS[family], seed)
    fit, rows = quietly(model.fit, data, starts=1, seed=seed), data.head(5)
    results = [
        quietly(fit.sample, 200, 100, 1, seed),
        quietly(fit.sample, 500, 1, 1, seed, "laplace"),
    ]
    results += [quietly(fit.bootstrap, 60, seed)] if family == "lrmoe" else []
    true = truth.premium(rows, response)["estimate"]
    intervals = (result.premium(rows, response, interval=0.9) for result in results)
    return [true.between(table["lower"], table["upper"]).mean() for table in intervals]


@benchmark
def coverage():
    for family, rows in ROWS.items():
        shares = np.mean(in_processes(partial(covered, family), range(200)), axis=0)
        measured = ", ".join(
            f"{n} {s:.1%}" for n, s in zip(("NUTS", "Laplace", "bootstrap"), shares)
        )
        yield (
            f"Coverage of the 90% interval: {family}, 200 data sets of {rows} rows",
            measured,
            "85 to 95%",
        )


def chosen_classes(seed):
    model = bm.ErlangCountLRMoE(PAIR, "x1 + x2")
    return quietly(bm.select, model, erlang_study_1(seed), [1, 2, 3], seed=seed).best.model.classes


@benchmark
def choice_of_classes():
    found = in_processes(chosen_classes, range(20))
    yield "BIC over 1 to 3 classes finds two in Erlang study 5.1", f"{found.count(2)} of 20", "≥ 19"
