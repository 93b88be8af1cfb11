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


def model(design, amounts, classes):
    with pm.Model() as plain:
        gate = pm.Normal(
            "gate",
            0,
            1 + 2 * (np.arange(design.shape[1]) == 0)[:, None],
            shape=(design.shape[1], classes),
        )
        zero = pm.Beta("zero", 1, 1, shape=classes)
        mu = pm.Normal("mu", 7, 3, shape=classes)
        sigma = pm.LogNormal("sigma", 0, 1.5, shape=classes)
        pm.Potential("likelihood", log_likelihood(design, amounts, gate, zero, mu, sigma))
    return plain
