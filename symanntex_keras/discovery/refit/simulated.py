"""How far a system's long simulations stray from the measurements.

This is the strict problem, in which each run follows the equations exactly from a fitted start,
linearized about the denoised states. It cannot blow up, and in chaos it finds a nearby solution.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.refit.likelihood import LinearSolution

# The first weights take each state to stray by at least this share of its spread.
FIRST_GUESS = 0.03
# Errors below about this share of a state's spread are all alike: few instruments are better.
TOLERANCE = 0.003
# The integrator's error in one step is allowed for up to this share of the spread.
ALLOWANCE = 1e-3
# A run without chaos pins its start down by up to e to this power, for each state.
USUAL_GROWTH = 8.0


class Simulated(NamedTuple):
    """The solved problem, and each measured state's RMS error as a share of its spread."""

    solution: LinearSolution
    errors: np.ndarray

    @property
    def error(self) -> float:
        """The geometric mean over the states, with none counted as better than the tolerance."""
        return float(np.exp(np.log(self.errors**2 + TOLERANCE**2).mean() / 2))


def long_simulations(fitted: LinearSolution) -> Simulated:
    """Fit the constants to whole runs, weighting each state by its own error."""
    linear, problem, noise = fitted.linear, fitted.problem, fitted.noise
    spreads = fitted.random.variances if fitted.random else None
    sizes, measured = problem.variances[noise.observed], np.flatnonzero(noise.observed)
    variances = np.maximum(noise.typical[measured], FIRST_GUESS**2 * sizes)
    # An integrator that fails must not pass its errors off as process noise.
    allowance = (
        np.where(noise.observed, problem.variances, linear.states.var(axis=0)) * ALLOWANCE**2
    )
    linear = replace(
        linear, integration_variance=np.minimum(linear.integration_variance, allowance)
    )
    for _ in range(2):
        levels = np.zeros(noise.levels.shape)
        levels[0, measured] = variances
        solution = LinearSolution(linear, replace(noise, levels=levels), spreads)
        squares = np.nanmean((problem.measured - solution.states())[:, measured] ** 2, axis=0)
        variances = squares + TOLERANCE**2 * sizes
    # What grows along a run can be steered by its start, and so hides the equations' own error.
    gained = solution.log_determinant - (~problem.missing[:, measured]).sum(axis=0) @ np.log(
        levels[0, measured] + noise.floors[measured]
    )
    growth = gained / 2 / (np.sum(~problem.linked) + 1) / (USUAL_GROWTH * noise.states)
    beyond_noise = np.maximum(squares - noise.typical[measured], 0)
    squares = np.maximum(
        squares, np.minimum(squares + beyond_noise * (max(growth, 1) ** 2 - 1), sizes)
    )
    return Simulated(solution, np.sqrt(squares / np.where(sizes > 0, sizes, np.inf)))
