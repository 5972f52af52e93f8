"""Follow equations through time, in a bounded number of steps."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy.integrate import LSODA

from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.drive import Drive, Impulse, RightSides
from symanntex_keras.symbolic.evaluation import Function, to_function

RELATIVE_TOLERANCE = 1e-10
# Relative to the size that each state has reached, so that units do not matter.
ABSOLUTE_TOLERANCE = 1e-13
# When a state outgrows its size by this factor, the solver restarts with new tolerances.
RESTART_RATIO = 100.0
# Enough for thousands of oscillations. A sampled input has a kink at every row.
MAX_STEPS = 500_000
STEPS_PER_ROW = 200
# Progress is checked after each stretch of this many steps, which outlasts a sharp transient.
STRETCH_STEPS = 2_000
# A stretch has stalled if, at its pace, the run would take this many times the steps allowed.
STALL_RATIO = 10
MAX_STALLS = 5
# Where `sign` chatters it becomes a ramp this wide, relative to its argument's size.
RAMP = 1e-8
# A step is no longer than a state's delay, unless the run would then take more steps than this.
MAX_DELAY_STEPS = 20_000
# The slope by an impulse is a central difference over this share of its amount.
IMPULSE_STEP = 2.0**-17

BLOW_UP = "the solution blows up, or leaves the region where the equations are real"
TOO_FAST = "the solution blows up, or changes too fast to follow for so long"


def iterate(
    functions: Sequence[Function], start: np.ndarray, t: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """Apply a map once for each row after the first, and return (len(t), states)."""
    states = np.full((len(t), len(start)), np.nan)
    states[0] = start
    for row in range(len(t) - 1):
        columns = [*states[row], *u[row], t[row]]
        with np.errstate(all="ignore"):
            following = [function(columns) for function in functions]
        if not np.isfinite(following).all():
            _warn(t[row], BLOW_UP)
            break
        states[row + 1] = following
    return states


def integrate(sides: RightSides, start: np.ndarray, t: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Solve differential equations, and return (len(t), states)."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # Its failures are reported below.
        run = _Run(sides, start, t, u)
        trouble = run.finish()
    if trouble:
        _warn(t[0] + run.now, trouble)
    return run.states


def stop_message(time: float, trouble: str) -> str:
    return f"The simulation stopped at t = {time:.12g}: {trouble}. Later rows are NaN."


def longest_step(times: np.ndarray) -> float:
    """The longest step allowed, so that a solver at rest cannot skip a pulse of an input."""
    span, usual = times[-1] - times[0], np.median(np.diff(np.unique(times)))
    return np.clip(usual, span / (10 * len(times) + 100), span / 100)


def _warn(time: float, trouble: str) -> None:
    warnings.warn(stop_message(time, trouble), RuntimeWarning, stacklevel=4)


def _terms_with(sides: RightSides, name: str) -> list[Function]:
    """Each right-hand side's terms in one variable. The rest would only add rounding to a slope."""
    symbol = tree.symbol(name)
    sums = (tree.add(*(t for t in sp.Add.make_args(e) if t.has(symbol))) for e in sides.expressions)
    return [to_function(expr, sides.columns) for expr in sums]


