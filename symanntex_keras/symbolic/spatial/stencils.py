"""Finite differences as sparse matrices, for any derivative, any places and each kind of end.

An end is one of these:

- "periodic": the last place is followed by the first. Both ends must be so.
- "no-flux": the field is mirrored there, so that its odd derivatives are 0.
- "given": the field's value there is known. Its even derivatives are taken to be 0 there, which
  matters only to derivatives beyond the second.
- "open": nothing is known, and the differences are one-sided.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse

# The kinds of the low end and of the high end.
Ends = tuple[str, str]

OPEN: Ends = ("open", "open")
PERIODIC: Ends = ("periodic", "periodic")


def derivative_matrix(
    places: np.ndarray, order: int, ends: Ends = OPEN, accuracy: int = 2
) -> sparse.csr_array:
    """The matrix (places, places) that takes a field's values to one of its derivatives.

    Args:
        places: Rising numbers (places,), at least `order + accuracy` of them.
        order: Which derivative. 0 gives the identity.
        ends: What is known at each end.
        accuracy: An even number. The error falls as this power of the spacing, if that varies
            smoothly. Beside a mirrored end that holds only for a field with that symmetry.

    Example:
        >>> x = np.array([0.0, 1.0, 3.0, 4.0])
        >>> (derivative_matrix(x, 1) @ x**2).round(9) + 0
        array([0., 2., 6., 8.])
    """
    count = len(places)
    if order == 0:
        return sparse.eye_array(count, format="csr")
    reach = (order + accuracy - 1) // 2
    extended, extension, own = _extend(places, ends, reach)
    centred = (own >= reach) & (own < len(extended) - reach)
    matrix = sparse.csr_array((count, len(extended)))
    # A lopsided stencil gains no order from symmetry, so an even derivative needs one more place.
    for rows, width in ((centred, 2 * reach + 1), (~centred, order + accuracy)):
        first = np.clip(own[rows] - reach, 0, len(extended) - width)
        columns = first[:, None] + np.arange(width)
        weights = difference_weights(extended[columns] - places[rows, None], order)
        cells = np.repeat(np.flatnonzero(rows), width), columns.ravel()
        matrix += sparse.csr_array((weights.ravel(), cells), shape=matrix.shape)
    return matrix @ extension


def grid_matrix(matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """One matrix an axis, as the matrix that acts on a whole field flattened by `ravel`."""
    return reduce(lambda first, second: sparse.kron(first, second, format="csr"), matrices)


def difference_weights(offsets: np.ndarray, order: int) -> np.ndarray:
    """The weights (stencils, width) that give a derivative at 0 from values at these offsets."""
    size = np.abs(offsets).max(axis=1, keepdims=True)
    powers = np.arange(offsets.shape[1])
    vandermonde = (offsets / size)[:, None, :] ** powers[:, None]
    return np.linalg.solve(vandermonde, math.factorial(order) * (powers == order)) / size**order


def subdivided(places: np.ndarray, factor: int) -> np.ndarray:
    """The places with each gap cut into so many."""
    count = len(places)
    return np.interp(np.arange((count - 1) * factor + 1) / factor, np.arange(count), places)


def period(places: np.ndarray) -> float:
    """The length of a periodic axis. The gap that closes it is the mean of those beside it."""
    gaps = np.diff(places)
    return float(places[-1] - places[0] + (gaps[0] + gaps[-1]) / 2)


def _extend(
    places: np.ndarray, ends: Ends, reach: int
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """The places with ghosts beyond the ends, the matrix of their values, and the real ones."""
    identity = sparse.eye_array(len(places), format="csr")

    def ghosts(kind: str, edge: int, inside: slice, far: slice, side: int) -> tuple:
        if kind == "open":
            return places[:0], identity[:0]
        if kind == "periodic":
            return places[far] + side * period(places), identity[far]
        mirrored = identity[inside]
        values = mirrored if kind == "no-flux" else 2 * identity[[edge] * reach] - mirrored
        return 2 * places[edge] - places[inside], values

    low = ghosts(ends[0], 0, slice(reach, 0, -1), slice(-reach, None), -1)
    high = ghosts(ends[1], -1, slice(-2, -2 - reach, -1), slice(reach), 1)
    extended, matrices = zip(low, (places, identity), high, strict=True)
    own = len(low[0]) + np.arange(len(places))
    return np.concatenate(extended), sparse.vstack(matrices, format="csr"), own
