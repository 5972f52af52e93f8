"""Continue a new run from its first rows, with a band."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.special import ndtr, ndtri

from symanntex_keras.inference.findings import Forecast
from symanntex_keras.inference.history import History
from symanntex_keras.inference.model.system import Lag, System
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.multistart.optima import with_hidden_states
from symanntex_keras.inference.observations import Observations, Run
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.fitter import converge
from symanntex_keras.inference.refit.likelihood import LinearSolution
from symanntex_keras.inference.refit.noise import Noise
from symanntex_keras.inference.refit.refinement import refine
from symanntex_keras.inference.refit.shooting import Prediction, Problem
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.courses import filled, opened
from symanntex_keras.inference.results.stored import Model

# The band is estimated from this many draws of the errors.
DRAWS = 400
# A form widens the band if it is at least this likely beside the choice.
LIKELY = 0.03


class Course(NamedTuple):
    """One model's run, and its standard deviation. Each is (rows, states)."""

    mean: np.ndarray
    spread: np.ndarray


class Head(NamedTuple):
    """The fit to a run's given rows.

    Attributes:
        system: With the run's own offsets.
        times: (nodes,).
        rows: The nodes that are rows.
        states: (nodes, states).
        errors: (nodes, states, draws), of those states.
        constants: (constants + run effects, draws), the errors that go with them.
    """

    system: System
    times: np.ndarray
    rows: np.ndarray
    states: np.ndarray
    errors: np.ndarray
    constants: np.ndarray


