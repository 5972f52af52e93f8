"""Continue a new run from its first rows, with a band."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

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
from symanntex_keras.discovery.refit.integrators import Prediction
from symanntex_keras.discovery.refit.likelihood import LinearSolution
from symanntex_keras.discovery.refit.noise import Noise
from symanntex_keras.discovery.refit.refinement import refine
from symanntex_keras.discovery.refit.shooting import Problem
from symanntex_keras.discovery.results.courses import filled, smoothed

# The band is estimated from this many draws of the errors.
DRAWS = 400
# Gauss-Newton steps for the given rows.
PASSES = 8


class Head(NamedTuple):
    """The fit to a run's given rows.

    Attributes:
        system: With the run's own offsets.
        times: (nodes,).
        states: (nodes, states).
        errors: (nodes, states, draws), of those states.
        constants: (constants + run effects, draws), the errors that go with them.
    """

    system: System
    times: np.ndarray
    states: np.ndarray
    errors: np.ndarray
    constants: np.ndarray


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
        given = int(np.searchsorted(run.times, run.times[given - 1], side="right"))
        head = self._fit_head(run.rows(slice(given)))
        mean = self._continued(head, run, origin)
        spread = np.full(mean.shape, np.nan)
        spread[:given] = _at(run.times[:given], head.times, head.errors.std(axis=2))
        # After a blow-up, the rows are NaN.
        rows = slice(given - 1, int(np.isfinite(mean).all(axis=1).sum()))
        if len(mean[rows]) > 1:
            whole = self._problem(run.rows(slice(rows.stop)), mean[: rows.stop])
            problem = replace(
                Problem.of([run.rows(rows)], self.observations), histories=whole.histories
            )
            guess = refine(head.system, InitialGuess(problem, mean[rows], self.noise))
            times = np.append(guess.problem.mesh.times, run.times[rows.stop - 1])
            if head.system.active_delays:
                guess = self._by_steps(head, run, guess, times)
                mean[rows] = _at(run.times[rows], times, guess.states)
            spread[rows] = _at(
                run.times[rows], times, self._carried(head, guess, times).std(axis=2)
            )
        reach = norm.ppf((1 + level) / 2) * spread
        return Forecast(mean, mean - reach, mean + reach)

    def _fit_head(self, run: Run) -> Head:
        """Fit the given rows from each guess at the hidden states, and draw the fit's errors."""
        random, effects = np.random.default_rng(0), self.system.effects
        system = self.system.with_effects(
            [e.variance for e in effects], np.zeros((len(effects), 1))
        )
        offsets = [math.sqrt(effect.variance) * random.standard_normal(DRAWS) for effect in effects]
        constants = np.vstack(
            [self.root @ random.standard_normal((self.root.shape[1], DRAWS)), *offsets]
        )
        guesses = [filled(run, self.observations, typical) for typical in self.typical]
        if not run.times[-1]:
            sizes = np.where(
                np.isnan(run.states),
                self.typical.std(axis=0),
                np.sqrt(self.noise.of_states(guesses[0])),
            )
            errors = sizes[..., None] * random.standard_normal((*sizes.shape, DRAWS))
            return Head(system, run.times, guesses[0], errors, constants)
        solutions = list(filter(None, (self._smoothed(system, run, states) for states in guesses)))
        if not solutions:
            raise ValueError("The equations are not finite on the given rows. Check their units.")
        best = min(solutions, key=lambda solution: solution.squares)
        system, problem, states = (
            replace(best.linear.system, frozen=False),
            best.problem,
            best.linear.states,
        )
        sizes = np.sqrt(best.variances * np.where(problem.missing, 1, self.persistence))
        noise = sizes[..., None] * random.standard_normal((*states.shape, DRAWS))
        errors, found = best.estimation_errors(
            self._defects(problem, problem.predict(system, states), constants), noise
        )
        constants[len(self.root) :] -= found
        return Head(system, np.append(problem.mesh.times, run.times[-1]), states, errors, constants)

    def _smoothed(self, system: System, run: Run, states: np.ndarray) -> LinearSolution | None:
        guess = InitialGuess(self._problem(run, states), states, self.noise)
        with suppress(FloatingPointError):
            # Process noise lets a poor guess find its way.
            relaxed = replace(guess, noise=self.noise.relaxed(guess.problem))
            system, guess = smoothed(system, relaxed, PASSES)
            system, guess = smoothed(
                system, refine(system, replace(guess, noise=self.noise)), PASSES
            )
            return guess.solve(replace(system, frozen=True))
        return None

    def _continued(self, head: Head, run: Run, origin: float) -> np.ndarray:
        """The given rows' states, and a simulation from the last of them."""
        observations, system = self.observations, head.system
        given = _at(run.times[run.times <= head.times[-1]], head.times, head.states)
        equations = Writer(observations).equations(system, list(map(sp.Float, system.constants)), 0)
        # `simulate` takes no history, so with delays this is a first guess from the run's start.
        first = 0 if system.active_delays else len(given) - 1
        inputs = run.drives[first:, : len(observations.inputs)].copy()
        inputs[0, np.array(observations.input_kinds, str) == "impulse"] *= observations.discrete
        states = equations.simulate(given[first], origin + run.times[first:], inputs)
        return np.vstack([given, states[len(given) - first :]])

    def _by_steps(
        self, head: Head, run: Run, guess: InitialGuess, times: np.ndarray
    ) -> InitialGuess:
        """The method of steps: each stretch of one delay has the one before as its history."""
        problem, states = guess.problem, guess.states.copy()
        shortest, known = min(head.system.active_delays.values()), -math.inf
        for step, end in enumerate(times[1:]):
            if end - shortest > known:
                known = times[step]
                course = (
                    np.append(head.times[:-1], times),
                    np.vstack([head.states[:-1], np.nan_to_num(states)]),
                )
                problem = replace(
                    problem, histories=self._problem(run, _at(run.times, *course)).histories
                )
            states[step + 1] = problem.where(np.array([step])).advance(head.system, states[[step]])[
                0
            ]
        return replace(guess, problem=problem, states=states)

    def _carried(self, head: Head, guess: InitialGuess, times: np.ndarray) -> np.ndarray:
        """(nodes, states, draws): the head's errors, carried along the linearized simulation."""
        system, problem, mesh = head.system, guess.problem, guess.problem.mesh
        prediction = problem.predict(system, guess.states)
        defects = self._defects(problem, prediction, head.constants)
        errors = np.concatenate([head.errors, np.zeros(defects.shape)])
        last, nodes = len(head.times) - 1, np.append(head.times[:-1], times)
        feedback = []
        for (index, delay), lag in zip(system.delays, self.observations.lags, strict=True):
            if lag.variable < len(system.sums):
                shifted, shift = prediction.middles.copy(), 1e-6 * self.noise.sizes[lag.variable]
                shifted[index] += shift
                above, below = (
                    system.evaluate(each, mesh.runs) for each in (shifted, prediction.middles)
                )
                places = np.interp(
                    mesh.times + mesh.durations / 2 - delay, nodes, np.arange(len(nodes))
                )
                feedback.append(
                    (lag.variable, (above - below) / shift * mesh.durations[:, None], places)
                )
        for step, by_state in enumerate(prediction.by_state):
            errors[last + step + 1] = by_state @ errors[last + step] - defects[step]
            for state, slopes, places in feedback:
                node, share = int(places[step]), places[step] % 1
                late = (1 - share) * errors[node, state] + share * errors[node + 1, state]
                errors[last + step + 1] += np.outer(slopes[step], late)
        return errors[last:]

    def _defects(
        self, problem: Problem, prediction: Prediction, constants: np.ndarray
    ) -> np.ndarray:
        """(steps, outputs, draws): what wrong constants and random forcing add to each step."""
        defects = prediction.by_constant @ constants
        forcing = np.sqrt(self.noise.of_steps(problem.mesh, prediction.ends))
        return defects + forcing[..., None] * np.random.default_rng(len(defects)).standard_normal(
            defects.shape
        )

    def _problem(self, run: Run, states: np.ndarray) -> Problem:
        """The run's problem, with the history that these states and its inputs give."""
        observations, columns = self.observations, np.hstack([states, run.drives]).T
        kinds = ("smooth",) * states.shape[1] + observations.input_kinds
        histories = tuple(
            History.of([run.times], [columns[lag.variable]], kinds[lag.variable] == "held")
            for lag in observations.lags
        )
        return replace(Problem.of([run], observations), histories=histories)


def _at(times: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values (nodes, states) at other times, (times, states)."""
    return np.transpose([np.interp(times, nodes, column) for column in values.T])
