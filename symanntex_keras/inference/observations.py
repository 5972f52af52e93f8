"""What goes into a fit: checked runs with their names."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

# Noise may push a positive quantity below zero by this share of its largest value.
NOISE_DIP = 0.08


class Kind(Enum):
    PAIRS = "states with their targets"
    FLOW = "a differential equation's runs"
    MAP = "a map's runs"


class Run(NamedTuple):
    """Rows that follow one another. Its *cells* are the targets if it has any, or the states."""

    times: np.ndarray  # (rows,), from the run's first row
    states: np.ndarray  # (rows, states), NaN where not measured
    drives: np.ndarray  # (rows, drives): the inputs, and time if it may appear
    targets: np.ndarray  # (rows, outputs) for pairs, and (rows, 0) otherwise
    numbers: np.ndarray  # (rows,), the place of each row's run among those that the user gave
    places: np.ndarray  # (rows,), each row's place in that run
    sigma: np.ndarray  # the cells' error bars, NaN where there is none; or (rows, 0)
    censored: np.ndarray  # which cells hold an upper limit; or (rows, 0)

    @property
    def cells(self) -> np.ndarray:
        return self.targets if self.targets.size else self.states

    def rows(self, chosen: np.ndarray | slice) -> "Run":
        return Run(*(column[chosen] for column in self))


@dataclass(frozen=True, kw_only=True)
class Observations:
    """Checked data with its names.

    Attributes:
        runs: In an order that depends on their values alone, so that no fit depends on the user's.
        names: The states: the user's columns, with `order=2` their velocities, then hidden ones.
        columns: How many of the states are the user's columns.
        observed: (states,), whether each state is measured beyond its start.
        derived: The columns that are functions of the states. They count among the states here,
            and follow an algebraic equation in place of a differential one.
        positions: How many states are positions, which is zero in a first-order system.
        input_kinds: "held", "impulse" or "smooth" for each input.
        targets: The outputs' names, if they are not the states' derivatives or next values.
        time_origin: Subtracted from the time that the terms see, so that exp(-t) works in 1900.
        usable: The variables that may appear anywhere in a term.
        linear: The inputs that may only be a plain factor: impulses, and those with two levels.
        noise_kinds: For each column of cells, the kind of its noise, or "" to choose one.
        resolutions: For each column of cells, the step to which its readings were rounded.
        turns: The size of a turn, 2 pi or 360, for each state that was unwrapped.
        run_count: How many runs the user gave. Pairs are joined into one `Run`.
        first_times: (runs,), the time of each one's first row, in the user's order.
        first_date: The date at which time is 0, if the times were dates and the terms may use them.
        least_squares: Every row counts as it is: none is an outlier, and nothing is forced.
    """

    kind: Kind
    runs: list[Run]
    names: tuple[str, ...]
    columns: int
    observed: np.ndarray
    derived: tuple[int, ...]
    positions: int
    inputs: tuple[str, ...]
    input_kinds: tuple[str, ...]
    time: str | None
    targets: tuple[str, ...] | None
    discrete: bool
    time_origin: float
    usable: list[int]
    linear: list[int]
    noise_kinds: tuple[str, ...]
    resolutions: np.ndarray
    turns: dict[str, float]
    run_count: int
    first_times: np.ndarray
    first_date: str | None = None
    least_squares: bool = False

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.names, *self.inputs, *([self.time] if self.time else []))

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.targets or self.names

    @property
    def cell_names(self) -> tuple[str, ...]:
        """What each column of the runs' cells is called."""
        if self.kind is not Kind.PAIRS:
            return self.names
        pattern = "{}[k+1]" if self.discrete else "d{}/dt"
        return self.targets or tuple(map(pattern.format, self.names))

    @property
    def states(self) -> list[int]:
        """The states proper, without the derived columns."""
        return [index for index in range(len(self.names)) if index not in self.derived]

    @cached_property
    def hidden(self) -> list[int]:
        """The states that are neither measured nor the velocity of one that is."""
        velocities = range(self.positions, 2 * self.positions)
        return [i for i in np.flatnonzero(~self.observed).tolist() if i not in velocities]

    @property
    def drive_kinds(self) -> tuple[str, ...]:
        """The kind of each column of a run's drives."""
        return self.input_kinds + ("smooth",) * bool(self.time)

    @property
    def impulses(self) -> list[int]:
        """The variables that are impulses."""
        return [len(self.names) + i for i, kind in enumerate(self.input_kinds) if kind == "impulse"]

    @property
    def origins(self) -> np.ndarray:
        """(variables,): the offset that was subtracted from each."""
        return np.array([self.time_origin * (name == self.time) for name in self.variables])

    @property
    def table(self) -> np.ndarray:
        """(rows, variables), of all runs."""
        return stacked(self.runs)

    @cached_property
    def never_negative(self) -> np.ndarray:
        """(variables,): which are measured, and below zero by no more than noise could put them."""
        table = self.table
        return np.fmin.reduce(table) >= -NOISE_DIP * np.fmax.reduce(table)

    @property
    def given_runs(self) -> list[Run]:
        """The runs as the user gave them."""
        runs = self.runs
        if self.kind is Kind.PAIRS:
            ends = np.flatnonzero(np.diff(runs[0].numbers)) + 1
            runs = list(map(runs[0].rows, np.split(np.arange(len(runs[0].times)), ends)))
        return sorted(runs, key=lambda run: run.numbers[0])

    def as_arguments(self) -> tuple[list | None, ...]:
        """x, y, t and u, as `fit` takes them."""
        runs, pairs = self.given_runs, self.kind is Kind.PAIRS
        times = [first + run.times for first, run in zip(self.first_times, runs, strict=True)]
        return (
            [run.states[:, : self.columns] for run in runs],
            [run.targets for run in runs] if pairs else None,
            times if self.time or not pairs else None,
            [run.drives[:, : len(self.inputs)] for run in runs] if self.inputs else None,
        )

    @property
    def missing(self) -> int:
        return sum(int(np.isnan(run.states[:, self.observed]).sum()) for run in self.runs)


def stacked(runs: list[Run]) -> np.ndarray:
    """(rows, variables), of all runs."""
    return np.vstack([np.hstack([run.states, run.drives]) for run in runs])
