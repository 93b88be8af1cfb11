"""A monotone curve that learns its direction, against the truth of simulated books."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.sampling.whitening import whitened
from bayesmoe.likelihood.parameters.effects import cell_effects
from bayesmoe.likelihood.parameters.params import to_params
from bayesmoe.numerics.replay import Replay
from tests.books import quietly

pytestmark = pytest.mark.filterwarnings("ignore::bayesmoe.DataWarning")

STEPS = pd.DataFrame({"step": range(10)})


def counts(slope, size=4000, seed=0):
    rng = np.random.default_rng(seed)
    step = rng.integers(10, size=size)
    return pd.DataFrame({"step": step, "n": rng.poisson(0.5 * np.exp(slope * (step - 4.5)))})


def poisson(formula="mo(step)"):
    return bm.MixtureOfExperts({"n": bm.Poisson(formula)})


def log_curves(result):
    """Each draw's log premiums, (draws, steps)."""
    return np.log(result.premium(STEPS, draws=True).to_numpy()).reshape(-1, len(STEPS))


def goes_one_way(curves):
    steps = np.diff(curves)
    return np.all((steps >= -1e-12).all(-1) | (steps <= 1e-12).all(-1))


def test_reversing_the_column_reverses_the_curve():
    rows = counts(-0.15)
    falling = poisson().fit(rows).premium(STEPS)["estimate"].to_numpy()
    rising = poisson().fit(rows.assign(step=9 - rows["step"])).premium(STEPS)["estimate"]
    np.testing.assert_allclose(falling, 0.5 * np.exp(-0.15 * (STEPS["step"] - 4.5)), rtol=0.12)
    np.testing.assert_allclose(rising, falling[::-1], rtol=1e-3)


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_the_direction_is_as_unsure_as_the_data(method):
    # Every step has the same counts, so by symmetry each direction has a chance of a half.
    rows = pd.DataFrame({"step": np.arange(1000) % 10, "n": np.arange(1000) // 10 % 2})
    curves = log_curves(quietly(poisson().fit(rows).sample, 300, chains=2, method=method, seed=0))
    assert goes_one_way(curves)
    assert np.mean(curves[:, -1] > curves[:, 0]) == pytest.approx(0.5, abs=0.12)


def test_each_part_of_each_peril_has_its_own_direction():
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"id": range(6000), "step": rng.integers(10, size=6000)})
    policies["years"] = rng.uniform(0.5, 1, 6000)
    slopes = {"fire": (0.12, -0.08), "theft": (-0.12, 0.08)}
    claims = []
    for peril, (of_rate, of_size) in slopes.items():
        rates = 0.4 * policies["years"] * np.exp(of_rate * (policies["step"] - 4.5))
        owners = np.repeat(policies["id"].to_numpy(), rng.poisson(rates))
        paid = rng.gamma(3, 500 * np.exp(of_size * policies["step"].to_numpy()[owners]))
        claims.append(pd.DataFrame({"id": owners, "peril": peril, "paid": paid}))
    model = bm.AutoModel("mo(step)", amount="paid", exposure="years", peril="peril")
    fit = quietly(model.fit, policies, pd.concat(claims, ignore_index=True), "id", seed=0)
    for peril, truths in slopes.items():
        for part, slope in zip(fit.parts[peril].parts.values(), truths, strict=True):
            low, high = part.premium(pd.DataFrame({"step": [0, 9], "years": 1.0}))["estimate"]
            assert np.log(high / low) == pytest.approx(9 * slope, abs=0.25)


@pytest.mark.parametrize("slopes", [(0, -0.25, -0.5), (0, 0, 0.3)])
def test_the_classes_of_a_gate_go_one_way_together(slopes):
    rng = np.random.default_rng(0)
    step = rng.integers(10, size=1500)
    chances = special.softmax(np.outer(STEPS["step"] - 4.5, slopes), axis=1)
    means = np.array([1.0, 5.0, 25.0])
    paid = rng.gamma(20, rng.multinomial(1, chances[step]) @ means / 20)
    rows = pd.DataFrame({"step": step, "paid": paid})
    fit = bm.LRMoE({"paid": bm.Gamma()}, "mo(step)", 3).fit(rows, seed=0)
    premiums = fit.premium(STEPS)["estimate"]
    np.testing.assert_allclose(premiums, chances @ means, rtol=0.2)
    assert goes_one_way(log_curves(quietly(fit.sample, 50, chains=1, method="laplace", seed=0)))
    rebuilt = fit.model.with_params(fit.params, rows)
    np.testing.assert_allclose(rebuilt.premium(STEPS)["estimate"], premiums)


