"""How well a system simulates stretches that its constants were not fitted to."""

from dataclasses import replace

import numpy as np

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.fitter import Fit
from symanntex_keras.inference.refit.shooting import Problem

FOLDS = 4
# The fewest segments, so that in a short table no fold holds out the whole of a transient.
MIN_SEGMENTS = 16
# A held-out segment of a series has at most this many measured rows.
SEGMENT_ROWS = 25
# Segments are shortened until they magnify an error in their first state by less than this. In
# chaos, that error would otherwise swamp the law's.
MAX_GROWTH = 10.0


def held_out_error(fit: Fit) -> float:
    """The RMS error over all segments, as a share of each output's spread; NaN if none can be had.

    Each quarter of the segments is held out in turn. The constants and states are refitted without
    its measurements, and each of its segments is simulated from its first state.
    """
    problem, (segments, places) = fit.problem, _segments(fit)
    ends = np.empty(fit.solution.linear.prediction.ends.shape)
    for fold in range(FOLDS):
        held = segments % FOLDS == fold
        values = problem.cells.values.copy()
        values[problem.mesh.first[held] + 1 if problem.chained else held] = np.nan
        rest = replace(problem, cells=replace(problem.cells, values=values))
        guess = fit.guess._replace(problem=rest)
        if not problem.chained:
            guess = Guess(problem.where(~held), guess.states[~held], guess.noise)
        try:
            solution = guess.solve(fit.system)
        except FloatingPointError:
            return np.nan
        system, states = solution.moved()
        if problem.chained or system.effects:
            origins = states if problem.chained else problem.measured
            ends[held] = _simulate(system, problem, origins, places, held)
        else:
            # The refit was one linear step, so the prediction is linearized too. With strongly
            # correlated constants, the formula itself would be far off.
            linear, step = fit.solution.linear, system.constants - fit.system.constants
            ends[held] = (linear.targets + linear.prediction.by_constant @ step)[held]
    outliers = fit.solution.weights.outliers
    ends[problem.goals(outliers) if problem.chained else outliers] = np.nan
    return _relative_error(problem, ends)


def fitted_error(fit: Fit) -> float:
    """The RMS error of the targets, or of a series' long simulations.

    Where there are none, as under random forcing, it is that of the held-out segments.
    """
    if fit.problem.chained and (fit.noise.is_relaxed or fit.solution.gaps > 1):
        return held_out_error(fit)
    return float(np.sqrt(np.mean(fit.errors**2))) if len(fit.errors) else 0.0


def _simulate(
    system: System, problem: Problem, origins: np.ndarray, places: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """The ends of the chosen steps, with all of their segments advancing together."""
    ends = np.empty(problem.goals(origins).shape)
    for place in range(places[chosen].max(initial=-1) + 1):
        now = np.flatnonzero(chosen & (places == place))
        starts = ends[now - 1] if place else origins[problem.mesh.first[now]]
        ends[now] = problem.where(now).advance(system, starts)
    return np.where(np.isnan(ends), np.inf, ends)[chosen]


def _relative_error(problem: Problem, ends: np.ndarray) -> float:
    """NaN in `ends` marks a cell that does not count."""
    cells, goals = problem.cells, problem.goals(problem.measured)
    errors = (goals - ends) / np.sqrt(np.where(cells.variances > 0, cells.variances, np.nan))
    if cells.censored.size:
        below = problem.goals(cells.censored) if problem.chained else cells.censored
        errors = np.where(below, np.minimum(errors, 0), errors)
    errors = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0


def _segments(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the segment that it belongs to and its place in it."""
    problem = fit.problem
    if not problem.chained:
        return np.arange(len(problem.mesh)), np.zeros(len(problem.mesh), int)
    measured = ~np.isnan(problem.measured[problem.mesh.first]).all(axis=1)
    # A run that is held out whole has nothing left to set its start.
    fewest = max(MIN_SEGMENTS, FOLDS * problem.mesh.opens.sum())
    length = int(np.clip(measured.sum() // fewest, 1, SEGMENT_ROWS))
    while True:
        due = measured & ((np.cumsum(measured) - 1) % length == 0)
        opens = problem.mesh.opens | due
        segments = np.cumsum(opens) - 1
        places = np.arange(len(opens)) - np.flatnonzero(opens)[segments]
        if length == 1 or _growth(fit, segments, places) < MAX_GROWTH:
            return segments, places
        length //= 2


def _growth(fit: Fit, segments: np.ndarray, places: np.ndarray) -> float:
    """By how much a typical segment magnifies an error in its first state."""
    by_state = fit.solution.linear.prediction.by_state
    carried = np.tile(np.eye(by_state.shape[1]), (segments[-1] + 1, 1, 1))
    for place in range(places.max() + 1):
        now = places == place
        carried[segments[now]] = by_state[now] @ carried[segments[now]]
    return float(np.median(np.abs(np.linalg.eigvals(np.nan_to_num(carried))).max(axis=1)))
