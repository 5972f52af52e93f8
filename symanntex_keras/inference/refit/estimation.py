"""Fit a system's constants, states and noise to the measurements, from a start nearby."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.refit.likelihood import LinearSolution, solve
from symanntex_keras.inference.refit.noise import Noise
from symanntex_keras.inference.refit.shooting import Problem
from symanntex_keras.inference.refit.tangent import Linearization

# The most Levenberg-Marquardt steps of a fit.
ITERATIONS = 25
# A fit has converged when its deviance changes, and would change, by less than this.
TOLERANCE = 0.1
# A rejected step is tried again at most this often, shorter and with more damping.
RETRIES = 3
# A fit has diverged if its squared defects grow, and are this many times the noise's variance.
DIVERGED = 1e8
# The optional noise starts at a level that equals the measurement noise after this many steps.
SEED_STEPS = 20
# Levels of the noise are updated by factors, so each starts at no less than this share of the
# total.
SEED_SHARE = 0.01
# The largest variance of a relative run effect, at which one standard deviation is a factor of 7.
MAX_EFFECT_VARIANCE = 4.0

# Whether a fit may be abandoned, given an optimistic estimate of its final deviance.
Hopeless = Callable[[float], bool]


class Guess(NamedTuple):
    """Where a refit starts: the problem, with a guess at its states (nodes, states) and noise."""

    problem: Problem
    states: np.ndarray
    noise: Noise

    @classmethod
    def of(cls, solution: LinearSolution) -> "Guess":
        return cls(solution.problem, solution.linear.states, solution.noise)

    def solve(self, system: System) -> LinearSolution:
        linear = Linearization.of(system, self.problem, self.states)
        return solve(linear, self.noise, linear.weigh(self.noise))

    def relaxed(self) -> "Guess":
        """With the optional noise, and every level far enough from zero that it can grow."""
        problem, noise = self.problem, self.noise
        if problem.chained:
            usual = noise.usual(self.states).mean(axis=0)
            scales = np.sqrt(np.mean(self.states**2, axis=0)) * (noise.scales > 0)
            seeds = usual / (problem.mesh.usual_duration * SEED_STEPS**2)
        else:
            scales = noise.scales
            seeds = np.min(noise.typical / noise.sizes**2) * scales**2 / SEED_STEPS
        optional = np.maximum(noise.optional, [seeds, SEED_SHARE * seeds]) * (scales > 0)
        # Where the data choose the kind, both of its levels are fitted.
        both = noise.free & (problem.cells.counts > [len(c.barred) for c in problem.cells.columns])
        levels = noise.levels.copy()
        least = SEED_SHARE * noise.typical * both
        levels[:2] = np.maximum(levels[:2], [least, least / noise.sizes**2])
        kinds = tuple(np.where(both, "proportional", noise.kinds).tolist())
        return self._replace(
            noise=replace(noise, kinds=kinds, levels=levels, optional=optional, scales=scales)
        )


def descend(
    system: System,
    guess: Guess,
    hopeless: Hopeless = lambda _: False,
    tolerance: float = TOLERANCE,
    iterations: int = ITERATIONS,
) -> LinearSolution:
    """Alternate Levenberg-Marquardt steps with updates of the noise.

    Raises:
        FloatingPointError: If the system is not finite at the guess.
    """
    solution, before, gaps, damping = guess.solve(system), math.inf, math.inf, 0.0
    for iteration in range(iterations + 1):
        solution = solution if system.frozen else reweighed(solution)
        change = abs(before - solution.deviance)
        # A constant that runs off to infinity keeps promising a gain that never comes.
        settled = solution.gain < tolerance or (damping and change < tolerance / 10)
        # Many offsets move at once, and the states take some more steps to catch up with them.
        closing = (
            solution.random
            and not solution.noise.is_relaxed
            and 4 * tolerance / len(solution.problem.mesh) < solution.gaps < gaps / 2
        )
        if (settled and change < 4 * tolerance and not closing) or iteration == iterations:
            break
        if iteration and hopeless(solution.deviance - 2 * (solution.gain + change)):
            break
        # States that have not come to follow the equations by now never will.
        count = solution.problem.cells.count
        limit = count if iteration > ITERATIONS / 3 else max(DIVERGED * count, gaps)
        if solution.gaps > limit and not solution.noise.is_relaxed:
            break
        before, gaps = solution.deviance, solution.gaps
        moved, damping = _step(solution, damping)
        if moved is solution:
            break
        solution = moved
        if system.frozen:
            solution = solve(moved.linear, moved.noise, moved.linear.weigh(moved.noise))
    return solution


def restored(solution: LinearSolution) -> LinearSolution:
    """Close the defects of an unforced series whose fit stopped early, with the constants fixed."""
    if solution.noise.is_relaxed or not solution.gaps * len(solution.problem.mesh) > TOLERANCE:
        return solution
    with suppress(FloatingPointError):
        frozen = replace(solution.moved(share=0)[0], frozen=True)
        held = descend(frozen, Guess.of(solution), iterations=4)
        if held.gaps < solution.gaps:
            return reweighed(Guess.of(held).solve(replace(held.moved(share=0)[0], frozen=False)))
    return solution


def reweighed(solution: LinearSolution) -> LinearSolution:
    """The same linearization, with the noise and the run effects' variances re-estimated."""
    if solution.noise.is_relaxed:
        return _with_likelier_levels(solution)
    linear, cells = solution.linear, solution.problem.cells
    for _ in range(2 if solution.random else 1):
        means = solution.states if solution.problem.chained else linear.targets
        noise = solution.noise.fitted(cells, means, solution.freedom)
        solution = solve(linear, noise, noise.weigh(cells, means), _likelier_spreads(solution))
    return solution