def forecast(result: Result, run: Run, origin: float, level: float) -> Forecast:
    """The choice's run. If it is also the likeliest, its band takes in the other likely forms."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must be a share between 0 and 1, such as 0.95, not {level!r}.")
    findings, models, observations = result.findings, result.models, result.observations
    choice = models[findings.chosen]
    assert choice and observations
    courses = [Forecaster(choice, observations, run, origin).course()]
    shares = [findings.candidates[0].probability or 1.0]
    for candidate, model in zip(findings.candidates[1:], models[1:], strict=True):
        if not findings.chosen and model and (candidate.probability or 0) > LIKELY * shares[0]:
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                courses.append(Forecaster(model, observations, run, origin).course())
                shares.append(candidate.probability or 0)
    # Each form has hidden states of its own.
    shared = ~np.isin(range(len(observations.names)), observations.hidden)
    order = [*observations.states, *observations.derived]
    return Forecast(*(each[:, order] for each in _band(courses, shares, shared, level)))


def _band(courses: list[Course], shares: list[float], shared: np.ndarray, level: float) -> Forecast:
    """The first course, with a band over all by their shares, in the states that are `shared`."""
    mean, spread = courses[0]
    edges = [mean + sign * ndtri((1 + level) / 2) * spread for sign in (-1, 1)]
    if len(courses) == 1:
        return Forecast(mean, *edges)
    means, spreads = np.array(courses).swapaxes(0, 1)
    weights = np.isfinite(means + spreads) * np.array(shares)[:, None, None]
    means, spreads = np.nan_to_num(means), np.nan_to_num(spreads) + 1e-300
    for place, quantile in enumerate(((1 - level) / 2, (1 + level) / 2)):
        low, high = np.min(means - 9 * spreads, axis=0), np.max(means + 9 * spreads, axis=0)
        for _ in range(60):
            middle = (low + high) / 2
            mass = np.sum(weights * ndtr((middle - means) / spreads), axis=0)
            below = mass < quantile * weights.sum(axis=0)
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        # Doubt about the form never narrows the band.
        widest = (np.minimum, np.maximum)[place]
        edges[place] = np.where(shared, widest(edges[place], low), edges[place])
    return Forecast(mean, *edges)


@dataclass(frozen=True)
class Forecaster:
    """One model on one new run, whose first row is at the time `origin`."""

    model: Model
    observations: Observations
    run: Run
    origin: float

    def course(self) -> Course:
        run, noise = self.run, self.model.as_noise()
        given = int(np.flatnonzero(~np.isnan(run.states).all(axis=1)).max(initial=0))
        given = int(np.searchsorted(run.times, run.times[given], side="right"))
        head = self._fit_head(run.rows(slice(given)), noise)
        mean = self._continued(head)
        spread = np.full(mean.shape, np.nan)
        spread[:given] = head.errors[head.rows].std(axis=2)
        # After a blow-up, the rows are NaN.
        rows = slice(given - 1, int(np.isfinite(mean).all(axis=1).sum()))
        if len(mean[rows]) > 1:
            rest = run.rows(rows)
            problem = Problem.of([rest._replace(places=rest.places + 1)], self.observations)
            histories = self._histories(head.system, run.rows(slice(rows.stop)), mean[: rows.stop])
            guess = Guess(replace(problem, histories=histories), opened(mean[rows]), noise)
            guess = refine(head.system, guess)
            at_rows = _row_nodes(guess.problem)
            if head.system.lags:
                guess = self._by_steps(head, guess)
                mean[rows] = guess.states[at_rows]
            spread[rows] = self._carried(head, guess)[at_rows].std(axis=2)
        return Course(mean, spread)

    def head_solution(self, run: Run, noise: Noise) -> LinearSolution:
        """The run's states and its own offsets, with the constants held."""
        model, observations = self.model, self.observations
        # A measured start says more of this run than one that was known of the fitted runs.
        measured = [n for n, v in zip(observations.names, run.states[0], strict=True) if v == v]
        starts = {name: text for name, text in model.starts.items() if name not in measured}
        system = _with_starts(model, starts, observations)
        if np.isnan(run.states).all() and len(system.known.starts) < len(observations.states):
            raise ValueError(
                "x has only NaN. Give numbers in its first rows, to set the run's start."
            )
        offsets = np.zeros((len(system.effects), 1))
        system = replace(
            system.with_effects([e.variance for e in system.effects], offsets), frozen=True
        )
        states = filled(run, observations, model.typical[0])
        problem = Problem.of([run], observations)
        guess = Guess(
            replace(problem, histories=self._histories(system, run, states)), opened(states), noise
        )
        if problem.continuous and run.times[-1]:
            unseen = np.isnan(run.states).all(axis=0)
            unseen[: 2 * observations.positions] = False
            guess = guess._replace(states=np.where(unseen, np.nan, guess.states))
            guess = with_hidden_states(system, guess, model.typical)
        with suppress(FloatingPointError):
            return converge(system, guess)
        raise ValueError("The equations are not finite on the given rows. Check their units.")

    def _fit_head(self, run: Run, noise: Noise) -> Head:
        """Fit the given rows, and draw the fit's errors."""
        solution, model = self.head_solution(run, noise), self.model
        system = replace(solution.moved(share=0)[0], frozen=False)
        problem, states, random = solution.problem, solution.linear.states, np.random.default_rng(0)
        offsets = [math.sqrt(e.variance) * _normal(random, (DRAWS,)) for e in system.effects]
        constants = np.vstack(
            [model.root @ _normal(random, (model.root.shape[1], DRAWS)), *offsets]
        )
        sizes = np.sqrt(solution.variances * np.where(problem.cells.seen, model.persistence, 1))
        errors, found = solution.estimation_errors(
            _defects(Guess.of(solution), solution.linear.prediction, constants),
            sizes[..., None] * _normal(random, (*states.shape, DRAWS)),
        )
        constants[len(model.root) :] -= found
        times = np.append(problem.mesh.times, run.times[-1])
        return Head(system, times, _row_nodes(problem), states, errors, constants)

    def _continued(self, head: Head) -> np.ndarray:
        """The given rows' states, and a simulation from the last of them."""
        observations, system, run = self.observations, head.system, self.run
        given, writer = head.states[head.rows], Writer(observations)
        numbers = [sp.Float(float(np.ravel(each)[0])) for each in system.numbers(np.zeros(1, int))]
        written = writer.write(system, numbers, numbers[-1] if system.is_paced else sp.S.One)
        # `simulate` takes no history, so with delays this is a first guess from the run's start.
        first = 0 if system.lags else len(given) - 1
        inputs = run.drives[first:, : len(observations.inputs)].copy()
        if not system.lags:
            inputs[0, np.array(observations.input_kinds, str) == "impulse"] *= observations.discrete
        start = head.states[0] if system.lags else given[-1]
        states = np.zeros((len(inputs), len(observations.names)))
        states[:, observations.states] = writer.equations(system, written).simulate(
            start[observations.states], self.origin + run.times[first:], inputs
        )
        if observations.derived:
            columns = [*states.T, *run.drives[first:].T]
            readouts = system.programs.readouts.values(columns, system.numbers(run.numbers[first:]))
            states[:, list(observations.derived)] = readouts
        return np.vstack([given, states[len(given) - first :]])

    def _by_steps(self, head: Head, guess: Guess) -> Guess:
        """The method of steps: each stretch of one delay has the one before as its history."""
        problem, states, system = guess.problem, guess.states.copy(), head.system
        times = np.append(problem.mesh.times, problem.mesh.times[-1] + problem.mesh.durations[-1])
        delays = [_delay(system, lag) for lag in system.lags if lag.variable < len(system.sums)]
        shortest, known = min(delays, default=math.inf), -math.inf
        for step, end in enumerate(times[1:]):
            if end - shortest > known:
                known, nodes = times[step], np.append(head.times[:-1], times)
                course = np.vstack([head.states[:-1], np.nan_to_num(states)])
                at_rows = np.transpose([np.interp(self.run.times, nodes, c) for c in course.T])
                problem = replace(problem, histories=self._histories(system, self.run, at_rows))
            states[step + 1] = problem.where(np.array([step])).advance(system, states[[step]])[0]
        return Guess(problem, states, guess.noise)

    def _carried(self, head: Head, guess: Guess) -> np.ndarray:
        """(nodes, states, draws): the head's errors, carried along the linearized simulation."""
        system, problem, mesh = head.system, guess.problem, guess.problem.mesh
        prediction = problem.predict(system, guess.states)
        defects = _defects(guess, prediction, head.constants)
        errors = np.concatenate([head.errors, np.zeros(defects.shape)])
        last = len(head.times) - 1
        nodes = np.concatenate([head.times, mesh.times + mesh.durations])
        feedback = []
        for lag in (lag for lag in system.lags if lag.variable < len(system.sums)):
            shifted, shift = prediction.middles.copy(), 1e-6 * guess.noise.sizes[lag.variable]
            shifted[lag.index] += shift
            above, below = (
                system.evaluate(each, mesh.runs) for each in (shifted, prediction.middles)
            )
            earlier = mesh.times + mesh.durations / 2 - _delay(system, lag)
            places = np.interp(earlier, nodes, np.arange(len(nodes)))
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

    def _histories(self, system: System, run: Run, states: np.ndarray) -> dict[int, History]:
        """The past that these states and the run's inputs give."""
        columns = np.hstack([states, run.drives]).T
        kinds = ("smooth",) * states.shape[1] + self.observations.input_kinds
        sources = {lag.variable for lag in system.lags}
        return {i: History.of([run.times], [columns[i]], kinds[i]) for i in sources}


