"""What a simulation reads besides its present state: the inputs, and its own past."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.symbolic.delays import Delayed
from symanntex_keras.symbolic.inputs import Curve, interpolate_inputs
from symanntex_keras.symbolic.spatial.partials import Partial

# Times within this many units in the last place are equal, as 0.1 + 0.2 and 0.3 should be.
ROUNDING_ULPS = 4


def rounding_slack(times: np.ndarray | float) -> np.ndarray:
    """How far rounding may have moved times of this size."""
    return ROUNDING_ULPS * np.spacing(times)


@dataclass(frozen=True)
class RightSides:
    """Expressions in plain symbols, with what each symbol stands for."""

    expressions: tuple[sp.Expr, ...]
    states: tuple[str, ...]
    input_kinds: dict[str, str]
    delayed: tuple[Delayed, ...]
    time: str | None
    space: tuple[str, ...] = ()
    partials: tuple[Partial, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The symbols' names, in the order in which their values are passed."""
        derived = [each.label for each in self.delayed] + [each.label for each in self.partials]
        clock = [self.time] if self.time else []
        return (*self.states, *self.input_kinds, *derived, *self.space, *clock)


class Impulse(NamedTuple):
    row: int  # the first that is read after it
    column: int  # among `RightSides.columns`
    amount: float


class Drive:
    """The inputs and the delayed variables of one run, on a clock that starts at 0.

    The run is divided into stages, at whose ends a held input changes or an impulse arrives.

    Attributes:
        ends: The time at which each stage ends. The first has no length.
        impulses: By stage, the impulses that arrive at its end.
    """

    def __init__(self, sides: RightSides, start: np.ndarray, t: np.ndarray, u: np.ndarray) -> None:
        self._start, self._origin, self._times = start, t[0], t - t[0]
        kinds, variables = sides.input_kinds, [*sides.states, *sides.input_kinds]
        self._inputs = interpolate_inputs(self._times, u, kinds)
        self._smooth = [False] * len(start) + [kind == "smooth" for kind in kinds.values()]
        sources = [*(Delayed(name, 0.0) for name in kinds), *sides.delayed]
        self._sources = [(variables.index(name), lag) for name, lag in sources]
        self._input_lags = {lag for name, lag in sources if kinds.get(name) == "smooth"}
        self.state_lags = {lag for name, lag in sources if name not in kinds}
        self._step_ends: list[float] = []
        self._steps: list[Curve] = []

        changes, arrivals = [self._times[[0, -1]]], []
        for column, (name, lag) in enumerate(sources, len(start)):
            if kinds.get(name, "smooth") != "smooth":
                samples = u[:, list(kinds).index(name)]
                held = kinds[name] == "held"
                rows = np.flatnonzero(np.diff(samples, prepend=samples[0]) if held else samples)
                changes.append(self._times[rows] + lag)
                arrivals += [] if held else [(row, lag, column, samples[row]) for row in rows]
        # The jump that an impulse gives a state is met again after each of that state's delays.
        jumps = np.array([self._times[row] + lag for row, lag, *_ in arrivals])
        changes += [jumps + lag for lag in self.state_lags]
        self.ends = self._distinct(np.concatenate(changes))
        self.impulses = self._by_stage(arrivals)
        self.enter(0)

    def enter(self, stage: int) -> None:
        """Fix the held inputs for a stage, so that the solver sees no jump at either end."""
        first, last = self.ends[max(stage - 1, 0)], self.ends[stage]
        middle, slack = (first + last) / 2, self._slack(last)
        self._inside = first + slack, last - slack
        self._levels = [
            self._inputs(middle - lag)[index - len(self._start)] if index >= len(self._start) else 0
            for index, lag in self._sources
        ]

    def record(self, end: float, step: Curve) -> None:
        """Keep the solution over the step that has just been taken."""
        self._step_ends.append(end)
        self._steps.append(step)

    def columns(self, now: float, state: np.ndarray) -> list:
        """The value of each of `RightSides.columns`."""
        if not self._sources:
            return [*state, self._origin + now]
        inputs = {lag: self._inputs(now - lag) for lag in self._input_lags}
        inside = min(max(now, self._inside[0]), self._inside[1])
        past = {lag: self._past(inside - lag) for lag in self.state_lags}
        values = list(self._levels)
        for place, (index, lag) in enumerate(self._sources):
            if index < len(state):
                values[place] = past[lag][index]
            elif self._smooth[index]:
                values[place] = inputs[lag][index - len(state)]
        return [*state, *values, self._origin + now]

    def undelayed(self, state: np.ndarray, u: np.ndarray) -> list:
        """The columns at every row for one state, as if nothing were delayed."""
        present = [*state, *u.T]
        return [*state, *(present[index] for index, _ in self._sources), self._origin + self._times]

    def _past(self, time: float) -> np.ndarray:
        if time <= 0 or not self._steps:
            return self._start
        # A lag shorter than the step extrapolates the last step's polynomial.
        return self._steps[min(bisect_left(self._step_ends, time), len(self._steps) - 1)](time)

    def _slack(self, times: np.ndarray | float) -> np.ndarray:
        return rounding_slack(abs(self._origin) + times)

    def _distinct(self, times: np.ndarray) -> np.ndarray:
        """The distinct times within the run, each snapped to a row's time if within rounding."""
        rows = np.searchsorted(self._times, times - self._slack(times))
        times, following = (
            times[rows < len(self._times)],
            self._times[rows[rows < len(self._times)]],
        )
        times = np.unique(np.where(following - times <= self._slack(times), following, times))
        ends = times[np.diff(times, prepend=-np.inf) > self._slack(times)]
        return np.append(ends[:-1], self._times[-1]) if len(ends) > 1 else np.unique(times[[0, -1]])

    def _by_stage(self, arrivals: Sequence[tuple]) -> dict[int, list[Impulse]]:
        impulses = defaultdict(list)
        for row, lag, column, amount in arrivals:
            time = self._times[row] + lag
            stage = int(np.searchsorted(self.ends, time - self._slack(time)))
            if stage < len(self.ends):
                first = int(np.searchsorted(self._times, self.ends[stage])) if lag else row
                impulses[stage].append(Impulse(first, column, amount))
        return {stage: sorted(each) for stage, each in impulses.items()}
