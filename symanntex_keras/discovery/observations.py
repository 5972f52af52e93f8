"""What goes into a fit: checked runs with their names. Pickles refer to `Kind` in this module."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np


class Kind(Enum):
    PAIRS = "states with their targets"
    FLOW = "a differential equation's runs"
    MAP = "a map's runs"


class Run(NamedTuple):
    """Rows that follow one another."""

    times: np.ndarray  # (rows,), from the run's first row
    states: np.ndarray  # (rows, states), NaN where not measured
    drives: np.ndarray  # (rows, drives): the inputs, then time if it may appear
    targets: np.ndarray  # (rows, outputs) for pairs, and (rows, 0) otherwise
    number: int = 0  # among the runs that the user gave

    def rows(self, chosen: np.ndarray) -> "Run":
        return self._replace(**{name: getattr(self, name)[chosen] for name in COLUMNS})


COLUMNS = Run._fields[:-1]


@dataclass(frozen=True)
class Observations:
    """Checked data with its names.

    Attributes:
        names: The states. With `order=2`, the positions and then their velocities.
        targets: The outputs' names, if they are not the states' derivatives or next values.
        observed: (states,), whether each state has a column of measurements.
        positions: How many states are positions, which is zero in a first-order system.
        time_origin: Taken off the time that the terms see, so that exp(-t) works in 1900.
        usable: The variables that may appear in terms.
    """

    kind: Kind
    runs: list[Run]
    names: tuple[str, ...]
    inputs: tuple[str, ...]
    time: str | None
    targets: tuple[str, ...] | None
    discrete: bool
    observed: np.ndarray
    positions: int
    time_origin: float
    usable: list[int]

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.names, *self.inputs, *([self.time] if self.time else []))

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.targets or self.names

    @property
    def origins(self) -> np.ndarray:
        """(variables,): what was taken off each."""
        return np.array([self.time_origin * (name == self.time) for name in self.variables])

    @property
    def table(self) -> np.ndarray:
        """(rows, variables), of all runs."""
        return stacked(self.runs)

    @property
    def missing(self) -> int:
        return sum(int(np.isnan(run.states[:, self.observed]).sum()) for run in self.runs)


def stacked(runs: list[Run]) -> np.ndarray:
    """(rows, variables), of all runs."""
    return np.vstack([np.hstack([run.states, run.drives]) for run in runs])
