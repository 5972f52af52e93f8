"""Data as steps that a system must predict.

A row of given derivatives, an iteration of a map and a stretch of a flow are all steps: each
starts at a node, whose true state is unknown, and ends at a target or at the next node.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.observations import Kind, Run
from symanntex_keras.discovery.system import System
from symanntex_keras.symbolic.simulation import interpolate_inputs

# Weights that read a parabola through a step's start, middle and end at its first quarter.
QUARTER = np.array([0.375, 0.75, -0.125])


class Prediction(NamedTuple):
    """Where each step ends, how that depends on things, and the inputs at its middle."""

    ends: np.ndarray  # (steps, outputs)
    by_state: np.ndarray  # (steps, outputs, states)
    by_constant: np.ndarray  # (steps, outputs, constants)
    middles: np.ndarray  # (inputs, steps)


@dataclass(frozen=True)
class Steps:
    """The nodes, and the steps that start at them.

    Attributes:
        kind: What a step is.
        measured: (nodes, states), NaN where nothing was measured.
        first: (steps,), the node at which each step starts.
        durations: (steps,), which are 1 except in a flow.
        drives: (3, drives, steps), the exact inputs and time at each step's start, middle and end.
        targets: (steps, outputs) for pairs; otherwise a step ends at the node after its first.
    """

    kind: Kind
    measured: np.ndarray
    first: np.ndarray
    durations: np.ndarray
    drives: np.ndarray
    targets: np.ndarray | None = None

    @classmethod
    def of(cls, runs: Sequence[Run], kind: Kind) -> "Steps":
        measured = np.vstack([run.states for run in runs])
        drives = np.vstack([run.drives for run in runs])
        first = np.arange(len(measured))
        if kind is not Kind.PAIRS:
            first = np.delete(first, np.cumsum([len(run.times) for run in runs]) - 1)
        stages = np.stack([drives[first].T] * 3)
        if kind is not Kind.FLOW:
            targets = np.vstack([run.targets for run in runs]) if kind is Kind.PAIRS else None
            return cls(kind, measured, first, np.ones(len(first)), stages, targets)
        if drives.size:
            middles = [
                interpolate_inputs(run.times, run.drives)((run.times[1:] + run.times[:-1]) / 2)
                for run in runs
            ]
            stages[1], stages[2] = np.vstack(middles).T, drives[first + 1].T
        return cls(kind, measured, first, np.concatenate([np.diff(r.times) for r in runs]), stages)

    @property
    def chained(self) -> bool:
        return self.targets is None

    @cached_property
    def linked(self) -> np.ndarray:
        """(steps - 1,): whether the next step starts where this one ends."""
        return (np.diff(self.first) == 1) & self.chained

    @cached_property
    def missing(self) -> np.ndarray:
        return np.isnan(self.measured)

    @cached_property
    def count(self) -> int:
        """How many measured values are left to judge by, once each run's start is fitted."""
        if self.targets is not None:
            return self.targets.size
        unmeasured = self.missing[np.union1d(self.first, self.first + 1)].sum()
        return max(int(len(self.first) * self.measured.shape[1] - unmeasured), 1)

    def where(self, kept: np.ndarray) -> "Steps":
        """Some of the steps, among the same nodes."""
        targets = None if self.targets is None else self.targets[kept]
        drives = self.drives[:, :, kept]
        return Steps(
            self.kind, self.measured, self.first[kept], self.durations[kept], drives, targets
        )

    def goals(self, states: np.ndarray) -> np.ndarray:
        """Where the steps should end, (steps, outputs)."""
        return states[self.first + 1] if self.targets is None else self.targets

    def inputs(self, starts: np.ndarray, stage: int = 0) -> np.ndarray:
        """A system's inputs, (inputs, steps), from states of shape (steps, states)."""
        return np.concatenate([starts.T, self.drives[stage]])

    def advance(self, system: System, starts: np.ndarray) -> np.ndarray:
        """Where the steps end, (steps, outputs), from starts of shape (steps, states)."""
        slope = system.evaluate(self.inputs(starts))
        if self.kind is not Kind.FLOW:
            return slope
        step, total = self.durations[:, None], slope
        for stage, reach, weight in _RUNGE_KUTTA:
            slope = system.evaluate(self.inputs(starts + reach * step * slope, stage))
            total = total + weight * slope
        return starts + step / 6 * total

    def predict(self, system: System, states: np.ndarray) -> Prediction:
        """`advance` from every node, with the derivatives of its result."""
        starts, width = states[self.first], states.shape[1]
        middles = self.inputs(starts)
        ends, slopes = system.differentiate(middles, width)
        if self.kind is Kind.FLOW:
            step, opening = self.durations[:, None], ends
            rate, partials = ends, slopes
            for stage, reach, weight in _RUNGE_KUTTA:
                inputs = self.inputs(starts + reach * step * rate, stage)
                rate, own = system.differentiate(inputs, width)
                partials = own + (own[:, :, :width] * (reach * step[..., None])) @ partials
                ends, slopes = ends + weight * rate, slopes + weight * partials
            ends, slopes = starts + step / 6 * ends, step[..., None] / 6 * slopes
            slopes[:, :, :width] += np.eye(width)
            middles = self.inputs((starts + ends) / 2 + step / 8 * (opening - rate), 1)
        return Prediction(ends, slopes[:, :, :width], slopes[:, :, width:], middles)

    def halves(self) -> tuple["Steps", "Steps"]:
        """The first and the second half of every step of a flow."""
        start, middle, end = self.drives
        early, late = (
            np.tensordot(weights, self.drives, 1) for weights in (QUARTER, QUARTER[::-1])
        )
        half = replace(self, durations=self.durations / 2)
        return (
            replace(half, drives=np.stack([start, early, middle])),
            replace(half, drives=np.stack([middle, late, end])),
        )

    def split(self, chosen: np.ndarray) -> "Steps":
        """Put an unmeasured node into the middle of the steps with these sorted indices."""
        early, late = self.halves()
        durations, drives = self.durations.copy(), self.drives.copy()
        durations[chosen], drives[:, :, chosen] = early.durations[chosen], early.drives[..., chosen]
        first = self.first + np.searchsorted(chosen, np.arange(len(self.first)))
        return Steps(
            self.kind,
            np.insert(self.measured, self.first[chosen] + 1, np.nan, axis=0),
            np.insert(first, chosen + 1, first[chosen] + 1),
            np.insert(durations, chosen + 1, late.durations[chosen]),
            np.insert(drives, chosen + 1, late.drives[:, :, chosen], axis=2),
        )


# The classical method after its first slope: where in the step, how far along, with what weight.
_RUNGE_KUTTA = ((1, 0.5, 2), (1, 0.5, 2), (2, 1.0, 1))
