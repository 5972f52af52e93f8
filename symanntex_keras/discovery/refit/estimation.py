"""Refit a whole system against the measurements, together with their true states and noise."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symanntex_keras.discovery.model.pricing import price_of
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.integrators import Prediction
from symanntex_keras.discovery.refit.likelihood import (
    LEAST_VARIANCE,
    Linearization,
    LinearSolution,
    learn_noise,
)
from symanntex_keras.discovery.refit.noise import Noise
from symanntex_keras.discovery.refit.score import Baseline
from symanntex_keras.discovery.refit.shooting import Problem
from symanntex_keras.discovery.refit.simulated import Simulated, long_simulations
from symanntex_keras.discovery.terms.prior import deviance

# Gauss-Newton steps for a fit from the smoothed data, for a challenger, and for one on pairs.
ITERATIONS, CHALLENGER_ITERATIONS, PAIRS_ITERATIONS = 15, 8, 3
# A step that does harm is shortened by this factor, at most so many times.
SHORTENING, SHORTENINGS = 0.3, 3
# A refit has converged when a step would gain less than this, and the last gained that.
LEAST_GAIN, LEAST_CHANGE = 0.1, 0.5
# The deviance that a refit may yet gain beyond its linear prediction, at first and later.
FIRST_SURPRISE, LATER_SURPRISE = 100.0, 20.0


@dataclass(frozen=True)
class InitialGuess:
    """Where a refit starts: the problem, and a guess at the states and the noise."""

    problem: Problem
    states: np.ndarray
    noise: Noise
    integration_variance: np.ndarray | float = 0.0

    def solve(self, system: System) -> LinearSolution:
        states = np.asfortranarray(self.states)
        prediction = self.problem.predict(system, states)
        linear = Linearization(system, self.problem, states, prediction, self.integration_variance)
        if system.frozen:
            prediction.by_constant[..., : len(system.constants)] = 0.0
        solution = LinearSolution(linear, self.noise)
        (low, high), values = system.table.limits.T, system.constants
        blocked = np.where(solution.step < 0, values <= low, values >= high)
        if not blocked.any():
            return solution
        # A constant that the step would push through its bound stays on it.
        prediction.by_constant[..., np.flatnonzero(blocked)] = 0.0
        return LinearSolution(replace(linear, prediction=prediction), self.noise)


@dataclass(frozen=True, kw_only=True)
class SystemFit:
    """A whole system, refitted. `LinearSolution` is one step of that, and `EquationFit` one sum.

    Attributes:
        deviance: -2 log likelihood, with the price of any optional noise.
        baseline: What its score is measured from. Only scores from one baseline compare.
        simulated: Its long simulations, for a series.
        unexplained: The deviance that the optional part of the noise saves, or would save.
    """

    solution: LinearSolution
    price: float
    deviance: float
    baseline: Baseline = Baseline()
    simulated: Simulated | None = None
    unexplained: float = 0.0

    @property
    def score(self) -> float:
        """Lower is better."""
        return self.baseline.score(self.price, self.deviance, self.simulated)

    @property
    def error(self) -> float:
        return self.simulated.error if self.simulated else 1.0

    @property
    def is_exact(self) -> bool:
        """Whether it leaves nothing but independent noise, as far as the score can tell."""
        return self.deviance - self.baseline.deviance < self.baseline.limit

    @cached_property
    def system(self) -> System:
        return (
            self.solution.system(share=0) if self.solution.random else self.solution.linear.system
        )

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
    def states(self) -> np.ndarray:
        """(nodes, states), denoised."""
        return self.solution.linear.states

    @property
    def inputs(self) -> np.ndarray:
        """(inputs, steps): the denoised variables in the middle of each step."""
        return self.prediction.middles

    @property
    def guess(self) -> InitialGuess:
        return guess_of(self.solution)


def guess_of(solution: LinearSolution) -> InitialGuess:
    linear = solution.linear
    return InitialGuess(linear.problem, linear.states, solution.noise, linear.integration_variance)


def refit(system: System, guess: InitialGuess, iterations: int = ITERATIONS) -> SystemFit | None:
    """Fit the constants, states and noise. Returns None for a system that is not finite."""
    try:
        relaxed = descend(_relaxed_start(system, guess), iterations)
        return _with_better_noise(relaxed, iterations, lambda *_: False)
    except FloatingPointError:
        return None


def refit_challenger(system: System, incumbent: SystemFit, margin: float) -> SystemFit | None:
    """Refit from the incumbent's states, unless the score will not come within a margin."""
    try:
        if not incumbent.problem.chained:
            return _refit_on_held_slopes(system, incumbent)
        start = _relaxed_start(system, incumbent.guess)
        price, simulated = _price(start), long_simulations(start)

        def hopeless(solution: LinearSolution, surprise: float) -> bool:
            least = _deviance(solution) - 2 * solution.predicted_gain - surprise
            return incumbent.baseline.score(price, least, simulated) > incumbent.score + margin

        return _with_better_noise(
            descend(start, CHALLENGER_ITERATIONS, hopeless), CHALLENGER_ITERATIONS, hopeless
        )
    except FloatingPointError:
        return None


