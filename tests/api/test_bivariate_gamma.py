import pandas as pd
import pytest

import bayesmoe as bm
from bayesmoe.api.models.families import TYPES
from tests import studies
from tests.books import family_book
from tests.studies import PAIR, csv


@pytest.mark.parametrize(
    ("name", "optima"),
    [
        ("gatingsim", (-2079.377, -1968.397, -1873.647)),
        ("fullsim", (-2074.995, -1958.439, -1679.386)),
    ],
)
def test_reference_optima(name, optima):
    for kind, best in zip(("II", "CCC", "VCC"), optima):
        fit = studies.vcc().with_type(kind).fit(csv(name), method="mle", seed=0)
        assert best - 0.01 <= fit.loglik < best + 1


@pytest.mark.parametrize(("method", "highest_aic"), [("mle", 3323.35), ("map", 3345)])
def test_the_full_study(method, highest_aic):
    """The paper's AIC is 3323.35. The priors cost the posterior's mode 11 in log-likelihood."""
    data = csv("fullsim")
    fit = studies.vvc().fit(data, method=method, seed=0)
    assert fit.n_params == 24
    assert fit.aic <= highest_aic
    assert (
        bm.adjusted_rand_index(data["label"], fit.class_probabilities(data, PAIR).idxmax(axis=1))
        >= 0.95
    )


@pytest.mark.slow
def test_every_type_has_its_size_and_beats_those_nested_in_it():
    data = family_book("bivariate", 150)[1]
    largest = bm.BivariateGammaMoE(("u", "v"), "VVV", 2, gate="x", alpha="x", beta="x")
    sizes, within = {"I": 1, "C": 2, "E": 2, "V": 4}, {"I": "I", "C": "IC", "E": "IE", "V": "ICEV"}
    found = bm.select(largest, data, 2, types="all", method="mle", seed=0)
    fits = {fit.model.type: fit for fit in found.fits.values()}
    for kind in TYPES:
        gate = {"E": 0, "C": 1, "V": 2}[kind[0]] if len(kind) == 3 else 0
        assert fits[kind].n_params == gate + 3 * sizes[kind[-2]] + sizes[kind[-1]]
    for large, fit in fits.items():
        for small, nested in fits.items():
            gate = len(small) == 2 or (
                len(large) == 3 and "ECV".index(small[0]) <= "ECV".index(large[0])
            )
            if gate and small[-2] in within[large[-2]] and small[-1] in within[large[-1]]:
                assert fit.loglik >= nested.loglik - 0.01, (large, small)


def test_one_column_of_the_pair_can_be_given():
    truth, data = family_book("bivariate", 20)
    expected = truth.class_probabilities(data.assign(v=float("nan")), ["u", "v"])
    pd.testing.assert_frame_equal(
        truth.class_probabilities(data.drop(columns="v"), ["u"]), expected
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bm.BivariateGammaMoE(PAIR, "XYZ"), "II, EE, EI, IE, CCC"),
        (lambda: bm.BivariateGammaMoE(PAIR, "CCC", gate="w1"), "holds `gate` constant"),
        (lambda: bm.BivariateGammaMoE(PAIR, "CVC", alpha="w1", beta="w1"), "holds `beta` constant"),
        (lambda: bm.BivariateGammaMoE(PAIR, "CVC"), "give its formula"),
        (lambda: bm.BivariateGammaMoE(PAIR, "II", classes=2), "one class"),
        (
            lambda: bm.LRMoE({PAIR: bm.Response(bm.BivariateGamma(), censored="c")}),
            "cannot be censored",
        ),
        (
            lambda: bm.BivariateGammaMoE(PAIR, "II").fit(
                pd.DataFrame({"y1": [1, 2], "y2": [1, 0]})
            ),
            r"y2 is 0 in 1 row \(first: row 1\).*positive",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
