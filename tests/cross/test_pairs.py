"""Every pair of features in some model. The benchmark `cross_check` runs more, and every check."""

import pytest

from tests.cross import checks
from tests.cross.cases import every_pair

QUICK = [case for case in every_pair() if case.quick]


@pytest.mark.parametrize("case", every_pair(), ids=str)
def test_a_model_agrees_with_scipy(case, tmp_path):
    checks.agrees_with_scipy(case, tmp_path)


@pytest.mark.parametrize("case", QUICK[::2], ids=str)
def test_a_fit_is_free_of_order_weights_and_units(case):
    checks.fits_alike(case)


@pytest.mark.parametrize("case", QUICK[:12:2], ids=str)
@pytest.mark.slow
def test_the_symbolic_model_is_the_fast_one(case):
    checks.symbolic_is_fast(case)
