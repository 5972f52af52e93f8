import pytest


@pytest.fixture(scope="session")
def assert_constants():
    """Assert that each named constant is within three of its errors, which are small beside it."""

    def assert_constants(estimator, precision=0.1, **truth):
        found = {constant.term: constant for constant in estimator.constants_}
        for name, value in truth.items():
            assert abs(found[name].value - value) < 3 * found[name].error, estimator.report()
            assert found[name].error < precision * abs(value), estimator.report()

    return assert_constants
