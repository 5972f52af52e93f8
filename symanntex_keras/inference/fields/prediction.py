"""Simulate a measured field, with its start and its boundaries taken from the data."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import stdtrit

from symanntex_keras.inference.fields.condensing import DIFFERENCES, differences
from symanntex_keras.inference.fields.gridded import FEWEST_TIMES, Field, along
from symanntex_keras.inference.fields.spectra import denoised
from symanntex_keras.inference.findings import Forecast
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.symbolic.spatial.partials import partials_in
from symanntex_keras.symbolic.spatial.stencils import period, subdivided

# The fewest places along each axis of a simulation, by the number of axes.
PLACES = {1: 120, 2: 40}
# The number of nearby rows with which the start is smoothed.
NEARBY_ROWS = 40
# An axis can be periodic if the mean squared differences across its ends are at most this many
# times those beside them.
MAX_SEAM_RATIO = 3.0
# An end is flat if its slope is below this share of the field's usual one.
FLAT_SHARE = 0.3


def states_of(field: Field, order: int) -> np.ndarray:
    """(states, times, *places): the smoothed fields, and for the second order their rates."""
    if len(field.axes[0]) >= FEWEST_TIMES:
        return np.concatenate([denoised(field, rate) for rate in range(order)])
    if order == 2:
        raise ValueError(f"To know the fields' rates takes {FEWEST_TIMES} first rows or more.")
    rows = (denoised(Field(field.axes[1:], row)) for row in field.values.swapaxes(0, 1))
    return np.stack(list(rows), axis=1)


@dataclass(frozen=True)
class Replay:
    """Simulates equations over a measured run's times.

    Attributes:
        first: The row from which to start. The rows around it that were measured give the start.
        example: The measurements that show what kind of boundary there is.
    """

    equations: Equations
    field: Field
    first: int
    example: Field

    def run(self, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """(states, later times, *places), with this noise added to the measurements."""
        field = self.field._replace(values=self.field.values + noise)
        rows = np.flatnonzero(is_measured(field))
        rows = np.sort(rows[np.argsort(np.abs(rows - self.first))[:NEARBY_ROWS]])
        order = len(self.equations.names) // len(field.values)
        start = states_of(field.take(0, rows), order)[:, np.searchsorted(rows, self.first)]
        space = dict(zip(self.equations.space, (fine for fine, *_ in self._grids), strict=True))
        boundary = {name: self._ends(field, axis) for axis, name in enumerate(space, 1)}
        start = np.moveaxis(self._refined(start, range(1, len(field.axes))), 0, -1)
        run = self.equations.simulate(
            start, field.axes[0][self.first :], space=space, boundary=boundary
        )
        cells = np.ix_(np.arange(len(run)), *(back for *_, back in self._grids))
        return np.moveaxis(run[cells], -1, 0)

    def _ends(self, field: Field, axis: int) -> Any:
        if self._periods[axis - 1]:
            return "periodic"
        ends: list[Any] = []
        for side in (0, -1):
            others = field.axes[:axis] + field.axes[axis + 1 :]
            edge = Field(others, field.values.take(side, axis + 1))
            rows = np.flatnonzero(is_measured(edge))
            if len(rows) and rows[-1] > self.first:
                times, values = others[0][rows], states_of(edge.take(0, rows), 1)
                curve = make_interp_spline(times, values, 3 if len(rows) > 3 else 1, axis=1)
                values = curve(np.clip(others[0][self.first :], times[0], times[-1]))
                axes = [each for each in range(1, len(field.axes)) if each != axis]
                ends.append(np.moveaxis(self._refined(values, axes), 0, -1))
            else:
                ends.append("no-flux" if self._is_flat(axis, side) else "fixed")
        return tuple(ends)

    @cached_property
    def _slopes(self) -> list[np.ndarray]:
        """For each axis, the example's slopes at its two ends, as multiples of their usual size."""
        smooth, found = states_of(self.example, 1), []
        for axis, places in enumerate(self.example.axes[1:], 2):
            slopes = np.gradient(smooth, places, axis=axis, edge_order=2)
            ends = np.moveaxis(slopes, axis, 0)[[0, -1]].reshape(2, -1)
            found.append(ends / (np.sqrt(np.mean(slopes**2)) + 1e-300))
        return found

    def _is_flat(self, axis: int, side: int) -> bool:
        return bool(np.mean(self._slopes[axis - 1][side] ** 2) < FLAT_SHARE**2)

    @cached_property
    def _periods(self) -> list[float]:
        """For each axis, the length after which the field repeats itself, or 0."""
        equations, found = self.equations, []
        partials = partials_in(equations.sympy(), equations.names, equations.space)
        for axis, name in enumerate(equations.space, 1):
            places = self.example.axes[axis]
            lengths = [float(np.ptp(places)), period(places)]
            misses = [self._seam(axis, length) for length in lengths]
            # A field that is flat at both ends also looks periodic, and is taken to be so only if
            # the law has a third derivative. Otherwise the slopes at the two ends must be
            # correlated, as they are not between two walls.
            if self._is_flat(axis, 0) and self._is_flat(axis, -1):
                periodic = any(each.axes.count(name) == 3 for each in partials)
            else:
                low, high = self._slopes[axis - 1]
                periodic = 4 * low @ high > low @ low + high @ high
            periodic = periodic and min(misses) < MAX_SEAM_RATIO
            found.append(lengths[int(np.argmin(misses))] if periodic else 0.0)
        return found

    def _seam(self, axis: int, length: float) -> float:
        """How much rougher the field is across the ends of an axis than beside them."""
        places, values, n = self.example.axes[axis], self.example.values, DIFFERENCES
        last = len(places) - (places[0] + length <= places[-1] + 1e-9 * length)
        rows = np.r_[last - n - 1 : last, : n + 1]
        joined = np.r_[places[rows[: n + 1]] - length, places[: n + 1]]
        squares = along(differences(joined, n), values.take(rows, axis + 1), axis + 1) ** 2
        means = np.nanmean(np.moveaxis(squares, axis + 1, 0).reshape(n + 2, -1), axis=1)
        return float(
            np.nan_to_num(means[1:-1].max() / (means[[0, -1]].mean() + 1e-300), nan=np.inf)
        )

    @cached_property
    def _grids(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each axis: the fine places, their knots, and each measured place's index."""
        grids = []
        for places, length in zip(self.field.axes[1:], self._periods, strict=True):
            factor = math.ceil(PLACES[len(self._periods)] / len(places))
            is_open = length > np.ptp(places) * (1 + 1e-9)
            knots = np.append(places, places[0] + length) if is_open else places
            fine = subdivided(knots, factor)[: -1 if length else None]
            grids.append((fine, knots, factor * np.arange(len(places)) % len(fine)))
        return grids

    def _refined(self, values: np.ndarray, axes: Iterable[int]) -> np.ndarray:
        """Values whose last axes are these axes of space, on the fine places."""
        for place, axis in enumerate(axes := list(axes), values.ndim - len(axes)):
            (fine, knots, _), kind = self._grids[axis - 1], None
            if self._periods[axis - 1]:
                values, kind = values.take(np.r_[: len(knots) - 1, 0], place), "periodic"
            values = make_interp_spline(knots, values, 3, bc_type=kind, axis=place)(fine)
        return values


def is_measured(field: Field) -> np.ndarray:
    """(times,): the rows in which at least half of each field's usual cells have a value."""
    counts = np.isfinite(field.values).reshape(*field.values.shape[:2], -1).sum(axis=2)
    return np.all(2 * counts > counts.max(axis=1, keepdims=True), axis=0)


def simulated(equations: Equations, field: Field) -> np.ndarray:
    """(fields, times, *places): the equations' run from the first measured row."""
    if not (rows := is_measured(field)).any():
        raise ValueError("x has only NaN, so there is nothing to start from.")
    first, run = int(rows.argmax()), np.full(field.values.shape, np.nan)
    run[:, first:] = Replay(equations, field, first, field.take(0, rows)).run()[: len(run)]
    return run


def forecast(
    field: Field,
    fitted: Field,
    equations: Equations,
    draws: list[Equations],
    rivals: list[Equations],
    noise: np.ndarray,
    level: float,
) -> Forecast:
    """The smoothed first rows and the run that follows, within the band of other constants.

    Args:
        fitted: A run of the fit, whose boundaries stand in if the first rows are too few to tell.
        draws: The equations with constants from their posterior. Each also gets fresh noise.
        rivals: Other likely forms, whose runs the band takes in.
        noise: (fields,), its standard deviation.
    """
    if not (rows := is_measured(field))[0]:
        raise ValueError("x needs numbers in its first row, from which the forecast starts.")
    head = field.take(0, slice(count := int(np.append(rows, False).argmin())))
    alike = all(map(np.array_equal, fitted.axes[1:], field.axes[1:]))
    known = np.isfinite(fitted.values).any() and count < len(fitted.axes[0])
    replay = Replay(
        equations,
        field,
        count - 1,
        fitted.take(0, is_measured(fitted)) if alike and known else head,
    )
    order, random = len(equations.names) // len(field.values), np.random.default_rng(0)

    def course(own: Equations, size: np.ndarray) -> np.ndarray:
        extra = (size * random.standard_normal(field.values.shape).T).T
        first = states_of(head._replace(values=head.values + extra[:, :count]), order)
        return np.concatenate([first, replace(replay, equations=own).run(extra)[:, 1:]], axis=1)

    mean = course(equations, 0 * noise)
    with warnings.catch_warnings(action="ignore"):
        spread = np.sqrt(np.mean([(course(each, noise) - mean) ** 2 for each in draws], axis=0))
        others = [course(each, 0 * noise) for each in rivals]
    reach = stdtrit(len(draws), (1 + level) / 2) * np.nan_to_num(spread, nan=np.inf, posinf=np.inf)
    low, high = np.fmin.reduce([mean, *others]) - reach, np.fmax.reduce([mean, *others]) + reach
    return Forecast(*(np.moveaxis(each, 0, -1) for each in (mean, low, high)))
