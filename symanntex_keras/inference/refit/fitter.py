"""The one fitter: from a system near its optimum to its best constants, noise and run effects."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_opening

from symanntex_keras.inference.model.constants import RunEffect, Slot
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.refit.effects import could_vary, offers, with_effect
from symanntex_keras.inference.refit.estimation import Guess, Hopeless, descend, restored, reweighed
from symanntex_keras.inference.refit.likelihood import LinearSolution, solve
from symanntex_keras.inference.refit.noise import CHOICES, Noise
from symanntex_keras.inference.refit.refinement import refine
from symanntex_keras.inference.refit.shooting import Problem

# -2 log of the prior odds that a given constant differs by run, on top of its variance's price.
VARYING_PRICE = 6.0
# At most this many constants are found to differ by run.
MAX_EFFECTS = 3
# The most steps of a rough fit.
ROUGH_ITERATIONS = 7
# A rough fit stops when a step gains less deviance than this.
ROUGH_TOLERANCE = 0.5
# Only where the values span more than this ratio can a kind of noise move the constants far.
WIDE_RANGE = 5.0

# A form's score, from its deviance and its number of run effects.
Score = Callable[[float, int], float]


@dataclass(frozen=True)
class Fit:
    """A whole system, fitted.

    Attributes:
        deviance: -2 log likelihood, plus the price of its noise model, and penalties for states
            that violate the equations and for consecutive outliers.
    """

    solution: LinearSolution
    deviance: float

    @cached_property
    def system(self) -> System:
        return self.solution.moved(share=0)[0] if self.solution.random else self.solution.system

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def noise(self) -> Noise:
        return self.solution.noise

    @property
    def strays(self) -> bool:
        """Whether the states should follow the equations, and miss by more than their noise."""
        return not (self.noise.is_relaxed or self.solution.gaps < 1)

    @property
    def guess(self) -> Guess:
        return Guess.of(self.solution)

    @property
    def states(self) -> np.ndarray:
        """(nodes, states), denoised, on the mesh as it was before any step was split."""
        return self.solution.linear.states[self.problem.original]

    @property
    def inputs(self) -> np.ndarray:
        """(inputs, steps): the denoised variables in the middle of each step that takes time."""
        return self.solution.linear.prediction.middles[:, self.problem.mesh.durations > 0]

    @cached_property
    def errors(self) -> np.ndarray:
        """Each measured column's RMS residual, as a share of its spread, without the outliers."""
        problem, linear = self.problem, self.solution.linear
        residuals = problem.cells.values - (linear.states if problem.chained else linear.targets)
        counted = problem.cells.seen & ~self.solution.weights.outliers
        if problem.cells.censored.size:
            residuals = np.where(problem.cells.censored, np.minimum(residuals, 0), residuals)
        squares = np.sum(residuals**2, axis=0, where=counted) / np.maximum(counted.sum(axis=0), 1)
        varies = problem.cells.variances > 0
        return np.sqrt(squares[varies] / problem.cells.variances[varies])


