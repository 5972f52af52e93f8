import pytest

from symanntex_keras.operators import OPERATORS


@pytest.fixture(autouse=True)
def forget_registered_operators():
    before = dict(OPERATORS)
    yield
    OPERATORS.clear()
    OPERATORS.update(before)
