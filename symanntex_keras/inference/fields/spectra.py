"""Smooth a field and differentiate it, by a Wiener filter on the smooth modes of each axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline, make_interp_spline

from symanntex_keras.inference.fields.condensing import (
    DIFFERENCES,
    MAX_PLACES,
    Window,
    differences,
    without_gaps,
)
from symanntex_keras.inference.fields.gridded import FEWEST_PLACES, FEWEST_TIMES, Field, transform
from symanntex_keras.symbolic.spatial.partials import MAX_ORDER
from symanntex_keras.symbolic.spatial.stencils import derivative_matrix

# A mode's power is averaged over a box of about this many modes.
POOLED_MODES = 26
# A mode holds signal if its power is this many times the noise's variance.
SIGNAL_RATIO = 2.0

# How often each axis is differentiated, time first.
Orders = tuple[int, ...]


class Axis:
    """The times, or the places along one axis of space.

    Attributes:
        modes: (places, places), orthonormal columns from the smoothest to the roughest.
        derivatives: By order, the matrix that differentiates a smooth field.
        stencils: The same by plain second-order differences, as far as the places allow.
    """

    def __init__(self, places: np.ndarray) -> None:
        self.places, order = places, min(DIFFERENCES, len(places) - 2)
        rough = np.linalg.svd(differences(places, order).toarray(), full_matrices=False)[2]
        centred = (places - places.mean()) / np.ptp(places)
        polynomials = np.linalg.qr(np.vander(centred, order, increasing=True))[0]
        self.modes = np.column_stack([polynomials, rough[::-1].T])
        curve = self.interpolant(7)
        self.derivatives = [curve(places, order) for order in range(MAX_ORDER + 1)]
        highest = min(MAX_ORDER, len(places) - 2)
        self.stencils = [derivative_matrix(places, n).toarray() for n in range(highest + 1)]

    def interpolant(self, degree: int) -> BSpline:
        """The spline through each column of the identity, of a lower degree on few places."""
        count = len(self.places)
        return make_interp_spline(self.places, np.eye(count), min(degree, max(count // 2 | 1, 3)))


@dataclass(frozen=True)
class Smoother:
    """The empirical Wiener filter of one window."""

    window: Window

    @cached_property
    def axes(self) -> list[Axis]:
        return list(map(Axis, self.window.field.axes))

    @cached_property
    def gains(self) -> np.ndarray:
        """(fields, *modes), the share of each mode that is signal, up to the last that has any."""
        window = self.window
        squares = transform([axis.modes.T for axis in self.axes], window.field.values) ** 2
        gains = np.zeros(squares.shape)
        for gain, own, noise in zip(gains, squares, window.noise / window.thinning, strict=True):
            box = np.ones(round(POOLED_MODES ** (1 / own.ndim))) / round(
                POOLED_MODES ** (1 / own.ndim)
            )
            # A running mean would carry the rounding errors of the first modes to the last.
            for axis in range(own.ndim):
                own = ndimage.correlate1d(own, box, axis)
            # A lone patch of rough modes is chance, and would ruin the higher derivatives.
            patches = ndimage.label(own > SIGNAL_RATIO * noise)[0]
            kept = (patches == patches.flat[0]) & (patches > 0)
            gain[kept] = 1 - noise / own[kept]
            gain.flat[0] = 1.0
        return gains[(slice(None), *(slice(each.max() + 1) for each in np.nonzero(gains)[1:]))]

    @property
    def bands(self) -> tuple[int, ...]:
        """How many modes of each axis hold signal."""
        return self.gains.shape[1:]

    @cached_property
    def _bases(self) -> list[list[np.ndarray]]:
        pairs = zip(self.axes, self.bands, strict=True)
        return [
            [matrix @ axis.modes[:, :band] for matrix in axis.derivatives] for axis, band in pairs
        ]

    def spectrum(self, values: np.ndarray) -> np.ndarray:
        """The filtered modes of values (fields, times, nx[, ny])."""
        return self.gains * transform([bases[0].T for bases in self._bases], values)

    def derivative(self, spectrum: np.ndarray, orders: Orders) -> np.ndarray:
        """Filtered modes (..., *modes) as a derivative on the grid."""
        return transform([bases[n] for bases, n in zip(self._bases, orders, strict=True)], spectrum)

    def truncation(self, spectrum: np.ndarray, orders: Orders) -> np.ndarray:
        """What plain differences on this grid get wrong of that derivative."""
        triples = zip(self.axes, self._bases, orders, strict=True)
        plain = transform([axis.stencils[n] @ bases[0] for axis, bases, n in triples], spectrum)
        return plain - self.derivative(spectrum, orders)


def denoised(field: Field, rate: int = 0) -> np.ndarray:
    """A whole field without noise or gaps, differentiated `rate` times along its first axis."""
    axis = int(np.argmax(field.values.shape[1:]))
    if (count := len(field.axes[axis])) > 2 * MAX_PLACES:
        halves = (field.take(axis, each) for each in (slice(count // 2), slice(count // 2, None)))
        return np.concatenate([denoised(half, rate) for half in halves], axis=axis + 1)
    if min(field.values.shape[1:]) < FEWEST_TIMES or max(field.values.shape[1:]) < FEWEST_PLACES:
        return np.where(np.isnan(field.values), np.nanmean(field.values), field.values)
    smoother = Smoother(window := without_gaps(field))
    orders = (rate, *[0] * (len(field.axes) - 1))
    return smoother.derivative(smoother.spectrum(window.field.values), orders)
