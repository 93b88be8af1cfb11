"""Each family recovers its own simulated truth, through the main verbs."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesmoe as bm
from tests.books import FAMILIES, family_book, quietly


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Pareto k")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_recovers_its_truth(family, tmp_path):
    (model, _, name), (truth, data) = FAMILIES[family], family_book(family, 400)
    rows, columns = data.head(6), model.outcome_columns
    fit = model.fit(data, starts=4, seed=0)
    assert fit.loglik > truth.log_density(data).sum()
    assert fit.loglik == pytest.approx(model.with_params(fit.params, data).loglik)

    posterior = quietly(fit.sample, 80, 100, 2, seed=0)
    premiums = posterior.premium(rows, name, interval=0.99)
    assert fit.premium(rows, name)["estimate"].between(premiums["lower"], premiums["upper"]).all()
    np.testing.assert_allclose(
        premiums["estimate"], truth.premium(rows, name)["estimate"], rtol=0.35
    )
    assert (
        0 < fit.log_density(data, conditional=True).sum() - posterior.loo().elpd < 3 * fit.n_params
    )
    sizes = posterior.class_table().loc[(slice(None), "size", "rows"), "estimate"]
    np.testing.assert_allclose(
        sizes, 400 * truth.class_probabilities(data, columns).mean(), atol=45
    )

    for k, result in enumerate((fit, posterior, fit.bootstrap(4, seed=0))):
        loss = result.predict(rows, name, given=columns[-1:])
        # A CTE is the mean of the quantiles beyond it.
        if result is fit:
            levels = 1 - 0.1 * ((np.arange(24) + 0.5) / 24) ** 2
            beyond = np.average(
                [loss.quantile(level)["estimate"] for level in levels], 0, np.arange(24) + 0.5
            )
            np.testing.assert_allclose(loss.cte(0.9)["estimate"], beyond, rtol=0.03)
        shares = result.class_probabilities(data, columns).mean()
        np.testing.assert_allclose(shares, result.class_probabilities(data).mean(), atol=0.05)
        assert np.isfinite(result.log_density(result.simulate(rows, seed=0))).all()
        result.save(tmp_path / f"{k}.nc")
        loaded = bm.load(tmp_path / f"{k}.nc")
        assert type(loaded.model) is type(model) and loaded.summary().equals(result.summary())
        assert loaded.premium(rows, name, limit=5).equals(result.premium(rows, name, limit=5))
    assert bm.load(tmp_path / "1.nc").loo(data).elpd == pytest.approx(posterior.loo().elpd)
    assert az.from_netcdf(tmp_path / "1.nc").posterior.equals(posterior.idata.posterior)

    pair, covariate = [model.columns[0], name] if len(columns) == 1 else columns, model.columns[0]
    plots = {
        name: [
            posterior.plot.density(data, name),
            posterior.plot.actual_expected(covariate, data, name),
        ],
        "Class": [posterior.plot.classes(rows)],
        pair[1]: [fit.plot.clusters(columns=pair), fit.plot.contours(columns=pair)],
        "Step": [fit.plot.history()],
        "Total": [fit.plot.portfolio(rows, name)],
    }
    for label, drawn in plots.items():
        assert all(label in ax.get_xlabel() + ax.get_ylabel() and ax.has_data() for ax in drawn)
    plt.close("all")

    bm.load(tmp_path / "1.nc").report(tmp_path / "report.html", data)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (
        page.count("data:image/svg") >= 4
        and "Premiums:" in page
        and "http" not in page.split("<body>")[0]
    )
