"""Prepare a measured field for fitting: estimate its noise, fill gaps, thin and crop it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.linalg import LinearOperator, cg, splu

from symanntex_keras.inference.fields.gridded import Field, along
from symanntex_keras.symbolic.spatial.stencils import difference_weights

# Differences of this order leave little of a resolved field but its noise.
DIFFERENCES = 4
# The noise may vary, so each cell's level is averaged over about this many neighbours.
NEIGHBOURS = 500
# No cell's variance is taken to be below this share of the mean.
MIN_VARIANCE_SHARE = 0.1
# The noise is at least this share of the field's spread, to allow for a solver's error.
SOLVER_ERROR = 1e-6
# Filled gaps reuse their neighbours' noise, so the variance is divided by the local share of
# measured cells to this power.
GAP_POWER = 1.5
FILLING_STEPS = 60
# A spike differs from its neighbours' mean by this many times the noise plus the local step.
SPIKE_RATIO = 4.0
# An axis is thinned while there are more cells than this, if that loses nothing but noise.
ENOUGH_CELLS = 35_000
# Each thinning keeps this share of an axis's places.
KEPT_SHARE = 0.6
# It is allowed if a spline with this share of the kept places still fits the field.
SPLINE_SHARE = 0.7
# Such a spline fits if its residual variance is at most this multiple of the noise's.
MAX_RESIDUAL_RATIO = 1.1
# An axis keeps at least this many places, which is enough for a fourth derivative.
MIN_PLACES = 20
# A field with more cells than this is cropped to the part in which it changes most.
MAX_CELLS = 50_000
# An axis with more places than this is cropped likewise.
MAX_PLACES = 500
# The test functions that it takes to resolve each half wavelength.
TESTS_BY_HALF_WAVE = 1.2
DEGREE = 5


class Window(NamedTuple):
    """The part of a run that is fitted.

    Attributes:
        field: With no value missing.
        variance: That of each of its values, which is large in what was a gap.
        noise: (fields,), the mean variance of a value that was measured.
        spikes: How many lone values were set aside.
        thinning: How many measured cells each of its cells stands for.
    """

    field: Field
    variance: np.ndarray
    noise: np.ndarray
    spikes: int
    thinning: float = 1.0

    def take(self, axis: int, kept: np.ndarray | slice) -> "Window":
        variance = Field(self.field.axes, self.variance).take(axis, kept).values
        return self._replace(field=self.field.take(axis, kept), variance=variance)


def condense(field: Field, runs: int, tests: int) -> Window:
    """Reduce one of `runs` runs to its share of the cells, and to what `tests` can resolve."""
    window = without_gaps(field)
    open_axes = set(range(len(field.axes)))
    while open_axes and window.variance[0].size > ENOUGH_CELLS / runs:
        axis = max(sorted(open_axes), key=lambda axis: len(window.field.axes[axis]))
        if thinner := _thinned(window, axis):
            window = thinner
        else:
            open_axes.remove(axis)
    most = max(MAX_CELLS / runs, MIN_PLACES ** len(field.axes))
    while window.variance[0].size > most or max(window.variance.shape) > MAX_PLACES:
        window = _cropped(window, int(np.argmax(window.variance.shape[1:])))
    while (needed := _tests_needed(window)).prod() > tests:
        needed *= np.array(window.variance.shape[1:]) > MIN_PLACES
        if not needed.any():
            break
        window = _cropped(window, int(needed.argmax()))
    return window


def differences(places: np.ndarray, order: int) -> sparse.csr_array:
    """Divided differences (places - order, places), scaled to keep the variance of noise."""
    columns = np.arange(len(places) - order)[:, None] + np.arange(order + 1)
    weights = difference_weights(places[columns] - places[columns].mean(1, keepdims=True), order)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(columns)), order + 1)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())))


def without_gaps(field: Field) -> Window:
    """A whole field, with its noise measured and its gaps filled."""
    values, variance = np.empty((2, *field.values.shape))
    noise, spikes = np.empty(len(values)), 0
    for index, own in enumerate(field.values):
        local, roughness = _noise(own, field.axes)
        if (lone := _spikes(own, np.minimum(local, local.mean()))).any():
            own, spikes = np.where(lone, np.nan, own), spikes + int(lone.sum())
            local, roughness = _noise(own, field.axes)
        noise[index] = max(local.mean(), SOLVER_ERROR**2 * np.nanvar(own), 1e-200)
        values[index], variance[index] = own, np.maximum(local, MIN_VARIANCE_SHARE * noise[index])
        if (gaps := np.isnan(own)).any():
            _fill(values[index], gaps, field.axes, roughness)
            seen = ndimage.uniform_filter(1.0 - gaps, 5)
            variance[index] /= np.maximum(seen, 1e-3) ** GAP_POWER
    return Window(Field(field.axes, values), variance, noise, spikes)


def _noise(values: np.ndarray, axes: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's variance, from the smoothest axis, and each axis's mean squared difference."""
    for order in range(DIFFERENCES, 0, -1):
        means, best = np.full(len(axes), np.inf), None
        for axis, places in enumerate(axes):
            if len(places) > order + 1:
                squares = along(differences(places, order), values, axis) ** 2
                # With many gaps, few stretches are whole.
                if np.isfinite(squares).mean() > 0.1:
                    means[axis] = np.nanmean(squares)
                    best = (axis, squares) if means.argmin() == axis else best
        if best:
            break
    else:
        raise ValueError("Too many cells are missing to tell the field from its noise.")
    axis, squares = best
    sides = [(order // 2, order - order // 2) if i == axis else (0, 0) for i in range(len(axes))]
    squares = np.pad(squares, sides, constant_values=np.nan)
    seen, width = np.isfinite(squares), round(NEIGHBOURS ** (1 / len(axes)))
    # Where few neighbours were seen, the mean of all stands in.
    total = ndimage.uniform_filter(np.where(seen, squares, 0.0), width) + 0.01 * means[axis]
    return total / (ndimage.uniform_filter(1.0 * seen, width) + 0.01), means


def _spikes(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The cells that are far beyond both neighbours along every axis, and unlike them."""
    lone = np.ones(values.shape, bool)
    for axis in range(values.ndim):
        own, marks = np.moveaxis(values, axis, 0), np.moveaxis(lone, axis, 0)
        cells = np.nonzero(marks) if axis else (np.arange(len(own)),)
        place, rest = cells[0], cells[1:]
        # At an end, the two nearest cells stand in.
        before = own[(np.where(place > 0, place - 1, 2), *rest)]
        after = own[(np.where(place < len(own) - 1, place + 1, -3), *rest)]
        beyond = (
            np.abs(own[cells] - (before + after) / 2) - SPIKE_RATIO * np.abs(after - before) / 2
        )
        marks[cells] = beyond > SPIKE_RATIO * np.sqrt(np.moveaxis(variance, axis, 0)[cells])
    return lone


def _fill(values: np.ndarray, gaps: np.ndarray, axes: tuple, roughness: np.ndarray) -> None:
    """Give the gaps the values that make the field least rough, mostly along its smooth axes."""
    matrices = [differences(places, 3) for places in axes]
    weights = np.maximum((roughness.min() + 1e-300) / (roughness + 1e-300), 1e-3)

    def pull(whole: np.ndarray) -> Any:
        parts = enumerate(zip(matrices, weights, strict=True))
        return sum(along(weight * (m.T @ m), whole, axis)[gaps] for axis, (m, weight) in parts)

    def of_gaps(own: np.ndarray) -> np.ndarray:
        whole = np.zeros(gaps.shape)
        whole[gaps] = own
        return pull(whole)

    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    values[gaps] = values[tuple(index[gaps] for index in nearest)]
    operator = LinearOperator((int(gaps.sum()),) * 2, of_gaps, dtype=float)
    values[gaps] -= cg(operator, pull(values), rtol=1e-6, maxiter=FILLING_STEPS)[0]


def _thinned(window: Window, axis: int) -> Window | None:
    """The least-squares spline along an axis, at fewer places, or None if that loses signal."""
    places, values = window.field.axes[axis], window.field.values
    count = round(KEPT_SHARE * len(places))
    if count < MIN_PLACES:
        return None
    needed = round(SPLINE_SHARE * count)
    left = _spline(places, values, axis + 1, needed, places) - values
    left = np.mean(np.square(left, out=left), axis=tuple(range(1, left.ndim)))
    if np.any(
        left / (1 - needed / len(places)) > MAX_RESIDUAL_RATIO * window.noise / window.thinning
    ):
        return None
    # Places between the measured ones keep an even grid even.
    ratio, positions = len(places) / count, np.linspace(0, len(places) - 1, count)
    fewer = np.interp(positions, np.arange(len(places)), places)
    axes = tuple(fewer if i == axis else each for i, each in enumerate(window.field.axes))
    variance = window.take(axis, positions.round().astype(int)).variance / ratio
    field = Field(axes, _spline(places, values, axis + 1, count, fewer))
    return window._replace(field=field, variance=variance, thinning=window.thinning * ratio)


def _spline(
    places: np.ndarray, values: np.ndarray, axis: int, count: int, at: np.ndarray
) -> np.ndarray:
    """The least-squares spline with `count` coefficients along an axis, evaluated at `at`."""
    sites = np.interp(np.linspace(0, len(places) - 1, count), np.arange(len(places)), places)
    knots = make_interp_spline(sites, sites, DEGREE).t
    basis = BSpline.design_matrix(places, knots, DEGREE)
    moved = np.moveaxis(along(basis.T, values, axis), axis, 0)
    solved = splu((basis.T @ basis).tocsc()).solve(moved.reshape(count, -1)).reshape(moved.shape)
    return np.moveaxis(along(BSpline.design_matrix(at, knots, DEGREE), solved, 0), 0, axis)


def _tests_needed(window: Window) -> np.ndarray:
    """By axis, how many test functions it takes to follow the fields' usual waves."""
    values, noise = window.field.values, window.noise / window.thinning
    cells = tuple(range(1, values.ndim))
    spread = np.maximum(values.var(axis=cells) - noise, noise)
    steps = [np.mean(np.diff(values, axis=axis) ** 2, axis=cells) - 2 * noise for axis in cells]
    halves = np.sqrt(np.max(np.maximum(steps, 0) / spread, axis=1)) * values.shape[1:] / np.pi
    return TESTS_BY_HALF_WAVE * halves + 1


def _cropped(window: Window, axis: int) -> Window:
    """The stretch of an axis in which the fields change most."""
    values = window.field.values
    changes = np.diff(values, axis=1, append=values[:, -1:]) ** 2
    others = tuple(i + 1 for i in range(values.ndim - 1) if i != axis)
    activity = (changes.mean(axis=others) / window.noise[:, None]).sum(axis=0)
    count = round(0.8 * len(activity))
    first = int(np.convolve(activity, np.ones(count), "valid").argmax())
    return window.take(axis, slice(first, first + count))