def _with_likelier_levels(solution: LinearSolution) -> LinearSolution:
    # The fixed-point update converges slowly to a level of zero, so its step is doubled while its
    # direction holds.
    speed, before, linear = 1.0, 0.0, solution.linear
    for _ in range(5):
        noise, columns = solution.noise, len(solution.noise.kinds)
        push = np.log(np.clip(np.hstack(solution.level_ratios()), 1e-6, 1e6))
        speed, before = np.where(push * before > 0, np.minimum(2 * speed, 16), 1), push  # type: ignore[assignment]
        limit = np.maximum(np.abs(push), 2.5)
        factors = np.exp(np.clip(speed * push, -limit, limit))
        levels = noise.levels.copy()
        fitted = [len(c.barred) < len(c.rows) for c in solution.problem.cells.columns]
        levels[:2] *= np.where(fitted, factors[:, :columns], 1.0)
        typical = np.maximum(levels[0] + levels[1] * noise.sizes**2, noise.floors)
        typical += noise.sizes * (np.array(noise.kinds) == "counts")
        optional = noise.optional * factors[:, columns:]
        noise = replace(noise, levels=levels, typical=typical, optional=optional)
        earlier = solution
        solution = solve(linear, noise, linear.weigh(noise), _likelier_spreads(solution))
        if abs(earlier.deviance - solution.deviance) < 4 * TOLERANCE:
            break
    return solution


def _likelier_spreads(solution: LinearSolution) -> np.ndarray | None:
    if not solution.random:
        return None
    widest = [
        MAX_EFFECT_VARIANCE if effect.relative else np.inf for effect in solution.system.effects
    ]
    return np.minimum(solution.random.likelier_variances(solution.residual), widest)


def _step(solution: LinearSolution, damping: float) -> tuple[LinearSolution, float]:
    """One damped step under the same weights, and the next damping.

    If no trial is accepted, the solution stays, unless its states still violate the equations. The
    last trial is then taken.
    """
    # Until the states follow the equations, a good step can look somewhat worse than its start.
    unsettled = math.inf if solution.random else solution.gaps
    tolerated = solution.squares + min(0.2 * solution.squares + 5, unsettled)
    fallback = solution
    for retry in range(RETRIES + 1):
        system, states = solution.moved(damping, 0.4 ** max(retry - 1, 0))
        with suppress(FloatingPointError):
            linear = Linearization.of(system, solution.problem, states)
            trial = solve(linear, solution.noise, solution.weights)
            if trial.squares <= tolerated:
                return trial, damping / 10 * (damping > 1e-9)
            fallback = trial if unsettled > 1 else solution
        damping = max(30 * damping, 1e-6 if unsettled < 1 else 1e-3)
    return fallback, min(damping, 1.0)
