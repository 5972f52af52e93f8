"""How much each row should count, judged from the errors of a fit."""

import numpy as np
from scipy.optimize import nnls

# An error beyond this many standard deviations is weighted down, as in the paper's absolute loss.
OUTLIER_DEVIATIONS = 5.0
# No row's variance is below this share of the median, which a wrong fit could otherwise claim.
MIN_VARIANCE_SHARE = 0.1
# The rounds of the iteratively reweighted regression that fits the variances.
VARIANCE_ROUNDS = 3
# The median absolute value of a standard normal variable.
_MEDIAN = 0.6745


def row_weights(errors: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """One factor for each of the errors (rows,), which is about 1 for a typical row.

    Noise in x passes through the slopes (columns, rows) of the fit, so rows where a law is steep
    are the least certain. Their variance is fitted as a constant plus multiples of the squared
    slopes (the effective variance of Orear, 1982).
    """
    typical = np.median(np.abs(errors)) / _MEDIAN
    if not (0 < typical < np.inf and np.isfinite(errors).all()):
        return np.ones_like(errors)
    squares, variances = (errors / typical) ** 2, np.ones_like(errors)
    sources = np.vstack([variances, *(row**2 for row in slopes if np.isfinite(row**2).all())]).T
    for _ in range(VARIANCE_ROUNDS):
        shares = nnls(
            sources / variances[:, None], np.minimum(squares / variances, OUTLIER_DEVIATIONS**2)
        )[0]
        variances = sources @ shares
        variances = np.maximum(variances, MIN_VARIANCE_SHARE * np.median(variances) + 1e-12)
    return np.sqrt(np.median(variances) / np.maximum(variances, squares / OUTLIER_DEVIATIONS**2))
