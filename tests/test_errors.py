import pandas as pd
import pytest

import bayesmoe as bm


def test_a_warning_from_a_fit_points_at_the_users_line():
    rows = pd.DataFrame({"n": [0, 1, 2, 1], "share": 0.25})
    with pytest.warns(bm.DataWarning, match="look like shares") as said:
        bm.MixtureOfExperts({"n": bm.Poisson()}).fit(rows, weights="share")
    assert said[0].filename == __file__
