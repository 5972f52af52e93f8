"""Data as steps that a system must predict.

A row of given derivatives, an iteration of a map and a stretch of a flow are all steps: each
starts at a node, whose true state is unknown, and ends at a target or at the next node.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.history import History
from symanntex_keras.inference.model.program import Program
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.numerics import take_rows
from symanntex_keras.inference.observations import Kind, Observations, Run
from symanntex_keras.inference.refit.cells import Cells
from symanntex_keras.inference.refit.integrators import (
    Direct,
    Integrator,
    RungeKutta,
    Steps,
    composed,
)
from symanntex_keras.inference.refit.mesh import Mesh

# The derivative by a delay is a finite difference over this share of the usual step.
DELAY_STEP = 1e-3


class Prediction(NamedTuple):
    """Where each step ends, its sensitivities, and the inputs at its middle."""

    ends: np.ndarray  # (steps, outputs)
    by_state: np.ndarray  # (steps, outputs, states)
    by_constant: np.ndarray  # (steps, outputs, constants + run effects)
    middles: np.ndarray  # (inputs, steps)


@dataclass(frozen=True)
class Problem:
    """A mesh, the data on it, and the integrator that crosses its steps.

    Attributes:
        cells: What the equations predict: (nodes, states) in a series, (steps, outputs) for pairs.
        origins: For pairs, the measured states (steps, states). The variables of a formula count
            as exact, so they are drives, and it has no states.
        histories: By variable, the trajectory from which a delayed one is read.
    """

    mesh: Mesh
    integrator: Integrator
    cells: Cells
    origins: np.ndarray | None = None
    histories: Mapping[int, History] = field(default_factory=dict)

    @classmethod
    def of(cls, runs: Sequence[Run], observations: Observations) -> "Problem":
        joined = Run(*map(np.concatenate, zip(*runs, strict=True)))
        if observations.kind is Kind.PAIRS:
            if observations.targets:
                drives = np.hstack([joined.states, joined.drives])
                joined = joined._replace(states=drives[:, :0], drives=drives)
            cells = Cells(joined.targets, joined.sigma, joined.censored)
            return cls(Mesh.of_rows([joined]), Direct(), cells, joined.states)
        flow = observations.kind is Kind.FLOW
        mesh = (
            Mesh.through_time(runs, observations.drive_kinds) if flow else Mesh.between_rows(runs)
        )
        cells = Cells(joined.states, joined.sigma, joined.censored)
        return cls(
            mesh, RungeKutta() if flow else Direct(), cells.padded(np.flatnonzero(mesh.opens))
        )

    @property
    def chained(self) -> bool:
        """Whether the steps form a series, in which one ends where the next starts."""
        return self.origins is None

    @property
    def continuous(self) -> bool:
        """Whether the steps are those of a flow, and so can be divided."""
        return not isinstance(self.integrator, Direct)

    @property
    def measured(self) -> np.ndarray:
        """(nodes, states), NaN where nothing was measured."""
        return self.cells.values if self.origins is None else self.origins

    @cached_property
    def linked(self) -> np.ndarray:
        """(steps - 1,): whether the next step starts where this one ends."""
        return ~self.mesh.opens[1:] & self.chained

    @cached_property
    def original(self) -> np.ndarray:
        """(nodes,): which were there before any step was split."""
        kept = np.ones(len(self.measured), bool)
        kept[self.mesh.first[self.mesh.places < 0] + 1] = False
        return kept

    def unknown_starts(self, system: System) -> np.ndarray:
        """(states,): how many first values of each are fitted."""
        counts = np.full(self.measured.shape[1], np.count_nonzero(self.mesh.opens))
        counts[list(system.known.starts)] -= np.count_nonzero(self.mesh.begins)
        counts[list(system.known.readouts)] = 0
        return counts

    def where(self, kept: np.ndarray) -> "Problem":
        """Some of the steps. A series keeps all its nodes."""
        mesh = self.mesh.where(kept)
        if self.origins is None:
            return replace(self, mesh=mesh)
        mesh = replace(mesh, first=np.arange(len(mesh)))
        return replace(self, mesh=mesh, cells=self.cells.rows(kept), origins=self.origins[kept])

    def split(self, chosen: np.ndarray, share: float = 0.5) -> "Problem":
        """Put an unmeasured node into the steps with these sorted indices."""
        cells = self.cells.padded(self.mesh.first[chosen] + 1)
        return replace(self, mesh=self.mesh.split(chosen, share), cells=cells)

    def starts(self, states: np.ndarray) -> np.ndarray:
        """Where the steps start, (steps, states), from the states at the nodes."""
        return take_rows(states, self.mesh.first) if self.chained else states

    def goals(self, states: np.ndarray) -> np.ndarray:
        """Where the steps should end, (steps, outputs)."""
        return take_rows(states, self.mesh.first + 1) if self.chained else self.cells.values

    def advance(
        self, system: System, starts: np.ndarray, numbers: list | None = None
    ) -> np.ndarray:
        """Where the steps end, (steps, outputs), from starts of shape (steps, states)."""
        numbers = system.numbers(self.mesh.runs) if numbers is None else numbers
        return self._cross(system, numbers, self.delayed(system, numbers), starts, False).ends

    def predict(self, system: System, states: np.ndarray) -> Prediction:
        """`advance` from every node, with the derivatives of its result."""
        numbers, starts = system.numbers(self.mesh.runs), self.starts(states)
        mesh, width = self.delayed(system, numbers), starts.shape[1]
        ends, slopes, middles = self._cross(system, numbers, mesh, starts, True)
        for slot in {lag.slot for lag in system.lags if lag.slot is not None}:
            later, shift = numbers.copy(), DELAY_STEP * self.mesh.usual_duration
            later[slot] = later[slot] + shift
            slopes[..., width + slot] = (self.advance(system, starts, later) - ends) / shift
        inputs = mesh.inputs(middles, 0.5)
        if mesh.impulses.any():
            # To a regression, an impulse is a rate that lasts for its step.
            inputs[width:] += mesh.impulses.sum(axis=0) / self.mesh.spans
        by_constant = system.by_constant(slopes[..., width:], mesh.runs)
        return Prediction(ends, slopes[..., :width], by_constant, inputs)

    def influence(self, prediction: Prediction, output: int) -> np.ndarray:
        """(steps, outputs): how the ends move when one right-hand side rises by 1."""
        unit = np.zeros(prediction.ends.shape)
        unit[:, output] = 1.0
        if not self.continuous:
            return unit * self.mesh.durations[:, None]
        # A push in the middle of a step is carried through half of it.
        return (unit + prediction.by_state[:, :, output]) * self.mesh.spans[:, None] / 2

    def delayed(self, system: System, numbers: list) -> Mesh:
        """The mesh with the system's delayed variables as further drives."""
        mesh = self.mesh
        if not system.lags:
            return mesh
        own = self.measured.shape[1]
        more = [(0, 0), (0, system.width - own - mesh.drives.shape[1]), (0, 0)]
        drives, impulses = np.pad(mesh.drives, more), np.pad(mesh.impulses, more)
        for index, variable, slot, delay in system.lags:
            history = self.histories[variable]
            window = (
                mesh.runs,
                mesh.times - (delay if slot is None else numbers[slot]),
                mesh.durations,
            )
            if history.kind == "impulse":
                impulses[:, index - own] = history.arrivals(*window)
            else:
                drives[:, index - own] = history.over(*window)
        return replace(mesh, drives=drives, impulses=impulses)

    def _cross(
        self, system: System, numbers: list, mesh: Mesh, starts: np.ndarray, slopes: bool
    ) -> Steps:
        """Impulses at the start, the step itself, known starts, impulses at the end, readouts."""
        known, (rates, readouts, first_values) = system.known, system.programs
        early = None
        if mesh.impulses[0].any():
            early = _identity_steps(starts, rates.slots if slopes else None)
            _dose(early, rates, numbers, mesh, 0)
            starts = early.ends
        if slopes:
            steps = self.integrator.predict(rates, numbers, mesh, starts)
            steps = steps._replace(slopes=composed(steps.slopes, early.slopes)) if early else steps
        else:
            ends = self.integrator.advance(rates, numbers, mesh, starts)
            steps = Steps(ends, np.empty((*ends.shape, 0)), starts)
        if not self.chained:
            return steps
        opened = _identity_steps(starts[mesh.opens], rates.slots if slopes else None)
        steps.ends[mesh.opens], steps.slopes[mesh.opens] = opened.ends, opened.slopes
        if known.starts:
            drives = mesh.drives[2] + mesh.impulses[1]
            _assign(steps, first_values, numbers, drives, mesh.begins, list(known.starts))
        if mesh.impulses[1].any():
            _dose(steps, rates, numbers, mesh, 1)
        if known.readouts:
            everywhere = np.ones(len(mesh), bool)
            _assign(steps, readouts, numbers, mesh.drives[2], everywhere, list(known.readouts))
        return steps


