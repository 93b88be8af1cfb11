"""Terms that learn their shape, against closed forms and known truths."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.formulas.axes import axis_from_plain
from bayesmoe.formulas.terms.base import term_from_plain
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.root import CovarianceRoot
from bayesmoe.inference.sampling.whitening import whitened
from bayesmoe.likelihood.schema.learning import learn_schema
from tests.books import quietly

pytestmark = pytest.mark.filterwarnings("ignore::bayesmoe.DataWarning")


@pytest.fixture(scope="module")
def book():
    rng, n = np.random.default_rng(0), 6000
    town = rng.integers(240, size=n)
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "noise": rng.normal(size=n),
            "town": town,
            "county": np.array(list("ABCDEF"))[town % 6],
            "x": rng.random(n),
            "y": rng.random(n),
        }
    )
    effects = rng.normal(0, 0.3, 240)[town] + np.linspace(-0.4, 0.4, 6)[town % 6]
    data["rate"] = np.exp(np.exp(-(data["age"] - 18) / 8) + effects)
    return data.assign(n=rng.poisson(data["rate"]))


def counts(formula, **options):
    return bm.MixtureOfExperts({"n": bm.Poisson(formula)}, **options)


@pytest.fixture(scope="module")
def fit(book):
    return counts("s(age) + s(noise) + (1 | county/town)").fit(book, seed=0)


@pytest.mark.parametrize("groups", [30, 450])
def test_a_balanced_layout_gives_buhlmanns_credibility(groups):
    rng, years = np.random.default_rng(1), 6
    y = 100 + rng.normal(0, 8, (groups, 1)) + rng.normal(0, 15, (groups, years))
    data = pd.DataFrame({"g": np.repeat(np.arange(groups), years), "y": y.ravel()})
    within, means = y.var(1, ddof=1).mean(), y.mean(1)
    credibility = 1 - within / years / means.var(ddof=1)
    found = bm.MixtureOfExperts({"y": bm.Normal("(1 | g)")}).fit(data)
    np.testing.assert_allclose(
        found.premium(data[::years])["estimate"],
        y.mean() + credibility * (means - y.mean()),
        atol=0.2,
    )
    assert found.terms()["effective"].iloc[0] == pytest.approx(credibility * (groups - 1), rel=0.02)


def test_it_finds_the_curve_and_ignores_noise(fit, book):
    effective = fit.terms().loc["n.mean", "effective"]
    assert effective["s(noise)"] < 2 < effective["s(age)"] < 62 / 3  # of 62 ages
    ages = book.head(1).drop(columns="age").merge(pd.DataFrame({"age": range(18, 80)}), how="cross")
    curve_errors = np.log(fit.premium(ages)["estimate"]) - np.exp(-(ages["age"] - 18) / 8)
    assert curve_errors.std() < 0.04
    assert (
        np.log(fit.premium(book)["estimate"] / book["rate"]).std()
        < 0.5 * np.log(book["rate"]).std()
    )
    assert fit.aic == pytest.approx(2 * (1 + effective.sum()) - 2 * fit.loglik)


def test_a_gammas_curves_do_not_chase_large_claims():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((4000, 3)), columns=["a", "b", "c"])
    mean = np.exp(np.sin(4 * data["a"]) / 2)
    data["y"] = mean * rng.lognormal(-1.125, 1.5, len(data))
    fit = bm.MixtureOfExperts({"y": bm.Gamma(mean="auto(a, b, c)")}).fit(data, seed=0)
    error = np.log(fit.premium(data)["estimate"] / mean).std()
    assert error < np.log(mean).std() / 2


def test_an_unseen_level_gets_its_parent_and_a_wider_interval(fit, book):
    drawn = fit.sample(250, method="laplace", seed=0)
    quotes = pd.DataFrame(
        {"age": 50, "noise": 0.0, "county": ["A", "A", "F", "Z"], "town": [0, -1, -1, -1]}
    )
    with pytest.warns(bm.DataWarning, match="never saw in 3 rows"):
        found = drawn.premium(quotes)
    widths = np.log(found["upper"] / found["lower"])
    assert widths[0] < widths[1] < widths[3]
    assert np.log(found["estimate"][2] / found["estimate"][1]) == pytest.approx(0.8, abs=0.2)
    assert drawn.premium(book)["estimate"].sum() == pytest.approx(book["n"].sum(), rel=0.002)


def test_it_saves_pickles_and_takes_its_own_params(fit, book, tmp_path):
    fit.save(tmp_path / "model.nc")
    for other in (
        bm.load(tmp_path / "model.nc"),
        pickle.loads(pickle.dumps(fit)),
        fit.model.with_params(fit.params, book),
    ):
        np.testing.assert_allclose(
            other.premium(book), fit.premium(book), rtol=1e-9, equal_nan=False
        )


def test_each_kind_keeps_its_name_in_files(book):
    formula = "s(age) + mo(noise) + s(x, y) + ti(age, county) + (1 | county) + offset(x)"
    schema, _ = learn_schema(counts(formula), book, np.ones(len(book)))
    axes = {name: axis_from_plain(axis.to_plain()) for name, axis in schema.axes.items()}
    terms = schema.terms_of(formula)
    stored = [term.to_plain() for term in terms]
    kinds = ["Curve", "Monotone", "Surface", "Pair", "Pooled", "Offset"]
    assert [plain["kind"] for plain in stored] == kinds
    assert [type(term_from_plain(plain, axes)) for plain in stored] == list(map(type, terms))
    assert {axis.to_plain()["kind"] for axis in axes.values()} == {"Bands", "Levels", "Values"}


def test_dask_gives_the_same_fit(fit, book):
    other = fit.model.fit(dd.from_pandas(book, npartitions=3), seed=0)
    np.testing.assert_allclose(other.premium(book), fit.premium(book), rtol=2e-3, equal_nan=False)


@pytest.mark.slow
def test_the_posterior_is_plain_pymcs():
    """The model is true of this book. Were it overdispersed, our intervals would be wider."""
    rng = np.random.default_rng(0)
    town = rng.integers(8, size=220)
    data = pd.DataFrame({"town": town, "n": rng.poisson(rng.lognormal(0.2, 0.4, 8)[town])})
    drawn = counts("(1 | town)").fit(data).sample(5000, seed=0)
    totals = data.groupby("town")["n"].agg(["sum", "size"])
    with pm.Model() as model:
        level, scale = pm.Normal("level", np.log(data["n"].mean()), 2.5), pm.HalfNormal("scale", 1)
        rates = pm.Deterministic("rates", pm.math.exp(level + scale * pm.Normal("z", shape=8)))
        pm.Poisson("n", rates * totals["size"].to_numpy(), observed=totals["sum"])
        theirs = pm.sample(
            10_000, chains=2, cores=1, random_seed=0, progressbar=False, model=model
        ).posterior
    expected = np.column_stack(
        [
            theirs["rates"].mean(("chain", "draw")),
            theirs["rates"].quantile([0.025, 0.975], ("chain", "draw")).T,
        ]
    )
    np.testing.assert_allclose(drawn.premium(totals.reset_index()), expected, rtol=0.025)
    assert drawn.summary()["estimate"].iloc[-1] == pytest.approx(
        float(theirs["scale"].mean()), rel=0.06
    )


def test_the_information_and_its_root_are_the_hessian(book):
    """In a mixture with terms everywhere, and enough levels for them to be eliminated."""
    expert = bm.NegativeBinomial(bm.Shared("s(age) + (1 | town) + noise", own="(1 | county)"), "x")
    model = bm.MixtureOfExperts({"n": expert}, "ti(x, y) + (1 | town) + age", 2)
    training = estimate_of(model.sample_prior(book.head(1500), 1)).training
    layout, rng = training.layout, np.random.default_rng(0)
    theta, objective = rng.normal(0, 0.1, layout.size), Objective.of(training.local)
    free = layout.free(theta)
    information, step = training.local.information(theta, free), rng.normal(size=layout.size) * free
    up, down = (training.local.evaluate(theta + h * step)[1] for h in (1e-5, -1e-5))
    assert information.levels.size
    np.testing.assert_allclose(information.times(step), (down - up) / 2e-5, rtol=1e-4, atol=0.02)
    solved = CovarianceRoot(information, np.full(layout.size, 5e4), free).solve(step)
    np.testing.assert_allclose(information.times(solved) + 5e4 * solved, step, atol=1e-8)
    target = whitened(objective, theta * free - 2.0 * ~free)
    z, direction = rng.normal(0, 0.5, (2, target.size))
    slope = (target(z + 1e-6 * direction)[0] - target(z - 1e-6 * direction)[0]) / 2e-6
    assert target.density(z)[1] @ direction == pytest.approx(slope, rel=1e-4)


def test_a_gate_learns_a_bend_and_every_verb_takes_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"age": rng.integers(18, 80, 3000).astype(float), "g": rng.choice(list("abc"), 3000)}
    )
    risky = special.expit(3 * np.cos((data["age"] - 18) / 10))
    data["y"] = rng.lognormal(np.where(rng.random(3000) < risky, 3, 1), 0.4)
    data.loc[:99, "age"] = np.nan
    fit = bm.LRMoE({"y": bm.LogNormal()}, "auto(age, g)", 2).fit(data, seed=0)
    assert "age is missing in 100 rows" in str(fit)
    assert np.abs(fit.class_probabilities(data)[1] - risky)[100:].mean() < 0.035
    drawn, line = (
        quietly(result.sample, 100, method="laplace", seed=0)
        for result in (fit, fit.model.replace(gate="g").fit(data, seed=0))
    )
    assert bm.compare({"line": line, "curve": drawn}).index[0] == "curve"
    assert bm.select(fit.model, data, [1, 2], seed=0).best.model.classes == 2
    assert drawn.portfolio(data).mean().iloc[0, 0] == pytest.approx(data["y"].sum(), rel=0.03)


@pytest.mark.parametrize(
    ("term", "sign"), [("mo(age, 'down')", -1), ("mo(age, 'up')", 1), ("mo(age)", -1)]
)
def test_a_monotone_curve_goes_one_way_in_every_draw(term, sign, book):
    drawn = quietly(counts(term).fit(book).sample, 50, method="laplace", seed=0)
    curves = drawn.premium(pd.DataFrame({"age": range(10, 90)}), draws=True).to_numpy()
    assert np.all(sign * np.diff(curves) >= -1e-12)
    assert curves[..., 0].mean() / curves[..., -1].mean() == pytest.approx(
        2.6 if sign < 0 else 1, rel=0.15
    )


def test_a_surface_and_a_pair_find_what_curves_cannot(book):
    rate = np.exp(np.sin(5 * book["x"]) * np.cos(5 * book["y"]))
    data = book.assign(n=np.random.default_rng(0).poisson(rate))
    fits = [
        counts(formula).fit(data)
        for formula in ("s(x, y)", "auto(x, y)", "auto(x, y, pairs=False)")
    ]
    errors = [np.log(fit.premium(data)["estimate"] / rate).std() for fit in fits]
    assert max(errors[:2]) < 0.13 and errors[2] > 0.4
    assert fits[0].plot.term("s(x, y)").images and fits[1].plot.term("x").lines
    plt.close("all")


def test_plots_show_each_term(fit):
    assert [ax.get_xlabel().split(":")[0] for ax in fit.plot.terms()] == [
        "age",
        "noise",
        "county",
        "county/town",
    ]
    plt.close("all")


def test_columns_may_share_a_terms_name(book):
    renamed = book.rename(columns={"age": "s", "x": "auto", "y": "offset"})
    assert counts("s + auto + offset").fit(renamed).loglik == pytest.approx(
        counts("age + x + y").fit(book).loglik
    )


def test_terms_with_nothing_to_learn_are_harmless(book):
    data = book.head(600).assign(one=1.0, only="a", row=range(600))
    found = (
        counts("s(one) + (1 | only) + ti(one, only) + mo(one)").fit(data).premium(data)["estimate"]
    )
    np.testing.assert_allclose(found, data["n"].mean(), rtol=1e-3)
    assert counts("(1 | row)").fit(data).terms()["effective"].iloc[0] < 250


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("mo(county)", r"mo\(county\) needs numbers"),
        ("offset(log(age - 18))", r"log\(age - 18\) is not finite"),
        ("s(age, k=5)", "no settings"),
        ("(age | town)", r"\(1 \|"),
        ("(1 | code)", "300,000 levels"),
    ],
)
def test_bad_terms_are_named(formula, message, book):
    data = book.iloc[np.arange(300_000) % 6000].assign(code=range(300_000))
    with pytest.raises((bm.DataError, bm.ModelError), match=message):
        counts(formula).fit(data)


def test_an_amounts_curve_beside_ordinary_terms():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=4000), "age": rng.integers(18, 80, 4000)})
    mean = np.exp(5 + 0.3 * rows["x"] + 0.4 * np.sin(rows["age"] / 8))
    fit = bm.MixtureOfExperts({"y": bm.Gamma(mean="x + s(age)")}).fit(
        rows.assign(y=rng.gamma(4, mean / 4))
    )
    assert np.log(fit.premium(rows)["estimate"] / mean).std() < 0.05


@pytest.mark.parametrize("formula", ["s(age)", "(1 | county)", "auto(noise)"])
def test_a_prior_on_slopes_leaves_the_intercept_of_learnt_terms_alone(book, formula):
    responses = {"rate": bm.Gamma(mean=formula)}
    narrow = {"rate.mean": bm.Prior("Normal", mu=0, sigma=0.01)}
    rows = book.head(500).assign(rate=1000 * book["rate"])
    with pytest.warns(UserWarning, match="The prior of 'rate.mean' is not used"):
        fit = bm.MixtureOfExperts(responses, priors=narrow).fit(rows, seed=0)
    expected = bm.MixtureOfExperts(responses).fit(rows, seed=0).premium(rows)
    np.testing.assert_allclose(fit.premium(rows), expected)
    assert expected["estimate"].mean() == pytest.approx(rows["rate"].mean(), rel=0.02)
