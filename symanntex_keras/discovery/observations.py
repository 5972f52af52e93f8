"""What goes into a fit: checked runs with their names. Pickles refer to `Kind` in this module."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.history import History

# Noise may push a positive quantity below zero by this share of its largest value.
NOISE_DIP = 0.08


class Kind(Enum):
    PAIRS = "states with their targets"
    FLOW = "a differential equation's runs"
    MAP = "a map's runs"


class Run(NamedTuple):
    """Rows that follow one another."""

    times: np.ndarray  # (rows,), from the run's first row
    states: np.ndarray  # (rows, states), NaN where not measured
    drives: np.ndarray  # (rows, drives): the inputs, time if it may appear, delayed variables
    targets: np.ndarray  # (rows, outputs) for pairs, and (rows, 0) otherwise
    numbers: np.ndarray  # (rows,), each row's place among the runs that the user gave

    def rows(self, chosen: np.ndarray | slice) -> "Run":
        return Run(*(column[chosen] for column in self))


class Lag(NamedTuple):
    """A state or an input, by its place among the variables, as it was some time before."""

    variable: int
    delay: float
    shortest: float
    history: History


@dataclass(frozen=True, kw_only=True)
class Observations:
    """Checked data with its names.

    Attributes:
        names: The states: the user's columns, with `order=2` their velocities, then hidden ones.
        columns: How many of the states are the user's columns.
        observed: (states,), whether each state is measured beyond its start.
        positions: How many states are positions, which is zero in a first-order system.
        input_kinds: "held", "impulse" or "smooth" for each input.
        targets: The outputs' names, if they are not the states' derivatives or next values.
        time_origin: Taken off the time that the terms see, so that exp(-t) works in 1900.
        usable: The variables that may appear anywhere in a term.
        linear: The inputs that may only be a plain factor: impulses, and those with two levels.
        resolutions: (states,), the step to which each state's readings were rounded.
        turns: The size of a turn, 2 pi or 360, for each state that was unwrapped.
        run_count: How many runs the user gave. Pairs are joined into one `Run`.
        lags: The delayed variables, which follow all others.
    """

    kind: Kind
    runs: list[Run]
    names: tuple[str, ...]
    columns: int
    observed: np.ndarray
    positions: int
    inputs: tuple[str, ...]
    input_kinds: tuple[str, ...]
    time: str | None
    targets: tuple[str, ...] | None
    discrete: bool
    time_origin: float
    usable: list[int]
    linear: list[int]
    resolutions: np.ndarray
    turns: dict[str, float]
    run_count: int
    lags: tuple[Lag, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.names, *self.inputs, *([self.time] if self.time else []))

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.targets or self.names

    @property
    def hidden(self) -> list[int]:
        """The states that are neither measured nor the velocity of one that is."""
        velocities = range(self.positions, 2 * self.positions)
        return [i for i in np.flatnonzero(~self.observed).tolist() if i not in velocities]

    @property
    def drive_kinds(self) -> tuple[str, ...]:
        """The kind of each column of a run's drives."""
        return self.input_kinds + ("smooth",) * (bool(self.time) + len(self.lags))

    @property
    def impulses(self) -> list[int]:
        """The variables that are impulses."""
        return [len(self.names) + i for i, kind in enumerate(self.input_kinds) if kind == "impulse"]

    @property
    def origins(self) -> np.ndarray:
        """(variables,): what was taken off each."""
        return np.array([self.time_origin * (name == self.time) for name in self.variables])

    @property
    def table(self) -> np.ndarray:
        """(rows, variables), of all runs."""
        return stacked(self.runs)

    @cached_property
    def never_negative(self) -> np.ndarray:
        """(variables,): which are measured, and below zero by no more than noise could put them."""
        table = np.ma.masked_invalid(self.table)
        return (table.min(axis=0) >= -NOISE_DIP * table.max(axis=0)).filled(False)

    @property
    def missing(self) -> int:
        return sum(int(np.isnan(run.states[:, self.observed]).sum()) for run in self.runs)


def stacked(runs: list[Run]) -> np.ndarray:
    """(rows, variables), of all runs."""
    return np.vstack([np.hstack([run.states, run.drives]) for run in runs])
