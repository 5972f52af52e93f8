"""Continue a new run from its first rows, with a band."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.inference.history import History
from symanntex_keras.inference.model.system import Lag, System
from symanntex_keras.inference.model.writing import Writer
from symanntex_keras.inference.multistart.optima import with_hidden_states
from symanntex_keras.inference.observations import Observations, Run
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.fitter import converge
from symanntex_keras.inference.refit.likelihood import LinearSolution
from symanntex_keras.inference.refit.refinement import refine
from symanntex_keras.inference.refit.shooting import Prediction, Problem
from symanntex_keras.inference.results.courses import filled, opened
from symanntex_keras.inference.results.stored import Model

# The band is estimated from this many draws of the errors.
DRAWS = 400
# The draws are carried through this many steps at a time, which bounds their memory.
BLOCK_STEPS = 2_000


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


@dataclass(frozen=True)
class Forecaster:
    """One model on one new run, whose clock starts at the time `origin`.

    Attributes:
        draws: How many estimate the spread. With none it is NaN.
        whole: The run that this one is a piece of, which has its past.
    """

    model: Model
    observations: Observations
    run: Run
    origin: float
    draws: int = DRAWS
    whole: Run | None = None

    def course(self) -> Course:
        """Fit all the rows that have numbers, and go on from them."""
        last = np.flatnonzero(~np.isnan(self.run.states).all(axis=1)).max(initial=0)
        return self.course_from(self.head_solution(int(last) + 1))

    def course_from(self, solution: LinearSolution) -> Course:
        run, noise, head = self.run, solution.noise, self._head(solution)
        given = len(head.rows)
        mean = self._continued(head)
        spread = np.full(mean.shape, np.nan)
        if self.draws:
            spread[:given] = head.errors[head.rows].std(axis=2)
        # After a blow-up, the rows are NaN.
        rows = slice(given - 1, int(np.isfinite(mean).all(axis=1).sum()))
        if len(mean[rows]) > 1 and (self.draws or head.system.lags):
            rest = run.rows(rows)
            problem = Problem.of([rest._replace(places=rest.places + 1)], self.observations)
            histories = self._histories(head.system, run.rows(slice(rows.stop)), mean[: rows.stop])
            guess = Guess(replace(problem, histories=histories), opened(mean[rows]), noise)
            guess = refine(head.system, guess)
            at_rows = _row_nodes(guess.problem)
            if head.system.lags:
                guess = self._by_steps(head, guess)
                mean[rows] = guess.states[at_rows]
            if self.draws:
                spread[rows] = self._propagated_spread(head, guess)[at_rows]
        return Course(mean, spread)

    def head_solution(self, rows: int) -> LinearSolution:
        """The states and the run's own offsets from its first rows, with the constants held."""
        model, observations, times = self.model, self.observations, self.run.times
        run = self.run.rows(slice(np.searchsorted(times, times[rows - 1], side="right")))
        # A start that was measured in this run overrides one that `starts` gave for the fit.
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
        if system.lags:
            past = self.whole if self.whole and run.places[0] else run
            histories = self._histories(system, past, filled(past, observations, model.typical[0]))
            problem = replace(problem, histories=histories)
        guess = Guess(problem, opened(states), model.as_noise())
        if problem.continuous and run.times[-1] > run.times[0]:
            unseen = np.isnan(run.states).all(axis=0)
            unseen[: 2 * observations.positions] = False
            guess = guess._replace(states=np.where(unseen, np.nan, guess.states))
            guess = with_hidden_states(system, guess, model.typical)
        with suppress(FloatingPointError):
            return converge(system, guess)
        raise ValueError("The equations are not finite on the given rows. Check their units.")

    def _head(self, solution: LinearSolution) -> Head:
        """Draw the errors of the fit to the given rows."""
        model, draws = self.model, self.draws
        system = replace(solution.moved(share=0)[0], frozen=False)
        problem, states, random = solution.problem, solution.linear.states, np.random.default_rng(0)
        rows = _row_nodes(problem)
        times = np.append(problem.mesh.times, self.run.times[len(rows) - 1])
        if not draws:
            return Head(system, times, rows, states, np.empty(0), np.empty(0))
        offsets = [math.sqrt(e.variance) * _normal(random, (draws,)) for e in system.effects]
        constants = np.vstack(
            [model.root @ _normal(random, (model.root.shape[1], draws)), *offsets]
        )
        sizes = np.sqrt(solution.variances * np.where(problem.cells.seen, model.persistence, 1))
        errors, found = solution.estimation_errors(
            _defects(Guess.of(solution), solution.linear.prediction, constants),
            sizes[..., None] * _normal(random, (*states.shape, draws)),
        )
        constants[len(model.root) :] -= found
        return Head(system, times, rows, states, errors, constants)

    def _continued(self, head: Head) -> np.ndarray:
        """The given rows' states, and a simulation from the last of them."""
        observations, system, run = self.observations, head.system, self.run
        given, writer = head.states[head.rows], Writer(observations)
        numbers = [sp.Float(float(np.ravel(each)[0])) for each in system.numbers(np.zeros(1, int))]
        written = writer.write(system, numbers, numbers[-1] if system.is_paced else sp.S.One)
        # `simulate` takes no history, so with delays it starts from the run's first row. That is
        # only a first guess, which `_by_steps` corrects.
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

    def _propagated_spread(self, head: Head, guess: Guess) -> np.ndarray:
        """(nodes, states): the standard deviation of the head's errors, propagated linearly."""
        system, problem, mesh = head.system, guess.problem, guess.problem.mesh
        prediction = problem.predict(system, guess.states)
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
        # A delayed state needs all of its past errors.
        block, errors = len(mesh) if feedback else BLOCK_STEPS, head.errors
        spreads = [errors[-1:].std(axis=2)]
        for first in range(0, len(mesh), block):
            defects = _defects(guess, prediction, head.constants, slice(first, first + block))
            errors = np.concatenate([errors if feedback else errors[-1:], -defects])
            for step, node in enumerate(range(len(errors) - len(defects), len(errors)), first):
                errors[node] += prediction.by_state[step] @ errors[node - 1]
                for state, slopes, places in feedback:
                    past, share = int(places[step]), places[step] % 1
                    late = (1 - share) * errors[past, state] + share * errors[past + 1, state]
                    errors[node] += np.outer(slopes[step], late)
            spreads.append(errors[-len(defects) :].std(axis=2))
        return np.vstack(spreads)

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


def _defects(
    guess: Guess, prediction: Prediction, constants: np.ndarray, steps: slice = slice(0, None)
) -> np.ndarray:
    """(steps, outputs, draws): what wrong constants and random forcing add to each step."""
    problem, states, noise = guess
    defects = prediction.by_constant[steps] @ constants
    if not noise.is_relaxed:
        return defects
    starts, durations = states[problem.mesh.first[steps]], problem.mesh.durations[steps, None]
    random = np.random.default_rng(steps.start + len(defects))
    forcing = np.sqrt(noise.of_states(starts) * durations)
    return defects + forcing[..., None] * _normal(random, defects.shape)
