"""A given form's fit depends on the form and the data alone."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

KNOWN = {"a": "-p*a", "b": "q*a - r*b*c", "c": "s*b - w*c"}
NAMES = np.array(list(KNOWN))


@pytest.fixture(scope="module")
def constants(fit, solve):
    """Values and errors from runs and columns in some order and units, converted back."""
    random, t = np.random.default_rng(0), np.linspace(0, 5, 15)

    def run(start, p):
        def field(_, z):
            return [-p * z[0], 0.8 * z[0] - 0.5 * z[1] * z[2], 0.7 * z[1] - 0.4 * z[2]]

        errors = random.standard_normal((15, 3))
        return solve(field, start, t) * np.exp(errors * [0.05, 0, 0]) + errors * [0, 0.02, 0.02]

    runs = [run([3, 1, 0.2], 0.7), run([2, 0.1, 1], 1.0), run([4, 2, 0.5], 1.3)]

    @cache
    def constants(order, columns, exponents):
        a, b, c, time = 10.0 ** np.array(exponents)
        x = [(runs[index] * [a, b, c])[:, columns] for index in order]
        names = NAMES[list(columns)].tolist()
        found = fit(x, t=[time * t] * 3, names=names, known={name: KNOWN[name] for name in names})
        units = np.array([1, b / a, 1 / c, c / b, 1]) / time
        return np.array([(each.value, each.error) for each in found.constants_]).T / units

    return constants


orders = st.permutations(range(3)).map(tuple)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(orders, orders, st.tuples(*[st.floats(-16, 16)] * 4))
def test_order_and_units_do_not_change_the_fit(constants, order, columns, exponents):
    values, errors = constants((0, 1, 2), (0, 1, 2), (0, 0, 0, 0))
    moved, moved_errors = constants(order, columns, exponents)
    np.testing.assert_allclose((moved - values) / errors, 0, atol=0.05)
    np.testing.assert_allclose(moved_errors, errors, rtol=0.02)
