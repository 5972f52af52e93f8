"""Continue a new run from its first rows, with a band."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp
from scipy.stats import norm

from symanntex_keras.discovery.data.arguments import observe_run
from symanntex_keras.discovery.findings import Forecast
from symanntex_keras.discovery.history import History
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.model.writing import Writer
from symanntex_keras.discovery.observations import Observations, Run
from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.refit.likelihood import LinearSolution
from symanntex_keras.discovery.refit.noise import Noise
from symanntex_keras.discovery.refit.refinement import refine
from symanntex_keras.discovery.refit.shooting import Problem
from symanntex_keras.discovery.results.courses import courses_of, filled, smoothed

# The band is estimated from this many draws of the errors.
DRAWS = 400
# Gauss-Newton steps for the given rows.
PASSES = 8
# With a delayed state, each pass carries the run on by one delay. There are at most this many.
MOST_DELAYS = 300


@dataclass(frozen=True, kw_only=True)
class Forecaster:
    """What a fit has learned that bears on a new run.

    Attributes:
        observations: The names and kinds of the columns, with a few of the rows.
        root: The root of the covariance of the system's constants.
        persistence: How many rows of noise are worth one independent value.
        typical: (guesses, states), values from which to start fitting what is not measured.
    """

    observations: Observations
    system: System
    root: np.ndarray
    noise: Noise
    persistence: float
    typical: np.ndarray

    def forecast(self, x: Any, t: Any, u: Any, level: float) -> Forecast:
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(f"level must be a share between 0 and 1, such as 0.95, not {level!r}.")
        run, origin = observe_run(x, t, u, self.observations)
        given = int(np.flatnonzero(~np.isnan(run.states).all(axis=1))[-1]) + 1
        system, head = self._fit_head(run.rows(slice(given)))
        mean = self._continued(system, run, head, origin)
        finite = int(np.isfinite(mean).all(axis=1).sum())
        spread = np.full(mean.shape, np.nan)
        if finite > 1:
            with suppress(FloatingPointError):
                mean[:finite], spread[:finite] = self._band(
                    system, run.rows(slice(finite)), mean[:finite], given
                )
        reach = norm.ppf((1 + level) / 2) * spread
        return Forecast(mean, mean - reach, mean + reach)

    def _fit_head(self, head: Run) -> tuple[System, np.ndarray]:
        """The run's own offsets, and its denoised states over the given rows."""
        effects = self.system.effects
        system = self.system.with_effects(
            [e.variance for e in effects], np.zeros((len(effects), 1))
        )
        fits = []
        for typical in self.typical:
            states = filled(head, self.observations, typical)
            if not head.times[-1]:
                return system, states
            with suppress(FloatingPointError):
                guess = InitialGuess(self._problem(head, states), states, self.noise)
                # Process noise lets a poor guess find its way.
                own, guess = smoothed(
                    system, replace(guess, noise=self.noise.relaxed(guess.problem)), PASSES
                )
                own, guess = smoothed(own, refine(own, replace(guess, noise=self.noise)), PASSES)
                solution = guess.solve(replace(own, frozen=True))
                fits.append(
                    (
                        solution.squares,
                        own,
                        filled(head, self.observations, typical, courses_of(solution)),
                    )
                )
        if not fits:
            raise ValueError("The equations are not finite on the given rows. Check their units.")
        return min(fits, key=lambda each: each[0])[1:]

    def _continued(self, system: System, run: Run, head: np.ndarray, origin: float) -> np.ndarray:
        """The given rows' states, and a simulation from the last of them."""
        observations, last = self.observations, len(head) - 1
        constants = list(map(sp.Float, system.constants))
        equations = Writer(observations).equations(system, constants, run=0)
        # Without the history of the given rows, this is only a first guess that `_band` corrects.
        start = 0 if system.active_delays else last
        inputs = run.drives[start:, : len(observations.inputs)].copy()
        inputs[0, np.array(observations.input_kinds, str) == "impulse"] *= observations.discrete
        states = equations.simulate(head[start], origin + run.times[start:], inputs)
        return np.vstack([head, states[last - start + 1 :]])

    def _band(
        self, system: System, run: Run, mean: np.ndarray, given: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the standard deviation of its error, both (rows, states)."""
        guess = refine(system, InitialGuess(self._problem(run, mean), mean, self.noise))
        for _ in range(self._passes(system, run) - 1):
            system, guess = smoothed(system, guess, 1)
            (course,) = courses_of(guess.solve(replace(system, frozen=True)))
            before, mean = mean, filled(run, self.observations, mean[0], [course])
            # The given rows keep the history that their measurements show.
            mean[:given] = before[:given]
            histories = self._problem(run, mean).histories
            guess = replace(guess, problem=replace(guess.problem, histories=histories))
            if np.all(np.abs(mean - before) < 0.01 * np.sqrt(self.noise.typical)):
                break
        solution = guess.solve(replace(system, frozen=True))
        (course,) = courses_of(solution)
        spread = self._errors(system, solution, course.times, self._passes(system, run)).std(axis=2)
        return mean, np.transpose([np.interp(run.times, course.times, each) for each in spread.T])

    def _errors(
        self, system: System, solution: LinearSolution, times: np.ndarray, passes: int
    ) -> np.ndarray:
        """(nodes, states, draws): the states' errors, from those of all that was fitted."""
        random, problem, states = np.random.default_rng(0), solution.problem, solution.linear.states
        prediction = problem.predict(system, states)
        constants = self.root @ random.standard_normal((self.root.shape[1], DRAWS))
        offsets = [
            math.sqrt(effect.variance) * random.standard_normal(DRAWS) for effect in system.effects
        ]
        defects = prediction.by_constant @ np.vstack([constants, *offsets])
        forcing = np.sqrt(self.noise.of_steps(problem.mesh, prediction.ends))
        defects += forcing[..., None] * random.standard_normal(defects.shape)
        sizes = np.sqrt(solution.variances * np.where(problem.missing, 1, self.persistence))
        noise = sizes[..., None] * random.standard_normal((*states.shape, DRAWS))
        errors = solution.state_errors(defects.transpose(2, 0, 1), noise)
        feedback = list(self._feedback(system, problem, states, times))
        for _ in range(passes - 1):
            late = sum(
                slope[..., None] * errors[nodes, state, None] for state, slope, nodes in feedback
            )
            errors = solution.state_errors((defects - late).transpose(2, 0, 1), noise)
        return errors

    def _feedback(
        self, system: System, problem: Problem, states: np.ndarray, times: np.ndarray
    ) -> Iterator[tuple]:
        """For each delayed state: its place, the steps' slopes by it, and where they read it."""
        mesh = problem.mesh
        prediction = problem.predict(system, states)
        for (index, delay), lag in zip(system.delays, self.observations.lags, strict=True):
            if lag.variable < states.shape[1]:
                shifted, shift = prediction.middles.copy(), 1e-6 * self.noise.sizes[lag.variable]
                shifted[index] += shift
                change = system.evaluate(shifted, mesh.runs) - system.evaluate(
                    prediction.middles, mesh.runs
                )
                moments = np.clip(mesh.times + mesh.durations / 2 - delay, 0, None)
                nearest = np.minimum(np.searchsorted(times, moments), len(times) - 1)
                yield lag.variable, change / shift * mesh.durations[:, None], nearest

    def _passes(self, system: System, run: Run) -> int:
        lags = zip(system.delays, self.observations.lags, strict=True)
        delays = [delay for (_, delay), lag in lags if lag.variable < run.states.shape[1]]
        return min(math.ceil(run.times[-1] / min(delays)) + 3, MOST_DELAYS) if delays else 1

    def _problem(self, run: Run, states: np.ndarray) -> Problem:
        """The run's problem, with the history that these states and its inputs give."""
        observations, columns = self.observations, np.hstack([states, run.drives]).T
        kinds = ("smooth",) * states.shape[1] + observations.input_kinds
        histories = tuple(
            History.of([run.times], [columns[lag.variable]], kinds[lag.variable] == "held")
            for lag in observations.lags
        )
        return replace(Problem.of([run], observations), histories=histories)
