import pandas as pd
import pytest

import bayesmoe as bm


def test_a_warning_from_a_fit_points_at_the_users_line():
    rows = pd.DataFrame({"n": [0, 1, 2, 1], "year": 2024})
    with pytest.warns(bm.DataWarning, match="has one value") as said:
        bm.MixtureOfExperts({"n": bm.Poisson("trend(year)")}).fit(rows)
    assert said[0].filename == __file__
