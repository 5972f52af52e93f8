"""Data as steps that a system must predict.

A row of given derivatives, an iteration of a map and a stretch of a flow are all steps: each
starts at a node, whose true state is unknown, and ends at a target or at the next node.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import Kind, Run
from symanntex_keras.discovery.refit.integrators import Direct, Integrator, Prediction, RungeKutta
from symanntex_keras.discovery.refit.mesh import Mesh


@dataclass(frozen=True)
class Problem:
    """A mesh, the data at its nodes, and the integrator that crosses its steps.

    Attributes:
        measured: (nodes, states), NaN where nothing was measured.
        targets: (steps, outputs) for pairs; otherwise a step ends at the node after its first.
    """

    mesh: Mesh
    integrator: Integrator
    measured: np.ndarray
    targets: np.ndarray | None = None

    @classmethod
    def of(cls, runs: Sequence[Run], kind: Kind) -> "Problem":
        measured = np.vstack([run.states for run in runs])
        if kind is Kind.FLOW:
            return cls(Mesh.through_time(runs), RungeKutta(), measured)
        if kind is Kind.MAP:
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
        return np.isnan(self.measured)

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
        return states[self.mesh.first]

    def goals(self, states: np.ndarray) -> np.ndarray:
        """Where the steps should end, (steps, outputs)."""
        return states[self.mesh.first + 1] if self.targets is None else self.targets

    def advance(self, system: System, starts: np.ndarray) -> np.ndarray:
        """Where the steps end, (steps, outputs), from starts of shape (steps, states)."""
        return self.integrator.advance(system, self.mesh, starts)

    def predict(self, system: System, states: np.ndarray) -> Prediction:
        """`advance` from every node, with the derivatives of its result."""
        return self.integrator.predict(system, self.mesh, self.starts(states))
