"""The zero-inflated lognormal LRMoE as anyone would write it in PyMC, row by row in log space."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def log_likelihood(design, amounts, gate, zero, mu, sigma):
    logits = pt.dot(design, gate)
    logs = np.log(np.where(amounts > 0, amounts, 1.0))[:, None]
    claim = pt.log1p(-zero) + pm.logp(pm.Normal.dist(mu, sigma), logs) - logs
    experts = pt.switch((amounts > 0)[:, None], claim, pt.log(zero))
    return pt.sum(pt.logsumexp(pt.special.log_softmax(logits, axis=1) + experts, axis=1))


def model(design, amounts, classes, numeric):
    """Under bayesmoe's default priors. `numeric` marks the design's columns of numbers."""
    logs = np.log(amounts[amounts > 0])
    tied = np.unique_counts(logs).counts.max() / len(logs)
    with pm.Model() as plain:
        gate = pm.ZeroSumNormal("gate", 3, shape=(design.shape[1], classes))
        prior = pt.switch(
            np.array(numeric)[:, None], pm.logp(pm.StudentT.dist(3), gate), -(gate**2) / 2
        )
        pm.Potential(
            "slopes", pt.sum(prior[1:] + gate[1:] ** 2 / 18)
        )  # in place of that Normal(0, 3)
        zero = pm.Beta("zero", 1, 1, shape=classes)
        mu = pm.Normal("mu", logs.mean(), 2.5 * logs.std(), shape=classes)
        sigma = pm.LogNormal("sigma", np.log(logs.std()), 1.5, shape=classes)
        widths = (sigma / logs.std()) ** 2
        pm.Potential("walls", -pt.sum(0.04 * tied / widths + widths / 1.5**2))
        pm.Potential("likelihood", log_likelihood(design, amounts, gate, zero, mu, sigma))
    return plain
