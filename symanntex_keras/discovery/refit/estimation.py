"""Refit a whole system against the measurements, together with their true states and noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.integrators import Prediction
from symanntex_keras.discovery.refit.likelihood import Linearization, LinearSolution, learn_noise
from symanntex_keras.discovery.refit.noise import Noise
from symanntex_keras.discovery.refit.shooting import Problem
from symanntex_keras.discovery.terms.prior import Prices, corrected, deviance

# Whitened residuals should have variance 1. Far below that, they are rounding errors.
LEAST_VARIANCE = 0.1
# Equations that leave part of a series unexplained are imperfect, and enough rows make any patch
# on them significant. Their prices therefore grow with each further this many values: a little
# for a coefficient, and more for what lets a term bend to the imperfection.
IMPERFECT_COUNT = 120
IMPERFECT_COEFFICIENT, IMPERFECT_SHAPE = 0.5, 2.0
HALVINGS = 3


@dataclass(frozen=True)
class InitialGuess:
    """Where a refit starts: the steps, and a guess at the states and the noise."""

    problem: Problem
    states: np.ndarray
    noise: Noise
    integration_variance: np.ndarray | float = 0.0

    def solve(self, system: System) -> LinearSolution:
        prediction = self.problem.predict(system, self.states)
        return LinearSolution(
            Linearization(self.problem, self.states, prediction, self.integration_variance),
            self.noise,
        )


@dataclass(frozen=True)
class SystemFit:
    """A refitted system. Its score is deviance plus price: lower is better.

    Attributes:
        unexplained: The deviance that the optional part of the noise would save.
    """

    system: System
    solution: LinearSolution
    score: float
    unexplained: float = 0.0

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def noise(self) -> Noise:
        return self.solution.noise

    @property
    def prediction(self) -> Prediction:
        return self.solution.linear.prediction

    @property
    def inputs(self) -> np.ndarray:
        """(inputs, steps): the denoised variables in the middle of each step."""
        return self.prediction.middles

    @property
    def guess(self) -> InitialGuess:
        linear = self.solution.linear
        return InitialGuess(linear.problem, linear.states, self.noise, linear.integration_variance)


def refit(
    system: System, guess: InitialGuess, iterations: int = 15, score_to_beat: float = math.inf
) -> SystemFit | None:
    """Fit the constants, states and noise, with and without the noise's optional part.

    Gives up early on a system whose score will not reach `score_to_beat`, and returns None for
    one that is not finite.
    """
    problem = guess.problem
    price = price_of(system, problem)
    guess = replace(guess, noise=guess.noise.relaxed(problem))
    try:
        system, relaxed = _descend(system, guess, iterations, score_to_beat - price)
    except FloatingPointError:
        return None
    surcharge = _surcharge(system, problem, relaxed.noise)
    fit = SystemFit(system, relaxed, _deviance(relaxed) + price + surcharge, math.inf)
    try:
        strict = learn_noise(LinearSolution(relaxed.linear, relaxed.noise.strict()), 4)
        if _deviance(strict) - strict.predicted_gain + price < min(fit.score, score_to_beat):
            closed = replace(fit.guess, noise=strict.noise)
            system, strict = _descend(system, closed, iterations, score_to_beat - price)
    except FloatingPointError:
        return fit
    unexplained = _deviance(strict) - _deviance(relaxed)
    rival = SystemFit(system, strict, _deviance(strict) + price)
    return replace(min(rival, fit, key=lambda each: each.score), unexplained=unexplained)


def refit_challenger(
    system: System, incumbent: SystemFit, score_to_beat: float
) -> SystemFit | None:
    """Refit a challenger from the incumbent's states, so that their scores compare."""
    guess = incumbent.guess
    if guess.problem.chained:
        return refit(system, guess, 8, score_to_beat)
    # On pairs, a wiggle too small to see can lend a form the slopes to blame any residual on the
    # states' noise. A challenger is therefore judged with the incumbent's slopes and denoised
    # states, and gets its own only by winning.
    held = incumbent.solution.linear

    def solve(system: System) -> LinearSolution:
        prediction = guess.problem.predict(system, guess.states)
        prediction = prediction._replace(by_state=held.prediction.by_state)
        return LinearSolution(replace(held, prediction=prediction), guess.noise)

    try:
        solution = solve(system)
        for _ in range(3):
            moved = system.with_constants(system.constants + solution.step)
            if solution.predicted_gain < 0.1 or _deviance(trial := solve(moved)) > _deviance(
                solution
            ):
                break
            system, solution = moved, trial
    except FloatingPointError:
        return None
    gain = _deviance(incumbent.solution) - _deviance(solution)
    dearer = price_of(system, guess.problem) - price_of(incumbent.system, guess.problem)
    return SystemFit(system, solution, incumbent.score + dearer - gain)


def price_of(system: System, problem: Problem) -> float:
    prices = _prices(system, problem)
    plain = sum(map(prices.sum, system.sums)) + len(system.named) * prices.constant
    return corrected(plain, len(system.constants), problem.count)


def _surcharge(system: System, problem: Problem, noise: Noise) -> float:
    """The price of the noise's optional part."""
    levels = np.count_nonzero(noise.levels[0, noise.optional]) * math.log(problem.count) / 2
    if not problem.chained:
        return levels
    prices = _prices(system, problem)
    imperfect = sum(
        IMPERFECT_COEFFICIENT * prices.constant + IMPERFECT_SHAPE * prices.product(term.factors)
        for terms in system.sums
        for term in terms
    )
    return levels + imperfect * max(problem.count / IMPERFECT_COUNT - 1, 0)


def _prices(system: System, problem: Problem) -> Prices:
    inputs = problem.measured.shape[1] + problem.mesh.drives.shape[1]
    return Prices(max(problem.count // len(system.sums), 1), inputs)


def _deviance(solution: LinearSolution) -> float:
    """At the constants that were linearized about, not those that the step promises."""
    squares, count = solution.squares + solution.predicted_gain, solution.problem.count
    return deviance(squares, count, LEAST_VARIANCE) + solution.log_determinant


def _descend(
    system: System, guess: InitialGuess, iterations: int, score_to_beat: float
) -> tuple[System, LinearSolution]:
    """Alternate Gauss-Newton steps with updates of the noise."""
    solution = guess.solve(system)
    before = math.inf
    for iteration in range(iterations + 1):
        solution = learn_noise(solution, 5)
        converged = solution.predicted_gain < 0.1 and abs(before - solution.deviance) < 0.5
        hopeless = _deviance(solution) - 2 * solution.predicted_gain > score_to_beat + (
            20 if iteration else 100
        )
        if converged or hopeless or iteration == iterations:
            break
        before = solution.deviance
        system, solution = _step(system, solution)
    return system, solution


def _step(system: System, solution: LinearSolution) -> tuple[System, LinearSolution]:
    linear = solution.linear
    change = solution.states() - linear.states
    # The start may violate the equations, so a good step can look somewhat worse than it.
    tolerated = 1.2 * (solution.squares + solution.predicted_gain) + 5
    fallback = None
    for share in 0.3 ** np.arange(HALVINGS + 1):
        moved = system.with_constants(system.constants + share * solution.step)
        guess = InitialGuess(
            linear.problem,
            linear.states + share * change,
            solution.noise,
            linear.integration_variance,
        )
        try:
            fallback = moved, (trial := guess.solve(moved))
        except FloatingPointError:
            continue
        if trial.squares + trial.predicted_gain < tolerated:
            break
    if fallback is None:
        raise FloatingPointError
    return fallback
