"""The shared linear algebra, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import find_peaks

from symanntex_keras.inference.numerics import inverse_root, local_maxima, stepwise_product


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 6), st.integers(0, 3), st.integers(1, 30), st.integers(0, 1000))
def test_the_inverse_root_gives_an_orthonormal_basis_at_any_rank_and_scale(rank, more, rows, seed):
    random = np.random.default_rng(seed)
    mixing = np.vstack([np.eye(rank), random.integers(-1, 2, (more, rank))])
    columns = mixing @ random.standard_normal((rank, rows))
    scaled = columns * 10.0 ** random.uniform(-8, 8, (rank + more, 1))
    basis = inverse_root(scaled).T @ scaled
    np.testing.assert_allclose(basis @ basis.T, np.eye(min(rank, rows)), atol=1e-8)
    np.testing.assert_allclose(columns @ basis.T @ basis, columns, atol=1e-8)


@pytest.mark.parametrize("states", [2, 12])
def test_the_stepwise_product_is_the_matrix_product_for_few_and_many_states(states):
    left, right = np.random.default_rng(0).standard_normal((2, 9, states, states))
    np.testing.assert_allclose(stepwise_product(np.asfortranarray(left), right), left @ right)


def test_local_maxima_are_those_of_scipy(random):
    values = random.standard_normal(200)
    np.testing.assert_array_equal(local_maxima(values), find_peaks(values)[0])
