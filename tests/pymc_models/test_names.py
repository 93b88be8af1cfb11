"""The names in a PyMC model: of awkward columns, and of several parts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.pymc_models.inputs import new_data
from bayesmoe.pymc_models.model import ModelPart, build
from bayesmoe.pymc_models.traces import sample_of
from tests.books import INTERPRETED, quietly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = 80
#: Each is a name that the model of `counts` gives to something else, or that PyMC rejects.
AWKWARD = [
    *("row", "latent_class", "chain", "draw", "n.mean_term", "gate", "gate_term", "row.weight"),
    *("n.kind", "n.recorded", "n.mean", "raw.n.mean.Intercept", "s(z)", "a_b__", "__sample__"),
    *("ends:", "log(z).matrix", "log(z).matrix_column"),
]


@pytest.fixture(autouse=True)
def interpreted():
    """Compiling takes far longer than these small graphs run."""
    with pytensor.config.change_flags(mode=INTERPRETED):
        yield


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "x": rng.normal(size=ROWS),
            "z": rng.integers(1, 6, ROWS),
            "years": rng.uniform(0.5, 1, ROWS),
            "n": rng.poisson(2, ROWS),
            "cost": rng.gamma(2, 50, ROWS),
        }
    )


def counts(data, response="n", covariate="x", exposure="years", formula="", classes=1):
    """A Poisson regression on `book`, whose columns have these names."""
    renamed = data.rename(columns={"n": response, "x": covariate, "years": exposure})
    expert = bm.Poisson(mean=f"`{covariate}`{formula}")
    responses = {response: bm.Response(expert, exposure=exposure)}
    model = bm.MixtureOfExperts(responses, "log(z)" if classes > 1 else "1", classes)
    return quietly(model.fit, renamed, starts=1, seed=0), renamed


def log_densities(model):
    """Each row's, where the model starts."""
    return sum(model.compile_logp(model.observed_RVs, sum=False)(model.initial_point(0)))


def short_trace():
    return pm.sample(5, tune=5, chains=1, step=pm.Metropolis(), random_seed=0, progressbar=False)


def part_of(fit, symbolic):
    training = estimate_of(fit).training
    rows = training.rows if symbolic else None
    return ModelPart(Objective.of(training.likelihood), estimate_of(fit).mode, rows)


def test_names_that_do_not_clash_are_the_columns(book):
    fit, _ = counts(book, covariate="likelihood")
    model = fit.to_pymc(symbolic=True)
    data_names = {variable.name for variable in model.data_vars}
    assert data_names == {"likelihood", "years", "row.weight", "n.recorded", "n.kind"}
    assert [variable.name for variable in model.observed_RVs] == ["n"]
    assert set(model.coords) == {"row", "latent_class", "gate_term", "n.mean_term"}


@pytest.mark.parametrize("name", AWKWARD)
def test_a_covariate_that_clashes_gains_a_prime(name, book):
    fit, data = counts(book, covariate=name, formula=" + s(z)", classes=2)
    arrays = fit.pymc_data(data)["new_data"]
    (held_by,) = (key for key, values in arrays.items() if np.array_equal(values, book["x"]))
    assert held_by == f"{name}'"
    assert held_by in fit.to_pymc(symbolic=True).named_vars


@pytest.mark.parametrize(
    "columns",
    [
        {"response": "row", "covariate": "chain", "exposure": "draw"},
        {"response": "raw", "covariate": "raw.mean", "exposure": "raw.kind"},
        {"response": "chain", "covariate": "row", "exposure": "row'"},
        {"response": "claim_count__", "covariate": "a/b", "exposure": "a∕b"},
        {"response": "latent_class", "covariate": "gate", "exposure": "row.weight"},
    ],
    ids=lambda columns: columns["response"],
)
def test_a_model_of_awkward_columns_samples_and_comes_back(columns, book):
    fit, data = counts(book, **columns)
    with fit.to_pymc(symbolic=True) as model:
        trace = short_trace()
        pm.set_data(**fit.pymc_data(data.tail(7)))
        np.testing.assert_allclose(log_densities(model), fit.log_density(data.tail(7)), rtol=1e-7)
        drawn = pm.sample_posterior_predictive(trace, predictions=True, progressbar=False)
    (predicted,) = drawn.predictions.data_vars.values()
    assert predicted.shape == (1, 5, 7)
    premiums = quietly(fit.from_pymc, trace).premium(data)["estimate"]
    np.testing.assert_allclose(premiums.mean(), book["n"].mean(), rtol=0.2)


def test_a_bound_may_be_named_as_a_dimension(book):
    data = book.assign(row=1.0, draw=book["cost"] + 5)
    response = bm.Response(bm.Gamma(), upper="draw", truncated=("row", None))
    fit = bm.MixtureOfExperts({"cost": response}).fit(data)
    model = fit.to_pymc(symbolic=True)
    np.testing.assert_allclose(log_densities(model), fit.log_density(data), rtol=1e-7)


@pytest.fixture(scope="module")
def fits(book):
    frequency, _ = counts(book)
    severity = bm.MixtureOfExperts({"cost": bm.Gamma(mean="x")}, "1", 2)
    return {"frequency.": frequency, "severity.": quietly(severity.fit, book.head(50), seed=0)}


@pytest.mark.parametrize("symbolic", [False, True])
def test_parts_keep_their_names_after_a_prefix_and_their_densities_add(symbolic, fits):
    model = build({prefix: part_of(fit, symbolic) for prefix, fit in fits.items()})
    alone = {prefix: fit.to_pymc(symbolic=symbolic) for prefix, fit in fits.items()}
    variables = {prefix + name for prefix, part in alone.items() for name in part.named_vars}
    dimensions = {prefix + name for prefix, part in alone.items() for name in part.coords}
    assert set(model.named_vars) == variables
    assert set(model.coords) == dimensions
    total = sum(part.compile_logp()(part.initial_point(0)) for part in alone.values())
    assert model.compile_logp()(model.initial_point(0)) == pytest.approx(total, rel=1e-10)


def test_each_part_takes_its_own_rows_and_reads_its_own_draws(fits, book):
    frequency = fits["frequency."]
    with build({prefix: part_of(fit, True) for prefix, fit in fits.items()}) as model:
        trace = short_trace()
        pm.set_data(**new_data(estimate_of(frequency).layout, book.head(3), "frequency."))
    assert model["frequency.x"].get_value().shape == (3,)
    assert model["severity.x"].get_value().shape == (50,)
    for prefix, fit in fits.items():
        sample = sample_of(estimate_of(fit).layout, estimate_of(fit).mode, trace, prefix)
        assert sample.theta.shape == (1, 5, estimate_of(fit).layout.size)
    with pytest.raises(bm.ModelError, match=r"severity\.raw\.n\.mean\.Intercept is missing"):
        sample_of(estimate_of(frequency).layout, estimate_of(frequency).mode, trace, "severity.")
