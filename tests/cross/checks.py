"""What must hold of every composed model."""

import numpy as np
import pytensor
import pytest

import bayesmoe as bm
from tests.books import INTERPRETED, quietly
from tests.cross import plain


def agrees_with_scipy(case, folder):
    rows = case.rows(30)
    fit = case.model().with_params(case.params(), rows, "w")
    logs = np.array([case.log_density(row) for row in rows.itertuples()])
    np.testing.assert_allclose(fit.log_density(rows), logs, rtol=1e-6, atol=1e-7)
    assert fit.loglik == pytest.approx(rows["w"] @ logs, rel=1e-6)

    low, width = np.ceil(case.size / 2), 4 * case.size

    def figures(result, quotes):
        loss = result.predict(quotes, "y")
        parts = [loss.mean(), loss.premium(deductible=low, limit=width), loss.quantile(0.8)]
        return np.column_stack([*parts, result.log_density(quotes)])

    found = figures(fit, rows)
    for row, (mean, layer, quantile, _) in zip(rows.head(2).itertuples(), found):
        parts, weights = case.forecast(row)
        kinks = [case.size, case.threshold, 40 * case.size]
        expected = plain.layer(parts, weights, 0, 1e4 * case.size, kinks)
        expected = (
            weights @ [part.inner.mean() for part in parts] if case.expert == "normal" else expected
        )
        assert mean == pytest.approx(expected, rel=1e-5)
        assert layer == pytest.approx(
            plain.layer(parts, weights, low, low + width, kinks), rel=1e-5
        )
        below, up_to = (
            weights @ [part.cdf(quantile + step) for part in parts] for step in (-1e-6, 1e-6)
        )
        assert below - 1e-9 <= 0.8 <= up_to + 1e-9

    fit.save(folder / "model.nc")
    order = np.random.default_rng(0).permutation(len(rows))
    batches = [
        figures(bm.load(folder / "model.nc"), rows.iloc[part].set_axis(0 * part))
        for part in (order[:1], order[1:])
    ]
    np.testing.assert_allclose(np.vstack(batches), found[order], rtol=1e-9, atol=1e-12)


def fitted(case, rows, weights="w", money=1.0, period=1.0):
    scaled = rows.assign(
        years=rows["years"] * period, **{n: rows[n] * money for n in ("y", "top", "floor")}
    )
    fit = quietly(case.model(money).fit, scaled, weights, init=case.params(money, period))
    return fit, fit.premium(scaled.sort_index().groupby(level=0).head(1).head(8), "y")[
        "estimate"
    ].to_numpy() / money


def fits_alike(case):
    """Under a shuffle, with copies in place of weights, and in other units."""
    rows = case.rows(500)
    fit, expected = fitted(case, rows)
    copies = rows.loc[rows.index.repeat(rows["w"])].sample(frac=1, random_state=0)
    other, premiums = fitted(case, copies, None)
    assert other.loglik == pytest.approx(fit.loglik, abs=0.02)
    assert not np.isnan(expected).any()
    np.testing.assert_allclose(premiums, expected, rtol=2e-3)
    # An offset to a normal's mean is in money itself.
    unitless = case.discrete or (case.expert, case.regressed, case.term) == (
        "normal",
        "level",
        "offset",
    )
    np.testing.assert_allclose(
        fitted(case, rows, "w", 1.0 if unitless else 100.0, 365.0)[1], expected, rtol=5e-3
    )


def symbolic_is_fast(case):
    """Both PyMC models have one log density and gradient, away from where they start."""
    fit = case.model().with_params(case.params(), case.rows(40), "w")
    found = []
    for model in (fit.to_pymc(symbolic=True), fit.to_pymc()):
        rng, logp = np.random.default_rng(0), model.logp()
        function = pytensor.function(
            model.value_vars, [logp, *pytensor.grad(logp, model.value_vars)], mode=INTERPRETED
        )
        with pytensor.config.change_flags(mode=INTERPRETED):
            point = [rng.normal(0, 0.5, array.shape) for array in model.initial_point(0).values()]
        found.append(np.concatenate([np.ravel(array) for array in function(*point)]))
    np.testing.assert_allclose(*found, rtol=1e-8, atol=1e-6, equal_nan=False)
