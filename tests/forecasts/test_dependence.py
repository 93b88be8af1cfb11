import numpy as np
import pytest

from tests.books import family_book


@pytest.mark.parametrize(
    ("family", "names"),
    [("erlang", ["a", "b"]), ("generalised", ["n", "cost"]), ("bivariate", ["u", "v"])],
)
@pytest.mark.parametrize("overall", [False, True])
def test_dependence_agrees_with_simulation(family, names, overall):
    truth, data = family_book(family, 200)
    rows = data if overall else data.head(1)
    drawn = truth.simulate(rows.sample(400_000, replace=True, random_state=1), seed=1)
    x, y = (drawn[name].to_numpy(float) for name in names)
    x_order = np.sign(x - np.roll(x, 1))
    y_order = np.sign(y - np.roll(y, 1))
    expected = {
        "correlation": np.corrcoef(x, y)[0, 1],
        "kendall": np.mean(x_order * y_order),
        "spearman": 3 * np.mean(x_order * np.sign(y - np.roll(y, 2))),
    }
    for measure, value in expected.items():
        found = truth.dependence(rows, names, measure, overall=overall).iloc[0, 0]
        assert found == pytest.approx(value, abs=0.012), measure
    covariance = truth.dependence(rows, names, "covariance", overall=overall).iloc[0, 0]
    assert covariance == pytest.approx(np.cov(x, y)[0, 1], rel=0.02)
