"""Linear algebra that every part of a fit shares, and the setting in which it runs.

LAPACK is called directly where SciPy's wrappers would cost more than these small problems do.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy.linalg import cholesky_banded, lapack
from threadpoolctl import ThreadpoolController

# Residuals below this share of the signal are rounding errors.
PRECISION = 1e-9
# Directions that are this much weaker than the strongest count as absent.
RANK_TOLERANCE = 1e-10

# Finding the loaded libraries takes milliseconds, so it is done once.
_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded() -> Iterator[None]:
    """One BLAS thread, and no warnings about the overflows that a search expects.

    The matrices are too small to gain from threads, and sums split among threads would make the
    equations depend on `n_jobs`.
    """
    with _controller().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def cholesky(band: np.ndarray) -> np.ndarray:
    """The factor of a matrix in lower banded layout. Raises FloatingPointError if it has none."""
    try:
        return cholesky_banded(band, lower=True, check_finite=False)
    except np.linalg.LinAlgError as error:
        raise FloatingPointError from error


def whiten(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve by a banded Cholesky factor, overwriting columns of shape (k, ...)."""
    flat = columns.reshape(len(columns), factor.shape[1])
    return lapack.dtbtrs(factor, flat.T, uplo="L", overwrite_b=1)[0].T if len(flat) else flat


def inverse_root(columns: np.ndarray) -> np.ndarray:
    """(k, rank): combinations of k columns, each a row here, that are orthonormal."""
    if not len(columns):
        return np.zeros((0, 0))
    triangle = np.triu(lapack.dgeqrf(columns.T)[0][: len(columns)])
    lengths = np.linalg.norm(triangle, axis=0) + 1e-300
    if not np.isfinite(lengths).all():
        raise FloatingPointError
    _, strengths, directions = np.linalg.svd(triangle / lengths, full_matrices=False)
    kept = strengths > RANK_TOLERANCE
    return directions[kept].T / strengths[kept] / np.where(lengths > 1e-300, lengths, 1)[:, None]
