"""How well a system simulates stretches that its constants were not fitted to."""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.refit.shooting import Problem

FOLDS = 4
# A short table is cut this finely, so that no fold takes away the whole of a transient.
FEWEST_SEGMENTS = 16
# A held-out segment of a series has at most this many measured rows.
SEGMENT_ROWS = 25
# In chaos it is shorter, so that the error of its first state does not swamp that of the law.
MOST_GROWTH = 10.0


def held_out_error(fit: SystemFit) -> float:
    """The RMS error over all segments, as a share of each output's spread; NaN if none can be had.

    Each quarter of the segments is held out in turn. The constants and states are refitted without
    its measurements, and each of its segments is simulated from its first state.
    """
    problem, (segments, places) = fit.problem, _segments(fit)
    ends = np.empty(fit.prediction.ends.shape)
    for fold in range(FOLDS):
        held = segments % FOLDS == fold
        if problem.chained:
            measured = problem.measured.copy()
            measured[problem.mesh.first[held] + 1] = np.nan
            rest = replace(problem, measured=measured)
        else:
            rest = problem.where(~held)
        try:
            solution = replace(fit.guess, problem=rest).solve(fit.system)
        except FloatingPointError:
            return np.nan
        origins = solution.states() if problem.chained else problem.measured
        ends[held] = _simulate(solution.system(), problem, origins, places, held)
    return _relative_error(problem, ends)


def fitted_error(fit: SystemFit) -> float:
    """The RMS error of the targets, or of a series' long simulations, with nothing held out."""
    if fit.simulated:
        return float(np.sqrt(np.mean(fit.simulated.errors**2)))
    problem = fit.problem
    return _relative_error(problem, problem.advance(fit.system, problem.starts(problem.measured)))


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
    goals = np.ma.masked_invalid(problem.goals(problem.measured))
    spread = goals.std(axis=0)
    errors = np.ma.masked_array(
        (ends - goals.data) / spread.filled(1.0), goals.mask | (spread == 0)
    )
    return float(np.sqrt(np.mean(errors.compressed() ** 2))) if errors.count() else 0.0


def _segments(fit: SystemFit) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the segment that it belongs to and its place in it."""
    problem = fit.problem
    measured = ~problem.missing[problem.mesh.first].all(axis=1)
    length = int(np.clip(measured.sum() // FEWEST_SEGMENTS, 1, SEGMENT_ROWS))
    while True:
        due = measured & ((np.cumsum(measured) - 1) % length == 0)
        opens = np.append(True, ~problem.linked) | due
        segments = np.cumsum(opens) - 1
        places = np.arange(len(opens)) - np.flatnonzero(opens)[segments]
        if not problem.chained or length == 1 or _growth(fit, segments, places) < MOST_GROWTH:
            return segments, places
        length //= 2


def _growth(fit: SystemFit, segments: np.ndarray, places: np.ndarray) -> float:
    """By how much a typical segment magnifies an error in its first state."""
    by_state = fit.prediction.by_state
    carried = np.tile(np.eye(by_state.shape[1]), (segments[-1] + 1, 1, 1))
    for place in range(places.max() + 1):
        now = places == place
        carried[segments[now]] = by_state[now] @ carried[segments[now]]
    return float(np.median(np.abs(np.linalg.eigvals(np.nan_to_num(carried))).max(axis=1)))
