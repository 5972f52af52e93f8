"""Follow fields through time: finite differences in space, and a Runge-Kutta method in time."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import RK45, OdeSolver, Radau

from symanntex_keras.symbolic.drive import Drive
from symanntex_keras.symbolic.simulation import BLOW_UP, TOO_FAST, longest_step, stop_message
from symanntex_keras.symbolic.spatial import soundness
from symanntex_keras.symbolic.spatial.boundaries import Edges
from symanntex_keras.symbolic.spatial.grid import Grid

# Far below the error of the differences on any usual grid.
RELATIVE_TOLERANCE = 1e-7
# Relative to each field's size, so that units do not matter.
ABSOLUTE_TOLERANCE = 1e-9
# A field that starts at 0 is scaled by the size that it would reach in this share of the run.
GROWTH_SHARE = 1e-3
# The solver's errors can take a field this share of its size below 0.
UNDERSHOOT = 1e-5
# Progress is checked after each stretch of this many steps.
STRETCH_STEPS = 30
# The implicit method takes over where the explicit one would need more steps than this. In two
# dimensions factorizing costs more, so the limit grows as the root of the grid's width.
EXPLICIT_STEPS = 300
MAX_STEPS = 100_000
# A stretch has stalled if, at its pace, the run would take this many times the steps allowed.
STALL_RATIO = 10
# The run stops after this many stalled stretches in a row. A sharp start needs fewer.
MAX_STALLS = 20


def simulate_fields(grid: Grid, x0: Any, t: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Solve from the fields `x0`, and return (len(t), *grid.shape, fields)."""
    start = np.moveaxis(grid.check_fields(x0, "x0"), -1, 0)
    if not np.isfinite(start).all():
        raise ValueError("x0 must be finite at every place. Fill in its gaps.")
    soundness.refuse_open_ends(grid)
    with np.errstate(all="ignore"):
        run = _Run(grid, start, t, u)
        doubt = soundness.ill_posed(grid, run.columns(run.now, run.state), t[0])
        trouble = run.finish()
        fields = run.fields.reshape(len(t), *start.shape)
        if not doubt and ((coarse := soundness.too_coarse(grid, fields, t)) or trouble):
            # Equations can turn ill-posed on the way, and then no grid is fine enough.
            last = run.columns(run.now, run.state)
            doubt = soundness.ill_posed(grid, last, t[0] + run.now) or coarse
    for message in filter(None, [doubt, trouble and stop_message(t[0] + run.now, trouble)]):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return np.moveaxis(fields, 1, -1)


