"""Every verb on every kind of model: it works, alike when fresh and loaded, or says why not."""

import inspect

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.axes import Axes

import bayesmoe as bm
from bayesmoe.ratemaking.plots import Plots
from tests.api.kinds import KINDS, LEARNT, ORDINARY, case_of
from tests.books import INTERPRETED

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmoe.ConvergenceWarning", "ignore:The Pareto k"
)


def verbs_of_every_result(case, rows, folder):
    """Each verb as a function of a result. `rows` are the keywords that give it observed rows."""
    quotes, response = case.policies.head(4), case.response
    checked = case.amount or case.count
    data, tables = case.policies, case.tables
    scatter = {"columns": ["age", checked]}

    def joined(result):
        return (
            result.join(data, tables["claims"]) if tables and "data" in rows else rows.get("data")
        )

    def saved(result):
        result.save(folder / "again.nc")
        return bm.load(folder / "again.nc").premium(quotes, response)

    def reported(result):
        result.report(folder / "report.html", **rows)
        return (folder / "report.html").read_text("utf-8").count("data:image/svg")

    return {
        "model": lambda r: repr(r.model),
        "notes": lambda r: r.notes,
        "parts": lambda r: [repr(part) for part in r.parts.values()],
        "frequency": lambda r: r.frequency.premium(quotes),
        "severity": lambda r: r.severity.premium(quotes),
        "join": lambda r: r.join(data, tables.get("claims", None if case.reading else data)),
        "summary": lambda r: r.summary(),
        "terms": lambda r: r.terms(**rows),
        "class_table": lambda r: r.class_table(**rows)["estimate"],
        "save": saved,
        "predict": lambda r: r.predict(quotes, response).std(),
        "premium": lambda r: r.premium(quotes, response, limit=150),
        "portfolio": lambda r: r.portfolio(quotes, response).std(),
        "log_density": lambda r: r.log_density(data, **tables),
        "class_probabilities": lambda r: r.class_probabilities(quotes),
        "simulate": lambda r: r.simulate(quotes, seed=0),
        "simulate_claims": lambda r: r.simulate_claims(data, seed=0),
        "dependence": lambda r: r.dependence(quotes),
        "effect": lambda r: r.effect(quotes, "age", response=response),
        "contrasts": lambda r: r.contrasts(data.head(20), "region", response=response),
        "count_table": lambda r: r.count_table(response=case.count or checked, **rows),
        "residuals": lambda r: r.residuals(response=checked, seed=0, **rows).dropna(),
        "at": lambda r: r.at({"age": 30}).premium(quotes.drop(columns="age"), response),
        "averaged": lambda r: r.averaged("age", data).premium(quotes.drop(columns="age"), response),
        "tariff": lambda r: r.tariff(rows.get("data"), response).price(quotes),
        "explain": lambda r: r.explain(quotes, rows.get("data"), response),
        "layers": lambda r: r.layers(rows.get("data"), [1, 100], [1], response),
        "actual_by_layer": lambda r: r.actual_by_layer(response=response, **rows),
        "report": reported,
        "score": lambda r: bm.score(r, data.head(300), response, **tables).iloc[:1],
        "challenge": lambda r: bm.challenge(r, "premium", data, response, **tables).scores,
        "compare": lambda r: bm.compare({"a": r, "b": r}, **rows).iloc[:, 1],
        "zero_inflation_test": lambda r: bm.zero_inflation_test(r, **rows)["statistic"],
        "plot.density": lambda r: r.plot.density(response=checked, **rows),
        "plot.rootogram": lambda r: r.plot.rootogram(response=case.count or checked, **rows),
        "plot.qq": lambda r: r.plot.qq(response=checked, **rows),
        "plot.mean_excess": lambda r: r.plot.mean_excess(response=checked, **rows),
        "plot.classes": lambda r: r.plot.classes(joined(r)),
        "plot.clusters": lambda r: r.plot.clusters(joined(r), **scatter),
        "plot.contours": lambda r: r.plot.contours(joined(r), **scatter),
        "plot.history": lambda r: r.plot.history(),
        "plot.effect": lambda r: r.plot.effect("age", quotes, response=response),
        "plot.lift": lambda r: r.plot.lift(joined(r), response),
        "plot.actual_expected": lambda r: r.plot.actual_expected("age", joined(r), response),
        "plot.waterfall": lambda r: r.plot.waterfall(quotes.head(1), rows.get("data"), response),
        "plot.portfolio": lambda r: r.plot.portfolio(quotes, response, 0.9),
        "plot.term": lambda r: r.plot.term("age", r.terms(**rows).index.get_level_values(-2)[0]),
        "plot.terms": lambda r: r.plot.terms()[0],
    }


