"""Refit a whole system against the measurements, together with their true states and noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from symanntex_keras.discovery.likelihood import Linearization, Solution, learn_noise
from symanntex_keras.discovery.noise import Noise
from symanntex_keras.discovery.prices import Prices, corrected, deviance
from symanntex_keras.discovery.steps import Steps
from symanntex_keras.discovery.system import System

# Whitened residuals should have variance 1. Far below that, they are rounding errors.
LEAST_VARIANCE = 0.1
# Equations that leave part of a series unexplained are imperfect, and enough rows make any patch
# on them significant. Their prices therefore grow with each further this many values: a little
# for a coefficient, and more for what lets a term bend to the imperfection.
IMPERFECT_COUNT = 120
IMPERFECT_COEFFICIENT, IMPERFECT_SHAPE = 0.5, 2.0
HALVINGS = 3


@dataclass(frozen=True)
class Footing:
    """Where a refit starts: the steps, and a guess at the states and the noise."""

    steps: Steps
    states: np.ndarray
    noise: Noise
    slack: np.ndarray | float = 0.0

    def solve(self, system: System) -> Solution:
        prediction = self.steps.predict(system, self.states)
        return Solution(Linearization(self.steps, self.states, prediction, self.slack), self.noise)


@dataclass(frozen=True)
class Estimate:
    """A refitted system. Its score is deviance plus price: lower is better.

    Attributes:
        unexplained: The deviance that the optional part of the noise would save.
    """

    system: System
    solution: Solution
    score: float
    unexplained: float = 0.0

    @property
    def footing(self) -> Footing:
        linear = self.solution.linear
        return Footing(linear.steps, linear.states, self.solution.noise, linear.slack)


def refit(
    system: System, footing: Footing, iterations: int = 15, hope: float = math.inf
) -> Estimate | None:
    """Fit the constants, states and noise, with and without the noise's optional part.

    Gives up early on a system whose score will not reach `hope`, and returns None for one that is
    not finite.
    """
    steps = footing.steps
    price = price_of(system, steps)
    footing = replace(footing, noise=footing.noise.opened(steps))
    try:
        system, loose = _descend(system, footing, iterations, hope - price)
    except FloatingPointError:
        return None
    surcharge = _surcharge(system, steps, loose.noise)
    estimate = Estimate(system, loose, _deviance(loose) + price + surcharge, math.inf)
    try:
        strict = learn_noise(Solution(loose.linear, loose.noise.closed(steps)), 4)
        if _deviance(strict) - strict.promise + price < min(estimate.score, hope):
            closed = replace(estimate.footing, noise=strict.noise)
            system, strict = _descend(system, closed, iterations, hope - price)
    except FloatingPointError:
        return estimate
    unexplained = _deviance(strict) - _deviance(loose)
    rival = Estimate(system, strict, _deviance(strict) + price)
    return replace(min(rival, estimate, key=lambda each: each.score), unexplained=unexplained)


def refit_beside(system: System, champion: Estimate, hope: float) -> Estimate | None:
    """Refit a challenger from the champion's footing, so that their scores compare."""
    footing = champion.footing
    if footing.steps.chained:
        return refit(system, footing, 8, hope)
    # On pairs, a wiggle too small to see can lend a form the slopes to blame any residual on the
    # states' noise. A challenger is therefore judged with the champion's slopes and denoised
    # states, and gets its own only by winning.
    held = champion.solution.linear

    def solve(system: System) -> Solution:
        prediction = footing.steps.predict(system, footing.states)
        prediction = prediction._replace(by_state=held.prediction.by_state)
        return Solution(replace(held, prediction=prediction), footing.noise)

    try:
        solution = solve(system)
        for _ in range(3):
            moved = system.with_constants(system.constants + solution.step)
            if solution.promise < 0.1 or _deviance(trial := solve(moved)) > _deviance(solution):
                break
            system, solution = moved, trial
    except FloatingPointError:
        return None
    gain = _deviance(champion.solution) - _deviance(solution)
    dearer = price_of(system, footing.steps) - price_of(champion.system, footing.steps)
    return Estimate(system, solution, champion.score + dearer - gain)


def price_of(system: System, steps: Steps) -> float:
    prices = _prices(system, steps)
    plain = sum(map(prices.sum, system.sums)) + len(system.named) * prices.constant
    return corrected(plain, len(system.constants), steps.count)


def _surcharge(system: System, steps: Steps, noise: Noise) -> float:
    """The price of the noise's optional part."""
    levels = np.count_nonzero(noise.levels[0, noise.optional(steps)]) * math.log(steps.count) / 2
    if not steps.chained:
        return levels
    prices = _prices(system, steps)
    imperfect = sum(
        IMPERFECT_COEFFICIENT * prices.constant + IMPERFECT_SHAPE * prices.product(term.factors)
        for terms in system.sums
        for term in terms
    )
    return levels + imperfect * max(steps.count / IMPERFECT_COUNT - 1, 0)


def _prices(system: System, steps: Steps) -> Prices:
    inputs = steps.measured.shape[1] + steps.drives.shape[1]
    return Prices(max(steps.count // len(system.sums), 1), inputs)


def _deviance(solution: Solution) -> float:
    """At the constants that were linearized about, not those that the step promises."""
    squares, count = solution.squares + solution.promise, solution.linear.steps.count
    return deviance(squares, count, LEAST_VARIANCE) + solution.log_determinant


def _descend(
    system: System, footing: Footing, iterations: int, hope: float
) -> tuple[System, Solution]:
    """Alternate Gauss-Newton steps with updates of the noise."""
    solution = footing.solve(system)
    before = math.inf
    for iteration in range(iterations + 1):
        solution = learn_noise(solution, 5)
        settled = solution.promise < 0.1 and abs(before - solution.deviance) < 0.5
        hopeless = _deviance(solution) - 2 * solution.promise > hope + (20 if iteration else 100)
        if settled or hopeless or iteration == iterations:
            break
        before = solution.deviance
        system, solution = _step(system, solution)
    return system, solution


def _step(system: System, solution: Solution) -> tuple[System, Solution]:
    linear = solution.linear
    change = solution.states() - linear.states
    # The start may violate the equations, so a good step can look somewhat worse than it.
    tolerated = 1.2 * (solution.squares + solution.promise) + 5
    fallback = None
    for share in 0.3 ** np.arange(HALVINGS + 1):
        moved = system.with_constants(system.constants + share * solution.step)
        footing = Footing(
            linear.steps, linear.states + share * change, solution.noise, linear.slack
        )
        try:
            fallback = moved, (trial := footing.solve(moved))
        except FloatingPointError:
            continue
        if trial.squares + trial.promise < tolerated:
            break
    if fallback is None:
        raise FloatingPointError
    return fallback
