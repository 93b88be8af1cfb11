import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import special

from bayesmoe.numerics.vectorised import normalise


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=3), elements=st.floats(-2000, 2000)),
    st.integers(-2, 1),
)
def test_normalise_is_scipys(logs, axis):
    shares, totals = normalise(logs, axis)
    np.testing.assert_allclose(shares, special.softmax(logs, axis), rtol=1e-14, atol=1e-300)
    np.testing.assert_allclose(totals, special.logsumexp(logs, axis), rtol=1e-14, atol=1e-14)


def test_impossible_and_undefined_values():
    shares, totals = normalise(np.array([[-np.inf, -np.inf, np.nan], [-np.inf, 3.0, 0.0]]), 0)
    np.testing.assert_equal(totals, [-np.inf, 3, np.nan])
    np.testing.assert_equal(shares, [[np.nan, 0, np.nan], [np.nan, 1, np.nan]])