def verbs_of_a_fit(case, rows):
    def through_pymc(fit):
        variables = fit.to_pymc(**rows).free_RVs
        drawn = pm.draw(variables, 5, random_seed=0, mode=INTERPRETED)
        trace = az.from_dict({"posterior": {v.name: x[None] for v, x in zip(variables, drawn)}})
        return fit.from_pymc(trace, **rows)

    attributes = "method loglik n_params n_rows missing aic bic icl converged history params"
    return {name: lambda fit, name=name: getattr(fit, name) for name in attributes.split()} | {
        "sample": lambda fit: len(fit.sample(10, 10, 1, seed=0, **rows).summary()),
        "bootstrap": lambda fit: fit.bootstrap(3, seed=0, **rows).summary()["estimate"],
        "to_pymc": lambda fit: list(fit.to_pymc(**rows).named_vars),
        "from_pymc": lambda fit: len(through_pymc(fit).summary()),
        "pymc_data": lambda fit: list(fit.pymc_data(case.policies.head(3))["new_data"]),
    }


def verbs_of_a_posterior(case, rows):
    quotes = case.policies.head(4)
    return {
        "map": lambda p: p.map.premium(quotes, case.response),
        "diagnostics": lambda p: repr(p.diagnostics()),
        "idata": lambda p: p.idata["posterior"].dataset.mean().to_pandas(),
        "to_arviz": lambda p: list(p.to_arviz(draws=3, **rows).children),
        "loo": lambda p: p.loo(**rows).elpd,
        "stack": lambda p: bm.stack([p, p], **rows).premium(quotes, case.response),
    }


def verbs_of_a_model(case, fit):
    data, quotes = case.policies, case.policies.head(4)
    tables = case.tables | case.reading
    in_two_years = data.assign(**{"in year": np.arange(len(data)) % 2})

    def given(model):
        same = model.with_params(fit.params, data, **tables)
        assert same.loglik == pytest.approx(fit.loglik)
        return same.premium(quotes, case.response)

    return {
        "fit": lambda model: model.fit(data, init=fit, **tables).loglik,
        "with_params": given,
        "sample_prior": lambda model: model.sample_prior(data, 5, 0, **tables).simulate(quotes, 0),
        "replace": lambda model: model.replace() == model,
        "cross_validate": lambda model: bm.cross_validate(model, data, 2, seed=0, **tables),
        "backtest": lambda model: bm.backtest(model, in_two_years, "in year", **tables).iloc[:, :1],
        "select": lambda model: bm.select(model, data, [1], seed=0, **tables).best.bic,
        "stepwise": lambda model: (
            bm.stepwise(model, data, max_classes=1, seed=0, **tables).best.bic
        ),
    }


def outcome(name, verb, subject, refused):
    """What a verb gives, in a form that can be compared; or `None` where it must refuse."""
    if name in refused:
        with pytest.raises(bm.ModelError):
            verb(subject)
        plt.close("all")
        return None
    found = verb(subject)
    if isinstance(found, Axes):
        assert found.has_data(), name
        found = found.get_xlabel()
        plt.close("all")
    if isinstance(found, pd.DataFrame | pd.Series):
        assert len(found), name
        assert (
            name in ("join", "simulate", "sample_prior", "summary")
            or np.isfinite(pd.DataFrame(found).select_dtypes("number").to_numpy(float)).all()
        ), name
    return found


def assert_alike(name, fresh, loaded):
    if isinstance(fresh, pd.DataFrame | pd.Series):
        both = [pd.DataFrame(table) for table in (fresh, loaded)]
        pd.testing.assert_frame_equal(*both, rtol=1e-6, obj=name)
    elif isinstance(fresh, float):
        assert loaded == pytest.approx(fresh), name
    else:
        assert loaded == fresh, name


