"""Data as steps that a system must predict.

A row of given derivatives, an iteration of a map and a stretch of a flow are all steps: each
starts at a node, whose true state is unknown, and ends at a target or at the next node.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symanntex_keras.discovery.history import History
from symanntex_keras.discovery.model.constants import DELAY
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import take_rows
from symanntex_keras.discovery.observations import Kind, Observations, Run
from symanntex_keras.discovery.refit.integrators import Direct, Integrator, Prediction, RungeKutta
from symanntex_keras.discovery.refit.mesh import Mesh

# The slope by a delay is a difference over this share of the usual step.
DELAY_STEP = 1e-3


@dataclass(frozen=True)
class Problem:
    """A mesh, the data at its nodes, and the integrator that crosses its steps.

    Attributes:
        measured: (nodes, states), NaN where nothing was measured.
        targets: (steps, outputs) for pairs; otherwise a step ends at the node after its first.
        histories: The course of each delayed variable, which a refit takes as given.
    """

    mesh: Mesh
    integrator: Integrator
    measured: np.ndarray
    targets: np.ndarray | None = None
    histories: tuple[History, ...] = ()

    @classmethod
    def of(cls, runs: Sequence[Run], observations: Observations) -> "Problem":
        measured = np.vstack([run.states for run in runs])
        if observations.kind is Kind.FLOW:
            mesh = Mesh.through_time(runs, observations.drive_kinds)
            histories = tuple(lag.history for lag in observations.lags)
            return cls(mesh, RungeKutta(), measured, histories=histories)
        if observations.kind is Kind.MAP:
            return cls(Mesh.between_rows(runs), Direct(), measured)
        return cls(Mesh.of_rows(runs), Direct(), measured, np.vstack([r.targets for r in runs]))

    @property
    def chained(self) -> bool:
        """Whether the steps form a series, in which one ends where the next starts."""
        return self.targets is None

    @property
    def continuous(self) -> bool:
        """Whether the steps are those of a flow, and so can be divided."""
        return not isinstance(self.integrator, Direct)

    @cached_property
    def linked(self) -> np.ndarray:
        """(steps - 1,): whether the next step starts where this one ends."""
        return (np.diff(self.mesh.first) == 1) & self.chained

    @cached_property
    def missing(self) -> np.ndarray:
        return np.asfortranarray(np.isnan(self.measured))

    @cached_property
    def missing_counts(self) -> np.ndarray:
        return self.missing.sum(axis=0)

    @cached_property
    def variances(self) -> np.ndarray:
        """(states,), of the measurements, and zero for a state that has none."""
        return np.ma.masked_invalid(self.measured).var(axis=0).filled(0.0)

    @cached_property
    def count(self) -> int:
        """How many measured values are left to judge by, once each run's start is fitted."""
        if self.targets is not None:
            return self.targets.size
        first = self.mesh.first
        unmeasured = self.missing[np.union1d(first, first + 1)].sum()
        return max(int(len(first) * self.measured.shape[1] - unmeasured), 1)

    def where(self, kept: np.ndarray) -> "Problem":
        """Some of the steps, among the same nodes."""
        targets = None if self.targets is None else self.targets[kept]
        return replace(self, mesh=self.mesh.where(kept), targets=targets)

    def split(self, chosen: np.ndarray) -> "Problem":
        """Put an unmeasured node into the middle of the steps with these sorted indices."""
        measured = np.insert(self.measured, self.mesh.first[chosen] + 1, np.nan, axis=0)
        return replace(self, mesh=self.mesh.split(chosen), measured=measured)

    def starts(self, states: np.ndarray) -> np.ndarray:
        """Where the steps start, (steps, states), from the states at the nodes."""
        return take_rows(states, self.mesh.first)

    def goals(self, states: np.ndarray) -> np.ndarray:
        """Where the steps should end, (steps, outputs)."""
        return take_rows(states, self.mesh.first + 1) if self.targets is None else self.targets

    def advance(self, system: System, starts: np.ndarray) -> np.ndarray:
        """Where the steps end, (steps, outputs), from starts of shape (steps, states)."""
        mesh = self._delayed(system)
        ends = self.integrator.advance(system, mesh, starts)
        if len(dosed := np.flatnonzero(mesh.impulses.any(axis=0))):
            ends[dosed] += jumps(system, mesh.where(dosed), ends[dosed])[0]
        return ends

    def predict(self, system: System, states: np.ndarray) -> Prediction:
        """`advance` from every node, with the derivatives of its result."""
        mesh, starts = self._delayed(system), self.starts(states)
        prediction = self.integrator.predict(system, mesh, starts)
        ends, by_state, by_constant, middles = prediction
        for place, key in enumerate(system.table.keys if system.active_delays else ()):
            if key.form == DELAY:
                shift = DELAY_STEP * np.median(mesh.durations)
                later = system.with_constants(
                    system.constants + shift * (np.arange(len(system.constants)) == place)
                )
                by_constant[..., place] = (
                    self.integrator.advance(later, self._delayed(later), starts) - ends
                ) / shift
        if len(dosed := np.flatnonzero(mesh.impulses.any(axis=0))):
            jump, slopes = jumps(system, mesh.where(dosed), ends[dosed])
            width = starts.shape[1]
            ends[dosed] += jump
            by_state[dosed] += slopes[..., :width] @ by_state[dosed]
            by_constant[dosed] += slopes[..., :width] @ by_constant[dosed] + slopes[..., width:]
            # To a regression, an impulse is a rate that lasts for its step.
            middles[width:, dosed] += mesh.impulses[:, dosed] / np.maximum(
                mesh.durations[dosed], 1e-300
            )
        return prediction

    def _delayed(self, system: System) -> Mesh:
        """The mesh with its delayed variables, the last drives, at the system's delays."""
        mesh = self.mesh
        if not self.histories:
            return mesh
        drives = mesh.drives.copy()
        for (index, delay), history in zip(system.delays, self.histories, strict=True):
            drive = index - self.measured.shape[1]
            drives[:, drive] = history.over(mesh.runs, mesh.times - delay, mesh.durations)
        return replace(mesh, drives=drives)


def jumps(system: System, mesh: Mesh, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the impulses at the steps' ends add to these states, with its slopes."""
    without, width = mesh.inputs(states, 1), states.shape[1]
    dosed = without + np.vstack([np.zeros(states.T.shape), mesh.impulses])
    before, after = (system.differentiate(each, width, mesh.runs) for each in (without, dosed))
    return after[0] - before[0], after[1] - before[1]