class _Run:
    """One solution in progress, from the time 0. Its state is the cells that are not given."""

    def __init__(self, grid: Grid, start: np.ndarray, t: np.ndarray, u: np.ndarray) -> None:
        self.grid, self.times = grid, t - t[0]
        self.edges = Edges(grid.boundary, start, self.times)
        self.given = self.edges.cells.reshape(len(start), -1)
        self.free = ~self.given
        self.drive, self.stage = Drive(grid.sides, start, t, u), 0
        self.now, self.state = 0.0, start[~self.edges.cells]
        self.fields = np.full((len(t), *self.free.shape), np.nan)
        self.done = int(np.searchsorted(self.times, 0.0, side="right"))
        self.fields[: self.done] = self._whole(self.now, self.state)
        driven = self.edges.moving or grid.sides.time or "smooth" in grid.sides.input_kinds.values()
        self.max_step = longest_step(self.times) if driven and self.times[-1] else np.inf
        self.solver: OdeSolver | None = None
        self.stiff = False
        self._end_stage()

    def finish(self) -> str | None:
        """Fill `fields`, and return what went wrong, if anything did."""
        patience = EXPLICIT_STEPS * np.sqrt(self.free[0].size / max(self.grid.shape))
        allowed, stalls = MAX_STEPS + STRETCH_STEPS * len(self.times), 0
        for _ in range(allowed // STRETCH_STEPS):
            before = self.now
            if not all(self._step() for _ in range(STRETCH_STEPS) if self.done < len(self.times)):
                return BLOW_UP
            if self.done == len(self.times):
                return None
            step = np.float64(self.now - before) / STRETCH_STEPS
            remaining = (self.times[-1] - self.now) / step
            if not self.stiff and remaining > patience and step < self.max_step / 2:
                self.stiff, self.solver = True, None
            stalls = stalls + 1 if remaining > STALL_RATIO * allowed else 0
            if stalls == MAX_STALLS:
                break
        return TOO_FAST

    def columns(self, now: float, state: np.ndarray) -> list:
        *inputs, time = self.drive.columns(now, self.free)[len(self.free) :]
        return self.grid.columns(self._whole(now, state), inputs, time)

    def _step(self) -> bool:
        # From a slope that is NaN, SciPy would look for its first step for ever.
        if not self.solver and not np.isfinite(self._slope(self.now, self.state)).all():
            return False
        solver = self.solver or self._new_solver()
        try:
            solver.step()
        except RuntimeError:  # The factorization has met a number that overflowed.
            return False
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return False
        self.solver, self.now, self.state = solver, solver.t, solver.y
        if self.now >= self.times[self.done]:
            curve, reached = solver.dense_output(), np.searchsorted(self.times, self.now, "right")
            for row in range(self.done, reached):
                self.fields[row] = self._whole(self.times[row], curve(self.times[row]))
            self.done = int(reached)
        if solver.status == "finished":
            self._end_stage()
        return True

    def _new_solver(self) -> OdeSolver:
        method, options = (Radau, {"jac": self._jacobian}) if self.stiff else (RK45, {})
        return method(
            self._slope,
            self.now,
            self.state,
            self.drive.ends[self.stage],
            rtol=RELATIVE_TOLERANCE,
            atol=ABSOLUTE_TOLERANCE * self.sizes,
            max_step=self.max_step,
            **options,
        )

    def _sizes(self) -> np.ndarray:
        """For each cell its field's largest magnitude or, if that is 0, what it might grow to."""
        columns = self.columns(self.now, self.state)
        sizes = np.maximum(np.abs(columns[: len(self.free)]).max(axis=1), self.edges.sizes)
        growth = np.abs(self.grid.rates(columns)).max(axis=1) * GROWTH_SHARE * self.times[-1]
        sizes = np.where(sizes > 0, sizes, growth)
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
        return np.repeat(sizes, self.free.sum(axis=1))

    def _end_stage(self) -> None:
        """Let the impulses arrive. The next stage then starts a solver of its own."""
        impulses = self.drive.impulses.get(self.stage, [])
        self.stage, self.solver = min(self.stage + 1, len(self.drive.ends) - 1), None
        self.drive.enter(self.stage)
        for row, column, amount in impulses:
            name = self.grid.sides.columns[column]
            slope = self.grid.slopes(self.columns(self.now, self.state), [name])[name]
            self.state = self.state + amount * slope[self.free]
            self.fields[row : self.done] = self._whole(self.now, self.state)
        self.sizes = self._sizes()

    def _whole(self, now: float, state: np.ndarray) -> np.ndarray:
        fields = np.empty(self.free.shape)
        fields[self.free], fields[self.given] = state, self.edges.at(now)
        return fields

    def _slope(self, now: float, state: np.ndarray) -> np.ndarray:
        slope = self.grid.rates(self.columns(now, state))[self.free]
        if np.isnan(slope).any():
            # Where a species has died out it is 0, not the solver's -1e-12, whose root is NaN.
            state = np.where((-UNDERSHOOT * self.sizes < state) & (state < 0), 0.0, state)
            slope = self.grid.rates(self.columns(now, state))[self.free]
        return slope

    def _jacobian(self, now: float, state: np.ndarray) -> sparse.csc_array:
        free = np.flatnonzero(self.free)
        return self.grid.jacobian(self.columns(now, state))[free][:, free].tocsc()
