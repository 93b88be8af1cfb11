"""The compiled replay of a gradient, against the interpreter's."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from scipy import special

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.sampling.whitening import whitened
from bayesmoe.numerics.replay import Replay, machine, opaque, replayed
from tests.books import FAMILIES, covariates, family_book, quietly

#: Models of a count `n`, beside the mixtures of `FAMILIES`.
ONE_CLASS = {
    "glm": bm.Response(bm.Poisson("age + region + x"), exposure="years"),
    "truncated": bm.Response(bm.NegativeBinomial("x"), truncated=(None, 30)),
    "learnt": bm.Poisson("s(age) + (1 | region)"),
}


@pytest.fixture(autouse=True)
def replay_by_default(monkeypatch):
    monkeypatch.delenv("BAYESMOE_REPLAY", raising=False)


def fit_of(kind):
    if kind in FAMILIES:
        truth, data = family_book(kind, 200)
        return truth.model.with_params(truth.params, data)
    data = covariates(400)
    means = np.exp(np.sin(data["age"] / 8) + (data["region"] == "north"))
    data["n"] = np.random.default_rng(0).poisson(means)
    return bm.MixtureOfExperts({"n": ONE_CLASS[kind]}).fit(data)


def posterior_of(fit):
    return whitened(Objective.of(estimate_of(fit).training.local), estimate_of(fit).mode)


def assert_same(found, expected, **tolerances):
    """Of two pairs of a value and a gradient."""
    np.testing.assert_allclose(np.append(*found), np.append(*expected), **tolerances)


@pytest.mark.parametrize("kind", [*FAMILIES, *ONE_CLASS])
def test_the_posterior_is_the_same_with_replay_and_without(kind, monkeypatch):
    fit = fit_of(kind)
    target = posterior_of(fit)
    with_replay = target.density
    monkeypatch.setenv("BAYESMOE_REPLAY", "0")
    without = posterior_of(fit).density
    assert isinstance(with_replay, Replay)
    assert not isinstance(without, Replay)

    near, *farther = np.random.default_rng(0).normal(size=(4, target.size))
    with mock.patch.object(Objective, "__call__", side_effect=AssertionError("It fell back.")):
        found = with_replay(0.3 * near)
    assert_same(found, without(0.3 * near), rtol=1e-9, atol=1e-8)
    for distance, z in zip([1, 3, 300], farther):
        assert_same(with_replay(distance * z), without(distance * z), rtol=1e-9, atol=1e-8)


def test_sampling_replays_every_step_unless_it_is_switched_off(monkeypatch):
    fit = fit_of("glm")
    runs = []
    run = machine.run

    def counted_run(*arguments):
        runs.append(None)
        return run(*arguments)

    monkeypatch.setattr(machine, "run", counted_run)
    with_replay = quietly(fit.sample, 50, 20, 2, seed=0)
    assert len(runs) >= with_replay.idata.sample_stats["n_steps"].sum() >= 100

    runs.clear()
    monkeypatch.setenv("BAYESMOE_REPLAY", "0")
    without = quietly(fit.sample, 50, 20, 2, seed=0)
    assert not runs
    np.testing.assert_allclose(
        with_replay.summary()["estimate"], without.summary()["estimate"], atol=1e-3
    )


def test_a_replay_follows_branches_and_calls_out():
    def function(x):
        gradient = np.zeros(3, like=x)
        np.add.at(gradient, [0, 0, 2], opaque(np.sort)(x) ** 2)
        gradient[1:] += np.where(x[1:] > 0, np.log1p(np.abs(x[1:])), special.expit(x[:2]))
        return (np.exp(x).sum() if x[0] > 0 else x @ x), gradient

    replay = replayed(function, np.ones(3))
    assert isinstance(replay, Replay)
    for x in np.random.default_rng(0).normal(0, 3, (20, 3)):
        assert_same(replay(x), function(x), rtol=1e-13)


def test_what_cannot_be_recorded_is_left_as_it_is():
    def function(x):
        return float(x.sum()), x

    assert replayed(function, np.ones(3)) is function


@pytest.mark.parametrize("terms", [1, 3, 4, 9])
def test_a_replays_products_have_any_number_of_terms(terms):
    matrix = np.random.default_rng(0).normal(size=(terms, 50))

    def function(point):
        means = np.exp(point @ matrix)
        return means.sum(), means @ matrix.T

    replay = replayed(function, np.zeros(terms))
    assert isinstance(replay, Replay)
    point = np.linspace(-1, 1, terms)
    assert_same(replay(point), function(point), rtol=1e-12)


def test_threads_share_a_replay_and_an_error_does_not_end_it():
    def function(x):
        return np.exp(x).sum(), np.exp(x)

    replay = replayed(function, np.zeros(5000))
    points = np.random.default_rng(0).normal(size=(200, 5000))
    with ThreadPoolExecutor(4) as pool:
        for found, point in zip(pool.map(replay, points), points):
            assert_same(found, function(point), rtol=1e-12)
    with pytest.raises(ValueError, match="broadcast"):
        replay(np.zeros(3))
    assert_same(replay(points[0]), function(points[0]), rtol=1e-12)