def descend(
    solution: LinearSolution,
    iterations: int,
    hopeless: Callable[[LinearSolution, float], bool] = lambda *_: False,
) -> LinearSolution:
    """Alternate Gauss-Newton steps with updates of the noise."""
    before = math.inf
    for iteration in range(iterations + 1):
        solution = learn_noise(solution, 5)
        steady = abs(before - solution.deviance) < LEAST_CHANGE
        if (steady and solution.predicted_gain < LEAST_GAIN) or iteration == iterations:
            break
        if hopeless(solution, LATER_SURPRISE if iteration else FIRST_SURPRISE):
            break
        before, solution = solution.deviance, step(solution)
    return solution


def step(solution: LinearSolution) -> LinearSolution:
    """The solution after one Gauss-Newton step, which is shortened if need be."""
    guess = guess_of(solution)
    change = solution.states() - guess.states
    # The start may violate the equations, so a good step can look somewhat worse than it.
    tolerated = 1.2 * (solution.squares + solution.predicted_gain) + 5
    trial = None
    for share in SHORTENING ** np.arange(SHORTENINGS + 1):
        try:
            trial = replace(guess, states=guess.states + share * change).solve(
                solution.system(share)
            )
        except FloatingPointError:
            continue
        if trial.squares + trial.predicted_gain < tolerated:
            break
    if trial is None:
        raise FloatingPointError
    return trial


def _relaxed_start(system: System, guess: InitialGuess) -> LinearSolution:
    return replace(guess, noise=guess.noise.relaxed(guess.problem)).solve(system)


def _with_better_noise(
    relaxed: LinearSolution, iterations: int, hopeless: Callable[[LinearSolution, float], bool]
) -> SystemFit:
    """Keep the optional part of the noise only if it pays its price."""
    noise, problem = relaxed.noise, relaxed.problem
    levels = int(np.count_nonzero(noise.levels[0, noise.optional]))
    best, least = relaxed, _deviance(relaxed) + levels * math.log(problem.count) / 2
    unexplained = math.inf
    with suppress(FloatingPointError):
        spreads = relaxed.random.variances if relaxed.random else None
        strict = learn_noise(LinearSolution(relaxed.linear, noise.strict(), spreads), 4)
        if _deviance(strict) - strict.predicted_gain < least and not hopeless(strict, 0):
            strict = descend(strict, iterations, hopeless)
        unexplained = _deviance(strict) - _deviance(relaxed)
        if _deviance(strict) < least:
            best, least = strict, _deviance(strict)
    fit = SystemFit(solution=best, price=_price(best), deviance=least, unexplained=unexplained)
    if not problem.chained:
        return fit
    simulated = long_simulations(best)
    return replace(
        fit, simulated=simulated, baseline=Baseline.of(best, simulated, least, fit.price)
    )


def _refit_on_held_slopes(system: System, incumbent: SystemFit) -> SystemFit:
    """Judge a challenger on pairs with the incumbent's noise, denoised states and slopes.

    A wiggle too small to see could otherwise lend it the slopes to blame any residual on the
    states' noise. It gets its own only by winning.
    """
    guess, held = incumbent.guess, incumbent.solution.linear

    def solve(system: System) -> LinearSolution:
        prediction = guess.problem.predict(system, guess.states)
        prediction = prediction._replace(by_state=held.prediction.by_state)
        return LinearSolution(replace(held, system=system, prediction=prediction), guess.noise)

    solution = solve(system)
    for _ in range(PAIRS_ITERATIONS):
        if solution.predicted_gain < LEAST_GAIN:
            break
        if _deviance(trial := solve(solution.system())) > _deviance(solution):
            break
        solution = trial
    gain = _deviance(incumbent.solution) - _deviance(solution)
    return SystemFit(solution=solution, price=_price(solution), deviance=incumbent.deviance - gain)


def _price(solution: LinearSolution) -> float:
    linear = solution.linear
    return price_of(linear.system, linear.problem.count, linear.prediction.middles)


def _deviance(solution: LinearSolution) -> float:
    """At the constants that were linearized about, not those that the step predicts."""
    squares, count = solution.squares + solution.predicted_gain, solution.problem.count
    return deviance(squares, count, LEAST_VARIANCE) + solution.log_determinant
