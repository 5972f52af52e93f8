"""Random effects whiten as the dense covariance that they stand for does."""

import numpy as np
import pytest

from symanntex_keras.inference.refit.mixed import RandomEffects


def test_the_blockwise_whitening_is_that_of_the_dense_covariance(random):
    runs, variances = np.repeat([0, 2, 3], [5, 3, 6]), np.array([0.4, 2.5])
    columns, defects = random.standard_normal((2, 14)), random.standard_normal(14)
    covariance = np.eye(14) + (columns.T * variances) @ columns * (runs[:, None] == runs)
    weights = np.linalg.solve(covariance, defects)

    effects = RandomEffects(columns, variances, runs)
    whitened = effects.whiten(defects[None])

    assert np.sum(whitened**2) == pytest.approx(defects @ weights)
    assert effects.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
    expected = variances[:, None] * (columns * weights) @ (runs[:, None] == np.arange(4))
    np.testing.assert_allclose(effects.offsets(whitened, 4)[0], expected, atol=1e-12)
