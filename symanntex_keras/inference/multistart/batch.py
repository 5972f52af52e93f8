"""Levenberg-Marquardt on many random starts at once, dropping the worst after each stage."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from symanntex_keras.inference.model.system import System

# A constant whose sign is free can pass through zero once it has shrunk to this share of its draw.
CROSSING_SHARE = 0.02
# No step multiplies a constant by more than e to this power.
MAX_LOG_STEP = 2.0
# No constant grows beyond this multiple of its draw.
MAX_GROWTH = 1e9
# A draw has converged when a step gains less than this share of its cost.
CONVERGED = 1e-5


class Batch(NamedTuple):
    """Draws along the first axis of every array.

    Attributes:
        constants: (draws, constants).
        origins: The same, as they were drawn.
        states: (draws, nodes, states), or (draws, 0, 0) where there are none to fit.
        costs: (draws,), the weighted sum of squares.
        parts: What the objective keeps of its last evaluation.
    """

    constants: np.ndarray
    origins: np.ndarray
    states: np.ndarray
    costs: np.ndarray
    parts: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, constants: np.ndarray, states: np.ndarray | None = None) -> "Batch":
        states = np.empty((len(constants), 0, 0)) if states is None else states
        return cls(constants, constants, states, np.full(len(constants), np.inf))

    def take(self, chosen: np.ndarray) -> "Batch":
        constants, origins, states, costs = (array[chosen] for array in self[:4])
        return Batch(constants, origins, states, costs, tuple(part[chosen] for part in self.parts))

    def best(self, count: int) -> "Batch":
        order = np.argsort(self.costs, kind="stable")[:count]
        return self.take(order[np.isfinite(self.costs[order])])

    def joined(self, other: "Batch") -> "Batch":
        constants, origins, states, costs = map(
            np.concatenate, zip(self[:4], other[:4], strict=True)
        )
        return Batch(constants, origins, states, costs)


class Objective(Protocol):
    # Whether the costs change with `progress`, so that no stage but the last may end early.
    tightens: ClassVar[bool]

    def evaluate(self, batch: Batch) -> Batch:
        """The batch with its costs and parts."""

    def improve(self, batch: Batch, damping: np.ndarray, progress: float) -> tuple[Batch, Batch]:
        """The batch and a trial step from it, with costs that compare. `progress` runs to 1."""


def minimize(
    objective: Objective,
    batch: Batch,
    stages: Sequence[tuple[int, int]],
    tolerance: float = CONVERGED,
) -> Batch:
    """Run stages of (draws to keep, steps to take). The result has the best draw first."""
    batch, damping = objective.evaluate(batch), np.full(len(batch.costs), 0.1)
    settling, taken = max(sum(steps for _, steps in stages[:-1]), 1), 0
    for kept, steps in stages:
        order = np.argsort(batch.costs, kind="stable")[:kept]
        order = order[np.isfinite(batch.costs[order])]
        batch, damping = batch.take(order), damping[order]
        for _ in range(steps if len(order) else 0):
            batch, trial = objective.improve(batch, damping, min(taken / settling, 1.0))
            better, taken = trial.costs < batch.costs, taken + 1
            done = (np.abs(trial.costs - batch.costs) <= tolerance * batch.costs) | (
                ~better & (damping > 10)
            )
            if (worse := np.flatnonzero(~better)).size:
                pairs = zip((*batch[:4], *batch.parts), (*trial[:4], *trial.parts), strict=True)
                for old, new in pairs:
                    new[worse] = old[worse]
            batch, damping = trial, (damping * np.where(better, 1 / 6, 10)).clip(1e-12, 1e3)
            if done.all() and (taken > settling or not objective.tightens):
                break
    return batch.best(len(batch.costs))


def numbers_of(system: System, constants: np.ndarray) -> list[np.ndarray]:
    """Each slot's value in every draw, as a column."""
    slots = constants @ system.table.loadings.T if system.fluxes else constants
    return list(slots.T[..., None])


def step_sizes(system: System, batch: Batch) -> np.ndarray:
    """(draws, constants): the slope of each constant by the coordinate in which it moves.

    That is its logarithm, or where its sign is free, the inverse sinh.
    """
    low, high = system.table.limits.T
    return np.hypot(batch.constants, CROSSING_SHARE * batch.origins * ((low < 0) & (high > 0)))


def stepped(system: System, batch: Batch, step: np.ndarray) -> np.ndarray:
    """The constants after a step in those coordinates."""
    constants = batch.constants * np.cosh(step) + step_sizes(system, batch) * np.sinh(step)
    furthest = MAX_GROWTH * np.abs(batch.origins)
    return constants.clip(-furthest, furthest).clip(*system.table.limits.T)


def shortening(step: np.ndarray) -> np.ndarray:
    """(draws, 1): the share of each step that may be taken."""
    return 1 / np.maximum(np.abs(step).max(axis=1, initial=0, keepdims=True) / MAX_LOG_STEP, 1)


def damped_solve(normal: np.ndarray, pull: np.ndarray, damping: np.ndarray | float) -> np.ndarray:
    """(draws, k), from normal equations with `damping` added to their diagonals."""
    scales = np.sqrt(normal.diagonal(axis1=1, axis2=2) + damping) + 1e-300
    scaled, right = normal / scales[..., None] / scales[:, None], pull / scales
    scaled[~np.isfinite(scaled)], right[~np.isfinite(right)] = 0.0, 0.0
    np.einsum("bii->bi", scaled)[:] = 1 + 1e-13
    try:
        return np.linalg.solve(scaled, right[..., None])[..., 0] / scales
    except np.linalg.LinAlgError:
        return np.zeros(pull.shape)
