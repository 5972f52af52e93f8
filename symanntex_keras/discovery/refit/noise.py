"""What may separate the measurements from a true law."""

from dataclasses import dataclass, replace

import numpy as np

from symanntex_keras.discovery.numerics import PRECISION
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.refit.mesh import Mesh
from symanntex_keras.discovery.refit.shooting import Problem

# Even a careful solver's output is only this close to the flow, as a share of a state's spread.
FLOW_PRECISION = 1e-6
# Noise that grows with the signal stops shrinking below this share of the signal's size.
SMALLEST_SIGNAL = 1e-3
# An unmeasured state counts as measured with this many times the usual variance.
UNMEASURED = 1e6
# A level that should be free to grow starts at no less than this share of its column's variance.
SEED_SHARE = 1e-3
# Process noise starts where it would rival the measurement noise over this many steps.
SEED_STEPS = 50
# The noise in the states of pairs starts at this share of that in their targets.
SEED_OF_STATES = 0.05


@dataclass(frozen=True)
class Noise:
    """Variances, each a constant part plus a part that grows with the signal's square.

    The *state* noise is in the measurements. The *step* noise is what a step gets wrong from a
    true start: the noise of the targets for pairs, and the process noise for a series. One of the
    two is optional: a *strict* model leaves it out, and a *relaxed* one has it.

    Attributes:
        levels: (2, states + outputs), the two parts for each state and then for each output.
        allowed: The same shape: which levels may be above zero.
        optional: The columns that the data must show to have any noise.
        sizes: (states + outputs,), the root mean square of each signal.
        floors: (states + outputs,), variances that are always there.
        observed: (states,), which states are measured at all.
    """

    levels: np.ndarray
    allowed: np.ndarray
    optional: slice
    sizes: np.ndarray
    floors: np.ndarray
    observed: np.ndarray

    @classmethod
    def guess(
        cls, problem: Problem, states: np.ndarray, spread: np.ndarray, observations: Observations
    ) -> "Noise":
        """A starting point, given a rough standard deviation of each state's noise."""
        goals, width = problem.goals(states), states.shape[1]
        sizes = np.array([np.sqrt(np.mean(column**2)) or 1.0 for column in (*states.T, *goals.T)])
        floors = (PRECISION * sizes) ** 2
        change = goals - goals.mean(axis=0)
        if problem.continuous:
            change = goals - problem.starts(states)
            floors[:width] += FLOW_PRECISION**2 * states.var(axis=0)
        # Rounding alone spreads a reading evenly over one step of its last digit.
        floors[:width] += observations.resolutions**2 / 12
        allowed = np.ones((2, len(sizes)), bool)
        allowed[:, :width] = observations.observed
        # A velocity is by definition the rate of its position.
        allowed[:, width : width + observations.positions] = False
        optional = slice(width)
        if problem.chained:
            floors[width:], allowed[1, width:], optional = 0, False, slice(width, None)
        unexplained = SEED_SHARE * np.mean(change**2, axis=0) / problem.mesh.durations.mean()
        levels = (np.concatenate([spread**2, unexplained]) + floors) / 2 * allowed
        return cls(levels, allowed, optional, sizes, floors, observations.observed)

    @property
    def states(self) -> int:
        return len(self.observed)

    @property
    def is_relaxed(self) -> bool:
        return bool(self.levels[:, self.optional].any())

    def strict(self) -> "Noise":
        levels = self.levels.copy()
        levels[:, self.optional] = 0
        return replace(self, levels=levels)

    def relaxed(self, problem: Problem) -> "Noise":
        """Lift every level far enough from zero that it can grow again."""
        totals = self.levels.sum(axis=0) + self.floors
        least = np.tile(SEED_SHARE * totals, (2, 1))
        if problem.chained:
            drift = self.typical / (problem.mesh.durations.mean() * SEED_STEPS**2)
            least[0, self.states :] = np.maximum(least[0, self.states :], drift)
        else:
            share = np.min(totals[self.states :] / self.sizes[self.states :] ** 2)
            least[:, : self.states] += SEED_OF_STATES * share * self.sizes[: self.states] ** 2
        return replace(self, levels=np.maximum(self.levels, least) * self.allowed)

    @property
    def typical(self) -> np.ndarray:
        """(states,): each state's mean variance. An unmeasured one borrows the others'."""
        variances = (self.levels.sum(axis=0) + self.floors)[: self.states]
        if self.observed.all():
            return variances
        squares = self.sizes[: self.states] ** 2
        share = np.mean((variances / squares)[self.observed])
        return np.where(self.observed, variances, share * squares)

    def growth(self, values: np.ndarray, columns: slice) -> np.ndarray:
        """What multiplies the growing part at these values."""
        return (values / self.sizes[columns]) ** 2 + SMALLEST_SIGNAL**2

    def of_states(self, states: np.ndarray) -> np.ndarray:
        """(nodes, states): the variance that a measurement would have."""
        return self._variances(states, slice(self.states))

    def of_steps(self, mesh: Mesh, ends: np.ndarray) -> np.ndarray:
        """(steps, outputs)."""
        return self._variances(ends, slice(self.states, None)) * mesh.durations[:, None]

    def of_unmeasured(self, problem: Problem, states: np.ndarray) -> np.ndarray:
        """(states,): a variance so wide that it leaves a state to the equations."""
        typical = self.typical
        if not self.observed.all():
            # A hidden state's size may change by any factor as a refit goes on.
            change = np.mean(states**2, axis=0) / self.sizes[: self.states] ** 2
            typical = np.where(self.observed | (change == 0), typical, typical * change)
        drift = self.levels[0, self.states :] * problem.mesh.durations.mean()
        return UNMEASURED * (typical + (drift if problem.chained else 0))

    def of_unknown_starts(self, problem: Problem, states: np.ndarray) -> float:
        """The log determinant of a prior on unmeasured starts that is as wide as their states.

        A prior that is flat in the state's units would let a hidden state gain by its scale alone.
        """
        if self.observed.all():
            return 0.0
        variances = np.mean(states[:, ~self.observed] ** 2, axis=0) + 1e-300
        return float((np.sum(~problem.linked) + 1) * np.log(variances).sum())

    def _variances(self, values: np.ndarray, columns: slice) -> np.ndarray:
        constant, growing = self.levels[:, columns]
        return constant + self.floors[columns] + growing * self.growth(values, columns)
