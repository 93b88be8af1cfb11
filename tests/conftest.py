import os

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def motor():
    from tests.books import motor_book

    return motor_book(4000)


@pytest.fixture(scope="session")
def motor_fit(motor):
    from tests.books import motor_model

    return motor_model().fit(motor, seed=0)


@pytest.fixture(scope="session")
def motor_posterior(motor_fit):
    from tests.books import quietly

    return quietly(motor_fit.sample, 250, 150, 2, seed=0)