def run_fresh_and_loaded(result, verbs_for, case, folder, refused):
    """`verbs_for` takes the keywords that give a result its observed rows."""
    result.save(folder / "result.nc")
    loaded = bm.load(folder / "result.nc")
    assert type(loaded) is type(result)
    on_fresh = verbs_for({})
    on_loaded = verbs_for({"data": case.policies, **case.tables})
    for name in on_fresh:
        fresh = outcome(name, on_fresh[name], result, refused)
        assert_alike(name, fresh, outcome(name, on_loaded[name], loaded, refused))


def combinations():
    """Each kind with and without learnt terms. One of them stands for all in a quick run."""
    for kind in KINDS:
        for name, terms in (("ordinary", ORDINARY), ("learnt", LEARNT)):
            marks = [] if (kind, terms) == ("lrmoe", ORDINARY) else [pytest.mark.slow]
            yield pytest.param(kind, terms, id=f"{kind}-{name}", marks=marks)


@pytest.mark.parametrize(("kind", "terms"), list(combinations()))
def test_every_verb(kind, terms, tmp_path):
    case = case_of(kind, terms)
    fit = case.model.fit(case.policies, starts=2, seed=0, **case.tables, **case.reading)
    posterior = fit.sample(15, chains=2, method="laplace", seed=0)
    assert isinstance(fit, bm.Fit) and isinstance(posterior, bm.Posterior)

    for name, verb in verbs_of_a_model(case, fit).items():
        outcome(name, verb, case.model, case.refused)
    for result, verbs_of_its_kind in ((fit, verbs_of_a_fit), (posterior, verbs_of_a_posterior)):

        def verbs_for(rows, special=verbs_of_its_kind):
            return verbs_of_every_result(case, rows, tmp_path) | special(case, rows)

        run_fresh_and_loaded(result, verbs_for, case, tmp_path, case.refused)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lrmoe", "two_tables", "perils"])
def test_every_verb_on_a_stack(kind, tmp_path):
    """Its members read different columns, and each has half of the draws."""
    cases = [case_of(kind, terms) for terms in ("s(age)", "region")]
    members = {}
    for position, case in enumerate(cases):
        fit = case.model.fit(case.policies, starts=2, seed=0, **case.tables, **case.reading)
        members[position] = fit.sample(15, chains=2, method="laplace", seed=0)
    case = case_of(kind, LEARNT)

    def verbs_for(rows):
        return verbs_of_every_result(case, rows, tmp_path) | verbs_of_a_posterior(case, rows)

    refused = case.refused | {"to_arviz"}
    run_fresh_and_loaded(bm.Stack(members, [0.5, 0.5]), verbs_for, case, tmp_path, refused)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_verb_after_at_and_averaged(kind, tmp_path):
    case = case_of(kind, "s(age) + region + web + trend(year)")
    fit = case.model.fit(case.policies, starts=2, seed=0, **case.tables, **case.reading)
    fit = fit.at({"year": 2025}).averaged("web")
    posterior = fit.sample(15, chains=2, method="laplace", seed=0)
    assert posterior.map is fit and posterior.notes[-2] == "Forecasts are at year 2025."
    refused = (case.refused | {"bootstrap"}) - {"plot.term", "plot.terms"}
    for result, verbs_of_its_kind in ((fit, verbs_of_a_fit), (posterior, verbs_of_a_posterior)):

        def verbs_for(rows, special=verbs_of_its_kind):
            return verbs_of_every_result(case, rows, tmp_path) | special(case, rows)

        run_fresh_and_loaded(result, verbs_for, case, tmp_path, refused)


def test_no_verb_is_left_out(tmp_path):
    """A new method or function fails here until it has joined the tables above."""
    case = case_of("lrmoe", ORDINARY)
    tested = {
        *verbs_of_every_result(case, {}, tmp_path),
        *verbs_of_a_fit(case, {}),
        *verbs_of_a_posterior(case, {}),
        *verbs_of_a_model(case, None),
    }
    methods = {name for kind in (bm.Fit, bm.Posterior) for name in dir(kind)} - {"plot"}
    methods |= {f"plot.{name}" for name in dir(Plots)}
    takes_one = {"model", "result", "results", "posteriors"}
    functions = {
        name
        for name in bm.__all__
        if inspect.isfunction(function := getattr(bm, name))
        and takes_one & set(inspect.signature(function).parameters)
    }
    public = {name for name in methods | functions if not name.split(".")[-1].startswith("_")}
    assert public <= tested
