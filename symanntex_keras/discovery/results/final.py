"""The noise under which the winner's constants are reported."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.refit.estimation import ITERATIONS, SystemFit, descend
from symanntex_keras.discovery.refit.score import NEARLY_TRUE, innovations, predictable_deviance
from symanntex_keras.discovery.refit.simulated import long_simulations

# With fewer values, random forcing cannot be told from a law that is a little wrong.
FEWEST_VALUES = 100
# Whole runs are fitted unless that ends this many times further off than the linear estimate.
WORSE = 1.5


def is_forced(fit: SystemFit) -> bool:
    """Whether the state itself is pushed at random, and not just measured with correlated noise."""
    if not (fit.simulated and fit.noise.is_relaxed and fit.is_exact):
        return False
    if fit.problem.count < FEWEST_VALUES:
        return False
    # A delayed state brings the noise of its history into the equations, where it looks the same.
    if fit.system.active_delays or predictable_deviance(fit.solution) > fit.baseline.limit / 2:
        return False
    # Noise with a memory fades back to the true run, and a push does not.
    fading = 0.0
    for values in innovations(fit.simulated.solution):
        fading -= len(values) * math.log1p(
            -(((values[1:] @ values[:-1]) / (values @ values + 1e-300)) ** 2)
        )
    return fit.error > NEARLY_TRUE or fit.unexplained > fading


def on_whole_runs(fit: SystemFit) -> SystemFit:
    """Refit a law that is nearly true so that its simulations follow the data best.

    Under process noise, the constants serve short predictions and may drift over a long one.
    """
    if not (fit.simulated and fit.noise.is_relaxed) or is_forced(fit):
        return fit
    with suppress(FloatingPointError):
        strict = descend(fit.simulated.solution, ITERATIONS)
        simulated = long_simulations(strict)
        if strict.predicted_gain < 1 and simulated.error < WORSE * fit.error:
            return replace(fit, solution=strict, simulated=simulated)
    return fit


def forcing(fit: SystemFit) -> np.ndarray:
    """(states,): the size b of the random forcing, in dx = f dt + b dW."""
    return np.sqrt(fit.noise.levels[0, fit.noise.states :])
