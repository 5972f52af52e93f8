"""Reasons to doubt a simulated field: an ill-posed problem, or a grid too coarse for it."""

import numpy as np

from symanntex_keras.symbolic.spatial.grid import Grid
from symanntex_keras.symbolic.spatial.stencils import PERIODIC, derivative_matrix

# Growth is compared at these multiples of the grid's highest wavenumber, to see if it is unbounded.
WAVENUMBERS = (10.0, 100.0)
# In two dimensions they are tried in this many directions.
DIRECTIONS = 8
# The coefficients are frozen at no more than this many cells.
MAX_CELLS = 500
# Rounding can give an eigenvalue a real part of this share of the largest.
ROUNDING = 1e-7
# A grid is too coarse where a cubic through a cell's neighbours misses it by this share of the
# field's range. A sine wave reaches that at nine places a wavelength.
MAX_MISS = 0.02
# The share of a run in which a sharp start may smooth out.
SMOOTHING_SHARE = 0.1
# A range below this share of a field's size may be the solver's own error.
FLAT = 1e-4


def refuse_open_ends(grid: Grid) -> None:
    """Only an equation of first order in space can do without a condition at an end."""
    for partial in grid.sides.partials:
        for axis in partial.axes[1:]:
            if "open" in grid.boundary.ends(partial.field, axis):
                raise ValueError(
                    f"An equation with {partial.label} needs a condition at both ends of {axis}. "
                    "Make the open end 'no-flux', or give its values."
                )


def ill_posed(grid: Grid, columns: list, time: float) -> str | None:
    """A warning if the equations, linearized about these columns, have no stable solution."""
    slopes = grid.slopes(columns, [*grid.sides.states, *grid.matrices])
    coarser, finer = (_growth(grid, slopes, wavenumber) for wavenumber in WAVENUMBERS)
    if ((coarser > 0) & (finer > 2 * coarser)).any():
        return (
            f"The equations are ill-posed at t = {time:.6g}: the finer a ripple, the faster it "
            "grows, as with diffusion backwards in time. No grid gives a result to trust. "
            "Check the signs of the highest derivatives."
        )
    return _open_inflow(grid, slopes)


def too_coarse(grid: Grid, fields: np.ndarray, t: np.ndarray) -> str | None:
    """A warning if a run (times, fields, *shape) varies too sharply for its places."""
    rows = fields[np.isfinite(fields).reshape(len(fields), -1).all(axis=1)]
    pairs = {(partial.field, axis) for partial in grid.sides.partials for axis in partial.axes}
    for field, axis in sorted(pairs):
        values, number = rows[:, grid.sides.states.index(field)], grid.sides.space.index(axis)
        spread = max(np.ptp(values.reshape(len(rows), -1), axis=1).max(), FLAT * abs(values).max())
        periodic = grid.boundary.ends(field, axis) == PERIODIC
        values, places = np.moveaxis(values, number + 1, 0), grid.places[number]
        if periodic and _repeats_its_end(values[:, 0], places):
            return (
                f"The last place of {axis} seems to repeat the first, which makes the period one "
                "step too long. Leave it out, as np.linspace(..., endpoint=False) does."
            )
        misses = _misses(values, places, periodic).swapaxes(0, 1).reshape(len(rows), -1)
        worst = misses.max(axis=1, initial=0.0)
        # A sharp start is the caller's own, and does little harm if it soon smooths out.
        late = t[: len(rows) - 1] > t[0] + SMOOTHING_SHARE * (t[-1] - t[0])
        settled = int(np.argmax(np.append((np.diff(worst) > 0) | late, True)))
        row = settled + int(np.argmax(worst[settled:]))
        if len(rows) > 1 and worst[row] > MAX_MISS * spread:
            return (
                f"The grid is too coarse: at t = {t[row]:.6g}, {field} varies along {axis} too "
                "sharply for its places, so the result may be far off. Use more places. If that "
                "does not help, the solution has a shock, or the boundary does not suit it."
            )
    return None


def _growth(grid: Grid, slopes: dict[str, np.ndarray], wavenumber: float) -> np.ndarray:
    """How fast a plane wave grows, (directions, cells), with the coefficients frozen at a cell."""
    sides = grid.sides
    cells = slice(None, None, 1 + np.prod(grid.shape) // MAX_CELLS)
    angles = np.linspace(0, np.pi, DIRECTIONS if len(sides.space) > 1 else 1, endpoint=False)
    finest = np.array([[np.pi / np.diff(places).mean()] for places in grid.places])
    waves = 1j * wavenumber * finest * np.array([np.cos(angles), np.sin(angles)])[: len(finest)]
    own = np.stack([slopes[name][:, cells].T for name in sides.states], axis=-1)
    symbol = np.tile(own.astype(complex), (len(angles), 1, 1, 1))
    for partial in sides.partials:
        factor = np.prod([waves[sides.space.index(axis)] for axis in partial.axes], axis=0)
        column = sides.states.index(partial.field)
        symbol[..., column] += factor[:, None, None] * slopes[partial.label][:, cells].T
    eigenvalues = np.linalg.eigvals(np.nan_to_num(symbol))
    return eigenvalues.real.max(axis=-1) - ROUNDING * np.abs(eigenvalues).max(axis=-1)


def _open_inflow(grid: Grid, slopes: dict[str, np.ndarray]) -> str | None:
    for partial in grid.sides.partials:
        field, axis = partial.field, partial.axes[0]
        speeds = -slopes[partial.label][grid.sides.states.index(field)].reshape(grid.shape)
        low, *_, high = np.moveaxis(speeds, grid.sides.space.index(axis), 0)
        inward = zip(grid.boundary.ends(field, axis), (low, -high), ("low", "high"), strict=True)
        for kind, speed, side in inward:
            if kind == "open" and speed.max() > ROUNDING * np.abs(speeds).max():
                return (
                    f"The problem is ill-posed: {field} flows in at the {side} end of {axis}, "
                    "which is open. Give its values there."
                )
    return None


def _misses(values: np.ndarray, places: np.ndarray, periodic: bool) -> np.ndarray:
    """How far each value (places, ...) lies from the cubic through its four neighbours."""
    if len(places) < 5:
        return values[:0]
    fourth = derivative_matrix(places, 4, PERIODIC if periodic else ("no-flux", "no-flux"))
    misses = np.abs(fourth @ values.reshape(len(places), -1)) / fourth.diagonal()[:, None]
    return misses.reshape(values.shape)[slice(None) if periodic else slice(2, -2)]


def _repeats_its_end(values: np.ndarray, places: np.ndarray) -> bool:
    """Whether a periodic field closes far more smoothly without its last place."""
    if len(places) < 6 or np.abs(values[0] - values[-1]).max() > ROUNDING * np.ptp(values):
        return False
    whole, shorter = (_misses(values[:end], places[:end], True)[0].max() for end in (None, -1))
    return bool(whole > 4 * shorter + FLAT * np.ptp(values))