def _identity_steps(states: np.ndarray, slots: int | None) -> Steps:
    """The identity, with slopes unless `slots` is None."""
    steps, width = states.shape
    identity = np.eye(width, 0 if slots is None else width + slots)
    return Steps(states.copy(), np.repeat(identity[None], steps, axis=0), states)


def _apply(
    steps: Steps, program: Program, numbers: list, drives: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A program at the ends of some steps, and its slopes by what those steps started from."""
    inputs = [*steps.ends[chosen].T, *drives[:, chosen]]
    numbers = [number[chosen] if number.ndim else number for number in numbers]
    if not steps.slopes.size:
        values = program.values(inputs, numbers)
        return values, np.empty((*values.shape, 0))
    values, slopes = program.slopes(inputs, numbers)
    return values, composed(slopes, steps.slopes[chosen])


def _assign(
    steps: Steps,
    program: Program,
    numbers: list,
    drives: np.ndarray,
    chosen: np.ndarray,
    states: list[int],
) -> None:
    """Set some states at the ends of some steps to a program's outputs."""
    cells = np.ix_(chosen, np.array(states))
    steps.ends[cells], steps.slopes[cells] = _apply(steps, program, numbers, drives, chosen)


def _dose(steps: Steps, rates: Program, numbers: list, mesh: Mesh, side: int) -> None:
    """Add the jumps at one end of the steps: the rates with the impulses, less those without."""
    drives, amounts = mesh.drives[2 * side], mesh.impulses[side]
    dosed = amounts.any(axis=0)
    before, after = (_apply(steps, rates, numbers, u, dosed) for u in (drives, drives + amounts))
    steps.ends[dosed] += after[0] - before[0]
    steps.slopes[dosed] += after[1] - before[1]
