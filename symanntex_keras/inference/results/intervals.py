"""Confidence intervals for functions of the constants.

The linearized standard error is used while the constants are well determined. Otherwise the profile
likelihood is traced: the quantity is moved away from its estimate, with all else refitted, until
the deviance has risen by the square of Student's t.
"""

import math
from contextlib import suppress
from copy import copy
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import stdtrit

from symanntex_keras.inference.findings import Interval
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.observations import Kind
from symanntex_keras.inference.pipeline.sample import Histories
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.fitter import converge
from symanntex_keras.inference.refit.likelihood import LinearSolution
from symanntex_keras.inference.refit.shooting import Problem
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.courses import filled, opened
from symanntex_keras.inference.results.quantities import Quantity
from symanntex_keras.inference.results.stored import Model

# The linearized interval is used if each constant's relative error, and the interval's asymmetry,
# are below this share.
MAX_NONLINEARITY = 0.1
# No profile is traced if rows times states squared, the cost of one refit, exceeds this.
MAX_PROFILE_COST = 10_000
# With more degrees of freedom than this, the kind of noise that the fit chose is taken as right.
FREEDOM_TO_TRUST_NOISE = 30
# A profile tries at most this many points on each side.
TRIALS = 24
# Each point is refitted in at most this many steps.
ITERATIONS = 12
# An end is found to this share of its distance.
TOLERANCE = 0.005
# An end is infinite once its size exceeds this many times that of the estimate plus its error.
INFINITE_RATIO = 1e6
# The least damping, which keeps steps finite in directions that the data do not constrain.
LEAST_DAMPING = 1e-10


class Intervals:
    """Intervals for one fit's choice, which share the cost of setting up its likelihood."""

    def __init__(self, result: Result, model: Model | None = None) -> None:
        model, observations = model or result.model, result.observations
        assert model and observations
        self.result, self.model, self.observations = result, model, observations
        self.errors = np.array([each.error for each in result.findings.constants])

    def of(self, quantity: Quantity, level: float) -> Interval:
        reach = float(stdtrit(self._freedom, (1 + level) / 2))
        value, low, high = self._within(quantity, reach)
        for other, rise in self._other_noises:
            if rise < reach**2:
                ends = other._within(quantity, reach)
                low, high = min(low, ends.low), max(high, ends.high)
        return Interval(value, low, high)

    def _within(self, quantity: Quantity, reach: float) -> Interval:
        """The interval of `reach` standard errors, under this model's noise."""
        values, root = self.model.values, self.model.root
        value, slopes = quantity(values), _gradient(quantity, values, self.errors)
        if not math.isfinite(value + slopes.sum()):
            return Interval(value, math.nan, math.nan)
        if not slopes.any():
            return Interval(value, value, value)
        error = float(np.linalg.norm(slopes @ root))
        move = reach * root @ (slopes @ root) / (error or 1.0)
        low, high = quantity(values - move), quantity(values + move)
        errors = self.errors[slopes != 0]
        sharp = np.all(
            (errors > 0) & (reach * errors < MAX_NONLINEARITY * np.abs(values[slopes != 0]))
        )
        straight = abs(low + high - 2 * value) < MAX_NONLINEARITY * (high - low)
        if not (sharp and straight) and (optimum := self._optimum):
            if _is_unidentifiable(optimum, slopes):
                return Interval(value, -math.inf, math.inf)
            # The stored errors allow for correlated noise and for few runs.
            reach *= max(error / float(np.linalg.norm(slopes @ optimum.root) or 1.0), 1.0)
            low, high = (_profile_end(quantity, optimum, side * reach) for side in (-1, 1))
        elif np.isinf(errors).any():
            return Interval(value, -math.inf, math.inf)
        else:
            low, high = low if low <= value else -math.inf, high if high >= value else math.inf
        return Interval(value, float(min(low, value)), float(max(high, value)))

    @cached_property
    def _freedom(self) -> float:
        """The degrees of freedom with which the noise was measured."""
        observations, model = self.observations, self.model
        barred = set(self.result.findings.noise_kinds.values()) == {"error bars"}
        if barred and model.as_noise().levels[2].max() == 1:
            return math.inf
        cells = sum(int(np.sum(~np.isnan(run.cells))) for run in observations.runs)
        starts = len(observations.states) - len(model.starts)
        starts *= observations.run_count * (observations.kind is not Kind.PAIRS)
        return max(cells - model.root.shape[1] - starts, 1)

    @cached_property
    def _other_noises(self) -> list[tuple["Intervals", float]]:
        """The fits under other kinds of noise, each with its rise in deviance, if rows are few."""
        model, found = self.model, list[tuple[Intervals, float]]()
        if self._freedom > FREEDOM_TO_TRUST_NOISE or model.effects or not (best := self._held):
            return []
        noise, system = best.noise, replace(best.system, frozen=False)
        positive = [column.values.min(initial=1) > 0 for column in best.problem.cells.columns]
        levels = np.array([noise.typical, 0 * noise.typical, noise.levels[2]])
        relative = np.array([0 * noise.typical, noise.typical / noise.sizes**2, noise.levels[2]])
        for kind, own in (("constant", levels), ("lognormal", relative)):
            changed = noise.free & positive & (np.array(noise.kinds) != kind)
            if not changed.any():
                continue
            kinds = tuple(np.where(changed, kind, noise.kinds).tolist())
            other = replace(noise, kinds=kinds, levels=np.where(changed, own, noise.levels))
            with suppress(FloatingPointError):
                guess = Guess.of(best)._replace(noise=replace(other, free=noise.free & False))
                solution = converge(system, guess)
                rise = solution.deviance - best.deviance
                values, root = solution.system.constants, solution.root
                rival = replace(model, values=values, root=root, noise=asdict(solution.noise))
                found.append((Intervals(self.result, rival), rise))
        return found

    @cached_property
    def _optimum(self) -> LinearSolution | None:
        """Where a profile starts."""
        with suppress(FloatingPointError):
            if held := self._held:
                system = replace(held.moved(share=0)[0], frozen=False)
                return _solved(system, _with_fixed_variances(held))
        return None

    @cached_property
    def _held(self) -> LinearSolution | None:
        """All rows solved with the constants held, or None if too costly or unconverged."""
        observations, model, noise = self.observations, self.model, self.model.as_noise()
        runs, series = observations.given_runs, observations.kind is not Kind.PAIRS
        work = self.result.findings.rows * (len(observations.names) ** 2 if series else 1)
        if work > MAX_PROFILE_COST or (series and noise.is_relaxed):
            return None
        problem = replace(Problem.of(runs, observations), histories=Histories(observations))
        states = problem.measured
        if series:
            courses = [filled(run, observations, model.typical[0]) for run in runs]
            for course, denoised in zip(courses, self.result.states, strict=True):
                course[:, observations.states] = denoised
            states = np.vstack(list(map(opened, courses)))
        system = model.system(observations)
        with suppress(FloatingPointError):
            held = converge(replace(system, frozen=True), Guess(problem, states, noise))
            return held if not series or held.gaps < 1 else None
        return None