@dataclass(frozen=True, kw_only=True)
class Fitter:
    """Fits any system to one sample of the data.

    Attributes:
        guess: The sample, with model-free estimates of the states and the noise.
        optional: Whether the optional noise is tried. It is kept only if it gains its price.
        runs: How many runs the user gave.
        paced: Whether a common factor on all rates may differ by run.
    """

    guess: Guess
    optional: bool
    runs: int
    paced: bool

    @property
    def effect_price(self) -> float:
        return VARYING_PRICE + math.log(self.runs)

    def near(self, fit: Fit) -> Guess:
        """A warm start from another fit's states and noise."""
        return Guess(self.guess.problem, fit.states, fit.noise)

    def fit(
        self, system: System, guess: Guess, score: Score | None = None, reach: float = math.inf
    ) -> Fit | None:
        """Fit a system and choose its run effects. Returns None if it is not finite at the guess.

        An effect is kept if it lowers the score, which by default is the deviance with the effects'
        price. A fit may end early once its score cannot come below `reach`.
        """
        score = score or self._penalized
        try:
            if self.runs == 1 or system.known.varying == []:
                return self.refit(system, guess, lambda least: score(least, 0) > reach)
            # Until run effects have been tried, nothing says how far the deviance may fall.
            fit = self.refit(system, guess, rough=True)
        except FloatingPointError:
            return None
        with suppress(FloatingPointError):
            fit = self._with_effects(fit, score, reach)
            effects, hoped = len(fit.system.effects), fit.deviance - 2 * fit.solution.gain - 5
            if score(hoped, effects) <= reach or fit.solution.gaps > 1:
                return self.refit(
                    fit.system, fit.guess, lambda least: score(least, effects) > reach
                )
        return fit

    def with_significant_effects(self, fit: Fit) -> Fit:
        """The fit with any further run effects that the plain likelihood supports."""
        with suppress(FloatingPointError):
            fuller = self._with_effects(fit, self._penalized, math.inf)
            if fuller is not fit:
                fuller = self.refit(fuller.system, fuller.guess)
                return fuller if fuller.deviance < fit.deviance else fit
        return fit

    def refit(
        self,
        system: System,
        guess: Guess,
        hopeless: Hopeless = lambda _: False,
        rough: bool = False,
    ) -> Fit:
        """Fit a system with the run effects that it has. A rough fit takes only a few steps."""
        if not self.optional:
            strict = guess._replace(noise=guess.noise.strict())
            fit = self._fit_of(converge(system, strict, hopeless, rough))
            return fit if rough or system.frozen else self._with_likelier_kind(fit, hopeless)
        if not (guess.problem.chained or guess.noise.is_relaxed):
            guess = Guess.of(reweighed(guess.solve(system)))
        relaxed = converge(system, guess.relaxed(), hopeless, rough)
        best = self._fit_of(relaxed)
        with suppress(FloatingPointError):
            noise = relaxed.noise.strict()
            linear = reweighed(solve(relaxed.linear, noise, relaxed.weights, relaxed.spreads))
            least = self.deviance(linear) - linear.gain
            if least < best.deviance and not hopeless(least):
                other = self._fit_of(
                    converge(linear.moved(share=0)[0], Guess.of(linear), hopeless, rough)
                )
                best = other if other.deviance < best.deviance else best
        return best

    def deviance(self, solution: LinearSolution) -> float:
        """The deviance plus the price of the noise model, ignoring any remaining defects."""
        noise = solution.noise
        deviance = solution.marginal_deviance if self.optional else solution.deviance
        if not noise.is_relaxed:
            return deviance + noise.price
        levels = np.count_nonzero(noise.scales) + np.count_nonzero(noise.free)
        return deviance + levels * math.log(solution.problem.cells.count) / 2

    def _penalized(self, deviance: float, effects: int) -> float:
        return deviance + self.effect_price * effects

    def _with_likelier_kind(self, fit: Fit, hopeless: Hopeless) -> Fit:
        """The better of this fit and one under the other kind of noise, constant or lognormal.

        Constant noise neglects the small values and relative noise the large ones, so a fit under
        either can hide that the other is likelier.
        """
        solution, noise, cells = fit.solution, fit.noise, fit.problem.cells
        constant = np.array(noise.kinds) == "constant"
        if noise.price > max(CHOICES.values()) * np.sum(noise.free & ~constant):
            kind, changed = "constant", noise.free & ~constant
        else:
            ranges = ((c.values.min(initial=1), c.values.max(initial=1)) for c in cells.columns)
            positive = [0 < WIDE_RANGE * low < high for low, high in ranges]
            kind, changed = "lognormal", noise.free & positive & constant
        if not changed.any() or solution.gaps > 1:
            return fit
        kinds = tuple(np.where(changed, kind, noise.kinds).tolist())
        levels = noise.levels.copy()
        levels[:2, changed] = np.array([noise.typical, noise.typical / noise.sizes**2])[:, changed]
        levels[int(kind == "constant"), changed] = 0.0
        held = replace(noise, kinds=kinds, levels=levels, free=noise.free & ~changed)
        with suppress(FloatingPointError):
            linear = solution.linear
            trial = reweighed(solve(linear, held, linear.weigh(held), solution.spreads))
            least = trial.deviance + cells.count * math.log(max(1 - trial.gain / cells.count, 0.01))
            if least < fit.deviance and not hopeless(least):
                trial = converge(fit.system, Guess.of(trial), hopeless, rough=True)
                guess = Guess.of(trial)._replace(noise=replace(trial.noise, free=noise.free))
                other = self._fit_of(converge(trial.moved(share=0)[0], guess, hopeless))
                return other if other.deviance < fit.deviance else fit
        return fit

    def _fit_of(self, solution: LinearSolution) -> Fit:
        count, gaps = (
            solution.problem.cells.count,
            0 if solution.noise.is_relaxed else solution.gaps,
        )
        # States that still break the equations would stray by about this much if they did not.
        straying = count * math.log1p(gaps * len(solution.problem.mesh) / count)
        return Fit(
            solution, self.deviance(solution) + straying + _consecutive_outlier_penalty(solution)
        )

    def _with_effects(self, fit: Fit, score: Score, reach: float) -> Fit:
        """Add the run effects that the user named, or else choose them by forward selection."""
        if (names := fit.system.known.varying) is not None:
            for name in names[len(fit.system.effects) :]:
                (offer,) = offers(fit.solution, [Slot(-1, name)], self.runs)
                fit = self._with_effect(fit, offer.effect)
            return fit
        for count in range(len(fit.system.effects), MAX_EFFECTS):
            slots = could_vary(fit.system, self.paced)
            ranked = sorted(offers(fit.solution, slots, self.runs), key=lambda each: -each.gain)
            gains = np.cumsum([offer.gain for offer in ranked[: MAX_EFFECTS - count]])
            # The gains come from a linearization, and a refit may gain twice as much.
            hoped = (score(fit.deviance - 2 * gain, n) for n, gain in enumerate(gains, count + 1))
            present = score(fit.deviance, count)
            if min(hoped, default=math.inf) >= min(present, reach):
                break
            trial = self._with_effect(fit, ranked[0].effect)
            if score(trial.deviance, count + 1) > present:
                break
            fit = trial
        return self._without_redundant_effect(fit, score)

    def _with_effect(self, fit: Fit, effect: RunEffect) -> Fit:
        """A rough fit with one more run effect."""
        system = with_effect(fit.system, effect)
        trial = self.refit(system, fit.guess, rough=True)
        if trial.deviance <= fit.deviance or not fit.noise.observed.all():
            return trial
        # Under common constants, a run that oscillates at its own pace has states out of phase.
        other = self.refit(system, self.guess, rough=True)
        return other if other.deviance < trial.deviance else trial

    def _without_redundant_effect(self, fit: Fit, score: Score) -> Fit:
        """Drop an effect that later ones have made redundant, if that lowers the score."""
        solution, system = fit.solution, fit.system
        rest = len(system.effects) - 1
        present = score(fit.deviance, rest + 1)
        for place in range(rest):
            spreads = np.array([effect.variance for effect in system.effects])
            spreads[place] *= 1e-12
            without = solve(solution.linear, fit.noise, solution.weights, spreads)
            loss = without.deviance - without.gain - solution.deviance
            if score(fit.deviance + loss, rest) < present:
                fewer = replace(
                    system, effects=system.effects[:place] + system.effects[place + 1 :]
                )
                trial = self.refit(fewer, fit.guess, rough=True)
                if score(trial.deviance, rest) < present:
                    return trial
        return fit