class _Run:
    """One solution in progress. Its clock starts at 0, where floats are finest."""

    def __init__(self, sides: RightSides, start: np.ndarray, t: np.ndarray, u: np.ndarray) -> None:
        self.times, self.drive, self.stage = t - t[0], Drive(sides, start, t, u), 0
        expressions, variables = sides.expressions, sides.columns
        self.signs: list[_Sign] = []
        self.functions = [to_function(expr, variables, self._sign) for expr in expressions]
        kicked = {each.column for stage in self.drive.impulses.values() for each in stage}
        self.responses = {column: _terms_with(sides, variables[column]) for column in kicked}
        self.now, self.state = 0.0, start
        self.states = np.full((len(t), len(start)), np.nan)
        self.done = int(np.searchsorted(self.times, 0.0, side="right"))
        self.states[: self.done] = start
        self.size = self._first_sizes(u)
        self.solver: LSODA | None = None
        self.tolerance, self.max_step = ABSOLUTE_TOLERANCE, np.inf
        used = {symbol.name for expr in expressions for symbol in expr.free_symbols}
        span = self.times[-1]
        if span and used - set(variables[: len(start)]):
            self.max_step = longest_step(self.times)
        if self.drive.state_lags:
            self.max_step = min(
                self.max_step, max(min(self.drive.state_lags), span / MAX_DELAY_STEPS)
            )
        if span and sides.time in used:
            # Near 1.7e9 time moves in steps of 2e-7, and a drive is no smoother than that.
            self.tolerance = max(self.tolerance, np.spacing(np.abs(t).max()) / span)
        self._end_stage()

    def finish(self) -> str | None:
        """Fill `states`, and return what went wrong, if anything did."""
        allowed = MAX_STEPS + STEPS_PER_ROW * len(self.times)
        least_progress = self.times[-1] * STRETCH_STEPS / (STALL_RATIO * allowed)
        stalls = 0
        for _ in range(allowed // STRETCH_STEPS):
            before = self.now
            healthy = all(self._step() for _ in range(STRETCH_STEPS) if self.done < len(self.times))
            if self.done == len(self.times):
                return None
            stalls = 0 if healthy and self.now - before > least_progress else stalls + 1
            if stalls == MAX_STALLS:
                return TOO_FAST if healthy else BLOW_UP
            if stalls:
                self._soften_signs()
        return TOO_FAST

    def _step(self) -> bool:
        if not np.isfinite(self.state).all():
            return False
        solver = self.solver or LSODA(
            self._slope,
            self.now,
            self.state,
            self.drive.ends[self.stage],
            rtol=RELATIVE_TOLERANCE,
            atol=self.tolerance * self.size,
            max_step=self.max_step,
        )
        self.solver = None
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return False
        self.now, self.state = solver.t, solver.y
        if self.drive.state_lags:
            self.drive.record(self.now, solver.dense_output())
        if self.now >= self.times[self.done]:
            reached = int(np.searchsorted(self.times, self.now, side="right"))
            rows = slice(self.done, reached)
            self.states[rows], self.done = solver.dense_output()(self.times[rows]).T, reached
        if solver.status == "finished":
            self._end_stage()
        elif (np.abs(self.state) > RESTART_RATIO * self.size).any():
            self.size = np.maximum(self.size, np.abs(self.state))
        else:
            self.solver = solver
        return True

    def _end_stage(self) -> None:
        """Let the impulses arrive. The next stage then starts a solver of its own."""
        impulses = self.drive.impulses.get(self.stage, [])
        self.stage = min(self.stage + 1, len(self.drive.ends) - 1)
        self.drive.enter(self.stage)
        for impulse in impulses:
            self.state = self.state + self._jump(impulse)
            self.states[impulse.row : self.done] = self.state
        self.size = np.fmax(self.size, np.abs(self.state))

    def _jump(self, impulse: Impulse) -> np.ndarray:
        """The slope of the right-hand sides by the input, times its amount."""
        columns, sides = self.drive.columns(self.now, self.state), []
        for share in (IMPULSE_STEP, -IMPULSE_STEP):
            columns[impulse.column] = share * impulse.amount
            sides.append(np.array([terms(columns) for terms in self.responses[impulse.column]]))
        return (sides[0] - sides[1]) / (2 * IMPULSE_STEP)

    def _slope(self, now: float, state: np.ndarray) -> np.ndarray:
        slope = self._field(now, state)
        if np.isnan(slope).any():
            # A tank that has drained is at 0, not at the solver's -1e-15, whose root is NaN.
            slope = self._field(now, np.where(np.abs(state) < RAMP * self.size, 0.0, state))
        return slope

    def _field(self, now: float, state: np.ndarray) -> np.ndarray:
        columns = self.drive.columns(now, state)
        return np.array([function(columns) for function in self.functions])

    def _first_sizes(self, u: np.ndarray) -> np.ndarray:
        """Each state's size at the start or, where that is 0, its estimated size soon after."""
        size = np.abs(self.state)
        moment = min(self.times[min(self.done, len(u) - 1)], self.times[-1] / 1000)
        while not size.all():
            columns = self.drive.undelayed(np.where(self.state == 0, size, self.state), u)
            growth = moment * np.array([np.max(np.abs(f(columns))) for f in self.functions])
            grows = (size == 0) & (growth > 0) & np.isfinite(growth)
            if not grows.any():
                break
            size = np.where(grows, growth, size)
        return np.where(size > 0, size, size[size > 0].min(initial=1.0))

    def _sign(self, argument: Function) -> Function:
        self.signs.append(_Sign(argument))
        return self.signs[-1]

    def _soften_signs(self) -> None:
        """Turn chatter into a stiff problem, whose solution slides or sticks as it should."""
        columns = self.drive.columns(self.now, self.state)
        for sign in self.signs:
            sign.soften(columns, self.size)
            self.solver = None


class _Sign:
    """`sign` of an argument, which is exact until it is softened to a narrow ramp."""

    def __init__(self, argument: Function) -> None:
        self.argument = argument
        self.width = 0.0

    def __call__(self, columns: Any) -> Any:
        value = self.argument(columns)
        return np.tanh(value / self.width) if self.width else np.sign(value)

    def soften(self, columns: list, size: np.ndarray) -> None:
        """Widen the ramp, if the solution is at this sign's jump."""
        here, width = self.argument(columns), 0.0
        for index, nudge in enumerate(RAMP * size):
            nudged = [*columns[:index], columns[index] + nudge, *columns[index + 1 :]]
            width += abs(self.argument(nudged) - here)
        width = max(width, 10 * self.width)
        if abs(here) <= 10 * width:
            self.width = width
