"""What may separate the measurements from a true law."""

from dataclasses import dataclass, replace

import numpy as np

from symanntex_keras.discovery.observations import Kind
from symanntex_keras.discovery.regression import PRECISION
from symanntex_keras.discovery.steps import Steps

# Even a careful solver's output is only this close to the flow, as a share of a state's spread.
FLOW_PRECISION = 1e-6
# Noise that grows with the signal stops shrinking below this share of the signal's size.
SMALLEST_SIGNAL = 1e-3
# An unmeasured state counts as measured with this many times the usual variance.
UNMEASURED = 1e6
# Where a part of the noise is switched off, it is reopened at this share of the other part.
REOPENED = 0.05


@dataclass(frozen=True)
class Noise:
    """Variances, each a constant part plus a part that grows with the signal's square.

    The *state* noise is in the measurements. The *step* noise is what a step gets wrong from a
    true start: the noise of the targets for pairs, and for a series whatever the equations leave
    out. Allowing it makes a series' residuals correlated.

    Attributes:
        levels: (2, states + outputs), the two parts for each state and then for each output.
        sizes: (states + outputs,), the root mean square of each signal.
        floors: (states + outputs,), variances that are always there.
        states: How many of the columns are states.
        latent: How many of the last states are velocities that nobody measured.
    """

    levels: np.ndarray
    sizes: np.ndarray
    floors: np.ndarray
    states: int
    latent: int = 0

    @classmethod
    def guess(cls, steps: Steps, states: np.ndarray, spread: np.ndarray, latent: int) -> "Noise":
        """A starting point, given a rough standard deviation of each state's noise."""
        goals = steps.goals(states)
        columns = [*states.T, *goals.T]
        sizes = np.array([np.sqrt(np.mean(column**2)) or 1.0 for column in columns])
        floors = (PRECISION * sizes) ** 2
        width = states.shape[1]
        change = goals - states[steps.first] if steps.kind is Kind.FLOW else goals - goals.mean(0)
        unexplained = 1e-3 * np.mean(change**2, axis=0) / steps.durations.mean()
        if steps.kind is Kind.FLOW:
            floors[:width] += FLOW_PRECISION**2 * states.var(axis=0)
        if steps.chained:
            floors[width:] = 0
        variances = np.concatenate([spread**2, unexplained]) + floors
        noise = cls(np.array([variances, variances]) / 2, sizes, floors, width, latent)
        return replace(noise, levels=noise.levels * noise.allowed(steps))

    def allowed(self, steps: Steps) -> np.ndarray:
        """Which levels may be above zero."""
        allowed = np.ones(self.levels.shape, bool)
        # A velocity is never measured, and is by definition the rate of its position.
        allowed[:, self.states - self.latent : self.states + self.latent] = False
        allowed[1, self.states :] &= not steps.chained
        return allowed

    def optional(self, steps: Steps) -> slice:
        """The columns of the part that the data must show to exist."""
        return slice(self.states, None) if steps.chained else slice(self.states)

    def is_open(self, steps: Steps) -> bool:
        return bool(self.levels[:, self.optional(steps)].any())

    def closed(self, steps: Steps) -> "Noise":
        levels = self.levels.copy()
        levels[:, self.optional(steps)] = 0
        return replace(self, levels=levels)

    def opened(self, steps: Steps) -> "Noise":
        """Lift every level far enough from zero that it can grow again."""
        totals = self.levels.sum(axis=0) + self.floors
        least = np.tile(1e-3 * totals, (2, 1))
        if steps.chained:
            drift = self.typical / (steps.durations.mean() * 50**2)
            least[0, self.states :] = np.maximum(least[0, self.states :], drift)
        else:
            share = np.min(totals[self.states :] / self.sizes[self.states :] ** 2)
            least[:, : self.states] += REOPENED * share * self.sizes[: self.states] ** 2
        return replace(self, levels=np.maximum(self.levels, least) * self.allowed(steps))

    @property
    def typical(self) -> np.ndarray:
        """(states,): each state's mean variance. A velocity borrows its position's, to scale."""
        variances = (self.levels.sum(axis=0) + self.floors)[: self.states]
        if self.latent:
            ratios = self.sizes[self.latent : self.states] / self.sizes[: self.latent]
            variances[self.latent :] = variances[: self.latent] * ratios**2
        return variances

    def growth(self, values: np.ndarray, columns: slice) -> np.ndarray:
        """What multiplies the growing part at these values."""
        return (values / self.sizes[columns]) ** 2 + SMALLEST_SIGNAL**2

    def of_states(self, states: np.ndarray) -> np.ndarray:
        """(nodes, states): the variance that a measurement would have."""
        return self._variances(states, slice(self.states))

    def of_steps(self, steps: Steps, ends: np.ndarray) -> np.ndarray:
        """(steps, outputs)."""
        return self._variances(ends, slice(self.states, None)) * steps.durations[:, None]

    def of_unmeasured(self, steps: Steps) -> np.ndarray:
        """(states,): a variance so wide that it leaves a state to the equations."""
        drift = self.levels[0, self.states :] * steps.durations.mean() if steps.chained else 0
        return UNMEASURED * (self.typical + drift)

    def _variances(self, values: np.ndarray, columns: slice) -> np.ndarray:
        constant, growing = self.levels[:, columns]
        return constant + self.floors[columns] + growing * self.growth(values, columns)
