"""What a sampled input does between its rows."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import Akima1DInterpolator, PPoly, make_interp_spline
from scipy.ndimage import maximum_filter1d

KINDS = ("held", "impulse", "smooth")
DEGREE = 5
# The spline replaces Akima's curve where its estimated error is below this share of the difference
# between the two. Near a step, a kink or noise, the two are of the same order.
SPLINE_ERROR = 0.05
# Where the curves are compared, as shares of an interval.
PROBES = np.array([0.2, 0.5, 0.8])

# From times of any shape to (*shape, columns).
Curve = Callable[[Any], np.ndarray]


def check_input_kinds(kinds: Any, inputs: Sequence[str]) -> dict[str, str]:
    """Return the kinds that were given, once each is known to be a kind, and of an input."""
    if kinds is None:
        return {}
    if not isinstance(kinds, Mapping):
        raise ValueError(
            f"input_kinds must be a dictionary such as {{'u': 'held'}}, not {kinds!r:.60}."
        )
    for name, kind in kinds.items():
        if name not in inputs:
            raise ValueError(
                f"input_kinds names {name!r:.60}, which is not among the inputs {list(inputs)}."
            )
        if not isinstance(kind, str) or kind not in KINDS:
            raise ValueError(
                f"The kind of {name!r} must be 'held', 'impulse' or 'smooth', not {kind!r:.60}."
            )
    return dict(kinds)


def interpolate_inputs(t: np.ndarray, u: np.ndarray, kinds: Iterable[str] | None = None) -> Curve:
    """Return the inputs (len(times), inputs) as a function of times, constant beyond both ends.

    A held input has a row's value from that row's time until the next. An impulse is 0, since
    it acts only at its rows. A smooth input passes through its samples, and where rows share a
    time, through their mean.

    Args:
        t: The times (rows,), which never go backwards.
        u: The samples (rows, inputs).
        kinds: The kind of each column in order, or `Equations.input_kinds`. By default, smooth.

    Example:
        >>> u = np.array([[0, 0, 0], [4, 4, 4]])
        >>> interpolate_inputs(np.array([0, 2]), u, ["held", "impulse", "smooth"])([1, 2])
        array([[0., 0., 2.],
               [4., 0., 4.]])
    """
    u = np.asarray(u, dtype=float).reshape(len(t), -1)
    if kinds is None:
        return _smooth(t, u)
    each = np.array(list(kinds.values() if isinstance(kinds, Mapping) else kinds), dtype=str)
    if len(each) != u.shape[1] or not set(each) <= set(KINDS):
        raise ValueError(f"Expected one of {KINDS} for each of {u.shape[1]} inputs, not {kinds}.")
    smooth, levels = each == "smooth", np.where(each == "held", u, 0.0)
    curve = _smooth(t, u[:, smooth])

    def inputs(times: Any) -> np.ndarray:
        values = levels.take(np.searchsorted(t, times, side="right") - 1, axis=0, mode="clip")
        values[..., smooth] = curve(times)
        return values

    return curve if smooth.all() else inputs


def _smooth(t: np.ndarray, u: np.ndarray) -> Curve:
    """Modified Akima interpolation, which does not ring, or a spline where that is better."""
    knots, first, counts = np.unique(t, return_index=True, return_counts=True)
    values = np.add.reduceat(u, first) / counts[:, None]
    if len(knots) == 1 or values.size == 0:
        return lambda times: values[np.zeros(np.shape(times), dtype=int)]
    # SciPy takes slopes below 1e-9 of the largest, in any column, for flat.
    size = np.abs(values).max(axis=0) + np.finfo(float).tiny
    if len(knots) == 2:
        curve = make_interp_spline(knots, values / size, k=1)
    else:
        curve = Akima1DInterpolator(knots, values / size, method="makima")
    if len(knots) > DEGREE + 2:
        curve = _with_spline(curve, values / size)
    return lambda times: size * curve(np.minimum(np.maximum(times, knots[0]), knots[-1]))


def _with_spline(akima: PPoly, values: np.ndarray) -> PPoly:
    """Put a quintic spline in place of Akima's cubic in the intervals where samples are smooth.

    There the spline of the next odd degree agrees with it, so their gap estimates its error.
    """
    knots = akima.x
    try:
        spline, finer = (make_interp_spline(knots, values, k=k) for k in (DEGREE, DEGREE + 2))
    except np.linalg.LinAlgError:  # Some times differ only by rounding.
        return akima
    probes = knots[:-1] + np.outer(PROBES, np.diff(knots))
    probed = spline(probes)
    error, change = (np.abs(other(probes) - probed).max(axis=0) for other in (finer, akima))
    # Two curves can agree in one interval by chance, so its neighbours are checked too.
    error_nearby, change_nearby = maximum_filter1d([error, change], size=5, axis=1)
    better = (error < change) & (error_nearby < SPLINE_ERROR * change_nearby)
    quintics = [spline(knots[:-1], nu) / math.factorial(nu) for nu in range(DEGREE, -1, -1)]
    cubics = np.pad(akima.c, [(DEGREE - 3, 0), (0, 0), (0, 0)])
    return PPoly(np.where(better, quintics, cubics), knots)
