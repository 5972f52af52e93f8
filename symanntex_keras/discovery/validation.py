"""How well a system simulates stretches that its constants were not fitted to."""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.refit import Estimate, Footing
from symanntex_keras.discovery.steps import Steps
from symanntex_keras.discovery.system import System

FOLDS = 4
# A held-out segment of a series has at most this many measured rows.
SEGMENT_ROWS = 25
# In chaos it is shorter, so that the error of its first state does not swamp that of the law.
MOST_GROWTH = 10.0


def held_out_error(estimate: Estimate) -> float:
    """The RMS error over all segments, as a share of each output's spread; NaN if none can be had.

    Each quarter of the segments is held out in turn. The constants are refitted without it, and
    each of its segments is simulated from its denoised first state.
    """
    footing, system = estimate.footing, estimate.system
    steps = footing.steps
    segments, places = _segments(estimate)
    ends = np.empty(steps.goals(footing.states).shape)
    for fold in range(FOLDS):
        held = segments % FOLDS == fold
        slack = np.broadcast_to(footing.slack, ends.shape)[~held]
        try:
            step = replace(footing, steps=steps.where(~held), slack=slack).solve(system).step
        except FloatingPointError:
            return np.nan
        ends[held] = _simulate(
            system.with_constants(system.constants + step), footing, places, held
        )
    return _relative_error(steps, ends)


def fitted_error(estimate: Estimate) -> float:
    """The same measure with nothing held out."""
    steps = estimate.footing.steps
    _, places = _segments(estimate)
    every = np.ones(len(steps.first), bool)
    return _relative_error(steps, _simulate(estimate.system, estimate.footing, places, every))


def _simulate(
    system: System, footing: Footing, places: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """The ends of the chosen steps, with all of their segments advancing together."""
    steps = footing.steps
    origins = footing.states if steps.chained else steps.measured
    ends = np.empty(steps.goals(origins).shape)
    for place in range(places[chosen].max(initial=-1) + 1):
        now = np.flatnonzero(chosen & (places == place))
        starts = ends[now - 1] if place else origins[steps.first[now]]
        ends[now] = steps.where(now).advance(system, starts)
    return np.where(np.isnan(ends), np.inf, ends)[chosen]


def _relative_error(steps: Steps, ends: np.ndarray) -> float:
    goals = np.ma.masked_invalid(steps.goals(steps.measured))
    spread = goals.std(axis=0)
    errors = np.ma.masked_array(
        (ends - goals.data) / spread.filled(1.0), goals.mask | (spread == 0)
    )
    return float(np.sqrt(np.mean(errors.compressed() ** 2))) if errors.count() else 0.0


def _segments(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the segment that it belongs to and its place in it."""
    steps = estimate.footing.steps
    measured = ~steps.missing[steps.first].all(axis=1)
    length = int(np.clip(measured.sum() // FOLDS, 1, SEGMENT_ROWS))
    while True:
        due = measured & ((np.cumsum(measured) - 1) % length == 0)
        opens = np.append(True, ~steps.linked) | due
        segments = np.cumsum(opens) - 1
        places = np.arange(len(opens)) - np.flatnonzero(opens)[segments]
        if not steps.chained or length == 1 or _growth(estimate, segments, places) < MOST_GROWTH:
            return segments, places
        length //= 2


def _growth(estimate: Estimate, segments: np.ndarray, places: np.ndarray) -> float:
    """By how much a typical segment magnifies an error in its first state."""
    by_state = estimate.solution.linear.prediction.by_state
    carried = np.tile(np.eye(by_state.shape[1]), (segments[-1] + 1, 1, 1))
    for place in range(places.max() + 1):
        now = places == place
        carried[segments[now]] = by_state[now] @ carried[segments[now]]
    return float(np.median(np.abs(np.linalg.eigvals(np.nan_to_num(carried))).max(axis=1)))