def opposed_classes():
    """Amounts of three classes, of which the first rises, the next is flat, and the last falls."""
    rng = np.random.default_rng(0)
    step, kind = rng.integers(10, size=600), rng.integers(3, size=600)
    means = 8.0**kind * np.exp(0.05 * (1 - kind) * step)
    return pd.DataFrame({"step": step, "paid": rng.gamma(20, means / 20)})


def test_classes_with_their_own_curves_share_a_direction():
    model = bm.MixtureOfExperts({"paid": bm.Gamma("mo(step)")}, classes=3)
    fit = quietly(model.fit, opposed_classes(), seed=0)
    leaf = estimate_of(fit)
    ((predictor, placed),) = leaf.layout.placed
    thetas = np.random.default_rng(0).normal(size=(50, leaf.layout.size))
    effects = cell_effects(predictor, placed, np.vstack([leaf.mode, thetas]))
    steps = np.diff(effects[..., :-1]).reshape(len(effects), -1)
    assert np.all((steps >= -1e-12).all(1) | (steps <= 1e-12).all(1))


def test_the_information_of_coupled_classes_is_that_of_the_rows_scores():
    rows = opposed_classes()
    model = bm.MixtureOfExperts({"paid": bm.Gamma("mo(step)")}, "mo(step)", 3)
    leaf = estimate_of(quietly(model.fit, rows, seed=0))
    layout = leaf.layout
    coupled = np.concatenate([placed.entries.ravel() for _, placed in layout.placed])
    theta = leaf.mode.copy()
    step = np.zeros(layout.size)
    theta[coupled], step[coupled] = np.random.default_rng(0).normal(0, 0.3, (2, len(coupled)))
    ahead, behind = (
        model.with_params(to_params(layout, theta + size * step), rows).log_density(rows)
        for size in (1e-5, -1e-5)
    )
    free = np.ones(layout.size, bool)
    information = leaf.require_training().local.information(theta, free, blend=1.0)
    along = step[information.entries]
    expected = np.sum(((ahead - behind) / 2e-5) ** 2)
    assert along @ information.dense @ along == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("term", ["mo(step)", "mo(step, 'up')"])
def test_the_jacobian_of_several_sets_is_the_slope_of_their_effects(term):
    rows = counts(0.1, size=500)
    rows["step"] = rows["step"].mask(rows.index < 50)
    ((_, placed),) = estimate_of(poisson(term).fit(rows)).layout.placed
    point = np.random.default_rng(0).normal(size=(3, placed.term.size))
    nudges = 1e-6 * np.eye(point.size).reshape(-1, *point.shape)
    slopes = (placed.term.effects(point + nudges) - placed.term.effects(point - nudges)) / 2e-6
    np.testing.assert_allclose(placed.term.jacobian(point), np.moveaxis(slopes, 0, -1), atol=1e-7)


@pytest.mark.parametrize("term", ["mo(step)", "mo(step, 'down')"])
@pytest.mark.parametrize("values", [1, 2, 3, 10])
def test_the_gradient_is_right_and_is_replayed(term, values):
    rows = counts(-0.15, size=500)
    rows["step"] = (rows["step"] % values).mask(rows.index < 50)
    leaf = estimate_of(poisson(term).fit(rows))
    target = whitened(Objective.of(leaf.require_training().local), leaf.mode)
    density = target.density
    assert isinstance(density, Replay)
    z = np.random.default_rng(0).normal(size=target.size)
    nudges = 1e-5 * np.eye(target.size)
    slopes = [(density(z + nudge)[0] - density(z - nudge)[0]) / 2e-5 for nudge in nudges]
    np.testing.assert_allclose(density(z)[1], slopes, rtol=1e-4, atol=1e-5)


def test_a_learnt_direction_is_saved(tmp_path):
    fit = poisson().fit(counts(-0.15))
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bm.load(tmp_path / "fit.nc").premium(STEPS), fit.premium(STEPS))


@pytest.mark.parametrize("slope", [-0.15, 0.0])
def test_a_posteriors_tariff_is_monotone_even_if_its_direction_is_unsure(slope):
    drawn = quietly(poisson().fit(counts(slope, size=600)).sample, 100, method="laplace", seed=0)
    relativities = quietly(drawn.tariff).tables["step"]["relativity"].to_numpy()
    assert goes_one_way(relativities)