def converge(
    system: System, guess: Guess, hopeless: Hopeless = lambda _: False, rough: bool = False
) -> LinearSolution:
    """Descend on a mesh that suits the system, and again if its optimum needs a finer one."""
    guess = refine(system, guess, converged=False)
    if rough:
        return descend(system, guess, hopeless, ROUGH_TOLERANCE, ROUGH_ITERATIONS)
    solution = descend(system, guess, hopeless)
    for _ in range(2):
        system, reached = solution.moved(share=0)[0], Guess.of(solution)
        converged = solution.noise.is_relaxed or solution.gaps < 1
        # In a chaotic run, the integrator's error can be a good part of what a true law leaves.
        least = solution.deviance - converged * solution.problem.cells.count / 2
        if hopeless(least) or (finer := refine(system, reached, converged)) is reached:
            break
        solution = descend(system, finer, hopeless)
    return solution if system.frozen or hopeless(solution.deviance) else restored(solution)


def relaxed_start(system: System, guess: Guess) -> tuple[System, Guess]:
    """A start from a rough fit under random forcing, which has fewer local optima."""
    with suppress(FloatingPointError):
        relaxed = converge(system, guess.relaxed(), rough=True)
        return relaxed.moved(share=0)[0], Guess.of(relaxed)._replace(noise=guess.noise)
    return system, guess


def _consecutive_outlier_penalty(solution: LinearSolution) -> float:
    """What a series' outliers add to the deviance where three or more follow one another.

    Such a stretch is seldom a fault of the instrument. More often the form misses a transient.
    """
    cells, outliers, total = solution.problem.cells, solution.weights.outliers, 0.0
    if not (solution.problem.chained and outliers.any()):
        return total
    states = solution.linear.states
    squares = (cells.values - states) ** 2 / solution.noise.variances(states)
    for index, column in enumerate(cells.columns):
        stretches = binary_opening(outliers[column.rows, index], np.ones(3))
        excess, count = squares[column.rows[stretches], index].sum(), max(len(column.rows), 1)
        total += count * math.log1p(excess / count)
    return total
