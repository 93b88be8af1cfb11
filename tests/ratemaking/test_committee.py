"""What a committee is told: the challenge, explanations, layers and the report."""

import base64
import re

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm


def poisson(formula, exposure=None):
    return bm.MixtureOfExperts({"n": bm.Response(bm.Poisson(mean=formula), exposure)})


def book(seed, rows=6000):
    """Tokyo has twice the claims, and nothing else matters."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "city": rng.choice(["東京", "大阪", "福岡"], rows),
            "size": np.where(rng.random(rows) < 0.05, np.nan, rng.lognormal(0, 1, rows)),
            "alarm": rng.integers(0, 2, rows),
            "years": rng.uniform(0.2, 1, rows),
        }
    )
    table["true"] = 0.3 * table["years"] * np.where(table["city"] == "東京", 2, 1)
    return table.assign(n=rng.poisson(table["true"]), flat=table["years"])


def test_the_verdict_is_in_words():
    good, flat = (poisson(formula, "years").fit(book(0)) for formula in ("city", "1"))
    assert "beat" in bm.challenge(good, "flat", book(1)).verdict
    assert "lost" in bm.challenge(flat, good.tariff(), book(1)).verdict
    assert "cannot be told apart" in bm.challenge(good, "true", book(1)).verdict


def test_an_offset_and_an_exposure_are_the_same_premiums():
    by_exposure = poisson("city", "years").fit(book(0))
    by_offset = poisson("city + offset(log(years))").fit(book(0))
    for new, old in [(by_offset, by_exposure), (by_exposure, by_offset)]:
        outcome = bm.challenge(new, old.tariff(), book(1))
        np.testing.assert_allclose(
            outcome.movements["current"], outcome.movements["new"], rtol=1e-3
        )


def test_only_what_the_losses_bear_out_is_mispriced():
    misled = book(0).assign(n=lambda rows: rows["n"] * (1 + rows["alarm"]))
    fit = poisson("city + alarm", "years").fit(misled)
    segments = bm.challenge(fit, "flat", book(1)).segments
    assert set(segments.query("`borne out`").index.get_level_values("factor")) == {"city"}
    assert "alarm" in segments.index


def test_a_term_that_the_mode_dropped_explains_its_own_effect():
    fit = poisson("s(size) + (1 | alarm)", "years").fit(book(0).dropna())
    posterior = fit.sample(100, method="laplace", seed=0)
    explained = posterior.explain(pd.DataFrame({"size": 1.0, "alarm": [0, 1]}))
    ratios = explained.iloc[1] / explained.iloc[0]
    assert (
        ratios["alarm"] == pytest.approx(ratios["premium"], rel=1e-3) != pytest.approx(1, abs=2e-3)
    )


def test_layers_of_a_book_with_skewed_sums_insured():
    insured = 1 + np.random.default_rng(0).pareto(1.2, 50_000)
    rows = pd.DataFrame({"insured": insured})
    model = bm.MixtureOfExperts({"y": bm.Exponential(mean="offset(log(insured))")})
    fit = model.with_params([{"y": {"mean": {"Intercept": 0.0}}}], rows)
    costs = [np.sum(-insured * np.expm1(-limit / insured)) for limit in (1, 1e4)]
    assert fit.layers(rows, [1, 1e4]).iloc[1, 0] == pytest.approx(costs[1] / costs[0], rel=2e-3)


@pytest.mark.filterwarnings("ignore::bayesmoe.DataWarning", "error:Glyph")
def test_the_report_reads_as_a_person_would_write_it(tmp_path):
    fit = poisson("city + s(size) + alarm", "years").fit(book(0))
    tariff = fit.tariff()
    tariff.base = 0.4321
    fit.report(tmp_path / "page.html", holdout=book(1), current="flat", tariff=tariff)
    page = (tmp_path / "page.html").read_text("utf-8")
    pictures = [base64.b64decode(text).decode() for text in re.findall(r'base64,([^"]+)', page)]
    labels = " ".join(re.findall(r">([^<]+)</text>", " ".join(pictures)))
    text = re.sub(r"<style.*?</style>|<[^>]+>", " ", page, flags=re.S)

    order = [
        "Actual losses",
        f"{book(0)['n'].sum():,}",
        "beat the current one",
        "base rate of 0.4321",
    ]
    assert sorted(order, key=text.index) == order
    assert "東京" in labels and "(missing)" in labels
    assert not re.findall(
        r"(?i)\bnan\b|[1-9][\d.]{7}\d|\.\d*[1-9]\d{5}|under 1\b(?!\.)", f"{text} {labels}"
    )
