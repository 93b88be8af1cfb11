"""Totals of policies that may have hundreds of claims, against sums of gamma distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesmoe as bm
from bayesmoe.experts.distributions import totals

COUNTS = np.arange(20_000)
TOTAL = bm.Aggregate("n", "paid")
SCATTERED = {"mean": 60.0, "shape": 0.5}
SCATTERED_MASSES = stats.nbinom.pmf(COUNTS, 0.5, 0.5 / 60.5)
IS_ZERO = COUNTS == 0


def fit_of(expert, params):
    model = bm.FrequencySeverity(
        bm.MixtureOfExperts({"n": bm.Response(expert, "years", convention="papers")}),
        bm.MixtureOfExperts({"paid": bm.Response(bm.Gamma(), averaged="n")}),
    )
    book = pd.DataFrame({"n": [1, 2, 3], "paid": [50.0, 90.0, 200.0], "years": 1.0})
    sizes = {"mean": 100.0, "shape": 2.0}
    return model.with_params({"frequency": [{"n": params}], "severity": [{"paid": sizes}]}, book)


def cdf(masses, amount):
    return masses[0] + masses[1:] @ stats.gamma.cdf(amount, 2 * COUNTS[1:], scale=50)


@pytest.fixture(autouse=True)
def no_listing_of_counts(monkeypatch):
    """That takes minutes on a book of large risks."""
    monkeypatch.delattr(totals, "count_masses")


@pytest.mark.parametrize(
    ("expert", "params", "masses"),
    [
        (bm.Poisson(), {"mean": 60.0}, stats.poisson.pmf(COUNTS, 60)),
        (bm.NegativeBinomial(), SCATTERED, SCATTERED_MASSES),
        (
            bm.ZeroInflated(bm.NegativeBinomial()),
            SCATTERED | {"zero": 0.3},
            0.3 * IS_ZERO + 0.7 * SCATTERED_MASSES,
        ),
        (
            bm.ZeroModified(bm.NegativeBinomial()),
            SCATTERED | {"zero": 0.02},
            np.where(IS_ZERO, 0.02, 0.98 * SCATTERED_MASSES / (1 - SCATTERED_MASSES[0])),
        ),
    ],
    ids=["Poisson", "negative binomial", "inflated", "hurdle"],
)
def test_a_policys_total(expert, params, masses):
    loss = fit_of(expert, params).predict(pd.DataFrame({"years": [1.0, 0.0]}), TOTAL)
    for amount in (0, 5000, 7000):
        np.testing.assert_allclose(
            loss.cdf(amount)["estimate"], [cdf(masses, amount), 1], atol=1e-4
        )


def test_a_books_value_at_risk():
    book = fit_of(bm.NegativeBinomial(), SCATTERED).portfolio(pd.DataFrame({"years": [1.0] * 10}))
    masses = stats.nbinom.pmf(COUNTS, 5, 0.5 / 60.5)
    expected = optimize.brentq(lambda amount: cdf(masses, amount) - 0.995, 1e3, 1e6)
    assert book.quantile(0.995)["estimate"].item() == pytest.approx(expected, rel=2e-3)
