"""Long tables of dummies, which are kept once per combination of levels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.formulas.terms import linear
from bayesmoe.formulas.terms.products import Dense, Grouped
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.sampling.whitening import whitened
from bayesmoe.likelihood.schema.learning import learn_schema


@pytest.fixture(scope="module")
def book():
    rng, n = np.random.default_rng(0), 25_000
    rows = pd.DataFrame({name: rng.choice(list("abcdef"), n) for name in "gh"})
    rows = rows.assign(x=rng.normal(50, 10, n), years=rng.uniform(0.2, 1, n))
    rate = np.exp(0.02 * rows["x"] - 1 + 0.4 * (rows["g"] == "b"))
    return rows.assign(n=rng.poisson(rate * rows["years"]), w=rng.integers(1, 4, n))


@pytest.mark.parametrize("formula", ["g + x + h", "g + h"])
def test_a_long_glm_is_statsmodels(book, formula):
    model = bm.MixtureOfExperts({"n": bm.Response(bm.Poisson(formula), "years")})
    ours = model.fit(book, method="mle", weights="w")
    options = {"exposure": book["years"], "freq_weights": book["w"]}
    theirs = smf.glm(f"n ~ {formula}", book, family=sm.families.Poisson(), **options).fit()
    np.testing.assert_allclose(ours.premium(book)["estimate"], theirs.fittedvalues, rtol=1e-4)


def test_a_grouped_matrix_has_the_dense_ones_products(book):
    model = bm.MixtureOfExperts({"n": bm.Poisson("g + x + h")})
    schema, rows = learn_schema(model, book, np.ones(len(book)))
    design = schema.linear_of("g + x + h")
    grouped = design.encode(rows)
    assert isinstance(grouped, Grouped)
    dense = Dense(design.matrix(rows))
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=(2, design.size))
    slopes = rng.normal(size=(2, len(rows)))
    np.testing.assert_array_equal(grouped.matrix, dense.matrix)
    np.testing.assert_allclose(grouped.forward(coefficients, 3), dense.forward(coefficients, 3))
    np.testing.assert_allclose(
        grouped.backward(coefficients, slopes), dense.backward(coefficients, slopes)
    )


def test_grouping_changes_no_posterior(book, monkeypatch):
    def density():
        fit = bm.MixtureOfExperts({"n": bm.Poisson("g + x + h")}).fit(book, weights="w")
        target = whitened(Objective.of(estimate_of(fit).training.local), estimate_of(fit).mode)
        assert target.density is not target
        return np.append(*target.density(np.linspace(-1, 1, target.size)))

    grouped = density()
    monkeypatch.setattr(linear, "_LEAST_GROUPED_ROWS", np.inf)
    np.testing.assert_allclose(grouped, density(), atol=1e-3, rtol=0)
