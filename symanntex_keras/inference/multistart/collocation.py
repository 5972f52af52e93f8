"""A flow's constants and all its states at once, with the equations as a penalty.

The implicit midpoint rule needs one evaluation for all steps and no stable simulation, so it copes
with draws that would blow up. The penalty starts mild, which leaves few local minima, and tightens.
This is the generalized profiling of Ramsay, Hooker, Campbell and Cao (2007), on a fixed mesh.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.batch import (
    Batch,
    damped_solve,
    numbers_of,
    shortening,
    step_sizes,
    stepped,
)
from symanntex_keras.inference.refit.shooting import Problem

# At first, a defect between two rows that is this share of a measurement's scale costs 1.
FIRST_DEFECT_SCALE = 1.0
# That share in the end. It falls geometrically in between.
LAST_DEFECT_SCALE = 0.05
# Steps are halved, twice at most, while there are fewer than this many.
MIN_STEPS = 100


def divided(problem: Problem, states: np.ndarray) -> tuple[Problem, np.ndarray]:
    """A mesh fine enough for the midpoint rule, with each impulse in a step of its own."""
    for share in (0.5, 0.5, 1.0):
        mesh = problem.mesh
        wanted = mesh.impulses.any(axis=(0, 1)) if share == 1 else len(mesh) < MIN_STEPS
        if len(chosen := np.flatnonzero(wanted & (mesh.durations > 0))):
            between = (problem.starts(states) + problem.goals(states))[chosen] / 2
            states = np.insert(states, mesh.first[chosen] + 1, between, axis=0)
            problem = problem.split(chosen, share)
    return problem, states


@dataclass(frozen=True)
class Collocation:
    """An `Objective`: the squared residuals of the data, plus a penalty on the defects.

    Attributes:
        scales: (nodes, states), the residual that costs 1 there, and NaN for a hidden state.
    """

    system: System
    problem: Problem
    scales: np.ndarray
    tightens: ClassVar[bool] = True

    def evaluate(self, batch: Batch) -> Batch:
        batch = batch._replace(parts=self._defects(batch))
        return self._with_costs(batch, self._weights(batch, self._sizes(batch), 0.0))

    def improve(self, batch: Batch, damping: np.ndarray, progress: float) -> tuple[Batch, Batch]:
        sizes = self._sizes(batch)
        weights = self._weights(batch, sizes, progress)
        batch = self._with_costs(batch, weights)
        # Hidden states take their first step alone, since the constants' slopes depend on them.
        moves = not self.system.frozen and (progress > 0 or not np.isnan(self.scales).any())
        step, change = self._step(batch, weights, sizes, damping * batch.costs, moves)
        share = shortening(step)
        states, begin = batch.states + share[..., None] * change, self._beginnings
        states[:, begin] = np.clip(states[:, begin], *self.system.known.start_limits.T)
        constants = stepped(self.system, batch, share * step)
        trial = Batch(constants, batch.origins.copy(), states, batch.costs)
        return batch, self._with_costs(trial._replace(parts=self._defects(trial)), weights)

    @cached_property
    def _beginnings(self) -> np.ndarray:
        return self.problem.mesh.first[self.problem.mesh.begins]

    @cached_property
    def _precisions(self) -> np.ndarray:
        """(nodes, states): the weight on each measurement's square."""
        cells = self.problem.cells
        # A hidden state may have a first value, which is then its only scale.
        own = np.abs(cells.values).max(axis=0, where=cells.seen, initial=0.0)
        scales = np.where(np.isnan(self.scales), np.where(own > 0, own, 1.0), self.scales)
        return np.where(cells.seen, scales, np.inf) ** -2.0

    def _residuals(self, states: np.ndarray) -> np.ndarray:
        cells = self.problem.cells
        misses = np.where(cells.seen, cells.values - states, 0.0)
        return (
            np.where(cells.censored, np.minimum(misses, 0), misses)
            if cells.censored.size
            else misses
        )

    def _with_costs(self, batch: Batch, weights: np.ndarray) -> Batch:
        costs = np.sum(self._residuals(batch.states) ** 2 * self._precisions, axis=(1, 2))
        costs += np.sum((batch.parts[0] * weights) ** 2, axis=(1, 2))
        finite = np.isfinite(costs + sum(part.sum(axis=(1, 2, 3)) for part in batch.parts[1:]))
        return batch._replace(costs=np.where(finite, costs, np.inf))

    def _sizes(self, batch: Batch) -> np.ndarray:
        """(draws, nodes, states): the scales, with the present ones of the hidden states."""
        # NumPy is slow to reduce along a middle axis.
        courses = np.ascontiguousarray(batch.states.swapaxes(1, 2))
        own = courses.std(axis=2) + 0.1 * np.abs(courses).mean(axis=2)
        return np.where(np.isnan(self.scales), np.where(own > 0, own, 1.0)[:, None], self.scales)

    def _weights(self, batch: Batch, sizes: np.ndarray, progress: float) -> np.ndarray:
        """(draws, steps, states), on the defects."""
        mesh, (_, by_end, *_) = self.problem.mesh, batch.parts
        rows = np.sum(mesh.places >= 0) / len(mesh)
        allowed = (
            FIRST_DEFECT_SCALE
            * (LAST_DEFECT_SCALE / FIRST_DEFECT_SCALE) ** progress
            * np.sqrt(rows)
        )
        # In a stiff state, a small error in the value makes a large defect.
        stiffness = np.fmax(by_end.diagonal(axis1=2, axis2=3), 1.0)
        return 1 / (allowed * stiffness * sizes[:, mesh.first + 1])

    def _defects(self, batch: Batch) -> tuple[np.ndarray, ...]:
        """Each step's defect (draws, steps, states), and its slopes by its end, start and slots."""
        system, mesh = self.system, self.problem.mesh
        known, (rates, readouts, first_values) = system.known, system.programs
        numbers, width = numbers_of(system, batch.constants), batch.states.shape[2]
        starts, ends = batch.states[:, mesh.first], batch.states[:, mesh.first + 1]
        inputs = [*np.moveaxis((starts + ends) / 2, 2, 0), *self._drives(numbers)]
        values, slopes = rates.slopes(inputs, numbers)
        for slot in {lag.slot for lag in system.lags if lag.slot is not None}:
            later, shift = numbers.copy(), mesh.usual_duration / 2
            later[slot] = later[slot] + shift
            shifted = rates.values([*inputs[:width], *self._drives(later)], later)
            slopes[..., width + slot] = (shifted - values) / shift
        defects = ends - starts - mesh.spans[:, None] * values
        slopes = np.ascontiguousarray(slopes * -mesh.spans[:, None, None])
        by_end, by_start = (slopes[..., :width] / 2 + sign * np.eye(width) for sign in (1, -1))
        by_slot = slopes[..., width:]
        if known.starts:
            cells = np.s_[:, np.flatnonzero(mesh.begins)[:, None], list(known.starts)]
            drives = (mesh.drives[2] + mesh.impulses[1])[:, mesh.begins]
            at_start = [*np.moveaxis(starts[:, mesh.begins], 2, 0), *drives]
            values, slopes = first_values.slopes(at_start, numbers)
            defects[cells] += starts[cells] - values
            by_start[cells], by_slot[cells] = 0.0, by_slot[cells] - slopes[..., width:]
        if derived := list(known.readouts):
            values, slopes = readouts.slopes([*np.moveaxis(ends, 2, 0), *mesh.drives[2]], numbers)
            defects[..., derived] = ends[..., derived] - values
            by_end[:, :, derived] = np.eye(width)[derived] - slopes[..., :width]
            by_start[:, :, derived], by_slot[:, :, derived] = 0.0, -slopes[..., width:]
        by_constant = by_slot @ system.table.loadings if system.fluxes else by_slot
        return defects, by_end, by_start, by_constant

    def _drives(self, numbers: list[np.ndarray]) -> list:
        """The drives in the middle of each step, where an impulse is a rate that lasts for it."""
        mesh, own = self.problem.mesh, self.scales.shape[1]
        drives = [*(mesh.drives[1] + mesh.impulses[1] / mesh.spans)]
        drives += [np.float64(0)] * (self.system.width - own - len(drives))
        for index, variable, slot, delay in self.system.lags:
            starts = mesh.times - (delay if slot is None else numbers[slot])
            history = self.problem.histories[variable]
            drives[index - own] = history.rate(mesh.runs, starts, mesh.durations, mesh.spans)
        return drives

    def _step(
        self, batch: Batch, weights: np.ndarray, sizes: np.ndarray, damping: np.ndarray, moves: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The constants' step and the states', from normal equations that are block-tridiagonal."""
        (draws, nodes, width), first = batch.states.shape, self.problem.mesh.first
        defects, by_end, by_start, by_constant = batch.parts
        by_constant = by_constant * step_sizes(self.system, batch)[:, None, None] * moves
        columns = np.concatenate([by_start, by_end, by_constant, -defects[..., None]], axis=3)
        columns *= weights[..., None]
        gram = columns[..., : 2 * width].swapaxes(2, 3) @ columns
        blocks, right = np.zeros((draws, nodes, 3 * width, width)), gram[..., 2 * width :]
        blocks[:, first, : 2 * width] = gram[..., :width]
        blocks[:, first + 1, :width] += gram[:, :, width:, width : 2 * width]
        sides = np.zeros((draws, nodes, width, right.shape[3]))
        sides[:, first] = right[:, :, :width]
        sides[:, first + 1] += right[:, :, width:]
        sides[..., -1] += self._residuals(batch.states) * self._precisions
        band = np.stack([blocks[:, :, i : i + 2 * width, i] for i in range(width)], axis=2)
        band[..., 0] += self._precisions + damping[:, None, None] / nodes / sizes**2
        band[..., 0] *= 1 + 1e-12
        factor, failed = lapack.dpbtrf(band.reshape(-1, 2 * width).T, lower=1)
        if failed:
            return np.zeros(batch.constants.shape), np.zeros(batch.states.shape)
        reduced = lapack.dtbtrs(factor, sides.reshape(-1, sides.shape[3]), uplo="L")[0]
        reduced = reduced.reshape(draws, nodes * width, -1)
        rest = columns[..., 2 * width :].reshape(draws, len(first) * width, -1)
        normal = rest.swapaxes(1, 2) @ rest - reduced.swapaxes(1, 2) @ reduced
        step = damped_solve(normal[:, :-1, :-1], normal[:, :-1, -1], damping[:, None])
        left = reduced[..., -1] - (reduced[..., :-1] @ step[..., None])[..., 0]
        change = lapack.dtbtrs(factor, left.reshape(-1, 1), uplo="L", trans="T")[0]
        return step, change.reshape(batch.states.shape)
