"""Every change of variables on the way to the sampler's z keeps the posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.sampling.laplace import rewhitened
from bayesmoe.inference.sampling.whitening import whitened
from tests.books import motor_book, motor_model


def loose_zeros():
    return motor_model(3, "age").fit(motor_book(600), seed=0)


def negative_binomial():
    counts = np.random.default_rng(0).negative_binomial(3, 0.7, 300)
    return bm.MixtureOfExperts({"n": bm.NegativeBinomial()}).fit(pd.DataFrame({"n": counts}))


@pytest.mark.parametrize("then", [lambda target: target, rewhitened])
@pytest.mark.parametrize("fitted", [loose_zeros, negative_binomial])
def test_the_density_of_z_is_that_of_theta_times_the_jacobian(fitted, then):
    leaf = estimate_of(fitted())
    objective = Objective.of(leaf.training.local)
    first = whitened(objective, leaf.mode)
    assert (first._ridge is not None) == (fitted is loose_zeros)
    target = then(first)

    def theta(z):
        return leaf.layout.centred(target.theta(z))

    gaps = []
    for z in np.random.default_rng(0).normal(size=(4, target.size)):
        value, gradient = target.density(z)
        differences = optimize.approx_fprime(z, lambda at: target(at)[0], 1e-7)
        np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-3)
        jacobian = optimize.approx_fprime(z, theta, 1e-7)
        gaps.append(
            value - objective(theta(z))[0] - np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2
        )
    assert np.ptp(gaps) < 1e-3