def _with_fixed_variances(solution: LinearSolution) -> Guess:
    """Proportional noise as error bars, which is how the fit's reweighting sees it."""
    problem, states, noise = Guess.of(solution)
    if not (growing := np.array(noise.kinds) == "proportional").any():
        return Guess(problem, states, noise)
    means = states if problem.chained else solution.linear.targets
    bars = np.where(growing, np.sqrt(noise.variances(means) / noise.levels[2]), np.nan)
    if (given := problem.cells.sigma).size:
        bars = np.where(given > 0, given, bars)
    return Guess(replace(problem, cells=replace(problem.cells, sigma=bars)), states, noise)


def _profile_end(quantity: Quantity, optimum: LinearSolution, reach: float) -> float:
    """One end of the interval: where the signed root of the rise in deviance equals `reach`.

    Strides are in local standard errors, so the path is the same for k and for 1/k.
    """
    side, reach, least = np.sign(reach), abs(reach), optimum.deviance - optimum.gain
    first = value = quantity(optimum.system.constants)
    error = float(np.linalg.norm(_slopes(quantity, optimum) @ optimum.root))
    inside, height, stride, gained = optimum, 0.0, reach, 0.0
    for _ in range(TRIALS):
        rise, further = math.inf, math.nan
        with suppress(FloatingPointError):
            trial = _profile_point(quantity, inside, side * stride)
            rise, further = (
                math.sqrt(max(trial.deviance - least, 0)),
                quantity(trial.system.constants),
            )
        if abs(further - value) <= TOLERANCE**2 * max(abs(value - first), error):
            return value  # It has met a bound, or its own extreme.
        if not side * (further - value) > 0:  # Past a pole, or where the quantity has no value.
            stride /= 2
            continue
        share = (reach - height) / max(rise - height, 1e-9)
        if abs(rise - reach) < 10 * TOLERANCE * reach and abs(share - 1) < 0.1:
            return value + share * (further - value)
        if rise > reach:
            stride *= max(share, 0.1)
            continue
        inside, height, gained, value = trial, rise, abs(further - value), further
        if abs(value) > INFINITE_RATIO * (abs(first) + error):
            return side * math.inf
        stride = min(stride * min(share - 1, 2), 2 * reach)
    # The data allow every step so far. The quantity is bounded only if it has stopped moving.
    bounded = gained < TOLERANCE * abs(value - first) or height > (1 - 10 * TOLERANCE) * reach
    return value if bounded else side * math.inf


