import numpy as np

from symanntex_keras.inference.pipeline.projection import with_nuisance
from symanntex_keras.inference.search.regression import Regression


def test_nuisance_columns_leave_the_least_squares_residual_in_any_basis(random):
    columns, others = random.standard_normal((5, 40)), random.standard_normal((2, 40))
    regression = Regression(others, others[0], np.copy, 40)
    basis, nuisance = np.linalg.qr(columns.T)[0].T, columns[:3]
    left = others - np.linalg.lstsq(nuisance.T, others.T)[0].T @ nuisance
    for given in ([nuisance], [nuisance @ basis.T, basis]):
        reduced = with_nuisance(regression, *given)
        np.testing.assert_allclose(reduced.target, left[0], atol=1e-12)
        np.testing.assert_allclose(reduced.whiten(others), left, atol=1e-12)
        assert reduced.count == 37
