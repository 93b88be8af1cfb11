import gc
import weakref
from dataclasses import replace

import matplotlib.pyplot as plt
import pytest

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.ratemaking.plots import Plots
from tests.books import policies_and_claims

POLICIES, CLAIMS = policies_and_claims(2000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def learnt_pair():
    counts = bm.MixtureOfExperts({"n": bm.Response(bm.Poisson("s(Age)"), "Years")})
    model = bm.FrequencySeverity(counts, bm.LRMoE({"Paid": bm.Exponential()}))
    return model.fit(POLICIES, CLAIMS, "PolicyID")


def without_steps(leaf):
    return replace(leaf, record=replace(leaf.record, history=[]))


def test_history_skips_a_part_that_took_no_step():
    pair = estimate_of(learnt_pair())
    ax = Plots(replace(pair, frequency=without_steps(pair.frequency))).history()
    assert {line.get_label().split(":")[0] for line in ax.lines} == {"severity"}
    assert not Plots(without_steps(pair.frequency)).history().lines


def test_given_parameters_have_no_history():
    given = bm.LRMoE({"y": bm.Poisson(2.0)}).with_params([{}], POLICIES)
    with pytest.raises(bm.ModelError, match="were given"):
        given.plot.history()


def test_a_plot_of_a_term_keeps_no_fit_alive():
    fit = learnt_pair()
    fit.plot.term("Age")
    frequency = weakref.ref(estimate_of(fit).frequency)
    del fit
    gc.collect()
    assert frequency() is None


def test_a_scatter_takes_a_column_with_no_positive_value():
    rows = POLICIES.assign(depth=-POLICIES["Age"])
    fit = bm.LRMoE({"depth": bm.Normal()}).fit(rows)
    assert fit.plot.clusters(rows, columns=["Power", "depth"]).get_yscale() == "linear"