def _profile_point(quantity: Quantity, solution: LinearSolution, stride: float) -> LinearSolution:
    """The best fit with the quantity moved by about `stride` standard errors."""
    slopes = _slopes(quantity, solution)
    step = _step(solution, slopes, stride * np.linalg.norm(slopes @ solution.root), 0.0)
    solution, damping = _after_step(solution, step), 0.0
    goal = quantity(solution.system.constants)
    for _ in range(ITERATIONS):
        trial, slopes = None, _slopes(quantity, solution)
        with suppress(FloatingPointError):
            trial = _after_step(solution, _level_step(quantity, goal, solution, slopes, damping))
        # Until the states follow the equations, the deviance is only a linear guess.
        unsettled = solution.problem.chained and solution.gaps > TOLERANCE
        if trial is None or (trial.deviance > solution.deviance + TOLERANCE and not unsettled):
            damping = max(30 * damping, 1e-4)
            continue
        if not unsettled and solution.deviance - trial.deviance < 4 * TOLERANCE:
            return solution
        solution, damping = trial, damping / 10 * (damping > 1e-6)
    if solution.problem.chained and solution.gaps > 1:
        raise FloatingPointError
    return solution


def _level_step(
    quantity: Quantity, goal: float, solution: LinearSolution, slopes: np.ndarray, damping: float
) -> np.ndarray:
    """A step that ends with the quantity at `goal`, corrected for the quantity's curvature."""
    change, allowed = 0.0, TOLERANCE * np.linalg.norm(slopes @ solution.root)
    for _ in range(ITERATIONS):
        step = _step(solution, slopes, change, damping)
        if abs(miss := goal - quantity(solution.system.constants + step)) <= allowed:
            return step
        change += miss
    raise FloatingPointError


def _step(
    solution: LinearSolution, slopes: np.ndarray, change: float, damping: float
) -> np.ndarray:
    """A Levenberg-Marquardt step within the bounds, whose product with `slopes` is `change`."""
    system, lengths = solution.system, np.linalg.norm(solution.slopes, axis=1) + 1e-300
    # The condition enters as a measurement that is far more precise than the data.
    weight = 1e3 / np.linalg.norm(slopes @ solution.root)
    ridge = math.sqrt(damping + LEAST_DAMPING) * np.diag(lengths)
    design = np.vstack([solution.slopes.T, ridge, weight * slopes]) / lengths
    goals = np.concatenate([solution.defects, 0 * lengths, [weight * change]])
    if not np.isfinite(design.sum() + goals.sum()):
        raise FloatingPointError
    limits = (system.table.limits.T - system.constants) * lengths
    return lsq_linear(design, goals, limits, method="bvls").x / lengths


def _after_step(solution: LinearSolution, step: np.ndarray) -> LinearSolution:
    steered = copy(solution)
    steered.step = step
    system, states = steered.moved()
    return _solved(system, Guess(solution.problem, states, solution.noise))


def _solved(system: System, guess: Guess) -> LinearSolution:
    """Solve, keeping the slopes of constants that are on a bound, which a profile may leave."""
    solution = guess.solve(system)
    if not solution.held.any():
        return solution
    free = LinearSolution(solution.linear, guess.noise, solution.weights, pinned=solution.pinned)
    free.gain = solution.gain
    return free


def _is_unidentifiable(solution: LinearSolution, slopes: np.ndarray) -> bool:
    """Whether the quantity changes along a direction in which no prediction does."""
    seen = solution.slopes @ ((solution.root @ (slopes @ solution.root)) @ solution.slopes)
    lengths = np.linalg.norm(solution.slopes, axis=1) + 1e-150
    return bool(np.linalg.norm((slopes - seen) / lengths) > 0.01 * np.linalg.norm(slopes / lengths))


def _slopes(quantity: Quantity, solution: LinearSolution) -> np.ndarray:
    """By forward differences, which are enough to steer a profile and cost half as much."""
    values = solution.system.constants
    steps = _steps(values, np.linalg.norm(solution.root, axis=1))
    return (np.array([quantity(values + s) for s in np.diag(steps)]) - quantity(values)) / steps


def _gradient(quantity: Quantity, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    steps = _steps(values, errors)
    rises = [quantity(values + step) - quantity(values - step) for step in np.diag(steps)]
    return rises / (2 * steps)


def _steps(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return 1e-5 * np.where(values != 0, values, np.where((errors > 0) & (errors < 1), errors, 1))
