"""How well a system simulates stretches that its constants were not fitted to."""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.refit import Estimate, Footing
from symanntex_keras.discovery.steps import Steps
from symanntex_keras.discovery.system import System

FOLDS = 4
# A held-out segment of a series has at most this many measured rows.
SEGMENT_ROWS = 25


def held_out_error(estimate: Estimate) -> float:
    """The RMS error over all segments, as a share of each output's spread; NaN if none can be had.

    Each quarter of the segments is held out in turn. The constants are refitted without it, and
    each of its segments is simulated from its denoised first state.
    """
    footing, system = estimate.footing, estimate.system
    steps = footing.steps
    segments, _ = _segments(steps)
    ends = np.empty(steps.goals(footing.states).shape)
    for fold in range(FOLDS):
        held = segments % FOLDS == fold
        slack = np.broadcast_to(footing.slack, ends.shape)[~held]
        try:
            step = replace(footing, steps=steps.where(~held), slack=slack).solve(system).step
        except FloatingPointError:
            return np.nan
        ends[held] = _simulate(system.with_constants(system.constants + step), footing, held)
    return _relative_error(steps, ends)


def fitted_error(estimate: Estimate) -> float:
    """The same measure with nothing held out."""
    steps = estimate.footing.steps
    every = np.ones(len(steps.first), bool)
    return _relative_error(steps, _simulate(estimate.system, estimate.footing, every))


def _simulate(system: System, footing: Footing, chosen: np.ndarray) -> np.ndarray:
    """The ends of the chosen steps, with all of their segments advancing together."""
    steps = footing.steps
    _, places = _segments(steps)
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


def _segments(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the segment that it belongs to and its place in it."""
    measured = ~steps.missing[steps.first].all(axis=1)
    length = int(np.clip(measured.sum() // FOLDS, 1, SEGMENT_ROWS))
    opens = np.append(True, ~steps.linked) | (
        measured & (np.cumsum(measured) % length == 1 % length)
    )
    segments = np.cumsum(opens) - 1
    return segments, np.arange(len(opens)) - np.flatnonzero(opens)[segments]
