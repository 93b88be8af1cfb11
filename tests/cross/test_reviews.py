"""Every pair of a rate review's features, from the ledger to a saved tariff."""

import numpy as np
import pytest

import bayesmoe as bm
from tests.cross.reviews import LIMITS, TARIFF_YEAR, every_pair


@pytest.mark.parametrize("review", every_pair(), ids=str)
def test_a_review_agrees_with_its_plain_version(review, tmp_path):
    policies, _, ledger = review.tables()
    fit = review.model().with_params(
        review.params(), policies, "w", claims=ledger, **review.reading
    )
    np.testing.assert_allclose(fit.log_density(policies, ledger), review.log_density())
    assert fit.loglik == pytest.approx(policies["w"] @ review.log_density())

    priced = fit.at({"year": TARIFF_YEAR}) if review.trend else fit
    priced = priced.averaged("web") if review.averaged else priced
    priced.save(tmp_path / "model.nc")
    priced = bm.load(tmp_path / "model.nc")
    quotes = policies.drop(columns=["year", "web"] if review.averaged else "year")
    loss = priced.predict(quotes, claim_limit=review.claim_limit)
    found = [measure["estimate"] for measure in (loss.mean(), loss.variance(), loss.cdf(0))]
    expected = review.priced(policies)
    np.testing.assert_allclose(found, expected, rtol=1e-7)

    limits = LIMITS.get(review.limits, {})
    path = tmp_path / f"tariff.{review.stored}"
    priced.tariff(quotes, claim_limit=review.claim_limit, **limits).save(path)
    tariff = bm.Tariff.load(path)
    charged = tariff.price(quotes) * policies["years"]
    total = limits.get("total", policies["w"] @ expected[0])
    assert policies["w"] @ charged == pytest.approx(total)
    if review.limits in (None, "total"):
        np.testing.assert_allclose(
            charged, expected[0] * total / (policies["w"] @ expected[0]), 1e-6
        )
    for part in (tariff.parts or {"": tariff}).values():
        south = part.tables["zone"].loc["south", "relativity"]
        assert south == pytest.approx(
            {"fixed": 1.1, "bounds": 1.15}.get(review.limits, np.exp(0.3))
        )
    capped = tariff.price(quotes.assign(rate=60.0), current="rate", cap=0.25)
    np.testing.assert_allclose(capped, (charged / policies["years"]).clip(45, 75))