def _with_starts(model: Model, starts: dict[str, str], observations: Observations) -> System:
    """The model's system with only some of its starts known. It keeps all its constants."""
    system = model.system(observations)
    for name in model.starts.keys() - starts.keys():
        del system.known.starts[observations.names.index(name)]
    vars(system).pop("programs", None)
    return system


def _delay(system: System, lag: Lag) -> float:
    return lag.delay if lag.slot is None else float(system.slot_values[lag.slot])


def _row_nodes(problem: Problem) -> np.ndarray:
    return problem.mesh.first[problem.mesh.places >= 0] + 1


def _normal(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Draws along the last axis, each with a variance of exactly 1."""
    draws = random.standard_normal(shape)
    return draws / draws.std(axis=-1, keepdims=True)


def _defects(guess: Guess, prediction: Prediction, constants: np.ndarray) -> np.ndarray:
    """(steps, outputs, draws): what wrong constants and random forcing add to each step."""
    problem, states, noise = guess
    defects = prediction.by_constant @ constants
    if not noise.is_relaxed:
        return defects
    forcing = np.sqrt(noise.of_states(problem.starts(states)) * problem.mesh.durations[:, None])
    return defects + forcing[..., None] * _normal(
        np.random.default_rng(len(defects)), defects.shape
    )
