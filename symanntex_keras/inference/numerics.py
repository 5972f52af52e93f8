"""Shared linear algebra, and the thread and warning settings under which a fit runs.

LAPACK is called directly where SciPy's wrappers would cost more than these small problems do.
Arrays of shape (steps, a few) are kept in Fortran's order, so that NumPy loops over the long axis.
"""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

# Residuals below this share of the signal are rounding errors.
PRECISION = 1e-9
# Directions that are this much weaker than the strongest count as absent.
RANK_TOLERANCE = 1e-10
# From this many states, BLAS multiplies a step's matrices faster than a plain loop does.
MANY_STATES = 8
# During a fit, garbage is collected after this many allocations, and not after Python's 700.
COLLECTION_THRESHOLD = 1_000_000

# Finding the loaded libraries takes milliseconds, so it is done once.
_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded() -> Iterator[None]:
    """One BLAS thread, rare garbage collection, and no warnings about expected overflows.

    The matrices are too small to gain from threads, and sums split among threads would make the
    equations depend on `n_jobs`. A search makes millions of tuples and hardly any cycles.
    """
    usual = gc.get_threshold()
    # Only the outermost call changes the threshold, even among threads. Zero means never.
    raised = 0 < usual[0] < COLLECTION_THRESHOLD
    if raised:
        gc.set_threshold(COLLECTION_THRESHOLD)
    try:
        with _controller().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            yield
    finally:
        if raised:
            gc.set_threshold(*usual)


def cholesky(band: np.ndarray) -> np.ndarray:
    """The factor of a matrix in lower banded layout. Raises FloatingPointError if it has none."""
    factor, failed = lapack.dpbtrf(band, lower=1)
    if failed:
        raise FloatingPointError
    return factor


def take_rows(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`array[rows]`, in Fortran's order."""
    return array.T.take(rows, axis=-1).T


def qr_triangle(columns: np.ndarray) -> np.ndarray:
    """R of the QR decomposition of `columns.T`, for `columns` of shape (k, rows)."""
    size = min(columns.shape)
    factored = lapack.dgeqrf(columns.T, 64 * len(columns))[0]
    return factored[:size] * _upper(size, len(columns))


@lru_cache(maxsize=64)
def _upper(height: int, width: int) -> np.ndarray:
    return np.triu(np.ones((height, width)))


def whiten(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve by a banded Cholesky factor, overwriting columns of shape (k, ...)."""
    flat = columns.reshape(len(columns), factor.shape[1])
    return lapack.dtbtrs(factor, flat.T, uplo="L", overwrite_b=1)[0].T if len(flat) else flat


def stepwise_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix product at each step, of (steps, a, b) and (steps, b, c)."""
    if left.shape[2] == 1:
        return np.multiply(left, right, order="F")
    if left.shape[2] < MANY_STATES:
        return np.einsum("kab,kbc->kac", left, right, order="F")
    return np.ascontiguousarray(left) @ np.ascontiguousarray(right)


def inverse_root(columns: np.ndarray) -> np.ndarray:
    """W (k, rank) such that `W.T @ columns` has orthonormal rows, for `columns` (k, rows).

    If `columns` is a transposed Jacobian, `W @ W.T` is the covariance of the least-squares fit.
    """
    if not columns.size:
        return np.zeros((len(columns), 0))
    triangle = qr_triangle(columns)
    lengths = np.sqrt(np.einsum("ij,ij->j", triangle, triangle))
    if not math.isfinite(lengths.sum()):
        raise FloatingPointError
    lengths[lengths == 0] = 1.0
    triangle /= lengths
    if len(triangle) == len(columns):
        inverse, singular = lapack.dtrtri(triangle)
        if not singular and np.abs(inverse).sum() * RANK_TOLERANCE < 1:
            return inverse / lengths[:, None]
    _, strengths, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = strengths > RANK_TOLERANCE
    return directions[kept].T / strengths[kept] / lengths[:, None]


def local_maxima(values: np.ndarray) -> np.ndarray:
    """Their indices, without the ends. Importing scipy.signal for this would take half a second."""
    return 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
