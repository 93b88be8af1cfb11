import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from bayesmoe.data.claims.experience import Experience
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.likelihood.evaluation.kernel import Kernel
from tests import plain
from tests.books import motor_book, motor_model
from tests.studies import french, french_model, french_published_params


@given(
    classes=st.integers(1, 20),
    counts=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(0, 2)),
    scale=st.sampled_from([1.0, 50.0, 500.0]),
    whole=st.booleans(),
)
def test_the_kernel_is_a_log_space_sum(classes, counts, scale, whole):
    rng = np.random.default_rng(classes)
    policies = 300
    table_size = 7
    both_start, both_stop, tables = np.cumsum(counts).tolist()
    logs = rng.normal(0, scale, (classes, table_size * tables))
    table_starts = table_size * np.arange(tables)
    index = (rng.integers(table_size, size=(policies, tables)) + table_starts).astype(np.int32)
    index[0] = table_starts + table_size - 1  # the kernel takes its size from the last row in use
    weights = rng.integers(1, 40, policies) * (1.0 if whole else 0.37)

    expected_value = 0.0
    expected_gradient = np.zeros_like(logs)
    for sign, table_rows in ((1, index[:, :both_stop]), (-1, index[:, both_start:])):
        joint = logs[:, table_rows].sum(-1)
        expected_value += sign * weights @ special.logsumexp(joint, 0)
        for column in table_rows.T:
            np.add.at(expected_gradient.T, column, (sign * weights * special.softmax(joint, 0)).T)

    value, gradient = Kernel(index, weights, (0, both_start, both_stop, tables))(logs)
    assert value == pytest.approx(expected_value, rel=1e-11, abs=1e-8)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-8)


@pytest.mark.parametrize(("logits", "log_sigma"), [(1, 0), (500, 0), (1, -4), (500, -4)])
def test_value_and_gradient_equal_plain_pytensor(logits, log_sigma):
    """A sigma of e⁻⁴ puts densities near exp(−2,000) and below."""
    data = motor_book(400)
    training = Training.learn(motor_model(3), Experience.of(data))
    layout = training.layout
    rng = np.random.default_rng(0)
    theta = rng.normal(0, 0.3, layout.size)
    theta[layout.in_gate] = logits * rng.choice([-1, 1], layout.in_gate.sum())
    zero, mu, sigma = layout.components[0].free.values()
    theta[sigma.index] += log_sigma
    x = pt.dvector()
    linear = [part.centre + part.unit * x[part.index[:, 0]] for part in (zero, mu, sigma)]
    design = layout.gate.design.matrix(training.rows).T
    value = plain.log_likelihood(
        design,
        data["amount"].to_numpy(),
        x[layout.gate.index].T,
        pt.sigmoid(linear[0]),
        linear[1],
        pt.exp(linear[2]),
    )
    mode = pytensor.compile.get_mode("FAST_COMPILE").including(
        "canonicalize", "stabilize", "specialize"
    )
    expected = pytensor.function([x], [value, pt.grad(value, x)], mode=mode)(theta)
    found = training.local.evaluate(theta)
    assert found[0] == pytest.approx(expected[0], rel=1e-10)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-8, atol=1e-7)


def test_the_published_french_log_likelihood():
    fit = french_model().with_params(french_published_params(), french())
    assert fit.loglik == pytest.approx(-189_269.812, abs=1e-3)
    assert fit.n_params == 168


def test_long_tables_are_sharded_without_changing_the_sum(motor_fit):
    data = motor_book(60_000).assign(age=np.random.default_rng(0).uniform(18, 80, 60_000))
    fit = motor_fit.model.with_params(motor_fit.params, data)
    assert len(Training.learn(fit.model, Experience.of(data)).local.shards) > 1
    assert fit.loglik == pytest.approx(fit.log_density(data).sum(), rel=1e-12)
