import pytest

from tests.formula import r_session


@pytest.fixture(scope="session")
def ask_r(fit_in_r):
    return r_session.ask_r
